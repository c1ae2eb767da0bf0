import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, Ridge

from softsensor import PCR, PLS, SparseLinear, compare
from softsensor.cases import Study
from softsensor.comparison.on_data.leaks import find_copies, other_results
from softsensor.comparison.on_data.periods import Periods
from softsensor.historian import prepare
from softsensor.plants import LinearPlant
from softsensor.robust import PID


class Broken(RegressorMixin, BaseEstimator):
    def fit(self, X, y):
        raise RuntimeError("no convergence")

    def predict(self, X):
        return X


def history(rows=360, every=3, seed=0):
    rng = np.random.default_rng(seed)
    index = pd.date_range("2025-01-01", periods=rows, freq="10min")
    X = pd.DataFrame(rng.normal(size=(rows, 4)), index, list("abcd"))
    y = (2 * X.a - X.b + 0.1 * rng.normal(size=rows)).rename("quality")
    return X, y.where(np.arange(rows) % every == 0)


def rms(errors):
    return np.sqrt(np.nanmean(np.square(errors)))


@pytest.mark.parametrize("delay", [7, "70min"])
def test_the_baselines_use_only_what_had_arrived(delay):
    X, y = history()
    table = compare([PLS(2)], X, y, lab_delay=delay).table
    known, test = y.iloc[:173].dropna(), y.iloc[180:].dropna()
    least_squares = LinearRegression().fit(X.loc[known.index], known).predict(X.loc[test.index])
    assert table.test_rmse["Last sample"] == pytest.approx(rms((y - y.shift(7).ffill()).iloc[180:]))
    assert table.test_rmse["Training mean"] == pytest.approx(rms(test - known.mean()))
    assert table.test_rmse_frozen["Least squares"] == pytest.approx(rms(test - least_squares))


def test_the_choice_never_sees_the_test_period():
    X, y = history()
    changed = y.where(np.arange(360) < 180, 5 * X.d + 0 * y)
    first, second = (compare([PLS(2), PCR(1), Ridge(50)], X, each).table for each in (y, changed))
    assert list(first.index) == list(second.index)
    assert_allclose(first.validation_rmse, second.validation_rmse)
    assert (second.test_rmse > 1).all()


def test_the_verdict_names_the_winner_and_the_influence_its_gains():
    X, y = history()
    result = compare({"good": PLS(4), "poor": PCR(1)}, X, y)
    (verdict,) = result.verdicts
    assert verdict.headline.startswith("Use good for quality")
    assert "clearly better than Best single tag and poor" in " ".join(verdict.reasons)
    assert "cannot be told apart from Least squares" in " ".join(verdict.reasons)
    assert "needs a plant model" in verdict.cautions[-1]
    assert_allclose(list(result.to_dict()["influence"]["quality"].values()), [2, -1, 0, 0], atol=0.25)
    assert result.best["quality"].targets_ == ["quality"]


def test_it_says_so_when_nothing_beats_the_baseline():
    X, y = history(every=1)
    walk = pd.Series(np.random.default_rng(5).normal(size=360).cumsum(), y.index, name="walk")
    (verdict,) = compare([PLS(2)], X, walk).verdicts
    assert "nothing" in verdict.headline
    assert "holding the last sample" in verdict.headline


@pytest.mark.slow
def test_following_only_the_level_is_not_approved():
    X, _ = history(1200)
    noise = np.random.default_rng(1).normal(size=1200)
    y = pd.Series(noise + 3 * (np.arange(1200) > 350), X.index, name="quality")
    result = compare([PLS(1)], X, y)
    assert (
        result.table.test_rmse["PLS"] < 0.85 * result.table.test_rmse[["Last sample", "Training mean"]].min()
    )
    assert "none of the variation" in result.verdicts[0].headline
    assert result.verdicts[0].tone == "caution"


@pytest.mark.slow
def test_useless_tags_get_no_credit_for_the_bias_filter():
    X, _ = history(900)
    rng = np.random.default_rng(1)
    y = pd.Series(0.2 * rng.normal(size=900).cumsum() + rng.normal(size=900), X.index, name="quality")
    result = compare([PLS(1)], X, y)
    assert result.table.test_r2["PLS"] > 0.3
    assert result.table.test_rmse["PLS"] < 0.9 * result.table.test_rmse["Last sample"]
    assert "does not clearly beat a moving average" in result.verdicts[0].headline
    assert result.verdicts[0].tone == "caution"


def test_the_moving_average_uses_only_what_had_arrived():
    X, y = history(every=1)
    ramp = pd.Series(np.arange(360.0), y.index, name="ramp")
    assert_allclose(Periods.of(X, ramp, None, 7, 0.5).smoothing_errors(), 7)


def test_a_result_written_back_as_a_tag_is_not_approved():
    X, y = history()
    (verdict,) = compare([PLS(5)], X.assign(echo=(1.8 * y + 32).round(2).ffill()), y).verdicts
    assert verdict.headline == "Check the tags first: quality seems to be copied in echo."
    assert "--exclude-tag" in verdict.cautions[0]


@pytest.mark.parametrize("shift", [-2, 3])
def test_a_copy_that_is_shifted_in_time_is_not_approved(shift):
    X, y = history()
    (verdict,) = compare([PLS(5)], X.assign(echo=y.shift(shift).ffill()), y, lab_delay=6).verdicts
    assert verdict.headline.startswith("Check the tags first")
    assert f"echo ({abs(shift)} rows" in verdict.cautions[0]


def test_another_analysis_of_the_same_sample_is_not_approved_as_a_tag():
    X, y = history()
    density = (y + 0.3 * np.random.default_rng(1).normal(size=360)).ffill()
    (verdict,) = compare([PLS(3)], X[["c", "d"]].assign(density=density), y).verdicts
    assert "other laboratory results" in verdict.headline
    assert "New values of density" in verdict.cautions[0]


@pytest.mark.parametrize("jitter", [0.03, 0.2])
def test_a_held_result_with_noise_on_it_is_not_approved(jitter):
    X, y = history(rows=720, every=6)
    echo = y.ffill() + jitter * y.std() * np.random.default_rng(1).normal(size=720)
    (verdict,) = compare([PLS(3)], X[["c", "d"]].assign(echo=echo), y, lab_delay=6).verdicts
    assert "other laboratory results" in verdict.headline


@pytest.mark.parametrize("every", [3, 12, 48])
def test_process_tags_are_not_taken_for_laboratory_results(every):
    X, y = history(rows=60 * every, every=every)
    rng = np.random.default_rng(2)
    noise = pd.DataFrame(rng.standard_t(3, size=(len(X), 100)), X.index)
    # These get a new value with every sample, but as often between samples.
    slow = noise.iloc[:: every // 3].reindex(X.index).ffill()
    tags = pd.concat([X, noise, noise.cumsum(), noise.round(), slow], axis=1, ignore_index=True)
    assert other_results(y, tags) == []


@pytest.mark.parametrize(
    ("gain", "outputs", "headline"),
    [(4, "quality", "Use PLS"), (-4, "quality", "not pass in the study's loop"), (4, "other", "not pass in")],
)
@pytest.mark.slow
def test_approval_needs_a_pass_in_the_loop_of_a_study(gain, outputs, headline):
    columns = ["output", "input", "gain", "time_constant", "dead_time"]
    table = [
        (outputs, "u", 2, 100, 1),
        (outputs, "d", 1, 100, 1),
        ("a", "u", gain, 100, 0),
        ("a", "d", 2, 100, 0),
    ]
    plant = LinearPlant.from_transfer_table(
        pd.DataFrame(table, columns=columns), inputs=["u"], outputs=[outputs]
    )
    loop = {"controller": [PID("u", outputs, 0.25, 100.0)], "response_time": 600.0}
    study = Study.from_plant(plant, outputs=1.0, disturbances=1.0, noise=0.001, loop=loop)
    X, y = history(180)
    result = compare([PLS(1)], X[["a"]], (0.5 * X.a + 0.01 * X.b + 0 * y).rename("quality"), study=study)
    assert headline in result.verdicts[0].headline
    assert "untested" not in " ".join(result.verdicts[0].cautions)
    assert ("loop" in result.to_dict()) == (outputs == "quality")
    if gain > 0 and outputs == "quality":
        assert "In the loop of" in result.html
        assert compare(sensors=result.best, study=study).table.standing["quality"].startswith("passes")


@pytest.mark.slow
def test_a_late_copy_that_is_not_used_is_only_named():
    X, y = history()
    (verdict,) = compare([PLS(5)], X.assign(echo=y.shift(6).ffill()), y, lab_delay=6).verdicts
    assert verdict.headline.startswith("Use PLS")
    assert "echo (6 rows after sampling)" in verdict.cautions[0]


@pytest.mark.slow
def test_interpolated_results_are_not_approved():
    X, y = history(900, every=10)
    smooth = X.where(y.notna()).interpolate() + 0.02 * X.shift(1).fillna(0)
    assert (
        "results are interpolated"
        in compare([PLS(4)], smooth, y.interpolate(), lab_delay=20).verdicts[0].headline
    )


@pytest.mark.slow
def test_a_sensor_that_has_stopped_working_is_not_approved():
    X, y = history(900)
    y = y.where(np.arange(900) < 780, 0.15 * y)
    (verdict,) = compare([PLS(4)], X, y).verdicts
    assert verdict.tone != "good"


def test_a_wrong_result_does_not_decide_the_validation():
    X, y = history()
    y.iloc[120] = 40
    result = compare([PLS(4)], X, y)
    assert result.table.validation_rmse["PLS"] < 0.15
    assert f"passed over 1 implausible result, at {y.index[120]}" in " ".join(result.verdicts[0].cautions)


@pytest.mark.slow
def test_a_few_test_samples_are_not_enough_for_approval():
    assert "on only 10 samples" in compare([PLS(4)], *history(), test_size=0.08).verdicts[0].headline


def test_samples_from_a_stopped_plant_are_neither_learnt_nor_scored():
    X, y = history(900)
    X, y = 50 + X, 20 + y
    for stop in (slice(200, 240), slice(700, 740)):
        X.iloc[stop], y.iloc[stop] = 0.0, 0 * y.iloc[stop]
    result = compare([PLS(4)], X, y)
    assert result.table.test_rmse["Training mean"] == pytest.approx(np.sqrt(5), rel=0.15)
    assert result.table.test_rmse["PLS"] < 0.15
    assert "neither learnt from nor scored" in " ".join(result.verdicts[0].cautions)


@pytest.mark.slow
def test_tags_are_selected_on_the_training_rows_alone():
    X, y = history()
    X = X.join(pd.DataFrame(np.random.default_rng(1).normal(size=(360, 70)), X.index).add_prefix("other"))
    changed = y.where(np.arange(360) < 180, 50 * X.other7 + 0 * y)
    first, second = (compare([SparseLinear()], X, each) for each in (y, changed))
    assert_allclose(first.table.validation_rmse, second.table.validation_rmse)
    assert sorted(second.best["quality"].used_tags_) == ["a", "b"]
    assert "Best single tag estimates quality from a (no delay)." in repr(second)
    assert "Least squares cannot drop tags" in repr(second)


@pytest.mark.slow
def test_any_data_frame_is_read_by_name():
    polars = pytest.importorskip("polars")
    X, y = history(120)
    tables = polars.from_pandas(X.reset_index()), polars.from_pandas(y.reset_index())
    assert compare([PLS(2)], *tables, lab_delay="1h").table.equals(
        compare([PLS(2)], X, y, lab_delay="1h").table
    )


def test_a_shared_shutdown_does_not_make_a_tag_a_copy():
    X, y = history()
    X.iloc[30], y.iloc[30] = -1e5, -1e5
    assert find_copies(y, X.assign(flat=1.0, empty=np.nan)) == []


def test_a_baseline_that_led_throughout_is_not_called_unstable():
    cautions = " ".join(compare([PCR(1)], *history()).verdicts[0].cautions)
    assert "led on validation too" in cautions
    assert "not stable" not in cautions


def test_an_outage_in_the_test_period_is_named():
    X, y = history()
    X.iloc[280:340] = np.nan
    assert "It had no estimate on" in " ".join(compare([PLS(4)], X, y).verdicts[0].cautions)


def test_interpolated_tags_are_named_as_look_ahead():
    X, y = history()
    X["a"] = X.a.where(y.notna() & (np.arange(360) % 12 == 0)).interpolate()
    data = prepare(X.assign(quality=y * 0.1 + 2 * X.a).reset_index(names="Time"), targets="quality")
    assert "values of a rest on later readings" in " ".join(compare([PLS(4)], data).verdicts[0].cautions)


def test_a_sensor_that_is_mostly_in_doubt_is_not_approved():
    X, y = history()
    X.iloc[200:, 1] = np.nan
    (verdict,) = compare([PLS(4)], X, y).verdicts
    assert "not Good for most" in verdict.headline
    assert verdict.tone == "caution"


def test_an_outage_does_not_dilute_the_doubt():
    X, y = history(720)
    X.iloc[390:, 1] = np.nan
    X.iloc[500:] = np.nan
    assert "not Good for most" in compare([PLS(4)], X, y, test_size=0.28).verdicts[0].headline


def test_a_sample_that_dominates_the_error_is_named():
    X, y = history()
    y.iloc[300] = 40
    assert f"One sample, at {y.index[300]}" in " ".join(compare([PLS(2)], X, y).verdicts[0].cautions)


def test_zeros_that_dominate_the_error_are_pointed_out():
    X, y = history()
    y += 20
    assert "exactly zero" not in " ".join(compare([PLS(2)], X, y).verdicts[0].cautions)
    y.iloc[[300, 303, 330]] = 0
    assert "3 results of exactly zero" in " ".join(compare([PLS(2)], X, y).verdicts[0].cautions)


def test_one_failure_loses_nothing_else():
    X, y = history()
    table = compare([Broken(), PLS(2), PLS(3)], X.to_numpy(), y.to_numpy()).table
    assert table.loc["Broken", "standing"] == "failed"
    assert "no convergence" in table.loc["Broken", "notes"]
    assert table.test_rmse[["PLS", "PLS (2)"]].max() < 0.3


def test_a_target_with_too_few_samples_does_not_stop_the_others():
    X, y = history()
    result = compare([PLS(2)], X, pd.DataFrame({"quality": y, "rare": y.iloc[:9]}))
    assert set(result.table.target) == {"quality"}
    assert "'rare' has 3 samples" in result.verdicts[1].reasons[0]


@pytest.mark.slow
def test_an_unseeded_estimator_gives_the_same_result_twice():
    X, y = history(120)
    first, second = (compare([RandomForestRegressor(3)], X, y).to_dict() for _ in range(2))
    assert first == second


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X, y: compare([Broken()], X, y), "No estimator could be fitted.*no convergence"),
        (lambda X, y: compare(X, y), r"compare\(X=X, y=y\)"),
        (lambda X, y: compare([PLS], X, y), "not a regressor"),
        (lambda X, y: compare([PLS()], X.assign(quality=y), y), "holds the target"),
        (lambda X, y: compare([PLS()], X, y.dropna()), "must have the rows of X"),
        (lambda X, y: compare([PLS()], X[::-1], y[::-1]), "rising order"),
        (lambda X, y: compare([PLS()], X, y * 0), "constant"),
        (lambda X, y: compare([PLS()], X, y, lab_delay="30d"), "too few results"),
        (lambda X, y: compare([PLS()], X, y, test_size=50), "between 0 and 1"),
        (lambda X, y: compare([PLS()], X, y, allowed_offset=0.1), "give a study"),
        (lambda X, y: compare([PLS()], X, y, signs={"a": 1}), "cannot keep to given signs"),
        (lambda X, y: compare([PLS()], X, y, bounds={"qality": (0, 1)}), "Did you mean 'quality'"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(*history())


def test_pls_on_the_first_half_of_the_tower_scores_near_2(shared_data):
    data = prepare(shared_data / "plants/distillation-tower.csv", targets="VapourPressure")
    table = compare([PLS(scale=True, cv="forward")], data).table
    assert 1.5 < table.test_rmse_frozen["PLS"] < 2.3
    assert table.test_rmse["Last sample"] == pytest.approx(4.13, abs=0.005)


@pytest.mark.slow
def test_a_dask_cluster_gives_identical_results():
    distributed = pytest.importorskip("distributed", reason="needs dask[distributed]")
    from joblib import parallel_config

    X, y = history()
    Y = pd.DataFrame({"quality": y, "other": y + X.c})

    def both(**options):
        return [compare(X=X, y=Y, **options).to_dict(), compare([PCR(3), PLS()], **options).to_dict()]

    expected = both()
    assert both(n_jobs=2) == expected
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        with parallel_config(backend="dask"):
            assert both(n_jobs=-1) == expected
        assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > 0


def test_results_that_are_hidden_in_two_tags_are_not_approved():
    X, y = history()
    (verdict,) = compare([PLS(2)], X[["c"]].assign(difference=y.ffill() - X.c), y, lab_delay=6).verdicts
    assert "calculated from the results" in verdict.headline
