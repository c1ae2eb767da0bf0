"""However the rows come, cut, padded or with a stray time, the estimates are those of one long run."""

import copy
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from softsensor import PLS, BayesianFIR, DataWarning, SoftSensor

MONTH = pd.Timedelta(days=30)


@pytest.fixture(scope="module")
def log(plant_log):
    X, y, _ = plant_log()
    X.iloc[640:650, 2], X.iloc[700:712], X.iloc[780:800, 4] = np.nan, np.nan, X.iloc[780, 4]
    y.iloc[750:] += 0.4
    kept = X.index.delete(slice(820, 826))
    return X.loc[kept], y.loc[kept]


@pytest.fixture(scope="module", params=[PLS(3), BayesianFIR(memory=8)], ids=["plain", "tracker"])
def fitted(log, request):
    X, y = log
    return SoftSensor(request.param, "40min").fit(X[:600], y[:600])


@pytest.fixture
def sensor(fitted):
    return copy.deepcopy(fitted)


def as_table(y):
    """Return the results as a laboratory lists them: off the grid, and each with its own delay."""
    table = y[600:].rename_axis("sampled").reset_index().melt("sampled", var_name="target").dropna()
    random = np.random.default_rng(0)
    table["sampled"] += pd.to_timedelta(random.integers(0, 60, len(table)), "s")
    table["arrived"] = table.sampled + pd.to_timedelta(random.integers(1, 90, len(table)), "min")
    return table.assign(sample_id=table.sampled.astype(str))


@pytest.mark.parametrize("seed", range(6))
def test_any_cutting_gives_the_estimates_of_one_long_run(log, sensor, seed):
    (X, y), random = log, np.random.default_rng(seed)
    results, pieces = as_table(y), []
    whole = sensor.replay(X[600:], results=results).to_frame()
    cuts = [600, *np.sort(random.integers(601, len(X), 9)), len(X)]
    for start, stop in pairwise(cuts):
        export = X[start - random.integers(0, 30) : stop]
        known = results[results.arrived <= X.index[stop - 1]].sample(frac=1, random_state=seed)
        # Some exports are padded with empty rows, and some end in a row from the future.
        if (kind := random.integers(3)) == 1:
            export = export.reindex(export.index.union(X.index[stop : stop + 50]))
        elif kind == 2:
            export = pd.concat([export, X[:1].set_axis([X.index[stop - 1] + MONTH])])
        pieces.append(sensor.catch_up(export, results=known).to_frame())
        sensor = SoftSensor.loads(sensor.dumps()) if random.random() < 0.2 else sensor
    merged = pd.concat(pieces)
    merged = merged[~merged.index.duplicated(keep="last")].loc[whole.index]
    pd.testing.assert_frame_equal(merged, whole, check_exact=True, check_freq=False)


def test_results_that_come_in_a_later_export_count_as_if_on_time(log, sensor):
    X, y = log
    whole = sensor.replay(X[600:], y[600:])
    sensor.catch_up(X[600:690])
    assert_array_equal(sensor.catch_up(X[600:], y[600:]).upper, whole.upper[90:])


@pytest.mark.parametrize("ahead", [MONTH, pd.Timedelta("2min")])
@pytest.mark.parametrize("empty", [False, True])
def test_neither_a_future_time_nor_an_empty_row_blocks_step(log, sensor, ahead, empty):
    X, y = log
    for _, row in X[600:610].iterrows():
        sensor.step(row)
    undisturbed = copy.deepcopy(sensor)
    sensor.step(row * np.nan if empty else row + 1, row.name + ahead)
    for each in (sensor, undisturbed):
        each.add_result(y.top.iloc[605], X.index[605], "top")
    sensor = SoftSensor.loads(sensor.dumps())
    for _, row in X[610:680].iterrows():
        assert sensor.step(row) == undisturbed.step(row)


def test_a_real_gap_is_confirmed_by_the_rows_after_it(log, sensor):
    X = log[0][600:605].shift(freq=MONTH)
    for _, row in X.iterrows():
        assert np.isfinite(sensor.step(row).estimate["top"])
    assert sensor.state_.time == X.index[-1]
    with pytest.raises(ValueError, match="does not come after"):
        sensor.step(row, X.index[0] - pd.Timedelta("1h"))


def test_padding_and_a_stray_time_in_training_do_not_set_the_clock(log):
    X, y = (part[:600] for part in log)
    index = X.index.union(pd.date_range(X.index[-1], periods=500, freq="min")).union([X.index[-1] + MONTH])
    padded = X.reindex(index)
    assert SoftSensor(PLS(3)).fit(padded[:-1], y.reindex(index[:-1])).state_.time == X.index[-1]
    padded.iloc[-1] = X.iloc[0]
    with pytest.warns(DataWarning, match="the time 2025-01-31 09:59:00 seems to be wrong"):
        assert SoftSensor(PLS(3)).fit(padded, y.reindex(index)).state_.time == X.index[-1]


def test_an_export_a_little_off_the_grid_follows_the_last(log, sensor):
    X = log[0]
    sensor.catch_up(X[600:620])
    run = sensor.catch_up(X[615:630].shift(freq="10s"))
    assert set(run.status) == {"Good"}
    assert run.status.index[-10] == X.index[620] + pd.Timedelta("10s")


def test_peek_is_the_next_step_and_changes_nothing(log, sensor):
    X = log[0]
    unpeeked = copy.deepcopy(sensor)
    for time, row in X[600:830].iterrows():
        sensor.peek(row + 5, time - pd.Timedelta("70s"), quality={"T1": "Bad"})
        assert repr(sensor.peek(row)) == repr(sensor.step(row)) == repr(unpeeked.step(row))
    assert sensor.dumps() == unpeeked.dumps()


def test_other_frames_are_read_by_name_and_time(log, sensor):
    polars = pytest.importorskip("polars")
    X, y = log
    expected = sensor.replay(X[600:650], y[600:650]).estimate
    turned = (
        polars.from_pandas(part[600:650].iloc[:, ::-1].rename_axis("time").reset_index()) for part in log
    )
    assert_allclose(sensor.replay(*turned).estimate, expected)
    overlapping = X[550:650].set_axis(pd.Index(X.index[550:650], dtype="timestamp[us][pyarrow]"))
    arrivals = pd.Series(X.index[550:650] + pd.Timedelta("40min"), overlapping.index)
    assert_allclose(sensor.catch_up(overlapping, y[550:650], arrivals=arrivals).estimate, expected)
