"""Small files in the manner of plant and laboratory systems, each with a trap for a careless reader."""

import json
from datetime import datetime, time, timedelta

import numpy as np
import pandas as pd
import pytest

from softsensor.historian import align, read_historian, read_lab

T1, T2, T3 = "2024-03-13 08:00", "2024-03-13 09:00", "2024-03-13 10:00"
DAY = datetime(2024, 3, 13)


def values(table):
    return {name: column.dropna().tolist() for name, column in table.items()}


@pytest.mark.parametrize(
    "text",
    [
        f"A,{T1},1.5,GOOD\nA,{T2},0,BAD\nB,{T1},10,GOOD\nB,{T2},20,GOOD",
        *(
            f"Tag,Time,Value,{heading}\nA,{T1},1.5,{good}\nA,{T2},0,{bad}\nB,{T1},10,{good}\nB,{T2},20,{good}"
            for heading, good, bad in [
                ("IP_TREND_QLEVEL", "Good", "Suspect"),
                ("Value Status", "OK", "Stale"),
                ("Health", "Good", "Bad_NoCommunication"),
                ("Calidad", "Buena", "Mala"),
                ("Q", 192, 24),
                ("CONF", 100, 0),
                ("dataintegrity", 192, 500),
            ]
        ),
        f"Tag,Time,Value,Good,Questionable\nA,{T1},1.5,True,False\nA,{T2},0,True,True\n"
        f"B,{T1},10,True,False\nB,{T2},20,True,False",
        "Time,A,Parameter Status,Collection Status,B,Parameter Status,Collection Status\n"
        f"{T1},1.5,Good,Good,10,Good,Good\n{T2},0,Good,Bad,20,Good,Good",
        f"Time,Quality,A,Quality,B\n{T1},Good,1.5,Good,10\n{T2},Bad,0,Good,20",
        f"Time,A,B,A.ST,B.ST\n{T1},1.5,10,GoodCascade,GoodCascade\n{T2},0,20,Bad SensorFailure,GoodCascade",
        f"Time,A,A (Confidence),B\n{T1},1.5,100,10\n{T2},0,0,20",
        f"Time,B,,Time,A,Quality\n{T1},10,,{T1},1.5,Good\n{T2},20,,{T2},0,Bad",
        f"Time,A flag,A,B\n{T1},,1.5,10\n{T2},<,0.1,20",
        f"Time,Test,Result,Qualifier\n{T1},A,1.5,\n{T2},A,0.1,ND\n{T1},B,10,\n{T2},B,20,",
        f"Time,Test,Value,Result\n{T1},A,1.5,1.5\n{T2},A,0.1,<0.1\n{T1},B,10,10\n{T2},B,20,20",
    ],
)
def test_a_bad_value_is_no_number_wherever_that_is_said(write, text):
    table = read_historian(write(text))
    assert values(table) == {"A": [1.5], "B": [10, 20]}
    assert sum(table.attrs["rejected"]["A"].values()) == 1


@pytest.mark.parametrize(
    "headings",
    ["Q1,Q2,Q3", "Quality1,Quality2,Stream", "Reboiler,Q_Reboiler,ST1", "P1 Status,P2 Status,Cost"],
)
def test_tags_named_like_quality_stay_tags(write, headings):
    table = read_historian(write(f"Time,{headings}\n{T1},1,0,30\n{T2},0,1,31"))
    assert table.to_numpy().tolist() == [[1, 0, 30], [0, 1, 31]]


def test_a_status_before_the_results_cancels_them(write):
    table = read_lab(write(f"Sample ID,Status,Sampled,S\nS1,Approved,{T1},8\nS2,Cancelled,{T2},99"))
    assert values(table) == {"S": [8]}


@pytest.mark.parametrize(
    "text",
    [
        f"Tag,Time,Value\nA,{T1},1.5\n,{T2},2.5\nB,{T1},10\n,{T2},20",
        f"Time,Tag,Value\n{T1},A,1.5\n,B,10\n{T2},A,2.5\n,B,20",
        f"Tag,Time,Value,Tag,Time,Value\nA,{T1},1.5,B,{T1},10\nA,{T2},2.5,B,{T2},20",
        f"tagpath,intvalue,floatvalue,t_stamp\nA,,1.5,{T1}\nB,10,NULL,{T1}\nA,,2.5,{T2}\nB,20,,{T2}",
        f"#NAMES\nt_stamp,A,B\n#TYPES\ndate,D,I\n#ROWS,2\n{T1},1.5,10\n{T2},2.5,20",
        f"A,,B,\nNumber of Values:,2,Number of Values:,2\n{T1},1.5,{T1},10\n{T2},2.5,{T2},20",
        f"_start,_stop,_time,A,B\n{DAY},{T3},{T1},1.5,10\n{DAY},{T3},{T2},2.5,20",
        f"Start,End,A,Percent Good,B\n{DAY},{T1},1.5,100,10\n{T1},{T2},2.5,90,20",
        f"Date,Time,A,B\n2024-03-13,{T1},1.5,10\n2024-03-13,{T2},2.5,20",
        "Sample date,A,Sample time,B\n2024-03-13,1.5,08:00,10\n2024-03-13,2.5,09:00,20",
        f"SeqNo,Time,A,B\nDay shift\n1,{T1},1.5,10\nLater\n2,{T2},2.5,20",
    ],
)
def test_more_layouts_of_one_table(write, text):
    table = read_historian(write(text))
    assert table.to_dict("list") == {"A": [1.5, 2.5], "B": [10, 20]}
    assert list(table.index) == [pd.Timestamp(T1), pd.Timestamp(T2)]


def test_values_before_their_times(write):
    table = read_historian(write(f"A,Time,B,Time\n1,{T1},10,{T2}\n2,{T2},20,{T3}"))
    np.testing.assert_array_equal(table, [[1, np.nan], [2, 10], [np.nan, 20]])


def test_names_in_odd_places(write):
    assert list(read_historian(write(f"A,\nNumber of Values:,2\n{T1},1\n{T2},2"))) == ["A"]
    table = read_historian(write(f",TIC1,,FIC2,\nTime,PV,SP,PV,SP\n{T1},1,2,3,4"))
    assert list(table) == ["TIC1|PV", "TIC1|SP", "FIC2|PV", "FIC2|SP"]


def results(heading, labels, levels, *, offset):
    """Write ten days of one analysis, with a row a day for each label, ``offset`` minutes apart."""
    noise = np.random.default_rng(0).normal(0, 0.3, (10, len(labels)))
    rows = [
        f"{DAY + timedelta(days=day, minutes=offset * i)},GC,{label},{level + noise[day, i]:.2f}"
        for day in range(10)
        for i, (label, level) in enumerate(zip(labels, levels, strict=True))
    ]
    return "\n".join([f"Sampled,Analysis,{heading},Result", *rows])


@pytest.mark.parametrize("offset", [0, 10])
@pytest.mark.parametrize(
    ("heading", "labels"),
    [
        ("NAME", ["Propane", "Butane"]),
        ("SP", ["Top", "Bottom"]),
        ("Sample point", [101, 102]),
        ("Tank", [1, 2]),
        ("Sample type", ["Routine", "Standard"]),
    ],
)
def test_unlike_results_are_never_averaged(write, heading, labels, offset):
    table = read_lab(write(results(heading, labels, [2, 97], offset=offset)))
    assert table.mean().round().tolist() == [2, 97]
    assert all(str(label) in name for label, name in zip(labels, table, strict=True))


@pytest.mark.parametrize(
    ("heading", "labels", "offset"),
    [("Replicate", "AB", 0), ("Type", ["Original", "Duplicate"], 0), ("Cup", "12", 0), ("Tank", "AB", 10)],
)
def test_like_results_stay_together(write, heading, labels, offset):
    assert list(read_lab(write(results(heading, labels, [5, 5], offset=offset)))) == ["GC"]


def test_campaigns_and_sample_numbers_do_not_split_a_product(write):
    rows = [
        f"{DAY + timedelta(hours=i)},S{i // 2},PE{i // 6 % 2},MI,{i // 6 % 2 * 20 + 1}" for i in range(48)
    ]
    assert list(read_lab(write("\n".join(["Sampled,Bottle,Recipe,Test,Result", *rows])))) == ["MI"]


def test_assets_with_like_attributes_stay_apart(write):
    rows = [f"Pump{i % 2},Flow,{DAY + timedelta(minutes=i)},{i}" for i in range(4)]
    table = read_historian(write("\n".join(["Element,Attribute,Time,Value", *rows])))
    assert values(table) == {"Pump0|Flow": [0, 2], "Pump1|Flow": [1, 3]}


def test_pi_web_api_assets_and_summaries_stay_apart(write):
    def event(value):
        return {"Timestamp": "2024-03-01T08:00:00Z", "Value": value}

    streams = [{"Name": "Flow", "Path": f"Pump{i}|Flow", "Items": [event(i)]} for i in (1, 2)]
    streams += [{"Name": "T", "Items": [{"Type": t, "Value": event(len(t))} for t in ("Average", "Total")]}]
    table = read_historian(write(json.dumps({"Items": streams})))
    assert values(table) == {"Pump1|Flow": [1], "Pump2|Flow": [2], "T|Average": [7], "T|Total": [5]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"Time,A,B\n{T1},1,10\nTime,B,A\n{T2},20,2", "another heading, 'B' in row 3"),
        ("A,B\n1,10\n2,20\n3,30\nB,A\n40,4", "another heading"),
        (f"Time,A\n,°C\n{T1},1\nTime,A\n,°F\n{T2},34", "another heading, '°F'"),
        (f"Tag: A\nTime,Value\n{T1},1\n{T2},2\nTag: B\n{T1}:30,10\n{T2}:30,20", "'Tag: B' in row 5"),
        (f"Time\tA\n{T1}\t987\n{T2}\t1.200", "--decimal"),
        (f"Tag,Time,Value,Quality\nA,{T1},1,192\nA,{T2},1,500", "--good-quality"),
        (f"Time,A,Status,B,Status\n{T1},1.5,0,2.5,0\n{T2},0,1,2.6,0", "--good-quality"),
    ],
)
def test_files_that_would_be_misread_are_refused(write, text, message):
    with pytest.raises(ValueError, match=message):
        read_historian(write(text))


@pytest.mark.parametrize(
    ("rows", "hours"),
    [
        ([[DAY, time(22)], [None, time(2)], [DAY + timedelta(days=1), time(6)]], [22, 26, 30]),
        ([[DAY, time(12)], [DAY, timedelta(hours=18)], [DAY, timedelta(hours=24)]], [12, 18, 24]),
        ([[DAY, "12:00", "AM"], [DAY, "11:00", "AM"], [DAY, "1:00", "PM"]], [0, 11, 13]),
        ([["2024/3/13 上午 12:00:00"], ["2024/3/13 下午 1:00:00"]], [0, 13]),
        ([[DAY], [DAY + timedelta(hours=1)], *[[time(0)]] * 9], [0, 1]),
    ],
)
def test_times_on_log_sheets(workbook, rows, hours):
    heading = ["S", "Date", "Time", "Half"][: len(rows[0]) + 1]
    table = read_lab(workbook({"Log": [heading, *([i + 0.5, *row] for i, row in enumerate(rows))]}))
    assert table["S"].to_dict() == {DAY + timedelta(hours=hour): i + 0.5 for i, hour in enumerate(hours)}


def test_brackets_are_negative_except_in_a_laboratory(write):
    path = write(f'Time,A\n{T1},(1.5)\n{T2},"(1,200.5)"\n{T3},3')
    assert values(read_historian(path)) == {"A": [-1.5, -1200.5, 3]}
    assert values(read_lab(path)) == {"A": [3]}


def test_failed_results_are_no_states(write):
    assert values(read_lab(write(f"Time,A,B\n{T1},<LOD,0.5-0.7\n{T2},BDL,12 U\n{T3},3,2"))) == {
        "A": [3],
        "B": [2],
    }


def test_equal_hourly_results_are_separate_samples():
    tags = pd.DataFrame({"T": np.arange(600.0)}, pd.date_range(DAY, periods=600, freq="min"))
    lab = pd.DataFrame({"S": [1.0, 1, 1, 1, 1, 2]}, tags.index[60:420:60])
    assert align(tags, lab)[1]["S"].count() == 6
    assert "no time of day" in align(tags, lab.iloc[:1].set_axis([DAY]))[1].attrs["notes"][-1]
