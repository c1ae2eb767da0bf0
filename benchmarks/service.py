"""A sensor in service: its speed, its memory, its intervals, and what the loss of a sensor costs."""

import sys
import warnings

import numpy as np
import pandas as pd
from harness import report_limit, report_speed, shared_file, timed
from sklearn.cross_decomposition import PLSRegression

from softsensor import PCR, PLS, BayesianFIR, SoftSensor
from softsensor.datasets import make_calibration_set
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
    tasks = (
        lambda: [peer.predict(row[None]) for row in X[2000:]],
        lambda: [sensor.step(row) for row in X[2000:]],
        lambda: [sensor.step(X[0]) for _ in range(2000)],
    )
    # In turns, so that all meet the same load on the machine.
    theirs, ours, still = np.min([[timed(task, 1)[0] for task in tasks] for _ in range(5)], axis=0) / 2000
    report_speed("One step, 50 tags", ours, "PLSRegression.predict", theirs, 1)
    report_speed("One step with every tag standing still", still, "PLSRegression.predict", theirs, 1)
    X[:, 7] = np.nan
    ours = timed(lambda: [sensor.step(row) for row in X[2000:]])[0] / 2000
    print(f"One step with a dead tag: {ours:.3g} s")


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
    train = make_calibration_set(column, noise=0.1, random_state=0)
    test = pd.concat(make_calibration_set(column, noise=0.1, random_state=seed) for seed in range(1, 21))
    test = test.reset_index(drop=True)
    for estimator in (PCR(3), PLS(3)):
        sensor = SoftSensor(estimator).fit(train[tags], train[targets])

        def error(run):
            return np.sqrt(((run.estimate - test[targets]) ** 2).to_numpy().mean())

        whole, rises, named = error(sensor.replay(test[tags])), [], []
        for tag in tags:
            for reading in (np.nan, 0.0, train[tag].mean() + 10, train[tag].mean() - 5):
                run = sensor.replay(test[tags].assign(**{tag: reading}))
                rises.append(100 * (error(run) / whole - 1))
                named.append(run.reason.str.contains(rf"\b{tag} is (?:missing|faulty|frozen)").mean())
        name = type(estimator).__name__
        report_limit(f"Worst rise in error on losing one of 41 temperatures, {name}", max(rises), 20, "%")
        print(f"  The sensor is named on at least {100 * min(named):.1f}% of the rows")


def real_plants():
    debutanizer = np.loadtxt(shared_file("plants/debutanizer_data.txt"), skiprows=4)
    sulphur = np.loadtxt(shared_file("plants/SRU_data.txt"), skiprows=1)
    tower = pd.read_csv(shared_file("plants/distillation-tower.csv"), index_col=0).to_numpy()
    yield "Debutanizer", debutanizer[:, :7], debutanizer[:, 7], 10, 8
    yield "SRU H2S", sulphur[:, :5], sulphur[:, 5], 30, 10
    yield "SRU SO2", sulphur[:, :5], sulphur[:, 6], 30, 10
    yield "Tower", tower[:, :-1], tower[:, -1], 1, 1


def coverage():
    for name, X, truth, every, delay in real_plants():
        half = len(X) // 2
        for estimator in (BayesianFIR(), PLS(scale=True)):
            shares = []
            for phase in range(0, every, max(every // 10, 1)):
                y = np.where(np.arange(len(X)) % every == phase, truth, np.nan)
                run = SoftSensor(estimator, delay).fit(X[:half], y[:half]).replay(X[half:], y[half:])
                shares.append(100 * ((run.lower.y0 <= truth[half:]) & (truth[half:] <= run.upper.y0)).mean())
            verdict = "met" if 85 <= np.mean(shares) <= 95 else "MISSED"
            print(
                f"Coverage of 90% intervals, {name}, {type(estimator).__name__}: {np.mean(shares):.1f}% "
                f"({min(shares):.0f} to {max(shares):.0f} by phase; target 85 to 95%, {verdict})"
            )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Left out")
    parts = (step_speed, replay_speed, memory, sensor_loss, coverage)
    for part in parts:
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
