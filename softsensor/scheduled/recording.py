"""How the historian recorded each tag in training, which is what later exports are judged against.

Nothing here is taken from the export in hand, since the estimates would then depend on where it was cut.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from softsensor.historian.diagnostics.faults import tag_faults
from softsensor.historian.signals import Signal
from softsensor.historian.timestamps.microseconds import MINUTE, Times

# As `historian.align` holds a value: for five times the tag's average spacing, and 15 minutes at least.
_HOLD_SPACINGS, _LEAST_HOLD = 5, 15 * MINUTE
# Likewise: in a column with a value on nine rows in ten, an empty cell is a loss of signal.
_DENSE_SHARE = 0.9
# A gap is unusual if it is half as long again as all but the longest hundredth of those in training.
_USUAL_SHARE, _GAP_MARGIN = 0.99, 1.5
# A tag with this share of its values on straight lines is a ramp, or is always stored compressed.
_OFTEN_STRAIGHT = 0.1
# The rows are the table's own if its spacing is within this share of theirs.
_JITTER = 0.1
_FOR_EVER = 2**62


@dataclass(frozen=True)
class TagRecording:
    """One tag. Durations are in microseconds.

    A value stands for ``hold``, and is stale after ``usual_gap``. In a ``dense`` column an empty cell is a
    loss of signal; in another it means that nothing changed. A ``straight`` tag often moves in lines.
    """

    hold: int
    usual_gap: int
    dense: bool = True
    straight: bool = False


@dataclass(frozen=True)
class Recording:
    """All tags. ``step`` is the spacing of the sensor's rows in microseconds, or None if they are uneven.

    ``usual_gap`` is the longest ordinary time without a value of any tag. ``own_rows`` says that the file
    had one row for each of the sensor's.
    """

    step: int | None
    usual_gap: int
    own_rows: bool
    tags: Mapping[str, TagRecording]

    @classmethod
    def of(cls, signals: Mapping[str, Signal], step: int | None) -> "Recording":
        """Learn from the signals as they stand in the files."""
        clocks = [signal.times[~np.isnan(signal.values)] for signal in signals.values()]
        gaps = np.diff(all_times(clocks))
        own_rows = step is not None and (not len(gaps) or abs(np.median(gaps) / step - 1) < _JITTER)
        tags = {name: _learn(signal, step or 0) for name, signal in signals.items()}
        return cls(step, _usual(gaps, step or 0), bool(own_rows), tags)

    def tag(self, name: str) -> TagRecording:
        """Return how a tag was recorded; for one that was not seen, as if on every row."""
        return self.tags.get(name) or _on_every_row(self.step or 0)

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "Recording":
        return cls(**{**saved, "tags": {name: TagRecording(**tag) for name, tag in saved["tags"].items()}})


def all_times(clocks: list[Times]) -> Times:
    """Return the times that are in any of ``clocks``, in order."""
    merged = np.zeros(0, dtype=np.int64)
    for times in clocks:
        if not np.array_equal(times, merged):
            merged = np.union1d(merged, times)
    return merged


def _learn(signal: Signal, step: int) -> TagRecording:
    present = ~np.isnan(signal.values)
    recorded = present | signal.bad
    gaps = np.diff(signal.times[recorded])
    if signal.states:
        # A state is recorded when it changes, and stands until the next record however long that takes.
        return TagRecording(_FOR_EVER, _FOR_EVER, dense=False)
    if not len(gaps):
        return _on_every_row(step)
    straight = tag_faults(signal.times[present], signal.values[present]).interpolated
    return TagRecording(
        hold=max(int(_HOLD_SPACINGS * gaps.mean()), _LEAST_HOLD, step),
        usual_gap=_usual(gaps, step),
        dense=bool(recorded.mean() >= _DENSE_SHARE),
        straight=bool(straight.sum() > _OFTEN_STRAIGHT * len(straight)),
    )


def _on_every_row(step: int) -> TagRecording:
    return TagRecording(max(_HOLD_SPACINGS * step, _LEAST_HOLD), int(_GAP_MARGIN * step))


def _usual(gaps: Times, step: int) -> int:
    longest = np.quantile(gaps, _USUAL_SHARE, method="lower") if len(gaps) else 0
    return int(_GAP_MARGIN * max(longest, step))
