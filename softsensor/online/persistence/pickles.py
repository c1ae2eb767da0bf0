"""Objects to pickles and back, by the names, keys and migrations of the saved file.

A pickle names one function, ``softsensor._unpickle``, and holds each of our objects as a dict of its keys.
Anything else in it, such as a random forest or an attribute of a subclass, is left to pickle.
"""

import inspect
from functools import cached_property
from typing import Any

from softsensor import _unpickle
from softsensor.core.errors import InputError
from softsensor.core.pickling import FORMAT_VERSION, set_state
from softsensor.online.persistence.catalogue import BASES, EXTRA, OURS, default_settings
from softsensor.online.persistence.keys import pickled
from softsensor.online.persistence.migration import Node, Saved, each_inside
from softsensor.online.sensor import SoftSensor

BY_CLASS = {saved.cls or SoftSensor: saved for saved in (*OURS, *pickled.SAVED)}
CLASSES = {saved.name: cls for cls, saved in BY_CLASS.items()}
_KIND = "__softsensor__"


def reduce(instance: Any) -> tuple[Any, ...]:
    """Do the work of ``__reduce__``. The state comes second, so that it may refer to the instance."""
    cls, state = type(instance), instance.__getstate__()
    if isinstance(state, dict):
        state = _as_keys(state, cls, (id(instance),))
    name = BY_CLASS[cls].name if cls in BY_CLASS else cls
    return _unpickle, (name,), (FORMAT_VERSION, state), None, None, _unpickle


def restore(target: Any, saved: tuple[int, Any] | None = None) -> Any:
    """Undo :func:`reduce`: make a blank of the class ``target``, or give that blank its state."""
    if saved is None:
        return object.__new__(_class_named(target) if isinstance(target, str) else target)
    version, state = saved
    if version > FORMAT_VERSION:
        raise InputError("This pickle was written by a later release. Upgrade softsensor-toolkit.")
    if isinstance(state, dict):
        state = attributes(migrated(_as_nodes(state), version, type(target)), type(target))
    return set_state(target, state)


def schema(cls: type) -> Saved:
    """Return how a class is saved, or else the nearest of our classes that it derives from."""
    found = (BY_CLASS.get(kind) or BASES.get(kind) for kind in cls.__mro__)
    return next(filter(None, found), None) or Saved(cls.__name__, cls)


def migrated(value: Any, version: int, cls: type | None = None) -> Any:
    """Return a value with its nodes in the present format. ``cls`` is the class of the outermost."""
    if version < FORMAT_VERSION:
        value = each_inside(value, lambda item: migrated(item, version))
        if isinstance(value, Node):
            schema(cls or _class_named(value.kind)).migrate(value, version, FORMAT_VERSION)
    return value


def attributes(node: Node, cls: type) -> dict[str, Any]:
    """Return the attributes that a node stands for, with the objects inside them built."""
    names, extra = schema(cls).attributes, node.pop(EXTRA, {})
    return default_settings(cls) | {names.get(key, key): built(item) for key, item in node.items()} | extra


def is_our_cache(cls: type, attribute: str) -> bool:
    found = inspect.getattr_static(cls, attribute, None)
    return isinstance(found, cached_property) and found.func.__module__.startswith("softsensor.")


def _class_named(name: str) -> type:
    if name not in CLASSES:
        raise InputError(f"This pickle holds a {name} of a later release. Upgrade softsensor-toolkit.")
    return CLASSES[name]


def _as_keys(state: dict[str, Any], cls: type, within: tuple[int, ...]) -> dict[str, Any]:
    """Return an object's attributes by their keys. ``within`` holds its id, and those of its holders."""

    def plain(value: Any) -> Any:
        if type(value) in BY_CLASS and id(value) not in within:
            return _as_keys(vars(value), type(value), (*within, id(value)))
        return each_inside(value, plain)

    saved = schema(cls)
    keys = {key: plain(state[name]) for key, name in saved.attributes.items() if name in state}
    others = sorted(state.keys() - saved.attributes.values())
    extra = {name: state[name] for name in others if not is_our_cache(cls, name)}
    return {_KIND: saved.name} | keys | ({EXTRA: extra} if extra else {})


def _as_nodes(value: Any) -> Any:
    if type(value) is not dict or _KIND not in value:
        return each_inside(value, _as_nodes)
    keys = {key: item if key == EXTRA else _as_nodes(item) for key, item in value.items()}
    return Node(keys.pop(_KIND), keys)


def built(value: Any) -> Any:
    """Return a value with each node in it made into its object."""
    if not isinstance(value, Node):
        return each_inside(value, built)
    instance: Any = object.__new__(_class_named(value.kind))
    vars(instance).update(attributes(value, type(instance)))
    return instance
