"""What the status is worth: a seeded campaign of faults on two simulated plants, and the public plants.

python benchmarks/status.py [campaign] [plants]
"""

import os
import sys
import warnings

import numpy as np
import pandas as pd
from harness import report_limit
from plants import CASES
from scipy.signal import lfilter

from softsensor import PLS, AdaptiveGP, BayesianFIR, DataWarning, SoftSensor
from softsensor.datasets import make_historian
from softsensor.historian import align

DAY = 288
TRAINING, RUNNING = 21 * DAY, 7 * DAY
MODELS = {"PLS": PLS(scale=True), "BayesianFIR": BayesianFIR(), "AdaptiveGP": AdaptiveGP()}
FIRST_SEED, HISTORIES, REPEATS = int(os.environ.get("FIRST_SEED", 200)), 4, 2


class Trial:
    """A week in service, in which a fault of random size begins in the first three days.

    It lasts from two hours to four days. Sizes are in each tag's standard deviations in training.
    """

    def __init__(self, X, y, deviation, random):
        self.X, self.y, self.random = X.copy(), y.copy(), random
        start = random.integers(DAY // 2, 3 * DAY)
        self.rows = slice(start, min(start + round(self.between(24, 4 * DAY)), len(X)))
        self.tag, self.deviation = random.integers(X.shape[1]), deviation.to_numpy()
        self.size = random.choice([-1, 1]) * self.between(0.5, 20)
        self.ramp = np.linspace(0, 1, self.rows.stop - self.rows.start)

    def between(self, low, high):
        return np.exp(self.random.uniform(np.log(low), np.log(high)))

    def add(self, shape, tag=None):
        tag = self.tag if tag is None else tag
        self.X.iloc[self.rows, tag] += self.size * self.deviation[tag] * shape

    def set(self, values, tags=None):
        self.X.iloc[self.rows, self.tag if tags is None else tags] = values


def two_offsets(trial):
    for tag in trial.random.choice(trial.X.shape[1], 2, replace=False):
        trial.add(trial.random.uniform(-1, 1), tag)


def common_offset(trial):
    """A cold junction that is off moves all thermocouples alike."""
    trial.X.iloc[trial.rows, :7] += trial.size / 10


def swapped(trial):
    first = trial.random.integers(6)
    trial.set(trial.X.iloc[trial.rows, [first + 1, first]].to_numpy(), [first, first + 1])


def interpolated(trial):
    block = trial.X.iloc[trial.rows]
    kept = np.arange(len(block)) % round(trial.between(6, 100)) == 0
    trial.set(block.where(np.tile(kept[:, None], block.shape[1])).interpolate().round(4), slice(None))


def replayed(trial):
    buffer = trial.X.iloc[: trial.rows.start].tail(round(trial.between(2, 60)))
    trial.set(np.resize(buffer, (len(trial.ramp), buffer.shape[1])), slice(None))


def trip(trial):
    """The flows stop at once, and the column cools to 20 °C within hours."""
    cooled = 1 - np.exp(-np.arange(1, len(trial.ramp) + 1) / 24)[:, None]
    trial.X.iloc[trial.rows, :7] += (20 - trial.X.iloc[trial.rows, :7]) * cooled
    trial.set(trial.random.normal(0, 0.002, (len(trial.ramp), 3)), slice(7, 10))
    trial.y.iloc[trial.rows] = np.nan


def wrong_results(trial):
    trial.y.iloc[trial.rows] += trial.y.std() * trial.size


def zero_results(trial):
    trial.y.iloc[trial.rows] *= 0


def results_in_other_units(trial):
    trial.y.iloc[trial.rows] *= trial.random.choice([1e-4, 0.1, 0.5, 2, 100])


def drifting_results(trial):
    trial.y.iloc[trial.rows] += trial.y.std() * trial.size * trial.ramp


def drift_without_results(trial):
    trial.y.iloc[trial.rows] = np.nan
    trial.add(trial.ramp)


FAULTS = {
    "offset": lambda trial: trial.add(1.0),
    "two offsets": two_offsets,
    "common offset": common_offset,
    "drift": lambda trial: trial.add(trial.ramp),
    "noise": lambda trial: trial.add(trial.random.normal(size=len(trial.ramp))),
    "spikes": lambda trial: trial.add(trial.random.random(len(trial.ramp)) < 0.03),
    "frozen tag": lambda trial: trial.set(trial.X.iloc[trial.rows.start, trial.tag]),
    "dead tag": lambda trial: trial.set(trial.random.choice([np.nan, 0.0, -9999.0])),
    "swapped tags": swapped,
    "frozen link": lambda trial: trial.set(trial.X.iloc[trial.rows.start].to_numpy(), slice(None)),
    "outage": lambda trial: trial.set(np.nan, slice(None)),
    "interpolated rows": interpolated,
    "trip": trip,
    "wrong results": wrong_results,
    "zeros for results": zero_results,
    "drift without results": drift_without_results,
    "results in other units": results_in_other_units,
    "drifting results": drifting_results,
    "replayed rows": replayed,
}


def loose_plant(seed):
    """Return a linear plant with the column's tags, which six causes and their own wandering move.

    So few of its tags can stand in for each other that a small offset is not seen in their relations.
    """
    random, rows = np.random.default_rng(seed), TRAINING + RUNNING
    slow = lfilter(
        [0.1], [1, -0.9], lfilter([0.2], [1, -0.98], random.normal(size=(rows, 17)), axis=0), axis=0
    )
    moves = slow[:, :6] @ random.normal(size=(6, 11)) / 2.5 + 0.3 * slow[:, 6:]
    index = pd.date_range("2025-01-01", periods=rows, freq="5min")
    levels, sizes = np.repeat([120, 3, 101], [7, 3, 1]), np.repeat([2, 0.2, 0.5], [7, 3, 1])
    X = pd.DataFrame(levels + sizes * (moves + 0.03 * random.normal(size=moves.shape)), index).add_prefix("x")
    truth = pd.Series(20 + lfilter([0.5], [1, -0.5], moves @ random.normal(size=11)), index, name="xB")
    y = (truth + 0.1 * truth.std() * random.normal(size=rows)).where(np.arange(rows) % 48 == 0)
    return X, y, truth


def column(seed):
    record = make_historian(days=(TRAINING + RUNNING) / DAY, every="5min", faults=False, random_state=seed)
    X, y = align(record.tags, record.lab[["xB"]], every="5min")
    return X, y["xB"], record.truth["xB"].reindex(X.index)


def count(run, truth):
    """Return the number of rows, of Good ones, and of Good ones over four half-widths from the truth."""
    rows = run.to_frame().loc[truth.index]
    good = rows["status"] == "Good"
    far = (rows["xB"] - truth).abs() > 2 * (rows["xB upper"] - rows["xB lower"])
    return len(good), good.sum(), (good & far).sum()


def campaign():
    for plant in (column, loose_plant):
        print(plant.__name__)
        _campaign_on(plant)


def _campaign_on(history):
    counts = []
    for seed in range(FIRST_SEED, FIRST_SEED + HISTORIES):
        X, y, truth = history(seed)
        new, deviation = slice(TRAINING, None), X[:TRAINING].std()
        for name, model in MODELS.items():
            sensor = SoftSensor(model, "2h").fit(X[:TRAINING], y[:TRAINING])
            counts.append((name, "none", *count(sensor.replay(X[new], y[new]), truth[new])))
            for number, (fault, spoil) in enumerate(FAULTS.items()):
                for repeat in range(REPEATS):
                    trial = Trial(X[new], y[new], deviation, np.random.default_rng([seed, number, repeat]))
                    spoil(trial)
                    # Only the fault and the day after it count, so that healthy rows do not dilute it.
                    judged = slice(trial.rows.start, trial.rows.stop + DAY)
                    run = sensor.replay(trial.X[: judged.stop], trial.y[: judged.stop])
                    counts.append((name, fault, *count(run, truth[new][judged])))
    table = pd.DataFrame(counts, columns=["model", "fault", "rows", "good", "far"])
    faulty = table[table["fault"] != "none"]
    print(faulty.pivot_table("far", "fault", "model", "sum", sort=False).to_string())
    for name, own in table.groupby("model", sort=False):
        healthy, spoilt = (
            own[(own["fault"] == "none") == kind].sum(numeric_only=True) for kind in (True, False)
        )
        share = 100 * spoilt["far"] / spoilt["good"]
        report_limit(f"{name}: of {spoilt['good']:,} Good rows, over four half-widths off", share, 0.1, "%")
        report_limit(
            "  Healthy rows that are not Good", 100 - 100 * healthy["good"] / healthy["rows"], 5, "%"
        )


def one_plant(case, model):
    """Return the share of rows that are not Good, their relative error, and two coverages."""
    X, truth = case.load()
    half, y = len(X) // 2, case.sampled(truth, 0)
    run = SoftSensor(model, case.late).fit(X[:half], y[:half]).replay(X[half:], y[half:])
    rows = run.to_frame().assign(truth=truth[half:]).dropna()
    squares, good = (rows["y0"] - rows["truth"]) ** 2, rows["status"] == "Good"
    inside, top = (
        rows["truth"].between(rows["y0 lower"], rows["y0 upper"]),
        rows["y0"] >= rows["y0"].quantile(0.9),
    )
    ratio = np.sqrt(squares[~good].mean() / squares[good].mean())
    return 100 * (1 - good.mean()), ratio, 100 * inside.mean(), 100 * inside[top].mean()


def plants():
    columns = ["not Good, %", "their error / that of Good rows", "coverage, %", "in the highest tenth, %"]
    for name in ("BayesianFIR", "AdaptiveGP"):
        table = pd.DataFrame([one_plant(case, MODELS[name]) for case in CASES.values()], list(CASES), columns)
        print(f"{name}\n{table.round(2).to_string()}")
        ratios = table.iloc[:, 1].dropna()
        print(f"  Not Good: {table.iloc[:, 0].mean():.1f}% on average, at most {table.iloc[:, 0].max():.1f}%")
        print(f"  Their error: {np.exp(np.log(ratios).mean()):.2f} times that of Good rows (geometric mean)")
        report_limit("  Plants whose highest tenth is covered under 80%", (table.iloc[:, 3] < 80).sum(), 0)


PARTS = {part.__name__: part for part in (campaign, plants)}
if __name__ == "__main__":
    warnings.simplefilter("ignore", DataWarning)
    for chosen in sys.argv[1:] or PARTS:
        PARTS[chosen]()
