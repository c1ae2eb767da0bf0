"""Zipped and otherwise compressed exports, unpacked in memory up to a limit."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import IO, Any

from softsensor.core.errors import InputError

MAX_UNPACKED_BYTES = 500_000_000
DATA_SUFFIXES = {
    ".csv",
    ".tsv",
    ".txt",
    ".dat",
    ".xlsx",
    ".xlsm",
    ".xlsb",
    ".xls",
    ".ods",
    ".parquet",
    ".json",
}
PACKED_SUFFIXES = {".gz", ".bz2", ".xz", ".zip", ".tgz", ".tar"}

# A .tar.gz within a .zip is the deepest that an export comes.
_MOST_LAYERS = 3
_PIECE = 1 << 24
_STREAMS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_UNREAD = (b"7z\xbc\xaf", b"\x28\xb5\x2f\xfd", b"Rar!\x1a")
_WORKBOOK_MEMBER = re.compile(r"xl/.*|\[Content_Types\]\.xml|mimetype|content\.xml")
_DAMAGE = (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, tarfile.TarError)


@dataclass(frozen=True)
class File:
    """A file on disk, or the ``content`` of one from an archive.

    ``partitions`` holds the ``key=value`` folders above it that name what it holds.
    """

    path: Path
    content: bytes | None = field(default=None, repr=False)
    partitions: dict[str, str] = field(default_factory=dict)

    def open(self) -> IO[bytes]:
        """Open the file for reading bytes."""
        return self.path.open("rb") if self.content is None else io.BytesIO(self.content)

    def start(self) -> bytes:
        """Return enough of the file to tell its kind."""
        with self.open() as file:
            return file.read(4096)

    @property
    def size(self) -> int:
        """The length in bytes."""
        return self.path.stat().st_size if self.content is None else len(self.content)


def too_large(what: str, size: int | None = None) -> InputError:
    """Return the refusal of something that unpacks beyond the limit."""
    limit = f"{MAX_UNPACKED_BYTES / 1e6:,.0f} MB"
    found = f"more than {limit}" if size is None else f"{size / 1e6:,.0f} MB"
    return InputError(
        f"The {what} unpacks to {found}; the limit is {limit}. Give the data as plain CSV files, which have "
        "no such limit."
    )


def is_hidden(path: Path | PurePosixPath) -> bool:
    """Say whether a file is a system's own, such as the lock that Excel keeps beside an open workbook."""
    return (
        path.name.startswith(("~$", ".", "_SUCCESS", "_metadata", "_common_metadata"))
        or "__MACOSX" in path.parts
    )


def unpack(file: File) -> tuple[list[File], list[str]]:
    """Return the data files in an archive and the names of its other members; or else the file itself."""
    files, passed_over, room = [file], [], MAX_UNPACKED_BYTES
    for layer in range(_MOST_LAYERS + 1):
        found = []
        for each in files:
            if (members := _members(each)) is None:
                found.append(each)
                continue
            if layer == _MOST_LAYERS:
                raise InputError("Archives are nested too deeply in this file. Unpack it first.")
            try:
                for path, stream in members:
                    if stream is None:
                        passed_over.append(path.name)
                    else:
                        found.append(File(path, content := _read(stream, room)))
                        room -= len(content)
            except _DAMAGE as error:
                raise InputError(
                    f"The archive is damaged, cut short or has a password ({error}). Copy or export it again."
                ) from None
        files = found
    return files, passed_over


def _read(stream: IO[bytes], room: int) -> bytes:
    """Read a member, without believing the size that it declares."""
    content = io.BytesIO()
    while piece := stream.read(_PIECE):
        if content.tell() + len(piece) > room:
            raise too_large("archive")
        content.write(piece)
    return content.getvalue()


_Members = Iterator[tuple[Path, IO[bytes] | None]]


def _members(file: File) -> _Members | None:
    """Return each member's path, and its content if it is data; or None if this is no archive."""
    start = file.start()
    if start.startswith(_UNREAD):
        raise InputError("The file is compressed in a way that is not read. Unpack it, or use zip or gzip.")
    for signature, opener in _STREAMS.items():
        if re.match(signature, start):
            return _stream_member(file, opener)
    if start[257:262] == b"ustar":
        return _tar_members(file)
    return _zip_members(file) if start.startswith(b"PK\x03\x04") and not _is_workbook(file) else None


def _is_workbook(file: File) -> bool:
    try:
        with file.open() as raw, zipfile.ZipFile(raw) as archive:
            return any(map(_WORKBOOK_MEMBER.fullmatch, archive.namelist()))
    except _DAMAGE:
        return file.path.suffix.lower() != ".zip"


def _stream_member(file: File, opener: Callable[..., Any]) -> _Members:
    with file.open() as raw, opener(raw) as stream:
        yield file.path.with_suffix("") if file.path.suffix.lower() in PACKED_SUFFIXES else file.path, stream


def _wanted(names: list[str]) -> dict[str, bool]:
    """Say of each visible member whether it is data: by its name, unless it is the only one."""
    paths = {name: path for name in names if not is_hidden(path := PurePosixPath(name))}
    return {
        name: len(paths) == 1
        or (
            path.suffix.lower() in DATA_SUFFIXES | PACKED_SUFFIXES
            and not re.match("(?i)read_?me|licen", path.name)
        )
        for name, path in paths.items()
    }


def _zip_members(file: File) -> _Members:
    with file.open() as raw, zipfile.ZipFile(raw) as archive:
        wanted = _wanted([each.filename for each in archive.infolist() if not each.is_dir()])
        size = sum(archive.getinfo(name).file_size for name in wanted if wanted[name])
        if size > MAX_UNPACKED_BYTES:
            raise too_large("archive", size)
        for name, is_data in wanted.items():
            yield file.path / name.lstrip("/"), archive.open(name) if is_data else None


def _tar_members(file: File) -> _Members:
    with file.open() as raw, tarfile.open(fileobj=raw, mode="r:") as archive:
        for name, is_data in _wanted([each.name for each in archive if each.isfile()]).items():
            yield file.path / name.lstrip("/"), archive.extractfile(name) if is_data else None
