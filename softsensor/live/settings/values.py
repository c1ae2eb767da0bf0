"""The kinds of value that the service's file has. Validators get the file's folder as their context."""

import math
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import tzinfo
from pathlib import Path
from typing import Annotated, Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import AfterValidator, BeforeValidator, PlainValidator, ValidationInfo

from softsensor.core.errors import InputError
from softsensor.core.names import listing
from softsensor.historian.timestamps.microseconds import duration
from softsensor.live.connectors.opcua.node_ids import parse_address


@dataclass(frozen=True)
class Secret:
    """The name of an environment variable, and the key that gave it. The value is never kept."""

    key: str
    variable: str

    def reveal(self) -> str:
        if value := os.environ.get(self.variable):
            return value
        # Anything but a usual name may be the secret itself, typed in the wrong place.
        name = self.variable if re.fullmatch(r"[A-Z][A-Z0-9_]*", self.variable) else "that it names"
        raise InputError(f"{self.key}: The environment variable {name} is not set. Put the secret in it.")


@dataclass(frozen=True)
class Addresses:
    """Where the tags are: in a table by tag, or else by a pattern with ``{tag}`` in it."""

    key: str
    pattern: str | None
    table: dict[str, str]

    @classmethod
    def from_table(cls, key: str, nodes: dict[str, str]) -> "Addresses":
        return cls(key, nodes.get("*"), {tag: node for tag, node in nodes.items() if tag != "*"})

    def of(self, tags: Sequence[str]) -> list[str]:
        pattern = self.pattern or ""
        if not pattern and (missing := [tag for tag in tags if tag not in self.table]):
            raise InputError(f"{self.key}: There is no node for {listing(missing)}; give one for each tag.")
        return [self.table.get(tag) or pattern.replace("{tag}", tag) for tag in tags]


def _length(given: object, allow_zero: bool = False) -> int:
    if isinstance(given, str):
        with suppress(InputError):
            return duration(given, "", allow_zero=allow_zero)
    least = "" if allow_zero else " above zero"
    raise InputError(f'Expected a duration{least} in quotes, as "30s", "5min" or "2h", not {given!r}.')


def _rate(given: object) -> float:
    parts = re.fullmatch(r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*/(.+)", str(given))
    if parts and 0 < float(parts[1]) < math.inf:
        with suppress(InputError):
            return float(parts[1]) / duration(parts[2], "")
    raise InputError(f'Expected a change in a length of time, as "0.001/min", not {given!r}.')


def _range(ends: Any) -> tuple[float, float]:
    if (
        isinstance(ends, list)
        and [type(end) in (int, float) for end in ends] == [True, True]
        and ends[0] < ends[1]
    ):
        return float(ends[0]), float(ends[1])
    raise InputError(f"Expected the lowest and then the highest value, as [0, 0.05], not {ends!r}.")


def _zone(name: object) -> tzinfo:
    try:
        return ZoneInfo(str(name))
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f'{name!r} is not a time zone. Give one such as "Europe/Oslo".') from None


def _path(given: object, info: ValidationInfo) -> Path:
    if not isinstance(given, str):
        raise InputError("Expected a path in quotes.")
    return Path(info.context or "") / Path(given).expanduser()


def _node(address: str) -> str:
    parse_address(address)
    return address


def _nodes_by_tag(given: object) -> dict[str, str]:
    table = {"*": given} if isinstance(given, str) else given
    if not isinstance(table, dict):
        raise InputError('Expected a pattern such as "s={tag}.PV", or a table by tag.')
    for tag, node in table.items():
        if isinstance(node, dict):
            raise InputError('Put a tag with a dot in quotes, as "TI101.PV" = "s=...".')
        if tag == "*" and "{tag}" not in str(node):
            raise InputError('A pattern needs {tag} in it, as "s={tag}.PV".')
        parse_address(str(node).replace("{tag}", "1"))
    return table


# Lengths of time are in microseconds, and a rate is in units per microsecond.
Length = Annotated[int, PlainValidator(lambda given: _length(given))]
LengthOrZero = Annotated[int, PlainValidator(lambda given: _length(given, allow_zero=True))]
Rate = Annotated[float, PlainValidator(_rate)]
Range = Annotated[tuple[float, float], PlainValidator(_range)]
Zone = Annotated[tzinfo, PlainValidator(_zone)]
File = Annotated[Path, PlainValidator(_path)]
Node = Annotated[str, AfterValidator(_node)]
# In this table, "*" has the pattern for the tags that are not named.
NodesByTag = Annotated[dict[str, str], PlainValidator(_nodes_by_tag)]
Texts = Annotated[list[str], BeforeValidator(lambda given: [given] if isinstance(given, str) else given)]
