"""The sensor file: its envelope, its versions, and the checks on opening one."""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from softsensor import __version__
from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.files import PathLike, write_atomic
from softsensor.online.engine import Engine
from softsensor.online.fitting.pipeline import as_given
from softsensor.online.persistence.codec import decode, encode

FORMAT = "softsensor.SoftSensor"
# Step k turns the still encoded content of version k + 1 into that of the next. Adding one raises the
# version; keep files of the new version beside the others in tests/online/saved.
MIGRATIONS: list[Callable[[dict[str, Any]], dict[str, Any]]] = []


def current_version() -> int:
    return len(MIGRATIONS) + 1


def write_sensor(path: PathLike, settings: dict[str, Any], state: dict[str, Any]) -> None:
    """Save a sensor's constructor arguments and its fitted ``state``, which holds an ``engine``."""
    engine = state["engine"]
    content = {
        "settings": {name: encode(value) for name, value in settings.items()},
        "state": {name: encode(value) for name, value in state.items()},
        "proof": encode(_proof(engine)),
    }
    document = {
        "format": FORMAT,
        "version": current_version(),
        "written_by": f"softsensor {__version__}",
        "tags": engine.tags,
        "targets": engine.targets,
        "sha256": _digest(content),
        "content": content,
    }
    lines = (f"{json.dumps(key)}: {json.dumps(part, allow_nan=False)}" for key, part in document.items())
    write_atomic(path, "{\n" + ",\n".join(lines) + "\n}\n")


def read_sensor(path: PathLike) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the settings and the state that :func:`write_sensor` was given."""
    content, version = _open(path)
    try:
        for migrate in MIGRATIONS[version - 1 :]:
            content = migrate(content)
        settings, state = ({k: decode(v) for k, v in content[part].items()} for part in ("settings", "state"))
        expected, found = decode(content["proof"]), _proof(state["engine"])
        allowed = 1e-6 * np.ptp(np.nan_to_num(expected), axis=0)
        agrees = np.allclose(found, expected, rtol=1e-9, atol=allowed, equal_nan=True)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot restore the sensor in {path}: {error}. Use the releases of softsensor and scikit-learn "
            "that wrote it, or later ones, or fit it again."
        ) from error
    if not agrees:
        raise InputError(
            f"The model in {path} no longer gives the estimates that it gave when it was saved. Use the "
            "releases of softsensor and scikit-learn that wrote it, or fit it again."
        )
    return settings, state


def _open(path: PathLike) -> tuple[dict[str, Any], int]:
    """Return the checked content of a file, and its version."""
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise type(error)(f"Cannot read {path}: {error.strerror}. Give a file from softsensor fit.") from None
    damaged = ValueError(f"{path} is truncated or damaged. Restore it from a copy, or fit the sensor again.")
    try:
        document = json.loads(data)
    except (ValueError, RecursionError):
        if data.lstrip()[:1] in (b"{", b""):
            raise damaged from None
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{path} is not a saved sensor. Give a file from softsensor fit or SoftSensor.save.")
    version = document.get("version")
    if not isinstance(version, int) or version < 1:
        raise damaged
    if version > current_version():
        raise InputError(
            f"{path} has format version {version}, which is newer than this release reads (up to "
            f"{current_version()}). Upgrade softsensor-toolkit."
        )
    if "content" not in document or document.get("sha256") != _digest(document["content"]):
        raise damaged
    return document["content"], version


def _digest(content: Any) -> str:
    """Hash the values rather than the text, so that a change of indentation or line ends is no damage."""
    return hashlib.sha256(json.dumps(content, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def _proof(engine: Engine) -> Array:
    """Return the estimates for a few fixed rows: the evidence that a library still reads its state alike."""
    habits, runner = engine.screen.habits, engine.runner
    wobble = np.sin(np.arange(4 * len(engine.tags))).reshape(4, -1) * np.nan_to_num(habits.scale, posinf=0.0)
    estimates = runner.estimator.predict(as_given(habits.centre + 0.05 * wobble, runner.columns))
    return np.asarray(estimates, dtype=float).reshape(4, -1)
