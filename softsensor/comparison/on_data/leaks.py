"""Tags that give the target away."""

import numpy as np
import pandas as pd

from softsensor.core.text import joined

_FEWEST_SAMPLES = 8
# Wide enough for a copy that was rounded, and far tighter than any laboratory repeats itself.
_TOLERANCE = 0.01


def copies_of(y: pd.Series, X: pd.DataFrame) -> list[str]:
    """Return the tags that equal the target, in any unit, on the rows of its samples."""
    sampled = y.notna().to_numpy()
    results, found = y.to_numpy()[sampled], []
    for tag, column in X.loc[sampled].items():
        both = column.notna().to_numpy()
        a, b = column.to_numpy()[both], results[both]
        # Two signals of a few levels can agree by chance.
        if len(np.unique(b)) < _FEWEST_SAMPLES or np.ptp(a) == 0:
            continue
        a, b = a - a.mean(), b - b.mean()
        # The usual move sets the scale, so that one shared shutdown does not make the two alike.
        if np.std(b - a * (a @ b) / (a @ a)) <= _TOLERANCE * np.median(np.abs(b - np.median(b))):
            found.append(str(tag))
    return found


def copy_warning(target: str, copies: list[str]) -> str:
    """Say why such tags matter, and what to do."""
    return (
        f"{target} is matched almost exactly by {joined(copies)}. If that is the result itself, written back "
        "or in another unit, it will not be there in time: leave it out (--exclude-tag) and run again."
    )
