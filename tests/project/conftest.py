import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from softsensor.cli import main

GAINS = {"Top": {"T1": 1.0, "T2": -0.5, "Feed": 0.0}, "Bottom": {"T1": 0.0, "T2": 2.0, "Feed": 0.3}}
HEAD = 'format = 1\n[data]\nfiles = ["data/tags.csv"]\nlab = ["data/lab.csv"]\n'


class Site:
    """Three tags and a pump every ten minutes, two analyses of a sample every hour, and the commands."""

    def __init__(self, monkeypatch, capsys):
        self._monkeypatch, self._capsys = monkeypatch, capsys
        random = np.random.default_rng(0)
        index = pd.date_range("2025-02-01", periods=720, freq="10min", name="Time")
        moves = lfilter([0.6], [1, -0.8], random.normal(size=(720, 3)), axis=0)
        self.X = pd.DataFrame((100 + moves).round(4), index, ["T1", "T2", "Feed"]).assign(Pump="ON")
        truth = 10 + moves @ pd.DataFrame(GAINS).to_numpy()
        self.truth = pd.DataFrame(truth, index, list(GAINS))
        results = (self.truth + 0.02 * random.normal(size=truth.shape))[3::6].round(4)
        results["Sample ID"] = [f"S{number}" for number in range(len(results))]
        self.lab = results.reset_index().melt(["Time", "Sample ID"], var_name="Analysis", value_name="Result")
        self.write()

    def write(self):
        Path("data").mkdir(exist_ok=True)
        self.X.to_csv("data/tags.csv")
        self.lab.rename(columns={"Time": "Sampled"}).to_csv("data/lab.csv", index=False)

    def project(self, rest, name="project.toml"):
        Path(name).write_text(HEAD + rest, encoding="utf-8")
        return name

    def run(self, *arguments, status=0):
        self._monkeypatch.setattr(sys, "argv", ["softsensor", *arguments])
        with pytest.raises(SystemExit) as stop, warnings.catch_warnings():
            main()
        said = "".join(self._capsys.readouterr())
        assert stop.value.code == status, said
        return said


@pytest.fixture
def site(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return Site(monkeypatch, capsys)
