"""Users' own classes: memory by protocol, and saving through ``register``."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, RegressorMixin, TransformerMixin
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from softsensor import PLS, InputError, LinearEstimator, LinearSystem, SoftSensor, TagScreen, read_training
from softsensor.online.persistence import add, catalogue, register, rename


def earlier(X, rows):
    return np.asarray(X)[np.maximum(np.arange(len(X)) - rows, 0)]


class Delay(TransformerMixin, BaseEstimator):
    def __init__(self, rows=2):
        self.rows = rows

    def fit(self, X, y=None):
        self.memory_, self.seen_ = self.rows, len(X)
        return self

    def transform(self, X):
        return earlier(X, self.rows)


class DelayedRidge(RegressorMixin, BaseEstimator):
    def __init__(self, skip_gaps=True):
        self.skip_gaps = skip_gaps

    def fit(self, X, y):
        kept = ~np.isnan(y) if self.skip_gaps else slice(None)
        self.memory_, self.ridge_ = 2, Ridge(1e-9).fit(earlier(X, 2)[kept], y[kept])
        return self

    def predict(self, X):
        return self.ridge_.predict(earlier(X, 2))


class FirstTag(LinearEstimator):
    def fit(self, X, y):
        data = read_training(self, X, y)
        # The signals are named, so their order is free.
        gain = np.eye(1, len(data.features))[:, ::-1]
        self.set_system(LinearSystem.static(gain, data.features[::-1], data.targets), data)
        return self


def halved(X):
    return X / 2


@pytest.fixture(autouse=True)
def registrations_end_with_the_test():
    tables = catalogue.BY_NAME, catalogue.BY_CLASS, catalogue.FUNCTIONS
    before = [dict(table) for table in tables]
    yield
    for table, content in zip(tables, before, strict=True):
        table.clear()
        table.update(content)


@pytest.fixture(scope="module")
def late(plant_log):
    """Return tags, and sparse samples of the first of them two rows earlier."""
    X, y, _ = plant_log(300)
    return X, X.T0.shift(2).where(y.top.notna()).rename("late")


@pytest.mark.parametrize(
    "model",
    [
        make_pipeline(Delay(), Ridge(1e-9)),
        make_pipeline(Delay(), GridSearchCV(Ridge(), {"alpha": [1e-9, 1]})),
        DelayedRidge(),
    ],
)
def test_own_memory_reaches_back_to_rows_and_not_to_samples(late, model):
    X, y = late
    sensor = SoftSensor(model).fit(X[:280], y[:280])
    found = [sensor.step(row).estimate["late"] for _, row in X[280:].iterrows()]
    assert_allclose(found, X.T0.shift(2)[280:], atol=1e-6)


def test_a_selector_that_tries_delays_sees_every_row_and_the_samples():
    X = np.random.default_rng(0).normal(size=(400, 40))
    y = np.where(np.arange(400) % 5 == 4, np.roll(X[:, 7], 2), np.nan)
    sensor = SoftSensor(make_pipeline(TagScreen(), Delay(), Ridge())).fit(X, y)
    assert sensor.estimator_[0].get_support(indices=True).tolist() == [7]


def test_a_transformer_with_memory_is_fitted_on_every_row(late):
    assert SoftSensor(make_pipeline(Delay(), Ridge())).fit(*late).estimator_[0].seen_ == 300


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (GridSearchCV(make_pipeline(Delay(), Ridge()), {"ridge__alpha": [1, 2]}), "Put Delay in a Pipeline"),
        (GridSearchCV(make_pipeline(Delay(), Ridge()), {"delay__rows": [0, 2]}), "Put Delay in a Pipeline"),
        (DelayedRidge(skip_gaps=False), "with NaN in y between the samples"),
        (make_pipeline(FunctionTransformer(lambda X: earlier(X, 2)), Ridge()), "more rows than it states"),
        (make_pipeline(FunctionTransformer(lambda X: X - X.mean()), Ridge()), "more rows than it states"),
    ],
)
def test_what_would_get_the_wrong_rows_is_refused(late, model, message):
    with pytest.raises(InputError, match=message):
        SoftSensor(model).fit(*late)


def test_registered_classes_and_functions_are_saved(late, tmp_path):
    X, y = late
    model = make_pipeline(FunctionTransformer(halved), Delay(), FirstTag())
    sensor = SoftSensor(model).fit(X[:280], y[:280])
    with pytest.raises(InputError, match=r"cannot hold halved.*register"):
        sensor.save(tmp_path / "s.json")
    for name, own in {"my.halved": halved, "my.Delay": Delay, "my.FirstTag": FirstTag}.items():
        register(name, own)
    sensor.save(tmp_path / "s.json")
    loaded = SoftSensor.load(tmp_path / "s.json")
    pd.testing.assert_frame_equal(loaded.replay(X[280:]).to_frame(), sensor.replay(X[280:]).to_frame())
    assert_allclose(loaded.estimator_[-1].coef_, np.eye(8)[0])
    assert '"_single_output"' not in (tmp_path / "s.json").read_text()
    del catalogue.BY_NAME["my.Delay"]
    with pytest.raises(InputError, match=r"my\.Delay.*call softsensor\.online\.register"):
        SoftSensor.load(tmp_path / "s.json")


def test_a_registered_class_can_rename_attributes_and_migrate_keys(late, tmp_path):
    old, new = tmp_path / "old.json", tmp_path / "new.json"
    register("my.Delay", Delay, keys={"rows": "rows", "memory": "memory_", "count": "seen_"})
    SoftSensor(make_pipeline(Delay(), Ridge())).fit(*late).save(old)
    assert "seen_" not in old.read_text()

    keys = {"rows": "rows", "memory": "memory_", "fitted_rows": "n_rows_", "twice": "twice_"}
    steps = [rename(count="fitted_rows"), add(twice=lambda saved: 2 * saved.get("fitted_rows", 0))]
    register("my.Delay", Delay, keys=keys, migrations=[steps])
    sensor = SoftSensor.load(old)
    assert vars(sensor.estimator_[0]) == {"rows": 2, "memory_": 2, "n_rows_": 300, "twice_": 600}
    sensor.save(new)
    assert SoftSensor.load(new).estimator_[0].twice_ == 600

    register("my.Delay", Delay, keys=keys)
    with pytest.raises(InputError, match="a migration that register was not given"):
        SoftSensor.load(new)


def test_an_attribute_without_a_key_is_not_lost_in_silence(late):
    register("my.Delay", Delay, keys=["rows", "memory_"])
    with pytest.raises(InputError, match="no key for the attribute 'seen_' of Delay"):
        SoftSensor(make_pipeline(Delay(), Ridge())).fit(*late).dumps()


def test_what_users_set_on_a_sensor_or_its_estimator_does_not_stop_saving(late):
    sensor = SoftSensor(PLS(2)).fit(*late)
    sensor.logger, sensor.estimator_.components = print, "checked"
    loaded = SoftSensor.loads(sensor.dumps())
    assert loaded.estimator_.components == "checked"
    assert_allclose(loaded.estimator_.components_, sensor.estimator_.components_)


class NamedSensor(SoftSensor):
    def __init__(self, estimator, name="none"):
        super().__init__(estimator)
        self.name, self.logger = name, print


def test_a_subclass_of_the_sensor_keeps_its_settings_and_is_set_up_again(late):
    loaded = NamedSensor.loads(NamedSensor(PLS(2), "bottoms").fit(*late).dumps())
    assert (type(loaded), loaded.name, loaded.logger) == (NamedSensor, "bottoms", print)


class Slotted:
    __slots__ = ("gain",)


@pytest.mark.parametrize(
    ("name", "cls", "message"),
    [
        ("Delay", Delay, "a name with a dot"),
        (Delay, "my.Delay", "a name with a dot"),
        ("sklearn.Ridge", Delay, "stands for"),
        ("my.PLS", PLS, "can be saved already"),
        ("my.Slotted", Slotted, "outside __dict__"),
    ],
)
def test_a_wrong_registration_is_refused(name, cls, message):
    with pytest.raises(InputError, match=message):
        register(name, cls)


def test_metadata_and_the_text_form(late):
    sensor = SoftSensor(PLS(2)).fit(*late)
    sensor.metadata = {"reading": {"decimal": ",", "skip": [1, 2]}, "unit": "°C", "none": None}
    text = sensor.dumps()
    assert json.loads(text)["tags"] == sensor.tags_
    assert SoftSensor.loads(text).metadata == sensor.metadata
    assert SoftSensor.loads(text).dumps() == text
    with pytest.raises(InputError, match="truncated or damaged"):
        SoftSensor.loads(text[:-40])
