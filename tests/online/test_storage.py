"""Saved files: exact restarts, fixed keys, users' own classes, and damage."""

import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn import preprocessing as scalers
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV, ShuffleSplit, TimeSeriesSplit
from sklearn.pipeline import make_pipeline

from softsensor import PCR, PLS, SoftSensor, estimators, preprocessing
from softsensor.core.pickling import FORMAT_VERSION
from softsensor.core.pipeline import pieces
from softsensor.online.persistence import sensor_file as storage
from softsensor.online.persistence.catalogue import OURS
from softsensor.online.persistence.codec import Codec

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
    "search": GridSearchCV(PLS(), {"n_components": [1, 2]}, cv=2),
    "splitter": PCR(cv=ShuffleSplit(3, random_state=0)),
    "settings": PLS(cv=TimeSeriesSplit(3), weights=pd.Series({"T1": 2.0}), max_components=np.int64(3)),
}


def restarts_alike(sensor, path, rows):
    sensor.save(path)
    loaded = SoftSensor.load(path)
    assert '"extra"' not in path.read_text(), "An attribute of ours has no key."
    assert vars(loaded).keys() >= {name for name in vars(sensor) if not hasattr(SoftSensor, name)}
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


def test_the_examples_hold_every_class_of_ours_with_all_of_its_keys():
    kept = {}

    def collect(value):
        if isinstance(value.get("type"), str) and isinstance(value.get("state"), dict):
            kept.setdefault(value["type"], set()).update(value["state"])
        return value

    # Once a version is released its files are fixed, and so its keys cannot change unnoticed.
    texts = [path.read_text() for path in SAVED.glob(f"version-{FORMAT_VERSION}/*.json")]
    for text in texts or [maker["in_service"](LOG, *model).dumps() for model in MODELS.values()]:
        json.loads(text, object_hook=collect)
    # A transformer has these only if it was given names, or asked for a data frame.
    optional = {"feature_names_in_", "output_config"}
    changed = {each.name: (each.attributes.keys() ^ kept.get(each.name, set())) - optional for each in OURS}
    assert {name: keys for name, keys in changed.items() if keys} == {}


def test_the_manual_lists_the_present_keys():
    manual = runpy.run_path(str(SAVED / "key_table.py"))
    assert manual["PAGE"].read_text(encoding="utf-8") == manual["current_page"](), "Run key_table.py."


def test_every_public_estimator_and_transformer_is_covered():
    public = {getattr(module, name) for module in (estimators, preprocessing) for name in module.__all__}
    public = {cls for cls in public if hasattr(cls, "fit")}
    assert public <= {each.cls for each in OURS}
    assert public <= {type(piece) for model, _ in MODELS.values() for piece in pieces(model)}


@pytest.mark.parametrize(
    "value",
    [
        np.array([0.1, -0.0, np.nan, np.inf, -np.inf, 5e-324]),
        np.asfortranarray(np.random.default_rng(0).normal(size=(30, 40))),
        np.arange(600) % 2 == 0,
        np.array([2**62 + 1]),
        np.zeros((0, 3)),
        np.add.outer(np.arange(40.0), np.arange(40.0)) * np.ones((3, 1, 1)),
        np.asfortranarray(np.add.outer(np.arange(40.0), np.arange(40.0))),
        np.triu(np.full((9, 9), -0.0)),
        np.arange(100, dtype=np.float32),
        np.arange(3) * 1j,
    ],
)
def test_arrays_survive_strict_json(value):
    codec = Codec()
    back = codec.decode(json.loads(json.dumps(codec.encode(value), allow_nan=False)))
    assert (back.dtype, back.shape, back.tobytes("A")) == (value.dtype, value.shape, value.tobytes("A"))
    assert back.flags.writeable


def test_a_truncated_or_altered_file_is_refused(file):
    text = file.read_text()
    altered = text.replace('"coverage": 0.', '"coverage": 1.')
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


def test_a_setting_that_the_file_predates_gets_its_default(file):
    rewrite(file, lambda content: content["sensor"]["state"]["estimator"]["state"].pop("forgetting"))
    assert SoftSensor.load(file).estimator.forgetting == 1.0


def test_state_that_this_release_would_ignore_is_refused(file):
    rewrite(file, lambda content: content["sensor"]["state"]["engine"]["state"].update(offset=1.0))
    with pytest.raises(ValueError, match="Engine differs from this release's in 'offset'"):
        SoftSensor.load(file)


def test_a_file_can_name_nothing_outside_the_catalogue(file):
    rewrite(file, lambda content: content["sensor"]["state"]["estimator"].update(type="collections.Counter"))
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
