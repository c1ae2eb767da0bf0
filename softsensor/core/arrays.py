"""The array type of the package, and checks on numbers that users pass in."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from softsensor.core.errors import InputError

Array = NDArray[Any]


def finite(value: ArrayLike, name: str) -> Array:
    """Return a float64 copy of ``value``, refusing text, complex numbers, NaN and infinity."""
    try:
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        array = np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold real numbers: {error}.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity; give finite numbers.")
    return array


def matrix(value: ArrayLike, name: str, rows: int | None = None, columns: int | None = None) -> Array:
    """Return ``value`` as a finite matrix, with the given number of rows and columns where stated."""
    array = np.atleast_2d(finite(value, name))
    if array.ndim != 2 or rows not in (None, array.shape[0]) or columns not in (None, array.shape[1]):
        wanted = ", ".join("any" if size is None else str(size) for size in (rows, columns))
        raise InputError(f"{name} has shape {array.shape}, but ({wanted}) is needed.")
    return array


def positive(value: float, name: str) -> float:
    """Return ``value`` as a float, refusing anything but one finite number above zero."""
    number = finite(value, name)
    if number.ndim or number <= 0:
        raise InputError(f"{name} must be one number above zero, not {value!r}.")
    return float(number)


def stretches(flags: Array) -> list[tuple[int, int]]:
    """Return where each run of true values starts and stops."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def whole_number(value: object, name: str, least: int = 1, *, otherwise: str = "") -> int:
    """Return a setting that counts something. ``otherwise`` names what else it may be, for the message."""
    if not isinstance(value, Integral) or int(value) < least:
        either = f"{otherwise} or " if otherwise else ""
        wanted = "above 0" if least == 1 else f"of {least} or more"
        raise InputError(f"{name} must be {either}a whole number {wanted}, not {value!r}.")
    return int(value)
