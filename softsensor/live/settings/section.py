"""One table of the service's file, with the kinds of value that only this file has."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from softsensor.cases.study.toml_table import TomlTable
from softsensor.core.errors import InputError
from softsensor.core.names import listing
from softsensor.historian.timestamps.microseconds import duration
from softsensor.live.connectors.opcua.node_ids import parse_address
from softsensor.live.settings.schema import Addresses, Range, Secret

T = TypeVar("T")


class Section(TomlTable):
    """Every mistake that it finds names its key."""

    def section(self, key: str, keys: Sequence[str] | None = None) -> "Section":
        """Return a table within this one, empty if it is absent, that may hold only ``keys``."""
        inner = Section(self.table(key, {}).values, self.key(key))
        if keys is not None:
            inner.only(keys)
        return inner

    def only(self, keys: Sequence[str]) -> None:
        for key in self.values:
            if key not in keys and f"{key}_env" in keys:
                raise self.error(
                    key, f"Secrets stay out of the file. Name an environment variable in {key}_env."
                )
        self.allow(keys)

    @contextmanager
    def blame(self, key: str) -> Iterator[None]:
        """Put the key's name before the message of a fault that is found elsewhere."""
        try:
            yield
        except (InputError, OSError) as error:
            raise self.error(key, str(error)) from None

    def flag(self, key: str) -> bool:
        if not isinstance(value := self.values.get(key, False), bool):
            raise self.error(key, f"Expected true or false, not {value!r}.")
        return value

    def length(self, key: str, default: str | int, *, allow_zero: bool = False) -> int:
        """Return a duration in microseconds. The default is in those too, or text."""
        if key not in self and isinstance(default, int):
            return default
        text = self.get(key, str, 'a duration in quotes, as "30s", "5min" or "2h"', default)
        with self.blame(key):
            return duration(text, "It", allow_zero=allow_zero)

    def file(self, key: str, folder: Path, default: Any = ...) -> Path:
        """Return a path, taken from ``folder`` if it is relative."""
        return folder / Path(self.text(key, default)).expanduser()

    def secret(self, key: str) -> Secret:
        return Secret(self.key(key), self.get(key, str, "the name of an environment variable"))

    def texts(self, key: str) -> list[str]:
        """Return one text or a list of them, as a list."""
        given = self.get(key, str | list, "text in quotes, or a list of such", [])
        items = [given] if isinstance(given, str) else given
        return [Section({key: item}, self.path).text(key) for item in items]

    def node(self, key: str) -> str | None:
        if key not in self:
            return None
        address = self.get(key, str, 'a node, as "s=TI101.PV"')
        with self.blame(key):
            parse_address(address)
        return address

    def addresses(self, key: str) -> Addresses:
        """Return a pattern, or a table by tag in which ``"*"`` gives the pattern for the other tags."""
        given = self.get(key, str | dict, 'a pattern such as "s={tag}.PV", or a table by tag')
        nodes = Section(given, self.key(key)) if isinstance(given, dict) else self
        for tag, value in nodes.values.items() if nodes is not self else ():
            if isinstance(value, dict):
                raise nodes.error(tag, 'Put a tag with a dot in quotes, as "TI101.PV" = "s=...".')
        pattern_key = key if nodes is self else "*"
        pattern = nodes.text(pattern_key, None)
        if pattern is not None:
            if "{tag}" not in pattern:
                raise nodes.error(pattern_key, 'A pattern needs {tag} in it, as "s={tag}.PV".')
            with nodes.blame(pattern_key):
                parse_address(pattern.replace("{tag}", "1"))
        table = {} if nodes is self else {tag: str(nodes.node(tag)) for tag in given if tag != "*"}
        return Addresses(self.key(key), pattern, table)

    def limits(self, key: str) -> Range:
        ends = self.get(key, list, "the lowest and the highest value, as [0, 0.05]")
        numeric = all(isinstance(end, int | float) and not isinstance(end, bool) for end in ends)
        if len(ends) != 2 or not numeric or not ends[0] < ends[1]:
            raise self.error(
                key, f"Expected the lowest and then the highest value, as [0, 0.05], not {ends}."
            )
        return float(ends[0]), float(ends[1])

    def rate(self, key: str) -> float:
        """Return a rate such as ``"0.001/min"`` in units per microsecond."""
        expected = 'a change in a length of time, as "0.001/min"'
        text = self.get(key, str, expected)
        parts = re.fullmatch(r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*/(.+)", text)
        if parts is None or not 0 < float(parts[1]) < math.inf:
            raise self.error(key, f"Expected {expected}, not {text!r}.")
        with self.blame(key):
            return float(parts[1]) / duration(parts[2], "What follows the /")

    def by_target(self, key: str, targets: list[str], read: Callable[["Section", str], T]) -> dict[str, T]:
        """Return a value by target: from a table by target, or from one value if there is one target."""
        if key not in self:
            return {}
        if isinstance(self.values[key], dict):
            table = self.section(key)
            table.allow(targets, "target")
            return {target: read(table, target) for target in table.values}
        if len(targets) > 1:
            raise self.error(
                key,
                f"The model estimates {listing(targets)}; give a table, as {{ {targets[0]} = ... }}.",
            )
        return {targets[0]: read(self, key)}
