"""Steady-state specifications: one number or one array for each named signal."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from softsensor.core.arrays import Array, finite
from softsensor.core.errors import InputError
from softsensor.core.names import positions


def as_cases(specifications: Mapping[str, ArrayLike], known: Sequence[str]) -> dict[str, Array]:
    """Return the specifications as vectors of one length, an element for each case."""
    positions(specifications, known, "specification")
    values = {name: finite(value, name) for name, value in specifications.items()}
    if empty := [name for name, value in values.items() if not value.size]:
        raise InputError(f"The specification of {empty[0]} is empty; give at least one value.")
    try:
        return dict(zip(values, (v.ravel() for v in np.broadcast_arrays(*values.values())), strict=True))
    except ValueError:
        shapes = ", ".join(f"{name} {value.shape}" for name, value in values.items() if value.ndim)
        raise InputError(
            f"The specifications differ in shape ({shapes}); give single numbers, or arrays of one length."
        ) from None


def require(holds: Array, cases: Mapping[str, Array], problem: str) -> None:
    """Raise ``problem``, showing the first case for which ``holds`` is false."""
    failed = np.flatnonzero(~holds)
    if len(failed):
        shown = ", ".join(f"{name}={values[failed[0]]:.6g}" for name, values in cases.items())
        which = f" (case {failed[0]}; {len(failed)} of {len(holds)} fail)" if len(holds) > 1 else ""
        raise InputError(f"The specification {shown} is infeasible{which}: {problem}")
