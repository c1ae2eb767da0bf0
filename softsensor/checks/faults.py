"""Frozen, spiking, out-of-range and interpolated values, duplicate tags, shutdowns and steady periods.

These judge a whole record in hindsight, so they advise: nothing here changes the tags that a model sees.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from softsensor.checks.shutdown import find_shutdowns
from softsensor.core.arrays import Array
from softsensor.core.display.text import counted
from softsensor.core.errors import InputError
from softsensor.core.frames import Table, as_pandas
from softsensor.core.names import listing, positions
from softsensor.historian.timestamps.microseconds import Mask, Times, from_index

Limits = Mapping[str, tuple[float | None, float | None]]

STEADY_ROWS = 30
_FEWEST_VALUES = 20
# Quantiles of this many values are as good as those of millions.
_SAMPLE = 20_000

# The thresholds below are round numbers, set so that the faults of `make_historian` are found and its healthy
# tags, setpoints and analysers are not. The manual states the first of each group, and tests hold them there.
# Frozen: a value stays this many times as long as nine in ten of the tag's values do, or this many if it came
# and went by its last digit. A tag with fewer changes than this is a setpoint.
_FROZEN_FACTOR, _RESTING_FACTOR, _FEWEST_CHANGES = 10, 100, 10
_USUAL_QUANTILE = 0.9
# Spike: a value leaves the median of five by this many times the tag's larger moves.
_SPIKE_FACTOR = 4
# Out of range: a value lies this many times the width of the tag's bulk beyond it.
_RANGE_FACTOR, _BULK = 10, (0.05, 0.95)
# What systems write for "no value", and for a signal beyond an input card's range. The latter can be true
# values too, so they count only at this many times the tag's other values.
_MARKERS, _VAST = (-999, -999.25, -999.9, -9999, -9999.9, -99999, -32768), 1e29
_OVER_RANGE, _OVER_RANGE_FACTOR = (6999, 7999, 9999, 9999.9, 99999, 999999, 32767, 65535), 1.5
# Interpolated: this many values lie on a line, to their rounding, with a corner of this many roundings at
# each end.
_LINE_VALUES, _CORNER = 8, 3
# A float32, as historians keep, is rounded by about this share of its size.
_FLOAT32_ROUNDING = 4e-7
# Duplicate: two tags differ from a linear function by no more than this share of their usual move.
_DUPLICATE_MISFIT = 0.005
# Steady: this share of the tags moved by no more than this many times their noise, or this share of their
# bulk.
_STILL_SHARE, _NOISE_FACTOR, _STILL_WIDTH = 0.9, 1.6, 0.03


@dataclass(frozen=True, eq=False, repr=False)
class Faults:
    """What :func:`find_faults` found.

    Attributes
    ----------
    frozen, spikes, out_of_range, interpolated : DataFrame of bool, shape (n_rows, n_tags)
        True on the suspect values; ``X.mask(faults.spikes)`` removes them.
    duplicates : dict
        For each tag that is an earlier one again, perhaps in another unit, that earlier tag.
    shutdown, steady : Series of bool, shape (n_rows,)
        The rows on which the plant seems to be down, and those that end a steady window.
    """

    frozen: pd.DataFrame
    spikes: pd.DataFrame
    out_of_range: pd.DataFrame
    interpolated: pd.DataFrame
    duplicates: dict[str, str]
    shutdown: pd.Series
    steady: pd.Series

    def __repr__(self) -> str:
        flags = {
            "Frozen": self.frozen,
            "Spikes": self.spikes,
            "Out of range": self.out_of_range,
            "Interpolated": self.interpolated,
        }
        lines = [f"Faults in {counted(len(self.steady), 'row')} of {counted(self.frozen.shape[1], 'tag')}"]
        for name, flagged in flags.items():
            if count := int(flagged.to_numpy().sum()):
                lines.append(
                    f"  {name}: {counted(count, 'value')}, in {listing(flagged.columns[flagged.any()], 4)}"
                )
        lines += [f"  Duplicates: {listing(self.duplicates, 4)}"] * bool(self.duplicates)
        down, still = counted(int(self.shutdown.sum()), "row"), int(self.steady.sum())
        return "\n".join([*lines, f"  Shut down on {down}, steady on {still:,}"])


def find_faults(X: Table, *, limits: Limits | None = None, window: int = STEADY_ROWS) -> Faults:
    """Flag suspect values, tags and periods.

    Parameters
    ----------
    X : DataFrame of shape (n_rows, n_tags)
        In time order and engineering units, NaN where missing. Columns of states are passed over.
    limits : mapping of tag to (low, high), optional
        Instrument ranges. Other tags are out of range when far outside the bulk of their own values.
    window : int, default 30
        The number of rows for which the plant must have been still to count as steady.

    Returns
    -------
    Faults

    See Also
    --------
    prepare : Sums these up for each tag, as ``quality``.

    Examples
    --------
    >>> X = pd.DataFrame({"TI101": np.random.default_rng(0).normal(80, 1, 200)})
    >>> X.loc[50:89, "TI101"] = 80.25
    >>> int(find_faults(X).frozen["TI101"].sum())
    40
    """
    if window < 3:
        raise InputError(f"window is a number of rows, 3 or more; got {window!r}.")
    X = pd.DataFrame(as_pandas(X)).select_dtypes("number").astype(float)
    positions(list(limits or {}), list(X.columns), "tag")
    if not X.columns.is_unique or not X.index.is_monotonic_increasing:
        raise InputError("X needs distinct column names and rows in time order, as read_historian gives.")
    times = from_index(X.index) if isinstance(X.index, pd.DatetimeIndex) else np.arange(len(X))
    flags = np.zeros((4, *X.shape), dtype=bool)
    for i, name in enumerate(X.columns):
        values = X[name].to_numpy()
        present = ~np.isnan(values)
        found = tag_faults(times[present], values[present], (limits or {}).get(name))
        flags[:, present, i] = found.frozen, found.spikes, found.out_of_range, found.interpolated
    frozen, spikes, outside, interpolated = (pd.DataFrame(each, X.index, X.columns) for each in flags)
    down = find_shutdowns(X.to_numpy())[0]
    shutdown = pd.Series(down, X.index, name="shutdown")
    still = pd.Series(steady(X, window), X.index, name="steady")
    return Faults(frozen, spikes, outside, interpolated, duplicates(X), shutdown, still)


@dataclass(frozen=True)
class TagFaults:
    """The flags on one tag's values."""

    frozen: Mask
    spikes: Mask
    out_of_range: Mask
    interpolated: Mask


def tag_faults(
    times: Times, values: Array, limits: tuple[float | None, float | None] | None = None
) -> TagFaults:
    """Flag one tag's values, none of which is NaN."""
    outside = _out_of_range(values, limits)
    if len(values) < _FEWEST_VALUES:
        none = np.zeros(len(values), dtype=bool)
        return TagFaults(none, none, outside, none)
    return TagFaults(_frozen(values), _spikes(values) & ~outside, outside, on_lines(times, values))


def _marked(size: int, starts: Times, ends: Times) -> Mask:
    flags = np.zeros(size, dtype=bool)
    for start, end in zip(starts.tolist(), ends.tolist(), strict=True):
        flags[start:end] = True
    return flags


def _some(values: np.ndarray) -> np.ndarray:
    return values[:: len(values) // _SAMPLE + 1]


def _frozen(values: Array) -> Mask:
    """Flag a value that stays ten times as long as is usual for the tag, so not a setpoint or analyser."""
    starts = np.flatnonzero(np.diff(values, prepend=np.nan))
    lengths = np.diff(starts, append=len(values))
    usual = np.quantile(_some(lengths), _USUAL_QUANTILE, method="lower")
    # A rounded signal also rests where it turns, but it arrives and leaves by its last digit.
    moves = np.abs(np.diff(values[starts], prepend=values[0], append=np.inf))
    jumps = moves > 1.5 * _resolution(_some(values))
    factors = np.where(jumps[:-1] | jumps[1:], _FROZEN_FACTOR, _RESTING_FACTOR)
    long = (lengths >= factors * usual) & (len(starts) >= _FEWEST_CHANGES)
    return _marked(len(values), starts[long], (starts + lengths)[long])


def _spikes(values: Array) -> Mask:
    """Flag one or two values that leave their neighbours by four times this tag's larger moves."""
    moves = np.abs(np.diff(values))
    moves = _some(moves[moves > 0])
    if len(moves) < _FEWEST_CHANGES:
        return np.zeros(len(values), dtype=bool)
    return np.abs(values - _median_of_five(values)) > _SPIKE_FACTOR * np.quantile(moves, _USUAL_QUANTILE)


def _median_of_five(values: Array) -> Array:
    # scipy.ndimage's median filter is slower, and corrupts memory in scipy 1.15.2.
    padded = np.pad(values, 2, mode="reflect")
    a, b, c, d = padded[:-4], padded[1:-3], padded[3:-1], padded[4:]
    one = np.maximum(np.minimum(a, b), np.minimum(c, d))
    other = np.minimum(np.maximum(a, b), np.maximum(c, d))
    return np.clip(values, np.minimum(one, other), np.maximum(one, other))


def _out_of_range(values: Array, limits: tuple[float | None, float | None] | None) -> Mask:
    if limits is not None:
        low, high = limits
        return (values < (-np.inf if low is None else low)) | (values > (np.inf if high is None else high))
    markers = np.isin(values, _MARKERS) | (np.abs(values) > _VAST)
    over = np.isin(np.abs(values), _OVER_RANGE) & ~markers
    if over.any():
        others = np.abs(values[~over & ~markers])
        over &= np.abs(values) > _OVER_RANGE_FACTOR * others.max(initial=0)
    usual = _some(values[~markers & ~over])
    if len(usual) < _FEWEST_VALUES:
        return markers | over
    low, high = np.quantile(usual, _BULK)
    # Zero is in the range of any flow, however narrowly it is controlled.
    reach = max(_RANGE_FACTOR * (high - low), 1.1 * min(abs(low), abs(high))) if high > low else np.inf
    far = (values < low - reach) | (values > high + reach)
    return far | over | (markers & ((values < low) | (values > high)))


def on_lines(times: Times, values: Array) -> Mask:
    """Flag eight or more values on one sloping line, to their rounding, with a corner at each end."""
    if len(values) < _FEWEST_VALUES:
        return np.zeros(len(values), dtype=bool)
    bends, tolerance = _bends(times, values), _rounding(values)
    starts, ends = np.flatnonzero(np.diff(bends <= tolerance, prepend=False, append=False)).reshape(-1, 2).T
    corners = np.concatenate([[np.inf], bends, [np.inf]]) > _CORNER * tolerance
    lines = (ends - starts + 2 >= _LINE_VALUES) & corners[starts] & corners[ends + 1]
    lines &= np.abs(values[ends + 1] - values[starts]) > 2 * tolerance
    # A gentle curve also bends too little to show from one value to the next, but it leaves its chord.
    slopes = (values[ends + 1] - values[starts]) / (times[ends + 1] - times[starts]).clip(min=1)
    for rows in ((2 * starts + ends) // 3, (starts + 2 * ends) // 3):
        chord = values[starts] + slopes * (times[rows] - times[starts])
        lines &= np.abs(chord - values[rows]) <= 2 * tolerance
    # The two ends of a line are the real measurements.
    return _marked(len(values), starts[lines] + 1, ends[lines] + 1)


def _bends(times: Times, values: Array) -> Array:
    """Return twice each inner value's distance from the line between its neighbours."""
    gaps, moves = np.diff(times).clip(min=1), np.diff(values)
    return 2 * np.abs(moves[1:] * gaps[:-1] - moves[:-1] * gaps[1:]) / (gaps[1:] + gaps[:-1])


def _rounding(values: Array) -> float:
    """Return how far rounding alone can bend a line."""
    return max(1.01 * _resolution(_some(values)), _FLOAT32_ROUNDING * float(np.median(np.abs(_some(values)))))


def _resolution(values: Array) -> float:
    """Return the last decimal place to which nearly all the values are written, or 0 if there is none."""
    for places in range(9):
        scaled = values * 10.0**places
        if np.mean(np.abs(scaled - np.round(scaled)) < 1e-4) > 0.99:
            return 10.0**-places
    return 0.0


def duplicates(X: pd.DataFrame) -> dict[str, str]:
    """Return, for each tag that is a linear function of an earlier one on every row, that earlier tag."""
    close = np.triu(_squared_correlations(X.iloc[:: len(X) // 1000 + 1]) > 1 - 2e-6, k=1)
    found: dict[str, str] = {}
    for first, second in zip(*np.nonzero(close), strict=True):
        if X.columns[second] in found or X.columns[first] in found:
            continue
        a, b = X.iloc[:, [first, second]].dropna().to_numpy().T
        a, b = a - a.mean(), b - b.mean()
        # The usual move sets the scale, so that one shared shutdown does not make two tags alike.
        allowed = _DUPLICATE_MISFIT * np.median(np.abs(b - np.median(b))) + 1e-9 * b.std()
        if np.abs(b - a * (a @ b) / (a @ a)).max() <= allowed:
            found[X.columns[second]] = X.columns[first]
    return found


def _squared_correlations(X: pd.DataFrame) -> Array:
    """Return each pair's over the rows that both have, by matrix products, since tags can be thousands."""
    known = X.notna().to_numpy(dtype=float)
    values = (X - X.median()).fillna(0).to_numpy()
    counts, sums = known.T @ known, values.T @ known
    squares = counts * ((values**2).T @ known)
    spreads = squares - sums**2
    varies = (counts >= 5) & (spreads > 1e-9 * squares)
    products = (counts * (values.T @ values) - sums * sums.T) ** 2
    return np.divide(products, spreads * spreads.T, out=np.zeros_like(products), where=varies & varies.T)


def steady(X: pd.DataFrame, window: int) -> Mask:
    """Flag the rows that end a window in which nine tags in ten moved only by noise, or hardly at all."""
    live, still = np.zeros((2, len(X)), dtype=np.int32)
    for _, column in X.items():
        values = column.dropna().to_numpy()
        if len(values) < 3:
            continue
        noise = np.median(np.abs(_some(np.diff(values)))) * 1.05
        low, high = np.quantile(_some(values), _BULK)
        spread = column.rolling(window, min_periods=window // 2 + 1).std().to_numpy()
        live += ~np.isnan(spread)
        still += spread <= max(_NOISE_FACTOR * noise, _STILL_WIDTH * (high - low), 1e-7 * abs(high))
    return (live > 0) & (still >= _STILL_SHARE * live)
