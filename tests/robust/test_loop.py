"""The estimator loop against reference values, an independent assembly, and closed-form stability limits."""

import pickle
from dataclasses import replace

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

from softsensor import PCR, BrosilowEstimator, KalmanEstimator, ModifiedBrosilowEstimator, cases
from softsensor.core.lti.connection import pade
from softsensor.core.lti.delays import DelayedSystem
from softsensor.core.lti.model import LinearModel
from softsensor.core.lti.system import LinearSystem
from softsensor.datasets import make_calibration_set
from softsensor.plants import LinearPlant
from softsensor.robust import PID, EstimatorLoop, FullBlock, mu

LOOP = cases.column_a_loop()
PLANT = LOOP.plant
RUNS = make_calibration_set(PLANT)
T, TU, Y = RUNS[PLANT.measurements], RUNS[PLANT.measurements + PLANT.inputs], RUNS[PLANT.outputs]
s = control.tf("s")


def kalman(variance, **settings):
    noise = {"L": variance, "V": variance, "F": 0.01, "zF": 0.01}
    return KalmanEstimator(PLANT, noise, 0.04, **settings).fit(TU)


def single_loop(response, gain, **settings):
    """A plant whose one sensor reads its one output, under proportional control."""
    core = LinearSystem.from_control(response)
    system = replace(
        core, C=np.vstack([core.C] * 2), D=np.vstack([core.D] * 2), inputs=["u"], outputs=["y", "T"]
    )
    settings = {"response_time": 5.0, "control_weight": 0.1, **settings}
    return EstimatorLoop(
        LinearPlant(system, ["u"], [], ["T"], ["y"]), control.ss([], [], [], gain), **settings
    )


def filter_of(system, inputs=("T",), outputs=("y",)):
    core = replace(LinearSystem.from_control(system), inputs=inputs, outputs=outputs)
    return LinearModel(core, np.zeros(len(inputs)), np.zeros(len(outputs)))


@pytest.mark.parametrize(
    ("make", "computed"),
    [
        (lambda: None, (0, 0.524, 0.965)),
        (lambda: PCR(3).fit(T, Y), (1.736, 1.775, 0.959)),
        (lambda: ModifiedBrosilowEstimator(PLANT, ["zF"]).fit(T), (1.736, 1.775, 0.959)),
        (lambda: BrosilowEstimator(PLANT, ["zF", "F"]).fit(TU), (14.10, 14.47, 9.68)),
        (lambda: kalman(200), (0.182, 0.530, 1.037)),
        (lambda: kalman(0.1), (0.645, 0.859, 3.495)),
        (lambda: kalman(0.01), (0.826, 1.197, 4.395)),
        (lambda: kalman(0), (0.909, 4.269, 10.25)),
    ],
    ids=["exact", "PCR", "modified Brosilow", "Brosilow", "K1", "K2", "K3", "K4"],
)
def test_column_a_matches_an_independent_implementation(make, computed):
    result = LOOP.analyze(make())
    assert result.stable
    assert list(result.peaks) == ["nominal_estimation", "robust_estimation", "robust_control"]
    assert_allclose(list(result.peaks.values()), computed, rtol=0.005)
    assert_allclose(result.curves.max(), list(result.peaks.values()))
    assert result.band == (0.001, 10)


def test_integrating_disturbances_remove_the_offset():
    assert LOOP.analyze(kalman(200)).offset.abs().max().max() > 1e-4
    result = LOOP.analyze(kalman(200, integrating=dict.fromkeys(["L", "V", "zF"], 1e-3)))
    assert result.peaks["nominal_estimation"] == pytest.approx(0.053, rel=0.01)
    assert result.peaks["robust_control"] == pytest.approx(0.965, rel=0.01)
    assert_allclose(result.offset, 0, atol=1e-9)


def test_every_option_against_a_loop_assembled_by_python_control():
    sensors, rng = ["T10", "T21", "T32"], np.random.default_rng(0)
    estimator = BrosilowEstimator(PLANT, ["zF", "F"], input_lag=50).fit(RUNS[sensors + PLANT.inputs])
    delays, noise, doubt = {"L": 0.3, "V": 0.1}, rng.uniform(0.05, 0.2, 3), rng.uniform(0.01, 0.05, 3)
    loop = replace(
        LOOP,
        dead_time=delays,
        noise=dict(zip(sensors, noise, strict=True)),
        sensor_uncertainty=dict(zip(sensors, doubt, strict=True)),
        setpoints={"yD": 0.005, "xB": 0.02},
        control_weight={"yD": (s + 0.1) / (2 * s), "xB": (s + 0.05) / (3 * s)},
    )

    def block(system, reads, writes):
        return control.ss(control.ss(system), inputs=reads, outputs=writes)

    def add(terms, weights, name):
        return control.ss([], [], [], [weights], inputs=terms, outputs=name)

    parts = [PLANT.system.select(["yD", "xB", *sensors], ["L", "V", "F", "zF"]).to_control()]
    parts += [
        block(estimator.model_.system.to_control(), [f"m{n}" for n in [*sensors, "L", "V"]], ["eyD", "exB"])
    ]
    parts += [add("dF", [0.2], "F"), add("dzF", [0.1], "zF")]
    for pid, size in zip(LOOP.controller, (0.005, 0.02), strict=True):
        u, y, ti, td = pid.input, pid.output, pid.integral_time, pid.derivative_time
        parts += [
            add([f"r{y}", f"e{y}"], [size, -1], f"f{y}"),
            block(pid.gain * (1 + ti * s) * (1 + td * s) / (ti * s * (1 + 0.1 * td * s)), f"f{y}", f"m{u}"),
            block((s + 0.2) / (0.5 * s + 1), f"m{u}", f"z{u}"),
            add([f"m{u}", f"w{u}"], [1, 1], f"a{u}"),
            block(control.tf(*control.pade(delays[u], 6)), f"a{u}", u),
            add([y, f"r{y}"], [100, -100 * size], f"g{y}"),
            block(loop.control_weight[y].to_control(), f"g{y}", f"z{y}"),
        ]
    for name, size, share in zip(sensors, noise, doubt, strict=True):
        parts += [
            add([name, f"w{name}", f"n{name}"], [1, 1, size], f"m{name}"),
            add(name, [share], f"z{name}"),
        ]
    uncertain = ["L", "V", *sensors]
    entering = [*(f"w{n}" for n in uncertain), "ryD", "rxB", "dF", "dzF", *(f"n{n}" for n in sensors)]
    peer = control.interconnect(parts, inputs=entering, outputs=[f"z{n}" for n in [*uncertain, "yD", "xB"]])

    curve = loop.analyze(estimator).curves["robust_control"].iloc[::6]
    M = np.array([peer(1j * omega) for omega in curve.index])
    assert_allclose(curve, mu(M, [FullBlock(1, 1)] * 5 + [FullBlock(7, 2)]).upper, rtol=1e-4)


def test_offsets_follow_from_the_steady_state():
    estimator = PCR(2).fit(RUNS[["T10", "T32"]], Y.assign(yD=Y.yD + 1e-3))
    result, point = LOOP.analyze(estimator), PLANT.steady_state()
    assert_allclose(result.bias, [-1e-3, 0], atol=1e-12)
    runs = PLANT.steady_state(zF=0.6)
    missed = runs[PLANT.outputs] - estimator.predict(runs[["T10", "T32"]])
    assert_allclose(result.offset["disturbance zF"], missed.iloc[0] - result.bias, rtol=1e-7)
    held = PLANT.steady_state(zF=0.6, T10=point.T10, T32=point.T32)
    assert_allclose(result.control_offset["disturbance zF"], (held - point)[PLANT.outputs].iloc[0], rtol=1e-7)
    assert_allclose(result.noise_gain, np.linalg.norm(estimator.coef_, axis=1))


def test_a_driver_is_the_slope_of_the_peak_in_its_size():
    estimator = BrosilowEstimator(PLANT, ["zF", "F"]).fit(TU)
    result = LOOP.analyze(estimator)
    assert_allclose(result.drivers.sum(), 1)
    weight = (s + 0.2) / (0.5 * s + 1)
    for source, change in {
        "disturbance F": {"disturbances": {"F": 0.202, "zF": 0.1}},
        "uncertainty in V": {"input_uncertainty": {"L": weight, "V": 1.01 * weight}},
    }.items():
        rise = (
            replace(LOOP, **change).analyze(estimator).peaks["robust_control"]
            / result.peaks["robust_control"]
        )
        assert np.log(rise) / np.log(1.01) == pytest.approx(
            result.drivers.loc[source, "robust_control"], rel=0.03
        )


@pytest.mark.parametrize("make", [lambda: PCR(3).fit(T, -Y), lambda: PCR(1).fit(T, Y)], ids=["sign", "rank"])
def test_an_unstable_loop_has_no_finite_mu(make):
    result = LOOP.analyze(make())
    assert not result.stable and "UNSTABLE" in str(result)
    assert result.peaks["robust_control"] == np.inf and np.isinf(result.curves["robust_control"]).all()
    assert result.control_offset.isna().all(axis=None) and np.isfinite(result.peaks["robust_estimation"])


def test_an_unstable_estimator_fails_the_estimation_tests_though_feedback_holds_it():
    result = single_loop(1 / (s + 1), 2.0).analyze(filter_of(1 / (s - 0.1)))
    assert result.stable and result.peaks["nominal_estimation"] == np.inf


@pytest.mark.parametrize(("pole", "gain"), [(-1, 1.1), (-1, 30), (0, 2), (1, 2)])
@pytest.mark.parametrize("share", [0.9999, 1.0001, 40])
def test_the_delay_margin_is_exact(pole, gain, share):
    crossover = np.sqrt(gain**2 - pole**2)
    margin = np.arctan2(crossover, pole) / crossover
    assert single_loop(1 / (s - pole), gain, dead_time=share * margin).analyze().stable == (share < 1)


@pytest.mark.parametrize("delay", np.linspace(20, 26, 7))
def test_stability_that_comes_and_goes_with_the_delay(delay):
    # Only a narrow resonance reaches a gain of 1, so the delay's phase there decides.
    from scipy.optimize import newton

    root = newton(lambda z: z**2 + 0.002 * z + 1 + 0.004 * np.exp(-delay * z), 1j)
    assert single_loop(1 / (s**2 + 0.002 * s + 1), 0.004, dead_time=delay).analyze().stable == (root.real < 0)


@pytest.mark.filterwarnings("ignore:Robust control passes within the band")
@pytest.mark.parametrize(("gain", "stable"), [(0.9, True), (1.1, False)])
def test_any_delay_upsets_a_direct_loop_gain_above_one(gain, stable):
    assert single_loop((s + 1) / (s + 2), gain, dead_time=1e-4).analyze().stable == stable


def test_an_ill_posed_loop_is_unstable():
    assert not single_loop((s + 1) / (s + 2), -1.0).analyze().stable


@pytest.mark.parametrize("share", [0.999, 1.001])
@pytest.mark.parametrize("digital", ["estimator", "plant", "argument"])
def test_sampling_limits_the_gain(share, digital):
    decay = np.exp(-0.5)
    gain, response = share * (1 + decay) / (1 - decay), 1 / (s + 1)
    if digital == "plant":
        result = single_loop(control.c2d(response, 0.5), gain).analyze()
    elif digital == "argument":
        result = single_loop(response, gain).analyze(sample_time=0.5)
    else:
        result = single_loop(response, gain).analyze(filter_of(control.ss(0.1, 0, 0, 1, dt=0.5)))
    assert result.stable == (share < 1)
    assert result.sample_time == 0.5 and result.band[1] == pytest.approx(2 * np.pi)


def test_a_fast_discrete_filter_approaches_the_continuous_one():
    noise = {"L": 10, "V": 10, "F": 1, "zF": 1}
    result = LOOP.analyze(KalmanEstimator(PLANT, noise, 4.0, sample_time=0.002).fit(TU))
    assert_allclose(list(result.peaks.values()), (0.645, 0.859, 3.495), rtol=0.01)


def test_part_of_a_sample_of_delay_is_exact():
    system = LinearSystem.from_control(control.ss(-1, [[1, 2]], 1, [[0.5, 0.25]]))
    sampled = DelayedSystem.of(system).later(np.array([1.3, 0.5])).discretize(0.5).rational()
    times = np.arange(9) * 0.5
    steps = [
        (times >= delay) * (size * (1 - np.exp(delay - times)) + direct)
        for delay, size, direct in ((1.3, 1, 0.5), (0.5, 2, 0.25))
    ]
    assert_allclose(sampled.simulate(np.ones((9, 2)))[0][:, 0], sum(steps), atol=1e-12)


@pytest.mark.parametrize("reach", [0.5, 3, 10, 50, 250])
def test_the_delay_approximant_holds_to_its_stated_reach(reach):
    omega = np.linspace(0, reach, 50)
    response = pade(1.0, int(0.75 * reach) + 8).frequency_response(omega)[:, 0, 0]
    assert_allclose(response, np.exp(-1j * omega), atol=1e-8)


def test_a_sharp_resonance_between_grid_points_is_found():
    resonance = 1e-4 * s / (s**2 + 1e-4 * s + 1.37)
    loop = single_loop(1 / (s + 1), 1.0, estimation_weight=1.0)
    peak = loop.analyze(filter_of(1 + resonance)).peaks["nominal_estimation"]
    assert peak == pytest.approx(1 / np.sqrt(1.37 + 4), rel=1e-4)


def test_a_pass_on_too_narrow_a_band_is_reported():
    loop = single_loop(
        1 / (s + 1), 100.0, input_uncertainty=(0.1 * s + 0.1) / (0.001 * s + 1), band=(0.01, 1)
    )
    with pytest.warns(UserWarning, match="Widen the band"):
        assert loop.analyze().peaks["robust_control"] < 1


def test_a_python_control_controller_is_matched_by_name_or_by_order():
    pids = [
        p.gain
        * (1 + 1 / (p.integral_time * s))
        * (1 + p.derivative_time * s)
        / (1 + 0.1 * p.derivative_time * s)
        for p in LOOP.controller
    ]
    ordered = control.combine_tf([[pids[0], 0 * s], [0 * s, pids[1]]])
    named = control.combine_tf([[0 * s, pids[0]], [pids[1], 0 * s]], inputs=["xB", "yD"], outputs=["L", "V"])
    for controller in (ordered, named):
        loop = pickle.loads(
            pickle.dumps(replace(LOOP, controller=controller, input_uncertainty=(s + 0.2) / (0.5 * s + 1)))
        )
        assert pickle.loads(pickle.dumps(loop.analyze())).peaks["robust_control"] == pytest.approx(
            0.965, rel=1e-3
        )


def test_one_point_control_judges_control_of_that_output_and_estimates_of_both():
    result = replace(LOOP, controller=PID("L", "yD", 58.9, 9.53)).analyze(PCR(3).fit(T, Y))
    assert result.stable and list(result.control_offset.index) == ["yD"] and len(result.offset) == 2
    assert list(result.drivers.index) == [
        "uncertainty in L",
        "setpoint of yD",
        "disturbance F",
        "disturbance zF",
    ]


def test_without_uncertainty_the_two_estimation_tests_coincide():
    peaks = replace(LOOP, input_uncertainty=0).analyze(PCR(3).fit(T, Y)).peaks
    assert peaks["robust_estimation"] == pytest.approx(peaks["nominal_estimation"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"disturbances": {"zf": 0.1}}, "Did you mean 'zF'"),
        ({"outputs": {"yD": 0.01}}, "no value for 'xB'"),
        ({"outputs": 0}, "above zero"),
        ({"dead_time": -1}, "negative"),
        ({"band": (1, 0.1)}, "rising"),
        ({"noise": {"T99": 0.1}}, "noise: There is no signal"),
        ({"noise": np.nan}, "NaN"),
        ({"control_weight": {"yD": 1}}, "no value for 'xB'"),
        ({"input_uncertainty": control.rss(2, 3, 3)}, "input_uncertainty has shape"),
        ({"controller": 1 / s}, "one for each in that order"),
        ({"controller": [PID("L", "yd", 1, 1)]}, "Did you mean 'yD'"),
        ({"controller": [PID("L", "yD", 1, 1), PID("L", "xB", 1, 1)]}, "more than once"),
        ({"controller": np.eye(2)}, "control.ss"),
        (
            {"plant": LinearPlant.from_gains(PLANT.gain(), inputs=["L", "V"], outputs=["yD"])},
            "steady gains only",
        ),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        replace(LOOP, **settings)


def test_time_bases_that_do_not_fit_are_refused():
    discrete = replace(LOOP, plant=PLANT.discretize(1.0))
    with pytest.raises(ValueError, match="whole multiple"):
        discrete.analyze(kalman(200, sample_time=0.4))
    with pytest.raises(ValueError, match="dead time must be a whole multiple"):
        replace(discrete, dead_time=0.5).analyze()
    with pytest.raises(ValueError, match="make them equal"):
        replace(LOOP, controller=control.ss([], [], [], np.eye(2), dt=1)).analyze(kalman(200, sample_time=2))
    with pytest.raises(ValueError, match="too slow for the band"):
        LOOP.analyze(sample_time=3600)
    with pytest.raises(ValueError, match="tune"):
        EstimatorLoop(PLANT).analyze()


def test_noise_that_is_shared_among_sensors_counts_in_full():
    sensors, loop = ["T10", "T32"], cases.column_a_loop(disturbances=0, setpoints=0)
    runs = make_calibration_set(loop.plant)
    estimator = PCR(2).fit(runs[sensors], runs[loop.plant.outputs])
    # All the noise comes from one source, whose column is that of a sensor which is not read.
    common = LinearSystem.static(np.outer(np.full(41, 0.1), np.eye(41)[0]))
    result = replace(loop, noise=common, estimation_weight=1.0).analyze(estimator)
    expected = np.linalg.norm(estimator.coef_ @ [0.1, 0.1]) / 0.01
    assert result.peaks["nominal_estimation"] == pytest.approx(expected)
