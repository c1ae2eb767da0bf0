"""Older pickles, taken through the migrations of the saved file.

A pickle of format 1 holds the same attributes as a file of format 1 does, and cached values besides.
"""

import dataclasses
from typing import Any

from softsensor.core.errors import InputError
from softsensor.core.pickling import FORMAT_VERSION, Versioned
from softsensor.online.persistence.catalogue import (
    BY_CLASS,
    BY_NAME,
    OURS,
    built,
    default_settings,
    inherited,
    migrated,
)
from softsensor.online.persistence.keys.sensor import SENSOR
from softsensor.online.persistence.migration import Node, each_inside


class Retired:
    """Stands in for a class that is gone, until the migration of the object that holds it has read it."""


def current_attributes(cls: type, state: dict[str, Any], version: int) -> dict[str, Any]:
    """Return the attributes that an instance of ``cls`` has now, from those in an older pickle."""
    if version > FORMAT_VERSION:
        raise InputError(f"This {cls.__name__} was written by a later release. Upgrade softsensor-toolkit.")
    is_sensor = any(kind.__name__ == SENSOR.name for kind in cls.__mro__)
    saved = SENSOR if is_sensor else inherited([kind for kind in cls.__mro__ if _is_ours(kind)])
    node = migrated(Node("", each_inside(state, _as_nodes)), version)
    if saved is not None:
        saved.migrate(node, version, FORMAT_VERSION)
    attributes = {} if saved is None else saved.attributes
    # A subclass's own attributes stay as they are.
    values = {attributes.get(key, key): value for key, value in _without_caches(node).items()}
    return default_settings(cls) | built(values)


def _is_ours(cls: type) -> bool:
    return cls.__module__.startswith("softsensor.")


def _as_nodes(value: Any) -> Any:
    """Turn the objects that still hold their old attributes into nodes. Others have migrated themselves."""
    saved = BY_CLASS.get(type(value))
    if saved in OURS and saved is not None and not isinstance(value, Versioned):
        return Node(saved.was or saved.name, each_inside(vars(value), _as_nodes))
    if isinstance(value, Retired):
        return Node("", each_inside(vars(value), _as_nodes))
    return each_inside(value, _as_nodes)


def _without_caches(value: Any) -> Any:
    saved = BY_NAME.get(value.kind) if isinstance(value, Node) else None
    if saved is not None and dataclasses.is_dataclass(saved.cls):
        value = Node(value.kind, {key: item for key, item in value.items() if key in saved.attributes})
    return each_inside(value, _without_caches)
