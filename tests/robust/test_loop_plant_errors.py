"""Loops around transfer tables: exact dead times, errors in gains and dead times, and the margin."""

from dataclasses import replace

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from softsensor import PCR, ModifiedBrosilowEstimator, cases
from softsensor.core.errors import ModelWarning
from softsensor.datasets import make_calibration_set
from softsensor.plants import LinearPlant
from softsensor.robust import PID, EstimatorLoop
from softsensor.robust.loop import plant_errors

# The Shell heavy oil fractionator (Prett and Morari, 1987): gain, time constant, dead time and gain error of
# each response to u1, u2, u3, d1 and d2.
FRACTIONATOR = {
    "y1": "4.05 50 27 2.11, 1.77 60 28 .39, 5.88 50 27 .59, 1.20 45 27 .12, 1.44 40 27 .16",
    "y2": "5.39 50 18 3.29, 5.72 60 14 .57, 6.90 40 15 .89, 1.52 25 15 .13, 1.83 20 15 .13",
    "y3": "3.66 9 2 2.29, 1.65 30 20 .35, 5.53 40 2 .67, 1.16 11 0 .08, 1.27 6 0 .08",
    "y4": "5.92 12 11 2.34, 2.54 27 12 .24, 8.10 20 2 .32, 1.73 5 0 .02, 1.79 19 0 .04",
    "y5": "4.13 8 5 1.71, 2.38 19 7 .93, 6.23 10 2 .30, 1.31 2 0 .03, 1.26 22 0 .02",
    "y6": "4.06 13 8 2.39, 4.18 33 4 .35, 6.53 9 1 .72, 1.19 19 0 .08, 1.17 24 0 .01",
    "y7": "4.38 33 20 3.11, 4.42 44 22 .73, 7.20 19 0 1.33, 1.14 24 0 .18, 1.26 32 0 .10",
}
SHELL = pd.DataFrame(
    [
        (response, cause, *map(float, element.split()), cause)
        for response, line in FRACTIONATOR.items()
        for cause, element in zip(["u1", "u2", "u3", "d1", "d2"], line.split(","), strict=True)
    ],
    columns=["output", "input", "gain", "time_constant", "dead_time", "gain_error", "error_group"],
)
ROLES = {"inputs": ["u1", "u2", "u3"], "outputs": ["y1", "y2"]}
SIZES = {"outputs": 0.5, "disturbances": 0.5}
SPANS = {"y1": 0.5, "y2": 0.5, "d1": 0.5, "d2": 0.5, "u3": 0.1}


def single(gain=1.0, **columns):
    """A loop whose gain is ``gain/10 · exp(-5 s)/s``, since the integral time cancels the lag."""
    row = {"output": "y", "input": "u", "gain": 2, "time_constant": 20, "dead_time": 5, **columns}
    plant = LinearPlant.from_transfer_table([row], inputs=["u"], outputs=["y"])
    return EstimatorLoop(plant, [PID("u", "y", gain, 20)], input_uncertainty=0.0)


def test_the_fractionator_has_its_independently_computed_peaks():
    plant = LinearPlant.from_transfer_table(SHELL.iloc[:, :5], **ROLES)
    pids = [PID("u3", "y1", 0.04873, 26.1875, 11.2136), PID("u2", "y2", 0.26966, 98.27, 9.4295)]
    loop = EstimatorLoop(plant, pids, response_time=199.38, **SIZES)
    peaks = loop.analyze().peaks
    assert_allclose([peaks["robust_estimation"], peaks["robust_control"]], [0.5576, 1.4178], rtol=1e-3)
    assert loop.control_peak() == pytest.approx(1.4178, rel=2e-3)


def test_the_fractionators_margin_ends_where_its_steady_gain_is_singular():
    table = SHELL.query("output in ['y1', 'y2'] and input in ['u1', 'u2']")
    plant = LinearPlant.from_transfer_table(table, inputs=["u1", "u2"], outputs=["y1", "y2"])
    pis = [PID("u1", "y1", 0.15, 50), PID("u2", "y2", 0.15, 60)]
    result = EstimatorLoop(plant, pis, input_uncertainty=0.0).analyze()
    assert result.stability_margin == pytest.approx(2.058935, rel=1e-4)
    assert np.linalg.det(plant.perturbed(result.worst_errors).gain()) == pytest.approx(0, abs=1e-3)
    assert "weaker gains from u1" in result.worst_combination
    assert "drifts away" in repr(result)


def test_a_low_peak_on_the_nominal_gains_says_so_and_rises_with_the_published_errors():
    plant = LinearPlant.from_transfer_table(SHELL, **ROLES)
    runs = make_calibration_set(plant, spans=SPANS, noise=0.01, random_state=0)
    estimator = ModifiedBrosilowEstimator(plant).fit(runs[plant.measurements], runs[plant.outputs])
    pis = [PID("u1", "y1", 0.6318, 272.72), PID("u2", "y2", 0.008013, 10.51)]
    loop = EstimatorLoop(plant, pis, response_time=1000.0, input_uncertainty=0.3, **SIZES)
    with pytest.warns(ModelWarning, match="at frequency 0.87"):
        trusting = replace(loop, plant=plant.perturbed({})).analyze(estimator)
    assert trusting.peaks["robust_control"] == pytest.approx(0.966, abs=1e-3)
    assert not trusting.passes
    result = loop.analyze(estimator)
    assert "No error in the gains to the measurements" in str(trusting)
    assert result.stability_margin < 1 < result.peaks["robust_control"]
    assert not result.passes
    assert not result.caveats
    assert result.drivers["robust_control"].sum() == pytest.approx(1)
    corner = plant.perturbed(np.sign(result.worst_errors))
    assert not replace(loop, plant=corner).analyze(estimator).stable
    assert len(result.plot().axes[0].lines) == 4


@pytest.mark.parametrize(("share", "stable"), [(0.999, True), (1.001, False)])
def test_an_elements_dead_time_is_exact_in_the_stability_check(share, stable):
    result = single(share * np.pi).analyze()
    assert (result.stable, result.stability_margin) == (stable, np.inf if stable else 0)


@pytest.mark.slow
def test_the_margins_of_a_single_loop_are_its_gain_and_delay_margins():
    assert single(2.0, gain_error=0.5).analyze().stability_margin == pytest.approx(2 * np.pi - 4, rel=2e-3)
    late = single(2.0, dead_time_error=1).analyze()
    assert late.stability_margin == pytest.approx(np.pi / 2 / 0.2 - 5, rel=5e-3)
    assert "a longer dead time from u to y: the loop then oscillates with a period of about 31" in str(late)
    together = single(2.0, gain_error=0.5, dead_time_error=1, error_group="load").analyze()
    expected = optimize.brentq(lambda e: (2 + 0.5 * e) * 0.1 * (5 + e) - np.pi / 2, 0, 5)
    assert together.stability_margin == pytest.approx(expected, rel=5e-3)


def test_no_ripple_of_a_long_dead_time_is_missed():
    loop = replace(single(0.05, dead_time=60), controller=[PID("u", "y", 0.1, 100, 40)], response_time=50.0)
    weight = control.tf([1, 0], [1, 0.9, 1.3])
    s = 1j * np.linspace(0.01, 4, 400_000)
    around = 0.1 * (1 + 1 / (100 * s)) * (1 + 40 * s) / (1 + 4 * s) * 2 * np.exp(-60 * s) / (20 * s + 1)
    expected = np.abs(weight(s) / (1 + around)).max()
    assert replace(loop, control_weight=weight).analyze().peaks["robust_control"] == pytest.approx(
        expected, rel=1e-4
    )


def test_an_integrating_element_has_its_gain_margin():
    loop = single(0.02, time_constant=0, integrating=True, gain_error=0.2)
    crossover = optimize.brentq(lambda w: np.arctan(20 * w) - 5 * w, 0.1, 1)
    ultimate = 20 * crossover**2 / np.hypot(1, 20 * crossover) / 0.02
    assert loop.analyze().stability_margin == pytest.approx(min(10, (ultimate - 2) / 0.2), rel=2e-3)


def test_a_level_that_is_not_in_the_loop_does_not_make_it_unstable():
    rows = pd.DataFrame(SHELL.iloc[[0, 1, 5, 6, 10, 11], :5]).assign(integrating=[0, 0, 0, 0, 1, 1])
    plant = LinearPlant.from_transfer_table(rows, inputs=["u1", "u2"], outputs=["y1", "y2"])
    tuned = EstimatorLoop(plant).tune(form="PI")
    assert len(tuned.controller) == 2
    assert tuned.analyze().stable


def test_instability_outside_a_narrow_band_is_no_pass():
    loop = replace(single(2.0, gain_error=1.5), band=(1e-3, 1e-2), response_time=1000.0)
    with pytest.warns(ModelWarning, match="Widen the band"):
        result = loop.analyze()
    assert result.peaks["robust_control"] == pytest.approx(1.5 / (np.pi - 2), rel=2e-3)


@pytest.mark.slow
def test_step_coefficients_give_the_loop_of_the_table_that_they_came_from():
    loop = single(2.0, gain_error=0.5)
    steps = loop.plant.step_responses(2.0 * np.arange(1, 100)).T.rename_axis(["output", "input"])
    plant = LinearPlant.from_step_responses(steps.assign(gain_error=0.5), inputs=["u"], outputs=["y"])
    settings = {"response_time": 60.0, "allowed_offset": 0.1}
    found = replace(loop, plant=plant, **settings).analyze()
    expected = replace(loop, **settings).analyze(sample_time=2.0)
    assert found.peaks == pytest.approx(expected.peaks, rel=3e-3)
    assert found.stability_margin == pytest.approx(expected.stability_margin, rel=3e-3)
    assert found.stability_margin < 0.8 * loop.analyze().stability_margin


def test_a_simulation_has_the_dead_time_and_the_given_errors():
    run = single(gain_error=1).simulate(None, [0, 4, 9, 2000], {"y": 1.0}, errors={"gain from u to y": -1})
    assert_allclose(run["y"], [0, 0, 0.2, 1], atol=2e-3)
    assert run["u"].iloc[-1] == pytest.approx(1)


def test_an_allowed_offset_makes_the_peak_independent_of_the_band():
    loop = cases.column_a_loop(allowed_offset=0.2)
    plant = loop.plant
    runs = make_calibration_set(plant, noise=0.1, random_state=0)
    pcr = PCR(3).fit(runs[plant.measurements], runs[plant.outputs])
    peak = loop.control_peak(pcr)
    s = control.tf("s")
    for other in (
        replace(loop, band=(1e-7, 10)),
        replace(loop, band=(0.1, 10)),
        replace(loop, control_weight=(0.5 * s + 0.05) / s),
        cases.column_a_loop(control_weight=(0.5 * s + 0.05) / (s + 0.01), band=(1e-6, 10)),
    ):
        assert other.control_peak(pcr) == pytest.approx(peak, rel=2e-3)
    assert cases.column_a_loop(band=(1e-5, 10)).control_peak(pcr) > 20 * peak


def check_corners(case):
    """Return the analysis, having checked it against the turns of the characteristic function."""
    sizes = {"setpoints": 0.3, "disturbances": 0.3, "input_uncertainty": 0.1}
    loop = EstimatorLoop(case.plant, case.pids, response_time=400, allowed_offset=0.5, **sizes)
    result = loop.analyze(case.estimator)
    assert result.stable == case.is_stable(case.table)
    assert result.stability_margin > 1 or result.peaks["robust_control"] >= 1
    if result.stable:
        size, rng = 0.995 * result.stability_margin, np.random.default_rng(0)
        for table in case.corners(size, 16):
            assert case.is_stable(table, 1 + 0.1 * size * rng.choice([-1, 1], case.size))
    return result


@pytest.mark.parametrize(
    "seed", [3, 14, 23, *(pytest.param(k, marks=pytest.mark.slow) for k in range(100, 104))]
)
def test_no_random_loop_is_unstable_at_a_corner_within_its_margin(random_case, seed):
    check_corners(random_case(seed))


def test_errors_that_are_covered_by_complex_blocks_stay_on_the_safe_side(random_case, monkeypatch):
    case = random_case(1)
    exact = check_corners(case)
    monkeypatch.setattr(plant_errors, "_MOST_WORK", 200)
    covered = check_corners(case)
    assert 0.5 * exact.stability_margin < covered.stability_margin <= 1.002 * exact.stability_margin
    assert covered.peaks["robust_control"] >= 0.998 * exact.peaks["robust_control"]
    assert "safe side" in covered.caveats[0]


@pytest.mark.slow
def test_tuning_backs_off_for_the_stated_errors():
    loop = replace(single(gain_error=1.2, dead_time_error=3), response_time=80.0, allowed_offset=0.1)
    trusting = replace(loop, plant=loop.plant.perturbed({}), response_time=10.0).tune(form="PI").controller
    tuned = loop.tune(form="PI", start=trusting)
    result = tuned.analyze()
    assert result.passes
    assert not replace(loop, controller=trusting).analyze().passes
    (pi,) = tuned.controller
    for gain, time in [(1.15, 1), (0.85, 1), (1, 1.15), (1, 0.85)]:
        other = replace(tuned, controller=[PID("u", "y", gain * pi.gain, time * pi.integral_time)])
        assert other.control_peak() > 0.99 * result.peaks["robust_control"]


def test_an_unstable_reactor_gets_a_pid_controller():
    A, B = [[-2, -0.0357], [209.2, 4.38]], [[0, 1, 0], [2.092, 0, 1]]
    system = control.ss(A, B, np.eye(2), 0, inputs=["Tc", "CAf", "Tf"], outputs=["CA", "T"])
    plant = LinearPlant.from_statespace(system, inputs=["Tc"], outputs=["CA"])
    loop = EstimatorLoop(plant, outputs=0.02, disturbances={"CAf": 0.02, "Tf": 1}, response_time=2)
    by_hand = replace(loop, controller=[PID("Tc", "CA", -200, 3, 0.5)]).control_peak()
    assert by_hand == pytest.approx(2.08, abs=0.01)
    assert loop.tune().control_peak() < by_hand


@pytest.mark.slow
def test_tuning_keeps_robust_stability_where_the_offset_decides_the_peak():
    plant = LinearPlant.from_transfer_table(SHELL, **ROLES)
    runs = make_calibration_set(plant, spans=SPANS, noise=0.01, random_state=0)
    pcr = PCR(3).fit(runs[plant.measurements], runs[plant.outputs])
    loop = EstimatorLoop(plant, response_time=400.0, allowed_offset=0.5, input_uncertainty=0.0, **SIZES)
    result = loop.tune(pcr, form="PI").analyze(pcr)
    assert result.peaks["robust_control"] > 1
    assert result.stability_margin > 1
