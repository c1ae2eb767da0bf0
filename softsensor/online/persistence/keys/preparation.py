"""The preparation of raw readings, and its running state."""

from typing import Any

import numpy as np

from softsensor.core.schema import read_range
from softsensor.historian.options import several
from softsensor.historian.signals import Export
from softsensor.historian.timestamps.microseconds import duration
from softsensor.online.persistence.migration import Node, Saved
from softsensor.preparation.conditions import Condition, parse_condition
from softsensor.preparation.exclusions import Cut
from softsensor.preparation.readings import Readings
from softsensor.preparation.recipe import Recipe
from softsensor.preparation.recording import Recording, TagRecording
from softsensor.preparation.rules import NO_SIGNAL, Preparation
from softsensor.preparation.service.feed import Feed

SAVED = [
    Saved(
        "Preparation",
        Preparation,
        "How raw readings become rows",
        "tags limits conditions hold recording cuts held_targets beside_tags recipe waived",
    ),
    Saved("Condition", Condition, "What must hold for a row to have an estimate", "tag comparison value"),
    Saved("Cut", Cut, "An excluded period or sample", "label reason start end names sample_id"),
    Saved(
        "Recording", Recording, "How the historian recorded the tags", "step tags usual_gap own_rows shared"
    ),
    Saved("TagRecording", TagRecording, "How it recorded one tag", "hold usual_gap dense straight"),
    Saved("Recipe", Recipe, "How the training files were read", "reading lab_reading data lab signals"),
    Saved(
        "Feed",
        Feed,
        "Where the sensor stands in its raw readings",
        "trained_until settled_until readings analyses provisional gaps last_output estimates_checksum",
    ),
    Saved(
        "Readings",
        Readings,
        "Readings that later rows still depend on",
        "names columns times values quality holds",
    ),
]


def out_of_metadata(sensor: Node) -> None:
    """In format 2, the commands kept the preparation and its state as ``metadata["exports"]``."""
    if "engine" not in sensor:
        return
    sensor.update(preparation=None, feed=Feed(), record={})
    kept = sensor.get("metadata", {}).get("exports")
    if not isinstance(kept, dict) or "settled_until" not in kept:
        return
    sensor["metadata"] = {key: value for key, value in sensor["metadata"].items() if key != "exports"}
    readings = Readings.of(())
    if kept["recording"]:
        sensor["preparation"], conditions = _preparation(kept, sensor["engine"])
        readings = _readings(kept["readings"], sensor["preparation"], conditions)
    sensor["feed"] = Feed(
        **{
            key: kept[key]
            for key in ("trained_until", "settled_until", "provisional", "gaps", "estimates_checksum")
        },
        readings=readings,
        analyses={name: (each["times"][0], each["values"][0]) for name, each in kept["analyses"].items()},
    )


def _preparation(kept: dict[str, Any], engine: Node) -> tuple[Preparation, dict[str, Condition]]:
    """Return the preparation, and its conditions by the text that the user typed."""
    recipe, recording = dict(kept["recipe"] or {}), kept["recording"]
    options = recipe.pop("options", {})
    recipe.pop("format", None)
    # The names in limits and conditions were kept as the user typed them.
    in_files = {each["name"]: given for given, each in recipe.get("signals", {}).items()}
    columns = [column.get("name", "") for table in recipe.get("data", ()) for column in table["columns"]]
    names = [*engine["tags"], *engine["targets"], *(in_files.get(name, name) for name in columns)]
    known = Export(dict.fromkeys(names, NO_SIGNAL), timed=True)

    def name_of(typed: str) -> str:
        found = known.matches(in_files.get(typed, typed))
        return found[0] if len(found) == 1 else typed

    typed = {text: parse_condition(text, known.matches) for text in several(options.get("where"))}
    conditions = {text: Condition(name_of(c.tag), c.comparison, c.value) for text, c in typed.items()}
    tags = {name_of(name): TagRecording(**each) for name, each in recording["tags"].items()}
    preparation = Preparation(
        tags=tuple(engine["tags"][column] for column in engine["runner"]["inputs"]),
        limits={name_of(name): read_range(ends, name) for name, ends in options.get("limits", {}).items()},
        conditions=tuple(conditions.values()),
        hold=duration(options["hold"], "hold", allow_zero=True) if "hold" in options else None,
        recording=Recording(recording["step"], tags, recording["usual_gap"], recording["own_rows"]),
        held_targets=tuple(kept["held_targets"]),
        recipe=Recipe(**recipe),
    )
    return preparation if engine["clock"]["timed"] else preparation.without_times(), conditions


def _readings(kept: dict[str, Any], preparation: Preparation, conditions: dict[str, Condition]) -> Readings:
    parts = []
    for name, each in kept.items():
        own = preparation.recording.tag(conditions[name].tag if name in conditions else name).hold
        times, values = np.array(each["times"], np.int64), np.array(each["values"], float)
        holds = np.full(len(times), own if preparation.hold is None else preparation.hold)
        parts.append((times, values, np.zeros(len(times), np.int8), holds))
    return Readings.of([str(conditions.get(name, name)) for name in kept], parts)
