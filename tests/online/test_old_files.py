"""What earlier releases wrote, with ``save`` or with ``joblib.dump``, keeps what was stored and learnt."""

import json
import pickle
import runpy
import subprocess
import sys
from dataclasses import replace
from datetime import timedelta
from importlib.metadata import version
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from packaging.version import Version

from softsensor import PLS, InputError, SoftSensor, upgrade
from softsensor.core.pickling import FORMAT_VERSION
from softsensor.online.persistence.codec import Codec

SAVED = Path(__file__).parent / "saved"
use = runpy.run_path(str(SAVED / "make_pickles.py"))["use"]
FILES, PICKLES = sorted(SAVED.glob("version-*/*.json")), sorted(SAVED.glob("version-*/pickles/*.joblib"))
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def named(path):
    return f"{path.relative_to(SAVED).parts[0]}-{path.stem}"


def rows_in(folder):
    return pd.read_csv(folder / "rows.csv", index_col=0, parse_dates=True)


def expected_of(path):
    kept = json.loads(path.with_name("expected.json").read_text())
    if older := [name for name, then in kept["libraries"].items() if Version(version(name)) < Version(then)]:
        pytest.skip(f"{older[0]} does not open the pickles of its later releases.")
    return kept["objects"][path.stem]


def stored_laboratory(path):
    """Return the keys of a file that hold its bias updates and its results, as they were written."""
    content = json.loads(path.read_text())["content"]
    if "state" in content:
        return Codec().decode(content["state"]["engine"])
    return Codec(content["packed"]).decode(content["sensor"])["engine"]["laboratory"]


@pytest.mark.parametrize("path", FILES, ids=named)
def test_a_saved_sensor_keeps_its_settings_bias_results_and_estimates(path, tmp_path):
    rows, sensor, stored = rows_in(path.parent), SoftSensor.load(path), stored_laboratory(path)
    assert (sensor.lab_delay, sensor.max_age, sensor.coverage) == ("5min", 10, 0.9)
    assert (sensor.targets_, sensor.every_) == (["yD", "xB"], timedelta(minutes=1))
    if path.stem not in ("foreign", "wide"):  # These keep their bias in the units of a transformed target.
        assert list(sensor.state_.bias.values()) == [each["bias"] for each in stored["corrections"]]
    assert list(sensor.bias_gain_.values()) == [each["gain"] for each in stored["corrections"]]
    samples = [*(entry["sample"] for entry in stored.get("ledger", [])), *stored["waiting"]]
    assert samples and list(sensor.results_.value) == [sample["value"] for sample in samples]

    expected = pd.read_csv(path.with_name("estimates.csv")).query("sensor == @path.stem")
    run = sensor.replay(rows, rows)
    assert_allclose(run.estimate, expected[sensor.targets_], rtol=1e-6)
    upgrade(path, tmp_path / "again.json")
    again = SoftSensor.load(tmp_path / "again.json").replay(rows, rows)
    pd.testing.assert_frame_equal(again.to_frame(), run.to_frame())


@pytest.mark.parametrize("path", PICKLES, ids=named)
def test_an_upgraded_pickle_gives_what_it_gave(path, tmp_path):
    expected, rows = expected_of(path), rows_in(path.parent.parent)
    upgrade(path, tmp_path / "new.joblib")
    # Once migrated, it must not be migrated again.
    upgrade(tmp_path / "new.joblib", tmp_path / "newer.joblib")
    for name in ("new.joblib", "newer.joblib"):
        found = use(path.stem, joblib.load(tmp_path / name), expected["tags"], rows)
        assert_allclose(np.asarray(found, dtype=float).ravel(), expected["numbers"], rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize("path", [path for path in PICKLES if path.parts[-3] < "version-3"], ids=named)
def test_loading_an_old_pickle_fails_unless_it_holds_nothing_of_ours(path):
    expected_of(path)
    if path.stem == "estimator-foreign":
        assert not type(joblib.load(path)).__module__.startswith("softsensor")
        return
    # Release 0.1 named modules that are gone, which Python reports before any code of ours runs.
    gone = (ImportError, AttributeError) if path.parts[-3] == "version-1" else ()
    with pytest.raises((InputError, *gone)) as raised:
        joblib.load(path)
    assert ("softsensor upgrade" if raised.type is InputError else "softsensor.") in str(raised.value)


@pytest.mark.parametrize("path", sorted(SAVED.glob("version-2/*.json")), ids=named)
def test_a_pickled_sensor_and_its_saved_twin_upgrade_to_the_same_file(path, tmp_path):
    expected_of(pickled := path.parent / f"pickles/sensor-{path.stem}.joblib")
    upgrade(pickled, tmp_path / "a.json")
    upgrade(path, tmp_path / "b.json")
    assert (tmp_path / "a.json").read_text() == (tmp_path / "b.json").read_text()


def old_pickle(module, name, state):
    """Return the pickle that Python writes for an object of that class with those attributes."""
    return f"c{module}\n{name}\n".encode() + b")\x81" + pickle.dumps(state, 2)[2:-1] + b"b."


class SitePLS(PLS):
    pass


def test_a_subclass_keeps_its_own_attributes(tmp_path):
    state = {"n_components": 3, "_single_output": True, "extra": [1], "note": "kept"}
    (tmp_path / "old").write_bytes(old_pickle(__name__, "SitePLS", state))
    upgrade(tmp_path / "old", tmp_path / "new")
    found = joblib.load(tmp_path / "new")
    assert type(found) is SitePLS and vars(found) == vars(SitePLS()) | state


def test_a_result_is_found_where_it_has_moved_and_gets_the_fields_that_it_predates(tmp_path):
    expected_of(path := SAVED / "version-2/pickles/loop.joblib")
    analysis = upgrade(path, tmp_path / "loop").analyze()
    state = {name: value for name, value in vars(analysis).items() if name != "worst_errors"}
    (tmp_path / "old").write_bytes(old_pickle("softsensor.robust.loop_analysis", "LoopAnalysis", state))
    upgrade(tmp_path / "old", tmp_path / "new")
    expected = replace(analysis, worst_errors=pd.Series(dtype=float))
    assert repr(found := joblib.load(tmp_path / "new")) == repr(expected) and found.worst_errors.empty


@pytest.mark.parametrize(
    ("content", "out", "message"),
    [
        (b"Time,T1\n", "new", "cannot be read as a pickle"),
        (b"", "new", "cannot be read as a pickle"),
        (PICKLES[1].read_bytes()[:300], "new", "cannot be read as a pickle"),
        (old_pickle("site_models", "Model", {}), "new", "site_models.Model.*in the program that defines it"),
        (old_pickle("softsensor.robust.cones", "Gone", {"a": 1}), "new", "Gone, which has changed too much"),
        (old_pickle("softsensor.robust.bounds", "MuBounds", {"a": 1}), "new", "MuBounds, which has changed"),
        (pickle.dumps(PLS()), "new.json", "Only a sensor"),
        (pickle.dumps(PLS()), "old", "would be overwritten"),
    ],
    ids=range(8),
)
def test_what_cannot_be_upgraded_is_refused_and_nothing_is_written(tmp_path, content, out, message):
    (tmp_path / "old").write_bytes(content)
    with pytest.raises(InputError, match=message):
        upgrade(tmp_path / "old", tmp_path / out)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [content]


def test_the_command_turns_a_pickle_into_a_saved_sensor(tmp_path):
    expected_of(old := SAVED / "version-1/pickles/sensor-pls.joblib")
    command = [sys.executable, "-m", "softsensor", "upgrade", old, "--out", tmp_path / "new.json"]
    assert "holds the SoftSensor" in " ".join(subprocess.check_output(command, text=True).split())
    assert json.loads((tmp_path / "new.json").read_text())["version"] == FORMAT_VERSION
