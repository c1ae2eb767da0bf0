"""Finding a model's table on a sheet, among titles, units and remarks, by the names of its signals."""

import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np
import pandas as pd
import pyarrow as pa

from softsensor.core.errors import DataWarning, InputError
from softsensor.core.lti.system import LinearSystem
from softsensor.core.names import as_names, listing
from softsensor.historian.values.numbers import numeral, proven_marks
from softsensor.historian.vocabulary import is_summary
from softsensor.plants.step_models.cells import folded, is_blank, read_number, unit_of

Line = list[str]

_CLOCKS = ("time", "step", "sample")
_UNIT_AT_END = re.compile(r"\s*[(\[][^(\[]*[)\]]$")


@dataclass(frozen=True)
class Sheet:
    """The ``rows`` of a spreadsheet as text, and the ``causes`` and ``responses`` that it should relate."""

    rows: Sequence[Line]
    causes: Sequence[str]
    responses: Sequence[str]

    @cached_property
    def lines(self) -> list[Line]:
        """The rows that are not empty, all of one length, with signals spelled as the study spells them."""
        lines = [line for line in self.rows if any(line)]
        width, written = max(map(len, lines), default=0), {cell for line in lines for cell in line}
        signals = [*self.causes, *self.responses]
        # A name in another case is that signal only if it is no state, which would label a row and a column.
        labels = Counter(cell for line in lines for cell in line)
        counts = Counter(map(_folded, signals))
        loose = {_folded(name): name for name in signals if counts[_folded(name)] == 1}

        def spelled(cell: str) -> str:
            name = loose.get(_folded(cell)) or loose.get(_folded(_UNIT_AT_END.sub("", cell)))
            is_state = labels[cell] == 2 and labels[name or ""] == 1
            return cell if name is None or cell in signals or is_state else name

        names = {cell: spelled(cell) for cell in written}
        return [[names[cell] for cell in line] + [""] * (width - len(line)) for line in lines]

    def element_table(self) -> pd.DataFrame | None:
        """Return a table with rows or columns for the elements; None if the sheet holds a matrix instead."""
        by_row = self._row_for_each_element()
        return self._column_for_each_element() if by_row is None else by_row

    def matrix(self) -> LinearSystem:
        """Read steady gains, or ``[A B; C D]``, in which a state labels both a row and a column."""
        lines = self.lines
        if len(lines) < 2 or len(lines[0]) < 2:
            raise InputError("It needs a header that names the causes, then a named row for each response.")
        turned = [list(line) for line in zip(*lines, strict=True)]
        if _most_names(turned, self.causes)[1] + _most_names(lines, self.responses)[1] > (
            _most_names(lines, self.causes)[1] + _most_names(turned, self.responses)[1]
        ):
            lines, turned = turned, lines
        top, left = _most_names(lines, self.causes)[0], _most_names(turned, self.responses)[0]
        header, body = lines[top], [line for line in lines[top + 1 :] if line[left]]
        # A "Unit" row may cross a "Unit" column, but holds no number there.
        states = [
            line[left]
            for line in body
            if line[left] in _except(header, [left]) and any(map(_is_number, _except(line, [left])))
        ]
        if both := [name for name in states if name in (*self.causes, *self.responses)]:
            raise InputError(
                f"{listing(both)} labels both a row and a column, which makes it a state and not a signal. "
                "Give the signal a row or a column of its own, under a name that no state has."
            )
        # Without any known name, every label is kept, so that the message can say what the sheet has.
        rows = _kept(body, left, [*states, *self.responses])
        places = _kept(list(enumerate(header)), 1, [*states, *self.causes], skip=header[left])
        if not rows:
            raise InputError(f"No row is named after a response, such as {listing(self.responses, 3)}.")
        if len({line[left] for line in rows}) < len(rows):
            raise InputError(
                "A response has two rows. For time constants and dead times beside the gains, give a row to "
                "each element, under the headings output, input, gain, time_constant and dead_time."
            )
        columns = as_names([name for _, name in places], "column")
        mark = _decimal_mark(line[k] for line in rows for k, _ in places)
        values = [_values(line, header, left, [k for k, _ in places], mark) for line in rows]
        whole = LinearSystem.static(
            np.reshape(values, (len(rows), -1)), columns, [line[left] for line in rows]
        )
        causes, responses = ([n for n in names if n not in states] for names in (whole.inputs, whole.outputs))
        A, B, C, D = (whole.select(r, c).D for r in (states, responses) for c in (states, causes))
        return LinearSystem(A, B, C, D, causes, responses)

    def _row_for_each_element(self) -> pd.DataFrame | None:
        pairs = [
            (k, (line.index(response), line.index(cause)))
            for k, line in enumerate(self.lines)
            for response in set(line).intersection(self.responses)
            for cause in set(line).intersection(self.causes)
        ]
        if not pairs:
            return None
        named = Counter(place for _, place in pairs).most_common(1)[0][0]
        first = next(k for k, place in pairs if place == named)
        numeric = [k for k, cell in enumerate(self.lines[first]) if _is_number(cell) and k not in named]
        if not numeric:
            return None
        if not first:
            raise InputError("It needs a header, such as output, input, gain, time_constant, dead_time.")
        top = max(range(first), key=lambda k: sum(bool(self.lines[k][j]) for j in (*named, *numeric)))
        header, body = self._with_units(top, numeric)
        body = [
            line
            for line in body
            if line != self.lines[top]
            and not self._is_summary([line[k] for k in named if line[k]])
            and (line[named[1]] in self.causes or any(map(_is_number, _except(line, named))))
        ]
        for above, line in zip([[""] * len(header), *body], body, strict=False):
            # A merged cell names the output, or the input, on the first of its rows alone.
            if sum(not line[k] for k in named) == 1:
                for k in named:
                    line[k] = line[k] or above[k]
        self._warn_of_strangers({(line[named[0]], line[named[1]]) for line in body})
        return _frame(header, body, named)

    def _is_summary(self, names: Line) -> bool:
        """Say whether a row's names are only a label such as "Total", which would pass for a merged cell."""
        return len(names) == 1 and is_summary(names[0]) and names[0] not in (*self.causes, *self.responses)

    def _column_for_each_element(self) -> pd.DataFrame | None:
        elements = {_folded(f"{i}/{j}"): f"{i}/{j}" for i in self.responses for j in self.causes}
        for top, line in enumerate(self.lines):
            # The output and the input stand in one heading, or in two rows whose upper cells may be merged.
            above = self.lines[top - 1] if top else line
            merged = accumulate(above, _merged)
            spellings = ([b, f"{a}/{b}", f"{b}/{a}"] for a, b in zip(merged, line, strict=True))
            named = {
                k: elements[_folded(each)]
                for k, ways in enumerate(spellings)
                for each in ways
                if _folded(each) in elements
            }
            if named and not any(map(_is_number, line)):
                break
        else:
            return None
        header, body = self._with_units(top, list(named))
        if _most_names([[], *body], self.responses)[1]:
            return None
        _refuse_overflow(header, body, 0)
        self._warn_of_strangers(
            {tuple(name.split("/")) for name in (*named.values(), *line) if name.count("/") == 1}
        )
        body = [each for each in body if any(_is_number(each[k]) for k in named)]
        for k, (upper, cell) in enumerate(zip(accumulate(above, _merged), line, strict=True)):
            # Elements of signals that the study does not name may be its disturbances and measurements.
            if k not in named and k > min(named) and cell and body and _is_number(body[0][k]):
                pair = f"{cell}/{upper}" if set(above) & set(self.causes) else f"{upper}/{cell}"
                named[k] = cell if "/" in line[min(named)] else pair
        for k, heading in enumerate(header):
            leads = k < min(named) and "/" not in line[k] and all(_is_number(each[k]) for each in body)
            if leads or folded(heading) in _CLOCKS:
                named[k] = heading or above[k] or "step"
        return _frame(list(named.values()), [[each[k] for k in named] for each in body], ())

    def _with_units(self, top: int, numeric: Sequence[int]) -> tuple[Line, list[Line]]:
        """Return the header, with the units of the row below it in brackets, and the rows that follow."""
        header, *body = ([*line] for line in self.lines[top:])
        if body and not any(_is_number(body[0][k]) for k in numeric) and set(body[0]).isdisjoint(self.causes):
            units = [unit_of(cell) or cell for cell in body.pop(0)]
            header = [
                name if is_blank(unit) or unit_of(name) or not name else f"{name} ({unit})"
                for name, unit in zip(header, units, strict=True)
            ]
        return header, body

    def _warn_of_strangers(self, elements: set[tuple[str, ...]]) -> None:
        """An element that is absent counts as zero, so a misspelt name would pass unseen."""
        holes = [(i, j) for i in self.responses for j in self.causes if (i, j) not in elements]
        for i, j in sorted(elements):
            fills = [
                hole
                for hole in holes
                if (hole[0] == i and j not in self.causes) or (hole[1] == j and i not in self.responses)
            ]
            if fills:
                warnings.warn(
                    f"The model has an element from {j!r} to {i!r}, which the study does not name, and none "
                    f"from {fills[0][1]!r} to {fills[0][0]!r}, which therefore counts as zero. Check the "
                    "spelling.",
                    DataWarning,
                    stacklevel=2,
                )
                return


def _folded(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def _merged(last: str, cell: str) -> str:
    return cell or last


def _is_number(cell: str) -> bool:
    return any((found := numeral(cell, mark)) is not None and not found.unit for mark in ".,")


def _except(line: Line, places: Sequence[int]) -> Line:
    return [cell for k, cell in enumerate(line) if k not in places]


def _most_names(lines: Sequence[Line], names: Sequence[str]) -> tuple[int, int]:
    """Return the first line with the most of the names, and how many it has."""
    counts = [len(set(line).intersection(names)) for line in lines]
    return counts.index(max(counts)), max(counts)


def _kept(items: list, label: int, known: Sequence[str], skip: str = "") -> list:
    wanted = [item for item in items if item[label] in known]
    return wanted or [item for item in items if item[label] not in ("", skip)]


def _decimal_mark(cells: Iterable[str]) -> str | None:
    marks = proven_marks(pa.chunked_array([list(cells)], pa.string()))
    return marks.pop() if len(marks) == 1 else None


def _plain(cell: str, mark: str | None) -> str:
    """Return a number without its thousands separators and with a decimal point; other text as it is."""
    found = numeral(cell, mark or ("," if cell.rfind(",") > cell.rfind(".") else "."))
    return cell if found is None or found.unit or found.censor else repr(found.value)


def _values(line: Line, header: Line, left: int, places: list[int], mark: str | None) -> list[float]:
    _refuse_overflow(header, [line], left)
    if places and not any(line[places[-1] :]):
        count = sum(bool(line[k]) for k in places)
        raise InputError(f"The row {line[left]!r} has {count} values for {len(places)} columns.")
    values = []
    for k in places:
        if not _is_number(line[k]):
            raise InputError(f"Row {line[left]!r}, column {header[k]!r} holds {line[k]!r}; give a number.")
        values.append(read_number(_plain(line[k], mark), f"Row {line[left]!r}, column {header[k]!r}"))
    return values


def _refuse_overflow(header: Line, body: Sequence[Line], label: int) -> None:
    """A number beyond the last heading means that the row's cells have slipped, as at a decimal comma."""
    end = max(k for k, name in enumerate(header) if name) + 1
    for line in body:
        if any(map(_is_number, line[end:])):
            raise InputError(
                f"The row {line[label]!r} has more values than there are headings. If its numbers have "
                "decimal commas, separate the columns with semicolons."
            )


def _frame(header: Line, body: list[Line], named: Sequence[int]) -> pd.DataFrame:
    _refuse_overflow(header, body, min(named, default=0))
    numeric = [k for k in range(len(header)) if k not in named]
    mark = _decimal_mark(line[k] for line in body for k in numeric if _is_number(line[k]))
    cells = [[_plain(cell, mark) if k in numeric else cell for k, cell in enumerate(line)] for line in body]
    return pd.DataFrame(cells, columns=header, dtype=object).iloc[
        :, [k for k, name in enumerate(header) if name]
    ]
