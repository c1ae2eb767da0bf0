"""Missing measurements at the time of estimating."""

from collections.abc import Sequence

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.names import listing
from softsensor.core.statistics.reconstruction import Reconstruction


def check_estimable(needed: Array, known: Reconstruction, names: Sequence[str]) -> None:
    """Refuse the gaps marked in ``needed`` (rows, tags) if the other tags tell nothing of them."""
    unknown = np.flatnonzero(needed.any(axis=0) & (known.moments.deviation == 0)).tolist()
    if unknown:
        raise InputError(
            f"{listing(names[i] for i in unknown)} is missing, and it never varied in the training rows, "
            "so it cannot be estimated. Fit on rows in which it moves, or without it."
        )


def last_readings(X: Array, blank: Array) -> Array:
    """Replace each ``blank`` row by the last that was not, on which a filter then runs."""
    if not blank.any():
        return X
    return X[np.maximum.accumulate(np.where(blank, np.argmin(blank), np.arange(len(X))))]
