"""A linear sensor as equations to read, and as a table of coefficients."""

import csv
import io
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.display.text import printable
from softsensor.core.spreadsheet import as_text
from softsensor.online.export.relation import Relation

_HEADER = ("equation", "kind", "name", "lag", "coefficient", "unit")


class _Term(NamedTuple):
    """``kind`` is constant, bias, tag or state."""

    kind: str
    name: str
    lag: int
    coefficient: float


class _Equation(NamedTuple):
    """``kind`` is target, next (a state's next value) or start (its first)."""

    kind: str
    name: str
    terms: list[_Term]


def as_formula(relation: Relation) -> str:
    """Write the equations, a term on each line, and then the tags with their gains and ranges."""
    lines = ["# Soft sensor, in engineering units.", *(f"# {note}" for note in _notes(relation))]
    if relation.states is not None:
        lines.append("# k counts the rows. Start the states s(i) as given for k = 0, from the first row.")
    elif relation.has_memory:
        lines.append("# k counts the rows. Before the first row, take that row to have held.")
    for equation in _equations(relation):
        first, *others = equation.terms
        lines += ["", f"{_left_side(equation, relation)} = {first.coefficient!r}"]
        for term in others:
            sign = "-" if term.coefficient < 0 else "+"
            lines.append(f"    {sign} {abs(term.coefficient)!r}{_factor(term, equation, relation)}")
    return "\n".join([*lines, "", *_legend(relation)]) + "\n"


def as_table(relation: Relation) -> str:
    """Write CSV with a row for each term. An equation is the sum of coefficient × value over its rows."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(_HEADER)
    for equation in _equations(relation):
        name = equation.name if equation.kind == "target" else f"{equation.kind} {equation.name}"
        for term in equation.terms:
            unit = _unit(relation, equation, term)
            writer.writerow(
                [as_text(name), term.kind, as_text(term.name), term.lag, term.coefficient, as_text(unit)]
            )
    writer.writerows(["", "note", as_text(note), "", "", ""] for note in _notes(relation))
    return text.getvalue()


def _notes(relation: Relation) -> list[str]:
    notes = list(relation.notes)
    for target, (low, high) in zip(relation.targets, relation.bounds.T.tolist(), strict=True):
        limits = [f"{word} {x!r}" for word, x in (("at least", low), ("at most", high)) if np.isfinite(x)]
        if limits:
            notes.append(
                f"The equation has no limits. The sensor keeps {_quoted(target)} {' and '.join(limits)}."
            )
    return [
        *map(printable, notes),
        "Left out: the laboratory update (the bias stays at its value at export until you change it),",
        "the intervals, the status, and the detection and replacement of dead, frozen and faulty sensors.",
    ]


def _equations(relation: Relation) -> Iterator[_Equation]:
    states = relation.states
    names = [] if states is None else [f"s({i + 1})" for i in range(len(states.constant))]
    for j, target in enumerate(relation.targets):
        terms = [_constant(relation.constant[j]), _Term("bias", "", 0, float(relation.bias[j]))]
        for lag, weights in enumerate(relation.weights[j]):
            terms += _terms("tag", relation.tags, weights, lag)
        if states is not None:
            terms += _terms("state", names, states.readout[j])
        yield _Equation("target", target, terms)
    if states is None:
        return
    for i, name in enumerate(names):
        terms = _terms("state", names, states.transition[i]) + _terms("tag", relation.tags, states.drive[i])
        yield _Equation("next", name, [_constant(states.constant[i]), *terms])
    for i, name in enumerate(names):
        terms = _terms("tag", relation.tags, states.rest[i])
        yield _Equation("start", name, [_constant(states.rest_constant[i]), *terms])


def _constant(value: float) -> _Term:
    return _Term("constant", "", 0, float(value))


def _terms(kind: str, names: list[str], coefficients: Array, lag: int = 0) -> list[_Term]:
    pairs = zip(names, coefficients.tolist(), strict=True)
    return [_Term(kind, name, lag, coefficient) for name, coefficient in pairs if coefficient]


def _quoted(name: str) -> str:
    """Quote a name that could be taken for arithmetic, as historians' formula languages do."""
    if re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
        return name
    return "'" + printable(name).replace("'", "''") + "'"


def _left_side(equation: _Equation, relation: Relation) -> str:
    if equation.kind == "target":
        return _quoted(equation.name) + ("[k]" if relation.has_memory else "")
    return equation.name + ("[k+1]" if equation.kind == "next" else "[0]")


def _factor(term: _Term, equation: _Equation, relation: Relation) -> str:
    if term.kind == "bias":
        return "  # bias"
    name = _quoted(term.name) if term.kind == "tag" else term.name
    row = "[0]" if equation.kind == "start" else f"[k-{term.lag}]" if term.lag else "[k]"
    return f" * {name}{row if relation.has_memory else ''}"


def _unit(relation: Relation, equation: _Equation, term: _Term) -> str:
    above = relation.units.get(equation.name, "") if equation.kind == "target" else ""
    below = relation.units.get(term.name, "") if term.kind == "tag" else ""
    return f"{above} per {below}".strip() if below else above


def _legend(relation: Relation) -> list[str]:
    gains = relation.weights.sum(axis=1)
    if relation.states is not None:
        gains = gains + relation.states.readout @ relation.states.rest
    units = {name: printable(unit) for name, unit in relation.units.items()}
    titles = [_quoted(name) + (f" ({units[name]})" if name in units else "") for name in relation.targets]
    rows = [["Tag", "Unit", "Lowest", "Highest", *titles]]
    for i, tag in enumerate(relation.tags):
        numbers = (relation.low[i], relation.high[i], *gains[:, i])
        rows.append([_quoted(tag), units.get(tag, ""), *(f"{number:.6g}" for number in numbers)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    title = "The training range with its margin, and the steady-state gains:"
    return [f"# {line}" for line in (title, *lines)]
