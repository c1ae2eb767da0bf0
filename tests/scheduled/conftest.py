import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from softsensor.cli import main

STEP = pd.Timedelta("5min")
TRAINING_ROWS = 600


class Plant:
    """Four related tags every five minutes and a sample every hour, with the commands to run on them."""

    def __init__(self, monkeypatch, capsys, seed=0):
        self._monkeypatch, self._capsys = monkeypatch, capsys
        random = np.random.default_rng(seed)
        causes = lfilter([0.5], [1, -0.8], random.normal(size=(900, 2)), axis=0)
        values = 50 + causes @ [[1, 0.7, 0.2, 0], [0, 0.4, 0.8, 1]] + 0.05 * random.normal(size=(900, 4))
        index = pd.date_range("2025-01-13", periods=900, freq=STEP, name="Time")
        self.X = pd.DataFrame(values.round(4), index, ["T1", "T2", "T3", "F"])
        # The level moves after training, so that every result leaves its mark on the estimates.
        truth = 10 + causes @ [1, -0.5] + 0.1 * (np.arange(900) >= TRAINING_ROWS)
        self.truth = pd.Series((truth + 0.1 * random.normal(size=900)).round(4), index, name="Purity")
        self.y = self.truth[::12]
        self.past, self.new = self.X[:TRAINING_ROWS], self.X[TRAINING_ROWS:]

    def command(self, *arguments):
        """Return what a command prints, having checked that it succeeds."""
        self._monkeypatch.setattr(sys, "argv", ["softsensor", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop, warnings.catch_warnings():
            main()
        out, err = self._capsys.readouterr()
        assert stop.value.code == 0, err
        self.said = out + err
        return self.said

    def files(self, X, y=None, name="export"):
        X.to_csv(f"{name}.csv", index=isinstance(X.index, pd.DatetimeIndex))
        if y is None:
            return [f"{name}.csv"]
        y.to_csv(f"{name}_lab.csv", index=isinstance(y.index, pd.DatetimeIndex))
        return [f"{name}.csv", "--lab", f"{name}_lab.csv"]

    def fit(self, *options, X=None, y=..., estimator="pls", delay="3h"):
        y = self.y[: self.past.index[-1]] if y is ... else y
        files = self.files(self.past if X is None else X, y, "training")
        self.command(
            "fit", *files, "--target", "Purity", "--estimator", estimator, "--lab-delay", delay, *options
        )
        self._fitted = Path("sensor.json").read_bytes()

    def start_again(self):
        Path("sensor.json").write_bytes(self._fitted)
        Path("estimates.csv").unlink(missing_ok=True)

    def predict(self, X, y=None, *options):
        """Return the estimates file."""
        self.command("predict", "sensor.json", *self.files(X, y), *options)
        table = pd.read_csv("estimates.csv", index_col=0, dtype={"reason": str})
        if table.index.name == "time":
            table.index = pd.to_datetime(table.index)
        return table.fillna({"reason": ""})

    def update(self, X, y=None, *options):
        return self.predict(X, y, "--update", *options)


@pytest.fixture
def plant(tmp_path, monkeypatch, capsys, request):
    monkeypatch.chdir(tmp_path)
    return Plant(monkeypatch, capsys, getattr(request, "param", 0))
