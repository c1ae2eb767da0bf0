"""A linear sensor as an IEC 61131-3 Structured Text function block."""

from dataclasses import dataclass

import numpy as np

from softsensor.core.arrays import Array
from softsensor.online.export import bias_update
from softsensor.online.export.relation import Relation, States
from softsensor.online.export.syntax import HUGE, comment, identifiers, limited, loop, real, section, when

_TERMS_IN_A_STATEMENT = 20
_STARTED = "started : BOOL := FALSE;"
_LEFT_OUT = (
    "Left out: the laboratory update of the full sensor (this block has a simpler one), the intervals,",
    "the status, and the detection and replacement of dead, frozen and faulty sensors.",
)


@dataclass(frozen=True)
class _Code:
    """The part of a block that depends on the kind of model. ``body`` computes the estimates without bias."""

    variables: list[str]
    body: list[str]


def as_structured_text(relation: Relation, name: str) -> str:
    """Write a function block ``FB_<name>`` with an input for each tag and an output for each target."""
    # The prefixes keep every name clear of the language's many reserved words, such as AT and TIME.
    inputs = [f"in_{word}" for word in identifiers(relation.tags)]
    words = identifiers(relation.targets)
    starts = {
        f"model_{word}": real(constant) for word, constant in zip(words, relation.constant, strict=True)
    }
    if relation.states is not None:
        code = _filter(relation, relation.states, inputs, starts)
    else:
        code = (_lagged if relation.has_memory else _static)(relation, inputs, starts)

    given = [f"{v} : LREAL; {_about(relation, tag)}" for v, tag in zip(inputs, relation.tags, strict=True)]
    if relation.has_memory:
        given.append("restart : BOOL; (* start again, as if these inputs had always held *)")
    found = [f"out_{w} : LREAL; {_about(relation, t)}" for w, t in zip(words, relation.targets, strict=True)]
    found += [
        "valid : BOOL; (* FALSE while an input is not a number; the outputs then hold *)",
        "covered : BOOL; (* FALSE while an input is outside the range that training covers *)",
    ]
    outputs = []
    for word, (low, high) in zip(words, relation.bounds.clip(-HUGE, HUGE).T, strict=True):
        given += [
            f"low_{word} : LREAL := {real(low)}; (* the bounds of the estimate *)",
            f"high_{word} : LREAL := {real(high)};",
        ]
        outputs += [
            f"out_{word} := model_{word} + bias_{word} + correction_{word};",
            *limited(f"out_{word}", f"low_{word}", f"high_{word}"),
        ]
    update = bias_update.write(relation, words)
    lines = [
        *map(comment, ("Soft sensor, in engineering units.", *relation.notes, *update.notes, *_LEFT_OUT)),
        f"FUNCTION_BLOCK FB_{identifiers([name])[0]}",
        *section("VAR_INPUT", given + update.inputs),
        *section("VAR_OUTPUT", found + update.outputs),
        *section("VAR", [*(f"{model} : LREAL;" for model in starts), *code.variables, *update.variables]),
        "",
        *_checks(relation, inputs),
        *when("valid", code.body),
        *update.body,
        *when("valid", outputs),
        "END_FUNCTION_BLOCK",
    ]
    return "\n".join(lines) + "\n"


def _checks(relation: Relation, inputs: list[str]) -> list[str]:
    lines = ["valid := TRUE;", *(f"valid := valid AND (ABS({name}) < {real(HUGE)});" for name in inputs)]
    lines.append("covered := valid;")
    for name, low, high in zip(inputs, relation.low, relation.high, strict=True):
        if np.isfinite(low):
            lines.append(f"covered := covered AND ({name} >= {real(low)}) AND ({name} <= {real(high)});")
    return lines


def _static(relation: Relation, inputs: list[str], starts: dict[str, str]) -> _Code:
    sums = zip(starts.items(), relation.weights[:, 0], strict=True)
    return _Code([], [line for start, weights in sums for line in _sum(*start, weights, inputs)])


def _lagged(relation: Relation, inputs: list[str], starts: dict[str, str]) -> _Code:
    _, lags, tags = relation.weights.shape

    def copy_row(to: str, source: str) -> list[str]:
        return loop("i", range(1, tags + 1), lambda i: [f"x[{to}, {i}] := x[{source}, {i}];"])

    body = [
        "(* x[k, i] is input i as it was k rows ago *)",
        *loop("k", range(lags - 1, 0, -1), lambda k: copy_row(k, "k - 1" if k == "k" else "0")),
        *(f"x[0, {i}] := {name};" for i, name in enumerate(inputs, 1)),
        *_on_start(loop("k", range(1, lags), lambda k: copy_row(k, "0"))),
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
        rest += _sum(coming[i], real(states.rest_constant[i]), states.rest[i], inputs)
        weights = np.concatenate([states.drive[i], states.transition[i]])
        update += _sum(coming[i], real(states.constant[i]), weights, inputs + now)
    for j, start in enumerate(starts.items()):
        outputs += _sum(*start, np.concatenate([relation.weights[j, 0], states.readout[j]]), inputs + now)
    advance = loop("i", range(1, size + 1), lambda i: [f"state[{i}] := coming[{i}];"])
    body = [*_on_start(rest), *advance, *outputs, *update]
    return _Code([f"state, coming : ARRAY[1..{size}] OF LREAL;", "i : DINT;", _STARTED], body)


def _sum(result: str, start: str, weights: Array, names: list[str]) -> list[str]:
    """Write ``result := start + Σ weight * name``, in statements short enough for any compiler."""
    pairs = zip(weights.tolist(), names, strict=True)
    terms = [f"    {'-' if w < 0 else '+'} {real(abs(w))} * {name}" for w, name in pairs if w]
    lines = []
    for first in range(0, len(terms) or 1, _TERMS_IN_A_STATEMENT):
        lines += [f"{result} := {result if first else start}", *terms[first : first + _TERMS_IN_A_STATEMENT]]
        lines[-1] += ";"
    return lines


def _on_start(body: list[str]) -> list[str]:
    return when("restart OR NOT started", [*body, "started := TRUE;"])


def _about(relation: Relation, name: str) -> str:
    return comment(f"{name} [{relation.units[name]}]" if name in relation.units else name)
