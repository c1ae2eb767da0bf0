"""What earlier releases wrote, with ``save`` or with ``joblib.dump``, still gives the same estimates."""

import json
import pickle
import runpy
from datetime import timedelta
from importlib.metadata import version
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from packaging.version import Version

from softsensor import PLS, InputError, SoftSensor

SAVED = Path(__file__).parent / "saved"
use = runpy.run_path(str(SAVED / "make_pickles.py"))["use"]
FILES, PICKLES = sorted(SAVED.glob("version-*/*.json")), sorted(SAVED.glob("version-*/pickles/*.joblib"))


def named(path):
    return f"{path.relative_to(SAVED).parts[0]}-{path.stem}"


def rows_in(folder):
    return pd.read_csv(folder / "rows.csv", index_col=0, parse_dates=True)


@pytest.mark.parametrize("path", FILES, ids=named)
def test_a_saved_sensor_still_gives_what_it_gave(path, tmp_path):
    rows, sensor = rows_in(path.parent), SoftSensor.load(path)
    expected = pd.read_csv(path.with_name("estimates.csv")).query("sensor == @path.stem")
    found = sensor.replay(rows, rows).to_frame()
    assert_allclose(found.iloc[:, :6], expected.iloc[:, 2:8], rtol=1e-8)
    assert list(found.status) == list(expected.status)
    assert sensor.every_ == timedelta(minutes=1)
    sensor.save(tmp_path / "again.json")
    pd.testing.assert_frame_equal(
        SoftSensor.load(tmp_path / "again.json").replay(rows, rows).to_frame(), found
    )


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("path", PICKLES, ids=named)
def test_a_pickle_still_gives_what_it_gave(path):
    kept = json.loads(path.with_name("expected.json").read_text())
    if older := [name for name, then in kept["libraries"].items() if Version(version(name)) < Version(then)]:
        pytest.skip(f"{older[0]} does not open the pickles of its later releases.")
    expected, rows = kept["objects"][path.stem], rows_in(path.parent.parent)
    opened = joblib.load(path)
    # Once migrated, it must not be migrated again.
    for value in (pickle.loads(pickle.dumps(opened)), opened):
        found = np.asarray(use(path.stem, value, expected["tags"], rows), dtype=float)
        assert_allclose(found.ravel(), expected["numbers"], rtol=1e-7, atol=1e-10)


def test_a_pickle_of_a_later_release_says_to_upgrade():
    with pytest.raises(InputError, match="later release"):
        PLS().__setstate__({"_format_version": 99})
