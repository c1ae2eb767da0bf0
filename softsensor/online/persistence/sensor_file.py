"""The sensor file: its envelope, its versions, and the checks on opening one."""

import hashlib
import json
import zlib
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from softsensor import __version__
from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.files import PathLike
from softsensor.core.pickling import FORMAT_VERSION
from softsensor.core.probing import on_arrays
from softsensor.online.engine import Engine
from softsensor.online.persistence.catalogue import built, migrated
from softsensor.online.persistence.codec import Codec
from softsensor.online.persistence.keys.sensor import SENSOR
from softsensor.online.persistence.migration import Node

FORMAT = "softsensor.SoftSensor"
Sensor = TypeVar("Sensor")
# What content of the wrong form raises, on its way to objects or in their predict.
_MALFORMED = (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError, zlib.error)


def to_text(sensor: Any, engine: Engine) -> str:
    """Return the file's text for a sensor, whose fitted state is ``engine``."""
    codec, columns = Codec(), engine.runner.columns
    rows = _check_rows(engine.ranges.centre, engine.ranges.scale)
    check = {
        "rows": rows,
        "columns": columns,
        "estimates": on_arrays(sensor.estimator_.predict, columns)(rows),
    }
    content = {
        "sensor": codec.encode_object(sensor, SENSOR),
        "check": {key: codec.encode(part) for key, part in check.items()},
        "packed": codec.packed,
    }
    document = {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "written_by": f"softsensor {__version__}",
        "tags": engine.tags,
        "targets": engine.targets,
        "sha256": _digest(content),
        "content": content,
    }
    lines = (f"{json.dumps(key)}: {json.dumps(part, allow_nan=False)}" for key, part in document.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def from_text(text: str | bytes, cls: type[Sensor], source: object = "The text") -> Sensor:
    """Return the sensor, of class ``cls``, that :func:`to_text` was given. Errors name ``source``."""
    content, version = _open(text, source)
    try:
        node, check = _read_format_1(content) if version == 1 else _read(content)
        sensor = built(migrated(node, version), cls)
        expected = check["estimates"]
        found = on_arrays(sensor.estimator_.predict, check["columns"])(check["rows"])
        allowed = 1e-6 * np.ptp(np.nan_to_num(expected), axis=0)
        agrees = np.allclose(found, expected, rtol=1e-9, atol=allowed, equal_nan=True)
    except _MALFORMED as error:
        raise InputError(
            f"{source} cannot be restored: {error}. Use the releases of softsensor and scikit-learn that "
            "wrote it, or later ones, or fit it again."
        ) from error
    if not agrees:
        raise InputError(
            f"{source} holds a model that no longer gives the estimates that it gave when it was saved. Use "
            "the releases of softsensor and scikit-learn that wrote it, or fit it again."
        )
    return sensor


def from_file(path: PathLike, cls: type[Sensor]) -> Sensor:
    """Do as :func:`from_text` for a file."""
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise type(error)(f"Cannot read {path}: {error.strerror}. Give a file from softsensor fit.") from None
    return from_text(data, cls, path)


def _read(content: dict[str, Any]) -> tuple[Node, dict[str, Any]]:
    codec = Codec(content["packed"])
    return codec.decode(content["sensor"]), {
        key: codec.decode(part) for key, part in content["check"].items()
    }


def _read_format_1(content: dict[str, Any]) -> tuple[Node, dict[str, Any]]:
    """Give the sensor the attributes that it had in a pickle, so that one migration serves both."""
    decode = Codec().decode
    settings, state = (
        {key: decode(item) for key, item in content[part].items()} for part in ("settings", "state")
    )
    engine = state["engine"]
    limits = engine["screen"]["habits"]
    check = {
        "rows": _check_rows(limits["centre"], limits["scale"]),
        "columns": engine["runner"]["columns"],
        "estimates": decode(content["proof"]),
    }
    fitted = {"_engine": engine, "_delay": state["delay"], "units_": state["units"]}
    return Node(SENSOR.name, settings | fitted), check


def _open(text: str | bytes, source: object) -> tuple[dict[str, Any], int]:
    """Return the checked content of a file, and its version."""
    if not isinstance(text, str | bytes):
        raise InputError(f"A saved sensor is the text from SoftSensor.dumps, not a {type(text).__name__}.")
    data = text.encode(errors="replace") if isinstance(text, str) else text
    damaged = InputError(
        f"{source} is truncated or damaged. Restore it from a copy, or fit the sensor again."
    )
    try:
        document = json.loads(data)
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError):
        if data.lstrip()[:1] in (b"{", b""):
            raise damaged from None
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(
            f"{source} is not a saved sensor. Give a file from softsensor fit or SoftSensor.save."
        )
    version = document.get("version")
    if not isinstance(version, int) or version < 1:
        raise damaged
    if version > FORMAT_VERSION:
        raise InputError(
            f"{source} has format version {version}, which is newer than this release reads (up to "
            f"{FORMAT_VERSION}). Upgrade softsensor-toolkit."
        )
    if "content" not in document or document.get("sha256") != _digest(document["content"]):
        raise damaged
    return document["content"], version


def _digest(content: Any) -> str:
    """Hash the values rather than the text, so that a change of indentation or line ends is no damage."""
    return hashlib.sha256(json.dumps(content, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def _check_rows(centre: Array, scale: Array) -> Array:
    """Return a few rows near the centre, whose estimates show that a library still reads its state alike."""
    wobble = np.sin(np.arange(4 * len(centre))).reshape(4, -1) * np.nan_to_num(scale, posinf=0.0)
    return centre + 0.05 * wobble
