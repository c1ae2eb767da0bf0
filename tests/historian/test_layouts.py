import gzip
import json
import zipfile
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from softsensor.core.errors import DataWarning, InputError
from softsensor.historian import read_historian, read_lab

NAN = np.nan
T1, T2 = "2024-03-13 08:00", "2024-03-13 09:00"


@pytest.mark.parametrize(
    "text",
    [
        f"sep=;\nTime;A;B\n{T1};1,5;10\n{T2};2,5;20",
        f",A,B\n{T1},1.5,10\n{T2},2.5,20",
        f"A,B\n{T1},1.5,10\n{T2},2.5,20",
        f"A,B,Time\n1.5,10,{T1}\n2.5,20,{T2}",
        f",Time,A,B\n0,{T1},1.5,10\n1,{T2},2.5,20",
        f"Time,A,B,\n{T1},1.5,10,\n{T2},2.5,20,",
        f"Time,A,B\n{T1},1.5,10,\n{T2},2.5,20,",
        f"# exported 2024-03-14\n# Time,A,B\n{T1},1.5,10\n{T2},2.5,20",
        f"2024-03-14\nRows,2\n\nTime,A,B\n\n{T1},1.5,10\n\n{T2},2.5,20\n\nAverage,2,15",
        f"Time,A,B\n-----,--,--\n{T1},1.5,10\nTime,A,B\n{T2},2.5,20\n\n(2 rows affected)",
        f"Tag,A,B\nDescription,Top flow,Low flow\nUnit,t/h,t/h\nMin,0,0\n{T1},1.5,10\n{T2},2.5,20",
        f",A,,B,\nTime,Value,Quality,Value,Quality\n{T1},1.5,Good,10,Good\n{T2},2.5,Good,20,Good",
        f"A,,B,\nTimestamp,Value,Timestamp,Value\n{T1},1.5,{T1},10\n{T2},2.5,{T2},20",
        f'Time,A,B,Comment\n{T1},1.5,10,"two\nlines, here"\n{T2},2.5,20,',
        f'"Time", "A", "B"\n"{T1}", "1.5", "10"\n"{T2}", "2.5", "20"',
        f"Time               A     B\n{T1}   1.5   10\n{T2}   2.5   20",
        f"| Time | A | B |\n|---|---|---|\n| {T1} | 1.5 | 10 |\n| {T2} | 2.5 | 20 |",
        f"A,{T1},1.5\nB,{T1},10\nA,{T2},2.5\nB,{T2},20",
        f"Wann;Wer;Wieviel\n{T1};A;1,5\n{T1};B;10\n{T2};A;2,5\n{T2};B;20",
        f"NAME,IP_TREND_TIME,IP_TREND_VALUE\nA,{T1},1.5\na ,{T2},2.5\nB,{T1},10\nB,{T2},20",
        f"Timestamp,Tag,Description,Value\n{T1},A,Top,1.5\n{T1},B,Low,10\n{T2},A,Top,2.5\n{T2},B,Low,20",
        f"When,Which,Amount\n{T1},A,1.5\n{T2},A,2.5\n{T1},B,10\n{T2},B,20",
        json.dumps([{"time": T1, "A": 1.5, "B": 10}, {"time": T2, "A": 2.5, "B": 20}]),
    ],
)
def test_layouts_of_one_table(write, text):
    table = read_historian(write(text))
    assert table.to_dict("list") == {"A": [1.5, 2.5], "B": [10, 20]}
    assert list(table.index) == [pd.Timestamp(T1), pd.Timestamp(T2)]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("A,B\n1.5,10\n2.5,20\nTotal,30", "A B"),
        ("Run 7\nGain,3\n\nA,B\n1.5,10\n2.5,20", "A B"),
        ("  1.5e0   1.0e1\n  2.5e0   2.0e1\n", "x1 x2"),
        ("Column data (u1,y)\n(y is late by 8 samples)\n\n 1.5 10\n 2.5 20", "u1 y"),
        ("```\nA,B\n1.5,10\n2.5,20\n```", "A B"),
        ("A,B\n-,-\n1.5,10\n2.5,20", "A B"),
        ("# A B\n1.5 10\n2.5 20", "A B"),
        ("L\tV\nkg/h\tkg/h\n1.5\t10\n2.5\t20", "L V"),
        (",A,B\n0,1.5,10\n1,2.5,20", "A B"),
    ],
)
def test_tables_without_times(write, text, names):
    expected = pd.DataFrame([[1.5, 10.0], [2.5, 20.0]], columns=names.split())
    pd.testing.assert_frame_equal(read_historian(write(text)), expected, check_index_type=True)


def test_one_column_keeps_its_decimal_commas_and_gaps(write):
    assert_array_equal(read_historian(write("A\n1,5\n\n2,5\n"))["A"], [1.5, NAN, 2.5])


def test_error_text_between_spaces_stays_in_its_column(write):
    table = read_historian(write(f"Time A B\n{T1} Comm Fail 10\n{T2} 2.5 20"))
    assert_array_equal(table, [[NAN, 10], [2.5, 20]])


def test_descriptions_and_units_above_pairs_of_unequal_length(workbook):
    first, second = datetime(2024, 3, 1, 8), datetime(2024, 3, 1, 9)
    rows = [
        ["15m", "Top temperature", None, None, "Feed flow"],
        [first, "°C", None, None, "t/h"],
        ["*", "TI1", None, None, "FI2"],
        [first, "80.5", None, second, "#N/A"],
        [second, 81.5],
    ]
    table = read_historian(workbook({"Data": rows}))
    assert_array_equal(table, [[80.5, NAN], [81.5, NAN]])
    assert table.attrs["units"] == {"TI1": "°C", "FI2": "t/h"}
    assert table.attrs["descriptions"] == {"TI1": "Top temperature", "FI2": "Feed flow"}
    assert table.attrs["rejected"] == {"FI2": {"#N/A": 1}}


def test_two_series_under_one_label_stay_two(write):
    assert read_historian(write(f"Time,A,A\n{T1},1,2")).iloc[0].to_dict() == {
        "A (column B)": 1,
        "A (column C)": 2,
    }


def test_every_detection_can_be_overridden(write):
    path = write("7:7:7\nwhen:who:what\nu:v:w\n13 2024 03:A:1,500\n14 2024 03:A:2,500", encoding="cp850")
    rows = {"header_row": 2, "unit_row": 3, "description_row": 0, "data_row": 4}
    columns = {"time_column": "WHEN", "tag_column": 2, "value_column": "what", "time_format": "%d %Y %m"}
    table = read_historian(
        path, encoding="cp850", separator=":", decimal=",", layout="long", **rows, **columns
    )
    assert table["A"].to_dict() == {pd.Timestamp("2024-03-13"): 1.5, pd.Timestamp("2024-03-14"): 2.5}
    assert table.attrs["units"] == {"A": "w"}
    assert list(read_historian(write("1,2\n3,4"), names="a,b")) == ["a", "b"]
    assert list(read_historian(write("101,102\n3,4"), header_row=1)) == ["101", "102"]


def test_a_numeric_time_settles_day_and_month_and_markers_are_counted(write):
    table = read_historian(
        write("""
        "VarName";"TimeString";"VarValue";"Validity";"Time_ms"
        "Level";"01/02/2024 12:00:00";1,5;1;45323500000
        "$RT_OFF$";"01/02/2024 15:00:00";0;2;45323625000
        "Level";"01/02/2024 18:00:00";0;0;45323750000
        """)
    )
    assert list(table.index.astype(str)) == ["2024-02-01 12:00:00", "2024-02-01 18:00:00"]
    assert_array_equal(table, [[1.5], [NAN]])
    assert any("1 row" in note and "$RT_OFF$" in note for note in table.attrs["notes"])


def test_pi_web_api(write):
    def event(minute, value, good=True):
        return {
            "Timestamp": f"2024-03-01T08:0{minute}:00Z",
            "Value": value,
            "Good": good,
            "UnitsAbbreviation": "",
        }

    flow = [event(0, {"Name": "Pt Created", "Value": 253}, False), event(1, 4.5), event(2, 9.5, False)]
    pump = [event(0, {"Name": "Running", "Value": 1, "IsSystem": False})]
    streams = [{"Name": "FI1", "UnitsAbbreviation": "t/h", "Items": flow}, {"Name": "P1", "Items": pump}]
    table = read_historian(write(json.dumps({"Links": {}, "Items": streams}), "set.json"))
    assert_array_equal(table["FI1"], [NAN, 4.5, NAN])
    assert table["P1"].iloc[0] == "Running"
    assert table.attrs["rejected"] == {"FI1": {"Pt Created": 1, "bad quality": 1}}
    assert table.attrs["units"] == {"FI1": "t/h"}
    assert list(read_historian(write(json.dumps({"Items": flow}), "FI7.json"))) == ["FI7"]


def test_a_file_for_each_month(write, tmp_path):
    write("Time,A,Pump\n31/01/2024,1,ON\n01/02/2024,2,OFF", "jan.csv")
    write("Time;PUMP;a;B\n01/02/2024;OFF;2;7\n02/02/2024;Tripped;3;8", "feb.csv")
    for source in (tmp_path, str(tmp_path / "*.csv"), [tmp_path / "jan.csv", tmp_path / "feb.csv"]):
        table = read_historian(source).rename(columns=str.upper)
        assert_array_equal(table[["A", "B"]], [[1, NAN], [2, 7], [3, 8]])
        assert list(table["PUMP"]) == ["ON", "OFF", "Tripped"]


def test_a_file_for_each_tag(write):
    files = [write(f"Timestamp,Value\n{T1},{i}", f"TI{i}.csv") for i in (1, 2)]
    assert read_historian(files).iloc[0].to_dict() == {"TI1": 1, "TI2": 2}


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (f"Time,A\n{T2}Z,1", "time zone"),
        ("A\n1\n2", "time column"),
        (f"Time,A\n,°F\n{T2},1", "changes its unit"),
    ],
)
def test_files_that_do_not_belong_together(write, other, message):
    with pytest.raises(ValueError, match=message):
        read_historian([write(f"Time,A\n,°C\n{T1},1", "a.csv"), write(other, "b.csv")])


def test_the_sheet_is_found_or_named(workbook):
    def sheet(name, rows):
        return [["Time", name], *([datetime(2024, 1, 1 + day), day] for day in range(rows))]

    path = workbook({"Cover": [["Rev", 3]], "Lab": sheet("xB", 20), "Process": sheet("T1", 25)})
    assert (list(read_historian(path)), list(read_lab(path))) == (["T1"], ["xB"])
    path = workbook({"North": sheet("A", 20), "South": sheet("B", 25)})
    with pytest.raises(ValueError, match=r"Several sheets.*--sheet"):
        read_historian(path)
    assert list(read_historian(path, sheet="north")) == ["A"]
    assert list(read_historian(path, sheet=[1, 2])) == ["A", "B"]
    with pytest.raises(ValueError, match="Did you mean 'North'"):
        read_historian(path, sheet="Nroth")


def test_code_pages(write):
    text = f"Time,Температура\n{T1},1"
    with pytest.raises(ValueError, match="--encoding"):
        read_historian(write(text, encoding="cp1251"))
    assert list(read_historian(write(text, encoding="cp1251"), encoding="cp1251")) == ["Температура"]


def test_a_row_cut_short_gives_no_half_number(write):
    with pytest.warns(DataWarning, match="stops in the middle"):
        table = read_historian(write(f"Time,A,B\n{T1},101.5,10\n{T2},10"))
    assert_array_equal(table, [[101.5, 10], [NAN, NAN]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"Time,A\n", "no rows"),
        (bytes(range(256)) * 9, "not a text file|not UTF-8"),
        (gzip.compress(b"A\n1\n", mtime=0)[:-9], "cut short"),
        (b"7z\xbc\xaf\x27\x1c", "compressed"),
        (b"PK\x03\x04 cut short", "Cannot open"),
        (b"<html><table>", "web page"),
        (b'{"Items": [{"Timestamp"', "damaged"),
        (f"Time,A,B\n{T1},1,5,2,5\n{T2},1,6,2,6\n".encode(), "Row 2 has 5 fields.*decimal comma"),
        (b"A B C\n1 2 3\n4 5\n7 8 9\n", "Row 3 has 2 fields"),
        (f'Time,A,B\n{T1},1,2\n{T1},"1,2\n{T2},3,4\n{T2},3,4\n'.encode(), "quote"),
        (f"Tag,{T1},{T2}\nA,1,2\nB,3,4\n".encode(), "Transpose"),
    ],
)
def test_unreadable_files_name_the_cause(tmp_path, content, message):
    (tmp_path / "export.csv").write_bytes(content)
    with pytest.raises(ValueError, match=f"export.csv: .*({message})"):
        read_historian(tmp_path / "export.csv")


def test_mistyped_files_and_options(write):
    path = write(f"Time,A\n{T1},1")
    with pytest.raises(FileNotFoundError, match=r"Did you mean 'export\.csv'"):
        read_historian(path.with_name("exprot.csv"))
    with pytest.raises(ValueError, match="Did you mean 'day_first'"):
        read_historian(path, dayfirst=True)
    with pytest.raises(ValueError, match="--lab-censored"):
        read_lab(path, censored="zero")


def test_workbooks_that_cannot_fit_are_refused(tmp_path, workbook, monkeypatch):
    from openpyxl import load_workbook

    path = workbook({"Data": [["A"], [1]]})
    book = load_workbook(path)
    book.active["XFD1048576"] = 1
    book.save(tmp_path / "stray.xlsx")
    with pytest.raises(ValueError, match="limit is 20,000,000 cells"):
        read_historian(tmp_path / "stray.xlsx")
    monkeypatch.setattr("softsensor.historian.files.archives.MAX_UNPACKED_BYTES", 1_000_000)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", b" " * 3_000_000)
    with pytest.raises(ValueError, match="unpacks to 3 MB; the limit is 1 MB"):
        read_historian(path)


@pytest.mark.parametrize("text", [f"Time,A,B\n{T1},Odd,Other\n{T2},1.5,2", "A,B\nOdd,\t7\n1.5,2\n"])
def test_a_first_row_of_unknown_errors_is_data(write, text):
    assert_array_equal(read_historian(write(text))["A"], [NAN, 1.5])


def test_wavelengths_head_columns(write):
    assert list(read_historian(write("y,1100,1102\n1.5,0.1,0.2\n2.5,0.2,0.3"))) == ["y", "1100", "1102"]


@pytest.mark.parametrize("name", ["ΔP", "Температура", "温度", "Cost €", "Průtok"])
@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("heading", ["Time,{}", "{},Time"])
def test_names_in_utf_16_without_a_mark_are_not_garbled(write, name, encoding, heading):
    row = heading.replace("Time", "2024-03-13 08:00").format(1.5)
    path = write(f"{heading.format(name)}\n{row}\n", encoding=encoding)
    with pytest.raises(InputError, match="utf-16-le"):
        read_historian(path)
    assert list(read_historian(path, encoding=encoding)) == [name]


def test_tags_one_below_another_under_unknown_headings(write):
    rows = [f"2024-03-13 0{h}:0{n},{tag},{100 * n + h}.5" for n, tag in enumerate("AB") for h in range(6)]
    found = read_historian(write("\n".join(["Aika,Kohde,Lukema", *rows])))
    assert found.max().to_dict() == {"A": 5.5, "B": 105.5}


def test_a_list_of_one_tag_is_read_like_its_twin(write):
    rows = [f"2024-03-13 0{i // 2}:00,{'AB'[i % 2]},{i}.5,,2024-03-13 08:{i:02},C,{i}.25" for i in range(12)]
    found = read_historian(write("\n".join(["Time,Kohde,Lukema,,Time,Kohde,Lukema", *rows])))
    assert found.count().to_dict() == {"A": 6, "B": 6, "C": 12}


def test_a_row_of_means_is_not_the_names(write):
    text = ",1,2\nMean,50.1,50.2\n2024-03-13 08:00,50.0,50.1\n2024-03-13 09:00,50.2,50.3\n"
    assert list(read_historian(write(text))) == ["1", "2"]
