"""Saved files: exact restarts, old versions, and damage."""

import json
import runpy
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import preprocessing as scalers
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import ShuffleSplit, TimeSeriesSplit
from sklearn.pipeline import make_pipeline

from softsensor import PCR, PLS, SoftSensor, estimators, preprocessing
from softsensor.online.fitting.pipeline import pieces
from softsensor.online.persistence import sensor_file as storage
from softsensor.online.persistence.catalogue import CLASSES
from softsensor.online.persistence.codec import decode, encode

SAVED = Path(__file__).parent / "saved"
maker = runpy.run_path(str(SAVED / "make.py"))
LOG, MODELS = maker["example"]()
TAGS = MODELS["pls"][1]
OTHERS = {
    "scalers": make_pipeline(
        scalers.MaxAbsScaler(), scalers.RobustScaler(), scalers.PowerTransformer(), Ridge()
    ),
    "quantiles": make_pipeline(scalers.QuantileTransformer(n_quantiles=10), scalers.Normalizer(), PCR(2)),
    "log": TransformedTargetRegressor(LinearRegression(), func=np.log, inverse_func=np.exp),
    "splitter": PCR(cv=ShuffleSplit(3, random_state=0)),
    "settings": PLS(cv=TimeSeriesSplit(3), weights=pd.Series({"T1": 2.0}), max_components=np.int64(3)),
}


def restarts_alike(sensor, path, rows):
    sensor.save(path)
    loaded = SoftSensor.load(path)
    runs = [each.catch_up(rows, rows) for each in (sensor, loaded)]
    pd.testing.assert_frame_equal(runs[0].to_frame(), runs[1].to_frame(), check_exact=True)
    pd.testing.assert_frame_equal(runs[0].lab, runs[1].lab, check_exact=True)
    for each, name in ((sensor, "a.json"), (loaded, "b.json")):
        each.save(path.with_name(name))
    assert path.with_name("a.json").read_bytes() == path.with_name("b.json").read_bytes()


@pytest.fixture
def file(tmp_path):
    maker["in_service"](LOG, PLS(2), TAGS).save(tmp_path / "sensor.json")
    return tmp_path / "sensor.json"


def rewrite(file, change):
    """Change a file's content as a program that knows the format would."""
    document = json.loads(file.read_text())
    change(document["content"])
    file.write_text(json.dumps(document | {"sha256": storage._digest(document["content"])}))


@pytest.mark.parametrize("name", [*MODELS, *OTHERS])
def test_a_restart_continues_bit_for_bit(tmp_path, name):
    model, tags = MODELS.get(name) or (OTHERS[name], TAGS)
    restarts_alike(maker["in_service"](LOG, model, tags), tmp_path / "sensor.json", LOG[maker["SAVED"] :])


def layout(value):
    """Return each of our classes in a file's JSON, alone and with each of its attributes."""
    found = set()
    if isinstance(value, dict):
        if value.get("type") in CLASSES and not value["type"].startswith("sklearn."):
            found = {value["type"], *(f"{value['type']}.{name}" for name in value["state"])}
        value = list(value.values())
    return found.union(*map(layout, value)) if isinstance(value, list) else found


def kept_layout(name):
    return layout(json.loads((SAVED / f"version-{storage.current_version()}" / f"{name}.json").read_text()))


@pytest.mark.parametrize("name", MODELS)
def test_what_is_saved_changes_only_with_the_version(tmp_path, name):
    maker["in_service"](LOG, *MODELS[name]).save(tmp_path / "sensor.json")
    changed = layout(json.loads((tmp_path / "sensor.json").read_text())) ^ kept_layout(name)
    assert not changed, "Add a step to storage.MIGRATIONS for these, then run tests/online/saved/make.py."


def test_the_kept_files_hold_every_class_of_ours():
    ours = {name for name in CLASSES if not name.startswith("sklearn.")}
    assert ours <= set().union(*map(kept_layout, MODELS))


def test_every_public_estimator_and_transformer_is_covered():
    public = {getattr(module, name) for module in (estimators, preprocessing) for name in module.__all__}
    assert public <= set(CLASSES.values())
    assert public <= {type(piece) for model, _ in MODELS.values() for piece in pieces(model)}


@pytest.mark.parametrize("version", range(1, storage.current_version() + 1))
def test_the_files_of_every_version_still_give_what_they_gave(version):
    folder = SAVED / f"version-{version}"
    rows = pd.read_csv(folder / "rows.csv", index_col=0, parse_dates=True)
    for name, expected in pd.read_csv(folder / "estimates.csv").groupby("sensor"):
        sensor = SoftSensor.load(folder / f"{name}.json")
        found = sensor.replay(rows, rows).to_frame()
        assert_allclose(found.iloc[:, :6], expected.iloc[:, 2:8], rtol=1e-8, err_msg=name)
        assert list(found.status) == list(expected.status)
        assert sensor.every_ == timedelta(minutes=1)


@pytest.mark.parametrize(
    "value",
    [
        np.array([0.1, -0.0, np.nan, np.inf, -np.inf, 5e-324]),
        np.asfortranarray(np.random.default_rng(0).normal(size=(30, 40))),
        np.arange(600) % 2 == 0,
        np.array([2**62 + 1]),
        np.zeros((0, 3)),
    ],
)
def test_arrays_survive_strict_json(value):
    back = decode(json.loads(json.dumps(encode(value), allow_nan=False)))
    assert (back.dtype, back.shape, back.tobytes("A")) == (value.dtype, value.shape, value.tobytes("A"))
    assert back.flags.writeable


def test_a_truncated_or_altered_file_is_refused(file):
    text = file.read_text()
    altered = text.replace('"gain": 0.', '"gain": 1.')
    for damaged in (text[:0], text[:10], text[: len(text) // 2], text[:-3], altered):
        file.write_text(damaged)
        with pytest.raises(ValueError, match="truncated or damaged"):
            SoftSensor.load(file)


def test_reformatting_is_no_damage(file):
    file.write_text(json.dumps(json.loads(file.read_text()), indent=2, sort_keys=True), newline="\r\n")
    assert SoftSensor.load(file).tags_ == TAGS


@pytest.mark.parametrize("content", [b"[1, 2]", b'{"a": 1}', b"\x80\x04\x95pickle", b"Time,T1\n"])
def test_another_kind_of_file_is_refused(file, content):
    file.write_bytes(content)
    with pytest.raises(ValueError, match="is not a saved sensor"):
        SoftSensor.load(file)


def test_a_newer_file_says_to_upgrade(file):
    file.write_text(json.dumps(json.loads(file.read_text()) | {"version": 99}))
    with pytest.raises(ValueError, match=r"version 99, which is newer.*Upgrade"):
        SoftSensor.load(file)


def test_an_older_file_is_migrated(file, monkeypatch):
    def rename_unit(content):
        return content | {"state": content["state"] | {"units": encode({"T1": "K"})}}

    monkeypatch.setattr(storage, "MIGRATIONS", [*storage.MIGRATIONS, rename_unit])
    assert SoftSensor.load(file).units_ == {"T1": "K"}


def test_a_setting_that_the_file_predates_gets_its_default(file):
    rewrite(file, lambda content: content["settings"]["estimator"]["state"].pop("forgetting"))
    assert SoftSensor.load(file).estimator.forgetting == 1.0


def test_state_that_this_release_would_ignore_is_refused(file):
    rewrite(file, lambda content: content["state"]["engine"]["state"].update(offset=1.0))
    with pytest.raises(ValueError, match="Engine differs from this release's in 'offset'"):
        SoftSensor.load(file)


def test_a_file_can_name_nothing_outside_the_catalogue(file):
    rewrite(file, lambda content: content["settings"]["estimator"].update(type="collections.Counter"))
    with pytest.raises(ValueError, match="this release does not know"):
        SoftSensor.load(file)


def test_a_model_that_now_computes_differently_is_refused(file, monkeypatch):
    predict = PLS.predict
    monkeypatch.setattr(PLS, "predict", lambda self, X: predict(self, X) + 1e-4)
    with pytest.raises(ValueError, match="no longer gives the estimates"):
        SoftSensor.load(file)


@pytest.mark.parametrize(
    ("model", "named"),
    [
        (RandomForestRegressor(2), "RandomForestRegressor"),
        (make_pipeline(scalers.FunctionTransformer(lambda X: X), Ridge()), "<lambda>"),
    ],
)
def test_a_foreign_model_says_what_to_use_and_leaves_the_old_file(file, model, named):
    before = file.read_bytes()
    with pytest.raises(ValueError, match=f"cannot hold {named}.*joblib"):
        maker["in_service"](LOG, model, TAGS).save(file)
    assert file.read_bytes() == before
    assert list(file.parent.iterdir()) == [file]
