"""Write the kept files of the current format version: ``python tests/online/saved/make.py``.

Run it when a release brings a new version. It refuses to touch the files of a
released version, which stand for those that users hold. Beside the sensors go further rows, and what each
sensor made of them.
"""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from sklearn.compose import TransformedTargetRegressor
from sklearn.decomposition import PCA
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler, MinMaxScaler, RobustScaler, StandardScaler

import softsensor as ss
from softsensor.estimators import QuadraticPCR
from softsensor.historian import prepare
from softsensor.plants import BinaryColumn, LinearPlant
from softsensor.preprocessing import Lags, LogComposition, LogTemperature, PressureCompensation
from softsensor.robust import PID, BiasUpdate, EstimatorLoop

TRAINED, SAVED = 150, 170
LAST_RELEASED = 2


def example():
    """Return a small column's tags and samples, and models that between them hold every class of ours."""
    column = BinaryColumn(n_stages=5, feed_stage=3, volatility=12)
    plant, random = column.linearize(yD=0.95, xB=0.05), np.random.default_rng(0)
    causes = lfilter([0.3], [1, -0.9], random.normal(size=(200, 5)), axis=0) * [
        0.003,
        0.003,
        0.003,
        0.01,
        0.01,
    ]
    system = plant.system.discretize(1.0)
    index = pd.date_range("2025-01-01", periods=200, freq="min", tz="Europe/Oslo", name="time")
    log = pd.DataFrame(
        np.hstack([causes, system.simulate(causes)[0]]), index, [*system.inputs, *system.outputs]
    )
    log += plant.operating_point[log.columns]
    log[plant.measurements] += 0.01 * random.normal(size=(200, 5))
    log["P"] = 1 + 0.001 * random.normal(size=200)
    log.iloc[np.arange(200) % 3 > 0, log.columns.get_indexer(plant.outputs)] = np.nan
    log.loc[index[165:175], "T2"] = np.nan

    temperatures, with_inputs = plant.measurements, [*plant.measurements, *plant.inputs]
    local = {"noise": 0.01, "disturbances": {"F": 0.1, "zF": 0.05}}
    wide = make_pipeline(
        PressureCompensation("P", "absolute", sensitivity=3.0),
        LogTemperature(*column.boiling_points, noise=0.01, n_components=2, columns=range(5)),
        TransformedTargetRegressor(QuadraticPCR(2), transformer=LogComposition()),
    )
    logarithmic = TransformedTargetRegressor(Ridge(1e-6), func=np.log, inverse_func=np.exp)
    loop = EstimatorLoop(plant, [PID("L", "yD", 0.3, 5.0), PID("V", "xB", -0.3, 5.0)])
    selector = ss.SensorSelector(plant, n_sensors=3, **local).set_output(transform="pandas")
    element = {"input": "L", "time_constant": 5.0, "dead_time": 1.0, "gain_error": 0.01}
    gains = {"yD": 0.5, "xB": 0.4, "T1": -9.0}
    table = [element | {"output": name, "gain": gain} for name, gain in gains.items()]
    delayed = LinearPlant.from_transfer_table(table, inputs=["L"], outputs=["yD", "xB"])
    models = {
        "pls": (make_pipeline(StandardScaler(), Lags(1), ss.PLS(cv=2, max_components=3)), temperatures),
        "fir": (make_pipeline(RobustScaler(), ss.BayesianFIR(memory=2)), temperatures[:3]),
        "kalman": (ss.KalmanEstimator(plant, 1e-4, 1e-4, sample_time=1.0), with_inputs),
        "identified": (make_pipeline(MinMaxScaler(), ss.KalmanEstimator(order=2)), temperatures),
        "brosilow": (ss.BrosilowEstimator(plant, ["zF"]), with_inputs),
        "modified": (ss.ModifiedBrosilowEstimator(plant, ["zF"]), temperatures),
        "minimax": (ss.MinimaxEstimator(loop), temperatures),
        "selector": (make_pipeline(selector, ss.MinimumLossEstimator(plant, **local)), temperatures),
        "combination": (make_pipeline(ss.SOCCombination(plant, **local), ss.PCR(2)), temperatures),
        "foreign": (make_pipeline(MaxAbsScaler(), PCA(2), logarithmic), temperatures),
        "lead-lag": (ss.LeadLagEstimator(ss.PLS(2), lead=1.0, lag=2.0, delay=0.0), temperatures),
        "updated-loop": (
            ss.MinimaxEstimator(replace(loop, bias_update=BiasUpdate(60.0, 10.0, 0.3))),
            temperatures,
        ),
        "adaptive": (ss.AdaptiveGP(), temperatures[:3]),
        "sparse": (make_pipeline(ss.TagScreen(), ss.SparseLinear(2, max_delay=2)), temperatures),
        "dead-times": (ss.KalmanEstimator(delayed, sample_time=1.0), ["T1"]),
        "wide": (wide, [*temperatures, "P"]),
    }
    return log.round(7), models


def in_service(log, model, tags):
    """Return a sensor that is in the middle of a fault, with results under way."""
    X, y = log[tags], log[["yD", "xB"]]
    sensor = ss.SoftSensor(model, "5min", max_age=10)
    if isinstance(model, ss.BrosilowEstimator):
        cut = {"period": "2025-01-01 00:10..2025-01-01 00:12", "reason": "Maintenance"}
        sensor.fit(prepare(X[:TRAINED], y[:TRAINED], targets="*", where="T1 > 0", exclusions=[cut]))
    else:
        sensor.fit(X[:TRAINED], y[:TRAINED])
    sensor.catch_up(X[TRAINED:SAVED], y[TRAINED:SAVED])
    return sensor


def write(folder):
    folder.mkdir(exist_ok=True)
    log, models = example()
    runs = {}
    for name, (model, tags) in models.items():
        sensor = in_service(log, model, tags)
        sensor.save(folder / f"{name}.json")
        runs[name] = sensor.replay(log[SAVED:], log[SAVED:]).to_frame().drop(columns="reason")
    log[SAVED:].to_csv(folder / "rows.csv", lineterminator="\n")
    pd.concat(runs, names=["sensor"]).to_csv(folder / "estimates.csv", lineterminator="\n")


if __name__ == "__main__":
    from softsensor.core.pickling import FORMAT_VERSION

    if FORMAT_VERSION <= LAST_RELEASED:
        raise SystemExit(
            f"Version {FORMAT_VERSION} is released. Raise FORMAT_VERSION to change what is saved."
        )
    here = Path(__file__).parent
    write(here / f"version-{FORMAT_VERSION}")
    runpy.run_path(str(here / "make_pickles.py"))["write"](here / f"version-{FORMAT_VERSION}" / "pickles")
