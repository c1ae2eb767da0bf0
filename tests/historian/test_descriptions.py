"""A description can be saved, edited and given back, and a fitted sensor reads later exports by it."""

import inspect
import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from softsensor.core.errors import DataWarning, InputError
from softsensor.historian import Description, ReadOptions, parse_condition, prepare, read_historian, read_lab
from softsensor.preparation.lab_samples import results_table
from softsensor.preparation.recipe import Recipe

pytestmark = pytest.mark.filterwarnings("error::softsensor.core.errors.DataWarning")

HEADER = "Plant 3\nTime;A;B;Pump\n;°C;t/h;\n"
TRAINING = HEADER + "13/03/2024 08:00;1,5;1.200;ON\n13/03/2024 09:00;2,5;987;OFF\n"
TOMORROW = HEADER + "01/04/2024 08:00;3,125;1.300;ON\n"
APRIL = pd.Timestamp("2024-04-01 08:00")
LAB = "Sampled,Sample point,Test,Result,Unit\n"


@pytest.fixture
def described(write):
    return read_historian(write(TRAINING)).attrs["file_description"]


def first_row(table):
    return table.index[0], *table.iloc[0]


def test_a_short_export_is_read_as_the_long_one_was(write, described, tmp_path):
    with pytest.raises(InputError, match="ambiguous"):
        read_historian(write(TOMORROW))
    Description.from_toml(described).save(tmp_path / "plant.toml")
    for description in (described, tmp_path / "plant.toml", Description.load(tmp_path / "plant.toml")):
        assert first_row(read_historian(write(TOMORROW), description=description)) == (
            APRIL,
            3.125,
            1300,
            "ON",
        )
    assert read_historian(write(TOMORROW), description=described, day_first=False).index[0].month == 1


@pytest.mark.parametrize("text", [HEADER, "", HEADER + ";;;\n", HEADER + "No events found.\n"])
def test_an_export_without_rows_has_the_described_columns(write, described, text):
    with pytest.warns(DataWarning, match=r"export\.csv"):
        table = read_historian(write(text), description=described)
    assert (list(table), len(table), table.index.dtype.kind) == (["A", "B", "Pump"], 0, "M")


def test_a_longer_or_shorter_title_is_no_change_of_layout(write, described):
    for text in (f"Printed by hand\n{TOMORROW}", TOMORROW.removeprefix("Plant 3\n")):
        assert first_row(read_historian(write(text, "other.csv"), description=described))[:2] == (
            APRIL,
            3.125,
        )


@pytest.mark.parametrize(
    ("text", "cause", "expected"),
    [
        (
            "Time;B;A\n;t/h;°C\n01/04/2024 08:00;1.300;3,125",
            "missing headings 'Pump'",
            {"A": 3.125, "B": 1300},
        ),
        (TOMORROW.replace("A;B", "B;A"), "columns have moved", {"B": 3.125, "A": 1300, "Pump": "ON"}),
        (TOMORROW.replace("°C", "°F"), "new headings '°F'", {"A": 3.125, "B": 1300, "Pump": "ON"}),
        (
            HEADER + "04/01/2024 08:00;3,5;1;ON\n04/13/2024 08:00;3;1;ON",
            "cannot be read day first",
            {"A": 3.5, "B": 1, "Pump": "ON"},
        ),
        (
            HEADER + "01/04/2024 08:00;3.25;1.5;ON",
            "no number with the decimal mark",
            {"A": 3.25, "B": 1.5, "Pump": "ON"},
        ),
        ("Tag,Time,Value\nA,2024-04-01 08:00,3", "separator is ','", {"A": 3}),
    ],
)
def test_a_changed_layout_is_detected_afresh_and_said(write, described, text, cause, expected):
    with pytest.warns(DataWarning, match=f"detected afresh.*{cause}"):
        table = read_historian(write(text, "later.csv"), description=described)
    assert (table.index[0], table.iloc[0].to_dict()) == (APRIL, expected)


def test_other_regional_settings_do_not_inherit_the_order_of_day_and_month(write, described):
    with pytest.raises(InputError, match="--month-first"):
        read_historian(write("Time,A,B,Pump\n,°C,t/h,\n04/01/2024 08:00,3.5,1,ON"), description=described)


def test_edits_are_followed(write, described):
    for old, new in {
        "day_first = true": 'day_first = false\ntimezone = "+0530"\nmissing = [1300]',
        'name = "A", role = "value", unit = "°C"': 'name = "Top", role = "value", unit = "K"',
        'role = "state"': 'role = "ignored"',
    }.items():
        assert old in described
        described = described.replace(old, new)
    table = read_historian(write(TOMORROW), description=described)
    assert (table.index[0], table.count().to_dict()) == (
        pd.Timestamp("2024-01-04 02:30Z"),
        {"Top": 1, "B": 0},
    )
    assert table.attrs["units"] == {"Top": "K", "B": "t/h"}


def test_another_header_row_or_a_description_without_columns_is_followed(write):
    path = write("Time,TI1,TI2\nWhen,Top,Bottom\n01/04/2024 08:00,1,2\n13/04/2024 08:00,1,2")
    described = read_historian(path).attrs["file_description"]
    with pytest.warns(DataWarning, match="detected afresh"):
        assert list(
            read_historian(path, description=described.replace("header_row = 1", "header_row = 2"))
        ) == ["Top", "Bottom"]
    assert list(read_historian(path, description="format = 1\n[[data]]\nheader_row = 2")) == ["Top", "Bottom"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 2", "reads format 1, not 2"),
        ("format = 1", "", "Give format = 1"),
        ("[[data]]", "[data]", r"\[\[data\]\]"),
        ("day_first = true", "dayfirst = true", "Did you mean 'day_first'"),
        ("day_first = true", 'day_first = "yes"', "true or false"),
        ("day_first = true", "day_first = ", "not valid TOML"),
        ("day_first = true", 'timezone = "Mars"', "not a time zone"),
        ("data_row = 4", "data_row = 0", "data_row: Expected a number of at least 1"),
        ('role = "state"', 'role = "status"', r"columns\[4\]\.role: Expected 'time'"),
        ('role = "state"', 'role = "quality", of = [9]', "Column 4: of must list"),
        ('role = "state"', 'role = "time"', "Columns 1 and 4 both"),
        ("column = 3", "column = 4", "Column 3 is missing"),
    ],
)
def test_a_mistaken_edit_is_explained(write, described, old, new, message):
    assert old in described
    with pytest.raises(InputError, match=f"plant.toml.*{message}"):
        read_historian(write(TRAINING), description=write(described.replace(old, new), "plant.toml"))


@pytest.fixture
def in_service(write):
    results = LAB + "13/03/2024 08:00,Top,S,1,ppm\n13/03/2024 09:00,Bottom,C4,2,%"
    options = {
        "targets": "s",
        "where": "Pump == ON",
        "limits": {"A": (None, 50)},
        "reading": {"timezone": "CET"},
    }
    prepared = prepare(write(TRAINING), write(results, "lab.csv"), **options)
    rules = prepared.preparation

    def load(data, lab):
        process, results = rules.recipe.load(
            write(data), write(lab, "lab.csv"), targets=["s"], tags=["A", "B"]
        )
        found = results_table({name: each for name, each in results.signals.items() if name == "s"}, process)
        return SimpleNamespace(process=process, results=found, rules=rules)

    return load


def test_a_recipe_keeps_dates_zone_and_limits(in_service):
    found = in_service(TOMORROW + "01/04/2024 09:00;60;1;ON", LAB + "01/04/2024 08:00,Top,S,4,ppm")
    assert found.results[["target", "sampled", "value"]].to_numpy().tolist() == [
        ["s", APRIL.tz_localize("CET"), 4]
    ]
    np.testing.assert_array_equal(
        found.rules.cleaned("A", found.process.signals["A"]).values, [3.125, np.nan]
    )
    assert list(map(str, found.rules.conditions)) == ["Pump == ON"]


@pytest.mark.parametrize(
    "lab", ["", LAB, LAB + "01/04/2024 08:00,Bottom,C4,4,%", LAB + "01/04/2024 08:00,Bottom,S,4,ppm"]
)
def test_no_results_or_those_of_another_analysis_or_point_are_none_for_the_target(in_service, lab):
    assert in_service(TOMORROW, lab).results.empty


def test_results_in_another_unit_are_left_out(in_service):
    with pytest.warns(DataWarning, match="in %, not in ppm"):
        assert in_service(TOMORROW, LAB + "01/04/2024 08:00,Top,S,4,%").results.empty
    both = in_service(TOMORROW, LAB + "01/04/2024 08:00,Top,S,4,%\n01/04/2024 08:10,Top,S,5,ppm")
    assert both.results["value"].tolist() == [5]


def test_a_tag_that_is_all_unknown_text_is_bad_and_no_state(in_service):
    signal = in_service(HEADER + "01/04/2024 08:00;Kaputt;1;ON", LAB).process.signals["A"]
    assert (signal.states, signal.bad.tolist()) == ((), [True])


def test_a_label_that_starts_to_tell_tags_apart_is_heeded(write):
    heading = "Time,Asset,Tag,Value\n"
    described = read_historian(write(heading + "2024-03-13,P1,F,1\n2024-03-14,P1,F,2")).attrs[
        "file_description"
    ]
    later = heading + "".join(f"2024-03-{day},P{i},F,{i}\n" for day in (15, 16) for i in (1, 2))
    with pytest.warns(DataWarning, match="'Asset' now tells tags apart"):
        assert read_historian(write(later), description=described).mean().to_dict() == {"P1|F": 1, "P2|F": 2}


def test_quality_codes_keep_their_meaning_on_a_day_that_does_not_show_it(write):
    heading = "Tag,Time,Value,Quality\nA,2024-03-13,1,192\n"
    described = read_historian(write(heading + "A,2024-03-14,1,24")).attrs["file_description"]
    assert read_historian(write(heading + "A,2024-03-14,1,0"), description=described)["A"].count() == 1


RELEASED = Path(__file__).with_name("released")
WESTERN = "Anlage 3\r\nDatum;Uhrzeit;Rücklauf;Status;Pumpe\r\n;;°C;;\r\n" + "".join(
    f"01/04/2024;{row};AN\r\n" for row in ("08:00;3,125;192", "09:00;-99;192", "10:00;2;0")
)
RESULTS = LAB.replace(",", "\t") + "01/04/2024 08:00\tTop\tS\t<4\tµg/l\n"


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8"])
def test_a_description_of_release_0_2_settles_all_that_it_did(write, encoding):
    described = RELEASED / "description-0.2.toml"
    tags = read_historian(write(WESTERN, encoding=encoding), description=described)
    assert first_row(tags) == (APRIL.tz_localize("Europe/Berlin"), 3.125, "AN")
    assert tags.attrs["rejected"]["Rücklauf"] == {"-99": 1, "bad quality": 1}
    results = read_lab(write(RESULTS, "lab.csv", "utf-16"), description=described)
    assert (results["S"].tolist(), results.attrs["units"]) == ([2], {"S": "µg/l"})


def test_a_sensor_of_release_0_2_reads_its_files_as_it_did(write):
    recipe = json.loads((RELEASED / "recipe-0.2.json").read_text())
    files = write(WESTERN, encoding="cp1252"), write(RESULTS, "lab.csv", "utf-16")
    kept = Recipe(**{key: value for key, value in recipe.items() if key not in ("format", "options")})
    process, results = kept.load(*files, targets=["S"], tags=["Rücklauf"])
    np.testing.assert_array_equal(process.signals["Rücklauf"].values, [3.125, np.nan, np.nan])
    found = results_table(results.signals, process)
    assert found[["sampled", "value"]].to_numpy().tolist() == [[APRIL.tz_localize("Europe/Berlin"), 2]]


def test_options_may_be_any_collection_or_numpy_number():
    options = ReadOptions(header_row=np.int64(2), names=pd.Index(["t", "A"]), missing=(np.float32(-1), "n/a"))
    assert options.given() == {"header_row": 2, "names": ["t", "A"], "missing": [-1.0, "n/a"]}


def test_every_wrong_option_is_named_with_its_flag(write):
    with pytest.raises(InputError, match=r"(?s)--lab-dst.*--lab-header-row.*Did you mean 'sheet'"):
        read_lab(write(LAB), dst="first", header_row=-1, shet=1)


def test_editors_can_see_every_reading_option():
    options = {name: field.annotation for name, field in ReadOptions.model_fields.items()}
    for read in (read_historian, read_lab):
        parameters = inspect.signature(read).parameters
        assert {name: parameters[name].annotation for name in options} == options
        assert all(each.kind is not each.VAR_KEYWORD for each in parameters.values())


@pytest.mark.parametrize(
    ("text", "holds", "fails"),
    [
        ("Feed > 10", [10.5, "11"], [10, np.nan, None, "Bad"]),
        ("Pump == RUNNING", ["running"], ["STOPPED", 1, None]),
        ("'a>b' != OFF", ["ON"], ["off", None]),
        ("Pump = true", [True, 1, -1, "True"], [False, 0, np.nan]),
    ],
)
def test_conditions(text, holds, fails):
    condition = parse_condition(text)
    assert all(map(condition.holds, holds)) and not any(map(condition.holds, fails))


@pytest.mark.parametrize(
    ("heading", "then", "now", "kept"),
    [
        ("Tag,Time,Value,Quality", "A,2024-03-13,1,", "A,2024-03-14,1,Bad", []),
        ("Test,Time,Result,Qualifier", "A,2024-03-13,1,", "A,2024-03-14,1,<", []),
        ("Time,B,,Time,A", "2024-03-13,1,,,", "2024-03-14,1,,2024-03-15,2", [pd.Timestamp("2024-03-15")]),
    ],
)
def test_a_column_that_was_empty_is_heeded_once_it_fills(write, heading, then, now, kept):
    described = read_historian(write(f"{heading}\n{then}")).attrs["file_description"]
    with pytest.warns(DataWarning, match="no longer empty"):
        assert (
            list(read_historian(write(f"{heading}\n{now}"), description=described)["A"].dropna().index)
            == kept
        )


def test_the_tag_columns_that_a_user_named_stay_the_only_ones(write):
    path = write(
        "Time,Asset,Tag,Value\n" + "".join(f"2024-03-{d},P{i},F,{i}\n" for d in (15, 16) for i in (1, 2))
    )
    described = read_historian(path, tag_column="Tag", repeats="mean").attrs["file_description"]
    assert read_historian(path, description=described).mean().to_dict() == {"F": 1.5}


@pytest.mark.parametrize(
    ("heading", "tag"),
    [
        ("Elapsed (s),Time", "Elapsed (s)"),
        ("Substituted,Time", "Substituted"),
        ("% Solids,Time", "Solids"),
        ("UTC offset,Time", "UTC offset"),
        ("B,Time (Europe/Oslo)", "B"),
    ],
)
def test_a_sensor_without_a_description_keeps_its_tags_and_its_wall_clock(write, heading, tag):
    data = write(f"{heading},A\n0,2024-04-01 08:00,1.5\n1,2024-04-01 09:00,2.5\n")
    lab = write("Time,y\n2024-04-01 08:00,7.5\n", "lab.csv")
    process, results = Recipe().load(data, lab, tags=[tag, "A"], targets=["y"], wall_clock=True)
    assert process.signals[tag].values.tolist() == [0, 1]
    assert process.zone is None
    assert process.signals["A"].times[0] == APRIL.value // 1000
    assert results_table(results.signals, process)["sampled"].tolist() == [APRIL]
