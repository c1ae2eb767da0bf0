"""The function block's bias update from a laboratory value, with limits on what one result can do."""

from typing import NamedTuple

from softsensor.online.export.relation import Relation
from softsensor.online.export.syntax import HUGE, limited, real, when

# In half-widths of the sensor's interval. One result, however wrong, moves the estimate by no more than
# its usual error; a result, or a total correction, of ten times that calls for a person.
_LARGEST_STEP = 1.0
_LARGEST_ERROR = 10.0
# For a model that follows the results by itself, and so has no gain of its own: a customary DCS setting.
_USUAL_GAIN = 0.3


class UpdateLines(NamedTuple):
    """The lines that the update adds to each part of the block."""

    notes: list[str]
    inputs: list[str]
    outputs: list[str]
    variables: list[str]
    body: list[str]


def write(relation: Relation, words: list[str]) -> UpdateLines:
    """Return the update of the targets called ``words``. Their estimates without bias are ``model_*``."""
    rows = relation.update.rows
    update = UpdateLines(
        notes=[
            "To update the bias, set lab_ to the result and age_ to the number of calls since the sample was",
            "drawn, then raise update_. Age counts calls, so call the block at a fixed interval.",
        ],
        inputs=[],
        outputs=[],
        variables=["newest, stored, slot : DINT;", "miss, change : LREAL;", "usable : BOOL;"],
        body=[
            "(* past_ is a ring of the estimates without bias, of which the newest is from this call *)",
            "newest := newest + 1;",
            f"IF newest >= {rows} THEN newest := 0; END_IF;",
            f"IF stored < {rows} THEN stored := stored + 1; END_IF;",
        ],
    )
    for target, word in enumerate(words):
        update.inputs.extend(_inputs(relation, target, word))
        update.outputs.append(f"correction_{word} : LREAL; (* what the results have added to the bias *)")
        update.outputs.append(f"rejected_{word} : BOOL; (* the latest result was not used *)")
        update.variables.extend([f"past_{word} : ARRAY[0..{rows - 1}] OF LREAL;", f"raised_{word} : BOOL;"])
        update.body.extend(_statements(word, rows))
    return update


def _inputs(relation: Relation, target: int, word: str) -> list[str]:
    settings, bias = relation.update, relation.bias[target]
    width, max_bias = settings.half_width[target], settings.max_bias[target]
    if max_bias >= HUGE:
        max_bias = abs(bias) + _LARGEST_ERROR * width
    numbers = {
        "bias": (bias, "the bias at export"),
        "gain": (settings.gain[target] or _USUAL_GAIN, "the share of a result's error that is corrected"),
        "max_step": (_LARGEST_STEP * width, "the most that one result moves the estimate"),
        "max_error": (_LARGEST_ERROR * width, "a result further than this from the estimate is rejected"),
        "max_bias": (max_bias, "results take the bias plus the correction no further than this from zero"),
    }
    return [
        *(
            f"{name}_{word} : LREAL := {real(value)}; (* {about} *)"
            for name, (value, about) in numbers.items()
        ),
        f"lab_{word} : LREAL; (* a laboratory result *)",
        f"age_{word} : DINT; (* how many calls ago its sample was drawn *)",
        f"update_{word} : BOOL; (* a rising edge takes the result in *)",
    ]


def _statements(w: str, rows: int) -> list[str]:
    compare = [
        f"slot := newest - age_{w};",
        f"IF slot < 0 THEN slot := slot + {rows}; END_IF;",
        f"miss := lab_{w} - past_{w}[slot] - bias_{w} - correction_{w};",
        f"usable := (ABS(miss) <= max_error_{w}) AND (ABS(past_{w}[slot]) < {real(HUGE)});",
    ]
    correct = [
        f"change := gain_{w} * miss;",
        *limited("change", f"-max_step_{w}", f"max_step_{w}"),
        f"correction_{w} := correction_{w} + change;",
        *limited(f"correction_{w}", f"-max_bias_{w} - bias_{w}", f"max_bias_{w} - bias_{w}"),
    ]
    take = [
        f"usable := (age_{w} >= 0) AND (age_{w} < stored);",
        f"usable := usable AND (lab_{w} >= low_{w}) AND (lab_{w} <= high_{w});",
        *when("usable", compare),
        *when("usable", correct),
        f"rejected_{w} := NOT usable;",
    ]
    return [
        f"past_{w}[newest] := {real(HUGE)};",
        f"IF valid THEN past_{w}[newest] := model_{w}; END_IF;",
        *when(f"update_{w} AND NOT raised_{w}", take),
        f"raised_{w} := update_{w};",
    ]
