"""A linear sensor as an IEC 61131-3 Structured Text function block."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np

from softsensor.core.arrays import Array
from softsensor.online.export.relation import Relation, States

_LONGEST_NAME = 24
_TERMS_IN_A_STATEMENT = 20
_STARTED = "started : BOOL := FALSE;"
_SPECIAL = re.compile(r"""[*{}'"$]|/(?=/)""")


@dataclass(frozen=True)
class _Code:
    """The part of a block that depends on the kind of model. ``body`` computes the outputs."""

    variables: list[str]
    body: list[str]


def as_structured_text(relation: Relation, name: str) -> str:
    """Write a function block ``FB_<name>`` with an input for each tag and an output for each target."""
    # The prefixes keep every name clear of the language's many reserved words, such as AT and TIME.
    inputs = [f"in_{word}" for word in _identifiers(relation.tags)]
    targets = _identifiers(relation.targets)
    outputs, biases = [f"out_{word}" for word in targets], [f"bias_{word}" for word in targets]
    starts = {v: f"{_real(c)} + {b}" for v, c, b in zip(outputs, relation.constant, biases, strict=True)}
    if relation.states is not None:
        code = _filter(relation, relation.states, inputs, starts)
    else:
        code = (_lagged if relation.has_memory else _static)(relation, inputs, starts)

    given = [f"{v} : LREAL; {_about(relation, tag)}" for v, tag in zip(inputs, relation.tags, strict=True)]
    given += [f"{v} : LREAL := {_real(b)};" for v, b in zip(biases, relation.bias, strict=True)]
    if relation.has_memory:
        given.append("restart : BOOL; (* start again, as if these inputs had always held *)")
    found = [f"{v} : LREAL; {_about(relation, t)}" for v, t in zip(outputs, relation.targets, strict=True)]
    found += [
        "valid : BOOL; (* FALSE while an input is not a number; the outputs then hold *)",
        "covered : BOOL; (* FALSE while an input is outside the range that training covers *)",
    ]
    lines = [
        *(_comment(note) for note in ("Soft sensor, in engineering units.", *relation.notes)),
        f"FUNCTION_BLOCK FB_{_identifiers([name])[0]}",
        *_section("VAR_INPUT", given),
        *_section("VAR_OUTPUT", found),
        *_section("VAR", code.variables),
        "",
        *_checks(relation, inputs),
        "IF valid THEN",
        *_indented(code.body),
        "END_IF;",
        "END_FUNCTION_BLOCK",
    ]
    return "\n".join(lines) + "\n"


def _checks(relation: Relation, inputs: list[str]) -> list[str]:
    lines = ["valid := TRUE;", *(f"valid := valid AND (ABS({name}) < 1.0E+30);" for name in inputs)]
    lines.append("covered := valid;")
    for name, low, high in zip(inputs, relation.low, relation.high, strict=True):
        if np.isfinite(low):
            lines.append(f"covered := covered AND ({name} >= {_real(low)}) AND ({name} <= {_real(high)});")
    return lines


def _static(relation: Relation, inputs: list[str], starts: dict[str, str]) -> _Code:
    sums = zip(starts.items(), relation.weights[:, 0], strict=True)
    return _Code([], [line for start, weights in sums for line in _sum(*start, weights, inputs)])


def _lagged(relation: Relation, inputs: list[str], starts: dict[str, str]) -> _Code:
    _, lags, tags = relation.weights.shape
    body = [
        "(* x[k, i] is input i as it was k rows ago *)",
        *_loop("k", f"{lags - 1} TO 1 BY -1", _loop("i", f"1 TO {tags}", ["x[k, i] := x[k - 1, i];"])),
        *(f"x[0, {i}] := {name};" for i, name in enumerate(inputs, 1)),
        *_on_start(_loop("k", f"1 TO {lags - 1}", _loop("i", f"1 TO {tags}", ["x[k, i] := x[0, i];"]))),
    ]
    past = [f"x[{k}, {i + 1}]" for k in range(lags) for i in range(tags)]
    for start, weights in zip(starts.items(), relation.weights, strict=True):
        body += _sum(*start, weights.ravel(), past)
    return _Code([f"x : ARRAY[0..{lags - 1}, 1..{tags}] OF LREAL;", "i, k : DINT;", _STARTED], body)


def _filter(relation: Relation, states: States, inputs: list[str], starts: dict[str, str]) -> _Code:
    size = len(states.constant)
    now, coming = ([f"{name}[{i + 1}]" for i in range(size)] for name in ("state", "coming"))
    rest, outputs, update = [], [], []
    for i in range(size):
        rest += _sum(coming[i], _real(states.rest_constant[i]), states.rest[i], inputs)
        weights = np.concatenate([states.drive[i], states.transition[i]])
        update += _sum(coming[i], _real(states.constant[i]), weights, inputs + now)
    for j, start in enumerate(starts.items()):
        outputs += _sum(*start, np.concatenate([relation.weights[j, 0], states.readout[j]]), inputs + now)
    body = [*_on_start(rest), *_loop("i", f"1 TO {size}", ["state[i] := coming[i];"]), *outputs, *update]
    return _Code([f"state, coming : ARRAY[1..{size}] OF LREAL;", "i : DINT;", _STARTED], body)


def _sum(result: str, start: str, weights: Array, names: list[str]) -> list[str]:
    """Write ``result := start + Σ weight * name``, in statements short enough for any compiler."""
    pairs = zip(weights.tolist(), names, strict=True)
    terms = [f"    {'-' if w < 0 else '+'} {_real(abs(w))} * {name}" for w, name in pairs if w]
    lines = []
    for first in range(0, len(terms) or 1, _TERMS_IN_A_STATEMENT):
        lines += [f"{result} := {result if first else start}", *terms[first : first + _TERMS_IN_A_STATEMENT]]
        lines[-1] += ";"
    return lines


def _on_start(body: list[str]) -> list[str]:
    return ["IF restart OR NOT started THEN", *_indented([*body, "started := TRUE;"]), "END_IF;"]


def _loop(counter: str, span: str, body: list[str]) -> list[str]:
    return [f"FOR {counter} := {span} DO", *_indented(body), "END_FOR;"]


def _section(keyword: str, lines: list[str]) -> list[str]:
    return [keyword, *_indented(lines), "END_VAR"] if lines else []


def _indented(lines: list[str]) -> list[str]:
    return [f"    {line}" for line in lines]


def _real(value: float) -> str:
    """Write the shortest literal that gives the same double. The standard demands a decimal point."""
    digits, _, exponent = repr(float(value)).partition("e")
    return digits + ("" if "." in digits else ".0") + (f"E{exponent}" if exponent else "")


def _identifiers(names: Sequence[str]) -> list[str]:
    """Return a legal word for each name. They differ in more than case, which the language ignores."""
    words: list[str] = []
    for name in names:
        plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
        stem = "_".join(re.findall("[A-Za-z0-9]+", plain))[:_LONGEST_NAME].rstrip("_") or "tag"
        taken = {word.lower() for word in words}
        candidates = (stem if k == 1 else f"{stem}_{k}" for k in count(1))
        words.append(next(word for word in candidates if word.lower() not in taken))
    return words


def _about(relation: Relation, name: str) -> str:
    return _comment(f"{name} [{relation.units[name]}]" if name in relation.units else name)


def _comment(text: str) -> str:
    """Write ASCII in which nothing can end the comment, or open another, a pragma or a string."""
    plain = text.replace("°", "deg").encode("unicode_escape").decode()
    return "(* " + _SPECIAL.sub(lambda found: rf"\x{ord(found[0]):02x}", plain) + " *)"
