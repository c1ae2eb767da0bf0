"""What a table of tags must be like, whatever its headings: no clocks, no logs, and nothing large unread."""

import numpy as np
import pandas as pd
import pytest

from softsensor.core.errors import DataWarning, InputError
from softsensor.historian import prepare, read_historian, read_lab
from softsensor.historian.timestamps.zone_names import as_zone

pytestmark = pytest.mark.filterwarnings("error::softsensor.core.errors.DataWarning")

ROWS = np.arange(40)
TIMES = pd.date_range("2024-03-13 08:00", periods=len(ROWS), freq="5min", name="Time")
UNEVEN = TIMES[0] + pd.to_timedelta(np.random.default_rng(1).integers(600, 90_000, len(ROWS)).cumsum(), "s")
NOISE = np.random.default_rng(0).normal(size=(6, len(ROWS)))
A, B = (50 + 5 * NOISE[:2]).round(2)


def table(times=TIMES, **columns):
    return pd.DataFrame({"Time": times, **columns, "A": A, "B": B})


def csv(frame, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def since(times, unit):
    return ((times - times[0]) / pd.Timedelta(1, unit)).to_numpy()


@pytest.mark.parametrize(
    ("times", "numbers"),
    [
        (TIMES, since(TIMES, "h").round(4)),
        (TIMES, since(TIMES, "h").round(1) + 412),
        (TIMES, since(TIMES, "s") + NOISE[2].round(1) / 4),
        (TIMES, 200 - since(TIMES, "min")),
        (TIMES, since(TIMES, "min") % 70),
        (TIMES, TIMES.as_unit("ms").asi8),
        (TIMES, TIMES.minute),
        (TIMES, TIMES.hour),
        (TIMES, TIMES.year),
        (UNEVEN, since(UNEVEN, "D").round(3)),
        (UNEVEN.floor("min"), since(UNEVEN, "h").round(5)),
        (UNEVEN, UNEVEN.day_of_week + 1),
        (UNEVEN, ROWS + 1001),
        (UNEVEN, 500 - ROWS),
        (UNEVEN, ROWS % 16),
        (UNEVEN, ROWS + 3 * (ROWS > 20)),
    ],
    ids=range(16),
)
@pytest.mark.parametrize("newest_first", [False, True])
def test_a_column_that_tracks_the_clock_or_counts_is_no_tag(write, times, numbers, newest_first):
    found = read_historian(write(csv(table(times, Kesto=numbers)[:: -1 if newest_first else 1])))
    assert list(found) == ["A", "B"]
    assert any("Set aside 'Kesto'" in note for note in found.attrs["notes"])
    assert (found.attrs["cells"]["values"], found.attrs["cells"]["in counters"]) == (80, 40)


@pytest.mark.parametrize(
    ("name", "numbers"),
    [
        ("FQ1", (5 + 0.1 * NOISE[2]).cumsum().round(2)),
        ("FQ1", (5 + 0.8 * NOISE[2]).cumsum().round()),
        ("FQ1", (1 + 0.02 * NOISE[2]).cumsum().round(2)),
        ("FQ1", 2.5 * ROWS),
        ("Cans", np.random.default_rng(0).poisson(1, len(ROWS)).cumsum()),
        ("Running (h)", ((ROWS % 10 < 6) / 12).cumsum().round(3)),
        ("Cans total", ROWS + 1),
        ("Batch No", ROWS // 13 + 7),
        ("Fed (ml)", ROWS),
        ("Furnace [°C]", 20 + 5 * ROWS),
        ("Residence time (h)", (3 + NOISE[2] / 5).round(2)),
        ("Setpoint", np.full(len(ROWS), 3)),
    ],
)
def test_totalisers_and_ramps_stay_tags(write, name, numbers):
    assert list(read_historian(write(csv(table(**{name: numbers}))))) == [name, "A", "B"]


@pytest.mark.parametrize(
    ("first", "is_tag"),
    [
        ({"Aika": ROWS / 2}, False),
        ({"Rivi": ROWS + 1, "Aika": 10 * ROWS + NOISE[2].round(1).clip(0) / 10}, False),
        ({"Aika [min]": since(UNEVEN, "min").round(1)}, False),
        ({"Year": 2024, "Vrk": 70 + ROWS // 6}, False),
        ({"Valve": ROWS // 7 % 2}, True),
        ({"Reflux": 2.5 + ROWS % 20 / 100}, True),
        ({"Paiva": (739324.33333 + ROWS / 144).round(5)}, False),
        ({"FQ1": (5 + NOISE[2]).cumsum().round(1)}, True),
    ],
)
def test_the_first_columns_of_a_table_without_times(write, first, is_tag):
    found = read_historian(write(csv(pd.DataFrame(first | {"A": A, "B": B}))))
    assert list(found) == [*first] * is_tag + ["A", "B"]


@pytest.mark.parametrize(
    "index", [pd.Index(ROWS**2 + 3, name="Nro"), np.random.default_rng(0).permutation(ROWS)]
)
def test_an_index_with_gaps_is_no_tag(write, index):
    assert list(read_historian(write(csv(table().set_axis(index), index=True)))) == ["A", "B"]


def test_an_identifier_with_gaps_is_no_tag_but_a_meter_before_the_time_is(write):
    frame = table(record_id=ROWS**2 + 3)
    frame.insert(0, "kWh_total", ROWS**2 + 7)
    assert list(read_historian(write(csv(frame)))) == ["kWh_total", "A", "B"]


def test_a_counter_beside_a_long_table_does_not_join_its_names(write):
    long = table(Ika=since(TIMES, "h")).melt(["Time", "Ika"], var_name="Tag", value_name="Lukema")
    assert list(read_historian(write(csv(long.assign(Rivi=np.arange(80)))))) == ["A", "B"]


def test_a_counter_is_there_for_those_who_name_it(write):
    path = write(csv(table(Age=since(TIMES, "h"), **{"Elapsed (s)": since(TIMES, "s")})))
    assert list(read_historian(path, keep_columns=["age", "Elapsed"])) == ["Age", "Elapsed (s)", "A", "B"]
    assert list(prepare(path, targets="B").X) == ["A"]
    assert list(prepare(path, targets="B", tags=["Age", "A"]).X) == ["Age", "A"]
    assert prepare(path, targets="B", where="Age >= 1").kept.sum() == 28
    with pytest.raises(InputError, match="Did you mean 'Age'"):
        read_historian(path, keep_columns="Aeg")


def test_a_description_settles_what_is_a_counter(write):
    described = read_historian(write(csv(table(Age=since(TIMES, "h"))))).attrs["file_description"]
    # Tomorrow A happens to ramp, and the export is too short to show what Age is.
    for later in (table(Age=since(TIMES, "h")).assign(A=ROWS), table(Age=since(TIMES, "h"))[:2]):
        assert list(read_historian(write(csv(later)), description=described)) == ["A", "B"]


def test_a_short_file_does_not_bring_a_counter_back(write):
    whole = table(Age=since(TIMES, "h"))
    assert list(read_historian([write(csv(whole[:38]), "a.csv"), write(csv(whole[38:]), "b.csv")])) == [
        "A",
        "B",
    ]


@pytest.mark.parametrize("address", ["192.168.100.120", "10.0.0.7", "10.20.30.100", "2.11.0"])
@pytest.mark.parametrize("dialect", [{}, {"sep": ";", "decimal": ","}])
def test_an_address_or_a_version_is_no_tag(write, address, dialect):
    assert list(read_historian(write(csv(table(Host=address), **dialect)))) == ["A", "B"]


@pytest.mark.parametrize(
    "names",
    [
        [f"{day}-Jun" for day in range(1, 9)],
        [f"6/{day}" for day in range(1, 9)],
        [f"{day}.06." for day in range(1, 9)],
        [f"6월 {day}일" for day in range(1, 9)],
        ["Jan", "Feb", "Mar", "Apr"],
        ["2024-01", "2024-02", "2024-03"],
        ["2019", "2020", "2021"],
        ["45000", "45001", "45002"],
        [f"{hour}:00" for hour in range(8)],
        [str(day) for day in range(1, 32)],
    ],
    ids=lambda names: names[0],
)
def test_times_across_the_columns_are_no_tags(write, names):
    frame = pd.DataFrame(
        NOISE[:3, : len(names)].round(2), pd.Index(["COD", "TSS", "Flow"], name="Item"), names
    )
    for each in (frame, frame.assign(Unit="mg/l").set_index("Unit", append=True)):
        with pytest.raises(InputError, match="across the columns"):
            read_historian(write(csv(each, index=True)))


@pytest.mark.parametrize("names", [["1-1", "1-2", "1-3"], ["SEP", "DEC", "MAR"], ["2019", "2020", "2021"]])
def test_tags_may_have_names_like_dates(write, names):
    frame = pd.DataFrame(NOISE[:3].T.round(2), TIMES, names)
    assert list(read_historian(write(csv(frame, index=True)))) == names


MESSAGES = np.resize(
    ["Pump started", "Level high in drum", "Valve closed", "User logged in", "Trip reset"], 40
)


@pytest.mark.parametrize(
    "columns",
    [
        {"Luokka": ROWS % 3, "Teksti": MESSAGES},
        {
            "Tag": np.resize(["P1", "V2", "L3"], 40),
            "Priority": ROWS % 3,
            "Event": np.resize(["HI", "ACK"], 40),
        },
        {
            "EventID": ROWS**2 % 997,
            "Severity": 100 * (ROWS % 4),
            "Message": [f"Alarm {i} came" for i in ROWS],
        },
        {"Tag": np.resize(["P1", "V2"], 40), "Message": MESSAGES, "Priority": ROWS % 3, "Value": A},
        {"Source": np.resize(["P1", "V2"], 40), "Text": MESSAGES},
        {"Text": [f"Alarm {i} came" for i in ROWS]},
    ],
)
def test_a_log_of_events_holds_no_tags(write, columns):
    with pytest.raises(InputError, match="log of events"):
        read_historian(write(csv(pd.DataFrame({"Time": UNEVEN, **columns}))))


def test_a_log_beside_the_data_is_passed_over_with_a_warning(write, tmp_path):
    write(csv(table()), "trend.csv")
    write(csv(pd.DataFrame({"Time": UNEVEN, "Class": ROWS % 3, "Text": MESSAGES})), "log.csv")
    with pytest.warns(DataWarning, match=r"log\.csv: This is a log of events"):
        assert list(read_historian(tmp_path)) == ["A", "B"]


@pytest.mark.parametrize(
    "columns",
    [
        {"A": A, "Comment": MESSAGES},
        {
            "A": ROWS % 2,
            "Alarm": ROWS % 3 // 2,
            "Mode": np.repeat(["Auto run", "Manual run", "Shut in", "Auto run"], 10),
        },
        {"Tag": "A", "Description": MESSAGES, "Value": ROWS % 2},
    ],
)
def test_remarks_and_digital_tags_make_no_log(write, columns):
    assert "A" in read_historian(write(csv(pd.DataFrame({"Time": TIMES, **columns}))))


def samples(heading):
    times = pd.date_range(TIMES[0], periods=300, freq="h")
    return csv(
        pd.DataFrame(
            {
                "Date": times,
                heading: [f"Lot {i // 2}-{i % 2}" for i in range(300)],
                "Result": np.resize(A, 300),
            }
        )
    )


def test_the_names_of_samples_do_not_become_hundreds_of_tags(write):
    assert read_lab(write(samples("Bottle"))).shape == (300, 1)
    with pytest.raises(InputError, match=r"'Name'.*--lab-tag-column.*--lab-layout wide"):
        read_lab(write(samples("Name")))
    assert read_lab(write(samples("Name")), layout="wide").shape == (300, 1)
    with pytest.warns(DataWarning, match="300 tags, most of them with 1 value"):
        read_lab(write(samples("Tag")))


def test_a_snapshot_of_many_tags_is_read(write):
    snapshot = pd.DataFrame(
        {"Name": [f"TI{i}" for i in range(200)], "Time": TIMES[0], "Value": np.resize(A, 200)}
    )
    assert read_historian(write(csv(snapshot))).shape == (1, 200)


def test_labels_that_take_turns_and_set_the_values_apart_name_tags(write):
    frame = table(Kattila=np.resize(["K1", "K2"], 40)).assign(A=A + ROWS % 2 * 100, B=B - ROWS % 2 * 40)
    assert list(read_historian(write(csv(frame)))) == ["K1|A", "K1|B", "K2|A", "K2|B"]
    assert list(read_historian(write(csv(frame.assign(A=A, B=B))))) == ["Kattila", "A", "B"]
    with pytest.raises(InputError, match="no row of headings"):
        read_historian(write(csv(frame, header=False)))


def test_the_finest_of_several_unknown_columns_names_the_tags(write):
    levels = np.resize([40, 2, 12], 40) + NOISE[2].round(2) / 4
    frame = pd.DataFrame(
        {
            "Time": TIMES,
            "Yks": np.resize(["g/L", "g/L", "mM"], 40),
            "Aine": np.resize(["Glc", "Lac", "NH3"], 40),
            "Tulos": levels,
        }
    )
    assert read_historian(write(csv(frame))).mean().round().to_dict() == {"Glc": 40, "Lac": 2, "NH3": 12}


@pytest.mark.parametrize("heading", ["Approved", "Sample date", "Pvm"])
@pytest.mark.parametrize("place", [0, 1, 2, 3])
def test_a_second_date_that_is_seldom_filled_is_not_the_time(write, heading, place):
    frame = table().rename(columns={"Time": "Aika"}).assign(B=np.where(ROWS % 9 == 4, B, np.nan))
    frame.insert(place, heading, (TIMES + pd.Timedelta("30D")).where(ROWS % 9 == 4))
    found = read_lab(write(csv(frame, na_rep="-")))
    assert (list(found.index), found.count().to_dict()) == (list(TIMES), {"A": 40, "B": 4})


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("Time;A;B", "{0};{1};;{2}"),
        ("Time;A;Note;B", "{0};{1};;;{2}"),
        ("Time,A,B", "{0},,,{1},{2},"),
        ("Time;A;B;", "{0};;{1};;{2}"),
        ("Stamp,A,B", "{0:%Y-%m-%d},{0:%H:%M},{1},{2}"),
    ],
)
def test_fields_without_a_heading(write, heading, row):
    found = read_historian(
        write("\n".join([heading, *(row.format(*each) for each in zip(TIMES, A, B, strict=True))]))
    )
    pd.testing.assert_frame_equal(
        found, table().set_index("Time"), check_names=False, check_freq=False, check_index_type=False
    )


def test_headings_that_are_too_few_are_named_as_the_cause(write):
    path = write(csv(table(), sep=";").replace("Time;A;B", "Time;A"))
    with pytest.raises(InputError, match="headings may be missing") as refusal:
        read_historian(path)
    assert "quoted" not in str(refusal.value)
    assert list(read_historian(path, names="Time,A,B")) == ["A", "B"]


@pytest.mark.parametrize(
    "below",
    [
        "\nTag,Lowest,Highest,Typical,Spread,Samples\nA,1,2,3,4,40\nB,1,2,3,4,40\n",
        "\nR2,0.99\nRMSE,0.1\n",
        "\nYhteenveto\nNimi,Arvo\nA,1.5\nB,2.5\n",
        "\nDaily averages\nTime,A,B\n2024-03-13 00:00,50.1,49.9\n",
        "\nDate,Mean A,Max A,Mean B,Max B\n2024-03-13,1,2,3,4\n",
        "\n,A,B\nMean,1,2\nP95,1,2\n\nLimits\nTag,Low,High,Unit\nA,0,100,kg\n",
    ],
)
@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize("in_workbook", [True, False])
def test_a_small_table_of_summaries_below_the_data(write, workbook, below, timed, in_workbook):
    text = (
        csv(table(TIMES if timed else NOISE[2].round(2)).rename(columns={} if timed else {"Time": "C"}))
        + below
    )
    path = workbook({"Data": [line.split(",") for line in text.splitlines()]}) if in_workbook else write(text)
    found = read_historian(path)
    assert found[["A", "B"]].to_numpy().tolist() == np.c_[A, B].tolist()
    assert "unexplained" not in found.attrs["cells"]


@pytest.mark.parametrize(
    ("titles", "cause"), [(("[V1]", "[V2]"), "sections"), (("First", "Second"), "more than one table")]
)
@pytest.mark.parametrize("second", [table(C=A), table().rename(columns={"A": "C", "B": "D"})])
def test_several_large_tables_are_refused_for_what_they_are(write, titles, cause, second):
    path = write(f"{titles[0]}\n{csv(table(), sep=';')}\n{titles[1]}\n{csv(second, sep=';')}")
    with pytest.raises(InputError, match=f"{cause}.*--header-row"):
        read_historian(path)
    with pytest.warns(DataWarning):
        assert list(read_historian(path, header_row=2)) == ["A", "B"]
    with pytest.warns(DataWarning, match="above (row|the headings)"):
        assert "C" in read_historian(path, header_row=45)


@pytest.mark.parametrize("heading", ["", "Time,A,B\n"])
def test_the_data_goes_on_below_a_table_of_summaries(write, heading):
    between = f"\nTag,Low,High,Unit\nA,0,100,kg\n\n{heading}"
    found = read_historian(write(csv(table()[:30]) + between + csv(table()[30:], header=False)))
    assert found["A"].tolist() == list(A)


def test_a_logger_that_gains_a_channel_does_not_lose_its_newest_rows(write):
    with pytest.raises(InputError, match="more than one table"):
        read_historian(write(f"{csv(table()[:36])}\n{csv(table().assign(C=A)[36:])}"))


def test_a_long_list_of_channels_above_the_data(write):
    channels = pd.DataFrame({"Channel": ROWS, "Kind": "Pt100", "Gain": 1.0, "Zero": 0.0, "Wires": 4})
    data = pd.DataFrame(np.resize(A, (400, 2)), pd.date_range(TIMES[0], periods=400, name="Time"), ["A", "B"])
    assert read_historian(write(f"[Setup]\n{csv(channels)}\n[Data]\n{csv(data, index=True)}")).shape == (
        400,
        2,
    )


def test_a_row_of_settings_under_its_own_headings_is_not_the_data(write):
    settings = "Source,Latitude,Longitude,Height,Zone,Version\nMast,40.5,-108.5,2168,-7,3\n"
    frame = pd.DataFrame({"C": NOISE[2].round(2), "A": A, "B": B})
    assert list(read_historian(write(settings + csv(frame)))) == ["C", "A", "B"]


def test_most_of_the_numbers_unread_is_a_warning(write):
    long = table(Tag=np.resize(["P1", "P2"], 40), Value=NOISE[2].round(2))
    with pytest.warns(DataWarning, match="Most of the numbers were not read.*'A', 'B'"):
        read_historian(write(csv(long)))


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("Date,Brix,Cond,OD\nyyyy-mm-dd,°Bx,mS/cm,(AU)", "Brix Cond OD"),
        ("Date,Brix,Cond,OD\n\ns,[oBx],[mS],[AU]", "Brix Cond OD"),
        (",Brix,Cond,OD\nTime,%,kg/hl,Nm3/hr", "Brix Cond OD"),
        ("Time,%,mS/cm,ppm\n,Brix,Cond,OD", "Brix Cond OD"),
        ("Time,Brix,Cond,OD\ndd/mm/yyyy hh:mm,Grad,Siemens,Einheiten", "Brix Cond OD"),
        ("Time,L,V,F\n,kg/h,kg/h,t/h", "L V F"),
        ("Time,Flow,Flow,OD\n,m3/h,kg/h,ppm", "Flow Flow OD"),
    ],
)
def test_a_row_of_units_is_not_the_names(write, header, names):
    found = read_historian(write(f"{header}\n{csv(table(C=A), header=False)}"))
    assert [name.split()[0] for name in found] == names.split()
    assert len(found.attrs["units"]) == 3


def test_names_are_told_from_unknown_units_by_the_heading_of_the_times(write):
    found = read_historian(write(f"时间,温度,流量\n,摄氏度,吨每小时\n{csv(table(), header=False)}"))
    assert list(found) == ["温度", "流量"]


def sheet(heading, start, rows, tag=None):
    return [
        heading,
        *([*[tag] * bool(tag), TIMES[0] + pd.Timedelta(hours=start + i), A[i % 40]] for i in range(rows)),
    ]


@pytest.mark.parametrize("style", ["listed", "headed", "lone"])
def test_a_sheet_for_each_tag(workbook, style):
    sizes = {"FI1": 2, "TI2": 300, "PI3": 5}
    sheets = {
        tag: sheet(["Tag", "Time", "Value"], 0, rows, tag)
        if style == "listed"
        else sheet(["Time", tag if style == "headed" else "Value"], 0, rows)
        for tag, rows in sizes.items()
    }
    assert read_historian(workbook({"About": [["Rev", 2]], **sheets})).count().to_dict() == sizes


def test_a_short_sheet_takes_the_order_of_day_and_month_from_a_long_one(workbook):
    sheets = {
        tag: [["Time", "Value"], *([f"{day:02}/03/2024", 1.5] for day in range(1, rows))]
        for tag, rows in (("A", 3), ("B", 29))
    }
    assert read_historian(workbook(sheets)).count().to_dict() == {"A": 2, "B": 28}


def test_sheets_of_successive_periods_are_joined_but_not_two_of_one_period(workbook):
    heading = ["Time", "A"]
    assert (
        len(read_historian(workbook({"March": sheet(heading, 0, 300), "April": sheet(heading, 300, 7)})))
        == 307
    )
    with pytest.raises(InputError, match="Several sheets"):
        read_historian(workbook({"Raw": sheet(heading, 0, 40), "Cleaned": sheet(heading, 0, 30)}))


def test_a_small_sheet_of_other_tags_is_never_a_mere_note(workbook):
    with pytest.warns(DataWarning, match="Sheets not read: 'Two'"):
        read_historian(workbook({"One": sheet(["Time", "A"], 0, 300), "Two": sheet(["Time", "B"], 0, 9)}))


@pytest.mark.parametrize("pattern", ["%m/%d/%Y %H:%M %p", "%m/%d/%Y %I:%M %p"])
def test_afternoon_counts_whichever_way_the_hour_is_given(write, pattern):
    path = write(
        "Time,A\n6/19/2023 12:30 AM,1\n6/19/2023 9:30 AM,2\n6/19/2023 12:30 PM,1\n6/19/2023 3:30 PM,2"
    )
    assert read_historian(path, time_format=pattern).index.hour.tolist() == [0, 9, 12, 15]
    with pytest.raises(InputError, match="Add %p"):
        read_historian(path, time_format="%m/%d/%Y %I:%M")


@pytest.mark.parametrize(
    ("label", "given", "utc"),
    [
        ("(UTC+02:00) Helsinki", None, 9),
        ("(UTC+02:00) Helsinki, Kyiv, Riga", "Europe/Helsinki", 9),
        ("(UTC+02:00) Helsinki", "Asia/Tokyo", 9),
        ("(GMT+01:00) Sarajevo, Skopje", None, 10),
        ("(UTC-05:00) Eastern Time (US & Canada)", None, 16),
        ("(UTC-07:00) Arizona", None, 19),
        ("(UTC+01:00) Bern", "Europe/Zurich", 10),
        ("(UTC-06:00) Central America", "-06:00", 18),
        ("(UTC+02:00)", "Europe/Helsinki", 10),
    ],
)
def test_a_windows_label_has_summer_time(write, label, given, utc):
    found = read_historian(write(f'"Time {label}",A\n2024-07-03 12:00,1.5'), timezone=given)
    assert found.index[0] == pd.Timestamp(2024, 7, 3, utc, tz="UTC")


def test_a_windows_label_with_an_unknown_town_asks(write):
    with pytest.raises(InputError, match=r"Bern.*summer time.*--timezone"):
        read_historian(write("Time (UTC+01:00) Bern,A\n2024-07-03 12:00,1.5"))
    assert as_zone("(UTC+02:00) Helsinki, Kyiv") == "Europe/Helsinki"


def test_a_totaliser_of_a_steady_flow_stays_but_a_total_of_time_does_not(write):
    frame = table(FQ101=1000 + 5 * ROWS, TotalMinutes=5 * ROWS)
    assert list(read_historian(write(csv(frame)))) == ["FQ101", "A", "B"]


def test_a_fraction_of_a_leap_year_is_no_tag(write):
    days = pd.date_range("2024-03-13", periods=len(ROWS))
    frame = table(days, Vuosi=(2024 + days.day_of_year / 366).to_numpy().round(6))
    assert list(read_historian(write(csv(frame)))) == ["A", "B"]


DRAWN = np.append(0, since(UNEVEN, "h")[1:]).round(1)


@pytest.mark.parametrize(
    ("columns", "counters"),
    [
        ({"EFT": DRAWN, "A": A}, ["EFT"]),
        ({"Rivi": ROWS, "EFT": np.resize(DRAWN[:20], 40), "A": A}, ["Rivi", "EFT"]),
        ({"t": DRAWN, "Ethanol": DRAWN[::-1].cumsum() - DRAWN[-1], "A": A}, ["t"]),
        ({"EFT": DRAWN, "Ethanol": np.sqrt(DRAWN), "A": A}, ["EFT"]),
        ({"A": A, "Ethanol": DRAWN}, []),
        ({"A": A, "Oven": (20 + ROWS / 2 + NOISE[2] / 25).round(1)}, []),
        ({"Aika": ROWS / 2, "Fouling": 0.1 + ROWS / 1000, "A": A}, ["Aika"]),
        ({"A": A, "Aika": 500 + ROWS / 2}, ["Aika"]),
        ({"Station": 101, "Klo": (ROWS + 8) % 24 * 100, "A": A}, ["Klo"]),
    ],
)
def test_clocks_are_told_from_ramps_in_a_table_without_times(write, columns, counters):
    found = read_historian(write(csv(pd.DataFrame(columns))))
    assert list(found) == [name for name in columns if name not in counters]


def hours(names, every="D", *, run_on=False):
    steps = np.random.default_rng(0).normal(size=len(ROWS) * len(names))
    values = (steps.cumsum() if run_on else steps).reshape(len(ROWS), -1).round(2)
    days = pd.date_range("2024-03-01", periods=len(ROWS), freq=every, name="Date")
    return csv(pd.DataFrame(values, days, names), index=True)


@pytest.mark.parametrize(
    "text",
    [
        hours(range(24)),
        hours(range(1, 49)),
        hours([f"HE{i:02}" for i in range(1, 26)]),
        hours([f"{i % 12 or 12} {'AM' if i < 12 else 'PM'}" for i in range(24)]),
        hours([f"Tunti {i}" for i in range(24)], run_on=True),
        hours(range(1, 32), "MS"),
    ],
    ids=range(6),
)
def test_hours_across_the_columns_beside_a_date(write, text):
    with pytest.raises(InputError, match="across the columns"):
        read_historian(write(text))
    assert len(read_historian(write(text), layout="wide")) == len(ROWS)


@pytest.mark.parametrize(("stem", "every"), [("TI", "D"), ("", "h")])
def test_twenty_four_channels_are_no_hours(write, stem, every):
    assert read_historian(write(hours([f"{stem}{i}" for i in range(1, 25)], every))).shape == (40, 24)


WHERE, WHAT = np.random.default_rng(2).choice(3, (2, len(ROWS)))
PLACES, HAPPENINGS = np.array(["P1", "V2", "L3"])[WHERE], np.array(["AUKI", "KIINNI", "VIKA"])[WHAT]


@pytest.mark.parametrize(
    "columns",
    [
        {"Kohde": PLACES, "Laji": HAPPENINGS, "Luokka": ROWS % 3, "Koodi": 100 * (ROWS % 4)},
        {"Kohde": PLACES, "Laji": HAPPENINGS, "Koodi": 100 * (ROWS % 4)},
        {"Laji": HAPPENINGS, "Koodi": 100 * WHAT},
    ],
)
def test_a_log_of_words_and_codes_holds_no_tags(write, columns):
    with pytest.raises(InputError, match="log of events"):
        read_historian(write(csv(pd.DataFrame({"Time": UNEVEN, **columns}))))


def test_states_on_a_beat_and_described_samples_make_no_log(write):
    columns = {"Bed": PLACES, "Mode": HAPPENINGS, "Flash": 61 + ROWS % 3, "Cloud": ROWS % 4}
    assert list(read_historian(write(csv(pd.DataFrame({"Time": TIMES, **columns}))))) == list(columns)
    columns = {"Flash": 61 + ROWS % 3, "Cloud": ROWS % 4, "Look": MESSAGES}
    assert list(read_lab(write(csv(pd.DataFrame({"Time": UNEVEN, **columns}))))) == list(columns)


def test_those_who_took_the_samples_do_not_become_the_tags(write):
    frame = pd.DataFrame({"Date": UNEVEN, "Kosteus": A, "Vuoro": PLACES})
    assert read_lab(write(csv(frame)))["Kosteus"].tolist() == A.tolist()
    with pytest.raises(InputError, match="may name a tag on each row or only label"):
        read_lab(write(csv(frame[["Date", "Vuoro", "Kosteus"]])))


def beside(rows, *, left=False):
    lines, blank = csv(table()).splitlines(), "," * rows[0].count(",")
    pairs = zip(lines, rows + [blank] * (len(lines) - len(rows)), strict=True)
    return "".join(",".join(pair[:: -1 if left else 1]) + "\n" for pair in pairs)


@pytest.mark.parametrize(
    "text",
    [
        beside([",,A,B", ",Mean,50.1,49.2", ",Max,55.1,56.3"]),
        beside([",Suure,Arvo", ",Keskiarvo,50.1", ",Huippu,55.1"]),
        beside(["Statistic,Figure", "Mean,50.1", "Max,55.1"]),
        beside([",Mean A,Mean B", ",50.1,49.2"]),
        beside(["Suure,Arvo,", "Keskiarvo,50.1,", "Huippu,55.1,"], left=True),
    ],
    ids=range(5),
)
def test_summaries_beside_the_data_are_no_tags(write, text):
    found = read_historian(write(text))
    assert found.to_dict("list") == {"A": A.tolist(), "B": B.tolist()}
    assert any("table of summaries" in note for note in found.attrs["notes"])


@pytest.mark.parametrize(
    "rows",
    [
        ["Mode,C", "Fill,1.5", "Heat,2.5"],
        [",C", ",1.5", ",2.5"],
        [",Time,C", *(f",{t},1.5" for t in TIMES[:2])],
    ],
)
def test_a_tag_that_ends_early_is_no_summary(write, rows):
    assert read_historian(write(beside(rows)))["C"].count() == 2
