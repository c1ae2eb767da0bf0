"""A sensor that release 0.2 fitted and updated, with its pump off, carries on where it stood.

It was fitted with ``--where pump=on --limit t1=40..60`` to a held analyser. The two files of estimates are
those that 0.2 had written before and after the export.
"""

import shutil
from pathlib import Path

import pandas as pd

from softsensor import SoftSensor

RELEASED = Path(__file__).parent / "released"


def test_a_scheduled_run_carries_on(plant):
    shutil.copy(RELEASED / "sensor-0.2.json", "sensor.json")
    shutil.copy(RELEASED / "estimates-before.csv", "estimates.csv")
    plant.command("predict", "sensor.json", RELEASED / "export.csv", "--target", "Purity", "--update")
    found, expected = (pd.read_csv(path) for path in ("estimates.csv", RELEASED / "estimates-after.csv"))
    pd.testing.assert_frame_equal(found.iloc[:, :2], expected.iloc[:, :2], rtol=1e-6)
    assert found["Purity"].isna().sum() == 13


def test_its_conditions_and_limits_now_hold_in_python_too():
    sensor = SoftSensor.load(RELEASED / "sensor-0.2.json")
    assert sensor.raw_tags_ == ["T1 (°C)", "T2", "T3", "Pump"] and sensor.metadata == {}
    rows = pd.read_csv(RELEASED / "export.csv", index_col=0, parse_dates=True)
    reasons = sensor.replay(rows).reason
    assert set(reasons[:9]) == {"The condition Pump == on is not met"}
    assert reasons[rows["T1 (°C)"] > 60].str.contains("T1 .* is missing").all()
