"""Objects to strict JSON values and back, to the bit.

Null, booleans, finite numbers, text and lists stand for themselves. Everything else is an object whose
``type`` is a plain kind, such as ``array``, or a name from the catalogue. Decoding imports nothing and
calls nothing that the file names.
"""

import base64
import dataclasses
import inspect
import math
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.names import listing
from softsensor.online.persistence.catalogue import CLASSES, FUNCTIONS

_CLASS_NAMES = {cls: name for name, cls in CLASSES.items()}
_DTYPES = {"bool": "|b1", "int8": "|i1", "int32": "<i4", "int64": "<i8", "float32": "<f4", "float64": "<f8"}
# Longer arrays, which nobody reads, take less than half the room in base64.
_LONGEST_LIST = 500


def encode(value: Any) -> Any:
    """Return ``value`` as JSON values, or say which part of it cannot be saved."""
    if isinstance(value, np.timedelta64 | timedelta):
        return {"type": "duration", "nanoseconds": pd.Timedelta(value).value}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return [encode(item) for item in value]
    if type(value) in _CLASS_NAMES:
        return {
            "type": _CLASS_NAMES[type(value)],
            "state": {k: encode(v) for k, v in sorted(_state(value).items())},
        }
    return _encode_plain(value)


def _encode_plain(value: Any) -> dict[str, Any]:
    if isinstance(value, np.ndarray | pd.Index):
        return _encode_array(np.asarray(value))
    if isinstance(value, tuple | range):
        return {"type": "tuple", "items": encode(list(value))}
    if isinstance(value, Mapping):
        return {"type": "dict", "items": [[encode(key), encode(item)] for key, item in value.items()]}
    if isinstance(value, pd.Series):
        parts = {"values": value.to_numpy(), "index": value.index.tolist(), "name": value.name}
        return {"type": "series", **{key: encode(part) for key, part in parts.items()}}
    if isinstance(value, pd.DataFrame):
        parts = {"values": value.to_numpy(), "index": value.index.tolist(), "columns": value.columns.tolist()}
        return {"type": "table", **{key: encode(part) for key, part in parts.items()}}
    for name, function in FUNCTIONS.items():
        if value is function:
            return {"type": "function", "name": name}
    raise InputError(
        f"A sensor file cannot hold {getattr(value, '__name__', type(value).__name__)}. It covers this "
        "package's estimators and transformers, and scikit-learn's scalers and plain linear models. For "
        "others, use joblib.dump(sensor, path), and load only such files as you trust."
    )


def _encode_array(array: Array) -> dict[str, Any]:
    # The order in memory is kept, since it decides the order in which a product is summed.
    order: Any = "F" if array.flags.f_contiguous and not array.flags.c_contiguous else "C"
    dtype = array.dtype.name if array.dtype.name in _DTYPES else "object"
    head = {"type": "array", "dtype": dtype, "shape": list(array.shape), "order": order}
    if dtype == "object" or array.size <= _LONGEST_LIST:
        return head | {"items": encode(array.ravel(order).tolist())}
    return head | {"base64": base64.b64encode(array.astype(_DTYPES[dtype]).tobytes(order)).decode()}


def _state(value: Any) -> dict[str, Any]:
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return vars(value)


def decode(value: Any) -> Any:
    """Undo :func:`encode`. Malformed input raises KeyError, TypeError or ValueError."""
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    match value["type"]:
        case "float":
            return float(value["value"])
        case "duration":
            return pd.Timedelta(int(value["nanoseconds"]), "ns")
        case "tuple":
            return tuple(decode(value["items"]))
        case "dict":
            return dict(decode(value["items"]))
        case "array":
            return _decode_array(value)
        case "series":
            return pd.Series(decode(value["values"]), decode(value["index"]), name=decode(value["name"]))
        case "table":
            return pd.DataFrame(decode(value["values"]), decode(value["index"]), decode(value["columns"]))
        case "function":
            return FUNCTIONS[value["name"]]
        case name if name in CLASSES:
            return _restore(CLASSES[name], {key: decode(item) for key, item in value["state"].items()})
    raise InputError(f"it holds a {value['type']!r}, which this release does not know")


def _decode_array(value: dict[str, Any]) -> Array:
    if "base64" in value:
        flat = np.frombuffer(base64.b64decode(value["base64"], validate=True), _DTYPES[value["dtype"]])
        flat = flat.astype(value["dtype"])
    else:
        dtype = object if value["dtype"] == "object" else _DTYPES[value["dtype"]]
        flat = np.fromiter(decode(value["items"]), dtype)
    return flat.reshape(value["shape"], order=value["order"])


def _restore(cls: type, state: dict[str, Any]) -> Any:
    """Make an instance without running its code."""
    if dataclasses.is_dataclass(cls):
        if odd := state.keys() ^ {field.name for field in dataclasses.fields(cls)}:
            raise InputError(f"its {cls.__name__} differs from this release's in {listing(sorted(odd))}")
    elif any(key.startswith("__") for key in state):
        raise InputError(f"its {cls.__name__} has a field that none has")
    else:
        # scikit-learn adds settings from release to release, with defaults that change nothing.
        parameters = inspect.signature(cls).parameters.values()
        state = {p.name: p.default for p in parameters if p.default is not p.empty} | state
    instance: Any = object.__new__(cls)
    vars(instance).update(state)
    return instance
