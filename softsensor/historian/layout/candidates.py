"""The few ways in which a table's columns may be meant: wide, long, in pairs, or as lists side by side."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from softsensor.core.errors import InputError
from softsensor.historian import vocabulary as words
from softsensor.historian.description import CALENDAR, Role
from softsensor.historian.files.cells import CellTable
from softsensor.historian.layout import quality_columns, time_columns
from softsensor.historian.options import ReadOptions, is_none, several
from softsensor.historian.parsing.counters import counts_rows, is_headed_as_counter
from softsensor.historian.values.kinds import Kind, column_kind, kind_of
from softsensor.historian.values.quality_codes import looks_like_quality
from softsensor.historian.vendors import BOOKKEEPING
from softsensor.historian.vocabulary import key, ranked

# The fields of each column that a candidate uses, by its position.
Plan = dict[int, dict[str, Any]]

# How far the headings speak for a candidate, on the scale of its score, where 1 places every value.
_SURE, _LIKELY, _HINTED = 1.5, 1.0, 0.3
# A simpler reading is preferred by this much, and one that uses a further column of times by this much.
_SIMPLER, _MORE_TIMES = 0.1, 0.04
# A list of its own fills this share of the rows down to its last.
_PACKED_SHARE = 0.8
# Products are analysed again and again, so at most this share of the rows is a new product and analysis.
_NEW_SAMPLE_SHARE = 0.7
# Remarks and sample numbers differ on this share of at least this many rows.
_UNIQUE_SHARE, _FEWEST_REMARKS = 0.8, 8
_ABOUT_A_VALUE = words.QUALITY + words.UNIT + words.QUALIFIER + words.CONTEXT


@dataclass(frozen=True)
class Candidate:
    """Roles for the columns, with the ``support`` of their headings.

    ``guess`` is a column that it takes for tag names, although its heading does not settle that. ``doubt``
    is a question that has to be asked if this candidate is chosen.
    """

    plan: Plan
    support: float = 0
    guess: int | None = None
    doubt: InputError | None = None
    laboratory: bool = False

    def having(self, role: Role) -> list[int]:
        """Return the columns in one role."""
        return [i for i, fields in self.plan.items() if fields["role"] is role]


class Survey:
    """Some columns of a table, sorted into times and the ``rest``, from which candidates are made."""

    def __init__(self, table: CellTable, columns: Sequence[int], options: ReadOptions) -> None:
        self.table, self.names, self.options = table, table.names, options
        self.kinds = kinds = {i: column_kind(table.columns[i]) for i in columns}
        self.halves = time_columns.half_days(table, columns)
        free = [i for i in columns if kinds[i] is not Kind.BLANK or table.names[i]]
        free = [i for i in free if i not in (*self.halves.values(), *table.bookkeeping, *table.keys)]
        self.clocks = time_columns.time_columns(table, kinds, free, options)
        self.offsets = [i for i in free if self.clocks and time_columns.holds_offsets(table, i)]
        taken = {*self.offsets, *(i for clock in self.clocks for i in clock)}
        named = self._given("tag_column") + self._given("value_column")
        free = [i for i in free if i not in taken and (i in named or not self._holds_no_data(i))]
        self.counters = [i for i in free if i not in named and is_headed_as_counter(table, i)]
        self.rest = [i for i in free if i not in self.counters]

    def _given(self, option: str) -> list[int]:
        given = getattr(self.options, option)
        return [self.table.find(n, self.options.spell(option)) for n in several(given) if not is_none(given)]

    def _holds_no_data(self, i: int) -> bool:
        heading, kind = key(self.names[i]), self.kinds[i]
        is_no_tag = heading in words.REMARK + words.QUALIFIER or words.names_time(heading)
        return kind in (Kind.TIME, Kind.CLOCK) or (kind is Kind.BLANK and is_no_tag) or heading in BOOKKEEPING

    def _of_kind(self, kind: Kind, columns: Sequence[int]) -> list[int]:
        return [i for i in columns if self.kinds[i] is kind]

    def candidates(self) -> list[Candidate]:
        """Return the readings that the options allow."""
        layout, spell = self.options.layout, self.options.spell
        if layout == "pairs" and not self.clocks:
            raise InputError(f"{spell('layout', 'pairs')} needs columns of times, and none was found.")
        if layout == "pairs":
            return [self._pairs()]
        arrival = time_columns.result_time(self.table, self.clocks, self.kinds, self.options)
        clocks = [clock for clock in self.clocks if clock != arrival]
        clock, doubt = time_columns.main_time(self.table, clocks, self.options)
        times = self._clock(arrival, Role.RESULT_TIME) | self._clock(clock, Role.TIME)
        rest = [i for i in self.rest if i not in arrival]
        found = [Candidate(self._wide(rest))] if layout == "wide" else list(self._by_keys(rest, bool(clock)))
        if layout == "long" and not (found := [each for each in found if each.having(Role.TAG)]):
            raise InputError(f"No column of tag names was found. Name it with {spell('tag_column')}.")
        found = [replace(each, plan=each.plan | times, doubt=doubt) for each in found]
        return found + ([self._pairs()] if layout is None and self._may_be_pairs() else [])

    def _clock(self, time: tuple[int, ...], role: Role) -> Plan:
        if not time:
            return {}
        is_calendar = len(time) > 2 or [key(self.names[i]) for i in time] == ["year", "month"]
        parts = dict(zip(time[1:], CALENDAR if is_calendar else [Role.TIME_OF_DAY], strict=False))
        parts |= {self.halves[i]: Role.HALF_DAY for i in time if i in self.halves}
        if self.offsets and role is Role.TIME:
            parts[min(self.offsets, key=lambda i: (i < time[0], abs(i - time[0])))] = Role.UTC_OFFSET
        plan: Plan = {i: {"role": part, "of": (time[0] + 1,)} for i, part in parts.items()}
        return plan | {time[0]: {"role": role}}

    def _wide(self, columns: list[int], counters: Sequence[int] | None = None) -> Plan:
        """Make a tag of each column, but for those of signs, of quality and of remarks."""
        given = self._given("quality_column")
        signs = quality_columns.wide_qualifiers(self.table, [i for i in columns if i not in given])
        values = [i for i in columns if i not in (*given, *signs.values())]
        judges = {}
        if self.options.quality_column is None:
            judges = quality_columns.wide_qualities(self.table, values, self._of_kind(Kind.NUMBER, values))
        plan: Plan = {i: {"role": Role.VALUE} for i in values if not self._labels_rows(i)}
        for i in self._of_kind(Kind.TEXT, list(plan)) if self.options.lab else ():
            # In a table of samples, these say what was sampled, and are no results.
            if key(self.names[i]) in words.PRODUCT or len(set(self.table.columns[i].sample)) == 1:
                plan[i] = {"role": Role.LABEL}
        plan |= {i: {"role": Role.COUNTER} for i in (self.counters if counters is None else counters)}
        qualifiers = {i: [sign] for i, sign in signs.items()}
        for role, speakers in ((Role.QUALIFIER, qualifiers), (Role.QUALITY, judges)):
            for speaker in {each for own in speakers.values() for each in own}:
                plan[speaker] = {"role": role, "of": tuple(i + 1 for i in speakers if speaker in speakers[i])}
        return plan | {i: {"role": Role.QUALITY} for i in given}

    def _may_be_pairs(self) -> bool:
        """Say whether each of several time columns has values of its own beside it."""
        options = self.options
        if len(self.clocks) < 2 or options.result_time_column or options.tag_column or options.value_column:
            return False
        if any(time_columns.is_result_time(self.table, clock) for clock in self.clocks):
            return False
        starts = [min(clock) for clock in self.clocks]
        filled = [any(start < i < end for i in self.rest) for start, end in pairwise([-1, *starts, np.inf])]
        follow_numbers = all(self.kinds.get(i - 1) is Kind.NUMBER for i in starts)
        return all(filled[1:]) or (all(filled[:-1]) and follow_numbers)

    def _pairs(self) -> Candidate:
        # Values follow their times, unless the last time has none after it.
        follow = max(self.rest, default=0) > max(self.clocks[-1])
        edges = [clock[0] for clock in (self.clocks[1:] if follow else self.clocks[:-1])]
        plan: Plan = {}
        spans = zip(self.clocks, pairwise([-1, *edges, np.inf]), strict=True)
        for block, (clock, (start, end)) in enumerate(spans, start=1):
            values, counters = ([i for i in each if start < i < end] for each in (self.rest, self.counters))
            own = self._wide(values, counters) | self._clock(clock, Role.TIME)
            plan |= {i: fields | {"block": 0 if i in plan else block} for i, fields in own.items()}
        headings = {re.sub(r"\d", "", key(self.names[clock[0]])) for clock in self.clocks} - {""}
        if len(headings) < 2:
            return Candidate(plan, _SURE)
        # A list of its own runs unbroken, where a further date of the same rows is filled here and there.
        filled = (np.flatnonzero(self.table.columns[clock[-1]].numeric()) for clock in self.clocks)
        is_packed = all(len(rows) >= _PACKED_SHARE * (rows[-1] + 1) for rows in filled if len(rows))
        return Candidate(plan, _MORE_TIMES if is_packed else -_SIMPLER)

    def _by_keys(self, rest: list[int], timed: bool) -> Iterator[Candidate]:
        """Yield the reading that the headings give, and one for each further column that may name tags."""
        table, names, options = self.table, self.names, self.options
        filled = [i for i in rest if self.kinds[i] is not Kind.BLANK]
        value = self._given("value_column") or ranked(names, filled, words.VALUE)[:1]
        others = [i for i in filled if i not in value]
        texts = self._of_kind(Kind.TEXT, others)
        numbered = [i for i in self._of_kind(Kind.NUMBER, others) if self._is_numbered(i, bool(value))]
        point, analysis, component, tag = (
            (ranked(names, texts, each) or ranked(names, numbered, each))[:1]
            for each in (words.SAMPLE_POINT, words.ANALYSIS, words.COMPONENT, words.TAG)
        )
        laboratory = bool(point or analysis or component) and not table.bookkeeping

        def long(keys: list[int], support: float, guess: int | None = None) -> Candidate:
            keys = keys if options.tag_column else [*table.keys, *keys]
            return Candidate(self._long(keys, value, rest), support, guess, laboratory=laboratory)

        # The columns that InfluxDB declares to name its series are all there are.
        if options.tag_column is not None or table.bookkeeping:
            yield long(self._given("tag_column"), _SURE)
            return
        if analysis or component:
            products = [
                i for i in ranked(names, texts, words.PRODUCT) if self._recurs(i, analysis + component)
            ]
            yield long((point or tag or products[:1]) + analysis + component, _SURE)
            return
        if tag and key(names[tag[0]]) in words.TAG_ONLY:
            yield long(point + tag, _SURE)
            return
        point = point if timed or value else []
        judges = self._qualities(others)
        numbers = [i for i in self._of_kind(Kind.NUMBER, others) if i not in point + judges]
        spare = [i for i in rest if i not in value + judges and key(names[i]) not in _ABOUT_A_VALUE]
        lone = value and all(i not in filled and key(names[i]) in words.TAG for i in spare)
        is_long = point or table.keys or options.value_column or lone
        yield long(point, 0) if is_long else Candidate(self._wide(rest))
        if tag and value:
            yield long(point + tag, _LIKELY, tag[0])
            return
        is_likely = options.layout == "long" or bool(value and all(counts_rows(table, i) for i in numbers))
        for i in (i for i in texts if i in spare and i not in point and key(names[i]) not in words.COUNTER):
            distinct = len(table.columns[i].encoded()[1])
            if not self._labels_rows(i) and (is_likely or (timed and 1 < distinct <= table.size / 2)):
                yield long([*point, i], _HINTED * is_likely + _MORE_TIMES * (i in tag) - _SIMPLER, i)

    def _long(self, keys: list[int], value: list[int], columns: list[int]) -> Plan:
        """Give each row's tag its value, and the other columns their roles in speaking of that."""
        table, names = self.table, self.names
        rest = [i for i in columns if i not in keys + value]
        filled = [i for i in rest if self.kinds[i] is not Kind.BLANK]
        judges = self._qualities(filled)
        texts = [i for i in rest if self.kinds[i] is not Kind.NUMBER or value]
        about = {
            Role.UNIT: ranked(names, texts, words.UNIT)[:1],
            Role.DESCRIPTION: ranked(names, texts, words.DESCRIPTION)[:1],
            Role.QUALIFIER: [i for i in rest if quality_columns.holds_censors(table, i)][:1],
            Role.VALUE_AGAIN: quality_columns.stand_ins(table, rest) if value else [],
        }
        numbers = [i for i in self._of_kind(Kind.NUMBER, rest) if i not in judges]
        values = value or [i for i in numbers if not counts_rows(table, i)] or numbers
        if self.options.quality_column is not None:
            judges = self._given("quality_column")
        elif not (keys and len(values) == 1):
            # Beside several values, or a lone one without a name, "Status" may be that of equipment.
            judging = [i for i in judges if looks_like_quality(table.columns[i].sample, any_codes=True)]
            values, judges = values + [i for i in judges if i not in judging], judging
        roles = {Role.LABEL: filled, Role.VALUE: values, Role.QUALITY: judges, **about}
        roles[Role.COUNTER] = [] if keys else self.counters
        plan: Plan = {i: {"role": role} for role, own in roles.items() for i in own}
        return plan | {i: {"role": Role.TAG, "order": order} for order, i in enumerate(keys, start=1)}

    def _qualities(self, columns: list[int]) -> list[int]:
        codes_given = self.options.good_quality is not None
        return quality_columns.long_qualities(self.table, columns, codes_given=codes_given)

    def _is_numbered(self, i: int, has_value: bool) -> bool:
        """Say whether a column may name tags, analyses or sample points by their numbers."""
        name = key(self.names[i])
        headed = name in words.SAMPLE_POINT + words.TAG_ONLY + words.ANALYSIS
        headed = headed and (has_value or "sampl" in name)
        return headed and (name in words.TAG_ONLY or all(map(str.isdecimal, self.table.columns[i].sample)))

    def _recurs(self, i: int, analyses: list[int]) -> bool:
        """Tell the names of products, which are analysed again and again, from the numbers of samples."""
        rows = self.table.any_filled(columns := [i, *analyses])
        return len(np.unique(self.table.combined(columns)[rows])) <= _NEW_SAMPLE_SHARE * rows.sum()

    def _labels_rows(self, i: int) -> bool:
        """Say whether a text column is different on nearly every row, as sample numbers and remarks are."""
        if self.kinds[i] is not Kind.TEXT:
            return False
        sample, name = self.table.columns[i].sample, key(self.names[i])
        texts = [text for text in sample if kind_of(text) is Kind.TEXT]
        return (
            name in words.REMARK
            or (name in words.COUNTER and len(set(texts)) == len(sample))
            or (len(texts) == len(sample) >= _FEWEST_REMARKS and len(set(texts)) > _UNIQUE_SHARE * len(texts))
        )
