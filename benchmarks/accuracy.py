"""Accuracy on real plants beside the usual methods, on the wide-range column, and costs on large data.

    python benchmarks/accuracy.py [plants] [wrong] [tags] [service] [healthy] [column] [scale]
                                  [--cases NAME ...] [--methods NAME ...] [--phases N]

plants.py describes the plants and how they are scored, and rivals.py the other methods. The whole of
`plants` takes about ten minutes, so the options run a part of it.
"""

import argparse
import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd
from harness import report_limit, timed
from plants import CASES, rmse
from rivals import RIVALS, run_rival
from scipy.signal import lfilter
from scipy.stats import gmean
from threadpoolctl import threadpool_limits

from softsensor import PCR, AdaptiveGP, BayesianFIR, SoftSensor, SparseLinear, cases
from softsensor.datasets import make_historian
from softsensor.historian import align

OURS = {"adaptive": AdaptiveGP, "fir": BayesianFIR, "sparse": SparseLinear}


def replayed(model, X, sampled, late):
    half = len(X) // 2
    return SoftSensor(model, late).fit(X[:half], sampled[:half]).replay(X[half:], sampled[half:])


def judge(run, truth):
    """Return the RMSE, the coverage overall and in the highest tenth, and the share of Good rows."""
    estimate, lower, upper = (np.ravel(each) for each in (run.estimate, run.lower, run.upper))
    scored = np.isfinite(truth + estimate)
    inside = ((lower <= truth) & (truth <= upper))[scored]
    highest = estimate[scored] >= np.quantile(estimate[scored], 0.9)
    return [rmse(estimate, truth), inside.mean(), inside[highest].mean(), np.mean(run.status == "Good")]


def score(method, case, phases):
    """Return what :func:`judge` does, as means over the sampling phases; for a rival, only the RMSE."""
    X, truth = case.load()
    tested, found = truth[len(X) // 2 :], []
    for phase in case.phases[:phases]:
        sampled = case.sampled(truth, phase)
        if method in OURS:
            found.append(judge(replayed(OURS[method](), X, sampled, case.late), tested))
        else:
            found.append([rmse(run_rival(method, X, sampled, case.late), tested)])
    return np.mean(found, axis=0)


def plants(options):
    errors, intervals = pd.DataFrame(index=options.cases, columns=options.methods, dtype=float), {}
    for name in options.cases:
        for method in options.methods:
            errors.loc[name, method], *others = score(method, CASES[name], options.phases)
            intervals |= {(method, name): others} if others else {}
        print(name, "; ".join(f"{k} {error:.4g}" for k, error in errors.loc[name].items()), flush=True)
    listed = pd.DataFrame({name: vars(CASES[name]) for name in options.cases}).T
    relative = errors.div(listed["listed_fir"].astype(float), axis=0)
    print("Geometric means, relative to the listed BayesianFIR:")
    print(relative.apply(gmean).round(3).to_string())
    if intervals:
        table = pd.DataFrame(intervals, ["inside 90%", "in the highest tenth", "Good"]).T
        print(table.sort_index(level=0, sort_remaining=False).round(3).to_string())
    if "adaptive" not in errors:
        return
    ours, rivals = errors["adaptive"], errors.filter(items=RIVALS)
    report_limit("AdaptiveGP over the listed BayesianFIR", gmean(relative["adaptive"]), 0.84)
    report_limit(f"  at worst, on {relative['adaptive'].idxmax()}", relative["adaptive"].max(), 1.03)
    report_limit("  over the listed best rival", gmean(ours / listed["listed_rival"].astype(float)), 0.90)
    if rivals.size:
        report_limit("  over this run's best rival on each plant", gmean(ours / rivals.min(axis=1)), 0.90)
    short = (table.loc["adaptive", "in the highest tenth"] < 0.8).sum()
    print(f"  plants whose highest tenth is covered less than 80% of the time: {short} of {len(ours)}")


def wrong(options):
    """One result in 50 is off by ten of the target's standard deviations, in training and in service."""
    ratios, rng = [], np.random.default_rng(0)
    for name in options.cases:
        case, errors = CASES[name], []
        X, truth = case.load()
        for phase in case.phases[: options.phases]:
            sampled = case.sampled(truth, phase)
            drawn = np.flatnonzero(np.isfinite(sampled))
            spoilt, rows = sampled.copy(), rng.choice(drawn, round(0.02 * len(drawn)), replace=False)
            spoilt[rows] += 10 * np.nanstd(sampled) * rng.choice([-1, 1], len(rows))
            runs = [replayed(AdaptiveGP(), X, each, case.late) for each in (sampled, spoilt)]
            errors.append([rmse(run.estimate, truth[len(X) // 2 :]) for run in runs])
        ratios.append(np.divide(*np.mean(errors, axis=0)[::-1]))
        print(f"{name}: {ratios[-1]:.3f} times the error", flush=True)
    report_limit("Rise of the error with 2% wrong results, mean", 100 * (np.mean(ratios) - 1), 3, "%")


def wide_plant(tags, related, rows=6000, every=20):
    """Return a plant whose target follows ``related`` of its tags, a little nonlinearly, and its samples."""
    rng = np.random.default_rng(0)
    X = lfilter([0.14], [1, -0.99], rng.normal(size=(rows, tags)), axis=0) + 0.1 * rng.normal(
        size=(rows, tags)
    )
    drive = lfilter([0, 0, 0, 0.2], [1, -0.8], X[:, :related] @ rng.choice([-1, 1], related)) / np.sqrt(
        related
    )
    truth = drive + 0.2 * drive**2
    return X, np.where(np.arange(rows) % every, np.nan, truth + 0.05 * rng.normal(size=rows)), truth


def tags(_):
    """Time, memory and file size as unrelated tags are added to five that matter: 6,000 rows, 300 samples."""
    for count in (250, 500, 1000):
        X, y, truth = wide_plant(count, 5, rows=8000)
        for kind in (AdaptiveGP, SparseLinear):
            fit = partial(SoftSensor(kind(), 5).fit, X[:6000], y[:6000])
            seconds, sensor = timed(fit, 1)
            tracemalloc.start()
            fit()
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            error, size = rmse(sensor.replay(X[6000:], y[6000:]).estimate, truth[6000:]), len(sensor.dumps())
            print(
                f"{kind.__name__}, {count} tags: {seconds:.1f} s, {peak / 1e6:.0f} MB; "
                f"keeps {len(sensor.used_tags_)} tags; RMSE {error:.3f}; file {size / 1e6:.2f} MB"
            )


def service(_):
    """The time for a step and for a result with 50 tags in use, once the table of results is full."""
    X, y, _ = wide_plant(50, 50, rows=9000, every=10)
    sensor, steps, results = SoftSensor(AdaptiveGP(), 5).fit(X[:6000], y[:6000]), [], []
    for row in range(6000, len(X)):
        start = time.process_time()
        sensor.step(X[row])
        steps.append(time.process_time() - start)
        if np.isfinite(y[row - 5]):
            start = time.process_time()
            sensor.add_result(y[row - 5], row - 5)
            results.append(time.process_time() - start)
    print(f"AdaptiveGP with {len(sensor.used_tags_)} tags in use; file {len(sensor.dumps()) / 1e6:.2f} MB")
    report_limit("  a step, mean", 1e3 * np.mean(steps), 1, " ms")
    report_limit("  a result, mean", 1e3 * np.mean(results), 20, " ms")
    print(f"  the slowest step {1e3 * max(steps):.1f} ms, and the slowest result {1e3 * max(results):.1f} ms")


def healthy(_):
    """False alarms on a simulated column without faults."""
    for kind in (BayesianFIR, AdaptiveGP):
        scores = []
        for seed in range(20, 30):
            history = make_historian(every="5min", faults=False, random_state=seed)
            X, y = align(history.tags, history.lab[["xB"]], every="5min")
            run = replayed(kind(), X, y, "2h")
            truth = history.truth["xB"].to_numpy()[len(X) // 2 :]
            scores.append([*judge(run, truth), run.reason.str.contains("refit").mean()])
        error, coverage, _, good, refit = np.mean(scores, axis=0)
        print(f"{kind.__name__}, 10 healthy histories: RMSE {error:.3g}; 90% intervals cover {coverage:.1%}")
        print(f"  {good:.1%} of the rows are Good; {refit:.1%} call for a refit")


def column(_):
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


def scale(_):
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


PARTS = {part.__name__: part for part in (column, scale, plants, wrong, tags, service, healthy)}
if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--methods", nargs="+", choices=[*OURS, *RIVALS], default=[*OURS, *RIVALS])
    parser.add_argument("--phases", type=int, default=3, help="the most sampling phases to average over")
    given = parser.parse_args()
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for chosen in given.parts or PARTS:
            PARTS[chosen](given)
