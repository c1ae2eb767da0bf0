"""Reading a year of one-minute data beside pandas, in time and memory; scaling; and refusals."""

import multiprocessing
import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from harness import report_limit, report_speed, timed
from pyarrow import csv

from softsensor.historian import align, prepare, read_historian

YEAR, TAGS = 525_600, 100


def write_wide(path, rows, tags=TAGS, time_format="%Y-%m-%d %H:%M:%S", places=3):
    random = np.random.default_rng(0)
    columns = {"Time": pd.date_range("2023-01-01", periods=rows, freq="min").strftime(time_format)}
    columns |= {f"TI{i:03}": (100 + 10 * random.standard_normal(rows)).round(places) for i in range(tags)}
    csv.write_csv(pa.table(columns), path, csv.WriteOptions(quoting_style="none"))


def write_long(path, tags, events):
    """Write a month in which no two tags share a timestamp."""
    random = np.random.default_rng(0)
    milliseconds = np.sort(random.choice(30 * 86_400_000, tags * events, replace=False))
    columns = {
        "Tag": np.char.add("FI", random.integers(tags, size=tags * events).astype(str)),
        "Time": np.datetime64("2023-01-01", "ms") + milliseconds,
        "Value": random.standard_normal(tags * events).round(4),
    }
    csv.write_csv(pa.table(columns), path, csv.WriteOptions(quoting_style="none"))


def read_by_pandas(path, **options):
    return pd.read_csv(path, parse_dates=[0], index_col=0, **options)


def read_onto_grid(path):
    return read_historian(path, every="5min")


def read_and_align(path):
    return align(read_historian(path), every="5min")[0]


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


def both_times(read, path):
    start = time.perf_counter()
    return timed(lambda: read(path), 1)[0], time.perf_counter() - start


def refusal(work):
    try:
        work()
    except ValueError:
        return
    raise SystemExit("This should have been refused.")


def main(folder):
    year, tenth, european, long = (folder / f"{name}.csv" for name in ("year", "tenth", "european", "long"))
    write_wide(year, YEAR)
    write_wide(tenth, YEAR // 10)
    np.testing.assert_allclose(read_historian(tenth), read_by_pandas(tenth), rtol=1e-15)
    # They take turns, so as to meet the same load. Recent pandas can use several cores.
    turns = np.array(
        [[both_times(read, year) for read in (read_historian, read_by_pandas)] for _ in range(3)]
    )
    (ours, our_elapsed), (peer, peer_elapsed) = turns.min(axis=0)
    report_speed("Read a year of 100 one-minute tags, processor time", ours, "pandas.read_csv", peer, 1)
    report_speed("The same, elapsed time", our_elapsed, "pandas.read_csv", peer_elapsed, 1)
    grown, size = memory(read_historian, year)
    report_limit("Peak memory over the size of the result", grown / size, 3, "x")
    report_limit("Time for ten times the rows", ours / timed(lambda: read_historian(tenth))[0], 12, "x")
    print(f"Read, grid and check that year with prepare: {timed(lambda: prepare(year), 1)[0]:.3g} s")

    # Numbers of more than eight characters take the general parser.
    write_wide(year, YEAR, places=7)
    ours, peer = np.min(
        [[both_times(read, year)[0] for read in (read_historian, read_by_pandas)] for _ in range(2)], axis=0
    )
    report_speed("That year with ten digits to a number", ours, "pandas.read_csv", peer, 1)

    write_wide(european, YEAR, 20, "%d/%m/%Y %H:%M:%S")
    european.write_text(european.read_text().replace(",", ";").replace(".", ","))
    ours = timed(lambda: read_historian(european), 2)[0]
    peer = timed(lambda: read_by_pandas(european, sep=";", decimal=",", dayfirst=True), 2)[0]
    report_speed("A year of 20 tags, day first with decimal commas", ours, "pandas.read_csv", peer, 1)

    tags, events = 500, 2000
    write_long(long, tags, events)
    union = 8 * tags * tags * events
    for task, read in (
        ("read_historian(every=)", read_onto_grid),
        ("align(read_historian())", read_and_align),
    ):
        seconds = timed(lambda read=read: read(long), 1)[0]
        print(f"A million values of 500 tags with their own times, {task}: {seconds:.3g} s")
        report_limit(
            "  Peak memory over a table on all their times", 100 * memory(read, long)[0] / union, 10, "%"
        )

    stray = pd.DataFrame({"FI1": [1.0, 2.0, 3.0]}, pd.to_datetime(["1900-01-01", "2024-01-01", "2024-01-02"]))
    seconds = timed(lambda: refusal(lambda: align(stray, every="1s")))[0]
    report_limit("Refuse a one-second grid from a stray year 1900", seconds, 1, " s")
    bomb = folder / "bomb.xlsx"
    with (
        zipfile.ZipFile(bomb, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("xl/worksheets/sheet1.xml", "w") as sheet,
    ):
        for _ in range(100):
            sheet.write(b" " * 20_000_000)
    seconds = timed(lambda: refusal(lambda: read_historian(bomb)))[0]
    report_limit("Refuse a workbook that unpacks to 2 GB", seconds, 1, " s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
