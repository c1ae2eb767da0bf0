"""Reading each kind of text file beside pandas, in time and memory; scaling; and refusals.

A word on the command line picks the kinds whose names hold it.
"""

import multiprocessing
import sys
import tempfile
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from harness import report_limit, timed
from pyarrow import csv

from softsensor import InputError
from softsensor.historian import align, prepare, read_historian

YEAR = 525_600
ERRORS = ["Comm Fail", "Bad Input", "I/O Timeout", "#N/A"]
_UNQUOTED = csv.WriteOptions(quoting_style="none")


def wide(rows, tags, places=3):
    random = np.random.default_rng(0)
    columns = {"Time": pd.date_range("2023-01-01", periods=rows, freq="min").as_unit("s")}
    return columns | {
        f"TI{i:03}": (100 + 10 * random.standard_normal(rows)).round(places) for i in range(tags)
    }


def write_wide(path, rows=YEAR, tags=100, places=3):
    csv.write_csv(pa.table(wide(rows, tags, places)), path, _UNQUOTED)


def write_european(path):
    columns = wide(YEAR, 20)
    columns["Time"] = pc.strftime(pa.array(columns["Time"]), "%d/%m/%Y %H:%M:%S")
    csv.write_csv(pa.table(columns), path, _UNQUOTED)
    path.write_bytes(path.read_bytes().translate(bytes.maketrans(b",.", b";,")))


def write_errors(path):
    """Write a year in which one cell in twenty is error text."""
    random, columns = np.random.default_rng(1), wide(YEAR, 40)
    for name in list(columns)[1:]:
        errors = pa.array(ERRORS).take(random.integers(len(ERRORS), size=YEAR))
        columns[name] = pc.if_else(random.random(YEAR) < 0.05, errors, pc.cast(columns[name], pa.string()))
    csv.write_csv(pa.table(columns), path, _UNQUOTED)


def write_whitespace(path):
    """Write aligned columns, as a Fortran program or a recorder does."""
    times, *values = (pc.cast(pa.array(each), pa.string()) for each in wide(YEAR, 40).values())
    lines = pc.binary_join_element_wise(times, *(pc.ascii_lpad(each, 9) for each in values), " ")
    heading = " ".join(["Date", "Time", *(f"TI{i:03}" for i in range(40))])
    path.write_text("\n".join([heading, *lines.to_pylist(), ""]))


def write_long(path, tags=500, events=8000, shared=False):
    """Write a month in which all tags share their timestamps, or none do."""
    random = np.random.default_rng(0)
    if shared:
        milliseconds, numbers = np.repeat(np.arange(events) * 300_000, tags), np.tile(np.arange(tags), events)
    else:
        milliseconds = np.cumsum(random.integers(1, 2 * 30 * 86_400_000 // (tags * events), tags * events))
        numbers = random.integers(tags, size=tags * events)
    columns = {
        "Time": np.datetime64("2023-01-01", "ms") + milliseconds,
        "Tag": pa.array([f"FI{i}" for i in range(tags)]).take(numbers),
        "Value": random.standard_normal(tags * events).round(4),
    }
    csv.write_csv(pa.table(columns), path, _UNQUOTED)


def by_pandas(path, **options):
    return pd.read_csv(path, parse_dates=[0], **options)


def spaced_by_pandas(path):
    table = pd.read_csv(path, sep=r"\s+")
    return table.set_index(pd.to_datetime(table.pop("Date") + " " + table.pop("Time")))


# pandas is told the dialect and the error texts, and does not pivot a long table.
KINDS = {
    "Wide, 100 tags": (write_wide, by_pandas),
    "Wide, ten digits to a number": (partial(write_wide, tags=40, places=7), by_pandas),
    "Day first, decimal commas": (write_european, partial(by_pandas, sep=";", decimal=",", dayfirst=True)),
    "Error text in one cell in twenty": (write_errors, partial(by_pandas, na_values=ERRORS)),
    "Whitespace, aligned": (write_whitespace, spaced_by_pandas),
    "Long, tags with their own times": (write_long, by_pandas),
    "Long, tags at shared times": (partial(write_long, shared=True), by_pandas),
}


def _growth(read, path):
    def peak():
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])

    before = peak()
    result = read(path)
    return peak() - before, result.memory_usage().sum()


def memory(read, path):
    """Return how far a fresh Linux process grows while reading, and the result's size, in bytes."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_growth, (read, path))


def compare_with_pandas(name, path):
    write, peer = KINDS[name]
    write(path)
    # They take turns, so as to meet the same load.
    turns = [[timed(partial(read, path), 1)[0] for read in (read_historian, peer)] for _ in range(2)]
    ours, theirs = np.min(turns, axis=0)
    report_limit(f"{name}: {ours:.3g} s over pandas.read_csv's {theirs:.3g} s", ours / theirs, 1.5, "x")
    grown, size = memory(read_historian, path)
    report_limit(f"  Peak memory over the result's {size / 1e6:.0f} MB", grown / size, 3, "x")


def refusal(work):
    try:
        work()
    except InputError:
        return
    raise SystemExit("This should have been refused.")


def scaling_and_refusals(path):
    write_wide(path, YEAR // 10)
    np.testing.assert_allclose(read_historian(path), by_pandas(path, index_col=0), rtol=1e-15)
    tenth = timed(lambda: read_historian(path))[0]
    write_wide(path)
    report_limit("Time for ten times the rows", timed(lambda: read_historian(path), 2)[0] / tenth, 12, "x")
    print(f"Read, grid and check a year of 100 tags with prepare: {timed(lambda: prepare(path), 1)[0]:.3g} s")

    tags, events = 500, 2000
    write_long(path, tags, events)
    onto_grid = partial(read_historian, every="5min")
    print(
        "A million values of 500 tags with their own times, onto a grid: "
        f"{timed(lambda: onto_grid(path), 1)[0]:.3g} s"
    )
    share = 100 * memory(onto_grid, path)[0] / (8 * tags * tags * events)
    report_limit("  Peak memory over a table on all their times", share, 10, "%")

    stray = pd.DataFrame({"FI1": [1.0, 2.0, 3.0]}, pd.to_datetime(["1900-01-01", "2024-01-01", "2024-01-02"]))
    seconds = timed(lambda: refusal(lambda: align(stray, every="1s")))[0]
    report_limit("Refuse a one-second grid from a stray year 1900", seconds, 1, " s")
    with (
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("xl/worksheets/sheet1.xml", "w") as sheet,
    ):
        for _ in range(50):
            sheet.write(b" " * 20_000_000)
    seconds = timed(lambda: refusal(lambda: read_historian(path)))[0]
    report_limit("Refuse a workbook that unpacks to 1 GB", seconds, 1, " s")


if __name__ == "__main__":
    words = [word.lower() for word in sys.argv[1:]] or [""]
    with tempfile.TemporaryDirectory() as scratch:
        for kind in KINDS:
            if any(word in kind.lower() for word in words):
                compare_with_pandas(kind, Path(scratch, "export.csv"))
        if any(word in "scaling" for word in words):
            scaling_and_refusals(Path(scratch, "export.csv"))
