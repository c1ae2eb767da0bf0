"""Tags that give the target away: the laboratory's result itself, written back to the historian."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from softsensor.core.arrays import Array
from softsensor.core.display.text import counted, joined

_FEWEST_SAMPLES = 8
# Wide enough for a copy that was rounded, and far tighter than any laboratory repeats itself.
_TOLERANCE = 0.01
# A copy on another scale, such as a logarithm, keeps the order of the results. With this many different
# ones, a real measurement does that only if it and the laboratory both repeat to within the tolerance.
_FEWEST_RANKS = 30
# Shifts are tried up to this many rows either way, and in steps out to twice the time between samples.
_NEAR_ROWS, _FAR_STEPS = 150, 20
_MOST_SAMPLES = 100
# A copy need not match every result: some are corrected later, or written back at another time.
_MATCHING_SHARE = 0.75
# With samples on more of the rows than this, any tag changes mostly on sampled rows.
_SPARSE_SHARE = 0.4
# Of fewer moves than this, most can fall on sampled rows by chance.
_FEWEST_MOVES = 16


@dataclass(frozen=True)
class Copy:
    """A tag that shows each result ``shift`` rows after its sample was drawn; before it if negative."""

    tag: str
    shift: int

    def __str__(self) -> str:
        side = "after" if self.shift > 0 else "before"
        return f"{self.tag} ({counted(abs(self.shift), 'row')} {side} sampling)" if self.shift else self.tag


def find_copies(y: pd.Series, X: pd.DataFrame) -> list[Copy]:
    """Return the tags that repeat the target's results, in any unit and at any shift in time."""
    rows = np.flatnonzero(y.notna())
    if y.nunique() < _FEWEST_SAMPLES:
        return []
    shifts = _shifts(int(np.median(np.diff(rows))), len(y))
    rows = rows[:: len(rows) // _MOST_SAMPLES + 1]
    rows = rows[np.argsort(y.to_numpy()[rows], kind="stable")]
    results, places = y.to_numpy()[rows], rows + shifts[:, None]
    inside, copies = (places >= 0) & (places < len(y)), []
    for tag, column in X.items():
        shown = np.where(inside, column.to_numpy(dtype=float)[places.clip(0, len(y) - 1)], np.nan)
        # Two signals of a few levels can agree by chance.
        varied = (np.diff(np.sort(shown)) > 0).sum(axis=1) + 1 >= _FEWEST_SAMPLES
        shown, tried = shown[varied], shifts[varied]
        # A held copy matches at many shifts; the earliest is when it appears.
        if len(tried) and len(matches := tried[_on_a_line(shown, results) | _in_order(shown, results)]):
            copies.append(Copy(str(tag), int(matches[0])))
    return copies


def other_results(y: pd.Series, X: pd.DataFrame) -> list[str]:
    """Return the tags that move only when a sample is drawn, noise apart, as its other analyses do."""
    sampled = y.notna().to_numpy()
    if sampled.mean() > _SPARSE_SHARE:
        return []
    return [tag for tag in X if _moves_with(sampled, X[tag])]


def other_results_warning(target: str, tags: list[str]) -> str:
    """Say why such tags matter, and what to do."""
    return (
        f"New values of {joined(tags)} come only with the samples of {target}. A laboratory result is not "
        "known at the time of sampling: if that is one, leave it out (--exclude-tag) and run again."
    )


def copy_warning(target: str, copies: list[Copy]) -> str:
    """Say why such tags matter, and what to do."""
    return (
        f"{target} is matched almost exactly by {joined(copies)}. If that is the result itself, written back "
        "or in another unit, it will not be there in time: leave it out (--exclude-tag) and run again."
    )


def _moves_with(sampled: Array, tag: pd.Series) -> bool:
    """Say whether the tag's moves fall on the ``sampled`` rows: all of them, or else its largest."""
    moves = tag.ffill().diff().abs().to_numpy(dtype=float)
    rows = np.flatnonzero(moves > 0)
    # Noise on a held result moves it on every row, and hides the smaller half of its steps.
    largest = rows[np.argsort(-moves[rows], kind="stable")[: max(sampled.sum() // 2, _FEWEST_MOVES)]]
    return any(
        sampled[each].sum() >= max(_FEWEST_SAMPLES, _MATCHING_SHARE * len(each)) for each in (rows, largest)
    )


def _shifts(spacing: int, rows: int) -> Array:
    far = np.linspace(-2 * spacing, 2 * spacing, 2 * _FAR_STEPS + 1).astype(int)
    shifts = np.union1d(np.arange(-_NEAR_ROWS, _NEAR_ROWS + 1), far)
    return shifts[np.abs(shifts) <= rows // 2]


def _on_a_line(shown: Array, results: Array) -> Array:
    """Say which rows of ``shown`` (shifts, samples) are the ``results``, which rise, in another unit."""
    half = len(results) // 2
    rise = results[-half:] - results[:half]
    slopes = _quantile((shown[:, -half:] - shown[:, :half]) / np.where(rise > 0, rise, np.nan), 0.5)
    offsets = shown - slopes * results
    misses = _quantile(np.abs(offsets - _quantile(offsets, 0.5)), _MATCHING_SHARE)
    # The usual move sets the scale, so that one shared shutdown does not make the two alike.
    return (misses < _TOLERANCE * _quantile(np.abs(shown - _quantile(shown, 0.5)), 0.5))[:, 0]


def _in_order(shown: Array, results: Array) -> Array:
    """Say which rows of ``shown`` rise, or fall, wherever the ``results`` rise."""
    steps = np.diff(shown)[:, np.diff(results) > 0]
    ups, downs = (steps > 0).sum(axis=1), (steps < 0).sum(axis=1)
    return (np.minimum(ups, downs) == 0) & (ups + downs >= _FEWEST_RANKS)


def _quantile(values: Array, share: float) -> Array:
    """Return each row's quantile without its NaNs, as a column; numpy's own loops over the rows."""
    last = (~np.isnan(values)).sum(axis=1, keepdims=True) - 1
    return np.take_along_axis(np.sort(values), np.ceil(share * last).astype(int), axis=1)
