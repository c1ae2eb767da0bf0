"""The habits of particular systems, as data. Detection knows no vendor but through this table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from softsensor.historian.vocabulary import key


@dataclass(frozen=True)
class Vendor:
    """What one system writes that no general rule would understand. Words are as ``key`` reduces them.

    ``header_rows`` says what a row above the data holds, by its first cell, or by that of the row above and
    its own. ``bookkeeping`` heads columns that hold no data. ``quality`` gives the good codes, or their
    convention, by a column's heading.
    """

    name: str
    header_rows: Mapping[str | tuple[str, str], str] = field(default_factory=dict)
    bookkeeping: tuple[str, ...] = ()
    quality: Mapping[str, str] = field(default_factory=dict)


VENDORS = (
    Vendor(
        "AVEVA PI",
        header_rows={"numberofvalues": "counts"},
        bookkeeping=("percentgood", "pctgood", "substituted", "annotated"),
        quality={"good": "if-true", "isgood": "if-true", "questionable": "if-false"},
    ),
    Vendor("AVEVA Wonderware", quality={"opcquality": "opc-da", "qualitydetail": "wonderware-detail"}),
    Vendor("Aspen IP.21", quality={"iptrendqstatus": "ip21", "qstatus": "ip21"}),
    Vendor("Campbell Scientific", header_rows={("timestamp", "ts"): "units"}),
    Vendor("Honeywell PHD", quality={"confidence": "100", "conf": "100"}),
    Vendor(
        "Ignition",
        header_rows={"rows": "other", "types": "other", ("types", "*"): "other"},
        quality={"dataintegrity": "192"},
    ),
    Vendor("InfluxDB", header_rows={"#group": "other", "#default": "other", "datatype": "other"}),
    Vendor("Rockwell FactoryTalk", bookkeeping=("millitm", "milliseconds")),
    Vendor("Siemens WinCC", quality={"validity": "if-true", "valid": "if-true"}),
)
BOOKKEEPING = {heading for vendor in VENDORS for heading in vendor.bookkeeping}
GOOD_BY_HEADING = {heading: (good,) for vendor in VENDORS for heading, good in vendor.quality.items()}
_HEADER_ROWS = {label: holds for vendor in VENDORS for label, holds in vendor.header_rows.items()}
# WinCC's Time_ms counts millionths of a day.
WINCC_SCALE = 1e6
# InfluxDB's number for a table changes from one export to the next.
_INFLUX_BOOKKEEPING = ("result", "table", "_start", "_stop")


def header_row_holds(label: str, label_above: str) -> str:
    """Return "units", "counts" or "other" for a row that some system writes among the headings."""
    own, above = key(label), key(label_above)
    return next((_HEADER_ROWS[n] for n in (label, own, (above, own), (above, "*")) if n in _HEADER_ROWS), "")


def declared_columns(above: Sequence[list[str]], names: list[str]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return the columns that name an InfluxDB series, by its ``#group`` row if any, and its bookkeeping."""
    if (group := next((row for row in above if row[:1] == ["#group"]), None)) is None:
        if not {"table", "_time", "_value", "_field"} <= set(names):
            return (), ()
        # Unless the query regroups them, a series is named by everything but its time and value.
        group = ["false" if name in ("", "_time", "_value") else "true" for name in names]
    bookkeeping = tuple(i for i, name in enumerate(names) if name in _INFLUX_BOOKKEEPING)
    keys = [i for i, flag in enumerate(group[: len(names)]) if flag == "true" and i not in bookkeeping]
    return tuple(sorted(keys, key=lambda i: {"_measurement": -1, "_field": 1}.get(names[i], 0))), bookkeeping
