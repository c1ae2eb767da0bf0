"""A sensor in service: its speed, its memory, and what the loss of a sensor costs.

python benchmarks/service.py [step_speed] [many_tags] [replay_speed] [memory] [sensor_loss]
"""

import sys
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
from harness import report_limit, timed
from scipy.signal import lfilter
from sklearn.cross_decomposition import PLSRegression
from sklearn.linear_model import Ridge

from softsensor import PCR, PLS, AdaptiveGP, BayesianFIR, MinimumLossEstimator, SoftSensor, cases
from softsensor.datasets import make_calibration_set
from softsensor.historian import prepare
from softsensor.plants import BinaryColumn


def latent_plant(rows, tags=50, every=60):
    random = np.random.default_rng(0)
    causes = random.normal(size=(rows, 5))
    X = causes @ random.normal(size=(5, tags)) + 0.1 * random.normal(size=(rows, tags))
    y = causes.sum(axis=1) + 0.1 * random.normal(size=rows)
    return X, y, np.where(np.arange(rows) % every == 0, y, np.nan)


def step_speed():
    X, y, _ = latent_plant(4000)
    sensor, peer = SoftSensor(PLS(5)).fit(X[:2000], y[:2000]), PLSRegression(5).fit(X[:2000], y[:2000])
    table = pd.DataFrame(X[2000:], columns=sensor.tags_)
    series, mappings = [row for _, row in table.iterrows()], table.to_dict("records")
    dead, stuck = X[2000:].copy(), X[2000:].copy()
    dead[:, 7], stuck[:, 7] = np.nan, X[1999, 7]
    offset = X[2000:] + 5 * (np.arange(50) == 7)
    logged = pd.DataFrame(X[:2000], pd.date_range("2025", periods=2000, freq="min"), sensor.tags_).assign(
        y=y[:2000]
    )
    on_raw = SoftSensor(PLS(5)).fit(prepare(logged, targets="y", where="x0 > -99", limits={"x1": (-99, 99)}))
    tasks = {
        "peer": lambda: [peer.predict(row[None]) for row in X[2000:]],
        "an array": lambda: [sensor.step(row) for row in X[2000:]],
        "a Series": lambda: [sensor.step(row) for row in series],
        "a dict": lambda: [sensor.step(row) for row in mappings],
        "raw readings": lambda: [on_raw.step(row) for row in mappings],
        "peek": lambda: [sensor.peek(row) for row in X[2000:]],
        "a dead tag": lambda: [sensor.step(row) for row in dead],
        "a frozen tag": lambda: [sensor.step(row) for row in stuck],
        "a tag that is isolated on each row": lambda: [sensor.step(row) for row in offset],
        "all standing still": lambda: [sensor.step(X[0]) for _ in range(2000)],
    }
    # In turns, so that all meet the same load on the machine.
    theirs, *ours = np.min([[timed(task, 1)[0] for task in tasks.values()] for _ in range(3)], axis=0) / 2000
    for kind, seconds in zip(list(tasks)[1:], ours, strict=True):
        print(f"One step, 50 tags, {kind}: {1e6 * seconds:.0f} µs; {seconds / theirs:.1f}x a bare predict")


def many_tags():
    """The cost of ten times the tags, for a model that keeps them all and one that keeps a few."""
    random = np.random.default_rng(0)
    X = lfilter([0.1], [1, -0.99], random.normal(size=(6500, 200)), axis=0)
    y = np.where(np.arange(6500) % 20 == 0, X[:, :3].sum(axis=1) + 0.1 * random.normal(size=6500), np.nan)
    X = X.repeat(5, axis=1) + 0.05 * random.normal(size=(6500, 1000))
    for estimator in (Ridge(), AdaptiveGP()):
        for count in (100, 1000):
            tracemalloc.start()
            fit = partial(SoftSensor(estimator, 5).fit, X[:6000, :count], y[:6000])
            (fitting, sensor), peak = timed(fit, 1), tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            rows = X[6000:, :count]
            step = timed(lambda sensor=sensor, rows=rows: [sensor.step(row) for row in rows], 1)[0] / len(
                rows
            )
            print(
                f"{type(estimator).__name__}, {len(sensor.used_tags_)} of {count} tags: fit {fitting:.1f} s "
                f"in {peak / 1e6:.0f} MB, step {1e6 * step:.0f} µs, file {len(sensor.dumps()) / 1e6:.2f} MB"
            )


def replay_speed():
    X, _, y = latent_plant(20_000 + 525_600, tags=30)
    for estimator in (PLS(5), BayesianFIR(memory=40)):
        sensor = SoftSensor(estimator, lab_delay=120).fit(X[:20_000], y[:20_000])
        seconds = timed(lambda sensor=sensor: sensor.replay(X[20_000:], y[20_000:]), repeats=1)[0]
        print(f"Replay of a year of minutes, 30 tags, {type(estimator).__name__}: {seconds:.3g} s")


def memory():
    X, y, _ = latent_plant(4000)
    X[2000::500, 3] = np.nan
    sensor, blocks = SoftSensor(PLS(5)).fit(X[:2000], y[:2000]), {}
    for count in range(1, 1_000_001):
        now = sensor.step(X[2000 + count % 2000])
        if count % 100 == 0:
            sensor.add_result(y[2000 + (count - 20) % 2000], now.row - 20)
        if count in (100_000, 1_000_000):
            blocks[count] = sys.getallocatedblocks()
    growth = 100 * (blocks[1_000_000] / blocks[100_000] - 1)
    report_limit("Growth of Python's memory blocks from step 100,000 to 1,000,000", growth, 0.1, "%")


def sensor_loss():
    column = BinaryColumn()
    tags, targets = column.measurements, column.outputs
    factorial = [make_calibration_set(column, noise=0.1, random_state=seed) for seed in range(21)]
    near = factorial[0], pd.concat(factorial[1:], ignore_index=True)
    wide = cases.column_a_wide_range(32, random_state=0), cases.column_a_wide_range(320, random_state=1)
    trials = {
        "PCR": (PCR(3), *near),
        "PLS": (PLS(3), *near),
        "MinimumLossEstimator": (MinimumLossEstimator(), *near),
        "column_a_regressor over the wide range": (cases.column_a_regressor(), *wide),
    }
    for name, (estimator, train, test) in trials.items():
        sensor = SoftSensor(estimator).fit(train[tags], train[targets])

        def error(run, truth=test[targets]):
            return np.sqrt(((run.estimate - truth) ** 2).to_numpy().mean())

        whole, rises, named = error(sensor.replay(test[tags])), [], []
        for tag in tags:
            for reading in (np.nan, 0.0, train[tag].mean() + 10, train[tag].mean() - 5):
                run = sensor.replay(test[tags].assign(**{tag: reading}))
                rises.append(100 * (error(run) / whole - 1))
                named.append(run.reason.str.contains(rf"\b{tag} is (?:missing|faulty|frozen)").mean() > 0.99)
        report_limit(f"Worst rise in error on losing one of 41 temperatures, {name}", max(rises), 20, "%")
        print(f"  It is named in {np.mean(named):.0%} of the trials; in the others it has too little weight")


PARTS = {part.__name__: part for part in (step_speed, many_tags, replay_speed, memory, sensor_loss)}
if __name__ == "__main__":
    for chosen in sys.argv[1:] or PARTS:
        PARTS[chosen]()
