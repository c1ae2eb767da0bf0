import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from softsensor.core.errors import DataWarning
from softsensor.historian import read_historian, read_lab

NAN = np.nan


@pytest.fixture
def column(write):
    def column(*cells, separator=",", **options):
        rows = "".join(f'2024-01-{day:02}{separator}"{cell}"\n' for day, cell in enumerate(cells, start=1))
        return read_historian(write(f"Time{separator}FI1\n{rows}"), **options)

    return column


@pytest.fixture
def judged(write):
    def judged(heading, *codes, **options):
        rows = "".join(f"FI1,2024-01-{day:02},7.5,{code}\n" for day, code in enumerate(codes, start=1))
        return list(read_historian(write(f"Tag,Time,Value,{heading}\n{rows}"), **options)["FI1"].notna())

    return judged


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        *(
            ("1,234.5", 1234.5),
            ("1.234,5", 1234.5),
            ("1 234,5", 1234.5),
            ("1'234.5", 1234.5),
            ("1,234,567", 1234567),
        ),
        *(
            ("−2.5", -2.5),
            ("+2.5", 2.5),
            ("2.5-", -2.5),
            ("1.5D+02", 150),
            ("1,5E-02", 0.015),
            ("0,123", 0.123),
        ),
        *((".5", 0.5), ("１２.５", 12.5), ("12.5 °C", 12.5), ("45%", 45)),
    ],
)
def test_ways_of_writing_a_number(column, written, meant):
    assert column(written)["FI1"].iloc[0] == meant


@pytest.mark.parametrize(
    "text",
    [
        *(
            "Comm Fail",
            "Bad",
            "I/O Timeout",
            "Shutdown",
            "[-11059] No Good Data For Calculation",
            "#DIV/0!",
            "!",
        ),
        *("1.#QNAN", "-1.#IND", "inf", "nan", "Error 42", "12abc", "1-2", "1.2.3", "0x1F", "True", "10²"),
    ],
)
def test_error_text_is_counted_and_never_a_number(column, text):
    table = column(text, "1.5", text, "2.5")
    assert_array_equal(table["FI1"], [NAN, 1.5, NAN, 2.5])
    assert table.attrs["rejected"] == {"FI1": {text: 2}}


def test_a_mostly_failed_measurement_is_still_a_measurement(column):
    assert_array_equal(column("Odd", "Odd", "Odd", "2.5")["FI1"], [NAN, NAN, NAN, 2.5])
    assert column("Bad", "Bad")["FI1"].dtype == float


def test_states_are_categories(column):
    with pytest.warns(DataWarning, match="no measured values"):
        table = column("RUNNING", "Comm Fail", "running", "STOPPED", "Shutdown")
    assert list(table["FI1"].astype(object).fillna("-")) == ["RUNNING", "-", "RUNNING", "STOPPED", "Shutdown"]
    assert list(column("1", "20", states="fi1")["FI1"]) == ["1", "20"]


def test_a_thousands_mark_is_never_guessed(column):
    with pytest.raises(ValueError, match=r"'1,234' in row 2.*ambiguous.*--decimal"):
        column("1,234", "987")
    with pytest.raises(ValueError, match="ambiguous"):
        column("1.234", "987", separator=";")
    assert column("1,234", "987", decimal=".")["FI1"].iloc[0] == 1234
    assert column("1,234", "987", decimal=",")["FI1"].iloc[0] == 1.234
    assert column("1,234", "9.5")["FI1"].iloc[0] == 1234
    assert column("1.234", "9,5", separator=";")["FI1"].iloc[0] == 1234
    with pytest.raises(ValueError, match="no number with the decimal mark"):
        column("1,5", "2,5", decimal=".")


def test_markers_of_missing_values(column):
    table = column("-9999.0", "2.5", "off", missing=[-9999, "off"])
    assert_array_equal(table["FI1"], [NAN, 2.5, NAN])
    assert table.attrs["rejected"] == {"FI1": {"-9999": 1, "off": 1}}


@pytest.mark.parametrize(
    ("heading", "codes"),
    [
        ("Quality", ["Good", "", "Bad", "Uncertain"]),
        ("Quality", [192, 216, 0, 64]),
        ("OPCQuality", [192, 216, 0, 64]),
        ("StatusCode", [0, "0x00A50000", "0x80000000", 1073741824]),
        ("Validity", [1, 1, 0, 2]),
        ("IP_TREND_QSTATUS", [0, 4, 1, 6]),
        ("Confidence", [100, 100, 0, -1]),
        ("Good", [True, True, False, False]),
        ("Questionable", [False, False, True, True]),
        ("Quality,QualityDetail,OPCQuality", ["0,192,192", "133,192,192", "1,24,24", "16,64,64"]),
        ("Status", ["Approved", "Final", "Cancelled", "Rejected"]),
    ],
)
def test_quality_schemes(judged, heading, codes):
    assert judged(heading, *codes) == [True, True, False, False]


@pytest.mark.parametrize("codes", [(0, 192), (0, 1), (0, 0), ("Good", "Purple")])
def test_the_meaning_of_a_quality_is_never_guessed(judged, codes):
    with pytest.raises(ValueError, match="--good-quality"):
        judged("Quality", *codes)
    assert judged("Quality", *codes, quality_column="none") == [True, True]


def test_good_quality_settles_it(judged):
    assert judged("Quality", 0, 192, good_quality="opc-da") == [False, True]
    assert judged("Quality", 0, 192, good_quality="0,192") == [True, True]
    assert judged("Quality", 0, 1, good_quality=0) == [True, False]


def test_quality_beside_each_wide_column_but_not_a_product_quality_or_a_state(write):
    table = read_historian(
        write("""
        Time,TI1,TI1 Quality,Pump,Status,Quality
        2024-01-01,1.5,Good,3,RUNNING,97.5
        2024-01-02,2.5,Bad,4,STOPPED,98.5
        """)
    )
    assert list(table.columns) == ["TI1", "Pump", "Status", "Quality"]
    assert_array_equal(table[["TI1", "Pump", "Quality"]], [[1.5, 3, 97.5], [NAN, 4, 98.5]])


LAB = """
    Sample point,Sample date,Sample time,Analysis,Qualifier,Result,Unit
    Top,15/01/2024,08:00,Sulphur,,PENDING,ppm
    Top,14/01/2024,08:00,Sulphur,<,0.5,ppm
    Top,13/01/2024,08:00,Sulphur,,>2420,ppm
    top ,12/01/2024,08:00,SULPHUR,,4.0,ppm
    Top,12/01/2024,08:00,Sulphur,,5.0,ppm
    Top,12/01/2024,08:00,Sulphur,,Scratched,ppm
    Bottom,12/01/2024,08:00,Sulphur,,<0.02,%
    """


@pytest.mark.parametrize(
    ("censored", "top"), [(None, [NAN, NAN]), ("limit", [2420, 0.5]), ("half", [2420, 0.25])]
)
def test_laboratory_results(write, censored, top):
    lab = read_lab(write(LAB), censored=censored)
    assert_array_equal(lab["Top|Sulphur"], [4.5, *top, NAN])
    assert lab.index[0] == pd.Timestamp("2024-01-12 08:00")
    assert lab.attrs["units"] == {"Top|Sulphur": "ppm", "Bottom|Sulphur": "%"}
    assert sum(lab.attrs["rejected"]["Top|Sulphur"].values()) == (2 if censored else 4)


def test_results_in_different_units_are_kept_apart(write):
    lab = read_lab(write("Time,Test,Result,Unit\n2024-01-01,S,5,ppm\n2024-01-02,S,0.1,%\n2024-01-03,S,6,PPM"))
    assert lab.count().to_dict() == {"S [ppm]": 2, "S [%]": 1}


def test_sample_points_of_a_wide_laboratory_table_are_kept_apart(write):
    lab = read_lab(
        write("Time,Sample point,Density,Flash\n2024-01-01,Kero,0.8,40\n2024-01-02,Diesel,0.85,60")
    )
    assert lab.max().to_dict() == {
        "Kero|Density": 0.8,
        "Kero|Flash": 40,
        "Diesel|Density": 0.85,
        "Diesel|Flash": 60,
    }


def test_products_are_kept_apart_but_sample_numbers_are_no_products(write):
    rows = "Time,Sample,Test,Result\n"
    rows += "2024-01-01,{},C4,1\n2024-01-01,{},C4,5\n2024-01-02,{},C4,2\n2024-01-03,{},C4,6"
    assert read_lab(write(rows.format(*["Top", "Low"] * 2))).max().to_dict() == {"Top|C4": 2, "Low|C4": 6}
    assert list(read_lab(write(rows.format("S1", "S2", "S3", "S4")))["C4"]) == [3, 2, 6]


def test_the_sampling_time_is_never_guessed(write):
    path = write("Logged,Pulled,Test,Result\n2024-01-02,2024-01-01,S,1")
    with pytest.raises(ValueError, match="--lab-time-column"):
        read_lab(path)
    assert read_lab(path, time_column="Pulled").index[0] == pd.Timestamp("2024-01-01")
