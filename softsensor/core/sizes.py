"""Sizes of signals, such as the largest expected disturbance or a sensor's noise, as users give them."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from softsensor.core.errors import InputError
from softsensor.core.names import listing, per_name

Sizes: TypeAlias = float | Mapping[str, float] | pd.Series


def read_sizes(
    given: Sizes | ArrayLike,
    what: str,
    names: Sequence[str] | None = None,
    *,
    default: float | None = None,
    zero: bool = False,
) -> dict[str, float]:
    """Return a size by name, from the argument called ``what``.

    With ``names``, ``given`` is anything that `per_name` takes, and a name left out gets ``default``.
    Without, it must be a mapping, and chooses the signals itself. ``zero`` allows sizes of zero.
    """
    if names is None:
        if not hasattr(given, "items"):
            raise InputError(f"{what} must give a size for each name, as in {{'name': 0.1}}, not {given!r}.")
        names = list(dict(given.items()))
    sizes = per_name(given, names, what, default)
    wrong = [names[i] for i in np.flatnonzero(sizes < 0 if zero else sizes <= 0).tolist()]
    if wrong:
        rule = "cannot be negative" if zero else "must be above zero"
        raise InputError(
            f"{what} is {'' if zero else 'zero or '}negative for {listing(wrong)}; a size {rule}."
        )
    return dict(zip(names, sizes.tolist(), strict=True))
