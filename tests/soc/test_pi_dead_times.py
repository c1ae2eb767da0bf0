"""PI designs on a plant with dead times, against a dense sweep of the closed form."""

import numpy as np
import pandas as pd
import pytest

from softsensor.plants import LinearPlant
from softsensor.soc import LocalProblem, design_pi, evaluate_pi

ROWS = [
    ("y", "u", 4.0, 50, 27),
    ("y", "d", 1.2, 45, 27),
    ("T1", "u", 3.7, 9, 2),
    ("T1", "d", 1.2, 11, 0),
    ("T2", "u", 4.4, 33, 20),
    ("T2", "d", 1.1, 24, 0),
]
TABLE = pd.DataFrame(ROWS, columns=["output", "input", "gain", "time_constant", "dead_time"])
PLANT = LinearPlant.from_transfer_table(TABLE, inputs=["u"], outputs=["y"])


def swept(H, Ki):
    s = 1j * np.geomspace(1e-6, 100, 200_000)
    G = {(i, j): gain * np.exp(-delay * s) / (lag * s + 1) for i, j, gain, lag, delay in ROWS}
    loop, push = ((1 + Ki / s) * (H[0] * G["T1", j] + H[1] * G["T2", j]) for j in "ud")
    moved = G["y", "u"] / (1 - loop)
    noise = np.abs(moved * (1 + Ki / s)) * np.hypot(*H) * 0.05
    norm = np.hypot(np.abs(G["y", "d"] + moved * push), noise)
    return norm.max(), noise.max(), np.abs(1 / (1 - loop)).max()


def test_a_design_reports_the_figures_of_the_true_dead_times():
    problem = LocalProblem.from_plant(PLANT, disturbances={"d": 1}, outputs={"y": 1}, noise=0.05)
    design = design_pi(PLANT, problem, noise=0.05, max_sensitivity=2)
    expected = swept(design.H.to_numpy()[0], design.Ki.item())
    assert (design.norm, design.noise_gain, design.peak_sensitivity) == pytest.approx(expected, rel=1e-5)
    assert design.peak_sensitivity <= 2
    assert design.norm < swept([-0.5, 0], 1 / 9)[0]
    assert design.plot().axes[0].lines[0].get_ydata()[0] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(("share", "stable"), [(0.999, True), (1.001, False)])
def test_stability_ends_at_the_true_ultimate_gain(share, stable):
    # With the integral time equal to the lag, the loop is an integrator behind the dead time.
    ultimate = np.pi / 2 * 9 / (3.7 * 2)
    design = evaluate_pi(PLANT, None, [[-share * ultimate, 0]], 1 / 9)
    assert design.stable == stable
    assert np.isfinite(design.norm) == stable
