from datetime import date, datetime, time

import pandas as pd
import pytest

from softsensor.historian import read_historian


@pytest.fixture
def times(write):
    def times(*stamps, heading="Time", **options):
        rows = "".join(f'"{stamp}",{i}.5\n' for i, stamp in enumerate(stamps))
        return read_historian(write(f"{heading},FI1\n{rows}"), **options)

    return times


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("02-APR-10 00:00:00", "2010-04-02"),
        ("13.03.2024 7:05:09,25", "2024-03-13 07:05:09.25"),
        ("3/13/2024 12:00:00 AM", "2024-03-13"),
        ("3/13/2024 12:30 p.m.", "2024-03-13 12:30"),
        ("3/13/2024 1 PM", "2024-03-13 13:00"),
        ("2024-03-13 24:00", "2024-03-14"),
        ("13 März 2024 08:00", "2024-03-13 08:00"),
        ("1 août 2024 08h15", "2024-08-01 08:15"),
        ("March 1st, 2024", "2024-03-01"),
        ("2024年3月1日 08:00", "2024-03-01 08:00"),
        ("20180102090000", "2018-01-02 09:00"),
        ("2018010209", "2018-01-02 09:00"),
        ("20180102", "2018-01-02"),
        ("20180102T0900", "2018-01-02 09:00"),
        ("01.02.2024", "2024-02-01"),
        ("2024-03-13 08:00:00.1234567", "2024-03-13 08:00:00.123456"),
        ("45364.3333333", "2024-03-13 08:00"),
        ("1710316800", "2024-03-13 08:00Z"),
        ("1710316800500", "2024-03-13 08:00:00.5Z"),
        ("1710316800000000000", "2024-03-13 08:00Z"),
        ("2024-03-13T08:00:00+05:30", "2024-03-13 02:30Z"),
        ("13/03/2024 08:00 -0400", "2024-03-13 12:00Z"),
        ("Wed, 13 Mar 2024 08:00:00 GMT", "2024-03-13 08:00Z"),
        ("Wed Mar 13 08:00:00 EDT 2024", "2024-03-13 12:00Z"),
        ("2024-03-13T08:00:00+01:00[Europe/Oslo]", "2024-03-13 07:00Z"),
    ],
)
def test_ways_of_writing_a_time(times, written, meant):
    assert times(written).index[0] == pd.Timestamp(meant)


def test_day_or_month_first_is_never_guessed(times):
    stamps = "01/02/2024 08:00", "01/03/2024 08:00"
    with pytest.raises(
        ValueError, match=r"row 2 is ambiguous.*--day-first.*2024-02-01.*--month-first.*2024-01-02"
    ):
        times(*stamps)
    assert times(*stamps, day_first=True).index[1] == pd.Timestamp("2024-03-01 08:00")
    assert times(*stamps, day_first=False).index[1] == pd.Timestamp("2024-01-03 08:00")


def test_one_late_date_settles_the_order(times):
    stamps = pd.date_range("2024-03-01", "2024-03-13", freq="5min")
    assert list(times(*stamps.strftime("%d/%m/%Y %H:%M")).index) == list(stamps)


@pytest.mark.parametrize(
    ("stamps", "options", "message"),
    [
        (["13/01/2024", "01/14/2024"], {}, "day first.*also month first"),
        (["13/01/2024"], {"day_first": False}, "cannot be read month first"),
        (["24-03-01", "24-03-02"], {}, "year may be the first"),
        (["2024-01-01 08:00", "2024-01-01 09:00Z"], {}, "Some times have a zone.*--timezone"),
        (["2024-01-01 08:00 CST"], {}, "more than one zone"),
        (["2024-11-03 08:00", "2024-12-03 08:00", "13/03/2024 08:00"], {}, "day and month swapped"),
        (["2024w01", "2024w02"], {}, "--time-format"),
        (["2024-01-01"], {"time_format": "%d/%m/%Y"}, "no readable time"),
        (["2024-01-01"], {"timezone": "Mars/Olympus"}, "not a time zone"),
    ],
)
def test_doubtful_times_stop_with_the_cause(times, stamps, options, message):
    with pytest.raises(ValueError, match=message):
        times(*stamps, **options)


def test_a_pattern_or_unit_overrides_detection(times):
    assert times("24-03-01", time_format="%y-%m-%d").index[0] == pd.Timestamp("2024-03-01")
    assert times("0", "1.5", time_format="min").index[1] == pd.Timestamp("1970-01-01 00:01:30")


def test_elapsed_time_is_not_a_tag_but_residence_time_is(times):
    assert list(times("0", "5", "10").columns) == ["FI1"]
    assert list(times("0", "5", "10", heading="Residence time").columns) == ["Residence time", "FI1"]


def test_a_zone_in_the_heading_counts(times):
    assert times("2024-01-01 08:00", heading="Time (UTC)").index[0] == pd.Timestamp("2024-01-01 08:00Z")
    assert times("2024-01-01 08:00", heading="Time GMT-05:00").index[0] == pd.Timestamp("2024-01-01 13:00Z")


def test_an_impossible_date_is_counted(times):
    table = times("2024-02-28", "2024-02-30", "2024-03-01")
    assert list(table["FI1"]) == [0.5, 2.5]
    assert any(
        "1 row with no readable time" in note and "2024-02-30" in note for note in table.attrs["notes"]
    )


AUTUMN = pd.date_range("2024-10-26 23:00Z", periods=16, freq="15min").tz_convert("Europe/Oslo")


@pytest.mark.parametrize("order", ["recorded", "newest first", "by wall clock", "by tag", "by time"])
def test_the_repeated_hour_is_placed_by_the_order_of_rows(order):
    rows = pd.DataFrame({"Time": AUTUMN.tz_localize(None), "Value": range(16), "Tag": "A"})
    both = pd.concat([rows, rows.assign(Tag="B")])
    written = {
        "recorded": rows,
        "newest first": rows[::-1],
        "by wall clock": rows.sort_values("Time", kind="stable"),
        "by tag": both,
        "by time": both.sort_index(kind="stable"),
    }[order]
    table = read_historian(written, timezone="Europe/Oslo")
    assert list(table.index) == list(AUTUMN)
    assert (range(16) == table.to_numpy().T).all()


def test_without_a_zone_the_repeated_hour_is_pointed_out(times):
    table = times(*AUTUMN.tz_localize(None))
    assert len(table) == 12
    assert any("daylight saving" in note and "--timezone" in note for note in table.attrs["notes"])


@pytest.mark.parametrize(("day", "cause"), [("2024-10-27", "came twice"), ("2024-03-31", "does not exist")])
def test_a_lone_time_at_a_clock_change_needs_a_rule(times, day, cause):
    stamps = f"{day} 02:30", f"{day} 12:00"
    with pytest.raises(ValueError, match=f"{cause}.*--dst"):
        times(*stamps, timezone="Europe/Oslo")
    assert times(*stamps, timezone="Europe/Oslo", dst="earlier").index[0] == pd.Timestamp(f"{day} 00:30Z")
    assert times(*stamps, timezone="Europe/Oslo", dst="later").index[0] == pd.Timestamp(f"{day} 01:30Z")
    assert len(times(*stamps, timezone="Europe/Oslo", dst="drop")) == 1


@pytest.mark.parametrize(
    "text",
    [
        "Date,Time,FI1\n13/03/2024,23:30,1.5\n14/03/2024,00:30,2.5",
        "Time,Date,FI1\n11:30 PM,3/13/2024,1.5\n12:30 AM,3/14/2024,2.5",
        "Date,Time,FI1\n20240313,2330,1.5\n20240314,30,2.5",
        "Date;Time;FI1\n13.03.2024;23.30;1,5\n14.03.2024;00.30;2,5",
        "Date,Time,FI1\n45364,0.97916667,1.5\n45365,0.02083333,2.5",
        "Year,Month,Day,Hour,Minute,FI1\n2024,3,13,23,30,1.5\n2024,3,14,0,30,2.5",
        "Date Time FI1\n2024-03-13 23:30 1.5\n2024-03-14 00:30 2.5",
    ],
)
def test_a_time_in_several_columns(write, text):
    expected = {pd.Timestamp("2024-03-13 23:30"): 1.5, pd.Timestamp("2024-03-14 00:30"): 2.5}
    assert read_historian(write(text)).to_dict() == {"FI1": expected}


def test_spreadsheet_dates_and_clocks(workbook):
    rows = [["Date", "Time", "FI1"], [date(2024, 3, 1), time(8, 30), 1], [None, time(9, 30), 2]]
    assert list(read_historian(workbook({"Data": rows})).index.astype(str)) == [
        "2024-03-01 08:30:00",
        "2024-03-01 09:30:00",
    ]
    rows = [["Time", "FI1"], [datetime(2024, 3, 1, 8, 14, 59, 998000), 1], [45352.5, 2]]
    assert list(read_historian(workbook({"Data": rows})).index.astype(str)) == [
        "2024-03-01 08:15:00",
        "2024-03-01 12:00:00",
    ]


def test_repeated_times_follow_the_rule(times):
    stamps = "2024-01-02", "2024-01-01", "2024-01-02", "2024-01-03"
    for rule, value in ((None, 2.5), ("first", 0.5), ("mean", 1.5)):
        assert list(times(*stamps, repeats=rule)["FI1"]) == [1.5, value, 3.5]
    with pytest.raises(ValueError, match=r"several different values.*--repeats"):
        times(*["2024-01-01"] * 5, *["2024-01-02"] * 5)
