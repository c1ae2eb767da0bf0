"""Objects to strict JSON values and back, to the bit.

Null, booleans, finite numbers, text and lists stand for themselves. Everything else is an object whose
``type`` is a plain kind, such as ``array``, or a name from the catalogue. Decoding imports nothing and
calls nothing that the file names.
"""

import base64
import hashlib
import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.online.persistence.catalogue import BY_CLASS, BY_NAME, FUNCTIONS, keys_of
from softsensor.online.persistence.migration import Node, Saved

_DTYPES = {
    dtype.name: dtype.newbyteorder("<")
    for dtype in map(np.dtype, ["?", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8", "c16"])
}
# Longer arrays, which nobody reads, are packed.
_LONGEST_LIST = 64


@dataclass
class Codec:
    """Encodes or decodes the values of one file. ``packed`` holds its long arrays, each only once."""

    packed: dict[str, str] = field(default_factory=dict)

    def encode(self, value: Any) -> Any:
        """Return ``value`` as JSON values, or say which part of it cannot be saved."""
        if isinstance(value, np.timedelta64 | timedelta):
            return {"type": "duration", "nanoseconds": pd.Timedelta(value).value}
        if isinstance(value, np.datetime64 | datetime):
            time = pd.Timestamp(value)
            return {"type": "time", "value": time.isoformat(), "zone": getattr(time.tzinfo, "key", None)}
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"type": "float", "value": repr(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if type(value) in BY_CLASS:
            return self.encode_object(value, BY_CLASS[type(value)])
        return self._encode_plain(value)

    def encode_object(self, value: Any, saved: Saved) -> dict[str, Any]:
        state = {key: self.encode(item) for key, item in sorted(keys_of(value, saved).items())}
        return {"type": saved.name, **({"version": saved.version} if saved.version else {}), "state": state}

    def _encode_plain(self, value: Any) -> dict[str, Any]:
        if isinstance(value, np.ndarray | pd.Index):
            return self._encode_array(np.asarray(value))
        if isinstance(value, tuple | range):
            return {"type": "tuple", "items": self.encode(list(value))}
        if isinstance(value, Mapping):
            return {"type": "dict", "items": self.encode([list(pair) for pair in value.items()])}
        if isinstance(value, pd.Series | pd.DataFrame):
            kind, parts = "table", {"values": value.to_numpy(), "index": value.index.tolist()}
            if isinstance(value, pd.Series):
                kind, parts["name"] = "series", value.name
            else:
                parts["columns"] = value.columns.tolist()
            return {"type": kind, **{key: self.encode(part) for key, part in parts.items()}}
        for name, function in FUNCTIONS.items():
            if value is function:
                return {"type": "function", "name": name}
        raise InputError(
            f"A sensor file cannot hold {getattr(value, '__name__', type(value).__name__)}. It covers this "
            "package's estimators and transformers, and scikit-learn's scalers and plain linear models. Add "
            "a class or function of your own with softsensor.online.register. For others, use "
            "joblib.dump(sensor, path), and load only such files as you trust."
        )

    def _encode_array(self, array: Array) -> dict[str, Any]:
        # The order in memory is kept, since it decides the order in which a product is summed.
        order: Any = "F" if array.flags.f_contiguous and not array.flags.c_contiguous else "C"
        dtype = array.dtype.name if array.dtype.name in _DTYPES else "object"
        head = {"type": "array", "dtype": dtype, "shape": list(array.shape), "order": order}
        if dtype == "object" or (array.size <= _LONGEST_LIST and array.dtype.kind != "c"):
            return head | {
                "items": self.encode(
                    list(array.ravel(order)) if dtype == "object" else array.ravel(order).tolist()
                )
            }
        flat = array.astype(_DTYPES[dtype], copy=False).ravel(order)
        if dtype == "float64" and _is_symmetric(array):
            flat, head["triangle"] = flat.reshape(array.shape)[..., _upper(array.shape[-1])].ravel(), True
        name = hashlib.sha256(flat.data).hexdigest()[:24] + f"-{flat.itemsize}"
        if name not in self.packed:
            self.packed[name] = _pack(flat)
        return head | {"packed": name}

    def decode(self, value: Any) -> Any:
        """Undo :meth:`encode`, but give each object as a ``Node``.

        Malformed input raises KeyError, TypeError or ValueError.
        """
        if isinstance(value, list):
            return [self.decode(item) for item in value]
        if not isinstance(value, dict):
            return value
        match value["type"]:
            case "float":
                return float(value["value"])
            case "duration":
                return pd.Timedelta(int(value["nanoseconds"]), "ns")
            case "time":
                time = pd.Timestamp(value["value"])
                return time.tz_convert(ZoneInfo(value["zone"])) if value["zone"] else time
            case "tuple":
                return tuple(self.decode(value["items"]))
            case "dict":
                return dict(self.decode(value["items"]))
            case "array":
                return self._decode_array(value)
            case "series":
                values, index, name = (self.decode(value[key]) for key in ("values", "index", "name"))
                return pd.Series(values, index, name=name)
            case "table":
                return pd.DataFrame(*(self.decode(value[key]) for key in ("values", "index", "columns")))
            case "function" if value["name"] in FUNCTIONS:
                return FUNCTIONS[value["name"]]
            case "function":
                raise InputError(f"it holds the function {value['name']!r}; call register for it first")
        return self._decode_object(value)

    def _decode_object(self, value: dict[str, Any]) -> Node:
        node = Node(value["type"], {key: self.decode(item) for key, item in value["state"].items()})
        saved = BY_NAME.get(node.kind)
        if saved is not None and saved.version is not None:
            if not 1 <= value["version"] <= saved.version:
                raise InputError(f"its {node.kind} was saved after a migration that register was not given")
            saved.migrate(node, value["version"], saved.version)
        return node

    def _decode_array(self, value: dict[str, Any]) -> Array:
        shape, order = value["shape"], value["order"]
        if "items" in value:
            items = self.decode(value["items"])
            dtype = object if value["dtype"] == "object" else _DTYPES[value["dtype"]]
            return np.fromiter(items, dtype).reshape(shape, order=order)
        if "base64" in value:  # Format 1 did not compress.
            flat = np.frombuffer(base64.b64decode(value["base64"], validate=True), _DTYPES[value["dtype"]])
        elif value.get("triangle"):
            count = math.prod(shape[:-1]) * (shape[-1] + 1) // 2
            flat = _mirrored(_unpack(self.packed[value["packed"]], _DTYPES["float64"], count), shape)
        else:
            flat = _unpack(self.packed[value["packed"]], _DTYPES[value["dtype"]], math.prod(shape))
        return flat.astype(value["dtype"]).reshape(shape, order=order)


def _is_symmetric(array: Array) -> bool:
    """Say whether an array is a symmetric matrix, or a stack of such in C order, to the bit."""
    if array.ndim < 2 or array.shape[-1] != array.shape[-2] or (array.ndim > 2 and np.isfortran(array)):
        return False
    bits = array.view(np.int64)
    return bool((bits == bits.swapaxes(-1, -2)).all())


def _upper(size: int) -> Array:
    return np.tri(size, dtype=bool).T


def _mirrored(triangles: Array, shape: list[int]) -> Array:
    whole, upper = np.empty(shape), _upper(shape[-1])
    whole[..., upper] = whole.swapaxes(-1, -2)[..., upper] = triangles.reshape(*shape[:-2], -1)
    return whole.ravel()


def _pack(flat: Array) -> str:
    """Compress the first bytes of all items, then the second, and so on, since those are the alike ones."""
    packer = zlib.compressobj(1, strategy=zlib.Z_RLE)
    planes = flat.view(np.uint8).reshape(len(flat), flat.itemsize).T.tobytes()
    return base64.b64encode(packer.compress(planes) + packer.flush()).decode()


def _unpack(text: str, dtype: np.dtype[Any], count: int) -> Array:
    planes = zlib.decompressobj().decompress(
        base64.b64decode(text, validate=True), count * dtype.itemsize + 1
    )
    return np.frombuffer(planes, np.uint8).reshape(dtype.itemsize, count).T.copy().view(dtype).ravel()
