"""Public exports, against model-labelled counts and first values, and against other readers."""

import json
from collections import Counter

import numpy as np
import pandas as pd
import pytest

from softsensor.historian import prepare, read_historian, read_lab
from softsensor.historian.vocabulary import is_error

DISINFECTION = "exports/aveva-pi/Disinfection Process Data_20190411.xlsx"


@pytest.mark.parametrize("number", range(12))
def test_exports_match_their_labels(shared_data, number):
    if not (labels := shared_data / "exports/expected.json").exists():
        pytest.skip("needs the labels in exports/expected.json, which are not public")
    label = json.loads(labels.read_text())[number]
    # Only these are ambiguous: two sheets of like data, and dates that all fall before the 13th.
    options = {"sheet": label["part"]} if "Daily" in label["part"] or "Lab" in label["part"] else {}
    options |= {"day_first": False} if "proficy" in label["file"] else {}
    read = read_lab if "lims" in label["file"] else read_historian
    table = read(shared_data / "exports" / label["file"], censored="limit", **options)
    assert (str(table.index[0]), str(table.index[-1])) == (label["min_time"], label["max_time"])
    rejected = sum(map(Counter, table.attrs["rejected"].values()), Counter())
    errors = {text: count for text, count in label["text"].items() if is_error(text)}
    assert rejected == Counter(errors) + Counter({"bad quality": label["bad_quality"]})
    for name, tag in label["tags"].items():
        if name.endswith("$ICPT1"):
            # The labels lump the metals of one analysis together; they are separate results.
            assert f"{name}|Calcium, Tot." in table
            continue
        found = table[name.replace("(col ", "(column ")].dropna()
        first = [value for value in tag["first_values"] if value not in errors]
        assert list(found[: len(first)]) == first
        assert str(found.index[0]) == tag["first_time"]


def test_the_ambiguous_exports_ask(shared_data):
    with pytest.raises(ValueError, match="--month-first"):
        read_historian(shared_data / "exports/ge-proficy")
    with pytest.raises(ValueError, match="--sheet"):
        read_historian(shared_data / "exports/aveva-pi/RW*.xlsx")


@pytest.mark.parametrize(
    ("name", "skip", "last"),
    [
        ("SRU_data.txt", 1, "y2"),
        ("debutanizer_data.txt", 2, "y"),
        ("tennessee-eastman/d00_te.dat", 0, "x52"),
        ("tennessee-eastman/d01_te.dat", 0, "x52"),
        ("tennessee-eastman/d04_te.dat", 0, "x52"),
    ],
)
def test_whitespace_plants_match_numpy(shared_data, name, skip, last):
    table = read_historian(shared_data / "plants" / name)
    np.testing.assert_array_equal(table, np.loadtxt(shared_data / "plants" / name, skiprows=skip))
    assert table.columns[-1] == last


@pytest.mark.parametrize("name", ["distillation-tower.csv", "gt_2011.csv", "kamyr-digester.csv"])
def test_csv_plants_match_pandas(shared_data, name):
    expected = pd.read_csv(shared_data / "plants" / name).select_dtypes("number")
    X = prepare(shared_data / "plants" / name).X
    np.testing.assert_allclose(X, expected, rtol=1e-15)
    assert list(X) == list(expected.columns.str.strip())


def test_a_held_tennessee_eastman_analyser_counts_once(shared_data):
    y = prepare(shared_data / "plants/tennessee-eastman/d00_te.dat", targets=["x23", "x40", "x7"]).y
    # The analysers report every second and every fifth row; the reactor pressure is no analyser.
    assert y.count().to_dict() == {
        "x23": pytest.approx(480, abs=3),
        "x40": pytest.approx(192, abs=2),
        "x7": 960,
    }


def test_the_target_finds_its_sheet_in_the_same_workbook(shared_data):
    path = shared_data / DISINFECTION
    prepared = prepare(path, path, targets="North Final Effluent E. coli")
    assert (prepared.X.shape[1], prepared.y.count().item(), prepared.every) == (4, 125, pd.Timedelta("15min"))
    assert prepared.units["North Final Effluent E. coli"] == "cfu/100mL"
