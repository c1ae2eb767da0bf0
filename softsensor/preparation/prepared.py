"""What :func:`prepare` hands back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from softsensor.core.display.text import counted
from softsensor.historian.description import Description
from softsensor.historian.signals import Export, Signal
from softsensor.historian.timestamps.microseconds import show_duration
from softsensor.preparation.rules import Preparation
from softsensor.preparation.service.feed import Feed


@dataclass(frozen=True, eq=False, repr=False)
class PreparedData:
    """Tags and targets on the same rows, with an account of how they got there.

    Attributes
    ----------
    X : DataFrame of shape (n_rows, n_tags)
        The tags as floats in engineering units, in time order, NaN where missing. The index is a
        DatetimeIndex, or row numbers if the data has no time column.
    y : DataFrame of shape (n_rows, n_targets)
        Each sample on the row of its sampling time, and NaN between samples.
    arrivals : DataFrame of shape (n_rows, n_targets), or None
        When each value of ``y`` became known (NaT elsewhere), if the laboratory file says so.
    kept : Series of bool, shape (n_rows,)
        False on the rows that an excluded period or a condition emptied.
    every : Timedelta or None
        The spacing of the rows; None if they are uneven or have no times.
    units, descriptions : dict
        By tag and target, for those that the files give.
    analyses : tuple of str
        Everything that the laboratory file offers as a target.
    notes : tuple of str
        How the files were read, and all that was left out, in plain sentences.
    quality : DataFrame
        A row for each tag and target, with the columns Unit, Values, Missing %, Rejected, Min, Median, Max
        and Problems. Tags of states, and those without values, are here although they are not in ``X``.
    sources : dict
        The SHA-256 of each file, by file name.
    settings : dict
        The options that were given, so that the same tables can be made again.
    warnings : tuple of str
        The notes that were also raised as ``DataWarning``, such as a source that was cut off.
    description : Description
        How the files were read, to be saved, edited and given back.
    samples : DataFrame
        A row for each result in ``y``, with the columns target, sampled, value, arrived, sample_id and row.
    exclusions : tuple of dict
        For each excluded period or sample: ``what`` it is, the ``reason``, and how much it ``left_out``.
    preparation : Preparation
        The rules that made the rows. A sensor that is fitted to this data keeps them.
    signals : dict
        The tags and targets as they were recorded.

    See Also
    --------
    prepare : Makes one.
    """

    X: pd.DataFrame
    y: pd.DataFrame
    arrivals: pd.DataFrame | None
    kept: pd.Series
    every: pd.Timedelta | None
    units: dict[str, str]
    descriptions: dict[str, str]
    analyses: tuple[str, ...]
    notes: tuple[str, ...]
    quality: pd.DataFrame
    sources: dict[str, str]
    settings: dict[str, Any]
    warnings: tuple[str, ...]
    description: Description
    samples: pd.DataFrame
    exclusions: tuple[dict[str, str], ...]
    preparation: Preparation
    signals: dict[str, Signal]

    def __repr__(self) -> str:
        spacing = "" if self.every is None else f", {show_duration(self.every.value // 1000)} apart"
        samples = ", ".join(
            f"{name} ({counted(int(count), 'sample')})" for name, count in self.y.count().items()
        )
        troubled = int((self.quality["Problems"] != "").sum())
        return (
            f"PreparedData: {counted(len(self.X), 'row')}{spacing}, of {counted(self.X.shape[1], 'tag')}\n"
            f"  Targets: {samples or 'none'}\n"
            f"  Problems in {counted(troubled, 'tag')} (see .quality); "
            f"{counted(len(self.notes), 'note')} (see .notes)"
        )

    def narrowed(self, tags: Sequence[str], targets: Sequence[str]) -> "PreparedData":
        """Return the data with only these columns of ``X`` and ``y``."""
        return replace(
            self,
            X=self.X[list(tags)],
            y=self.y[list(targets)],
            arrivals=None if self.arrivals is None else self.arrivals[list(targets)],
            samples=self.samples[self.samples["target"].isin(targets)],
        )

    def in_service(self, tags: Sequence[str], last: int | None) -> tuple[Preparation, Feed]:
        """Return the rules for a sensor that reads ``tags``, and their state at its ``last`` row."""
        rules = self.preparation.learnt(tags, self.signals, self.preparation.recording.step)
        until = np.iinfo(np.int64).max if last is None else last
        # A tag that is recorded only when it changes may not be in the first export at all.
        ends = {name: _end_of(self.signals[name], until) for name in (*rules.inputs, *rules.held_targets)}
        analyses = {
            name: (int(ends[name].times[0]), float(ends[name].values[0]))
            for name in rules.held_targets
            if len(ends[name].times)
        }
        if last is None:
            return rules.without_times(), Feed(analyses=analyses)
        return rules, Feed(
            last, readings=rules.readings(Export(ends, timed=True)).since(last), analyses=analyses
        )


def _end_of(signal: Signal, last: int) -> Signal:
    """Return a signal from its last value up to the time ``last``."""
    known = signal.times <= last
    return signal.take(slice(np.flatnonzero(known & ~np.isnan(signal.values)).max(initial=0), known.sum()))
