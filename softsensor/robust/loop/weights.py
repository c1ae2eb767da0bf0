"""Frequency weights, from the forms that users give them in."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from softsensor.core.arrays import Array, finite
from softsensor.core.errors import InputError
from softsensor.core.lti.connection import in_series, side_by_side, tustin
from softsensor.core.lti.delays import moved_by
from softsensor.core.lti.system import LinearSystem
from softsensor.core.names import listing, positions, unknown
from softsensor.plants.modes import moving_rates

if TYPE_CHECKING:
    from control import LTI

System: TypeAlias = "LinearSystem | LTI"
Weight: TypeAlias = "float | System | Sequence[float | System] | Mapping[str, float | System]"


def transfer_function(numerator: ArrayLike, denominator: ArrayLike, what: str = "weight") -> LinearSystem:
    """Return the continuous system with these coefficients, highest power of ``s`` first."""
    top, bottom = (np.trim_zeros(finite(part, what).ravel(), "f") for part in (numerator, denominator))
    if not len(bottom) or len(top) > len(bottom):
        raise InputError(f"{what} needs a non-zero denominator with as many coefficients as its numerator.")
    top, bottom = np.pad(top, (len(bottom) - len(top), 0)) / bottom[0], bottom / bottom[0]
    if len(bottom) == 1:
        return LinearSystem.static(top)
    B = np.eye(len(bottom) - 1, 1)
    return LinearSystem(linalg.companion(bottom), B, top[1:] - top[0] * bottom[1:], top[:1])


def portable(weight: Any) -> Any:
    """Return a weight with its python-control systems, which do not pickle, converted."""
    if hasattr(weight, "dt") and hasattr(weight, "ninputs"):
        return LinearSystem.from_control(weight)
    if hasattr(weight, "items"):
        return {name: portable(each) for name, each in weight.items()}
    return [portable(each) for each in weight] if isinstance(weight, list | tuple) else weight


def weight_matrix(weight: Any, names: Sequence[str], what: str, *, complete: bool = True) -> LinearSystem:
    """Return a square weight on the named signals.

    ``weight`` is a number or a one-signal system for all, a list or mapping of those, or a square
    system. Unless it must be ``complete``, a mapping gives zero to the names that it leaves out.
    """
    if isinstance(weight, LinearSystem) and weight.D.shape != (1, 1):
        return _square(weight, names, what)
    if isinstance(weight, dict):
        if strangers := [name for name in weight if name not in names]:
            raise InputError(f"{what}: {unknown(strangers[0], names)}")
        if complete and (missing := [name for name in names if name not in weight]):
            raise InputError(f"{what} has no value for {listing(missing)}; give one for each.")
        weight = [weight.get(name, 0.0) for name in names]
    elif not isinstance(weight, list) and not np.ndim(weight):
        weight = [weight] * len(names)
    if len(weight) != len(names):
        raise InputError(f"{what} has {len(weight)} entries; give one, or one for each of {listing(names)}.")
    if not names:
        return LinearSystem.static(np.zeros((0, 0)))
    entries = [_entry(each, what) for each in weight]
    steps = {each.sample_time for each in entries if each.n_states} or {None}
    if len(steps) > 1:
        raise InputError(f"{what} mixes sample times; make its entries all continuous, or all alike.")
    return LinearSystem(*side_by_side(entries), names, names, steps.pop())


def allowing_offset(weight: LinearSystem, offsets: Array) -> LinearSystem:
    """Level off each row of a weight that integrates, so that its steady value is one over its offset.

    A row that tends to ``c/s`` is multiplied by ``s/(s + offset c)``. The others stay as they are.
    """
    if not offsets.any():
        return weight
    slow = 1e-6 * moving_rates(weight).min(initial=1.0)
    first, second = np.linalg.norm(weight.frequency_response([slow, 2 * slow]), axis=2)
    corners = np.where(first > 1.5 * second, offsets * slow * first, 0.0)
    leaks = [transfer_function([1, 0], [1, rate]) if rate else LinearSystem.static(1.0) for rate in corners]
    leak = LinearSystem(*side_by_side(leaks), weight.outputs, weight.outputs)
    return in_series(weight, leak if weight.sample_time is None else tustin(leak, weight.sample_time))


def nonzero_rows(weight: LinearSystem) -> list[str]:
    """Return the signals that a weight gives any size."""
    return [name for name, C, D in zip(weight.outputs, weight.C, weight.D, strict=True) if C.any() or D.any()]


def sources_of(weight: LinearSystem, signals: Sequence[str]) -> list[str]:
    """Return the weight's inputs that reach ``signals``. In a square weight they need not be their own."""
    rows = positions(signals, weight.outputs)
    states = moved_by(weight.A.T, weight.C[rows].any(axis=0))
    reached = weight.D[rows].any(axis=0) | weight.B[states].any(axis=0)
    return [weight.inputs[k] for k in np.flatnonzero(reached).tolist()]


def _square(weight: LinearSystem, names: Sequence[str], what: str) -> LinearSystem:
    if weight.D.shape != (len(names), len(names)):
        raise InputError(
            f"{what} has shape {weight.D.shape}; give one input and one output, or one of each for "
            f"each of {listing(names)}."
        )
    if set(weight.inputs) == set(names):
        weight = weight.select([weight.outputs[i] for i in positions(names, weight.inputs)], names)
    return replace(weight, inputs=names, outputs=names)


def _entry(weight: Any, what: str) -> LinearSystem:
    if isinstance(weight, LinearSystem) and weight.D.shape == (1, 1):
        return weight
    size = None if isinstance(weight, LinearSystem) else finite(weight, what)
    if size is None or size.ndim or size < 0:
        raise InputError(f"Each entry of {what} must be a number of zero or more, or a one-signal system.")
    return LinearSystem.static(size)
