"""Between OPC UA's data values and ours."""

import math
import sys
from datetime import datetime

from asyncua import ua

from softsensor.live.clock import to_moment
from softsensor.live.connectors.base import PlantReading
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


def to_reading(data: ua.DataValue) -> PlantReading:
    """Keep the quality with the value. Some servers send the last number along with a Bad status."""
    code = data.StatusCode
    quality = _SEVERITY[code.value >> 30] if code is not None else GOOD
    stamp = data.SourceTimestamp or data.ServerTimestamp
    time = to_moment(stamp) if stamp else None
    fault = code.name if code is not None and quality != GOOD else ""
    value = data.Value.Value if data.Value is not None else None
    if quality == BAD:
        return PlantReading(None, BAD, time, fault)
    if isinstance(value, int | float) and math.isfinite(value):
        return PlantReading(float(value), quality, time, fault)
    if isinstance(value, ua.LocalizedText):
        value = value.Text
    if isinstance(value, str | datetime):
        return PlantReading(value, quality, time, fault)
    return PlantReading(None, BAD, time, "no value" if value is None else "not a single finite number")


def type_of(data_type: ua.DataValue, value: ua.DataValue) -> ua.VariantType | None:
    """Return a node's type: the declared one, or that of its value if that is abstract or derived."""
    declared = data_type.Value.Value if data_type.Value is not None else None
    if isinstance(declared, ua.NodeId) and declared.NamespaceIndex == 0 and declared.Identifier in _BY_NUMBER:
        return _BY_NUMBER[declared.Identifier]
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
