"""Pickles go through the saved keys, and copies, clones and parallel work are none the worse for it."""

import copy
import io
import pickle
import runpy
import threading
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.ensemble import RandomForestRegressor

from softsensor import PLS, InputError, SoftSensor
from softsensor.core.pickling import FORMAT_VERSION
from softsensor.online.persistence import pickles, rename
from softsensor.plants import KaibelColumn

maker = runpy.run_path(str(Path(__file__).parent / "saved/make_pickles.py"))
LOG, MODELS = maker["maker"]["example"]()
TAGS, LATER, in_service = MODELS["pls"][1], LOG[maker["SAVED"] :], maker["maker"]["in_service"]


def loaded(value):
    """Return a value as it comes back from a pickle, and the names of ours that the pickle holds."""
    names = set()

    class Listener(pickle.Unpickler):
        def find_class(self, module, name):
            names.add(f"{module}.{name}")
            return super().find_class(module, name)

    back = Listener(io.BytesIO(pickle.dumps(value))).load()
    return back, {name for name in names if name.startswith("softsensor")}


@pytest.mark.slow
def test_every_kind_of_object_names_only_the_entry_point_and_comes_back_the_same():
    for name, value, tags in maker["objects"](LOG, MODELS):
        back, names = loaded(value)
        assert names <= {"softsensor._unpickle"}, name
        assert_array_equal(*(maker["use"](name, each, tags, LATER) for each in (back, value)), name)


def test_every_attribute_of_a_column_and_a_result_has_a_key():
    sensor, column = in_service(LOG, PLS(2), TAGS), KaibelColumn()
    for value in (column, sensor.replay(LATER), sensor.step(LATER.iloc[0]), sensor):
        assert "extra" not in value.__reduce_ex__(5)[2][1]
        assert loaded(value)[1] == {"softsensor._unpickle"}


class SiteModel(PLS):
    """Holds something that cannot be pickled, and a method of its own."""

    def fit(self, X, y):
        self.lock, self.callback = threading.Lock(), self.predict
        return super().fit(X, y)

    def __getstate__(self):
        return {name: value for name, value in super().__getstate__().items() if name != "lock"}

    def __setstate__(self, state):
        vars(self).update(state, lock=threading.Lock())


class SiteSensor(SoftSensor):
    pass


@pytest.mark.parametrize("twin_of", [copy.deepcopy, lambda value: loaded(value)[0]], ids=["copy", "pickle"])
@pytest.mark.parametrize("model", [SiteModel(2), RandomForestRegressor(3, random_state=0)], ids=type)
def test_subclasses_and_foreign_models_keep_all_that_they_hold(twin_of, model):
    sensor = SiteSensor(model, "5min").fit(LOG[TAGS][:150], LOG[["yD", "xB"]][:150])
    sensor.metadata["owner"], sensor.note = sensor, "kept"
    twin = twin_of(sensor)
    assert (type(twin), twin.note, twin.metadata["owner"]) == (SiteSensor, "kept", twin)
    assert vars(twin.estimator_).keys() == vars(sensor.estimator_).keys()
    if isinstance(model, SiteModel):
        assert twin.estimator_.callback.__self__ is twin.estimator_
    runs = [each.catch_up(LOG[150:], LOG[150:]).to_frame() for each in (twin, sensor)]
    pd.testing.assert_frame_equal(*runs, check_exact=True)


def test_unfitted_sensors_go_to_other_processes_and_come_back_fitted():
    sensor, X, y = SoftSensor(MODELS["kalman"][0]), LOG[MODELS["kalman"][1]][:150], LOG[["yD", "xB"]][:150]
    fitted = joblib.Parallel(2)(joblib.delayed(clone(sensor).fit)(X, y) for _ in range(2))
    assert_array_equal(fitted[1].replay(LATER).estimate, sensor.fit(X, y).replay(LATER).estimate)


def test_a_later_release_migrates_the_keys_of_a_pickle(monkeypatch):
    data = pickle.dumps([in_service(LOG, PLS(2), TAGS), PLS(3)])
    monkeypatch.setattr(pickles, "FORMAT_VERSION", FORMAT_VERSION + 1)
    monkeypatch.setitem(pickles.schema(PLS).migrations, FORMAT_VERSION, [rename(n_components="rank")])
    sensor, alone = pickle.loads(data)
    assert (sensor.estimator_.rank, alone.rank) == (2, 3)


def test_a_pickle_of_a_later_release_says_to_upgrade(monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(pickles, "FORMAT_VERSION", FORMAT_VERSION + 1)
        data = pickle.dumps(PLS(weights=np.ones(2)))
    with pytest.raises(InputError, match="later release"):
        pickle.loads(data)
