"""Turning a file's bytes into text, and writing files so that a failure never leaves a part of one."""

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

from softsensor.core.errors import InputError

if TYPE_CHECKING:
    from charset_normalizer import CharsetMatch

PathLike = str | os.PathLike[str]
# Far longer than a run takes, so that only one that hangs makes the next give up.
_LOCK_SECONDS = 600
# Left to choose among all encodings, the library takes "°C" in Windows-1252 for Big5.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]


def decode(content: bytes, source: str = "The file") -> str:
    """Return the text of a file in UTF-8, UTF-16, UTF-32 or Windows-1252, without a byte-order mark.

    ``source`` names the file in the error.
    """
    return str(_best_match(content, source))


def encoding_of(content: bytes, source: str = "The file") -> str:
    """Return Python's name for the encoding in which :func:`decode` reads ``content``."""
    return _best_match(content, source).encoding


def _best_match(content: bytes, source: str) -> "CharsetMatch":
    from charset_normalizer import from_bytes

    # The library scores how much a sample looks like prose, which tags and numbers do not: it then
    # refuses sound files. With a sample of one character, only whether all the bytes decode counts.
    match = from_bytes(
        content, steps=1, chunk_size=1, threshold=100, cp_isolation=_ENCODINGS, preemptive_behaviour=False
    ).best()
    if match is None:
        raise InputError(f"{source} is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")
    return match


def write_atomic(path: PathLike, content: str | bytes) -> None:
    """Write text (as UTF-8) or bytes to ``path``, making its folder if needed."""
    write_together({Path(path): content})


def write_together(files: Mapping[Path, str | bytes]) -> None:
    """Write several files, replacing none until all of them are safely on disk."""
    staged: dict[Path, Path] = {}
    try:
        for given, content in files.items():
            path = given.resolve()
            if path.exists() and not path.is_file():
                raise InputError(f"{given} is a folder or a device; give the name of a file to write.")
            staged[path] = path.with_name(f".{uuid.uuid4().hex}.tmp")
            try:
                _stage(staged[path], content.encode() if isinstance(content, str) else content, path)
            except OSError as error:
                raise OSError(f"Cannot write {given}: {error.strerror}. Choose another place.") from None
        for path, temporary in staged.items():
            temporary.replace(path)
    finally:
        for temporary in staged.values():
            if os.path.exists(temporary):
                temporary.unlink()


def set_aside(path: Path) -> Path:
    """Return a free name, such as ``estimates.old1.csv``, for what must not be overwritten in ``path``."""
    names = (path.with_stem(f"{path.stem}.old{number}") for number in count(1))
    return next(name for name in names if not name.exists())


@contextmanager
def locked(paths: Iterable[Path]) -> Iterator[None]:
    """Wait until no other process is changing these files, and keep others waiting meanwhile.

    The operating system lets go of a lock when its process ends, however that happens.
    """
    from filelock import FileLock, Timeout

    with ExitStack() as stack:
        # Every process takes them in one order, so two cannot wait for each other.
        for path in sorted({path.resolve() for path in paths}):
            try:
                stack.enter_context(FileLock(path.with_name(f".{path.name}.lock"), _LOCK_SECONDS))
            except Timeout:
                raise OSError(
                    f"Another run has been using {path} for over {_LOCK_SECONDS // 60} minutes. Nothing was "
                    "changed; let it finish or stop it, and run this again."
                ) from None
        yield


def _stage(temporary: Path, content: bytes, target: Path) -> None:
    temporary.parent.mkdir(parents=True, exist_ok=True)
    with temporary.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    if target.exists():
        shutil.copymode(target, temporary)
