"""Random tables, written in random dialects by independent writers, must read back as they were."""

import csv
import gzip
import io
import json
from collections import Counter

import numpy as np
import pandas as pd
import pytest

from softsensor.historian import read_historian, read_lab

NAMES = [
    "TI101",
    "FIC-204.PV",
    "Reflux flow",
    "Température",
    "[default]Col/dP",
    "L",
    "V",
    "41TI007",
    "T, top",
]
UNITS = ["°C", "kg/h", "bar", "%", "m3/h"]
ERRORS = [
    "Bad",
    "Comm Fail",
    "#N/A",
    "[-11059] No Good Data For Calculation",
    "1.#QNAN",
    "Sensor fault 7",
    "NaN",
]
PATTERNS = [
    *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.000", "%Y/%m/%d %H:%M", "%d/%m/%Y %H:%M:%S", "%d.%m.%Y %H:%M"),
    *(
        "%m/%d/%Y %I:%M:%S %p",
        "%d-%b-%y %H:%M:%S",
        "%b %d, %Y %I:%M %p",
        "%A, %d %B %Y %H:%M",
        "%Y%m%d%H%M%S",
    ),
    *("%d-%m-%Y %H.%M.%S", "%H:%M %d/%m/%Y", "%a %b %d %H:%M:%S %Y", "%m/%d/%y %H:%M", "%d%b%Y:%H:%M:%S"),
]
TITLES = [["Plant 3 export"], ["Interval", "15m"], ["Start", "2024-03-01 00:00"], [], ["Report, all tags"]]
LAYOUTS = ["wide", "long", "pairs", "lists", "judged", "cluttered"]


def seeds(quick, total):
    return [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= quick)) for seed in range(total)]


def pick(random, options):
    return options[random.integers(len(options))]


def random_table(random):
    rows, names = int(random.integers(8, 50)), random.permutation(NAMES)[: random.integers(1, 6)].tolist()
    # The period takes in the 13th, which shows the order of day and month.
    index = pd.date_range("2024-03-12 20:00", periods=rows, freq=f"{pick(random, [47, 60, 180])}min")
    values = random.normal(size=(rows, len(names))) * 10.0 ** random.integers(-1, 5, len(names))
    table = pd.DataFrame(values.round(2), index, names)
    return table.mask(random.random(table.shape) < pick(random, [0, 0.1]))


def time_columns(random, index):
    style = pick(random, ["pattern"] * 6 + ["two", "serial", "ticks"])
    if style == "ticks":
        return {
            "Timestamp": [
                str((seconds + 62135596800) * 10**7) for seconds in index.as_unit("s").asi8.tolist()
            ]
        }
    if style == "two":
        return {
            "Date": index.strftime(pick(random, ["%d/%m/%Y", "%Y-%m-%d", "%Y%m%d"])),
            "Time": index.strftime("%H:%M"),
        }
    if style == "serial":
        return {
            "Timestamp": ((index - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)).to_numpy().round(7)
        }
    return {
        pick(random, ["Time", "DateTime", "t_stamp", "TIMESTAMP"]): index.strftime(pick(random, PATTERNS))
    }


def cluttered(random, table, times, cells):
    """Return a wide table among columns that are no tags, under names that no list of words has."""
    size, hours = len(table), ((table.index - table.index[0]) / pd.Timedelta("1h")).to_numpy()
    later = (table.index + pd.Timedelta("30D")).strftime("%Y-%m-%d")
    clutter = {
        "Juokseva": [str(i + 500) for i in range(size)],
        "Kesto": (hours * pick(random, [1 / 24, 1, 60, 3600])).round(4),
        "Osoite": [pick(random, ["192.168.100.120", "10.0.0.7"])] * size,
        "Huollettu": [day if i == 5 else "" for i, day in enumerate(later)],
    }
    others = list(cells.items())
    for name in random.permutation(list(clutter))[: random.integers(1, 5)]:
        others.insert(random.integers(len(others) + 1), (str(name), clutter[name]))
    index = {pick(random, ["", "Nro"]): list(map(str, random.integers(1, 9, size).cumsum()))}
    columns = dict([*index.items()][: random.integers(2)]) | times | dict(others)
    rows = [list(row) for row in zip(*columns.values(), strict=True)][:: pick(random, [1, -1])]
    summaries = [[], ["Tagi", "Alin", "Ylin", *"abcdefghij"], [table.columns[0], *"123", *[""] * 8, "7"]]
    return [list(columns)], rows + summaries * int(random.integers(2))


def lay_out(random, table, layout):
    """Return the header rows, the data rows, the units, and the count of each error text."""
    times = time_columns(random, table.index)
    stamps = list(zip(*times.values(), strict=True))
    cells = {name: [pick(random, ERRORS) if np.isnan(v) else v for v in table[name]] for name in table}
    errors = Counter(cell for column in cells.values() for cell in column if isinstance(cell, str))
    units = {name: pick(random, UNITS) for name in table} if random.random() < 0.5 else {}
    if layout == "long":
        header = [["Tag", *times, "Value", *["Unit"] * bool(units)]]
        rows = [
            [name, *stamp, cells[name][i], *[units.get(name)] * bool(units)]
            for i, stamp in enumerate(stamps)
            for name in table
        ]
    elif layout == "lists":
        heading = ["Tag", *times, "Value", *["Unit"] * bool(units), ""]
        header = [heading * len(table.columns)]
        rows = [
            [
                cell
                for name in table
                for cell in (name, *stamp, cells[name][i], *[units.get(name)] * bool(units), "")
            ]
            for i, stamp in enumerate(stamps)
        ]
    elif layout == "judged":
        # Each value that is missing is written as a number of bad quality.
        good, bad = pick(random, [("Good", "Bad"), (192, 24), ("OK", "Uncertain")])
        header, units = [[*times, *(cell for name in table for cell in (name, f"{name} Quality"))]], {}
        judged = table.map(lambda value: [1.25, str(bad)] if np.isnan(value) else [value, str(good)])
        rows = [
            [*stamp, *(cell for pair in judged.iloc[i] for cell in pair)] for i, stamp in enumerate(stamps)
        ]
        errors = +Counter({"bad quality": errors.total()})
    elif layout == "pairs":
        header = [[cell for name in table for cell in (*times, name, "")]]
        header += (
            [[cell for name in table for cell in (*[""] * len(times), units[name], "")]] if units else []
        )
        rows = [
            [cell for name in table for cell in (*stamp, cells[name][i], "")]
            for i, stamp in enumerate(stamps)
        ]
    elif layout == "cluttered":
        header, rows = cluttered(random, table, times, cells)
        return header, rows, {}, errors
    else:
        header = [[*times, *table]] + [[*[""] * len(times), *units.values()]] * bool(units)
        rows = [[*stamp, *(cells[name][i] for name in table)] for i, stamp in enumerate(stamps)]
    order = pick(random, [np.arange(len(rows)), np.arange(len(rows))[::-1], random.permutation(len(rows))])
    titles = [pick(random, TITLES) for _ in range(random.integers(3))]
    return titles + [[]] * bool(titles) + header, [rows[i] for i in order], units, errors


def as_text(random, header, rows):
    separator = pick(random, [",", ";", "\t", "|"])
    decimal, grouped, padding = pick(random, ".,"), random.random() < 0.2, " " * int(random.random() < 0.2)

    def written(cell):
        if isinstance(cell, str):
            return f"{padding}{cell}{padding}" if cell else ""
        text = (
            f"{cell:,.2f}"
            if grouped and round(cell, 2) == cell and not 45000 < cell < 46000
            else repr(float(cell))
        )
        return text.translate(str.maketrans(".,", ",.")) if decimal == "," else text

    text = io.StringIO()
    quoting, ending = pick(random, [csv.QUOTE_MINIMAL, csv.QUOTE_ALL]), pick(random, ["\n", "\r\n", "\r"])
    writer = csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=ending)
    writer.writerows(
        [map(written, row) for row in header + rows + pick(random, [[], [], [[], ["End of report"]]])]
    )
    return text.getvalue().encode(pick(random, ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]))


def check(found, table, units, errors):
    assert sorted(found.columns) == sorted(table.columns)
    assert list(found.index) == list(table.index)
    np.testing.assert_array_equal(found[table.columns].to_numpy(), table.to_numpy())
    assert found.attrs["units"] == units
    assert sum(map(Counter, found.attrs["rejected"].values()), Counter()) == errors
    cells = found.attrs["cells"]
    assert (cells["values"], cells["rejected"]) == (table.count().sum(), errors.total())
    assert "unexplained" not in cells


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("seed", seeds(16, 60))
def test_text_reads_back(tmp_path, layout, seed):
    random = np.random.default_rng([seed, len(layout), ord(layout[0])])
    table = random_table(random)
    header, rows, units, errors = lay_out(random, table, layout)
    dialect, read = random.integers(2**32), pick(random, [read_historian, read_lab])
    path, pack = tmp_path / "export.csv", pick(random, [bytes, bytes, gzip.compress])
    path.write_bytes(pack(as_text(np.random.default_rng(dialect), header, rows)))
    found = read(path)
    check(found, table, units, errors)

    # By its description, the file reads the same, and so does one row of it, which proves nothing by itself.
    description = found.attrs["file_description"]
    check(read(path, description=description), table, units, errors)
    path.write_bytes(as_text(np.random.default_rng(dialect), header, rows[:1]))
    row = read(path, description=description)
    assert len(row) == 1
    # In a long table, a tag with nothing but unknown text passes for one of states.
    row = row.select_dtypes("number")
    np.testing.assert_array_equal(row, table.loc[row.index, row.columns])


@pytest.mark.parametrize("seed", seeds(8, 40))
def test_whitespace_reads_back(tmp_path, seed):
    random = np.random.default_rng(seed)
    table = random_table(random).rename(columns=lambda name: name.replace(" ", ""))
    width, pattern = pick(random, [0, 14]), pick(random, [*PATTERNS[:7], "%Y%m%d%H%M%S"])
    cells = table.astype(object).fillna(error := pick(random, ["Bad", "Comm Fail", "NaN", "I/O Timeout"]))
    rows = [["Time", *table], *([time.strftime(pattern), *row] for time, *row in cells.itertuples())]
    lines = ["".join(f" {cell:>{width}}" for cell in map(str, row))[not width :] for row in rows]
    (tmp_path / "export.txt").write_bytes(pick(random, ["\n", "\r\n"]).join([*lines, ""]).encode())
    check(read_historian(tmp_path / "export.txt"), table, {}, +Counter({error: table.isna().sum().sum()}))


@pytest.mark.parametrize("seed", seeds(6, 30))
def test_json_reads_back(tmp_path, seed):
    random = np.random.default_rng(seed)
    table = random_table(random).tz_localize("UTC")
    system = {"Name": "Pt Created", "Value": 253, "IsSystem": True}
    streams = {
        name: [{"Timestamp": t.isoformat(), "Value": system if np.isnan(v) else v} for t, v in column.items()]
        for name, column in table.items()
    }
    document = [
        {"Items": [{"Name": name, "Items": items} for name, items in streams.items()]},
        {name: {"Status": 200, "Content": {"Items": items}} for name, items in streams.items()},
    ][seed % 2]
    (tmp_path / "export.json").write_text(json.dumps(document))
    check(
        read_historian(tmp_path / "export.json"),
        table,
        {},
        +Counter({"Pt Created": table.isna().sum().sum()}),
    )


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("seed", seeds(4, 12))
def test_workbooks_read_back(workbook, layout, seed):
    random = np.random.default_rng([seed, ord(layout[0])])
    table = random_table(random)
    header, rows, units, errors = lay_out(random, table, layout)
    left, top = [None] * int(random.integers(3)), [[None]] * int(random.integers(3))
    sheets = {"About": [["Exported by the historian"]], "Data": top + [left + row for row in header + rows]}
    check(read_historian(workbook(sheets)), table, units, errors)


@pytest.mark.parametrize("seed", seeds(4, 12))
def test_a_sheet_for_each_tag_reads_back(workbook, seed):
    random = np.random.default_rng(seed)
    table = random_table(random)
    # Compression leaves some tags far fewer values than others.
    table = table.mask(random.random(table.shape) < random.choice([0, 0.9], table.shape[1]))
    table = table.dropna(how="all").dropna(axis=1, how="all")
    sheets = {
        f"Sheet{i}": [["Tag", "Time", "Value"], *([name, *each] for each in table[name].dropna().items())]
        for i, name in enumerate(table)
    }
    check(read_historian(workbook(sheets)), table, {}, Counter())


@pytest.mark.parametrize("seed", range(6))
def test_frames_and_parquet_read_back(tmp_path, seed):
    table = random_table(np.random.default_rng(seed))
    long = table.rename_axis("time").reset_index().melt("time", var_name="tag")
    for frame in (table, table.reset_index(), long, read_historian(table)):
        frame.to_parquet(tmp_path / "export.parquet")
        check(read_historian(frame), table, {}, Counter())
        check(read_historian(tmp_path / "export.parquet"), table, {}, Counter())
    long.to_parquet(tmp_path / "lake", partition_cols=["tag"], index=False)
    check(read_historian(tmp_path / "lake"), table, {}, Counter())


@pytest.mark.parametrize("flaw", ["", "Bad", "nan", "-inf", "blank", "footer"])
def test_a_large_file_reads_alike_by_either_path(tmp_path, monkeypatch, flaw):
    monkeypatch.setattr("softsensor.historian.files.text._LONGEST_BLOCK", 9000)
    index = pd.date_range("2024-01-01", periods=3000, freq="min", name="time")
    table = pd.DataFrame(np.random.default_rng(0).normal(50, 9, (len(index), 4)).round(4), index).add_prefix(
        "T"
    )
    lines = table.to_csv().splitlines()
    if flaw == "footer":
        lines.append("Total")
    elif flaw:
        lines[-3] = f"{lines[-3].rpartition(',')[0]},{flaw.replace('blank', '')}"
        table.iloc[-3, -1] = np.nan
    (tmp_path / "large.csv").write_text("\n".join(["Plant 3", *lines]) + "\n")
    found = read_historian(tmp_path / "large.csv")
    pd.testing.assert_frame_equal(found, table, check_freq=False, rtol=1e-14)
    assert found.attrs["rejected"] == ({"T3": {flaw: 1}} if flaw in ("Bad", "nan", "-inf") else {})
    found.iloc[0, 0] = 0.0


@pytest.mark.parametrize("seed", range(16))
def test_arrow_agrees_with_the_csv_module(tmp_path, monkeypatch, seed):
    random = np.random.default_rng(seed)
    separator, decimal = pick(random, [(",", "."), (";", ","), ("\t", "."), (";", ".")])
    odd = [*ERRORS, "", " ", "inf", "<0.1", " 7 ", '"8"', '""', "+3", "1e3", "5.", "-", "1 234", "2-3", "é"]
    odd += [f'"a{separator}b"', '"a\nb"', '"a ""b"""', "1.200" if decimal == "," else "007"]
    odd = random.permutation(odd)[: random.integers(1, 8)].tolist()
    lines = [separator.join(["Time", "A", "B", "State", "C"])]
    for stamp in pd.date_range("2024-01-01", periods=400, freq="min"):
        cells = [
            pick(random, odd)
            if random.random() < 0.02
            else f"{random.normal(0, 50):.2f}".replace(".", decimal)
            for _ in range(3)
        ]
        row = [
            f'"{stamp}"' if seed % 3 else str(stamp),
            *cells[:2],
            pick(random, ["ON", "OFF", ""]),
            cells[2],
        ]
        lines += [separator.join(row)] + [""] * (random.random() < 0.005)
    ending = pick(random, ["\n", "\r\n", "\r"])
    path = tmp_path / "export.csv"
    path.write_bytes((ending.join(lines) + ending * (seed % 2)).encode(pick(random, ["utf-8-sig", "utf-16"])))
    with monkeypatch.context() as patch:
        patch.setattr("softsensor.historian.files.text._LONGEST_BLOCK", 1400)
        found = read_historian(path)
    monkeypatch.setattr("softsensor.historian.files.blocks.BlockReader._delimited", lambda *_: None)
    expected = read_historian(path)
    pd.testing.assert_frame_equal(found, expected, check_exact=True)
    assert (len(found), found.attrs) == (400, expected.attrs)
