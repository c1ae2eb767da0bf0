"""From what the user names (files, globs, folders, sheets, DataFrames) to one export."""

import glob
import hashlib
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from softsensor.core.errors import InputError
from softsensor.core.names import listing, unknown
from softsensor.core.progress import progress
from softsensor.core.text import counted
from softsensor.historian.files.cells import Table
from softsensor.historian.files.structured import frame_table, json_table, looks_like_json, read_parquet
from softsensor.historian.files.text import find_encoding, read_text
from softsensor.historian.files.workbook import Workbook, sheet_table
from softsensor.historian.frames import from_frame, restore
from softsensor.historian.layout.assembly import assemble
from softsensor.historian.options import Ambiguous, ReadOptions, several
from softsensor.historian.resampling.ordering import merge
from softsensor.historian.signals import Export
from softsensor.historian.values.readings import CENSORED

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Sequence[str | os.PathLike[str] | pd.DataFrame]

_SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".parquet", ".json"}
_LAB_SHEET = re.compile(
    r"(?i)(?<![a-z])(labs?|labor[a-z]*|lims|analyses|samples)(?![a-z])|(?-i:Lab(?=[A-Z]))"
)
_PACKED = (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"7z\xbc\xaf", b"\x28\xb5\x2f\xfd")


def load(source: Source, options: ReadOptions, wanted: Sequence[str] = ()) -> Export:
    """Read and join everything in ``source``. The names ``wanted`` help to find the sheet of a workbook."""
    items = _labelled(_expand(source))
    parts: dict[str, Export] = {}
    undecided: dict[str, Ambiguous] = {}
    with progress("Reading", len(items)) as bar:
        for label, item in items.items():
            try:
                parts[label] = _read_labelled(label, item, options, wanted, len(items) > 1)
            except Ambiguous as error:
                if error.option != "day_first":
                    raise
                undecided[label] = error
            bar.advance(status=label)
    # Files that are given together come from one system, so one file's dates can settle another's.
    proven = {part.day_first for part in parts.values()} - {None}
    for label, doubt in undecided.items():
        if len(proven) != 1:
            raise doubt
        parts[label] = _read_labelled(
            label, items[label], replace(options, day_first=next(iter(proven))), wanted, True
        )
    export = _joined({label: parts[label] for label in items}, options)
    for name in several(options.states):
        export.find(name)
    return export


def fingerprints(sources: Sequence[Source]) -> dict[str, str]:
    """Return the SHA-256 of each file, by its name."""
    paths = [item for source in sources for item in _expand(source) if isinstance(item, Path)]
    hashes = {}
    for label, path in _labelled(paths).items():
        with path.open("rb") as file:
            hashes[label] = hashlib.file_digest(file, "sha256").hexdigest()
    return hashes


def _expand(source: Any) -> list[Any]:
    items = list(_each(source))
    if not items:
        raise InputError("No file was given.")
    return items


def _each(source: Any) -> Iterator[Path | pd.DataFrame]:
    if isinstance(source, pd.DataFrame | pd.Series):
        yield source.to_frame(source.name or "Value") if isinstance(source, pd.Series) else source
    elif isinstance(source, str | os.PathLike):
        yield from _files(Path(source).expanduser())
    elif (
        hasattr(source, "__iter__")
        and not hasattr(source, "read")
        and not isinstance(source, bytes | dict | np.ndarray)
    ):
        for item in source:
            yield from _each(item)
    else:
        raise InputError(f"Give a path, a DataFrame or a list of those, not {type(source).__name__}.")


def _files(path: Path) -> list[Path]:
    if path.is_file():
        return [path]
    if path.is_dir():
        found = [each for each in path.iterdir() if each.suffix.lower() in _SUFFIXES]
    elif path.exists():
        raise OSError(f"{path} is a pipe or a device. Save the data to a file, and give that.")
    else:
        found = [Path(each) for each in glob.glob(str(path), recursive=True)]
    # Excel keeps a lock file, ~$name, beside an open workbook.
    found = [each for each in found if each.is_file() and not each.name.startswith(("~$", "."))]
    if found:
        return sorted(found, key=lambda each: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(each)))
    if path.is_dir():
        raise FileNotFoundError(f"The folder {path} has no data files ({', '.join(sorted(_SUFFIXES))}).")
    beside = sorted(each.name for each in path.parent.iterdir()) if path.parent.is_dir() else []
    hint = unknown(path.name, beside, "file").partition("'. ")[2]
    raise FileNotFoundError(f"There is no file {path}.{' ' + hint if hint.startswith('Did') else ''}")


def _labelled(items: list[Any]) -> dict[str, Any]:
    """Label files by name, with their folders where names repeat. A file that is given twice counts once."""
    paths = {item.resolve(): item for item in items if isinstance(item, Path)}
    names = [path.name for path in paths.values()]
    labelled = {}
    for i, item in enumerate(items):
        if isinstance(item, Path):
            item = paths[item.resolve()]
            labelled[item.name if names.count(item.name) == 1 else str(item)] = item
        else:
            labelled[f"table {i + 1}" if len(items) > 1 else ""] = item
    return labelled


def _joined(parts: dict[str, Export], options: ReadOptions) -> Export:
    """Merge the parts, saying once what holds for several."""
    labels: dict[str, list[str]] = {}
    for label, part in parts.items():
        for note in part.notes:
            labels.setdefault(note, []).append(label)
    notes = []
    for note, each in labels.items():
        where = (
            ", ".join(dict.fromkeys(each))
            if len(set(each)) <= 2
            else f"{each[0]} and {len(set(each)) - 1} more"
        )
        notes.append(f"{where}: {note}" if where else note)
    bare = {label: replace(part, notes=()) for label, part in parts.items()}
    export = merge(bare, options) if len(parts) > 1 else next(iter(bare.values()))
    return replace(export, notes=(*notes, *export.notes))


def _read_labelled(
    label: str, item: Path | pd.DataFrame, options: ReadOptions, wanted: Sequence[str], one_of_many: bool
) -> Export:
    try:
        if isinstance(item, pd.DataFrame):
            return _read_frame(
                item, options, f"The {'laboratory results' if options.lab else 'tags'} are a DataFrame."
            )
        return _read_file(item, options, wanted, item.stem if one_of_many else "")
    except ValueError as error:
        if label:
            error.args = (f"{label}: {error}",)
        raise


def _read_file(path: Path, options: ReadOptions, wanted: Sequence[str], lone_name: str) -> Export:
    with path.open("rb") as file:
        start = file.read(4096)
    if not start.strip():
        raise InputError("The file is empty.")
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _read_workbook(Workbook(path), options, wanted, lone_name)
    if options.sheet is not None:
        raise InputError(f"This is not a workbook, so leave out {options.spell('sheet')}.")
    if start.startswith(b"PAR1") and b"\x15" in start[:16]:
        return _read_frame(read_parquet(path), options, "Parquet.", lone_name)
    if start.startswith(_PACKED):
        raise InputError("The file is compressed. Unpack it first.")
    encoding = find_encoding(start, options)
    text = start.decode(encoding, errors="ignore")
    if re.match(r"(?i)\W*<(\?xml|!doctype|html|table)", text):
        raise InputError(
            "This is a web page or XML, whatever its name. Open it in a spreadsheet and save it as CSV."
        )
    table = (
        json_table(path, encoding, options) if looks_like_json(text) else read_text(path, encoding, options)
    )
    return _signals(table, options, lone_name)


def _read_frame(frame: pd.DataFrame, options: ReadOptions, note: str, lone_name: str = "") -> Export:
    export = from_frame(frame) if options == ReadOptions(lab=options.lab) else None
    if export is None:
        export = _signals(frame_table(frame, options, note), options, lone_name)
        export = replace(
            export, signals={name: restore(name, each, frame.attrs) for name, each in export.signals.items()}
        )
    return export


def _signals(table: Table, options: ReadOptions, lone_name: str) -> Export:
    export = assemble(table, options, lone_name)
    rejected = sum((signal.rejected for signal in export.signals.values()), Counter[str]())
    if not rejected:
        return export
    causes = ", ".join(f"{cause[:40]} ({count:,})" for cause, count in rejected.most_common(8))
    note = f"Rejected {counted(rejected.total(), 'value')}: {causes}{' and others' * (len(rejected) > 8)}."
    if set(CENSORED.values()) & set(rejected):
        note += f" To use censored results, give {options.spell('censored', 'limit')} or 'half'."
    return replace(export, notes=(*export.notes, note))


def _read_workbook(book: Workbook, options: ReadOptions, wanted: Sequence[str], lone_name: str) -> Export:
    sheets = [book.find(sheet) for sheet in several(options.sheet)]
    if sheets:
        parts = {
            name if len(sheets) > 1 else "": _signals(
                sheet_table(name, book.rows(name), options), options, name if len(sheets) > 1 else lone_name
            )
            for name in sheets
        }
        return _joined(parts, options)
    sizes: dict[str, int] = {}
    found: dict[str, Export | ValueError] = {}
    for name in book.visible or book.names:
        rows = book.rows(name)
        if size := sum(
            any(cell != "" and not isinstance(cell, str) for cell in row)
            or any(str(cell)[:1].isdigit() for cell in row)
            for row in rows
        ):
            sizes[name] = size
            try:
                found[name] = _signals(sheet_table(name, rows, options), options, lone_name)
            except ValueError as error:
                found[name] = error
    if not found:
        raise InputError(f"No sheet has numbers or times; the sheets are {listing(book.names)}.")
    name = _choose_sheet(found, sizes, options, wanted)
    export = found[name]
    if isinstance(export, ValueError):
        export.args = (f"In the sheet {name!r}: {export}",)
        raise export
    others = [
        f"Sheets not read: {listing(each for each in found if each != name)}; see {options.spell('sheet')}."
    ]
    return replace(export, notes=(*export.notes, *others * (len(found) > 1)))


def _choose_sheet(
    found: dict[str, Export | ValueError], sizes: dict[str, int], options: ReadOptions, wanted: Sequence[str]
) -> str:
    """Return the one sheet that is plainly meant, by what it holds, its name or its size."""
    read = {name: each for name, each in found.items() if isinstance(each, Export)}
    doubtful = [name for name, each in found.items() if isinstance(each, Ambiguous)]
    largest = max(sizes.values())
    # Covers and summaries are small, and either unreadable or without times.
    names = [
        name
        for name in found
        if name in doubtful or (name in read and read[name].timed) or sizes[name] > max(largest / 10, 30)
    ]
    names = names or list(read) or [max(sizes, key=sizes.__getitem__)]
    names = [
        name for name in names if name in read and wanted and all(map(read[name].matches, wanted))
    ] or names
    names = [name for name in names if bool(_LAB_SHEET.search(name)) == options.lab] or names
    names.sort(key=lambda name: -sizes[name])
    # A laboratory sheet is the small one beside the process data, so there size is no guide.
    if len(names) == 1 or (sizes[names[0]] >= 10 * sizes[names[1]] and not options.lab):
        return names[0]
    described = ", ".join(f"{name!r} ({counted(sizes[name], 'row')})" for name in names[:10])
    raise Ambiguous(
        f"Several sheets hold data: {described}. Name one or more, as in {options.spell('sheet', names[0])}."
    )
