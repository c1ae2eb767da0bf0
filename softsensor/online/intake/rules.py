"""A sensor's preparation, as both single rows and tables meet it."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from softsensor.core.errors import InputError
from softsensor.online.engine import Engine
from softsensor.online.lab_update.arrivals import Sample
from softsensor.online.results import GOOD, UNCERTAIN
from softsensor.online.tables import Columns
from softsensor.preparation.prepared import PreparedData
from softsensor.preparation.rules import ATTRS_KEY, Preparation
from softsensor.preparation.service.feed import Feed
from softsensor.preparation.service.results import rejected


def preparation_for(engine: Engine, training: Any) -> tuple[Preparation | None, Feed]:
    """Return the preparation behind an engine's training table, if it names one, and its state."""
    clock = engine.clock
    step, last = clock.spacing if clock.timed and clock.regular else None, engine.history.last_tick
    if isinstance(training, PreparedData):
        return training.in_service(engine.inputs, step, last if clock.timed else None)
    found = Preparation.from_attrs(getattr(training, "attrs", {}), engine.inputs, step)
    return found if found is None or clock.timed else found.without_times(), Feed()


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
