"""How the historian recorded each tag in training, which decides how long a value is held.

Later readings are judged against this, and add nothing to it: the estimates would otherwise depend on where
an export was cut.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from softsensor.checks.faults import on_lines
from softsensor.historian.signals import Signal
from softsensor.historian.timestamps.microseconds import DAY, HOUR, MINUTE, Mask, Times

# A value is held for five times the tag's average spacing, and 15 minutes at least; its first, an hour.
_HOLD_SPACINGS, _LEAST_HOLD, _FIRST_HOLD = 5, 15 * MINUTE, HOUR
# In a column with a value on nine rows in ten, an empty cell is a loss of signal.
_DENSE_SHARE, _FEWEST_ROWS = 0.9, 3
# The longest hundredth of the gaps are outages. A gap is unusual if it is half as long again as the others.
_USUAL_SHARE, _GAP_MARGIN = 0.99, 1.5
# A tag with this share of its values on straight lines is a ramp, or is always stored compressed.
_OFTEN_STRAIGHT = 0.1
# The rows are the table's own if its spacing is within this share of theirs.
_JITTER = 0.1
_SHORTEST_MONTH = 28 * DAY
_FOR_EVER = 2**62


@dataclass(frozen=True)
class TagRecording:
    """One tag. Durations are in microseconds.

    A value stands for ``hold``, and is in doubt after ``usual_gap``. In a ``dense`` column an empty cell is a
    loss of signal; in another it means that nothing changed. A ``straight`` tag often moves in lines.
    """

    hold: int
    usual_gap: int
    dense: bool = True
    straight: bool = False

    @classmethod
    def of(cls, signal: Signal, step: int | None) -> "TagRecording":
        """Learn from a signal as it stands in the files."""
        if signal.states:
            return STATE
        gaps = np.diff(signal.times[signal.bad | ~np.isnan(signal.values)])
        if not len(gaps):
            return _on_every_row(step or 0)
        holds, dense = learnt_so_far(signal, step)
        return cls(int(holds[-1]), int(_GAP_MARGIN * max(_longest_usual(gaps), step or 0)), bool(dense[-1]))


# A state is recorded when it changes, and stands until the next record however long that takes.
STATE = TagRecording(_FOR_EVER, _FOR_EVER, dense=False)


@dataclass(frozen=True)
class Recording:
    """All tags. ``step`` is the spacing of the rows in microseconds, or None if they are uneven.

    ``usual_gap`` is the longest ordinary time without a value of any tag. ``own_rows`` says that the file had
    one row for each of the sensor's, and ``shared`` that its tags were recorded at the same times.
    """

    step: int | None = None
    tags: Mapping[str, TagRecording] = field(default_factory=dict)
    usual_gap: int = 0
    own_rows: bool = True
    shared: bool = True

    @classmethod
    def of(cls, signals: Mapping[str, Signal], others: Mapping[str, Signal], step: int | None) -> "Recording":
        """Learn from the signals that a sensor's model reads, and the ``others`` that its conditions do."""
        # Months differ in length, so they keep to no grid.
        step = None if step is None or step >= _SHORTEST_MONTH else step
        rows = max((len(signal.times) for signal in signals.values()), default=0)
        tags, clocks = {name: _of_condition(signal, rows, step) for name, signal in others.items()}, []
        for name, signal in signals.items():
            present = ~np.isnan(signal.values)
            clocks.append(signal.times[present])
            lines = on_lines(clocks[-1], signal.values[present])
            straight = bool(signal.states or lines.sum() > _OFTEN_STRAIGHT * len(lines))
            tags[name] = replace(TagRecording.of(signal, step), straight=straight)
        gaps = np.diff(all_times(clocks))
        own_rows = step is not None and (not len(gaps) or abs(np.median(gaps) / step - 1) < _JITTER)
        listed = [signal.times for signal in signals.values() if not signal.states]
        shared = all(np.array_equal(times, listed[0]) for times in listed)
        return cls(
            step, tags, int(_GAP_MARGIN * max(_longest_usual(gaps), step or 0)), bool(own_rows), shared
        )

    @property
    def silence(self) -> int:
        """How long after the last reading of any tag a row has nothing new, although it should have."""
        if self.own_rows and self.step:
            return self.step // 2 + 1
        return max(round(self.usual_gap / _GAP_MARGIN), self.step or 1)

    def tag(self, name: str) -> TagRecording:
        """Return how a tag was recorded; for one that was not seen, as if on every row."""
        return self.tags.get(name) or _on_every_row(self.step or 0)


def learnt_so_far(signal: Signal, step: int | None) -> tuple[Times, Mask]:
    """Return ``hold`` and ``dense`` for each cell of a signal, as the cells up to that one show them.

    Training goes by these, so that none of its rows depends on a later one. The last are kept for service.
    """
    if signal.states:
        return np.full(len(signal.times), STATE.hold), np.zeros(len(signal.times), dtype=bool)
    rows, recorded = np.arange(len(signal.times)), signal.bad | ~np.isnan(signal.values)
    dense = (np.cumsum(recorded) >= _DENSE_SHARE * rows) & (rows >= _FEWEST_ROWS)
    events = recorded | dense
    return np.append(0, hold_limits(signal.times[events], step))[np.cumsum(events)], dense


def hold_limits(times: Times, step: int | None) -> Times:
    """Return how long a value at each of ``times`` is held, by the spacing of those before it."""
    limits = _HOLD_SPACINGS * (times - times[:1]) // np.arange(len(times)).clip(min=1)
    limits[:1] = _FIRST_HOLD
    return limits.clip(min=max(_LEAST_HOLD, step or 0))


def all_times(clocks: list[Times]) -> Times:
    """Return the times that are in any of ``clocks``, in order."""
    others = [times for times in clocks[1:] if not np.array_equal(times, clocks[0])]
    return np.unique(np.concatenate([np.zeros(0, np.int64), *clocks[:1], *others]))


def _of_condition(signal: Signal, rows: int, step: int | None) -> TagRecording:
    """A state that was recorded on every row is no more held for ever than a number is."""
    if signal.states and np.count_nonzero(~np.isnan(signal.values)) >= max(
        _DENSE_SHARE * rows, _FEWEST_ROWS + 1
    ):
        return replace(TagRecording.of(replace(signal, states=()), step), dense=False)
    return TagRecording.of(signal, step)


def _on_every_row(step: int) -> TagRecording:
    return TagRecording(max(_HOLD_SPACINGS * step, _LEAST_HOLD), int(_GAP_MARGIN * step))


def _longest_usual(gaps: Times) -> int:
    return int(np.quantile(gaps, _USUAL_SHARE, method="lower")) if len(gaps) else 0
