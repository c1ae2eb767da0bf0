"""Converting the pickles of releases 0.1 and 0.2, which named the modules and attributes of their time."""

import dataclasses
import io
import pickle
import re
from importlib import import_module
from pathlib import Path
from typing import Any
from unittest.mock import patch

import joblib
from joblib.numpy_pickle import NumpyUnpickler

from softsensor.core.errors import InputError
from softsensor.core.files import PathLike, write_atomic
from softsensor.core.pickling import FORMAT_VERSION, MARK, Versioned
from softsensor.online.persistence import pickles
from softsensor.online.persistence.catalogue import EXTRA
from softsensor.online.persistence.migration import Node, each_inside
from softsensor.online.sensor import SoftSensor

# The saved names of the classes that were called otherwise. The rest of the saved classes have kept theirs.
_SAVED_AS = {
    "softsensor.online.correction.Correction": "BiasUpdate",
    "softsensor.online.habits.Habits": "TagLimits",
    "softsensor.online.history.History": "IssuedEstimates",
    "softsensor.robust.loop.bias_update.BiasUpdate": "LoopBiasUpdate",
}
# The present names of the other classes that were renamed.
_RENAMED = {
    "softsensor.estimators.adaptive.description.Description": "ModelDescription",
    "softsensor.online.anatomy.Anatomy": "Steps",
    "softsensor.robust.loop_terms.Terms": "LoopSettings",
    "softsensor.soc.pi_limits.Chart": "Parametrization",
}


def upgrade(old: PathLike, new: PathLike) -> Any:
    """Convert a ``joblib.dump`` or ``pickle`` file of release 0.1 or 0.2, and return what it holds.

    This is the command ``softsensor upgrade``. Call it in your own program if the file holds classes that
    only that program defines. Reading a pickle runs code, so convert only files that you trust.

    Parameters
    ----------
    old : path
        It is left as it is.
    new : path
        A file for ``joblib.load``; or for ``SoftSensor.load``, if the name ends in ``.json``.
    """
    if Path(old).resolve() == Path(new).resolve():
        raise InputError(f"{old} would be overwritten; give the new file another name.")
    data = Path(old).read_bytes()
    value = SoftSensor.load(old) if data.lstrip().startswith(b"{") else _load(data, old)
    if Path(new).suffix.lower() != ".json":
        joblib.dump(value, written := io.BytesIO(), compress=3)
        write_atomic(new, written.getvalue())
    elif isinstance(value, SoftSensor):
        value.save(new)
    else:
        raise InputError(f"Only a sensor can be written as JSON; end the name of {new} in .joblib.")
    return value


def _load(data: bytes, source: PathLike) -> Any:
    outdated: list[tuple[Any, int]] = []

    def keep_state(instance: Any, state: dict[str, Any]) -> None:
        vars(instance).update(state)
        if (version := vars(instance).pop(MARK, 1)) < FORMAT_VERSION:
            outdated.append((instance, version))

    # joblib takes no unpickler of ours, and only its own can read the arrays in its files.
    with (
        patch.object(NumpyUnpickler, "find_class", _find_class),
        patch.object(Versioned, "__setstate__", keep_state),
    ):
        try:
            value = joblib.load(io.BytesIO(data))
        except InputError:
            raise
        except Exception as error:  # A damaged pickle can raise anything.
            raise InputError(
                f"{source} cannot be read as a pickle ({error!r}). Give a whole file from joblib.dump."
            ) from error
    # Release 0.2 marked only some of its classes.
    version = max((version for _, version in outdated), default=FORMAT_VERSION)
    # Each is read before any is changed, since one object may hold another.
    for instance, node in [(instance, _as_node(instance)) for instance, _ in outdated]:
        node = _without_caches(pickles.migrated(node, version, type(instance)), type(instance))
        vars(instance).clear()
        vars(instance).update(pickles.attributes(node, type(instance)))
    _Completer(io.BytesIO()).dump(value)
    return value


def _find_class(unpickler: Any, module: str, name: str) -> Any:
    """Return what a name in an old pickle stands for now. One of ours is found wherever it has moved to."""
    if not module.startswith("softsensor."):
        try:
            return super(NumpyUnpickler, unpickler).find_class(module, name)
        except (ImportError, AttributeError):
            raise InputError(
                f"The file holds {module}.{name}, which cannot be imported here. Install its package, or "
                "call softsensor.upgrade(old, new) in the program that defines it."
            ) from None
    path, folder = f"{module}.{name}", module.split(".")[1]
    name = _RENAMED.get(path, name)
    if (cls := pickles.CLASSES.get(_SAVED_AS.get(path, name))) and cls.__module__.split(".")[1] == folder:
        return cls
    root = Path(__file__).parents[2]
    defines = re.compile(rf"^(class|def) {re.escape(name)}\b", re.MULTILINE)
    homes = [
        ".".join(file.relative_to(root.parent).with_suffix("").parts)
        for file in root.rglob("*.py")
        if defines.search(file.read_text(encoding="utf-8"))
    ]
    for near in (module, f"softsensor.{folder}.", ""):
        if len(found := [home for home in homes if home.startswith(near)]) == 1:
            return getattr(import_module(found[0]), name)
    return type(path, (_Retired,), {})


class _Retired:
    """Stands in for a class that is gone, which does no harm if only a cache held it."""


def _as_node(instance: Any) -> Node:
    """Return an object that still has its old attributes as a node."""

    def nodes(value: Any) -> Any:
        if type(value) in pickles.BY_CLASS and value is not instance:
            return _as_node(value)
        return each_inside(value, nodes)

    saved = pickles.schema(type(instance))
    keys = {name: key for key, name in saved.attributes.items()}
    return Node(saved.name, {keys.get(name, name): nodes(value) for name, value in vars(instance).items()})


def _without_caches(value: Any, cls: type | None = None) -> Any:
    """Drop what was cached, and set aside as extra what else has no key."""
    value = each_inside(value, _without_caches)
    if isinstance(value, Node):
        cls = cls or pickles.CLASSES[value.kind]
        others = {name: value.pop(name) for name in value.keys() - pickles.schema(cls).attributes.keys()}
        # A dataclass of ours has a key for all of its state, whatever its caches were called.
        if not (cls in pickles.BY_CLASS and dataclasses.is_dataclass(cls)):
            extra = {name: item for name, item in others.items() if not pickles.is_our_cache(cls, name)}
            value[EXTRA] = pickles.built(extra)
    return value


class _Completer(pickle.Pickler):
    """Visits every object, and gives ours the fields that they predate, or refuses those that need more."""

    def reducer_override(self, value: Any) -> Any:
        cls, name = type(value), type(value).__name__
        whole = not isinstance(value, _Retired)
        if dataclasses.is_dataclass(cls) and cls.__module__.startswith("softsensor."):
            for field in dataclasses.fields(cls):
                if not hasattr(value, field.name) and callable(field.default_factory):
                    vars(value)[field.name] = field.default_factory()
                whole &= hasattr(value, field.name)
        if not whole:
            raise InputError(
                f"The file holds a {name}, which has changed too much to be converted. Compute it again, or "
                "read it with the release that wrote it."
            )
        return NotImplemented
