"""``softsensor select``, as a user runs it."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from softsensor import cases
from softsensor.cli.app import app
from softsensor.comparison.on_model.sensor_sets import select_sensors
from softsensor.plants import BinaryColumn, LinearPlant
from softsensor.report.on_model.sensor_sets import SelectionReport

STUDY = Path(__file__).resolve().parents[2] / "datasets" / "study" / "steady.toml"


def run(folder, *arguments):
    output = (
        CliRunner().invoke(app, ["select", *arguments, "--out", str(folder)], catch_exceptions=False).output
    )
    return output, json.loads((folder / "results.json").read_text())


def test_column_a(tmp_path):
    output, results = run(tmp_path, "--sensors", "4")
    assert "Use T10, T11, T31, T32." in output
    assert "T1 " + "." * 9 + "##" + "." * 19 + "##" + "." * 9 + " T41" in output
    deviations = {row["sensors"]: row["loss"] ** 0.5 for row in results["by_count"]}
    assert [deviations[n] for n in (2, 4, 41)] == pytest.approx([0.530019, 0.438566, 0.2262], abs=5e-5)
    assert sum(size**2 for size in results["deviations"].values()) / 0.01**2 == pytest.approx(
        results["loss"]["average"]
    )
    assert (tmp_path / "report.html").read_text().count("<img") == 3

    # The printed equations hold at the operating point, rounding and all.
    point = BinaryColumn(temperature="linear").steady_state().iloc[0]
    for terms, setpoint in re.findall(r"c\d = (.*), held at (.*)", output):
        assert eval(re.sub(r"(?<=\d) (?=T)", "*", terms), dict(point)) == pytest.approx(
            float(setpoint), rel=1e-6
        )
    assert output.count("held at") == 2


def test_a_study_file_with_every_option(tmp_path):
    options = "--sensors 3 --criterion average --top 2 --require T8 --exclude T5 --survive-failure"
    _, results = run(tmp_path, "--study", str(STUDY), *options.split())
    assert len(results["best"]) == 2 and "steady.toml" in results["sources"]
    for row in results["best"] + results["by_count"]:
        assert "T8" in row["measurements"] and "T5" not in row["measurements"]


@pytest.mark.parametrize(
    "options, message",
    [
        ("--sensors 1", "at least 2"),
        ("--criterion worst", "'worst-case'"),
        ("--require t9", "Did you mean 'T9'"),
    ],
)
def test_bad_options_write_nothing(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        run(tmp_path, *options.split())
    assert not list(tmp_path.iterdir())


def test_an_unproven_choice_and_a_vital_sensor_are_cautioned_and_names_stay_text():
    rng = np.random.default_rng(0)
    inputs, outputs = [f"u{i}" for i in range(5)], [f"y{i}" for i in range(5)]
    tags = [f"<b>${i}$" for i in range(60)]
    gains = pd.DataFrame(rng.normal(size=(65, 7)), outputs + tags, [*inputs, "d", "e"])
    plant = LinearPlant.from_gains(gains, inputs=inputs, outputs=outputs)
    study = replace(cases.load_study(STUDY), plant=plant, selection={"plant": plant, "noise": 0.1})
    found = select_sensors(study, 5, time_limit=1e-9)
    unproven, vital = found.verdict.cautions
    assert "Another set could be" in unproven and "cannot set every input" in vital
    assert "<b>$" not in SelectionReport(found).html
