"""A sensor's preparation, as both single rows and tables meet it."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from softsensor.core.errors import InputError
from softsensor.core.names import listing
from softsensor.historian.signals import fold
from softsensor.online.engine import Engine
from softsensor.online.lab_update.arrivals import Sample
from softsensor.online.results import GOOD, UNCERTAIN
from softsensor.online.tables import Columns
from softsensor.preparation.prepared import PreparedData
from softsensor.preparation.rules import ATTRS_KEY, Preparation
from softsensor.preparation.service.feed import Feed
from softsensor.preparation.service.results import rejected


def preparation_for(engine: Engine, X: Any, y: Any) -> tuple[Preparation | None, Feed]:
    """Return the preparation behind an engine's training data, if that names one, and its state."""
    if isinstance(X, PreparedData):
        return X.in_service(engine.inputs, engine.history.last_tick if engine.clock.timed else None)
    return Preparation.of_table(X, y, engine.inputs), Feed()


def cells_by_name(cells: Mapping[Any, Any], preparation: Preparation) -> dict[str, Any]:
    """Return a row's cells or a table's columns by name. That of a condition's tag may be in another case."""
    named = {str(name): each for name, each in cells.items()}
    for tag in preparation.inputs[len(preparation.tags) :]:
        if tag not in named and (alike := [name for name in named if fold(name) == fold(tag)]):
            named[tag] = named[alike[0]]
    return named


def names_for(count: int, engine: Engine, preparation: Preparation) -> list[str]:
    """Return the names of so many values that were given in order."""
    for names in (engine.tags, preparation.inputs, engine.inputs):
        if len(names) == count:
            return names
    raise InputError(
        f"There are {count} values in a row; give one for each of {listing(preparation.inputs)}."
    )


def for_names(preparation: Preparation, names: Collection[str], given: Any) -> Preparation:
    """Return the preparation for a row or table that has these names, or say which tag it lacks.

    A table from ``prepare`` may lack the tag of a condition by which it was made.
    """
    lacking = [each for each in preparation.conditions if each.tag not in (*names, *preparation.tags)]
    if not lacking:
        return preparation
    applied = getattr(given, "attrs", {}).get(ATTRS_KEY, {}).get("where", ())
    for each in lacking:
        if [each.tag, each.comparison, each.value] not in applied:
            raise InputError(
                f"The sensor runs only while {each}, so give {each.tag!r} with the readings, by name. If "
                "you check that yourself, set sensor.preparation_ = None."
            )
    return replace(preparation, conditions=tuple(c for c in preparation.conditions if c not in lacking))


def raw_columns(engine: Engine, preparation: Preparation) -> Columns:
    """Return the names of the raw tags, among all that the user may give."""
    known = list(dict.fromkeys([*engine.tags, *preparation.inputs]))
    places = {name: place for place, name in enumerate(known)}
    return Columns(preparation.inputs, np.array([places[name] for name in preparation.inputs]), known)


def is_rejected(engine: Engine, preparation: Preparation | None, sample: Sample) -> bool:
    """Say whether a result is outside its limits, or excluded."""
    given = np.array([sample.tick]), np.array([sample.value]), np.array([sample.sample_id])
    return preparation is not None and bool(rejected(preparation, engine.targets[sample.target], *given)[0])


def amended(status: str, reasons: tuple[str, ...], doubt: str, excluded: str) -> tuple[str, tuple[str, ...]]:
    """Add to the engine's verdict on a row what only the preparation can tell about it."""
    if excluded:
        return status, (excluded,)
    return (UNCERTAIN if status == GOOD else status, (doubt, *reasons)) if doubt else (status, reasons)
