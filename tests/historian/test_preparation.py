import hashlib
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from softsensor.historian import align, prepare, read_historian, read_lab

NAN = np.nan
START = pd.Timestamp("2024-03-01")


def at(minutes, **columns):
    return pd.DataFrame(columns, START + pd.to_timedelta(minutes, unit="min"))


def events(seed, tags=4, count=400):
    random = np.random.default_rng(seed)
    times = START + pd.to_timedelta(np.sort(random.choice(3_600_000, count, replace=False)) * 10, unit="ms")
    names = np.char.add("FI", random.integers(tags, size=count).astype(str))
    return pd.DataFrame({"Time": times, "Tag": names, "Value": random.normal(size=count)})


@pytest.mark.parametrize("seed", range(5))
def test_the_grid_matches_pandas_as_of(seed):
    long = events(seed)
    X, _ = align(read_historian(long), every="2min", hold="7min")
    for tag, own in long.groupby("Tag"):
        expected = own.set_index("Time")["Value"].reindex(
            X.index, method="ffill", tolerance=pd.Timedelta("7min")
        )
        assert_array_equal(X[tag], expected)
    assert_array_equal(read_historian(long, every="2min", hold="7min"), X)


@pytest.mark.parametrize("seed", range(5))
def test_no_row_depends_on_a_later_one(seed):
    long = events(seed, count=150)
    long.loc[::17, "Value"] = NAN
    whole, part = (prepare(each, every="1min").X for each in (long, long[:70]))
    pd.testing.assert_frame_equal(part, whole.loc[part.index, part.columns])


def test_a_bad_value_ends_the_hold_and_another_tags_row_does_not(write):
    path = write("""
        Time,Tag,Value
        2024-03-01 00:00,A,1
        2024-03-01 00:01,B,5
        2024-03-01 00:02,A,Comm Fail
        2024-03-01 00:04,A,2
        """)
    for source in (path, read_historian(path), read_historian(path)[["A", "B"]].copy()):
        assert_array_equal(align(source, every="1min")[0].T, [[1, 1, NAN, NAN, 2], [NAN, 5, 5, 5, 5]])


def test_gaps_in_a_sampled_table_stay_gaps_while_slow_tags_are_held():
    minutes = [m for m in range(20) if m not in (12, 13)]
    fast = [NAN if m == 7 else m**2 for m in minutes]
    X = prepare(at(minutes, fast=fast, slow=[m if m % 5 == 0 else NAN for m in minutes])).X
    assert_array_equal(X["fast"], [NAN if m in (7, 12, 13) else m**2 for m in range(20)])
    assert_array_equal(X["slow"], np.arange(20) // 5 * 5)


def test_the_default_hold_ends_in_a_long_outage():
    X, _ = align(at([*np.arange(60) + 0.5, 600], A=1.0), every="1min")
    assert X["A"].loc[: START + pd.Timedelta("74min")].notna().all()
    assert X["A"].loc[START + pd.Timedelta("75min") :].count() == 1


def test_samples_go_to_the_row_at_or_before_their_time():
    lab = at([-9, 2.9, 5.2, 5.7, 99], xB=[9.0, 1.0, 2.0, 4.0, 9.0])
    X, y = align(at(range(8), T=np.arange(8.0)), read_lab(lab), every="1min")
    assert_array_equal(y["xB"], [NAN, NAN, 1, NAN, NAN, 3, NAN, NAN])
    assert X.index.equals(y.index)
    assert any("2 samples outside" in note for note in y.attrs["notes"])


def test_a_held_analyser_counts_once_and_equal_results_count_each():
    tags = at(range(12), T=np.arange(12.0) ** 2, xB=np.repeat([1.0, 2.0, 1.0], 4))
    assert prepare(tags, targets="xB").y["xB"].dropna().to_dict() == at([0, 4, 8], x=[1, 2, 1])["x"].to_dict()
    assert align(tags[["T"]], tags[["xB"]])[1]["xB"].count() == 3
    assert prepare(tags, targets="xB", held=False).y["xB"].count() == 12
    lab = at(np.arange(8) * 480, xB=[0.1, 0.1, 0.1, 0.2, 0.1, 0.1, 0.1, 0.3])
    assert align(at(np.arange(400) * 10, T=1.0), lab)[1]["xB"].count() == 8


def test_zoned_and_unzoned_times_do_not_mix():
    tags, lab = at(range(90), T=1.0).tz_localize("UTC"), at([70], xB=[1.0])
    with pytest.raises(ValueError, match=r"time zone.*timezone='Europe/Oslo' \(--lab-timezone"):
        align(tags, lab)
    assert align(tags, read_lab(lab, timezone="Europe/Oslo"))[1]["xB"].idxmax() == tags.index[10]
    assert (
        prepare(tags, lab, targets="xB", reading={"timezone": "Europe/Oslo"}).y["xB"].idxmax()
        == tags.index[10]
    )


def test_uneven_rows_stay_rows_unless_a_step_is_given():
    table = at(np.cumsum([2, 3, 7, 2, 5, 3]) * 1440, T=np.arange(6.0), y=np.arange(6.0))
    prepared = prepare(table, targets="y")
    assert prepared.every is None
    assert_array_equal(prepared.X["T"], prepared.y["y"])
    assert len(prepare(table, where="T != 2").X) == 5
    gridded = prepare(table, targets="y", every="1d")
    assert (len(gridded.X), gridded.every) == (21, pd.Timedelta("1D"))


def test_a_target_stays_with_the_tags_of_its_own_row():
    prepared = prepare(
        at(np.arange(9) * 10 + 3, T=np.arange(9.0), y=np.arange(9.0)), targets="y", every="5min"
    )
    sampled = prepared.y["y"].dropna()
    # The last row, at 01:23, falls after the grid's last time.
    assert len(sampled) == 8
    assert_array_equal(prepared.X["T"][sampled.index], sampled)


@pytest.fixture
def plant():
    return at(
        range(10),
        **{"Feed (t/h)": np.arange(10.0), "TI1": np.arange(10.0) ** 2, "TI2": 1.0, "Dead": NAN},
        Pump=["ON"] * 7 + ["OFF"] * 3,
        xB=np.arange(10.0),
    )


def test_excluded_rows_stay_as_rows_and_are_counted(plant):
    periods = ["2024-03-01 00:03..2024-03-01 00:04"]
    prepared = prepare(plant, targets="xb", where=["pump == on", "Feed >= 1"], exclude_periods=periods)
    assert list(prepared.X) == ["Feed (t/h)", "TI1", "TI2"]
    assert_array_equal(prepared.y["xb"], [NAN, 1, 2, NAN, NAN, 5, 6, NAN, NAN, NAN])
    assert_array_equal(prepared.X.notna().any(axis=1), prepared.kept)
    assert prepared.units == {"Feed (t/h)": "t/h"}
    told = " ".join(prepared.notes)
    for count in ("2 rows and 2 samples", "3 rows and 3 samples", "1 row and 1 sample", "'Dead'", "'Pump'"):
        assert count in told


def test_choosing_tags_periods_and_limits(plant):
    assert list(prepare(plant, tags=["ti2", "Feed"]).X) == ["ti2", "Feed"]
    assert list(prepare(plant, targets="xB", exclude_tags="TI*").X) == ["Feed (t/h)"]
    assert prepare(plant, tags="Dead").X["Dead"].isna().all()
    assert len(prepare(plant, start="2024-03-01 00:08", end="2024-03-01").X) == 2
    limited = prepare(plant, limits={"TI1": (None, 10)})
    assert (limited.X["TI1"].count(), limited.quality.loc["TI1", "Rejected"]) == (4, 6)
    assert len(prepare(plant.reset_index(drop=True), start=2, exclude_periods="8..").X.dropna()) == 6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"targets": "xBB"}, "Did you mean 'xB'"),
        ({"tags": "TII1"}, "Did you mean 'TI1'"),
        ({"exclude_tags": "Pmup"}, "Did you mean 'Pump'"),
        ({"where": "Pump == OF"}, "Did you mean 'OFF'"),
        ({"where": "Pump > ON"}, "== or !="),
        ({"where": "TI1 > 1 and TI2 > 0"}, "not a condition"),
        ({"where": "TI1 > __import__('os')"}, "is not one"),
        ({"where": "TI1 < 0"}, "leaves no rows"),
        ({"targets": "Pump"}, "must be a number"),
        ({"targets": "xB", "tags": "xB"}, "is a target"),
        ({"every": 5}, "with its unit"),
        ({"every": "0s"}, "positive duration"),
        ({"start": "01/02/2024"}, "not a time"),
        ({"start": "2025-01-01"}, "no data"),
        ({"exclude_periods": "2024-03-02..2024-03-01"}, "ends before it starts"),
    ],
)
def test_mistakes_are_explained(plant, options, message):
    with pytest.raises(ValueError, match=message):
        prepare(plant, **options)


def test_result_times_and_hashes_travel_and_sources_are_untouched(write, plant):
    path = write("""
        Reported,Sampled,Test,Result
        2024-03-01 02:00,2024-03-01 00:04,S,1.5
        ,2024-03-01 00:06,S,2.5
        """)
    before, frame = path.read_bytes(), plant.copy()
    for lab in (read_lab(path), path):
        prepared = prepare(plant, lab, targets="*", limits={"TI1": (0, 5)}, where="Feed > 0")
        assert prepared.arrivals["S"].dropna().to_dict() == {plant.index[4]: pd.Timestamp("2024-03-01 02:00")}
        assert prepared.y["S"].count() == 2
    assert prepared.sources == {"export.csv": hashlib.sha256(before).hexdigest()}
    assert path.read_bytes() == before
    pd.testing.assert_frame_equal(plant, frame)


def test_grids_that_cannot_fit_are_refused():
    stray = pd.DataFrame({"A": [1.0, 2, 3]}, pd.to_datetime(["1900-01-01", "2024-01-01", "2024-01-02"]))
    with pytest.raises(ValueError, match=r"no data between 1900-01-01.*stray.*--start"):
        align(stray, every="1s")
    assert len(align(stray, every="1s", start="2024-01-01")[0]) == 86_401
    with pytest.raises(ValueError, match=r"limit is 50,000,000 rows.*--every"):
        align(at(np.arange(1000) * 1440, A=1.0), every="1s")


def test_tags_with_their_own_times_need_no_table_of_all_times():
    long = events(0, tags=300, count=60_000)
    tracemalloc.start()
    X, _ = align(read_historian(long), every="10min")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 300 * 60_000 * 8 / 5
    assert_array_equal(X, prepare(long, every="10min").X)


def test_the_default_rows_suit_the_table():
    offset = at(np.arange(5) + 0.5, A=np.arange(5.0))
    assert prepare(offset).X.index.equals(offset.index)
    assert align(offset, every="1min")[0]["A"].to_dict() == at([1, 2, 3, 4], A=[0, 1, 2, 3])["A"].to_dict()
    assert prepare(at(7 * np.arange(30) + np.arange(30) % 3 / 60, A=1.0)).every == pd.Timedelta("7min")
    for index in (
        pd.date_range("2024", periods=12, freq="MS"),
        pd.date_range("2024-10-25", periods=12, tz="CET"),
    ):
        assert list(prepare(pd.DataFrame({"A": 1.0}, index)).X.index) == list(index)
