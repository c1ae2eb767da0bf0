"""A linear sensor as an IEC 61131-3 Structured Text function block."""

import re
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np

from softsensor.core.arrays import Array
from softsensor.online.export.relation import Relation, States

_LONGEST_NAME = 24
_SPECIAL = re.compile(r"""[*{}'"$]|/(?=/)""")


@dataclass(frozen=True)
class _Code:
    """The part of a block that depends on the kind of model. ``body`` computes the outputs."""

    constants: list[str]
    variables: list[str]
    body: list[str]


def as_structured_text(relation: Relation, name: str) -> str:
    """Write a function block ``FB_<name>`` with an input for each tag and an output for each target."""
    # The prefixes keep every name clear of the language's many reserved words, such as AT and TIME.
    inputs = [f"in_{word}" for word in _identifiers(relation.tags)]
    targets = _identifiers(relation.targets)
    outputs, biases = [f"out_{word}" for word in targets], [f"bias_{word}" for word in targets]
    if relation.states is not None:
        code = _filter(relation, relation.states, inputs, outputs, biases)
    else:
        code = (_lagged if relation.has_memory else _static)(relation, inputs, outputs, biases)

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
        *_section("VAR CONSTANT", code.constants),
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


def _static(relation: Relation, inputs: list[str], outputs: list[str], biases: list[str]) -> _Code:
    body = []
    for j, output in enumerate(outputs):
        body.append(f"{output} := {_real(relation.constant[j])} + {biases[j]}")
        for name, weight in zip(inputs, relation.weights[j, 0], strict=True):
            if weight:
                body.append(f"    {'-' if weight < 0 else '+'} {_real(abs(weight))} * {name}")
        body[-1] += ";"
    return _Code([], [], body)


def _lagged(relation: Relation, inputs: list[str], outputs: list[str], biases: list[str]) -> _Code:
    _, lags, tags = relation.weights.shape
    body = [
        "(* x[1, i] is tag i now, x[2, i] one row earlier, and so on *)",
        *_loop("k", f"{lags} TO 2 BY -1", _loop("i", f"1 TO {tags}", ["x[k, i] := x[k - 1, i];"])),
        *(f"x[1, {i}] := {name};" for i, name in enumerate(inputs, 1)),
        *_on_start(_loop("k", f"2 TO {lags}", _loop("i", f"1 TO {tags}", ["x[k, i] := x[1, i];"]))),
    ]
    for j, output in enumerate(outputs):
        add = f"{output} := {output} + WEIGHTS[{j + 1}, k, i] * x[k, i];"
        body.append(f"{output} := {_real(relation.constant[j])} + {biases[j]};")
        body += _loop("k", f"1 TO {lags}", _loop("i", f"1 TO {tags}", [add]))
    variables = [f"x : {_array_type((lags, tags))};", "i, k : DINT;", "started : BOOL := FALSE;"]
    return _Code(_array("WEIGHTS", relation.weights), variables, body)


def _filter(
    relation: Relation, states: States, inputs: list[str], outputs: list[str], biases: list[str]
) -> _Code:
    size, tags = states.drive.shape
    matrices = {
        "START": np.column_stack([states.rest_constant, states.rest]),
        "UPDATE": np.column_stack([states.constant, states.drive, states.transition]),
        "READOUT": np.column_stack([relation.constant, relation.weights[:, 0], states.readout]),
    }

    def product(result: str, matrix: str) -> list[str]:
        rows, columns = matrices[matrix].shape
        add = _loop("i", f"1 TO {columns}", [f"{result}[k] := {result}[k] + {matrix}[k, i] * x[i];"])
        return _loop("k", f"1 TO {rows}", [f"{result}[k] := 0.0;", *add])

    body = [
        "(* x holds 1, the tags and the states *)",
        "x[1] := 1.0;",
        *(f"x[{i}] := {name};" for i, name in enumerate(inputs, 2)),
        *_on_start(product("state", "START")),
        *_loop("k", f"1 TO {size}", [f"x[{tags + 1} + k] := state[k];"]),
        *product("y", "READOUT"),
        *(f"{output} := y[{j + 1}] + {biases[j]};" for j, output in enumerate(outputs)),
        *product("state", "UPDATE"),
    ]
    sizes = {"x": 1 + tags + size, "state": size, "y": len(outputs)}
    variables = [f"{name} : {_array_type((length,))};" for name, length in sizes.items()]
    constants = [line for name, matrix in matrices.items() for line in _array(name, matrix)]
    return _Code(constants, [*variables, "i, k : DINT;", "started : BOOL := FALSE;"], body)


def _on_start(body: list[str]) -> list[str]:
    return ["IF restart OR NOT started THEN", *_indented([*body, "started := TRUE;"]), "END_IF;"]


def _loop(counter: str, span: str, body: list[str]) -> list[str]:
    return [f"FOR {counter} := {span} DO", *_indented(body), "END_FOR;"]


def _section(keyword: str, lines: list[str]) -> list[str]:
    return [keyword, *_indented(lines), "END_VAR"] if lines else []


def _indented(lines: list[str]) -> list[str]:
    return [f"    {line}" for line in lines]


def _array_type(shape: Sequence[int]) -> str:
    return f"ARRAY[{', '.join(f'1..{length}' for length in shape)}] OF LREAL"


def _array(name: str, values: Array) -> list[str]:
    items = textwrap.wrap(", ".join(map(_real, values.ravel())), 100, break_on_hyphens=False)
    return [f"{name} : {_array_type(values.shape)} := [", *_indented(items), "];"]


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
