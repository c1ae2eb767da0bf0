import numpy as np
import pandas as pd
import pytest

from softsensor.comparison.on_data.choice import choose, implausible
from softsensor.comparison.on_data.leaks import Copy, find_copies
from softsensor.comparison.on_data.periods import Periods

FOLDS = [slice(0, 50), slice(50, 100), slice(100, 150)]
ADAPTIVE = np.random.default_rng(0).normal(size=150)


def scaled(*factors):
    return ADAPTIVE * np.repeat(factors, 50)


@pytest.mark.parametrize(
    ("rival", "errors", "chosen"),
    [
        ("Kalman", scaled(0.8, 0.8, 0.8), "Kalman"),
        ("Kalman", scaled(0.97, 0.97, 0.97), "Adaptive"),
        ("Kalman", scaled(0.3, 0.3, 1.02), "Adaptive"),
        ("Kalman", scaled(1.1, 0.3, 0.3), "Adaptive"),
        ("Sparse linear", scaled(1, 0.99, 0.99), "Sparse linear"),
        ("Sparse linear", scaled(1.03, 1.03, 1), "Adaptive"),
    ],
)
def test_the_adaptive_model_is_left_only_for_a_clearly_better_or_a_simpler_one(rival, errors, chosen):
    assert choose({"Adaptive": ADAPTIVE, rival: errors}, FOLDS, 0, defaults=True).name == chosen


def test_a_lucky_lead_is_seldom_followed():
    random, left = np.random.default_rng(1), 0
    for _ in range(40):
        errors = {name: random.normal(size=150) for name in ("Adaptive", "Kalman", "Bayesian FIR", "PLS")}
        left += choose(errors, FOLDS, 0, defaults=True).name != "Adaptive"
    # Taking the least error would leave it 30 times.
    assert left <= 8


def test_a_lone_wrong_result_is_passed_over_but_not_a_lasting_upset():
    lone, lasting = ADAPTIVE[:28].copy(), ADAPTIVE[:28].copy()
    lone[5] = lasting[5:7] = 30
    assert list(np.flatnonzero(implausible([lone, lone, ADAPTIVE[:28]]))) == [5]
    assert not implausible([lasting]).any()
    assert not implausible([ADAPTIVE]).any()


def test_among_a_users_own_estimators_the_least_error_wins():
    assert choose({"Adaptive": ADAPTIVE, "Mine": 0.99 * ADAPTIVE}, FOLDS, 0, defaults=False).name == "Mine"


@pytest.mark.parametrize(("samples", "folds"), [(12, 1), (44, 2), (300, 3)])
def test_the_folds_follow_each_other_and_end_before_the_test(samples, folds):
    y = pd.Series(np.arange(5.0 * samples)).where(lambda rows: rows % 5 == 0)
    periods = Periods.of(y.index.to_frame(), y, None, 7, 0.5)
    assert len(periods.starts) == folds
    scored = [periods.scored(*span) for span in periods.spans]
    assert list(np.concatenate(scored[:-1])) == list(periods.validation_rows)
    assert [list(periods.validation_rows[fold]) for fold in periods.folds] == list(map(list, scored[:-1]))
    assert periods.validation_rows.max() + 7 <= periods.test == scored[-1][0]
    assert periods.known_before(periods.test).max() == periods.test - 10


def results(every):
    walk = pd.Series(np.exp(0.1 * np.random.default_rng(2).normal(size=1500).cumsum()))
    return walk, walk.where(walk.index % every == 0)


@pytest.mark.parametrize("every", [1, 12])
@pytest.mark.parametrize("shift", [-30, -1, 0, 5, 100])
def test_a_copy_is_found_at_its_shift(every, shift):
    walk, y = results(every)
    copy = (100 * y + 3).round(2).shift(shift).ffill()
    noisy = walk + 0.02 * walk.std() * np.random.default_rng(3).normal(size=len(y))
    assert find_copies(y, pd.DataFrame({"copy": copy, "tray": noisy})) == [Copy("copy", shift)]


def test_a_copy_is_found_as_a_logarithm_and_with_some_results_missing_or_corrected():
    _, y = results(12)
    patchy = y.where(y.index % 120 > 0, 1.0).where(y.index < 1200).shift(2)
    assert find_copies(y, pd.DataFrame({"log": np.log(y).ffill(), "patchy": patchy})) == [
        Copy("log", 0),
        Copy("patchy", 2),
    ]
