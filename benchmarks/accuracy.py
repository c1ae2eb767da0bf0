"""Accuracy on real plants and on the wide-range column, and BayesianFIR's cost on large data.

    python benchmarks/accuracy.py [plants] [others] [healthy] [column] [scale]

On a plant, the first half trains and the second half tests. The target is seen on every nth row only,
some rows late, in training too, and is scored on every test row. Figures are means over sampling phases.
"""

import sys
import tracemalloc

import numpy as np
import pandas as pd
from harness import report_limit, shared_file, timed
from scipy.signal import lfilter
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from softsensor import PCR, BayesianFIR, SoftSensor, cases
from softsensor.datasets import make_historian
from softsensor.historian import align
from softsensor.preprocessing import Lags


def lagged_ridge():
    ridge = RidgeCV(np.logspace(-1, 4, 6), cv=TimeSeriesSplit(3), scoring="neg_mean_squared_error")
    return make_pipeline(Lags([0, 1, 2, 4, 8, 12, 16, 24]), StandardScaler(), ridge)


def judge(run, truth):
    """Return the RMSE, the coverage, and the shares of rows that are Good and that call for a refit."""
    estimate, lower, upper = (np.ravel(each) for each in (run.estimate, run.lower, run.upper))
    shares = (lower <= truth) & (truth <= upper), run.status == "Good", run.reason.str.contains("refit")
    return [np.sqrt(np.mean((estimate - truth) ** 2)), *map(np.mean, shares)]


def one_phase(X, y, every, late, phase):
    """Return the RMSE of holding the last sample and of lagged ridge, then BayesianFIR's figures."""
    half, sampled = len(y) // 2, np.where(np.arange(len(y)) % every == phase, y, np.nan)
    ridge, ours = (
        judge(
            SoftSensor(model, late).fit(X[:half], sampled[:half]).replay(X[half:], sampled[half:]), y[half:]
        )
        for model in (lagged_ridge(), BayesianFIR())
    )
    held = pd.Series(sampled).shift(late).ffill()[half:]
    return [np.sqrt(np.mean((held - y[half:]) ** 2)), ridge[0], *ours]


def score(name, X, y, every, late, stride=1, target=None):
    phases = [one_phase(X, y, every, late, phase) for phase in range(0, every, stride)]
    held, ridge, ours, coverage, good, refit = np.mean(phases, axis=0)
    print(f"{name} (every {every}, {late} late): hold {held:.3g}; lagged ridge with bias update {ridge:.3g}")
    if target is None:
        print(f"  BayesianFIR RMSE: {ours:.4g}; 90% intervals cover {coverage:.1%}")
    else:
        report_limit("  BayesianFIR RMSE", ours, target)
        verdict = "met" if 0.85 <= coverage <= 0.95 else "MISSED"
        print(f"  90% intervals cover {coverage:.1%} (target 85 to 95%, {verdict})")
    print(f"  {good:.1%} of the rows are Good; {refit:.1%} call for a refit")


def plants():
    debutanizer = np.loadtxt(shared_file("plants/debutanizer_data.txt"), skiprows=4)
    score("Debutanizer", debutanizer[:, :7], debutanizer[:, 7], 10, 8, target=0.060)
    score("Debutanizer with every sample", debutanizer[:, :7], debutanizer[:, 7], 1, 8)
    sulphur = np.loadtxt(shared_file("plants/SRU_data.txt"), skiprows=1)
    score("SRU H2S", sulphur[:, :5], sulphur[:, 5], 30, 10, stride=3, target=0.039)
    score("SRU SO2", sulphur[:, :5], sulphur[:, 6], 30, 10, stride=3, target=0.028)
    tower = pd.read_csv(shared_file("plants/distillation-tower.csv"), index_col=0).to_numpy()
    score("Distillation tower", tower[:, :-1], tower[:, -1], 1, 1, target=1.25)


def others():
    """Plants that have no target, as a check against tuning to those that have."""
    turbine = pd.read_csv(shared_file("plants/gt_2011.csv")).to_numpy()
    score("Turbine CO", turbine[:, :9], turbine[:, 9], 24, 4, stride=8)
    score("Turbine NOx", turbine[:, :9], turbine[:, 10], 24, 4, stride=8)
    digester = pd.read_csv(shared_file("plants/kamyr-digester.csv"), index_col=0).to_numpy()
    score("Digester kappa number", digester[:, 1:], digester[:, 0], 2, 2)
    for run, state in (("d00", "normal"), ("d01", "fault 1"), ("d04", "fault 4")):
        plant = np.loadtxt(shared_file(f"plants/tennessee-eastman/{run}_te.dat"))
        # The continuous measurements and the valves; the analyser of the purge reports every second row.
        X = plant[:, [*range(22), *range(41, 52)]]
        score(f"Tennessee Eastman, {state}, C in the purge", X, plant[:, 30], 2, 2, stride=2)


def healthy():
    """False alarms on a simulated column without faults."""
    scores = []
    for seed in range(20, 30):
        history = make_historian(every="5min", faults=False, random_state=seed)
        X, y = align(history.tags, history.lab[["xB"]], every="5min")
        half = len(X) // 2
        run = SoftSensor(BayesianFIR(), "2h").fit(X[:half], y[:half]).replay(X[half:], y[half:])
        scores.append(judge(run, history.truth["xB"].to_numpy()[half:]))
    _, coverage, good, refit = np.transpose(scores)
    print(f"Healthy column, 10 histories: 90% intervals cover {coverage.mean():.1%}")
    print(f"  {good.mean():.1%} of the rows are Good; {refit.mean():.1%} call for a refit")


def column():
    fresh = cases.column_a_wide_range(2000, random_state=1000)
    tags, products = [f"T{stage}" for stage in range(1, 42)], ["yD", "xB"]

    def error(estimator, runs):
        estimates = estimator.fit(runs[tags], runs[products]).predict(fresh[tags])
        impurities = [
            np.maximum((np.asarray(Y) - [1, 0]) * [-1, 1], 1e-4) for Y in (estimates, fresh[products])
        ]
        return np.sqrt(np.mean(np.log(impurities[0] / impurities[1]) ** 2))

    for count, target in ((32, 0.050), (200, 0.041)):
        sets = [cases.column_a_wide_range(count, random_state=seed) for seed in range(20)]
        ours = [error(cases.column_a_regressor(), runs) for runs in sets]
        plain = np.mean([error(PCR(parsimonious=False), runs) for runs in sets])
        report_limit(f"Wide-range column, {count} runs, mean of 20 draws", np.mean(ours), target)
        print(f"  worst draw {max(ours):.3g}; plain PCR {plain:.3g}")


def scale():
    rng = np.random.default_rng(0)
    for rows, every in ((200_000, 10), (500_000, 1500)):
        X = lfilter([0.3], [1, -0.95], rng.normal(size=(rows, 30)), axis=0)
        signal = lfilter([0, 0, 0, 0.1], [1, -0.9], X @ rng.normal(size=30))
        y = signal + lfilter([0.02], [1, -0.999], rng.normal(size=rows)) + 0.3 * rng.normal(size=rows)
        y[np.arange(rows) % every > 0] = np.nan
        tracemalloc.start()
        seconds, model = timed(lambda X=X, y=y: BayesianFIR().fit(X, y), 1)
        peak = tracemalloc.get_traced_memory()[1] + X.nbytes
        tracemalloc.stop()
        report_limit(
            f"BayesianFIR, {len(y[::every]):,} samples in {rows:,} rows of 30 tags", seconds, 60, " s"
        )
        report_limit("  memory, with the data", peak / 1e9, 2, " GB")
        print(f"  error {np.std(model.predict(X) - signal) / np.std(signal):.1%} of the signal")


PARTS = {part.__name__: part for part in (column, scale, plants, others, healthy)}
if __name__ == "__main__":
    for chosen in sys.argv[1:] or PARTS:
        PARTS[chosen]()
