"""The rules by which raw readings become rows."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from softsensor.checks.faults import on_lines
from softsensor.core.arrays import Array
from softsensor.core.display.text import counted
from softsensor.core.errors import warn_of
from softsensor.core.names import listing
from softsensor.core.schema import read_range
from softsensor.historian.options import several
from softsensor.historian.signals import Export, Signal
from softsensor.historian.timestamps.microseconds import Mask, Times, duration, show_duration
from softsensor.preparation.conditions import Condition, parse_condition
from softsensor.preparation.exclusions import Cut
from softsensor.preparation.readings import BAD, GOOD, UNCERTAIN, Readings
from softsensor.preparation.recipe import Recipe
from softsensor.preparation.recording import Recording, TagRecording, learnt_so_far
from softsensor.preparation.selection import find_in

HELD = "There is no new reading for this row, so the last estimate is held"
# The key in a table's ``attrs`` under which it names the conditions and limits that it was prepared by.
ATTRS_KEY = "preparation"
NO_SIGNAL = Signal(np.zeros(0, np.int64), np.zeros(0), np.zeros(0, bool))


class PreparedRows(NamedTuple):
    """``X`` and its ``quality`` codes have shape (rows, tags), and the others (rows,).

    ``stale`` marks the rows whose values are all left over from earlier ones. ``doubt`` says why a row is
    not Good, and ``excluded`` why it was emptied; both are "" elsewhere.
    """

    X: Array
    quality: Array
    stale: Mask
    doubt: Array
    excluded: Array

    def part(self, rows: slice | Mask) -> "PreparedRows":
        return PreparedRows(*(values[rows] for values in self))

    def doubting(self, rows: Mask | bool, reason: str) -> "PreparedRows":
        """Return the rows, with ``reason`` given for those of them that are marked."""
        return self._replace(doubt=np.where(rows, reason, self.doubt))


@dataclass(frozen=True, eq=False, repr=False)
class Preparation:
    """How raw readings become a sensor's rows: the grid, the holding of values, limits and conditions.

    :func:`prepare` makes one, and a sensor that is fitted to its result keeps it as ``preparation_``. The
    same rules then serve ``step`` and ``replay``, scheduled runs and the live service. Print it to see them.

    Attributes
    ----------
    tags : tuple of str
        The columns of the rows.
    limits : dict of (float, float)
        By tag or target. A value outside them is thrown away.
    conditions : tuple of Condition
        A row on which one is false or unknown is emptied, and gets no estimate.
    hold : int or None
        How long a value is carried forward, in microseconds, if the user said.
    recording, cuts, held_targets, beside_tags, recipe, waived
        How the tags were recorded, the exclusions, the targets that are held analyser values, those that
        stood in the tags' own table, how the files were read, and the conditions that are followed but
        not applied in this run.
    """

    tags: tuple[str, ...] = ()
    limits: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    conditions: tuple[Condition, ...] = ()
    hold: int | None = None
    recording: Recording = field(default_factory=Recording)
    cuts: tuple[Cut, ...] = ()
    held_targets: tuple[str, ...] = ()
    beside_tags: tuple[str, ...] = ()
    recipe: Recipe = field(default_factory=Recipe)
    waived: tuple[Condition, ...] = ()

    def __repr__(self) -> str:
        step = self.recording.step
        spacing = f"a row every {show_duration(step)}" if step else "rows as they come"
        cuts = [f"Left out: {cut.label}{f' ({cut.reason})' * bool(cut.reason)}." for cut in self.cuts]
        return "\n  ".join(
            [f"Preparation of {counted(len(self.tags), 'tag')}, {spacing}", *self.rules(), *cuts]
        )

    def rules(self) -> list[str]:
        """Return a sentence for the holding, and for each condition and limit, that the user has set."""
        return [
            *([f"A value is held for at most {show_duration(self.hold)}."] if self.hold else []),
            *(f"There is an estimate only while {condition}." for condition in self.conditions),
            *(
                f"{name} is rejected outside {low:g} to {high:g}."
                for name, (low, high) in self.limits.items()
            ),
        ]

    @cached_property
    def inputs(self) -> list[str]:
        """The raw tags that it reads: the ``tags``, and then any others that the conditions need."""
        return list(dict.fromkeys(self._sources))

    @property
    def by_row(self) -> bool:
        """Whether each row is taken as it comes, with no grid and no holding."""
        return self.hold == 0 and not self.recording.tags

    def with_options(
        self, options: Mapping[str, Any], process: Export, results: Export | None
    ) -> "Preparation":
        """Return it with the given options of :func:`prepare`, whose names are looked up in the exports."""
        changes: dict[str, Any] = {}
        if (hold := options.get("hold")) is not None:
            changes["hold"] = duration(hold, "hold", allow_zero=True)
        if (limits := options.get("limits")) is not None:
            changes["limits"] = {
                find_in(name, process, results, "tag")[1]: read_range(ends, f"The limits of {name!r}")
                for name, ends in limits.items()
            }
        if texts := several(options.get("where")):
            conditions = [parse_condition(text, process.matches) for text in texts]
            changes["conditions"] = tuple(replace(each, tag=process.find(each.tag)) for each in conditions)
            changes["waived"] = tuple(each for each in self.conditions if each not in changes["conditions"])
        periods = [Cut.of_period(period, process) for period in several(options.get("exclude_periods"))]
        return replace(self, cuts=(*self.cuts, *periods), **changes)

    def renamed(self, names: Mapping[str, str]) -> "Preparation":
        """Return it with other names for some of the tags and targets in its limits, conditions and cuts."""
        return replace(
            self,
            limits={names.get(name, name): ends for name, ends in self.limits.items()},
            conditions=tuple(replace(each, tag=names.get(each.tag, each.tag)) for each in self.conditions),
            cuts=tuple(replace(cut, names=tuple(names.get(n, n) for n in cut.names)) for cut in self.cuts),
        )

    def learnt(self, tags: Sequence[str], signals: Mapping[str, Signal], step: int | None) -> "Preparation":
        """Return it for a sensor that reads ``tags`` in rows ``step`` apart, recorded as in ``signals``."""
        rules = replace(self, tags=tuple(tags))
        own = {name: signals[name] for name in tags if name in signals}
        others = {name: signals[name] for name in rules.inputs[len(tags) :] if name in signals}
        return replace(rules, recording=Recording.of(own, others, step))

    def without_times(self) -> "Preparation":
        """Return it for rows without times, along which nothing is held and no period can be found."""
        return replace(self, hold=0, cuts=(), recording=Recording())

    def as_attrs(self) -> dict[str, Any]:
        """Return the conditions and limits as ``attrs``, so that a sensor fitted to the table finds them."""
        where = [[each.tag, each.comparison, each.value] for each in self.conditions]
        limits = {name: list(ends) for name, ends in self.limits.items()}
        return {ATTRS_KEY: {"where": where, "limits": limits}} if where or limits else {}

    @classmethod
    def of_table(cls, X: pd.DataFrame, y: Any, tags: Sequence[str]) -> "Preparation | None":
        """Undo :meth:`as_attrs`, for a sensor that reads ``tags`` and is fitted to ``X`` and ``y``.

        A rule that the tables break is dropped with a warning: their values have been converted since.
        """
        if (given := getattr(X, "attrs", {}).get(ATTRS_KEY)) is None:
            return None
        columns = dict(X.items()) | dict(pd.DataFrame(y).items())
        values = {
            name: pd.to_numeric(each, errors="coerce").to_numpy(float) for name, each in columns.items()
        }
        where = [Condition(*each) for each in given["where"]]
        broken = {each.tag for each in where if (each.met(values.get(each.tag, np.zeros(0))) == 0).any()}
        limits = {name: (low, high) for name, (low, high) in given["limits"].items()}
        for name, (low, high) in limits.items():
            broken |= (
                {name} if name in values and ((values[name] < low) | (values[name] > high)).any() else set()
            )
        if broken:
            message = (
                f"The values of {listing(sorted(broken))} have changed since prepare, so the sensor does"
            )
            warn_of([f"{message} not keep their limits or conditions. Convert the data before prepare."], 4)
        kept = {name: ends for name, ends in limits.items() if name not in broken}
        return cls(tuple(tags), kept, tuple(each for each in where if each.tag not in broken), hold=0)

    def rejections(self, name: str, times: Times, values: Array) -> Iterator[tuple[Cut | None, Mask]]:
        """Yield the values of a tag or target that its limits reject, with None, and then each cut's."""
        if name in self.limits:
            low, high = self.limits[name]
            yield None, (values < low) | (values > high)
        for cut in self.cuts:
            if name in cut.names and cut.sample_id is None:
                yield cut, cut.covers(times) & ~np.isnan(values)

    def omissions(self, target: str, times: Times, ids: np.ndarray | None) -> Iterator[tuple[Cut, Mask]]:
        """Yield each cut that concerns ``target``, with the samples that it takes."""
        for cut in self.cuts:
            if target in (cut.names or [target]):
                yield cut, cut.covers(times, ids)

    def unmerged(self, target: str, signal: Signal) -> Signal:
        """Return a target's results without any excluded sample that was averaged with another."""
        for cut in self.cuts:
            if cut.sample_id and target in (cut.names or [target]):
                signal = signal.without_merged(cut.sample_id)
        return signal

    def cleaned(self, name: str, signal: Signal) -> Signal:
        """Return a signal without the values that are outside its limits or excluded."""
        for cut, rejected in self.rejections(name, signal.times, signal.values):
            if cut or not signal.states:
                signal = signal.without(rejected, "excluded" if cut else "outside limits")
        return signal

    def readings(
        self, export: Export, quality: Mapping[str, Array] | None = None, *, learning: bool = False
    ) -> Readings:
        """Return an export's readings of each tag, and of each condition as 1 where it is met and 0 if not.

        ``quality`` has the codes of any of the signals. While ``learning``, the ``recording`` of the tags is
        not known yet, and each is held as its readings so far show it.
        """
        parts = []
        for place, name in enumerate(self._sources):
            condition = self._followed[place - len(self.tags)] if place >= len(self.tags) else None
            found = export.matches(name) if condition else [name]
            signal = self.cleaned(
                name, export.signals.get(found[0], NO_SIGNAL) if len(found) == 1 else NO_SIGNAL
            )
            codes = (quality or {}).get(name, np.zeros(len(signal.times), np.int8))
            holds, dense = np.full(len(codes), self._habits.hold[place]), self._habits.dense[place]
            if learning and self.hold is None:
                holds, dense = learnt_so_far(signal, self.recording.step)
            kept = ~np.isnan(signal.values) | signal.bad | (codes == BAD) | dense
            values = condition.met(signal.values, signal.states) if condition else signal.values
            rows = slice(None) if kept.all() else kept
            values = np.where(codes == BAD, np.nan, values)
            parts.append((signal.times[rows], values[rows], codes[rows], holds[rows]))
        return Readings.of(self._names, parts)

    def reading(self, time: int, values: Array, texts: Mapping[str, str], quality: Array | None) -> Readings:
        """Do as :meth:`readings` for the ``values`` of the ``inputs`` at one time.

        ``texts`` has the cells that hold something other than a number: states, or error text.
        """
        times, places = np.full(len(self._names), time), self._habits.places
        codes = np.zeros(len(places), np.int8) if quality is None else quality[places]
        values, lost = values[places], codes == BAD
        given = ~np.isnan(values) | lost | (self._habits.dense & self.recording.shared)
        for place, name in self._habits.ruled:
            for _, rejected in self.rejections(name, times[:1], values[place : place + 1]):
                lost[place] |= rejected[0]
        for place, condition in enumerate(self._followed, len(self.tags)):
            values[place] = condition.met_by(texts.get(condition.tag, values[place]))
        given |= np.array([name in texts for name in self._sources]) if texts else False
        values[lost] = np.nan
        return Readings(self._names, np.arange(len(times)), times, values, codes, self._habits.hold)[given]

    @cached_property
    def holds_values(self) -> bool:
        """Whether some tag is read so seldom that rows depend on its earlier readings."""
        return not (self._habits.dense.all() and self.recording.shared)

    def with_lines_doubted(self, readings: Readings) -> Readings:
        """Return the readings, as Uncertain where they lie on a straight line and that is unusual."""
        quality, order = readings.quality.copy(), np.argsort(readings.columns, kind="stable")
        edges = np.searchsorted(readings.columns[order], np.arange(len(self.tags) + 1))
        for tag, start, stop in zip(self.tags, edges, edges[1:], strict=False):
            if not self.recording.tag(tag).straight:
                own = order[start:stop][~np.isnan(readings.values[order[start:stop]])]
                quality[own[on_lines(readings.times[own], readings.values[own])]] = UNCERTAIN
        return replace(readings, quality=quality)

    def rows(self, readings: Readings, times: Times) -> PreparedRows:
        """Give each of ``times`` the latest value of every tag, and empty the rows that a rule excludes."""
        (values, ages, quality), habits, tags = readings.at(times), self._habits, len(self.tags)
        X, known = values[:, :tags], ~np.isnan(values[:, :tags])
        some = known.any(axis=1)
        stale = some & ~(known & (ages[:, :tags] < self.recording.silence)).any(axis=1)
        late = known & (ages[:, :tags] > habits.usual_gap[:tags])
        excluded, doubt = np.full((2, len(times)), "", dtype=object)
        # The first rule that applies to a row names the reason.
        for place, condition in reversed(list(enumerate(self.conditions, tags))):
            doubt[quality[:, place] == UNCERTAIN] = condition.in_doubt
            excluded[values[:, place] == 0] = condition.unmet
            excluded[np.isnan(values[:, place]) & (some | (not tags))] = condition.unknown
        for cut in reversed(self.cuts):
            if cut.of_rows:
                excluded[cut.covers(times)] = cut.sentence
        emptied = excluded.astype(bool)
        X[emptied], doubt[stale] = np.nan, HELD
        codes = np.maximum(quality[:, :tags], np.where(late, np.int8(UNCERTAIN), np.int8(GOOD)))
        return PreparedRows(X, codes, stale & ~emptied, doubt, excluded)

    @cached_property
    def _names(self) -> tuple[str, ...]:
        return (*self.tags, *map(str, self._followed))

    @property
    def _followed(self) -> tuple[Condition, ...]:
        return (*self.conditions, *self.waived)

    @cached_property
    def _sources(self) -> list[str]:
        """The raw tag behind each of ``_names``."""
        return [*self.tags, *(condition.tag for condition in self._followed)]

    @cached_property
    def _habits(self) -> "_Habits":
        kinds: list[TagRecording] = [self.recording.tag(name) for name in self._sources]
        places, ruled = {name: k for k, name in enumerate(self.inputs)}, set(self.limits)
        ruled.update(*(cut.names for cut in self.cuts))
        return _Habits(
            hold=np.array([kind.hold if self.hold is None else self.hold for kind in kinds], np.int64),
            usual_gap=np.array([kind.usual_gap for kind in kinds], np.int64),
            dense=np.array([kind.dense and not self.hold for kind in kinds], bool),
            places=np.array([places[name] for name in self._sources], np.int64),
            ruled=[(place, name) for place, name in enumerate(self._sources) if name in ruled],
        )


class _Habits(NamedTuple):
    """For each tag and then each condition: how it is held, and its place among the raw inputs.

    ``ruled`` lists those that have limits or cuts.
    """

    hold: Times
    usual_gap: Times
    dense: Mask
    places: Times
    ruled: list[tuple[int, str]]
