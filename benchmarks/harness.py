"""Timing and printing shared by the benchmarks."""

import os
import sys
import time
from pathlib import Path

from threadpoolctl import threadpool_limits


def timed(work, repeats=3):
    """Return the least processor time of ``work()`` on one thread, in seconds, and its result."""
    best = float("inf")
    with threadpool_limits(1):
        for _ in range(repeats):
            start = time.process_time()
            result = work()
            best = min(best, time.process_time() - start)
    return best, result


def report_speed(task, ours, peer_name, peer, target):
    """Print our time beside the peer's, and whether their ratio reaches ``target``."""
    verdict = "met" if peer / ours >= target else "MISSED"
    print(
        f"{task}: {ours:.3g} s; {peer_name} {peer:.3g} s; {peer / ours:.1f}x (target {target:g}x, {verdict})"
    )


def report_limit(task, value, limit, unit=""):
    """Print a measured value, and whether it stays within ``limit``."""
    print(
        f"{task}: {value:.4g}{unit} (target {limit:g}{unit} or less, {'met' if value <= limit else 'MISSED'})"
    )


def shared_file(name):
    """Return the path of a public data file, or stop and say that it is missing."""
    folder = os.environ.get("SOFTSENSOR_DATA")
    if not folder or not Path(folder, name).exists():
        print(f"Skipped: needs {name} in the folder SOFTSENSOR_DATA; see docs/reference/public-data.md")
        sys.exit(0)
    return Path(folder, name)
