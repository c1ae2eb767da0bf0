"""From what the user names (files, globs, folders, data frames) to a list of labelled files."""

import glob
import hashlib
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import Any, TypeAlias
from urllib.parse import unquote

import numpy as np
import pandas as pd
from narwhals.stable.v2.typing import IntoFrame

from softsensor.core.errors import InputError
from softsensor.core.files import PathLike
from softsensor.core.frames import as_pandas
from softsensor.core.names import unknown
from softsensor.historian import vocabulary as words
from softsensor.historian.files.archives import DATA_SUFFIXES, PACKED_SUFFIXES, File, is_hidden

Source: TypeAlias = PathLike | pd.DataFrame | IntoFrame | Sequence[PathLike | pd.DataFrame | IntoFrame]

# Names that say when, or which piece, and not what: part-0003, a hash, 2024-05-14.
_PIECE_NAME = re.compile(
    r"(?i)(part|chunk|shard)([-_.]?\d.*|\.\w+)|[0-9a-f-]{32,}(-\d+)?|\d{6}_\d+|"
    r"(19|20)\d\d[-_]?[01]\d([-_t ]?\d\d)*"
)
_PIECE_KEYS = (
    "year",
    "month",
    "week",
    "day",
    "hour",
    "quarter",
    "dt",
    "ds",
    "part",
    "chunk",
    "shard",
    "bucket",
)


def expand(source: Source) -> dict[str, File | pd.DataFrame]:
    """Label files by name, with their folders where names repeat. A file that is given twice counts once."""
    items = list(_each(source))
    if not items:
        raise InputError("No file was given.")
    paths = {item.resolve(): item for item in items if isinstance(item, Path)}
    files = dict(zip(paths, with_partitions(map(File, paths.values())), strict=True))
    names = Counter(path.name for path in paths.values())
    labelled: dict[str, File | pd.DataFrame] = {}
    for i, item in enumerate(items):
        if isinstance(item, Path):
            file = files[item.resolve()]
            labelled[file.path.name if names[file.path.name] == 1 else str(file.path)] = file
        else:
            labelled[f"table {i + 1}" if len(items) > 1 else ""] = item
    return labelled


def fingerprints(sources: Sequence[Source]) -> dict[str, str]:
    """Return the SHA-256 of each file, by its name."""
    paths = [item for source in sources for item in _each(source) if isinstance(item, Path)]
    hashes = {}
    for label, file in expand(paths).items() if paths else ():
        with file.path.open("rb") as content:
            hashes[label] = hashlib.file_digest(content, "sha256").hexdigest()
    return hashes


def in_natural_order(path: Path) -> str:
    """Return the key by which day2.csv comes before day10.csv."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path))


def partition_folders(path: Path) -> dict[str, str]:
    """Return the ``key=value`` folders directly above a file."""
    folders = list(takewhile(lambda name: "=" in name, reversed(path.absolute().parent.parts)))
    return {
        unquote(name): unquote(value) for name, _, value in (each.partition("=") for each in folders[::-1])
    }


def with_partitions(files: Iterable[File]) -> list[File]:
    """Give each file the partitions that name its series: those that vary or are named so, but not dates."""
    folders = [(file, partition_folders(file.path)) for file in files]
    values: dict[str, set[str]] = {}
    for _, own in folders:
        for name, value in own.items():
            values.setdefault(name, set()).add(value)
    naming = [
        name
        for name, found in values.items()
        if (
            len(found) > 1 or words.key(name) in words.TAG + words.ANALYSIS + words.SAMPLE_POINT + words.ASSET
        )
        and not (words.names_time(name) or words.key(name) in _PIECE_KEYS)
        and not all(map(_PIECE_NAME.fullmatch, found))
    ]
    return [replace(file, partitions={n: v for n, v in own.items() if n in naming}) for file, own in folders]


def names_a_series(folder: str) -> bool:
    """Say whether a folder's name says what is in it. Numbered ones may as well be months or years."""
    return not (folder.isdecimal() or "=" in folder or _PIECE_NAME.fullmatch(folder))


def series_names(paths: Sequence[Path]) -> dict[Path, str]:
    """Return what each of several files calls a lone column headed "Value": its own name, or its folder's."""

    def stem(path: Path) -> str:
        return (path.with_suffix("") if path.suffix.lower() in PACKED_SUFFIXES else path).stem

    def telling(name: str) -> str:
        return "" if _PIECE_NAME.fullmatch(name) or "=" in name else name

    stems = {path: telling(stem(path)) for path in paths}
    in_named_folders = len({path.parent for path in paths}) > 1 and all(
        names_a_series(path.parent.name) for path in paths
    )
    if in_named_folders and not any(stems.values()):
        return {path: path.parent.name for path in paths}
    return stems


def _each(source: Any) -> Iterator[Path | pd.DataFrame]:
    source = as_pandas(source, time_index=False)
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
        raise InputError(f"Give a path, a data frame or a list of those, not {type(source).__name__}.")


def _files(path: Path) -> list[Path]:
    if path.is_file():
        return [path]
    if path.is_dir():
        found = _in_folder(path)
    elif path.exists():
        raise OSError(f"{path} is a pipe or a device. Save the data to a file, and give that.")
    else:
        matches = [Path(each) for each in glob.glob(str(path), recursive=True)]
        found = [*matches, *(inner for each in matches if _is_partition(each) for inner in _in_folder(each))]
    if found := [each for each in found if each.is_file() and not is_hidden(each)]:
        return sorted(found, key=in_natural_order)
    if path.is_dir():
        inner = next((each for each in path.glob("*/*") if each.suffix.lower() in DATA_SUFFIXES), None)
        remedy = (
            f" To read those in its subfolders, give '{path / '**' / '*'}{inner.suffix}'." if inner else ""
        )
        raise FileNotFoundError(
            f"The folder {path} has no data files ({', '.join(sorted(DATA_SUFFIXES))}).{remedy}"
        )
    beside = sorted(each.name for each in path.parent.iterdir()) if path.parent.is_dir() else []
    hint = unknown(path.name, beside, "file").partition("'. ")[2]
    raise FileNotFoundError(f"There is no file {path}.{' ' + hint if hint.startswith('Did') else ''}")


def _is_partition(path: Path) -> bool:
    return "=" in path.name and path.is_dir()


def _in_folder(folder: Path) -> list[Path]:
    """Return a folder's data files and its partitions'. A bare archive beside those is taken for a backup."""
    entries = list(folder.iterdir())
    packed = [each for each in entries if each.suffix.lower() in PACKED_SUFFIXES]
    found = [each for each in entries if each.suffix.lower() in DATA_SUFFIXES]
    found += [each for each in packed if Path(each.stem).suffix.lower() in DATA_SUFFIXES]
    found += [inner for each in entries if _is_partition(each) for inner in _in_folder(each)]
    return found or packed
