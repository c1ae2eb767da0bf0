import sys
from dataclasses import replace
from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from softsensor import cases
from softsensor.core.lti.system import LinearSystem
from softsensor.papers.klemets import SCALES, TABLE_2
from softsensor.plants import BinaryColumn, LinearPlant
from softsensor.robust import hinf_norm
from softsensor.soc import (
    IterativeLMI,
    LocalProblem,
    design_pi,
    evaluate_pi,
    exact_local,
    loss,
    pi_trade_off,
)
from softsensor.soc.pi import design as pi_design
from softsensor.soc.pi import start as pi_start
from softsensor.soc.pi.evaluation import Task
from softsensor.soc.pi.limits import Limits, LossModel, Parametrization
from softsensor.soc.pi.lmi import Augmented, SolverFailure
from softsensor.soc.pi.objective import Merit
from softsensor.soc.pi.start import _abscissa

COLUMN = BinaryColumn(temperature="linear", flow_dynamics=True).linearize(), cases.column_a_problem()
NOISY = {"noise": 0.1}


def small(pole=-0.2, sample_time=None, direct=0.0):
    """A slow state behind two lags. Sensor a is quick but sees the disturbance; c is too noisy to help."""
    A = [[-4, 0, 0], [2, -2, 0], [0, 1, pole]]
    B, C = [[4, 0], [0, 1], [0, 0.2]], [[0, 0, 1], [0, 1, 0], [0, 0.1, 1], [0, 0, 0.01]]
    system = LinearSystem(A, B, C, [[0, 0], [direct, 0.3], [0, 0], [0, 0]], ["u", "d"], ["z", "a", "b", "c"])
    plant = LinearPlant.from_statespace(system, inputs=["u"], outputs=["z"])
    return plant.discretize(sample_time) if sample_time else plant, LocalProblem.from_plant(plant, noise=0.1)


def assert_verified(design, plant, problem, **options):
    again = evaluate_pi(plant, problem, design.H, design.Ki, **options)
    assert again.stable
    assert (design.norm, design.peak_sensitivity) == pytest.approx((again.norm, again.peak_sensitivity))
    assert design.loss == pytest.approx(loss(problem, design.H).average)


@pytest.mark.parametrize("cap", [None, 2])
@pytest.mark.parametrize(
    "name", ["B3", pytest.param("B4", marks=pytest.mark.slow), pytest.param("B7", marks=pytest.mark.slow)]
)
def test_designs_beat_the_papers_at_no_greater_loss(name, cap):
    row = TABLE_2[name]
    design = design_pi(
        *COLUMN, measurements=row.measurements, max_loss=row.loss, max_sensitivity=cap, **SCALES
    )
    assert_verified(design, *COLUMN, **SCALES)
    assert design.converged and design.loss <= row.loss
    assert design.norm <= (row.norm if cap else 0.045)
    assert design.peak_sensitivity <= (cap or np.inf)
    assert ("max_sensitivity=2" in repr(design)) == (cap is None)


@pytest.mark.slow
def test_a_coarsely_sampled_column_converges():
    task = {"measurements": ["T12", "T30", "T31"], **SCALES}
    design = design_pi(COLUMN[0].discretize(1), COLUMN[1], max_loss=0.443, max_sensitivity=2, **task)
    assert design.converged and design.peak_sensitivity <= 2
    assert design.norm == pytest.approx(design.history["norm"].iloc[-1], rel=1e-5)


@pytest.mark.parametrize("sample_time", [None, 0.2])
def test_a_single_loop_matches_a_search_of_both_gains(sample_time):
    plant, problem = small(sample_time=sample_time)
    design = design_pi(plant, problem, measurements=["b"], max_sensitivity=1.5, max_integral_time=3, **NOISY)
    loop, s = Task(plant, problem, ["b"], None, None, 0.1).loop, np.geomspace(1e-3, 15, 600)
    (Pzu, Pzd, _), (Pyu, Pyd, _) = np.moveaxis(loop.system.frequency_response(s), 0, -1)
    best = np.inf
    for Ki in np.geomspace(1 / 3, 3, 20):
        K = -np.geomspace(0.1, 4, 300)[:, None] * (1 + Ki * loop.integrator(s))
        S = 1 / (1 - K * Pyu)
        norms = np.hypot(np.abs(Pzd + Pzu * S * K * Pyd), np.abs(0.1 * Pzu * S * K)).max(axis=1)
        best = min(best, norms[np.maximum.accumulate(np.abs(S).max(axis=1)) <= 1.5].min(initial=np.inf))
    assert design.norm == pytest.approx(best, rel=0.015)
    assert design.peak_sensitivity <= 1.5 and design.Ki.item() >= 1 / 3


@pytest.mark.parametrize("options", [{}, {"sample_time": 0.2}, {"direct": 0.2}])
def test_analytic_gradients_match_differences(options):
    rng = np.random.default_rng(0)
    plant = small(**options)[0]
    plant = replace(plant, inputs=["u", "d"], disturbances=[])
    problem = LocalProblem(plant.gain(plant.measurements), rng.random((3, 1)), np.eye(2), [1, 2], 1, 0.1)
    loop = Task(plant, None, None, {"u": 1, "d": 2}, {"z": 1, "u": 3}, 0.1, {"u": 1, "d": 3}).loop
    limits = Limits(LossModel.of(problem), exact_local(problem).to_numpy(), 0.5, 1.2, 0.1)
    coordinates, merit = Parametrization.within(limits, loop), Merit.of(loop, 1.2, np.zeros(0))
    point = rng.standard_normal(10)
    H, Ki = coordinates.controller(point)
    assert limits.loss(H) <= limits.max_loss
    assert_allclose(coordinates.controller(coordinates.point(H, Ki))[0], H, atol=1e-9)
    for function in (merit, lambda H, Ki: _abscissa(loop, H, Ki)):
        differences = optimize.approx_fprime(
            point, lambda x, f=function: f(*coordinates.controller(x))[0], 1e-7
        )
        assert_allclose(coordinates.gradient(point, *function(H, Ki)[1:]), differences, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("sample_time", [None, 0.1])
def test_an_unstable_plant_gets_its_own_start(sample_time):
    plant, problem = small(pole=0.3, sample_time=sample_time)
    design = design_pi(plant, problem, measurements=["b"], max_sensitivity=3, **NOISY)
    assert_verified(design, plant, problem, **NOISY)
    assert design.peak_sensitivity <= 3


@pytest.mark.slow
def test_a_start_is_searched_for_where_no_guess_is_stable(monkeypatch):
    # Two unstable modes, which a little of each sensor in the right proportion can hold.
    system = LinearSystem(
        [[0.5, 1], [-4, 0.5]], np.eye(2)[::-1], [[1, 0], [1, 0], [1, -0.05]], np.zeros((3, 2))
    )
    plant = LinearPlant.from_statespace(system, inputs=["u0"], outputs=["y0"])
    searches = count()
    monkeypatch.setattr(pi_start, "_abscissa", lambda *args: (next(searches), _abscissa(*args))[1])
    assert design_pi(plant, LocalProblem.from_plant(plant, noise=0.1), **NOISY).stable
    assert next(searches) > 0


def test_an_integrating_plant_is_designed_for():
    plant, problem = small()
    A = plant.system.A * [1, 1, 0]
    design = design_pi(
        replace(plant, system=replace(plant.system, A=A)), problem, measurements=["b"], **NOISY
    )
    assert design.stable and design.converged


def test_a_mode_that_no_measurement_shows_is_reported():
    with pytest.raises(ValueError, match="No PI controller that stabilises"):
        design_pi(*small(pole=0.3), measurements=["a"])


def test_a_cap_out_of_reach_is_reported():
    with pytest.raises(ValueError, match="lowest peak sensitivity reached"):
        design_pi(*small(pole=0.3), measurements=["b"], max_sensitivity=1.05)


def test_gains_that_nothing_limits_are_pointed_out():
    system = LinearSystem(-1, [[1, 1]], [[1], [1]], np.zeros((2, 2)), ["u", "d"], ["z", "y"])
    plant = LinearPlant.from_statespace(system, inputs=["u"], outputs=["z"])
    assert "Nothing in the model limits" in repr(design_pi(plant, LocalProblem.from_plant(plant, noise=0.1)))


@pytest.mark.slow
def test_the_design_does_not_depend_on_units():
    plant, problem = small()
    system, sensors = plant.system, np.array([[1], [1e4], [1e-3], [1]])
    fast = replace(
        system, A=60 * system.A, B=60 * system.B * [1e3, 1], C=system.C * sensors, D=system.D * sensors
    )
    other, noise = replace(plant, system=fast), 0.1 * sensors[1:, 0]
    caps = {"max_loss": 2 * loss(problem, problem.names).average, "max_sensitivity": 1.5}
    first = design_pi(plant, problem, **caps, **NOISY)
    second = design_pi(other, LocalProblem.from_plant(other, noise=noise), noise=noise, **caps)
    assert second.norm == pytest.approx(first.norm, rel=2e-3)


def test_the_trade_off_starts_at_the_least_loss_and_never_rises():
    plant, problem = small()
    least = loss(problem, problem.names).average
    curve = pi_trade_off(plant, problem, max_losses=least * np.array([3, 1, 1.5]), max_sensitivity=1.5)
    assert_allclose(curve.table["loss"].iloc[0], least)
    assert (curve.table["loss"] <= curve.table.index * (1 + 1e-9)).all()
    assert (np.diff(curve.table["norm"]) < 0).all()
    assert [design.norm for design in curve.designs] == list(curve.table["norm"])


@pytest.mark.parametrize("method", ["direct", "lmi"])
@pytest.mark.parametrize("ticks", [0.5, 7])
def test_a_time_limit_returns_a_verified_design(monkeypatch, method, ticks):
    if method == "lmi":
        pytest.importorskip("cvxpy")
    monkeypatch.setattr(pi_design, "time", SimpleNamespace(monotonic=count().__next__))
    design = design_pi(*small(), max_sensitivity=1.5, method=method, time_limit=ticks)
    assert_verified(design, *small())
    assert not design.converged and design.peak_sensitivity <= 1.5
    assert "time limit" in repr(design)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_loss": 0.4}, "least for these measurements is 0.43949"),
        ({"max_loss": np.nan}, "NaN"),
        ({"max_sensitivity": 1}, "above 1"),
        ({"max_integral_time": 0}, "above zero"),
        ({"time_limit": -1}, "above zero"),
        ({"method": "LMI"}, "Did you mean 'lmi'"),
        ({"measurements": ["T12"]}, "T12"),
        ({"combination": np.ones((2, 3))}, "independently"),
        ({"combination": np.eye(2, 3), "method": IterativeLMI(loss_weight=1)}, "no loss or sensors to trade"),
    ],
)
def test_bad_arguments_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        design_pi(*COLUMN, **({"measurements": ["T12", "T30", "T31"]} | options))


@pytest.mark.parametrize("settings", [{"n_states": 0}, {"max_iterations": 1.5}, {"sensor_weight": -1}])
def test_bad_settings_are_refused(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        IterativeLMI(**settings)


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(ImportError, match=r"pip install .softsensor-toolkit\[lmi\]"):
        design_pi(*small(), method="lmi")
    assert design_pi(*small(), measurements=["b"], **NOISY).stable


class TestLMI:
    @pytest.fixture(autouse=True)
    def _extra(self):
        pytest.importorskip("cvxpy")

    @staticmethod
    def bound(pole, discrete):
        """Return what the inequality proves of ``x' = pole x + w``, ``z = x``, which no input moves."""
        import cvxpy

        one, zero = np.ones((1, 1)), np.zeros((1, 1))
        Cy = np.zeros((2, 1))
        model = Augmented(pole * one, Cy.T, one, Cy, Cy, one, Cy.T, zero, discrete)
        return model.solve(model.free_multipliers(Cy, cvxpy.Variable((1, 1))))[1]

    @pytest.mark.parametrize(("pole", "discrete"), [(-2, True), (1.1, True), (0.5, False)])
    def test_it_refuses_an_unstable_loop(self, pole, discrete):
        with pytest.raises(SolverFailure):
            self.bound(pole, discrete)

    @pytest.mark.parametrize(
        ("pole", "discrete", "norm"), [(-0.5, True, 2), (0.9, True, 10), (-4, False, 0.25)]
    )
    def test_it_gives_the_norm_of_a_stable_loop(self, pole, discrete, norm):
        assert self.bound(pole, discrete) == pytest.approx(norm, rel=1e-4)

    def test_the_printed_inequality_does_certify_the_unstable_loop(self):
        # Its rows and columns without the inputs, at a point with Θ22 = P - 2 Z2 and γ² = 1000.
        pole, P, Z1, Z2 = -2.0, 1.0, -1.0, 2.0
        below = Z1 * pole - Z2
        printed = np.array(
            [[2 * Z2 * pole - P, below, 1, Z2], [below, P - 2 * Z2, 0, Z1], [1, 0, -1, 0], [Z2, Z1, 0, -1e3]]
        )
        assert np.linalg.eigvalsh(printed).max() < 0

    @pytest.mark.parametrize(
        "options", [{}, {"sample_time": 0.2}, pytest.param({"pole": 0.3}, marks=pytest.mark.slow)]
    )
    def test_algorithm_2_bounds_the_norm_and_never_rises(self, options):
        design = design_pi(*small(**options), method=IterativeLMI(max_iterations=4), **NOISY)
        assert_verified(design, *small(**options), **NOISY)
        bounds = design.history["bound"]
        assert (design.history["norm"] <= bounds * 1.001).all()
        assert (np.diff(bounds) < 1e-3 * bounds.iloc[0]).all() and bounds.iloc[-1] < bounds.iloc[0]

    def test_remark_3_keeps_the_loss(self):
        plant, problem = small()
        kept = exact_local(problem, ["a", "b"])
        design = design_pi(plant, problem, combination=kept, method=IterativeLMI(max_iterations=2))
        assert_allclose([design.loss, *design.history["loss"]], loss(problem, kept).average)
        assert list(design.H) == ["a", "b"]

    @pytest.mark.slow
    def test_algorithm_3_trades_the_norm_for_loss_and_sensors(self):
        plant, problem = small()
        fast, exact, sparse = (
            design_pi(plant, problem, method=IterativeLMI(max_iterations=5, **weights), noise=0.02)
            for weights in (
                {"loss_weight": 0.01},
                {"loss_weight": 100},
                {"loss_weight": 0.01, "sensor_weight": 0.01},
            )
        )
        assert fast.norm < exact.norm and exact.loss < fast.loss
        assert exact.loss == pytest.approx(loss(problem, problem.names).average, rel=0.01)
        assert sparse.H.shape[1] < fast.H.shape[1]
        assert_verified(sparse, plant, problem, noise=0.02)

    def test_the_caps_on_loss_and_integral_time_hold_at_every_step(self):
        plant, problem = small()
        cap = 1.2 * loss(problem, problem.names).average
        design = design_pi(
            plant, problem, max_loss=cap, max_integral_time=0.5, method=IterativeLMI(max_iterations=3)
        )
        assert (design.history["loss"] <= cap).all() and design.Ki.item() >= 2
        assert design.norm == pytest.approx(design.history["norm"].min())

    @pytest.mark.parametrize("good_solves", [0, 5])
    def test_a_solver_failure_keeps_the_best_iterate_and_says_so(self, monkeypatch, good_solves):
        import cvxpy

        solve, calls = cvxpy.Problem.solve, count()

        def failing(problem, **options):
            if next(calls) >= good_solves:
                raise cvxpy.SolverError
            return solve(problem, **options)

        monkeypatch.setattr(cvxpy.Problem, "solve", failing)
        design = design_pi(*small(), method="lmi", **NOISY)
        assert_verified(design, *small(), **NOISY)
        assert not design.converged and "solver failed" in design.notes[0]
        if good_solves:
            assert design.norm == pytest.approx(design.history["norm"].min())
        else:
            assert "this is the start" in design.notes[1]

    def test_too_small_a_model_cannot_flatter_the_result(self):
        design = design_pi(*small(), measurements=["b"], method=IterativeLMI(n_states=1, max_iterations=3))
        assert design.norm == hinf_norm(design.closed_loop).value
        assert design.closed_loop.n_states == 4 and design.stable
        assert design.norm > design.history["bound"].min()

    def test_direct_feedthrough_is_refused(self):
        with pytest.raises(ValueError, match="respond at once"):
            design_pi(*small(direct=0.2), method="lmi")

    @pytest.mark.slow
    def test_remark_3_beats_the_papers_b3(self):
        kept = exact_local(COLUMN[1], ["T12", "T30", "T31"])
        design = design_pi(*COLUMN, combination=kept, method=IterativeLMI(max_iterations=5), **SCALES)
        assert design.norm <= 0.074 and design.loss == pytest.approx(0.439491, abs=1e-6)

    @pytest.mark.slow
    def test_algorithm_3_picks_few_of_the_41_temperatures(self):
        method = IterativeLMI(loss_weight=0.1, sensor_weight=0.003, max_iterations=6)
        design = design_pi(*COLUMN, method=method, **SCALES)
        assert_verified(design, *COLUMN, **SCALES)
        assert design.H.shape[1] <= 8 and design.norm <= 0.070 and design.loss <= 0.383


def two_inputs(units=(1.0, 1.0)):
    """Two coupled lags behind their valves, with the inputs in the given units."""
    A = [[-2, 0, 0, 0], [0, -3, 0, 0], [1, 0.5, -0.2, 0], [0.4, -1, 0.05, -0.1]]
    B = np.array([[2, 0, 0], [0, 3, 0], [0, 0, 0.3], [0, 0, 0.1]]) / [*units, 1]
    C = [[0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 1, 0.2], [0, 0, 0.1, 1]]
    system = LinearSystem(A, B, C, np.zeros((4, 3)), ["u", "v", "d"], ["x", "z", "a", "b"])
    plant = LinearPlant.from_statespace(system, inputs=["u", "v"], outputs=["x", "z"])
    return plant, LocalProblem.from_plant(plant, noise=0.1)


@pytest.mark.slow
def test_a_design_does_not_depend_on_the_units_of_the_inputs():
    task, units = {"max_sensitivity": 1.5, **NOISY}, {"u": 1e4, "v": 1e-3}
    plain, other = design_pi(*two_inputs(), **task), two_inputs(units.values())
    same = evaluate_pi(*other, plain.H.mul(units, axis=0), plain.Ki, input_sizes=units, **NOISY)
    assert (same.norm, same.peak_sensitivity) == pytest.approx((plain.norm, plain.peak_sensitivity))
    assert design_pi(*other, input_sizes=units, **task).norm == pytest.approx(plain.norm, rel=0.01)
    unaided = design_pi(*other, **task)
    assert unaided.norm == pytest.approx(plain.norm, rel=0.05) and "input_sizes={'u':" in unaided.notes[0]


def test_a_loop_that_the_norm_does_not_need_still_settles():
    # Moving v is dear and does little for x, but the loss assumes that both loops act.
    design = design_pi(*two_inputs(), outputs={"x": 1, "v": 0.01}, max_sensitivity=2, **NOISY)
    assert design.time_constant < 300 * 10
