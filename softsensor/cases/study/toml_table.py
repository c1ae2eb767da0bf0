"""One table of a study file, read so that every mistake names its key."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from softsensor.core.errors import InputError
from softsensor.core.names import as_names, listing, unknown

_RANGE = re.compile(r"(.*?)(\d{1,5})\.\.\1(\d{1,5})")


@dataclass(frozen=True)
class TomlTable:
    """The ``values`` of a TOML table, and the dotted ``path`` that leads to it."""

    values: dict[str, Any]
    path: str = ""

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def key(self, key: str) -> str:
        """Return the full dotted name of a key; that of the table for an empty one."""
        return ".".join(part for part in (self.path, key) if part)

    def error(self, key: str, problem: str) -> InputError:
        """Return the error to raise about a key."""
        return InputError(f"{self.key(key)}: {problem}")

    @contextmanager
    def about(self, key: str = "") -> Iterator[None]:
        """Put the key's name before the message of an InputError from the library."""
        try:
            yield
        except InputError as error:
            raise self.error(key, str(error)) from None

    def allow(self, keys: Sequence[str], what: str = "key") -> "TomlTable":
        """Refuse any other key."""
        for key, value in self.values.items():
            if key in keys:
                continue
            # TOML reads a bare tag such as TI101.PV as the key PV of a table TI101.
            dotted = [name for name in keys if name.startswith(f"{key}.") and isinstance(value, dict)]
            advice = f'Put a name with a dot in quotes, as "{dotted[0]}".' if dotted else None
            raise self.error(key, advice or unknown(key, keys, what))
        return self

    def get(self, key: str, kinds: Any, expected: str, default: Any = ...) -> Any:
        """Return a value of the given types. Without a default, it must be there."""
        if key not in self.values:
            if default is ...:
                raise self.error(key, f"This key is missing; give {expected}.")
            return default
        value = self.values[key]
        if not isinstance(value, kinds) or isinstance(value, bool):
            raise self.error(key, f"Expected {expected}, not {value!r}.")
        return value

    def table(self, key: str, default: Any = ...) -> "TomlTable":
        """Return a table within this one."""
        return TomlTable(self.get(key, dict, f"a table, as [{self.key(key)}]", default), self.key(key))

    def tables(self, key: str) -> list["TomlTable"]:
        """Return an array of tables, each named by its place from 1."""
        rows = {f"{key}[{i}]": row for i, row in enumerate(self.get(key, list, "a list of tables"), 1)}
        if not rows:
            raise self.error(key, "The list is empty; add an entry or remove the key.")
        return [TomlTable(rows, self.path).table(name) for name in rows]

    def text(self, key: str, default: Any = ..., among: Sequence[str] | None = None, what: str = "") -> str:
        """Return a string, which must be one of ``among`` if that is given."""
        value = self.get(key, str, "text in quotes", default)
        if among is not None and value not in among:
            raise self.error(key, unknown(value, among, what or key))
        return value

    def number(self, key: str, default: Any = ..., *, sign: str = "positive") -> Any:
        """Return a finite number; ``sign`` is "positive", "non-negative" or "any"."""
        expected = "a number" if sign == "any" else f"a {sign} number"
        value = self.get(key, int | float, expected, default)
        if key not in self:
            return value
        if not math.isfinite(value) or (sign != "any" and value < 0) or (sign == "positive" and value == 0):
            raise self.error(key, f"Expected {expected}, not {value!r}.")
        return float(value)

    def numbers(self, key: str) -> list[float]:
        """Return a list of finite numbers."""
        items = self.get(key, list, "a list of numbers, as [1, 0.5]")
        return [TomlTable({key: item}, self.path).number(key, sign="any") for item in items]

    def names(self, key: str, default: Any = ..., among: Sequence[str] | None = None) -> list[str]:
        """Return a list of names, in which ``"T1..T9"`` stands for a numbered range."""
        names = []
        for item in self.get(key, list, 'a list of names, as ["a", "b"]', default):
            names += _expanded(TomlTable({key: item}, self.path).text(key))
        if among is not None and (strangers := [name for name in names if name not in among]):
            raise self.error(key, unknown(strangers[0], among))
        with self.about(key):
            return as_names(names)

    def sizes(
        self, key: str, names: Sequence[str], role: str, *, complete: bool = False, sign: str = "positive"
    ) -> dict[str, float]:
        """Return a number by name, from one number for all ``names`` or a table of some of them."""
        if not isinstance(self.get(key, int | float | dict, f"a number, or one for each {role}"), dict):
            return dict.fromkeys(names, self.number(key, sign=sign))
        table = self.table(key).spread().allow(names, role)
        if complete and (missing := [name for name in names if name not in table]):
            raise self.error(key, f"There is no value for {listing(missing)}; give one for each {role}.")
        return {name: table.number(name, sign=sign) for name in names if name in table}

    def spread(self) -> "TomlTable":
        """Return the table with a key for each name in a range. A name on its own overrides its range."""
        ranged = {name: value for key, value in self.values.items() for name in _expanded(key)}
        return TomlTable({name: self.values.get(name, value) for name, value in ranged.items()}, self.path)


def _expanded(name: str) -> list[str]:
    match = _RANGE.fullmatch(name)
    if match is None or int(match[2]) > int(match[3]):
        return [name]
    return [f"{match[1]}{i:0{len(match[2])}}" for i in range(int(match[2]), int(match[3]) + 1)]
