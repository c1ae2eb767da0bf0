"""Good is earned: by the readings, by the plant's state and by the laboratory. And it is not lost idly."""

import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from softsensor import PLS, AdaptiveGP, BayesianFIR, DataWarning, InputError, SoftSensor
from softsensor.online import find_unusable
from softsensor.preprocessing import LogComposition

MODELS = pytest.mark.parametrize("model", [PLS(3), BayesianFIR(memory=4)], ids=["plain", "tracker"])
COLD = np.array([20.0] * 5 + [0.0] * 3)


@pytest.fixture(scope="module")
def log(plant_log):
    X, y, truth = plant_log(rows=1400, lag=0)
    return X, y.top, truth.top


@pytest.fixture(scope="module")
def fitted(log):
    X, y, _ = log
    return SoftSensor(PLS(3)).fit(X[:800], y[:800])


@pytest.fixture
def sensor(fitted):
    return copy.deepcopy(fitted)


def stopped(X, rows):
    """Return the log with a trip, in which the three flows stop and the temperatures fall."""
    X, random = X.copy(), np.random.default_rng(0)
    cooled = 1 - np.exp(-np.arange(1, len(X[rows]) + 1)[:, None] / np.array([4.0] * 5 + [0.1] * 3))
    X[rows] += (COLD - X[rows]) * cooled + random.normal(0, 0.01, cooled.shape)
    return X


def far_and_good(run, truth):
    return (run.status == "Good") & ((run.estimate.top - truth).abs() > 2 * (run.upper - run.lower).top)


@MODELS
def test_a_healthy_plant_stays_good(log, model):
    X, y, _ = log
    sensor = SoftSensor(model, 3).fit(X[:800], y[:800])
    assert sensor.left_out_ == []
    assert (sensor.replay(X[800:], y[800:]).status == "Good").mean() > 0.97


@pytest.mark.parametrize(
    "trip", [slice(300, 330), slice(100, 600), slice(740, 800)], ids=["short", "most", "last"]
)
def test_a_trip_in_training_is_left_out_and_blinds_nothing(log, fitted, trip):
    X, y, truth = log
    results = y[:800].copy()
    results[trip] = np.nan
    with pytest.warns(DataWarning, match=f"rows on which the plant was stopped: {X.index[trip.start]} to"):
        sensor = SoftSensor(PLS(3)).fit(stopped(X[:800], trip), results)
    errors = [(each.replay(X[800:]).estimate.top - truth[800:]).std() for each in (sensor, fitted)]
    assert errors[0] < 1.2 * errors[1]
    assert "Good" not in set(sensor.replay(X[800:].assign(T6=X.T6 + 2)).status)
    assert set(sensor.replay(stopped(X[800:], slice(50, None))).reason[50:]) == {"The plant is stopped"}


def test_a_stopped_plant_has_no_estimate_and_teaches_nothing(log):
    X, y, truth = log
    run = (
        SoftSensor(BayesianFIR(memory=4))
        .fit(X[:800], y[:800])
        .replay(stopped(X[800:], slice(50, 90)), y[800:])
    )
    assert set(run.status[50:90]) == {"Bad"}
    assert run.estimate.top[50:90].isna().all()
    assert set(run.lab.outcome[10:18]) == {"no estimate"}
    assert "settling" in run.reason.iloc[90]
    assert not far_and_good(run, truth[800:]).any()
    assert (run.status[100:] == "Good").mean() > 0.97


def test_the_user_can_say_when_the_plant_runs(log, sensor):
    X, y, _ = log
    now = sensor.step(X.iloc[800], running=False)
    assert (now.status, now.stopped, np.isnan(now.estimate["top"])) == ("Bad", True, True)
    running = np.arange(800) // 100 != 3
    with pytest.warns(DataWarning, match="Left out 100 rows"):
        fits = [
            SoftSensor(PLS(3)).fit(X[:800], y[:800] + shift * ~running, running=running) for shift in (0, 5)
        ]
    assert_array_equal(fits[0].estimator_.coef_, fits[1].estimator_.coef_)


@pytest.mark.parametrize("spoil", [lambda x: 0 * x, lambda x: x + 4], ids=["zero", "offset"])
def test_a_lasting_fault_in_training_is_left_out(log, spoil):
    X, y, _ = log
    spoilt = X[:800].copy()
    spoilt.iloc[200:280, 6] = spoil(spoilt.iloc[200:280, 6])
    assert np.argwhere(find_unusable(spoilt, y[:800]).faulty).tolist() == [
        [row, 6] for row in range(200, 280)
    ]
    with pytest.warns(DataWarning, match="80 grossly wrong readings of 'T6'"):
        sensor = SoftSensor(PLS(3)).fit(spoilt, y[:800])
    assert "Good" not in set(sensor.replay(X[800:].assign(T6=spoil(X.T6))).status)


def test_other_setpoints_and_modes_are_no_faults(log):
    X, y, _ = log
    random, rows = np.random.default_rng(0), np.arange(len(X))
    recycle = np.where(rows // 100 == 3, 0.0, 40 + random.normal(size=len(X)))
    X = X.assign(
        pressure=np.where(rows < 200, 200, 250) + random.normal(0, 0.1, len(X)), a=recycle, b=2 * recycle
    )
    assert find_unusable(X, y + 0.2 * recycle).notes == []


@MODELS
@pytest.mark.parametrize("size", [0.5, 3, 300], ids=["small", "large", "impossible"])
def test_a_laboratory_that_keeps_disagreeing_ends_good(log, model, size):
    X, y, _ = log
    sensor = SoftSensor(model, 3).fit(X[:800], y[:800])
    sensor.updating = False
    run = sensor.replay(X[800:], y[800:] + size)
    assert_array_equal(run.estimate, sensor.replay(X[800:]).estimate)
    assert set(run.status[80:]) == {"Uncertain"}
    assert run.reason[80:].str.contains("laboratory").all()


@MODELS
def test_placeholder_zeros_are_never_good(log, model):
    X, y, truth = log
    results = y[800:].copy()
    results.iloc[[100, 105, 110]] = 0.0
    run = SoftSensor(model, 3).fit(X[:800], y[:800]).replay(X[800:], results)
    assert (run.estimate.top - truth[800:]).abs().max() < 0.5
    assert set(run.status[103:118]) == {"Uncertain"}
    assert (run.status[130:] == "Good").mean() > 0.95


def test_a_large_jump_is_uncertain_until_it_is_confirmed(log, fitted):
    X, y, _ = log
    run = fitted.replay(X[800:900], y[800:900] + 3 * (np.arange(100) >= 50) * (np.arange(100) < 65))
    assert list(run.lab.outcome[10:15]) == ["implausible", "implausible", "shift", "shift", "used"]
    assert list(np.flatnonzero(run.status != "Good")) == list(range(51, 71))


def test_a_model_that_absorbs_a_large_shift_calls_for_a_refit_while_it_lasts(log):
    X, y, truth = log
    shift = 3 * (np.arange(300) >= 50) * (np.arange(300) < 200)
    run = SoftSensor(AdaptiveGP()).fit(X[:400], y[:400]).replay(X[400:700], y[400:700] + shift)
    assert (run.estimate.top - truth[400:700])[150:200].mean() > 2
    assert "Good" not in set(run.status[51:200])
    assert "refit" in run.reason.iloc[199]
    assert not run.needs_refit


@pytest.mark.parametrize("model", [BayesianFIR(memory=4), AdaptiveGP()], ids=["fir", "adaptive"])
def test_a_laboratory_that_drifts_away_cannot_lead_a_learning_model_astray(log, model):
    X, y, truth = log
    drift = np.linspace(0, 2, 600)
    run = SoftSensor(model).fit(X[:400], y[:400]).replay(X[400:1000], y[400:1000] + drift)
    assert (run.estimate.top - truth[400:1000])[-50:].mean() > 1.5
    assert not far_and_good(run, truth[400:1000]).any()
    assert run.needs_refit


def test_a_stuck_laboratory_is_not_confirmed_by_a_plant_that_passes_its_value(log):
    X, y, truth = log
    results = y[400:].where(y[400:].isna() | (np.arange(1000) < 50), truth.quantile(0.03))
    run = SoftSensor(AdaptiveGP()).fit(X[:400], y[:400]).replay(X[400:], results)
    assert not far_and_good(run, truth[400:]).any()


@pytest.mark.parametrize("length", [2, 12, 64])
def test_a_source_that_replays_old_rows_is_not_good(log, sensor, length):
    X = log[0][800:1100].copy()
    X.iloc[100:250] = np.resize(X.iloc[100 - length : 100], (150, 8))
    run = sensor.replay(X)
    assert run.reason.iloc[101:250].str.contains("repeated").all()
    assert not run.reason.drop(X.index[101:250]).str.contains("repeated").any()
    assert [sensor.step(row).reason for _, row in X.iterrows()] == list(run.reason)


def test_coarse_tags_that_always_repeated_themselves_stay_good(log):
    X, y, _ = log
    X = X[["T0", "T1"]].round()
    assert not SoftSensor(PLS(1)).fit(X[:800], y[:800]).replay(X[800:]).reason.str.contains("repeated").any()


def test_a_model_that_is_guessing_says_so(log):
    X, y, _ = log
    sensor = SoftSensor(BayesianFIR(memory=0), checks_off=["range", "consistency"]).fit(X[:200], y[:200])
    assert sensor.step(X.iloc[200]).status == "Good"
    assert sensor.step(X.iloc[201] + 30 * X.std()).reason.endswith("far less sure of top than usual")


def test_one_wrong_result_is_in_doubt_until_the_next(log, fitted):
    X, y, _ = log
    run = fitted.replay(X[800:900], y[800:900] + 3 * (np.arange(100) == 50))
    assert list(np.flatnonzero(run.status != "Good")) == [51, 52, 53, 54, 55]


def test_overdue_results_end_good_unless_none_are_wanted(log, sensor):
    X, y, _ = log
    results = y[800:].copy()
    results[101:400] = np.nan
    late = sensor.replay(X[800:], results).reason == "The laboratory results for top are overdue"
    assert list(np.flatnonzero(late)) == list(range(125, 401))
    late = sensor.configure(lab_timeout="3h").replay(X[800:], results).reason.str.contains("overdue")
    assert list(np.flatnonzero(late)) == list(range(281, 401))
    assert (
        not sensor.configure(checks_off=["overdue"])
        .replay(X[800:], results)
        .reason.str.contains("over")
        .any()
    )


def test_a_laboratory_that_never_reports_is_overdue_after_a_day(log, fitted):
    later = log[0][800:810].shift(1435, freq="min")
    assert list(fitted.replay(later).status) == ["Good"] * 5 + ["Uncertain"] * 5


@MODELS
def test_a_frozen_link_turns_bad_and_teaches_nothing(log, model):
    X, y, _ = log
    frozen = X[800:1000].copy()
    frozen[51:150] = frozen.iloc[50].to_numpy()
    run = SoftSensor(model).fit(X[:800], y[:800]).replay(frozen, y[800:1000])
    assert "Good" not in set(run.status[52:150])
    assert set(run.status[62:150]) == {"Bad"}
    assert set(run.lab.outcome[13:30]) == {"no estimate"}


def test_a_link_that_serves_most_tags_is_missed_within_a_few_rows(log, fitted):
    X = log[0][800:830].copy()
    X.iloc[1:, :6] = X.iloc[0, :6].to_numpy()
    run = copy.deepcopy(fitted).configure(checks_off=["consistency"]).replay(X)
    assert list(run.status[4:]) == ["Uncertain"] * 8 + ["Bad"] * 18


def test_error_codes_on_every_tag_are_no_shutdown(sensor):
    assert sensor.step([-9999] * 8).reason.startswith("No usable reading")


@pytest.mark.parametrize("fill", ["ffill", "interpolate"])
def test_rows_that_were_held_or_interpolated_are_not_good(log, fitted, fill):
    X = log[0][800:1001]
    coarse = getattr(X[::10].reindex(X.index), fill)().round(4)
    assert (fitted.replay(coarse).status == "Good").mean() <= 0.21


def test_an_inputs_quality_carries_to_the_output(log, sensor):
    X = log[0][800:804]
    words = ["Good", "Uncertain", "Bad", "Good"]
    run = sensor.replay(X, quality=pd.DataFrame({"T1": words}, X.index))
    assert list(run.status) == ["Good", "Uncertain", "Uncertain", "Good"]
    assert (
        run.estimate.top.iloc[2]
        == sensor.replay(X.assign(T1=X.T1.mask(np.arange(4) == 2))).estimate.top.iloc[2]
    )
    assert list(sensor.replay(X, quality=words).status) == words
    steps = [
        sensor.step(row, quality={"T1": word}) for (_, row), word in zip(X.iterrows(), words, strict=True)
    ]
    assert [step.reason for step in steps] == list(run.reason)
    for quality, message in (({"T11": "Bad"}, "no tag named"), ({"T1": "Poor"}, "must be"), (192, "must be")):
        with pytest.raises(InputError, match=message):
            sensor.step(X.iloc[0].to_numpy(), quality=quality)


def test_a_flow_that_is_shut_is_not_frozen():
    random = np.random.default_rng(0)
    side = np.clip(20 + 30 * np.sin(np.arange(900) / 9), 0, None) * (np.arange(900) < 700)
    X = pd.DataFrame({"side": side, "T": random.normal(50, 1, 900), "P": random.normal(5, 1, 900)})
    y = 0.4 * X["side"] + 1.5 * X["T"] + random.normal(0, 0.1, 900)
    run = SoftSensor(PLS(3)).fit(X[:600], y[:600]).replay(X[600:])
    assert (run.estimate.y0 - y[600:]).abs().mean() < 0.1
    # It was shut abruptly, for the first time, on row 700.
    assert (run.status.loc[712:] == "Good").mean() > 0.97


@pytest.mark.parametrize("spoil", [lambda x: x * np.nan, lambda x: 0 * x + 0.3, lambda x: x + 6])
def test_trouble_counts_by_what_it_can_do_to_the_estimate(spoil):
    random = np.random.default_rng(0)
    X = pd.DataFrame(random.normal(size=(3100, 4)), columns=["strong", "curved", "idle", "other"])
    y = X.strong + X.curved**2 + X.other + 0.002 * X.idle + 0.2 * random.normal(size=len(X))
    sensor = SoftSensor(make_pipeline(PolynomialFeatures(), LinearRegression())).fit(X[:3000], y[:3000])
    good = {
        tag: (sensor.replay(X[3000:].assign(**{tag: spoil(X[tag])})).status[12:] == "Good").mean()
        for tag in X
    }
    assert good["idle"] > 0.95
    assert max(good["strong"], good["curved"]) < 0.2


def test_an_offset_within_the_range_is_noticed_by_its_onset():
    random = np.random.default_rng(0)
    X = pd.DataFrame(
        lfilter([0.1], [1, -0.995], random.normal(size=(3400, 3)), axis=0), columns=["a", "b", "c"]
    )
    y = (X.sum(axis=1) + 0.05 * random.normal(size=len(X))).where(X.index % 20 == 0)
    sensor, new = SoftSensor(LinearRegression(), 5).fit(X[:3000], y[:3000]), X[3000:].copy()
    new.iloc[100:110, 0] -= 1.2 * np.sign(new.a.iloc[100])
    new.iloc[200:, 1] -= 1.2 * np.sign(new.b.iloc[200])
    run = sensor.replay(new)
    assert list(np.flatnonzero(run.reason.str.contains("jump"))) == [*range(100, 110), *range(200, 245)]
    assert [sensor.step(row).reason for _, row in new.iterrows()] == list(run.reason)


def test_the_loss_of_a_tag_is_no_jump_of_its_partner():
    random = np.random.default_rng(0)
    causes = lfilter([0.1], [1, -0.99], random.normal(size=(2200, 3)), axis=0)
    X = pd.DataFrame(causes @ [[1, 1, 0], [0, 0.2, 0], [0, 0, 1]], columns=["a", "b", "c"])
    X += 0.005 * random.normal(size=X.shape)
    sensor = SoftSensor(LinearRegression()).fit(
        X[:2000], X.sum(axis=1)[:2000] + 0.02 * random.normal(size=2000)
    )
    lost = np.arange(200) % 40 >= 35
    assert_array_equal(sensor.replay(X[2000:].assign(b=X.b[2000:].mask(lost))).status != "Good", lost)


def test_users_set_limits_and_switch_checks_off(log, sensor):
    X = log[0][800:900]
    limited = sensor.configure(tag_limits={"T1": (None, 50)}).replay(X)
    assert_array_equal(limited.reason == "T1 is outside the set limits", X.T1 > 50)
    frozen = X.assign(T6=X.T6.iloc[0])
    sensor.configure(tag_limits=None, freeze_limit={"T6": "30min"}, checks_off=["consistency"])
    assert list(np.flatnonzero(sensor.replay(frozen).status != "Good")) == list(range(30, 100))
    sensor = SoftSensor.loads(sensor.configure(checks_off=["consistency", "frozen", "range"]).dumps())
    assert set(sensor.replay(frozen.assign(T3=X.T3 + 10)).status) == {"Good"}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"checks_off": ["freeze"]}, "no check named 'freeze'"),
        ({"bounds": {"top": (1, 0)}}, "low below high"),
        ({"bounds": {"tops": (0, 1)}}, "Did you mean 'top'"),
        ({"tag_limits": {"T1": 5}}, r"must be \(low, high\)"),
        ({"freeze_limit": 0}, "at least one row"),
    ],
)
def test_a_wrong_setting_is_named_and_changes_nothing(sensor, settings, message):
    before = sensor.dumps()
    with pytest.raises(InputError, match=message):
        sensor.configure(**settings)
    assert sensor.dumps() == before


def test_a_target_that_was_never_negative_is_never_estimated_so(log):
    X, y, _ = log
    floor = y[:800].min()
    shifted = X[800:] - 3 * X.cov().T6 / X.T6.std() * np.sign(X.T6.corr(y))
    bounded, free = (SoftSensor(PLS(3), bounds=b).fit(X[:800], y[:800] - floor) for b in (None, (None, None)))
    run, unbounded = bounded.replay(shifted), free.replay(shifted)
    assert bounded.bounds_ == {"top": (0, np.inf)}
    assert_array_equal(run.estimate, unbounded.estimate.clip(lower=0))
    assert run.lower.top.min() == 0
    assert (run.upper > run.lower).all().all()
    well_below = unbounded.estimate.top < -0.5
    assert well_below.any()
    assert run.reason[well_below].str.contains("beyond its bounds").all()


@pytest.mark.parametrize("transformer", [None, LogComposition(100)])
def test_estimates_and_intervals_keep_within_the_bounds(log, transformer):
    X, y, _ = log
    model = PLS(3) if transformer is None else TransformedTargetRegressor(PLS(3), transformer=transformer)
    sensor = SoftSensor(model, bounds={"top": (19.5, 20.5)}).fit(X[:800], y[:800])
    run = sensor.replay(X[800:900])
    assert_allclose(
        run.estimate,
        copy.deepcopy(sensor).configure(bounds=None).replay(X[800:900]).estimate.clip(19.5, 20.5),
    )
    assert (run.lower.top.min(), run.upper.top.max()) == (19.5, 20.5)
    assert [sensor.step(row).upper["top"] for _, row in X[800:900].iterrows()] == list(run.upper.top)


def test_intervals_hold_in_the_highest_tenth_when_errors_grow_with_the_level():
    random = np.random.default_rng(0)
    X = pd.DataFrame(random.normal(size=(4000, 2)))
    level = 10 + X[0] + X[1]
    y = level + 0.1 * np.exp(0.4 * (level - 10)) * random.normal(size=len(X))
    run = (
        SoftSensor(LinearRegression())
        .fit(X[:600], y[:600])
        .replay(X[600:], y[600:].where(X.index[600:] % 10 == 0))
    )
    inside, top = y[600:].between(run.lower.y0, run.upper.y0), run.estimate.y0 > run.estimate.y0.quantile(0.9)
    assert inside.mean() == pytest.approx(0.9, abs=0.03)
    assert inside[top].mean() > 0.82


@pytest.mark.parametrize(
    ("flows", "left", "cooling"),
    [(["T5", "T6", "T7"], 0.0, 0.0), (["T5"], 0.0, 0.0), (["T5"], 0.0, 0.3), (["T6", "T7"], 0.3, 0.02)],
    ids=["between two samples", "one flow", "one train", "on recycle"],
)
def test_a_short_or_partial_trip_in_training_is_not_learnt_as_normal(plant_log, flows, left, cooling):
    X, y, _ = plant_log(rows=1400, every=25, lag=0)
    X[["T5", "T6", "T7"]] = 50 + 4 * (X[["T5", "T6", "T7"]] - 50) / X[["T5", "T6", "T7"]].std()
    healthy = X.copy()
    for start in (502, 1202):
        rows = X.index[start : start + 22]
        X.loc[rows, flows] = 50 * left + np.random.default_rng(0).normal(0, 0.02, (22, len(flows)))
        X.loc[rows, ["T0", "T1"]] -= cooling * np.arange(22)[:, None]
    with pytest.warns(DataWarning, match="Left out"):
        sensor = SoftSensor(PLS(3)).fit(X[:1000], y.top[:1000])
    assert_allclose(sensor.tag_ranges_.scale, healthy[:1000].std(), rtol=0.1)
    status = sensor.replay(X[1000:], y.top[1000:]).status
    assert (status[:200] == "Good").mean() > 0.95
    assert not (status[202:224] == "Good").any()


def test_a_brief_deep_upset_in_training_is_no_trip(plant_log):
    X, y, _ = plant_log(rows=1000, every=25, lag=0)
    X[["T5", "T6"]] = 50 + 4 * (X[["T5", "T6"]] - 50) / X[["T5", "T6"]].std()
    X.iloc[502:523, [5, 6]] *= np.interp(np.arange(21), [0, 10, 20], [1, 0.2, 1])[:, None]
    assert not find_unusable(X, y).stopped.any()


def test_the_start_up_after_a_very_long_shutdown_is_left_out(log):
    X, y, _ = log
    X, y = stopped(X, slice(300, 1100)), y.copy()
    X[1100:1130] += (COLD - X[1100:1130]) * np.exp(-np.arange(30)[:, None] / 8)
    y[300:1130] = np.nan
    assert find_unusable(X, y).stopped[300:1110].all()


@MODELS
def test_two_results_well_off_on_one_side_end_good(log, model):
    X, y, _ = log
    sensor = SoftSensor(model).fit(X[:800], y[:800])
    healthy = sensor.replay(X[800:900], y[800:900])
    shifted = y[800:900].copy()
    # Each is too near to be implausible alone.
    shifted.iloc[[50, 55]] = (healthy.estimate + 3.2 * (healthy.upper - healthy.estimate)).top.iloc[[50, 55]]
    run = sensor.replay(X[800:900], shifted)
    assert (run.status[51:56] == "Good").all()
    assert (run.status[56:61] == "Uncertain").all()
    assert run.status.iloc[-1] == "Good"
