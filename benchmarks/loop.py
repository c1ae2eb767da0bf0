"""The estimator loop on column A: one analysis, tuning from a cold start, and the minimax gain."""

from dataclasses import replace

import numpy as np
from harness import report_limit, timed

from softsensor import PCR, MinimaxEstimator, cases
from softsensor.datasets import make_calibration_set


def main():
    loop = cases.column_a_loop()
    runs = make_calibration_set(loop.plant)
    X, y = runs[loop.plant.measurements], runs[loop.plant.outputs]
    pcr = PCR(3).fit(X, y)
    seconds, reference = timed(lambda: loop.analyze(pcr))
    report_limit("Three mu tests of PCR", seconds, 0.2, " s")

    seconds, tuned = timed(replace(loop, controller=None).tune, repeats=1)
    report_limit("PID tuning from a cold start, peak mu", tuned.analyze().peaks["robust_control"], 0.94)
    report_limit("PID tuning from a cold start, time", seconds, 60, " s")

    seconds, minimax = timed(lambda: MinimaxEstimator(loop, 1.5).fit(X, y))
    peaks, ratio = loop.analyze(minimax).peaks, np.linalg.norm(minimax.coef_) / np.linalg.norm(pcr.coef_)
    task = f"Minimax at {ratio:.2f} times PCR's gain norm, designed in {seconds:.2g} s"
    peer = reference.peaks["nominal_estimation"]
    report_limit(f"{task}, nominal peak (PCR: {peer:.3g})", peaks["nominal_estimation"], 0.70)
    report_limit(f"{task}, robust control", peaks["robust_control"], 1)


if __name__ == "__main__":
    main()
