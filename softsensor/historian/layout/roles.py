"""The second step of detection: choosing the candidate that accounts best for a table's cells."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from softsensor.core.errors import InputError
from softsensor.core.names import listing
from softsensor.historian import vocabulary as words
from softsensor.historian.description import ColumnBlock, Role, TableDescription
from softsensor.historian.files.cells import Cells, CellTable, column_letter
from softsensor.historian.files.other_tables import summary_beside
from softsensor.historian.layout.candidates import Candidate, Plan, Survey
from softsensor.historian.layout.time_columns import is_result_time
from softsensor.historian.options import ROLE_OPTIONS, Ambiguous, ReadOptions, several
from softsensor.historian.parsing.tag_names import with_naming
from softsensor.historian.parsing.tag_splitting import LABELS_PER_TIME, Labelling
from softsensor.historian.timestamps.dates import read_date
from softsensor.historian.timestamps.parsing import numbers_in
from softsensor.historian.values.kinds import data_rows
from softsensor.historian.vocabulary import key

# The numbers below are round ones, set so that the public exports and the tests' imitations read rightly.
# Two readings whose scores differ by less than this are about as good.
_TIE = 0.05
# What it adds to a score that the labels of a column behave as tag names do, or merely might.
_LIKE_TAGS, _MAYBE_TAGS = 0.3, 0.1
# Tag names take turns: they change on this share of at least this many rows. A state lasts longer.
_CHANGING_SHARE, _FEWEST_TURNS = 0.45, 10
# In a table of at least this many rows, names of which most occur once are those of samples, not of tags.
_FEWEST_FRAGMENTS = 20


def with_roles(whole: CellTable, description: TableDescription, options: ReadOptions) -> TableDescription:
    """Return the description with a role for each column."""
    table, everything = whole.rows(data_rows(whole)), range(len(whole.columns))
    if beside := range(0) if options.layout == "wide" or options.value_column else summary_beside(whole):
        whole.notes.append(f"Left out a table of summaries, from column {column_letter(beside[0])}.")
        table = replace(table, columns=list(table.columns), names=list(table.names), cache={})
        for i in beside:
            table.columns[i], table.names[i] = Cells(table.size), ""
    chosen = _side_by_side(table, description, options) or _best(
        Survey(table, everything, options), description
    )
    plan = chosen.plan | {i: {"role": Role.IGNORED} for i in beside}
    for i in everything:
        if plan.get(i, {}).get("role") in (None, Role.LABEL, Role.COUNTER):
            if not whole.columns[i].sample:
                plan[i] = {"role": Role.EMPTY}
            elif key(table.names[i]) in words.SAMPLE_ID:
                plan[i] = plan.get(i, {}) | {"role": Role.SAMPLE_ID}
    description = description.changed(plan).replace(
        laboratory=options.lab or chosen.laboratory,
        fixed_names=options.tag_column is not None or options.layout == "wide",
    )
    return with_naming(description, whole, shorten=options.tag_column is None)


def _best(survey: Survey, description: TableDescription) -> Candidate:
    """Return the candidate with the best score, or ask if one with other tags is about as good."""
    table, spell = survey.table, survey.options.spell
    if not (candidates := [each for each in survey.candidates() if each.having(Role.VALUE)]):
        raise InputError(
            f"No column of values was found among {listing(map(table.name, survey.kinds))}: they hold only "
            f"times, counts of the rows or free text, as a log of events does. If one holds values, give "
            f"{spell('value_column')}."
        )
    scores = [_score(table, each, description) for each in candidates] if candidates[1:] else [0]
    close = [each for each, score in zip(candidates, scores, strict=True) if score > max(scores) - _TIE]
    guesses = [each.guess for each in close if each.guess is not None]
    if 0 < len(guesses) < len(close):
        name, sample = table.name(guesses[0]), dict.fromkeys(table.columns[guesses[0]].sample)
        unnamed = f" The file has no row of headings; {spell('names')} gives them." * (not any(table.names))
        raise Ambiguous(
            f"The column {name!r} holds {listing(sample, 3)}, which may name a tag on each row or only label "
            f"the rows. Give {spell('tag_column', name)} or {spell('layout', 'wide')}.{unnamed}"
        )
    chosen = candidates[int(np.argmax(scores))]
    if chosen.doubt:
        raise chosen.doubt
    return chosen


def _score(table: CellTable, candidate: Candidate, description: TableDescription) -> float:
    """Add what speaks for a candidate to the share of the values for which its worst list has a place."""
    blocks = description.changed(candidate.plan).blocks()
    score = min(_placed(table, block) for block in blocks) + candidate.support
    return score if candidate.guess is None else score + _like_tags(table, blocks[0], candidate.guess)


def _placed(table: CellTable, block: ColumnBlock) -> float:
    """Return the share of a list's rows of numbers that have a time to themselves within their tag."""
    rows = np.logical_or.reduce([table.columns[i].numeric() for i in block.values])
    if (clock := block.clock()) is None or not rows.any():
        return 1
    timed = rows & table.any_filled(clock.parts)
    places = len(pd.unique(table.combined([*clock.parts, *block.keys])[timed]))
    # A few values at one time are corrections or repeats, and no fault of the reading.
    return (timed.sum() if timed.sum() <= LABELS_PER_TIME * places else places) / rows.sum()


def _like_tags(table: CellTable, block: ColumnBlock, column: int) -> float:
    """Score a column's labels as names of tags, which recur, take turns and set the values apart."""
    labels, distinct = table.columns[column].encoded()
    if table.size >= _FEWEST_FRAGMENTS and len(distinct) > table.size / 2:
        return -1
    if (clock := block.clock()) is None:
        return 0
    alternate = table.size >= _FEWEST_TURNS and np.mean(labels[1:] != labels[:-1]) > _CHANGING_SHARE
    if not (alternate or _starts_again(table, clock.column, labels, len(distinct))):
        return 0
    labelling = Labelling(np.zeros(table.size, np.int8), labels, np.arange(table.size))
    apart = np.mean([labelling.separate(numbers_in(table, i)) for i in block.values[:_FEWEST_TURNS]])
    if len(block.values) == 1 and not apart and table.names[block.values[0]]:
        # These may as well be the crews or the analysts, who mostly sign after the result.
        if column > block.values[0]:
            return 0
        if (numbers_in(table, block.values[0]) % 1 > 0).any():
            return _MAYBE_TAGS
    if len(block.values) == 1:
        # Of several such columns, the finest names the tags. A column of units is coarser.
        return _LIKE_TAGS + _TIE / 2 * (apart - 1 / len(distinct))
    return _MAYBE_TAGS if not any(table.names) else _LIKE_TAGS * (apart > 0.5)


def _starts_again(table: CellTable, time: int, labels: np.ndarray, count: int) -> bool:
    """Say whether each label has one run of rows, and the time turns back where the second begins."""
    changes = np.flatnonzero(labels[1:] != labels[:-1])
    if not 0 < len(changes) == count - 1:
        return False
    dates = [read_date(table.columns[time].cell(row)) for row in (0, changes[0], changes[0] + 1)]
    readings = [[each.midnight(order) + each.clock for each in dates if each] for order in (True, False)]
    return all(dates) and all((end - start) * (after - end) < 0 for start, end, after in readings)


def _side_by_side(table: CellTable, description: TableDescription, options: ReadOptions) -> Candidate | None:
    """Return the reading as several lists, if each has a time and they have tag names of their own."""
    by_number = any(
        str(each).isdecimal() for name in ROLE_OPTIONS for each in several(getattr(options, name))
    )
    if by_number or options.layout == "wide" or table.keys:
        return None
    options = options.replace(layout=None if options.layout == "pairs" else options.layout)
    names = list(map(_without_number, table.names))

    def best(columns: list[int], own: ReadOptions) -> Candidate:
        # An option names a heading, which each list is to find among its own columns.
        view = replace(table, names=[name * (i in columns) for i, name in enumerate(names)])
        return _best(Survey(view, columns, own), description)

    for shared, segments in _cuts(table):
        with suppress(InputError):
            lists = [best(shared + own, options) for own in segments]
            # A list of one sample point does not show that its column names the tags, but its twin does.
            headings = [tuple(names[i] for i in own) for own in segments]
            for n, own in enumerate(segments):
                twins = (each for each, theirs in zip(lists, headings, strict=True) if theirs == headings[n])
                if not lists[n].having(Role.TAG) and (
                    keys := max((t.having(Role.TAG) for t in twins), key=len)
                ):
                    lists[n] = best(shared + own, options.replace(tag_column=[names[i] for i in keys]))
            timed = all(
                any(not is_result_time(table, (i,)) for i in each.having(Role.TIME)) for each in lists
            )
            named = [bool(set(each.having(Role.TAG)) - set(shared)) for each in lists]
            if timed and (all(named) if shared else any(named)):
                return Candidate(_joined(lists, shared), laboratory=any(each.laboratory for each in lists))
    return None


def _joined(lists: Sequence[Candidate], shared: list[int]) -> Plan:
    plan: Plan = {}
    for each in lists:
        before = max((fields["block"] for fields in plan.values()), default=0)
        plan |= {
            i: own | {"block": 0 if i in shared else before + own.get("block", 1)}
            for i, own in each.plan.items()
        }
    return plan


def _without_number(heading: str) -> str:
    """Return "Tag" for "Tag2" or "Tag.1", as the headings of further lists are written."""
    stem = re.sub(r"[._ ]?\d+$", "", heading)
    generic = words.TAG + words.ANALYSIS + words.SAMPLE_POINT + words.VALUE + words.QUALITY + words.UNIT
    return stem if key(stem) in generic or words.names_time(stem) else heading


def _cuts(table: CellTable) -> Iterator[tuple[list[int], list[list[int]]]]:
    """Yield ways to cut a table into shared columns and lists: at empty columns or a recurring heading."""
    headings = [key(_without_number(name)) for name in table.names]
    used = [i for i, cells in enumerate(table.columns) if headings[i] or cells.sample]
    if not any(table.columns[i].codes is not None or "tag" in headings[i] for i in used):
        return

    def between(starts: list[int]) -> list[list[int]]:
        return [[i for i in used if start <= i < end] for start, end in pairwise([*starts, len(headings)])]

    recurring = next((heading for heading in headings if heading and headings.count(heading) > 1), None)
    starts = [i for i, heading in enumerate(headings) if heading == recurring]
    if len(after_gaps := [i for i in used if i - 1 not in used]) > 1:
        yield [], between(after_gaps)
    if starts:
        yield [i for i in used if i < starts[0]], between(starts)
