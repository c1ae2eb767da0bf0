"""Between OPC UA's data values and ours."""

import math
import sys
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from asyncua import ua

from softsensor.live.clock import to_moment
from softsensor.live.connectors.base import AT_HIGH_LIMIT, AT_LOW_LIMIT, OVERRIDDEN, PlantReading
from softsensor.online.results import BAD, GOOD, UNCERTAIN

_TYPES = ua.VariantType
_LARGEST_FLOAT32 = 3.4028234e38
# The numbers that a node of each type holds.
RANGES: dict[ua.VariantType, tuple[float, float]] = {
    _TYPES.Boolean: (0, 1),
    _TYPES.SByte: (-(2**7), 2**7 - 1),
    _TYPES.Byte: (0, 2**8 - 1),
    _TYPES.Int16: (-(2**15), 2**15 - 1),
    _TYPES.UInt16: (0, 2**16 - 1),
    _TYPES.Int32: (-(2**31), 2**31 - 1),
    _TYPES.UInt32: (0, 2**32 - 1),
    _TYPES.Int64: (-(2**63), 2**63 - 1),
    _TYPES.UInt64: (0, 2**64 - 1),
    _TYPES.Float: (-_LARGEST_FLOAT32, _LARGEST_FLOAT32),
    _TYPES.Double: (-sys.float_info.max, sys.float_info.max),
}
FRACTIONAL = (_TYPES.Float, _TYPES.Double)
_BY_NUMBER = {kind.value: kind for kind in _TYPES if 0 < kind.value <= _TYPES.LocalizedText.value}
# The top two bits of a status code.
_SEVERITY = (GOOD, UNCERTAIN, BAD, BAD)
# Bits 10 and 11 of a status code say that bits 8 and 9 tell of a limit.
_LIMIT_BITS = 0x0F00
_LIMITS = {0x0500: AT_LOW_LIMIT, 0x0600: AT_HIGH_LIMIT, 0x0700: "constant"}


def code_name(code: ua.StatusCode) -> str:
    """Return the name of a status code, whatever its lower half says about limits and overflow."""
    return str(ua.StatusCode(code.value & 0xFFFF0000).name)


def _quality(code: ua.StatusCode | None) -> tuple[str, str]:
    """Return the quality, and what else the code says.

    A forced value is no measurement. One at a limit is, as a valve that stands wide open shows.
    """
    if code is None or not code.value:
        return GOOD, ""
    quality, name = _SEVERITY[code.value >> 30], code_name(code)
    if quality == BAD:
        return BAD, name
    remarks = (each for each in (name, _LIMITS.get(code.value & _LIMIT_BITS)) if each and each != GOOD)
    return UNCERTAIN if name == OVERRIDDEN else quality, ", ".join(remarks)


def is_whole(data: ua.DataValue) -> bool:
    """Say whether a value is an integer or a truth value, and so may stand for a state."""
    return data.Value is not None and isinstance(data.Value.Value, int)


def to_reading(data: ua.DataValue, states: Mapping[int, str] | None = None) -> PlantReading:
    """Keep the quality with the value. Some servers send the last number along with a Bad status."""
    quality, fault = _quality(data.StatusCode)
    stamp = data.SourceTimestamp or data.ServerTimestamp
    time = to_moment(stamp) if stamp else None
    value = data.Value.Value if data.Value is not None else None
    if quality == BAD:
        return PlantReading(None, BAD, time, fault)
    if isinstance(value, int | float) and math.isfinite(value):
        return PlantReading(float(value), quality, time, fault, states.get(int(value), "") if states else "")
    if isinstance(value, ua.LocalizedText):
        value = value.Text
    if isinstance(value, str | datetime):
        return PlantReading(value, quality, time, fault)
    return PlantReading(None, BAD, time, "no value" if value is None else "not a single finite number")


def state_names(strings: Any, values: Any, false: Any, true: Any) -> dict[int, str]:
    """Return the names by number, from the properties EnumStrings, EnumValues, FalseState and TrueState."""
    if isinstance(values, list):
        named = {each.Value: each.DisplayName for each in values if isinstance(each, ua.EnumValueType)}
    else:
        named = dict(enumerate(strings if isinstance(strings, list) else [false, true]))
    texts = {
        number: name.Text if isinstance(name, ua.LocalizedText) else name for number, name in named.items()
    }
    return {number: text for number, text in texts.items() if text and isinstance(text, str)}


def declared_type(data_type: ua.DataValue) -> ua.VariantType | None:
    """Return the built-in type that a node declares; None if it is abstract or derived."""
    declared = data_type.Value.Value if data_type.Value is not None else None
    if isinstance(declared, ua.NodeId) and declared.NamespaceIndex == 0:
        return _BY_NUMBER.get(declared.Identifier)
    return None


def type_of_value(value: ua.DataValue) -> ua.VariantType | None:
    return _BY_NUMBER.get(value.Value.VariantType.value) if value.Value is not None else None


def to_variant(value: float, kind: ua.VariantType | None) -> ua.Variant | str:
    """Return a number in a node's own type, or why it cannot be put so."""
    if kind is None or kind not in RANGES:
        return f"it holds {kind.name if kind else 'an unknown type'}, not a number"
    low, high = RANGES[kind]
    if not low <= value <= high:  # NaN fails this too
        return f"{value:g} does not fit its type, {kind.name}"
    if kind in FRACTIONAL:
        return ua.Variant(float(value), kind)
    if not isinstance(value, int):
        return f"its type, {kind.name}, would round the value to a whole number"
    return ua.Variant(bool(value) if kind == _TYPES.Boolean else value, kind)
