"""However a history is cut into exports, the estimates are those of one long run."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

STEP = pd.Timedelta("5min")


def with_trouble(X, random):
    """A lost tag, error text, blank rows and an outage that left no rows at all."""
    X, starts = X.astype(object), random.choice(np.arange(610, 860, 20), 4, replace=False)
    X.iloc[starts[0] : starts[0] + 15, 1] = np.nan
    X.iloc[starts[1] : starts[1] + 8, 2] = "I/O Timeout"
    X.iloc[starts[2] : starts[2] + 4] = np.nan
    return X.drop(X.index[starts[3] : starts[3] + 11])


def off_the_grid(X, random):
    late = pd.to_timedelta(random.integers(100, 140, len(X)) * (np.arange(len(X)) >= 600), "s")
    return X.set_axis(X.index + late).rename_axis("Time")


def by_exception(X, random):
    """A long table in which each tag has its own times, and one is recorded seldom."""
    parts = []
    for tag, share in zip(X, [1, 0.9, 0.8, 0.15], strict=True):
        values = X[tag][random.random(len(X)) < share]
        times = values.index - pd.to_timedelta(random.integers(0, 240, len(values)), "s")
        parts.append(pd.DataFrame({"Tag": tag, "Value": values.to_numpy()}, times))
    return pd.concat(parts).sort_index(kind="stable").rename_axis("Time")


def uneven(X, random):
    return X[(random.random(len(X)) < 0.5) | (np.arange(len(X)) % 12 == 0) | (np.arange(len(X)) > 890)]


def cuts(times, random):
    """Yield the start and end of each export. Some overlap, some are repeated, and some hold one row."""
    edges = np.sort(random.choice(np.arange(2, len(times) - 2), 5, replace=False))
    for start, end in pairwise(sorted({0, *edges, edges[2] + 1, len(times)})):
        overlap = random.choice([0, 0, 3, 40])
        yield from [(times[max(start - overlap, 0)], times[end - 1])] * random.choice([1, 1, 1, 2])


def assert_same(pieces, whole):
    pd.testing.assert_frame_equal(pieces, whole, rtol=1e-9)
    assert (whole["status"] == "Good").mean() > 0.5


@pytest.mark.parametrize(
    ("plant", "recorded", "estimator"),
    [
        (0, with_trouble, "fir"),
        (1, off_the_grid, "pls"),
        (2, by_exception, "sparse"),
        (3, uneven, "pls"),
        *[
            pytest.param(seed, recorded, estimator, marks=pytest.mark.slow)
            for seed, (recorded, estimator) in enumerate(
                [
                    (with_trouble, "adaptive"),
                    (with_trouble, "kalman"),
                    (by_exception, "fir"),
                    (off_the_grid, "fir"),
                ],
                4,
            )
        ],
    ],
    indirect=["plant"],
)
def test_any_cutting_gives_the_estimates_of_one_long_run(plant, recorded, estimator, request):
    random = np.random.default_rng(request.node.callspec.params["plant"])
    history, end = recorded(plant.X, random), plant.past.index[-1]
    # The last results of the training period are still in the laboratory, so `fit` does not see them.
    plant.fit(X=history[:end], y=plant.y[: end - pd.Timedelta("3h")], estimator=estimator)
    new = history[history.index > end]
    whole = plant.update(new, plant.y)
    assert " used" in plant.said
    plant.start_again()
    previous = end
    for first, last in cuts(new.index.unique(), random):
        # Results come in the first file after they are known, or sooner, and perhaps again.
        since = previous - pd.Timedelta(str(random.choice(["3h", "9h", "30D"])))
        until = last + STEP - pd.Timedelta(str(random.choice(["3h", "0h"])))
        pieces, previous = plant.update(new[first:last], plant.y[since:until]), last
    assert_same(pieces, whole)


def test_a_result_sampled_before_the_export_is_used(plant):
    plant.fit(delay="8h")
    whole = plant.predict(plant.new, plant.y)
    for start in range(0, 300, 50):
        rows = plant.new[start : start + 50]
        pieces = plant.update(
            rows, plant.y[rows.index[0] - pd.Timedelta("9h") : rows.index[-1] - pd.Timedelta("8h")]
        )
    assert " used" in plant.said
    assert_same(pieces, whole)


@pytest.mark.slow
def test_a_held_analyser_counts_each_value_once_across_the_cuts(plant):
    table = plant.X.assign(Purity=plant.y.reindex(plant.X.index).ffill())
    plant.fit(X=table[:600], y=None, delay="10min")
    whole = plant.predict(table[600:], None, "--target", "Purity")
    assert "25 used" in plant.said
    for start, end in [(600, 643), (643, 700), (690, 777), (777, 900)]:
        pieces = plant.update(table[start:end], None, "--target", "Purity")
    assert_same(pieces, whole)


@pytest.mark.slow
def test_a_long_overlap_counts_no_result_twice(plant):
    table = plant.X.assign(Purity=plant.truth)
    plant.fit(X=table[:600], y=None, estimator="fir", delay="10min")
    whole = plant.predict(table[600:], None, "--target", "Purity")
    for end in (800, 900):
        pieces = plant.update(table[:end], None, "--target", "Purity")
    assert_same(pieces, whole)


def test_a_state_that_was_recorded_in_an_earlier_export_still_holds(plant):
    pump = pd.Series(
        {
            plant.X.index[k]: state
            for k, state in [(0, "ON"), (100, "OFF"), (110, "ON"), (700, "OFF"), (760, "ON")]
        }
    )
    table = plant.X.assign(Pump=pump)
    plant.fit("--where", "Pump == ON", X=table[:600])
    plant.update(table[600:650], plant.y)
    plant.update(table[650:720], plant.y)
    found = plant.update(table[720:], plant.y)
    assert list(np.flatnonzero(found["Purity"].isna())) == list(range(100, 160))
    assert set(found["reason"][100:160]) == {"The condition Pump == ON is not met"}
    assert (found["status"][:100] == "Good").mean() > 0.9


def test_a_condition_is_followed_through_a_run_that_has_another(plant):
    changes = {plant.X.index[k]: state for k, state in [(0, "ON"), (100, "OFF"), (110, "ON"), (620, "OFF")]}
    table = plant.X.assign(Pump=pd.Series(changes))
    plant.fit("--where", "Pump == ON", X=table[:600])
    assert plant.update(table[600:650], plant.y, "--where", "F > 0")["Purity"].notna().all()
    assert set(plant.update(table[650:660], plant.y)["reason"][50:]) == {
        "The condition Pump == ON is not met"
    }
