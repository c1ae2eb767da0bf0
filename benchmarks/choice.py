"""How well `compare` chooses on the public plants, and what it costs on a thousand tags.

    python benchmarks/choice.py [plants] [wide] [CASE ...]

On a plant, the choice is made on the first half. Every candidate is then scored on all rows of the second.
"""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from harness import report_limit
from plants import CASES, rmse
from scipy.signal import lfilter
from scipy.stats import gmean

from softsensor.comparison.candidates import ADAPTIVE
from softsensor.comparison.on_data.comparison import BASELINES, compare_on_history
from softsensor.comparison.on_data.logged import Logged
from softsensor.comparison.on_data.settings import SensorSettings


def one_plant(case, phase):
    """Return the comparison, and each candidate's test error as a ratio to the adaptive model's."""
    X, truth = case.load()
    data = Logged.of(X, case.sampled(truth, phase))
    (result,) = compare_on_history(
        None, data, dict.fromkeys(data.y, SensorSettings(lab_delay=case.late)), 0.5, None, 0
    ).targets
    entries = [entry for entry in result.entries if entry.name not in BASELINES and not entry.failed]
    errors = {entry.name: rmse(entry.run.estimate, truth[result.periods.test :]) for entry in entries}
    return result, {name: error / errors[ADAPTIVE] for name, error in errors.items()}


def plants(names=CASES):
    chosen, greedy = [], []
    for name in names:
        result, ratios = one_plant(CASES[name], 0)
        leader = next(iter(ratios))
        chosen.append(ratios[result.chosen.name])
        greedy.append(ratios[leader])
        print(
            f"{name}: chose {result.chosen.name}, {chosen[-1]:.3f}; {leader} led the folds, {greedy[-1]:.3f}",
            flush=True,
        )
    report_limit("Error of the choice over that of the adaptive model, geometric mean", gmean(chosen), 1.02)
    print(f"  at worst {max(chosen):.3f}; always taking the least validation error gives {gmean(greedy):.3f}")


def wide_files(folder, tags, rows=6000, samples=300):
    """Write wandering tags, of which three make the target, and return the arguments that name them."""
    random = np.random.default_rng(0)
    X = lfilter([0.1], [1, -0.99], random.normal(size=(rows, tags)), axis=0)
    y = np.roll(X[:, 3], 6) - 0.7 * X[:, 50] + 0.5 * X[:, 77] ** 2 + 0.1 * random.normal(size=rows)
    index = pd.date_range("2025-01-13", periods=rows, freq="5min", name="Time")
    measured = pd.DataFrame(50 + X + 0.03 * random.normal(size=X.shape), index).add_prefix("TI")
    measured.round(3).to_csv(folder / "tags.csv")
    pd.Series(y, index, name="Purity")[:: rows // samples].to_csv(folder / "lab.csv")
    return [folder / "tags.csv", "--lab", folder / "lab.csv", "--lab-delay", "1h"]


def command(*arguments):
    """Return a command's processor time, and the peak memory in GB of all commands so far."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, "-m", "softsensor", *arguments], check=True, stdout=subprocess.DEVNULL)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return seconds, after.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def wide():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for tags in (250, 500, 1000):
            files = wide_files(folder, tags)
            seconds, memory = command("compare", *files, "--out", folder)
            report_limit(f"compare on {tags:,} tags, 6,000 rows and 300 samples", seconds, 120, " s")
            report_limit("  peak memory", memory, 1.5, " GB")
        command("fit", *files, "--estimator", "adaptive", "--out", folder / "sensor.json")
        report_limit("The saved adaptive sensor", (folder / "sensor.json").stat().st_size / 1e6, 5, " MB")


if __name__ == "__main__":
    words = sys.argv[1:] or ["plants", "wide"]
    cases = [word for word in words if word in CASES]
    if cases or "plants" in words:
        plants(cases or CASES)
    if "wide" in words:
        wide()
