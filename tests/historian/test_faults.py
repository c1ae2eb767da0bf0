import numpy as np
import pandas as pd
import pytest

from softsensor.historian import estimate_dead_times, find_faults, prepare
from softsensor.online import find_unusable

ROWS = 4000
INDEX = pd.date_range("2024-03-01", periods=ROWS, freq="min")


def wandering(random, memory=0.98):
    from scipy.signal import lfilter

    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], random.normal(size=ROWS))


@pytest.fixture
def healthy():
    random = np.random.default_rng(0)
    tags = {
        name: 50 + wandering(random) + 0.1 * random.normal(size=ROWS) for name in ("F1", "F2", "T1", "T2")
    }
    return pd.DataFrame(tags, INDEX).round(3)


def rows(flags):
    return list(np.flatnonzero(flags))


def test_healthy_tags_of_all_kinds_raise_no_flag(healthy):
    X = healthy.assign(
        setpoint=np.repeat([5.0, 6, 5.5, 7], ROWS // 4),
        analyser=np.repeat(healthy["F1"].to_numpy()[::20] + 1, 20),
        coarse=healthy["T1"].round(1),
        smooth=np.sin(np.arange(ROWS) / 200).round(3),
    )
    faults = find_faults(X)
    for flags in (faults.frozen, faults.spikes, faults.out_of_range, faults.interpolated, faults.shutdown):
        assert not flags.to_numpy().any()
    assert faults.duplicates == {}


def test_each_fault_is_found_where_it_is(healthy):
    X = healthy.copy()
    X.iloc[100:160, 0] = X.iloc[100, 0]
    X.iloc[[500, 900, 901], 1] += 8
    X.iloc[700, 2] = -9999
    X.iloc[1000:1041, 3] = np.linspace(X.iloc[1000, 3], X.iloc[1040, 3], 41).round(3)
    X["F2 again"], X["T1 in °F"] = X["F2"], (X["T1"] * 1.8 + 32).round(3)
    faults = find_faults(X)
    assert rows(faults.frozen["F1"]) == list(range(100, 160))
    assert rows(faults.spikes["F2"]) == [500, 900, 901]
    assert rows(faults.out_of_range["T1"]) == [700]
    assert rows(faults.interpolated["T2"]) == list(range(1001, 1040))
    assert faults.duplicates == {"F2 again": "F2", "T1 in °F": "T1"}
    assert rows(find_faults(X, limits={"F1": (None, 51)}).out_of_range["F1"]) == rows(X["F1"] > 51)
    problems = prepare(X).quality["Problems"]
    assert problems["F1"] == "frozen for 60 values in 1 stretch"
    assert problems["F2 again"] == "3 spikes; duplicates F2"


def test_a_shutdown_is_found_and_the_note_says_how_to_exclude_it(healthy):
    healthy.iloc[2000:2300, :2] = 0.0
    assert rows(find_faults(healthy).shutdown) == list(range(2000, 2300))
    note = next(note for note in prepare(healthy).notes if "shut down" in note)
    assert rows(~prepare(healthy, exclude_periods=note.split("'")[1]).kept) == list(range(2000, 2300))


def test_steady_periods():
    random = np.random.default_rng(1)
    level = np.interp(np.arange(ROWS), [1000, 1100], [50, 60])
    X = pd.DataFrame({name: level + 0.1 * random.normal(size=ROWS) for name in ("A", "B", "y")}, INDEX)
    steady = find_faults(X).steady.to_numpy()
    assert not steady[1020:1110].any()
    assert steady[30:1000].all() and steady[1140:].all()
    samples = prepare(X, targets="y", steady_only=True).y["y"]
    assert (samples.iloc[1020:1110].count(), samples.iloc[1140:].count()) == (0, ROWS - 1140)


def test_holding_a_slow_tag_on_a_fine_grid_does_not_freeze_it(healthy):
    assert set(prepare(healthy[::30], every="1min").quality["Problems"]) == {""}


@pytest.mark.parametrize("seed", range(4))
def test_dead_times_to_a_sparse_drifting_target(seed):
    random = np.random.default_rng(seed)
    X = pd.DataFrame({name: wandering(random, 0.9) for name in ("A", "B", "idle")}, INDEX)
    y = X["A"].shift(17) - 0.6 * X["B"].shift(42) + np.linspace(0, 20, ROWS) + 0.1 * random.normal(size=ROWS)
    X.iloc[::97, 0] = np.nan
    found = estimate_dead_times(X, y.where(np.arange(ROWS) % 15 == 0), max_lag="1h")
    assert list(found["dead_time"][:2]) == [pd.Timedelta("17min"), pd.Timedelta("42min")]
    assert list(found["reliable"]) == [True, True, False]
    assert found.loc["A", "correlation"] > 0 > found.loc["B", "correlation"]


def test_dead_times_refuse_what_cannot_give_them(healthy):
    with pytest.raises(ValueError, match="need 10 samples"):
        estimate_dead_times(healthy, healthy["F1"][::1000])
    uneven = healthy.drop(INDEX[5])
    with pytest.raises(ValueError, match="evenly spaced"):
        estimate_dead_times(uneven, uneven["F1"])


# Each threshold that the manual states is met from both sides, on signals whose statistics are known exactly.
SAWTOOTH = 50.0 + np.arange(400) % 2


def flags(kind, values):
    return rows(getattr(find_faults(pd.DataFrame({"A": values})), kind)["A"])


@pytest.mark.parametrize("usual", [1, 3])
def test_frozen_is_ten_times_the_usual_stay(usual):
    for length, flagged in ((10 * usual, True), (10 * usual - 1, False)):
        values = np.insert(np.repeat(SAWTOOTH, usual), 30 * usual, [57.0] * length)
        assert len(flags("frozen", values)) == length * flagged


def test_a_spike_is_one_or_two_values_four_larger_moves_away():
    for height, width, flagged in ((4.01, 1, True), (4.01, 2, True), (3.99, 1, False), (4.01, 3, False)):
        values = SAWTOOTH.copy()
        values[100 : 100 + width] = 51 + height
        assert len(flags("spikes", values)) == width * flagged


def test_out_of_range_is_ten_widths_beyond_the_bulk():
    assert [
        flags("out_of_range", np.r_[SAWTOOTH - 50, value]) for value in (11.01, 10.99, -10.01, -9.99)
    ] == [[400], []] * 2


def test_interpolated_is_eight_values_on_a_line():
    for count, flagged in ((8, True), (7, False)):
        values = np.insert(SAWTOOTH, 100, 60 + 0.25 * np.arange(count))
        assert len(flags("interpolated", values)) == (count - 2) * flagged


def test_a_duplicate_differs_by_half_a_percent_of_the_usual_move():
    first = np.linspace(-100, 100, 401)
    for slip, flagged in ((0.24, True), (0.26, False)):
        assert (
            bool(find_faults(pd.DataFrame({"A": first, "B": first + slip * (first == 0)})).duplicates)
            == flagged
        )


@pytest.mark.parametrize(("tags", "flows", "down"), [(10, 2, 100), (13, 3, 100), (10, 1, 0)])
def test_inspect_and_fit_find_the_same_shutdown(tags, flows, down):
    random = np.random.default_rng(tags)
    X = pd.DataFrame({f"T{k}": 50 + wandering(random) for k in range(tags)}, INDEX)
    y = (X["T5"] + 0.1 * random.normal(size=ROWS)).where(np.arange(ROWS) % 20 == 0).rename("y")
    X.iloc[1000:1100, :flows], y.iloc[1000:1100] = 0.0, np.nan
    assert (
        rows(find_unusable(X, y).stopped) == rows(find_faults(X).shutdown) == list(range(1000, 1000 + down))
    )
    notes = " ".join(prepare(X.assign(y=y), targets="y").notes)
    assert ("shut down on 100 rows" in notes) == bool(down)


@pytest.mark.parametrize(("moving", "unsteady"), [(10, 0), (11, 29)])
def test_steady_is_nine_tags_in_ten_still_for_thirty_rows(moving, unsteady):
    X = np.full((200, 100), 5.0)
    X[100:, :moving] = 6
    assert (~find_faults(pd.DataFrame(X).add_prefix("T")).steady[50:]).sum() == unsteady
