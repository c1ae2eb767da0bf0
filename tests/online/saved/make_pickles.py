"""Write kept ``joblib.dump`` files, with what each object gave: ``python make_pickles.py FOLDER``.

Those of version 1 were written by release 0.1, for the models that it had.
"""

import json
import runpy
import sys
from importlib.metadata import version
from pathlib import Path

import joblib
import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.ensemble import RandomForestRegressor
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import softsensor as ss
from softsensor.plants import BinaryColumn
from softsensor.preprocessing import Lags

LIBRARIES = ("numpy", "pandas", "scikit-learn")
maker = runpy.run_path(str(Path(__file__).with_name("make.py")))
TRAINED, SAVED = maker["TRAINED"], maker["SAVED"]


def objects(log, models):
    """Yield each object's name, the object, and the tags that it reads."""
    tags = models["pls"][1]
    lagged = ColumnTransformer([("past", Lags(2), tags[:2])], remainder="passthrough")
    unsaved = {
        "forest": RandomForestRegressor(3, max_depth=3, random_state=0),
        "process": make_pipeline(StandardScaler(), GaussianProcessRegressor(alpha=1e-2, normalize_y=True)),
        "search": GridSearchCV(ss.PLS(), {"n_components": [1, 2]}, cv=2),
        "columns": make_pipeline(lagged, Ridge()),
    }
    for name, (model, used) in (models | {name: (model, tags) for name, model in unsaved.items()}).items():
        sensor = maker["in_service"](log, model, used)
        yield f"sensor-{name}", sensor, used
        if name in models:
            yield f"estimator-{name}", sensor.estimator_, used
    dense = log[["yD", "xB"]].interpolate()
    search = GridSearchCV(ss.BayesianFIR(), {"memory": [2]}, cv=2)
    yield "sensor-filter-search", ss.SoftSensor(search).fit(log[tags][:SAVED], dense[:SAVED]), tags
    rows = log.reset_index(drop=True)[:SAVED]
    yield "sensor-arrays", ss.SoftSensor(ss.PCR(2), 5).fit(rows[tags].to_numpy(), rows["xB"].to_numpy()), tags
    yield "unfitted-sensor", ss.SoftSensor(ss.BayesianFIR(memory=2), "5min"), tags
    fir = ss.BayesianFIR(memory=2).fit(log[tags][:TRAINED], log[["yD", "xB"]][:TRAINED])
    yield "tracker", fir.tracker(), tags
    loop = models["minimax"][0].plant
    yield "loop", loop, tags
    yield "plant", loop.plant, tags
    yield "column", BinaryColumn(n_stages=5, feed_stage=3, volatility=12), tags
    yield "run", maker["in_service"](log, ss.PLS(2), tags).replay(log[SAVED:], log[SAVED:]), tags


def use(name, value, tags, rows):
    """Return the numbers that an object gives when it is put to its usual use."""
    X, y = rows[tags], rows[["yD", "xB"]]
    match name.partition("-")[0]:
        case "sensor" if name == "sensor-arrays":
            return value.replay(X.to_numpy(), y["xB"].to_numpy()).estimate
        case "sensor":
            return value.replay(X, y).estimate
        case "unfitted":
            return value.fit(X[5:], y[5:]).estimator_.n_features_in_
        case "estimator":
            return value.predict(X[5:])
        case "tracker":
            return value.estimate(value.advance(X.to_numpy()[-1]))
        case "loop":
            return [value.analyze(None).stable, value.response_time or 0.0]
        case "plant":
            return value.system.steady_gain()
        case "column":
            return value.linearize(yD=0.95, xB=0.05).operating_point
    return value.to_frame().iloc[:, :6]


def write(folder):
    folder.mkdir(exist_ok=True)
    log, models = maker["example"]()
    expected = {}
    for name, value, tags in objects(log, models):
        joblib.dump(value, folder / f"{name}.joblib", compress=9)
        numbers = np.asarray(use(name, value, tags, log[SAVED:]), dtype=float)
        expected[name] = {"tags": tags, "numbers": numbers.ravel().tolist()}
    written_with = {library: version(library) for library in LIBRARIES}
    (folder / "expected.json").write_text(json.dumps({"libraries": written_with, "objects": expected}) + "\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
