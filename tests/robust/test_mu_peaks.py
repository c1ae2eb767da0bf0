"""Peaks over frequency, the stability margin and the worst-case gain."""

import control
import numpy as np
import pytest

from softsensor.core.lti.system import LinearSystem
from softsensor.robust import FullBlock, RealBlock, mu, mu_peak, skewed_mu, stability_margin, worst_case_gain

ONE = FullBlock(1, 1)
GRID = np.logspace(-3, 3, 61)
PERFORMANCE = [ONE, ONE, FullBlock(2, 2)]


def distillation(frequencies):
    """Skogestad and Postlethwaite's column under inverse-based control, with input uncertainty."""
    s = 1j * frequencies[:, None, None]
    G = np.array([[87.8, -86.4], [108.2, -109.6]]) / (75 * s + 1)
    K = 0.7 / s * np.linalg.inv(G)
    S = np.linalg.inv(np.eye(2) + G @ K)
    wI, wP = (s + 0.2) / (0.5 * s + 1), (0.5 * s + 0.05) / s
    return np.block([[-wI * K @ S @ G, -wI * K @ S], [wP * S @ G, wP * S]])


def resonance(frequency, damping, gain=1.0):
    return control.tf([gain * frequency**2], [1, 2 * damping * frequency, frequency**2])


def test_the_values_published_for_the_distillation_example():
    M = distillation(GRID)
    assert mu(M[:, 2:, 2:], [FullBlock(2, 2)]).upper.max() == pytest.approx(0.5000, abs=5e-5)
    assert mu(M[:, :2, :2], [ONE, ONE]).upper.max() == pytest.approx(0.5242, abs=5e-5)
    assert mu(M, PERFORMANCE).upper.max() == pytest.approx(5.7726, abs=5e-5)
    # The printed 44.93 is high in its last digit: both bounds, and a root search on ab13md, give 44.9243.
    skewed = skewed_mu(M, PERFORMANCE, lower=True)
    assert [skewed.upper.max(), skewed.lower.max()] == pytest.approx([44.93] * 2, abs=0.01)


def test_the_true_peaks_computed_for_the_distillation_example():
    nominal = mu_peak(lambda w: distillation(w)[:, 2:, 2:], [FullBlock(2, 2)], GRID)
    assert nominal.peak == pytest.approx(0.5, abs=1e-6)
    margin = stability_margin(lambda w: distillation(w)[:, :2, :2], [ONE, ONE], GRID)
    assert [1 / margin.guaranteed, 1 / margin.destabilizing] == pytest.approx([0.526158] * 2, abs=1e-6)
    robust = mu_peak(distillation, PERFORMANCE, GRID, lower=True)
    assert [robust.peak, robust.bounds.lower] == pytest.approx([5.781828] * 2, abs=2e-6)
    gain = worst_case_gain(distillation, PERFORMANCE, GRID, lower=True)
    assert [gain.peak, gain.bounds.lower] == pytest.approx([45.0744] * 2, abs=1e-4)


def test_the_curve_holds_the_grid_and_the_peak():
    result = mu_peak(distillation, PERFORMANCE, GRID[::-1])
    assert np.isin(GRID, result.frequencies).all()
    assert (np.diff(result.frequencies) > 0).all()
    assert result.curve == pytest.approx(mu(distillation(result.frequencies), PERFORMANCE).upper)
    assert result.frequencies[result.curve.argmax()] == result.frequency
    assert result.stable is None


@pytest.mark.parametrize("damping", [0.3, 1e-2, 1e-5, 1e-8])
def test_the_peak_of_a_resonance_has_its_textbook_height(damping):
    result = mu_peak(resonance(1.37, damping), [ONE], GRID)
    assert result.peak == pytest.approx(1 / (2 * damping * np.sqrt(1 - damping**2)), rel=1e-6)
    assert result.frequency == pytest.approx(1.37 * np.sqrt(1 - 2 * damping**2), rel=1e-3)
    assert result.stable is True


def test_a_resonance_that_leaves_no_trace_on_the_grid_is_found_from_the_poles():
    system = control.tf(1, [1, 1]) + resonance(7.3, 1e-7, gain=1e-6)
    expected = np.abs(system(1j * 7.3 * (1 + np.linspace(-1e-7, 1e-7, 4001)))).max()
    assert np.abs(system(1j * GRID)).max() < 1.01 < 5 < expected
    assert mu_peak(system, [ONE], GRID).peak == pytest.approx(expected, rel=1e-5)
    called = mu_peak(lambda w: system(1j * w)[:, None, None], [ONE], GRID, poles=system.poles())
    assert called.peak == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("band", [None, [0.1, 6], [13, 18]])
def test_a_discrete_resonance_is_found_in_any_period(band):
    radius, angle = 1 - 1e-6, 1.1
    system = control.tf([1], [1, -2 * radius * np.cos(angle), radius**2], dt=0.5)
    assert mu_peak(system, [ONE], band).peak == pytest.approx(1 / ((1 - radius**2) * np.sin(angle)), rel=1e-6)


def test_one_full_block_gives_the_h_infinity_norm():
    pytest.importorskip("slycot")
    random = np.random.default_rng(0)
    for _ in range(8):
        skew = random.normal(size=(8, 8))
        A = 3 * (skew - skew.T) - np.diag(10 ** random.uniform(-4, 0, 8))
        system = control.ss(A, random.normal(size=(8, 3)), random.normal(size=(2, 8)), 0)
        expected = control.linfnorm(system, tol=1e-12)[0]
        assert mu_peak(system, [FullBlock(3, 2)]).peak == pytest.approx(expected, rel=1e-6)


def test_the_search_stays_within_the_band():
    result = mu_peak(resonance(1.0, 1e-3), [ONE], [0.01, 0.9])
    assert (result.frequencies[0], result.frequencies[-1], result.frequency) == (0.01, 0.9, 0.9)
    assert mu_peak(LinearSystem.static([[-3.0]]), [RealBlock()], 2.0).peak == pytest.approx(3)


def test_one_real_block_gives_the_gain_margin_though_mu_is_zero_on_any_grid():
    loop = control.tf([-1], [1, 3, 3, 1])
    assert not mu(loop(1j * GRID)[:, None, None], [RealBlock()]).upper.any()
    peak = mu_peak(loop, [RealBlock()], GRID, lower=True)
    assert [1 / peak.peak, 1 / peak.bounds.lower, peak.bounds.perturbation.item()] == pytest.approx([8] * 3)
    assert peak.frequency == pytest.approx(np.sqrt(3))
    # A gain of -1 puts a pole at the origin, below any band.
    for grid in (GRID, None):
        assert stability_margin(loop, [RealBlock()], grid).perturbation.item() == pytest.approx(-1)


def test_a_real_margin_may_be_set_at_either_end_of_the_axis():
    lead = stability_margin(control.tf([4, 1], [1, 1]), [RealBlock()])
    assert (lead.guaranteed, lead.frequency) == (pytest.approx(0.25), np.inf)
    discrete = stability_margin(control.tf([1], [1, 0.6], dt=0.1), [RealBlock()])
    assert [discrete.guaranteed, discrete.frequency] == pytest.approx([0.4, 10 * np.pi])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("blocks", [[RealBlock(), RealBlock()], [RealBlock(2)]])
def test_real_margins_agree_with_the_poles_of_the_perturbed_loop(seed, blocks):
    random = np.random.default_rng(seed)
    skew, B, C = random.normal(size=(4, 4)), random.normal(size=(4, 2)), random.normal(size=(2, 4))
    A = skew - skew.T - 0.2 * np.eye(4)
    margin = stability_margin(LinearSystem(A, B, C, np.zeros((2, 2))), blocks)
    poles = np.linalg.eigvals(A + B @ margin.perturbation @ C)
    assert np.abs(poles - 1j * margin.frequency).min() < 1e-7
    assert margin.guaranteed <= margin.destabilizing < 1.2 * margin.guaranteed
    deltas = np.clip(random.uniform(-1.5, 1.5, (2000, len(blocks), 1)), -1, 1) * 0.9999 * margin.guaranteed
    assert np.linalg.eigvals(A + B @ (deltas * C)).real.max() < 0


def test_the_worst_case_gain_of_a_resonance_is_at_its_least_damping():
    def spring(spread):
        """1/(s² + (0.2 + spread·δ)s + 1)."""
        return LinearSystem([[0, 1], [-1, -0.2]], [[0, 0], [-spread, 1]], [[0, 1], [1, 0]], np.zeros((2, 2)))

    result = worst_case_gain(spring(0.1), [RealBlock(), ONE], [0.5, 2], lower=True, tol=1e-5)
    assert [result.peak, result.bounds.lower] == pytest.approx(
        [1 / (0.1 * np.sqrt(1 - 0.05**2))] * 2, rel=1e-4
    )
    assert result.bounds.perturbation.item() == pytest.approx(-1)
    lost = worst_case_gain(spring(0.3), [RealBlock(), ONE], [0.5, 1.7], tol=1e-5)
    assert (lost.peak, lost.bounds.upper, lost.frequency) == (np.inf, np.inf, pytest.approx(1))


def test_an_unstable_system_has_no_margin():
    unstable = control.ss(0.5, [[1, 1]], [[0.1], [0.1]], 0)
    assert mu_peak(unstable, [ONE, ONE]).stable is False
    for analysis in (stability_margin, worst_case_gain):
        with pytest.raises(ValueError, match=r"not stable.*s = 0\.5"):
            analysis(unstable, [ONE, ONE])


@pytest.mark.parametrize(
    ("response", "options", "message"),
    [
        (np.ones((3, 1, 1)), {"frequencies": GRID}, "use mu"),
        (lambda w: np.ones((1, 1)), {"frequencies": GRID}, "one matrix for each"),
        (lambda w: np.ones((len(w), 1, 1)), {}, "needs frequencies"),
        (lambda w: np.ones((len(w), 1, 1)), {"frequencies": GRID, "poles": [np.nan]}, "poles holds NaN"),
        (lambda w: np.where(w > 5, np.nan, 1)[:, None, None], {"frequencies": [4, 6]}, "at frequency 6"),
        (resonance(1, 0.1), {"frequencies": [-1, 1]}, "below zero"),
        (resonance(1, 0.1), {"frequencies": []}, "at least one"),
        (resonance(1, 0.1), {"poles": [-1]}, "brings its own"),
        (LinearSystem.static(np.eye(2)), {}, r"shape \(\.\.\., 1, 1\)"),
    ],
)
def test_bad_input_is_explained(response, options, message):
    with pytest.raises(ValueError, match=message):
        mu_peak(response, [ONE], **options)
