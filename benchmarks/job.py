"""The main job as a user runs it, and the report on a year of one-minute data."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from harness import report_limit
from scipy.signal import lfilter

from softsensor import compare


def elapsed(*arguments):
    start = time.perf_counter()
    subprocess.run([sys.executable, "-m", "softsensor", *arguments], check=True, capture_output=True)
    return time.perf_counter() - start


with tempfile.TemporaryDirectory() as folder:
    report_limit("softsensor compare", min(elapsed("compare", "--out", folder) for _ in range(2)), 20, " s")
    shell = Path(__file__).parents[1] / "datasets" / "study" / "shell.toml"
    seconds = elapsed("compare", "--study", shell, "--out", folder)
    report_limit("compare on Shell, with five real errors and a tuning for each estimator", seconds, 60, " s")
report_limit("softsensor --help", min(elapsed("--help") for _ in range(3)), 0.5, " s")

rng, index = np.random.default_rng(0), pd.date_range("2025-01-01", periods=525_600, freq="min")
causes = lfilter([0.1], [1, -0.995], rng.normal(size=(len(index), 5)), axis=0)
X = pd.DataFrame(
    causes @ rng.normal(size=(5, 20)) + 0.1 * rng.normal(size=(len(index), 20)), index
).add_prefix("T")
quality = lfilter([0.05], [1, -0.95], causes[:, 0]) + 0.1 * rng.normal(size=len(index))
y = pd.Series(quality, index, name="quality").where(np.arange(len(index)) % 240 == 0)
start = time.perf_counter()
page = compare(X=X, y=y, lab_delay="2h", n_jobs=2).html
print(f"compare on a year of minutes, 20 tags, two jobs: {time.perf_counter() - start:.0f} s")
report_limit("Its report", len(page.encode()) / 1e6, 5, " MB")
