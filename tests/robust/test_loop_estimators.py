"""How regressors and pipelines enter the loop: exactly, by their slopes, or not at all."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.decomposition import PCA
from sklearn.ensemble import (
    BaggingRegressor,
    HistGradientBoostingRegressor,
    RandomForestRegressor,
    VotingRegressor,
)
from sklearn.feature_selection import SelectFromModel
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.multioutput import MultiOutputRegressor
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures, StandardScaler

from softsensor import PCR, BayesianFIR, KalmanEstimator, cases
from softsensor.core.lti.model import LinearModel
from softsensor.core.lti.system import LinearSystem
from softsensor.datasets import make_calibration_set
from softsensor.plants import BinaryColumn
from softsensor.preprocessing import Lags

LOOP = cases.column_a_loop()
PLANT = LOOP.plant
RUNS = make_calibration_set(PLANT)
T, TU, Y = RUNS[PLANT.measurements], RUNS[PLANT.measurements + PLANT.inputs], RUNS[PLANT.outputs]
FEW = ["T32", "T10", "T21"]
POINT = PLANT.operating_point
K1 = {"process_noise": {"L": 200, "V": 200, "F": 0.01, "zF": 0.01}, "measurement_noise": 0.04}


def peaks(estimator, **reading):
    return list(LOOP.analyze(estimator, **reading).peaks.values())


def as_model(system):
    return LinearModel(system, POINT[list(system.inputs)].to_numpy(), POINT[list(system.outputs)].to_numpy())


def static(gain, features=FEW):
    return as_model(LinearSystem.static(gain, features, PLANT.outputs))


def moving_average(taps, step):
    """A filter on FEW whose states are the past rows, unlike the forms that the package builds."""
    n = 3 * (len(taps) - 1)
    return as_model(
        LinearSystem(np.eye(n, k=-3), np.eye(n, 3), np.hstack(taps[1:]), taps[0], FEW, PLANT.outputs, step)
    )


def history(rows=400):
    """Rows that wander over the steady states."""
    wander = np.cumsum(np.random.default_rng(0).normal(size=(3, rows)), axis=1) / rows**0.5
    return PLANT.steady_state(
        yD=0.99 + 0.003 * wander[0], xB=0.01 + 0.003 * wander[1], zF=0.5 + wander[2] / 20
    )


@pytest.fixture(scope="module")
def pcr_peaks():
    return peaks(PCR(3).fit(T, Y))


@pytest.mark.parametrize(
    "make",
    [
        lambda: make_pipeline(PCA(3), LinearRegression()).fit(T, Y),
        lambda: make_pipeline("passthrough", StandardScaler(with_std=False), PCR(3)).fit(T, Y),
        lambda: make_pipeline(PCA(3), LinearRegression()).fit(T.to_numpy(), Y.to_numpy()),
        lambda: make_pipeline(ColumnTransformer([("T", PCA(3), PLANT.measurements)]), PCR(3)).fit(
            RUNS[["zF", "L", *T]], Y
        ),
        lambda: PCR(3).fit(T.to_numpy(), Y.to_numpy()),
        lambda: PCR(3).fit(T.iloc[:, ::-1], Y[["xB", "yD"]]),
        lambda: GridSearchCV(PCR(), {"n_components": [1, 3]}, cv=[(range(15), range(16))]).fit(
            T, Y[["xB", "yD"]]
        ),
        lambda: MultiOutputRegressor(PCR(3)).fit(T, Y),
        lambda: TransformedTargetRegressor(PCR(3), transformer=StandardScaler()).fit(T, Y),
    ],
)
def test_every_spelling_of_pcr_enters_exactly(make, pcr_peaks):
    result = LOOP.analyze(make())
    assert not result.linearized
    assert_allclose(list(result.peaks.values()), pcr_peaks, rtol=1e-7)


def test_unnamed_estimates_in_another_order_are_recognised():
    expected = peaks(static(LinearRegression().fit(T[FEW], Y).coef_))
    swapped = LinearRegression().fit(T[FEW], Y[["xB", "yD"]])
    with pytest.warns(UserWarning, match="order 'xB', 'yD'"):
        assert_allclose(peaks(swapped), expected, rtol=1e-7)
    assert_allclose(peaks(swapped, targets=["xB", "yD"]), expected, rtol=1e-7)


def test_unnamed_subsets_need_names():
    estimator = LinearRegression().fit(T[FEW].to_numpy(), Y["xB"].to_numpy())
    with pytest.raises(ValueError, match="features="):
        LOOP.analyze(estimator)
    with pytest.raises(ValueError, match="targets="):
        LOOP.analyze(estimator, features=FEW)
    assert_allclose(
        peaks(estimator, features=FEW, targets="xB"), peaks(PCR(3).fit(T[FEW], Y["xB"])), rtol=1e-7
    )


def test_a_sites_own_tags_can_be_mapped_but_not_shuffled():
    tagged = PCR(3).fit(T[FEW].set_axis(["TI1", "TI2", "TI3"], axis=1), Y.set_axis(["AI1", "AI2"], axis=1))
    named = PCR(3).fit(T[FEW], Y)
    with pytest.raises(ValueError, match="named 'TI1'"):
        LOOP.analyze(tagged)
    assert_allclose(peaks(tagged, features=FEW, targets=PLANT.outputs), peaks(named))
    with pytest.raises(ValueError, match="in that order"):
        LOOP.analyze(named, features=FEW[::-1])
    with pytest.raises(ValueError, match="in that order"):
        LOOP.analyze(named, targets=["xB", "yD"])


@pytest.mark.parametrize("sample_time", [None, 0.25])
def test_a_filter_keeps_its_dynamics_inside_other_steps(sample_time):
    bare = KalmanEstimator(PLANT, **K1, sample_time=sample_time)
    wrapped = TransformedTargetRegressor(
        make_pipeline(StandardScaler(with_std=False), bare), transformer=StandardScaler(with_std=False)
    )
    result = LOOP.analyze(wrapped.fit(TU, Y))
    assert result.peaks["nominal_estimation"] < 0.2 and not result.linearized
    assert_allclose(list(result.peaks.values()), peaks(bare.fit(TU, Y)), rtol=1e-6)


def test_a_continuous_filter_that_cannot_be_reached_is_refused():
    voting = VotingRegressor([("a", KalmanEstimator(PLANT, **K1)), ("b", Ridge())])
    voting.estimators_ = [KalmanEstimator(PLANT, **K1).fit(T, Y["yD"]), Ridge().fit(T, Y["yD"])]
    with pytest.raises(ValueError, match="wraps a continuous KalmanEstimator"):
        LOOP.analyze(voting, targets="yD")


def test_logarithms_enter_by_their_exact_slopes():
    inner = make_pipeline(FunctionTransformer(lambda X: np.log(X - 68.7)), LinearRegression())
    estimator = TransformedTargetRegressor(inner, func=np.log, inverse_func=np.exp).fit(T[FEW], Y)
    value = estimator.predict(POINT[FEW].to_frame().T)[0]
    gain = value[:, None] * estimator.regressor_[-1].coef_ / (POINT[FEW].to_numpy() - 68.7)
    result = LOOP.analyze(estimator)
    assert result.linearized
    assert_allclose(list(result.peaks.values()), peaks(static(gain)), rtol=1e-6)
    assert_allclose(result.bias, POINT[PLANT.outputs] - value)


def test_a_gaussian_process_enters_by_its_exact_slopes():
    runs = make_calibration_set(BinaryColumn(), "random", n_runs=40, random_state=0)
    process = GaussianProcessRegressor(RBF(6.0), alpha=1e-8, optimizer=None).fit(
        runs[FEW], runs[["yD", "xB"]]
    )
    apart = process.X_train_ - POINT[FEW].to_numpy()
    gain = process.alpha_.T @ (np.exp(-(apart**2).sum(axis=1, keepdims=True) / 72) * apart / 36)
    assert_allclose(peaks(process), peaks(static(gain)), rtol=1e-4)


def test_a_product_of_signals_is_not_taken_for_linear():
    runs = make_calibration_set(BinaryColumn(), "random", random_state=0)
    pipeline = make_pipeline(PolynomialFeatures(interaction_only=True), LinearRegression())
    assert LOOP.analyze(pipeline.fit(runs[FEW], runs[PLANT.outputs])).linearized


def test_the_wide_range_pipeline_is_stable_in_the_loop():
    runs = make_calibration_set(BinaryColumn(), "space-filling", noise=0.1, random_state=0)
    result = LOOP.analyze(cases.column_a_regressor().fit(runs[PLANT.measurements], runs[PLANT.outputs]))
    assert result.stable and result.linearized


class Custom(RegressorMixin, BaseEstimator):
    def __init__(self, function):
        self.function = function

    def fit(self, X, y):
        self.n_features_in_ = X.shape[1]
        return self

    def predict(self, X):
        return self.function(pd.DataFrame(X[:, [31, 9]] - POINT[["T32", "T10"]].to_numpy()))


@pytest.mark.parametrize(
    ("estimator", "reason"),
    [
        (RandomForestRegressor(3), "decision trees"),
        (BaggingRegressor(n_estimators=2), "decision trees"),
        (
            make_pipeline(PCA(3), MultiOutputRegressor(HistGradientBoostingRegressor(max_iter=2))),
            "decision trees",
        ),
        (KNeighborsRegressor(weights="distance"), "neighbours"),
        (Custom(np.round), "staircase"),
        (Custom(np.abs), "corner"),
        (Custom(np.sign), "jump"),
        (Custom(lambda X: X.rolling(3, center=True, min_periods=1).mean()), "later rows"),
        (Custom(lambda X: X - X.mean()), "later rows"),
        (Custom(lambda X: X + 0.001 * X.shift(1500).bfill()), "more than 1,024 rows"),
        (Custom(lambda X: X + 0.001 * X.shift(5000).fillna(X.iloc[0])), "more than 1,024 rows"),
        (Custom(np.log), "finite"),
    ],
)
def test_no_usable_slope_is_refused_with_the_reason(estimator, reason):
    with pytest.raises(ValueError, match=f"no usable slope.*{reason}"):
        LOOP.analyze(estimator.fit(T, Y))


def test_single_precision_is_no_staircase():
    gain = PCR(2).fit(T[["T32", "T10"]], Y).coef_
    rounded = Custom(lambda X: (X.to_numpy() @ gain.T + [0.99, 0.01]).astype("float32")).fit(T, Y)
    assert_allclose(peaks(rounded), peaks(static(gain, ["T32", "T10"])), rtol=0.01)


def test_trees_that_only_chose_the_columns_are_no_obstacle():
    chooser = SelectFromModel(RandomForestRegressor(5, random_state=0), max_features=8, threshold=-np.inf)
    assert not LOOP.analyze(make_pipeline(chooser, PCR(3)).fit(T, Y)).linearized


@pytest.mark.parametrize("thing", [PCR(3), PCR, "PCR", make_pipeline(PCA(3), Ridge())])
def test_only_fitted_regressors_are_taken(thing):
    with pytest.raises(ValueError, match="fitted"):
        LOOP.analyze(thing)


def test_lags_enter_exactly_and_need_their_spacing():
    rows = history()
    pipeline = make_pipeline(Lags([0, 1, 4]), Ridge(0.3)).fit(rows[FEW], rows[PLANT.outputs])
    with pytest.raises(ValueError, match=r"reads 4 earlier rows.*sample_time="):
        LOOP.analyze(pipeline)
    taps = np.zeros((5, 2, 3))
    taps[[0, 1, 4]] = np.hsplit(pipeline[-1].coef_, 3)
    expected = peaks(moving_average(taps, 0.2))
    assert np.isfinite(expected).all()
    assert_allclose(peaks(pipeline, sample_time=0.2), expected, rtol=1e-6)


def test_bayesian_fir_enters_with_its_memory():
    rows = history()
    targets = rows[PLANT.outputs].rolling(3, min_periods=1).mean()
    estimator = BayesianFIR(12, sample_time=0.1).fit(rows[FEW], targets)
    result = LOOP.analyze(estimator)
    assert result.stable and result.sample_time == 0.1
    expected = peaks(moving_average(estimator.impulse_response_, 0.1))
    assert_allclose(list(result.peaks.values()), expected, rtol=1e-6)
    behind = make_pipeline(StandardScaler(), BayesianFIR(12, sample_time=0.1)).fit(rows[FEW], targets)
    assert_allclose(peaks(behind), expected, rtol=1e-3)


@pytest.mark.slow
def test_over_a_thousand_states_equal_the_lag_that_they_spell_out():
    gain, decay = PCR(3).fit(T[FEW], Y).coef_, 0.95
    taps = (1 - decay) * decay ** np.arange(420)[:, None, None] * gain
    lag = LinearSystem(
        decay * np.eye(2), (1 - decay) * gain, decay * np.eye(2), taps[0], FEW, PLANT.outputs, 0.02
    )
    assert np.isfinite(peaks(as_model(lag))).all()
    assert_allclose(peaks(moving_average(taps, 0.02)), peaks(as_model(lag)), rtol=1e-4)
    with pytest.raises(ValueError, match="at most 3,000"):
        LOOP.analyze(moving_average(np.zeros((1002, 2, 3)), 0.02))
