"""Saved objects as plain keys and values, and the steps that bring older ones up to date."""

from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any


class Node(dict[str, Any]):
    """A saved object before it is built: its keys and values, and the name of its ``kind``."""

    def __init__(self, kind: str, values: Mapping[str, Any]) -> None:
        super().__init__(values)
        self.kind = kind


# A step changes a node in place. The nodes inside it have been migrated already.
Step = Callable[[Node], None]


@dataclass(frozen=True, eq=False)
class Saved:
    """How one class is saved.

    ``keys`` lists the keys, separated by spaces, as ``key`` or ``key=attribute``. Only the key is in the
    file, so renaming an attribute changes only the right-hand side. ``omitted`` lists the attributes that
    are not saved, beyond cached properties. With ``any_attribute``, any other is saved under its own name.
    Without, it is an error, except that what users set on our estimators goes under the key ``extra``.

    ``migrations[v]`` holds the steps from version ``v`` to the next, and ``was`` is the class's name in
    format 1. The versions are the file's, or for a registered class its own ``version``.
    """

    name: str
    cls: type | None
    about: str = ""
    keys: str = ""
    migrations: Mapping[int, Sequence[Step]] = field(default_factory=dict)
    was: str | None = None
    omitted: str = ""
    any_attribute: bool = False
    version: int | None = None

    @cached_property
    def attributes(self) -> dict[str, str]:
        """The attribute that each key stands for."""
        return {word.partition("=")[0]: word.rpartition("=")[2] for word in self.keys.split()}

    def migrate(self, node: Node, start: int, stop: int) -> None:
        """Take a node from version ``start`` to version ``stop``."""
        node.kind = self.name
        if start == 1 and self.version is None:
            # Format 1 had no keys of its own, and saved each attribute under its name.
            rename(**{attribute: key for key, attribute in self.attributes.items()})(node)
        for version in range(start, stop):
            for step in self.migrations.get(version, ()):
                step(node)


def rename(**new_names: str) -> Step:
    """Return a migration step that renames keys, given as ``old="new"``.

    Examples
    --------
    >>> saved = {"k": 2.0}
    >>> rename(k="gain")(saved)
    >>> saved
    {'gain': 2.0}
    """
    return lambda node: node.update({new: node.pop(old) for old, new in new_names.items() if old in node})


def add(**values: Any) -> Step:
    """Return a migration step that adds keys. A function is given the saved keys, and returns the value.

    Examples
    --------
    >>> saved = {"gain": 2.0}
    >>> add(offset=0.0, inverse=lambda old: 1 / old["gain"])(saved)
    >>> saved
    {'gain': 2.0, 'offset': 0.0, 'inverse': 0.5}
    """
    return lambda node: node.update(
        {key: value(node) if callable(value) else deepcopy(value) for key, value in values.items()}
    )


def drop(*keys: str) -> Step:
    """Return a migration step that removes keys.

    Examples
    --------
    >>> saved = {"gain": 2.0, "unused": 1}
    >>> drop("unused")(saved)
    >>> saved
    {'gain': 2.0}
    """

    def step(node: Node) -> None:
        for key in keys:
            node.pop(key, None)

    return step


def each_inside(value: Any, change: Callable[[Any], Any]) -> Any:
    """Return a node, list, tuple or dict with ``change`` applied to its items; anything else as it is."""
    if isinstance(value, Node):
        return Node(value.kind, {key: change(item) for key, item in value.items()})
    if type(value) is dict:
        return {key: change(item) for key, item in value.items()}
    return type(value)(map(change, value)) if type(value) in (list, tuple) else value
