"""Writing files so that a failure or Ctrl-C leaves the old content or the new, never a part."""

import os
import shutil
import uuid
from collections.abc import Mapping
from pathlib import Path

from softsensor.core.errors import InputError

PathLike = str | os.PathLike[str]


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


def _stage(temporary: Path, content: bytes, target: Path) -> None:
    temporary.parent.mkdir(parents=True, exist_ok=True)
    with temporary.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    if target.exists():
        shutil.copymode(target, temporary)
