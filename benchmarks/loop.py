"""The estimator loop: analysis, tuning and the minimax gain on column A, and real errors on Shell."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from harness import report_limit, timed

from softsensor import PCR, MinimaxEstimator, cases
from softsensor.datasets import make_calibration_set
from softsensor.robust import EstimatorLoop


def main():
    loop = cases.column_a_loop()
    runs = make_calibration_set(loop.plant)
    X, y = runs[loop.plant.measurements], runs[loop.plant.outputs]
    pcr = PCR(3).fit(X, y)
    seconds, reference = timed(lambda: loop.analyze(pcr))
    report_limit("Three mu tests of PCR, and the margin", seconds, 0.2, " s")

    seconds, tuned = timed(replace(loop, controller=None).tune, repeats=1)
    report_limit("PID tuning from a cold start, peak mu", tuned.analyze().peaks["robust_control"], 0.94)
    report_limit("PID tuning from a cold start, time", seconds, 60, " s")

    seconds, minimax = timed(lambda: MinimaxEstimator(loop, 1.5).fit(X, y))
    peaks, ratio = loop.analyze(minimax).peaks, np.linalg.norm(minimax.coef_) / np.linalg.norm(pcr.coef_)
    task = f"Minimax at {ratio:.2f} times PCR's gain norm, designed in {seconds:.2g} s"
    peer = reference.peaks["nominal_estimation"]
    report_limit(f"{task}, nominal peak (PCR: {peer:.3g})", peaks["nominal_estimation"], 0.70)
    report_limit(f"{task}, robust control", peaks["robust_control"], 1)

    study = cases.load_study(Path(__file__).parents[1] / "datasets" / "study" / "shell.toml")
    shell = EstimatorLoop(study.plant, outputs=0.5, disturbances=0.5, allowed_offset=0.2)
    # A dozen estimators must be tuned and analysed within the minute that `compare` has on this plant.
    seconds, tuned = timed(shell.tune, repeats=1)
    report_limit("Shell with five real errors, PID tuning", seconds, 3, " s")
    seconds, result = timed(tuned.analyze, repeats=1)
    report_limit(f"Shell, three mu tests and the margin ({result.stability_margin:.3g})", seconds, 1.5, " s")


if __name__ == "__main__":
    main()
