"""Each kind of file that was once read at the wrong time or under the wrong name, or refused without need."""

import gzip
import json
import tarfile
import zipfile
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from softsensor.core.errors import DataWarning, InputError
from softsensor.historian import align, estimate_dead_times, prepare, read_historian, read_lab

pytestmark = pytest.mark.filterwarnings("error::softsensor.core.errors.DataWarning")

T1, T2, T3 = "2024-03-13 08:00", "2024-03-13 09:00", "2024-03-13 10:00"
DAY = datetime(2024, 3, 13)


def values(table):
    return {name: column.dropna().tolist() for name, column in table.items()}


def stamps(*texts):
    return list(map(pd.Timestamp, texts))


def numbered(heading, *cells):
    return "\n".join([f"{heading},A", *(f"{cell},{i}.5" for i, cell in enumerate(cells))])


@pytest.mark.parametrize(
    "periods",
    [
        ["06:00-14:00", "14:00-22:00", "22:00-06:00"],
        ["6:00 - 14:00", "14:00 - 22:00", "22:00 - 6:00"],
        ["06.00–14.00", "14.00–22.00", "22.00–06.00"],
        ["6:00 AM to 2:00 PM", "2:00 PM to 10:00 PM", "10:00 PM to 6:00 AM"],
    ],
)
@pytest.mark.parametrize(("heading", "glue"), [("Date,Shift", ","), ("Date,Time", ","), ("Time", " ")])
def test_a_period_dates_process_data_by_its_end_and_a_sample_by_its_start(write, periods, heading, glue):
    path = write(numbered(heading, *(f"2024-03-13{glue}{period}" for period in periods)))
    assert list(read_historian(path).index) == [DAY + timedelta(hours=h) for h in (14, 22, 30)]
    assert list(read_lab(path).index) == [DAY + timedelta(hours=h) for h in (6, 14, 22)]


@pytest.mark.parametrize(
    ("heading", "cells", "options", "meant"),
    [
        ("Date,Hours", ["2024-03-13,6-14", "2024-03-13,14-22"], {}, ["2024-03-13 14:00", "2024-03-13 22:00"]),
        ("Date,Period", ["2024-03-13,23:00-24:00"], {}, ["2024-03-14"]),
        (
            "Time",
            ["2024-03-13 01:00-02:00", "2024-03-13 02:00-03:00"],
            {},
            ["2024-03-13 02:00", "2024-03-13 03:00"],
        ),
        ("Period", ["2024-03-13T08:00:00/2024-03-13T09:00:00"], {}, [T2]),
        ("Time", ["20240313:0800"], {}, [T1]),
        ("MTU", ["13.03.2024 08:00 - 13.03.2024 09:00"], {}, [T2]),
        ("Time", [f"{T1}-05:00", f"{T2}-05:00"], {}, ["2024-03-13 13:00Z", "2024-03-13 14:00Z"]),
        (
            "Date,Time",
            ["2024-03-09,08:00-05:00", "2024-03-10,08:00-04:00"],
            {},
            ["2024-03-09 13:00Z", "2024-03-10 12:00Z"],
        ),
        ("Time (Europe/Oslo)", ["2024-07-01 12:00"], {}, ["2024-07-01 10:00Z"]),
        ("Time (Etc/GMT-3)", ["2024-07-01 12:00"], {}, ["2024-07-01 09:00Z"]),
        ("Time [W. Europe Standard Time]", ["2024-07-01 12:00"], {}, ["2024-07-01 10:00Z"]),
        ("Time (GMT Standard Time)", ["2024-07-01 12:00"], {"timezone": "Asia/Tokyo"}, ["2024-07-01 11:00Z"]),
        ('"Time (UTC+01:00) Amsterdam, Berlin"', ["2024-07-01 12:00"], {}, ["2024-07-01 10:00Z"]),
        ("Time (CET/CEST)", ["2024-07-01 12:00"], {}, ["2024-07-01 10:00Z"]),
        ("Time (EST)", ["2024-01-01 12:00"], {}, ["2024-01-01 17:00Z"]),
        ("Time (EST)", ["2024-07-01 12:00"], {}, ["2024-07-01 12:00"]),
        ("Time (UTC+0530)", ["2024-07-01 12:00"], {}, ["2024-07-01 06:30Z"]),
        ("Time", ["2024-07-01 12:00 PST"], {"timezone": "Asia/Manila"}, ["2024-07-01 04:00Z"]),
        ("Time", ["2024-07-01 12:00 PST"], {"timezone": "America/Vancouver"}, ["2024-07-01 20:00Z"]),
        ("Time", ["2024-07-01 12:00 CST"], {"timezone": "America/Chicago"}, ["2024-07-01 18:00Z"]),
        ("Time", ["2024-07-01 12:00 IST"], {"timezone": "Europe/Dublin"}, ["2024-07-01 11:00Z"]),
        ("Time", ["2024-07-01 12:00"], {"timezone": "+0530"}, ["2024-07-01 06:30Z"]),
        ("Time", ["2024-07-01 12:00"], {"timezone": "UTC-3"}, ["2024-07-01 15:00Z"]),
        ("Time", ["638459136000000000", "638459136012500000"], {}, [T1, f"{T1}:01.25"]),
        ("Time", ["133547904000000000"], {}, [f"{T1}Z"]),
        ("Date (DD/MM/YYYY)", ["03/04/2024"], {}, ["2024-04-03"]),
        ("Date mm/dd/yy", ["03/04/24"], {}, ["2024-03-04"]),
        ("Date [yy-mm-dd]", ["24-03-04"], {}, ["2024-03-04"]),
        ("Month", ["2024-03", "2024-04"], {}, ["2024-03-01", "2024-04-01"]),
        ("Date", ["Mar 2024", "Apr 2024"], {}, ["2024-03-01", "2024-04-01"]),
        ("Period", ["Mar-24", "Apr-24"], {}, ["2024-03-01", "2024-04-01"]),
        ("Date", ["03/2024", "04/2024"], {}, ["2024-03-01", "2024-04-01"]),
        ("Month", ["202403", "202404"], {}, ["2024-03-01", "2024-04-01"]),
        ("Year,Month", ["2024,3", "2024,4"], {}, ["2024-03-01", "2024-04-01"]),
        *(
            (
                f"Time,{heading}",
                [f"2024-10-27 02:30,{a}", f"2024-10-27 02:30,{b}"],
                {},
                ["2024-10-27 00:30Z", "2024-10-27 01:30Z"],
            )
            for heading, a, b in [
                ("Offset", "+02:00", "+01:00"),
                ("UTC offset", 2, 1),
                ("UTC offset", "+0200", "+0100"),
                ("utc_offset_minutes", 120, 60),
                ("Time zone", "CEST", "CET"),
                ("tz", "Europe/Oslo", "Europe/Oslo"),
            ]
        ),
        (
            "Date",
            ["2024-09-07", "2024-09-08"],
            {"timezone": "America/Santiago"},
            ["2024-09-07 04:00Z", "2024-09-08 04:00Z"],
        ),
    ],
)
def test_times(write, heading, cells, options, meant):
    table = read_historian(write(numbered(heading, *cells)), **options)
    assert (list(table.index), list(table)) == (stamps(*meant), ["A"])


def test_an_abbreviation_that_the_given_zone_never_uses_is_refused(write):
    with pytest.raises(InputError, match=r"CST.*none of them Europe/Oslo"):
        read_historian(write(numbered("Time", "2024-07-01 12:00 CST")), timezone="Europe/Oslo")


def test_a_controller_s_offset_and_a_helper_column_of_months_are_no_times(write):
    table = read_historian(write(f"Time,Offset,Month,A\n{T1},1,2024-03,5\n{T2},2,2024-03,6"))
    assert (list(table.index), values(table[["Offset", "A"]])) == (
        stamps(T1, T2),
        {"Offset": [1, 2], "A": [5, 6]},
    )


def test_the_laboratory_keeps_the_zone_in_the_heading_of_the_tags(write):
    tags = write(numbered("Time (Europe/Oslo)", T1, T2, T3))
    assert align(tags, write(f"Time,S\n{T2},4", "lab.csv"))[1]["S"].idxmax() == pd.Timestamp(
        "2024-03-13 08:00Z"
    )


def test_serial_days_of_a_1904_workbook(tmp_path):
    from openpyxl import Workbook
    from openpyxl.utils.datetime import CALENDAR_MAC_1904

    book = Workbook()
    book.epoch = CALENDAR_MAC_1904
    for row in (["Time", "A"], [(DAY - datetime(1904, 1, 1)).days + 0.5, 1], [DAY + timedelta(days=1), 2]):
        book.active.append(row)
    book.save(tmp_path / "mac.xlsx")
    assert list(read_historian(tmp_path / "mac.xlsx").index) == stamps("2024-03-13 12:00", "2024-03-14")


@pytest.mark.parametrize("start", ["2024-03-20", "2024-10-20"])
@pytest.mark.parametrize(("freq", "every"), [("D", None), ("D", "1d"), ("8h", None)])
def test_days_and_shifts_keep_to_the_clock_when_it_changes(start, freq, every):
    index = pd.date_range(start, periods=60, freq=freq).tz_localize("Europe/Oslo")
    table = pd.DataFrame({"A": np.random.default_rng(0).normal(size=60)}, index)
    prepared = prepare(table, table[["A"]].add_prefix("lab "), targets="*", every=every)
    assert list(prepared.X.index) == list(index)
    assert_array_equal(prepared.X, table)
    assert_array_equal(prepared.y, table)
    assert estimate_dead_times(prepared.X, prepared.y)["rows"].item() == 0


@pytest.mark.parametrize(
    "text",
    [
        f"Time,Point,S,,Time,Point,S\n{T1},In,1,,{T1},Out,7\n{T2},In,2,,{T2},Out,8".replace(
            "Point", "Sample point"
        ),
        f"Sampled,Location,S,Sampled,Location,S\n{T1},In,1,{T1},Out,7\n{T2},In,2,{T2},Out,8",
        f"Sampled,Location,S,Location,S\n{T1},In,1,Out,7\n{T2},In,2,Out,8",
        f"Sampled,Location,Test,Result,,Sampled,Location,Test,Result\n{T1},In,S,1,,{T1},Out,S,7\n{T2},In,S,2,,{T3},Out,S,8",
    ],
)
def test_lists_side_by_side_keep_their_own_names(write, text):
    assert values(read_lab(write(text))) == {"In|S": [1, 2], "Out|S": [7, 8]}


def test_lists_of_one_name_stay_apart_unless_one_runs_on_in_the_other(write):
    heading = "Time,Test,Result,,Time,Test,Result"
    beside = read_lab(write(f"{heading}\n{T1},S,1,,{T1},S,7\n{T2},S,2,,{T2},S,8"))
    assert values(beside) == {"S (column C)": [1, 2], "S (column G)": [7, 8]}
    assert values(read_lab(write(f"{heading}\n{T1},S,1,,{T3},S,3\n{T2},S,2,,,,"))) == {"S": [1, 2, 3]}


def test_a_sample_point_that_has_a_file_to_itself_keeps_its_name(write):
    files = [
        write(f"Time,Sample point,Test,Result\n{T1},{p},S,{v}", f"{v}.csv")
        for p, v in (("In", 1), ("Out", 7))
    ]
    assert values(read_lab(files)) == {"In|S": [1], "Out|S": [7]}


@pytest.mark.parametrize("read", [read_historian, read_lab])
@pytest.mark.parametrize("minutes", [0, 7])
def test_files_of_one_period_and_other_values_are_kept_apart(tmp_path, read, minutes):
    noise = np.random.default_rng(0).normal(size=(2, 12))
    for i, name in enumerate(["north", "south"]):
        index = pd.date_range(DAY + timedelta(minutes=minutes * i), periods=12, freq="h", name="Time")
        pd.DataFrame({"T": 100 * i + noise[i]}, index).to_csv(tmp_path / f"{name}.csv")
    with pytest.warns(DataWarning, match="kept apart"):
        assert read(tmp_path).mean().round(-1).to_dict() == {"north|T": 0, "south|T": 100}


def test_files_that_swing_apart_about_one_level_are_kept_apart(tmp_path):
    for i, name in enumerate(["north", "south"]):
        index = pd.date_range(DAY + timedelta(minutes=7 * i), periods=60, freq="h", name="Time")
        pd.DataFrame({"T": np.sin(np.arange(60) / 5 + 2 * i)}, index).to_csv(tmp_path / f"{name}.csv")
    with pytest.warns(DataWarning, match="kept apart"):
        assert list(read_historian(tmp_path)) == ["north|T", "south|T"]


def in_folders(root, names, minutes):
    for i, name in enumerate(names):
        (root / name).mkdir()
        index = pd.date_range(DAY + timedelta(minutes=minutes * i), periods=12, freq="h", name="Time")
        pd.DataFrame({"T": np.arange(12.0) % 5}, index).to_csv(root / name / "data.csv")
    return root / "*" / "data.csv"


@pytest.mark.parametrize("read", [read_historian, read_lab])
def test_named_folders_keep_files_of_one_period_apart(tmp_path, read):
    with pytest.warns(DataWarning, match="kept apart"):
        assert list(read(in_folders(tmp_path, ["Unit A", "Unit B"], 7))) == ["Unit A|T", "Unit B|T"]


@pytest.mark.parametrize(
    ("names", "minutes"),
    [(["2024-03-13", "2024-03-14"], 7), (["old", "new"], 0), (["March", "April"], 12 * 60)],
    ids=["dated", "same values", "other periods"],
)
def test_other_folders_are_joined(tmp_path, names, minutes):
    assert list(read_historian(in_folders(tmp_path, names, minutes))) == ["T"]


def test_a_folder_of_folders_says_how_to_read_them(tmp_path):
    in_folders(tmp_path, ["March", "April"], 12 * 60)
    with pytest.raises(FileNotFoundError, match="subfolders") as refusal:
        read_historian(tmp_path)
    assert len(read_historian(str(refusal.value).split("'")[-2])) == 24


@pytest.mark.parametrize("heading", ["Method", "Instrument", "Grade", "Result type"])
def test_results_of_one_sample_that_a_column_tells_apart_are_not_averaged(write, heading):
    rows = [
        f"{time},S,{label},{i + 10 * j}"
        for i, time in enumerate((T1, T2, T3))
        for j, label in enumerate("XY")
    ]
    table = read_lab(write("\n".join([f"Sampled,Test,{heading},Result", *rows])))
    assert values(table) == {"X|S": [0, 1, 2], "Y|S": [10, 11, 12]}


@pytest.mark.parametrize(("heading", "labels"), [("Method", "XXXXXXYYYYYY"), ("Grade", "XYXYXYXYXYXY")])
def test_a_new_method_and_alternating_grades_are_one_analysis(write, heading, labels):
    rows = [
        f"{DAY + timedelta(days=i)},S,{each},{9 * (each == 'Y') + i / 10}" for i, each in enumerate(labels)
    ]
    assert read_lab(write("\n".join([f"Sampled,Test,{heading},Result", *rows]))).shape == (12, 1)


@pytest.mark.parametrize("title", ["Time zone: UTC+08:00", "Timezone,Asia/Singapore", "All times in SGT"])
def test_a_zone_stated_above_the_table_outranks_the_one_to_show(write, title):
    path = write(f"{title}\n{numbered('Time', T1, T2, T3)}")
    assert read_historian(path, timezone="Europe/Oslo").index[0] == pd.Timestamp("2024-03-13 00:00Z")
    assert read_historian(path).index[0] == pd.Timestamp(T1)


def test_hours_ending_run_to_midnight(write):
    rows = [f"2024-03-{day},{hour},{hour / 2}" for day in (13, 14) for hour in range(1, 25)]
    table = read_historian(write("\n".join(["Date,Hour ending,A", *rows])))
    assert list(table.index) == list(pd.date_range("2024-03-13 01:00", "2024-03-15", freq="h"))


def test_overlapping_exports_of_one_tag_are_joined(tmp_path):
    table = pd.DataFrame({"T": np.arange(30.0)}, pd.date_range(DAY, periods=30, freq="h", name="Time"))
    for name, part in {"a": table[:20], "b": table[5:], "c": table[:20].shift(30, freq="min") + 0.5}.items():
        part.to_csv(tmp_path / f"{name}.csv")
    assert list(read_historian(tmp_path)) == ["T"]


@pytest.mark.parametrize("heading", ["Tank", "Line"])
def test_numbered_equipment_in_a_wide_table_is_kept_apart(write, heading):
    rows = [
        f"{DAY + timedelta(minutes=i)},{i % 2 + 1},{i % 2 * 50 + i / 10},{i % 2 * 9 + i / 50}"
        for i in range(20)
    ]
    table = read_historian(write("\n".join([f"Time,{heading},Level,T", *rows])))
    assert list(table) == ["1|Level", "1|T", "2|Level", "2|T"]


def test_influx_series_are_named_by_their_group_key_and_not_their_number(write):
    top = "#group,false,false,true,false,false,true,true,true\n"
    top += "#datatype,string,long,x,x,double,string,string,string\n"
    top += "#default,_result,,,,,,,\n,result,table,_start,_time,_value,_field,_measurement,oven\n"

    def export(name, hour, ovens):
        rows = [
            f",,{i},2024-03-01T00:00:00Z,2024-03-13T0{hour}:00:00Z,{oven}.5,T,plant,{oven}"
            for i, oven in enumerate(ovens)
        ]
        return write(top + "\n".join(rows), name)

    table = read_historian([export("a.csv", 1, [7, 8]), export("b.csv", 2, [8])])
    assert values(table) == {"7|T": [7.5], "8|T": [8.5, 8.5]}


def events(*numbers, minute=0):
    return [{"Timestamp": f"2024-03-13T08:{i:02}:{minute:02}Z", "Value": v} for i, v in enumerate(numbers)]


@pytest.mark.parametrize(
    ("document", "names"),
    [
        (
            {n: {"Status": 200, "Content": {"Items": events(i, i, minute=i)}} for i, n in enumerate("AB")},
            "A B",
        ),
        ({"Items": [{"WebId": f"W{i}", "Items": events(i, i, minute=i)} for i in range(2)]}, "W0 W1"),
        ({n: events(i, i, minute=i) for i, n in enumerate("AB")}, "A B"),
        (
            {n: {"Content": {"Name": "T", "Items": events(i, i, minute=i)}} for i, n in enumerate("AB")},
            "A|T B|T",
        ),
    ],
)
def test_json_streams_are_named_by_whatever_tells_them_apart(write, document, names):
    assert values(read_historian(write(json.dumps(document)))) == dict(
        zip(names.split(), [[0, 0], [1, 1]], strict=True)
    )


@pytest.mark.parametrize(
    ("stream", "said"),
    [
        ({"Name": "B", "Items": [], "Errors": ["Too many events"]}, "'B' failed: Too many events"),
        ({"Name": "B", "WebException": {"Errors": ["Timeout"]}}, "'B' failed: Timeout"),
        ({"Name": "B", "Status": 502}, "'B' failed with HTTP status 502"),
        (
            {"Name": "B", "Items": [{"Timestamp": "1970-01-01T00:00:00Z", "Errors": ["Gone"]}]},
            "'B' failed: Gone",
        ),
        ({"Name": "A", "Items": [], "Links": {"Next": "page 2"}}, "'A' was cut off"),
        ({"Name": "A", "Items": events(1) * 1000}, "'A' has exactly 1,000 values"),
    ],
)
def test_a_failed_or_cut_off_stream_is_named(write, stream, said):
    with pytest.warns(DataWarning, match=said):
        table = read_historian(write(json.dumps({"Items": [{"Name": "A", "Items": events(1)}, stream]})))
    assert len(table) == 1


@pytest.mark.parametrize(
    ("partitions", "value", "names"),
    [
        (["Tag"], "Value", "a b"),
        (["year", "Tag"], "Value", "a b"),
        (["Tag", "year"], "Value", "a b"),
        (["Oven"], "T", "a|T b|T"),
    ],
)
def test_partitions_name_tags_unless_they_are_dates(tmp_path, partitions, value, names):
    times = pd.to_datetime(["2023-12-31 00:00", "2024-01-01 00:00", "2023-12-31 00:07", "2024-01-01 00:07"])
    table = pd.DataFrame({"Time": times, value: [1.0, 2, 7, 8], "Tag": list("aabb"), "year": times.year})
    table = table.rename(columns={"Tag": "Oven"} if "Oven" in partitions else {})
    table[["Time", value, *partitions]].to_parquet(tmp_path / "lake", partition_cols=partitions, index=False)
    for source in (tmp_path / "lake", f"{tmp_path}/lake/**/*.parquet"):
        assert values(read_historian(source)) == dict(zip(names.split(), [[1, 2], [7, 8]], strict=True))


def test_the_parts_of_one_parquet_table_are_one_tag(tmp_path):
    for i, time in enumerate([T1, T2]):
        pd.DataFrame({"Time": stamps(time), "Value": [i + 0.5]}).to_parquet(
            tmp_path / f"part-0000{i}.snappy.parquet"
        )
    assert values(read_historian(tmp_path)) == {"Value": [0.5, 1.5]}


@pytest.mark.parametrize(
    ("header", "units"),
    [
        ("TIMESTAMP,A,B\nTS,Volts,kPa\n,Min,Avg", {"A": "Volts", "B": "kPa"}),
        ("TIMESTAMP,A,B\nTS,m,kPa\n,Min,Min", {"A": "m", "B": "kPa"}),
        ("TIMESTAMP,A,B\n,,\n,Min,Smp", {}),
        ("TOA5,Y,CR1,1,S,C,1,H\nTIMESTAMP,A,B\nTS,,furlongs\n,Avg,Smp", {"B": "furlongs"}),
        ("Time,A,B\n,min,min", {"A": "min", "B": "min"}),
    ],
)
def test_a_row_of_statistics_is_not_the_units(write, header, units):
    table = read_historian(write(f"{header}\n{T1},1,2\n{T2},3,4"))
    assert (list(table), table.attrs["units"]) == (["A", "B"], units)


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("Ch,001,002\nTag,,\nUnit,V,V", ["001", "002"]),
        ("Ch,001,002\nTag,TI1,\nUnit,V,V", ["TI1", "002"]),
        ("Channel,101,102\nUnit,V,V\nType,Meas,Meas", ["101", "102"]),
        ("Ch,001,001\nUnit,V,V\nKind,Min,Max", ["001|Min", "001|Max"]),
        ("Time,101,102", ["101", "102"]),
    ],
)
def test_channel_numbers_are_names(write, header, names):
    assert list(read_historian(write(f"Recorder 7\n{header}\n{T1},1,2\n{T2},3,4"))) == names


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("% Solids,Flow\n1.5,2\n3.5,4", ["% Solids", "Flow"]),
        ("%Ash;Flow\n1,5;2\n3,5;4", ["%Ash", "Flow"]),
        (f"% Time,Flow\n{T1},2\n{T2},4", ["Flow"]),
        ("% A B\n1.5 2\n3.5 4", ["A", "B"]),
        *(
            (f"{count},A\n0,5.5\n1,4.5\n2,6.5", ["A"])
            for count in ("X_Value", "Elapsed", "Scan", "#", "t (s)", "RecNo")
        ),
        (f"Time,Time (ms),A\n{T1},750,1\n{T2},250,2", ["A"]),
    ],
)
def test_what_is_a_name_and_what_is_only_a_count(write, text, names):
    assert list(read_historian(write(text))) == names


@pytest.mark.parametrize(
    ("headings", "good", "poor", "options"),
    [
        ("Questionable", [0], [1], {}),
        ("Good,Questionable", ["1,0"], ["1,1", "0,0"], {}),
        ("Quality,Questionable", ["3,0"], ["3,1", "0,0"], {"good_quality": 3}),
        (
            "Good,Quality,Questionable",
            ["True,3,False"],
            ["True,3,True", "True,0,False", "False,3,False"],
            {"good_quality": 3},
        ),
        ("Quality,QualityDetail", ["0,192", "0,44", "133,150", "0,151"], ["1,24", "16,192", "133,24"], {}),
        ("Quality", [0, 133], [1, 16], {}),
        ("Quality", [192, 128], [64, 24], {}),
        ("Quality", [192], [128], {"good_quality": "opc-da"}),
        ("IsGood", [-1, 1], [0], {}),
    ],
)
def test_quality(write, headings, good, poor, options):
    rows = [f"A,{DAY + timedelta(hours=i)},7.5,{codes}" for i, codes in enumerate(good + poor)]
    table = read_historian(write("\n".join([f"Tag,Time,Value,{headings}", *rows])), **options)
    assert table.notna().to_dict("list") == {"A": [True] * len(good) + [False] * len(poor)}


@pytest.mark.parametrize("state", ["Set to Bad", "DCS failed", "AccessDenied", "Calc Overflw", "Doubtful"])
def test_a_system_state_is_neither_on_nor_off(write, state):
    prepared = prepare(write(f"Time,A,Pump\n{T1},1,ON\n{T2},2,{state}\n{T3},3,OFF"), where="Pump != OFF")
    assert prepared.kept.tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("marker", "level", "reported"), [(7999, 500, True), (-6999, 5, True), (9999, 9990, False)]
)
@pytest.mark.parametrize("count", [2, 95])
def test_an_over_range_marker_is_reported_however_common(marker, level, reported, count):
    table = pd.DataFrame(
        {"A": np.r_[np.random.default_rng(0).normal(level, 4, 100 - count), [marker] * count]}
    )
    assert (f"--missing {marker}" in prepare(table).quality.loc["A", "Problems"]) == reported


ROWS = "".join(f"{DAY + timedelta(hours=i)},{i}.5,{i}\n" for i in range(8))


@pytest.mark.parametrize(
    "text",
    [
        f"Time,A,B\n{ROWS}\nChannel,Comment,Value,Unit,Time\n#End",
        f"Time,A,B\n{ROWS}Statistics\nNo,Min,Max\n1,2,3\n2,3,4\n3,4,5\n4,5,6\n5,6,7",
        f"Time,A,B\n{ROWS}Minimum,0.5,0\nMaximum,7.5,7\nMean,4,3.5\nStd. dev.,2,2\nCount,8,8",
        f"Time,A,B\n{ROWS}Printed 3 pages, 8 rows, 0 errors, by 1 user",
        "Time,A,B\n" + "".join(f"{row}\n{row[:10]} Total,9,9\n" for row in ROWS.splitlines()),
        "Time,Site,A,B\n"
        + "".join(f"{row.replace(',', ',,', 1)}\n,Mean value:,9,9\n" for row in ROWS.splitlines()),
        "Time,A,B\n" + ",,\n" * 5000 + ROWS,
        "\n" * 5000 + f"Time,A,B\n{ROWS}",
        f"Time A B\n{ROWS.replace(',', ' ')}Total 32 28 in 8 rows",
    ],
    ids=range(9),
)
def test_summaries_footers_and_empty_rows_are_no_data(write, tmp_path, text):
    (tmp_path / "export.csv").write_text(text)
    table = read_historian(tmp_path / "export.csv")
    assert values(table[["A", "B"]]) == {"A": [i + 0.5 for i in range(8)], "B": list(range(8))}
    assert len(table) == 8


def test_one_mangled_row_is_left_out_and_named(write):
    with pytest.warns(DataWarning, match="first row 4"):
        table = read_historian(write(f"Time,A,B\n{ROWS.replace(',2.5,', ',2,5,')}"))
    assert table["B"].tolist() == [0, 1, 3, 4, 5, 6, 7]


@pytest.mark.parametrize("mangled", ["9,123,456", "1,2,3", "7.5.1"])
def test_one_mangled_cell_does_not_hide_the_decimal_mark(write, mangled):
    table = read_historian(write(f"A;B\n1,5;1\n{mangled};2\n412,345;3\n2,25;4"))
    assert_array_equal(table["A"], [1.5, np.nan, 412.345, 2.25])


@pytest.mark.parametrize("log", ["Event log", "Sheet2"])
def test_a_long_event_log_is_not_the_data(workbook, log):
    entries = [
        ["Time", "Priority", "Message"],
        *([DAY + timedelta(minutes=i), i % 3, f"Alarm {i}"] for i in range(90)),
    ]
    assert list(read_historian(workbook({log: entries, "Run": [["Time", "A"], [DAY, 1.5]]}))) == ["A"]


@pytest.mark.parametrize("empty", ["", "Time,A,B\n", "Start,2024-03-14 00:00\nTime,A,B\n"])
def test_an_empty_file_in_a_folder_is_named_and_passed_over(write, tmp_path, empty):
    write(f"{'Start,2024-03-13 00:00' * empty.startswith('Start')}\nTime,A,B\n{ROWS}", "b.csv")
    write(empty, "a.csv")
    with pytest.warns(DataWarning, match=r"a\.csv"):
        assert read_historian(tmp_path).shape == (8, 2)


def test_archives_are_read_like_their_files(write, workbook, tmp_path):
    text, book = (
        write(f"Time,Value\n{T1},1", "A.csv"),
        workbook({"Data": [["Time", "Value"], [T1, 2]]}, "B.xlsx"),
    )
    (tmp_path / "A.csv.gz").write_bytes(gzip.compress(text.read_bytes()))
    with (
        zipfile.ZipFile(tmp_path / "both.zip", "w") as archive,
        tarfile.open(tmp_path / "both.tgz", "w:gz") as tar,
    ):
        archive.writestr("manual.pdf", "%PDF")
        for path in (tmp_path / "A.csv.gz", book):
            archive.write(path, f"export/{path.name}")
            tar.add(path, path.name)
    for source in (tmp_path / "both.zip", tmp_path / "both.tgz", [tmp_path / "A.csv.gz", book]):
        assert values(read_historian(source)) == {"A": [1], "B": [2]}


def test_an_archive_is_not_unpacked_beyond_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("softsensor.historian.files.archives.MAX_UNPACKED_BYTES", 1_000_000)
    (tmp_path / "big.csv.gz").write_bytes(gzip.compress(b"1\n" * 1_000_000))
    with pytest.raises(InputError, match=r"big\.csv\.gz: .*limit is 1 MB"):
        read_historian(tmp_path / "big.csv.gz")


@pytest.mark.parametrize("serial", [-1e30, 1e30, -2e11, 3e6, -5e7])
def test_an_impossible_date_cell_is_left_out_without_a_panic(tmp_path, capfd, serial):
    from openpyxl import Workbook

    book = Workbook()
    for row in (["Time", "A"], *([DAY + timedelta(hours=i), i] for i in range(6))):
        book.active.append(row)
    book.active["A4"] = serial
    book.active["A4"].number_format = "yyyy-mm-dd hh:mm"
    book.save(tmp_path / "export.xlsx")
    assert read_historian(tmp_path / "export.xlsx")["A"].tolist() == [0, 1, 3, 4, 5]
    assert "panic" not in capfd.readouterr().err


def test_a_grid_that_does_not_fit_in_memory_is_refused(monkeypatch):
    table = pd.DataFrame({"A": 1.0}, pd.date_range(DAY, periods=100, freq="h"))
    with monkeypatch.context() as patch, pytest.raises(InputError, match=r"GB of memory.*--every"):
        patch.setattr("softsensor.preparation.grid._free_memory", lambda: 1e6)
        prepare(table, every="1s")
    monkeypatch.setattr("softsensor.preparation.resampling.rows_of", lambda *_: np.empty(2**55))
    with pytest.raises(InputError, match=r"does not fit in memory.*--every"):
        prepare(table, every="1s")


@pytest.mark.parametrize("text", ["Time,A\n", f"Time,Comment\n{T1},x\n{T2},y", f"Time,A\n{T1},1,5\n{T2},2,5"])
def test_a_refusal_does_not_blame_the_separator(write, text):
    with pytest.raises(InputError) as refusal:
        read_historian(write(text))
    assert "separator" not in str(refusal.value).rpartition(".csv")[2]


def test_a_period_counts_only_its_own_rejections(write):
    tags = write(f"Time,A\n{T1},Bad\n{T2},1\n{T3},Comm Fail")
    prepared = prepare(tags, write(f"Time,S\n{T1},PENDING\n{T2},5", "lab.csv"), targets="S", start=T2)
    assert prepared.quality[["Values", "Rejected"]].to_numpy().tolist() == [[1, 1], [1, 0]]
    assert [note for note in prepared.notes if "Rejected" in note] == ["Rejected 1 value: Comm Fail (1)."]


@pytest.mark.parametrize(
    "results", [f"Time,S,C4\n{T1},1,2\n{T3},3,4", f"Time,Test,Result\n{T1},S,1\n{T2},C4,2"]
)
def test_a_laboratory_file_given_as_data_draws_a_warning(write, results):
    tags, path = (
        pd.DataFrame({"A": np.arange(200.0)}, pd.date_range(T1, periods=200, freq="min")),
        write(results),
    )
    with pytest.warns(DataWarning, match=r"'C4' seems to come from the laboratory.*--lab"):
        prepare([tags, path], targets="S")
    assert not prepare(tags, path, targets="S").warnings
    assert not prepare([tags, path], targets="S", exclude_tags="C4").warnings


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_other_data_frames_are_read_by_name_and_time(library):
    from softsensor.historian import find_faults

    table = pd.DataFrame({"B": [1.0, 2.0], "Time": stamps(T2, T1), "A": [3.0, 4.0]})
    module = pytest.importorskip(library)
    frame = module.from_pandas(table) if library == "polars" else module.table(table)
    expected = table.set_index("Time").sort_index()
    for found in (read_historian(frame), read_lab([frame]), prepare(frame).X, align(frame, frame)[1]):
        assert found.to_dict() == expected.to_dict()
    assert list(
        find_faults(frame[::-1] if library == "polars" else frame.take([1, 0])).steady.index
    ) == stamps(T1, T2)


def test_an_empty_tag_column_does_not_hide_the_quality(write):
    assert values(read_historian(write(f"Tag,Time,Value,Quality\n,{T1},1,192\n,{T2},2,24"))) == {"Value": [1]}


def test_a_row_with_units_in_brackets_is_not_the_names(write):
    assert list(read_historian(write(f",A,B\n,parts per thousand,(kg/h)\n,Top,(kg/h)\n{T1},1,2"))) == [
        "A",
        "B",
    ]


def test_a_stray_quote_or_one_unknown_quality_costs_one_row(write):
    with pytest.warns(DataWarning, match="first row 4"):
        assert len(read_historian(write("Time,A,B\n" + ROWS.replace(",2.5,", ',"2.5,')))) == 7
    rows = [f"A,{DAY + timedelta(hours=i)},1,{'Gxxd' if i == 2 else 'Good'}" for i in range(8)]
    assert read_historian(write("\n".join(["Tag,Time,Value,Quality", *rows])))["A"].count() == 7


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("A,B\n1,2\n3,4\n\nMean,3\nStd dev,1\nRows: 2", {"A": [1, 3], "B": [2, 4]}),
        (f"Time,A\n{T1},1\n{T2},2\n{T3},3\n" + "Checked by the 2nd shift\n" * 12, {"A": [1, 2, 3]}),
        (
            f"Tag,Time,Value,Tag.1,Time.1,Value.1\nA,{T1},1,B,{T1},7\nA,{T2},2,B,{T2},8",
            {"A": [1, 2], "B": [7, 8]},
        ),
        ("Month,A\nJanuary 2024,1\nFebruary 2024,2", {"A": [1, 2]}),
        ("Date,Period,A\n2024-05-14,0600-1400,1\n2024-05-14,1400-2200,2", {"A": [1, 2]}),
        ("Tag,FileTime,Value\nA,133547904000000000,1\nA,133547904600000000,2", {"A": [1, 2]}),
    ],
)
def test_more_ordinary_files(write, text, expected):
    assert values(read_historian(write(text))) == expected


@pytest.mark.parametrize(
    ("heading", "periods"),
    [
        ("Hour", ["06-07", "07-08"]),
        ("Time", ["06-07", "07-08"]),
        ("Zeit", ["6-7 Uhr", "7-8 Uhr"]),
        ("Turno", ["6am-7am", "7 AM to 8 AM"]),
    ],
)
def test_a_period_of_whole_hours_ends_on_the_hour(write, heading, periods):
    table = read_historian(write(numbered(f"Date,{heading}", *(f"2024-03-13,{each}" for each in periods))))
    assert list(table.index) == stamps("2024-03-13 07:00", T1)


@pytest.mark.parametrize(
    ("heading", "ending", "utc"),
    [
        ("Time (UTC+5.5)", "", "02:30"),
        ("Time (GMT+5.45)", "", "02:15"),
        ("TimestampUtc", "", "08:00"),
        ("UTCTime", "", "08:00"),
        ("Time", " GMT+0530 (India Standard Time)", "02:30"),
    ],
)
def test_rarer_spellings_of_an_offset(write, heading, ending, utc):
    table = read_historian(write(numbered(heading, T1 + ending, T2 + ending)))
    assert table.index[0] == pd.Timestamp(f"2024-03-13 {utc}Z")


def test_influx_series_stay_apart_without_their_annotations(write):
    rows = [f",_result,{line},{time}Z,{line}.5,temp,kiln,{line}" for line, time in ((1, T1), (2, T2))]
    table = read_historian(write("\n".join([",result,table,_time,_value,_field,_measurement,line", *rows])))
    assert values(table) == {"1|temp": [1.5], "2|temp": [2.5]}


def test_times_with_one_offset_are_no_periods_whatever_the_heading(write):
    table = read_historian(write(numbered("Date,Hour", "2024-03-13,08:00-05:00", "2024-03-13,09:00-05:00")))
    assert list(table.index) == stamps("2024-03-13 13:00Z", "2024-03-13 14:00Z")


def test_one_day_without_a_time_of_day_does_not_collapse_to_a_row(write):
    path = write("Date,Shift,T1\n2024-07-14,1,1.1\n2024-07-14,2,2.2\n2024-07-14,3,3.5\n")
    with pytest.raises(InputError, match="time of day is in another column"):
        read_historian(path)
    assert read_historian(path, repeats="mean")["T1"].tolist() == pytest.approx([6.8 / 3])
