"""Tables of what a fitted sensor's model does, to be checked against the physics of the plant."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd

from softsensor.core.display.text import counted, number
from softsensor.core.pipeline import Steps
from softsensor.historian.timestamps.microseconds import show_duration
from softsensor.online import SoftSensor
from softsensor.report.page import Table

if TYPE_CHECKING:
    from softsensor.estimators.adaptive.description import ModelDescription

MOST_TAGS = 15


def model_tables(sensor: SoftSensor, most_tags: int = MOST_TAGS) -> list[Table]:
    """Return the model's gains and delays by tag, if it can state them; else nothing."""
    core = Steps.of(sensor.estimator_).core
    if hasattr(core, "describe"):
        description = sensor.describe()
        return [
            table
            for target in sensor.targets_
            for table in _described(sensor, description, target, most_tags)
        ]
    if hasattr(core, "terms_"):
        return [_terms(sensor, core.terms_, target) for target in sensor.targets_]
    return []


def gains_table(sensor: SoftSensor, target: str, gains: Mapping[str, float | None]) -> Table:
    """Return the steady gains of a model that has no table of its own."""
    rows = [[tag, gain, _gain_unit(sensor, target, tag)] for tag, gain in gains.items()]
    caption = f"The gain is the lasting change in {target} for one unit of the tag, with the others held."
    return _without_empty_columns([f"Tag for {target}", "Steady gain", "Unit"], rows, caption)


def named_terms(sensor: SoftSensor) -> list[str]:
    """Return the tags of a sparse model with their delays, as in ``T8 (15 min earlier)``."""
    terms = getattr(Steps.of(sensor.estimator_).core, "terms_", pd.DataFrame())
    return [
        f"{term.tag} ({_delay(sensor, term.delay)} earlier)" if term.delay else f"{term.tag} (no delay)"
        for term in terms.itertuples()
    ]


def _delay(sensor: SoftSensor, rows: float) -> str:
    if pd.isna(rows):
        return number(None)
    if sensor.every_ is None or not round(rows):
        return counted(round(rows), "row") if round(rows) else "0"
    return show_duration(round(rows) * sensor.every_.value // 1000)


def _gain_unit(sensor: SoftSensor, target: str, tag: str) -> str:
    over, under = sensor.units_.get(target), sensor.units_.get(tag)
    return " ".join(filter(None, [over, under and f"per {under}"]))


def _without_empty_columns(header: list[str], rows: list[list], caption: str) -> Table:
    kept = [i for i in range(len(header)) if not rows or any(row[i] != "" for row in rows)]
    return Table([header[i] for i in kept], [[row[i] for i in kept] for row in rows], caption)


def _terms(sensor: SoftSensor, terms: pd.DataFrame, target: str) -> Table:
    rows = [
        [term.tag, term.gain, _gain_unit(sensor, target, term.tag), _delay(sensor, term.delay)]
        for term in terms[terms["target"] == target].itertuples()
    ]
    caption = (
        f"{target} is a constant plus each gain times its tag, read that long ago. "
        "softsensor export writes the equation in full."
    )
    return _without_empty_columns([f"Tag for {target}", "Gain", "Unit", "Delay"], rows, caption)


def _described(
    sensor: SoftSensor, description: "ModelDescription", target: str, most_tags: int
) -> list[Table]:
    tags = description.tags.loc[[target]].droplevel(0)
    rows = [
        [tag, row.gain, _gain_unit(sensor, target, tag), _delay(sensor, row.delay), row.curvature, row.effect]
        for tag, row in tags.head(most_tags).iterrows()
    ]
    header = [f"Tag for {target}", "Steady gain", "Unit", "Delay", "Curvature", "Effect"]
    caption = (
        f"The gain is the lasting change in {target} for one unit of the tag, with the others held; "
        "tags that move together share it. The delay is the time to half the response, the curvature is "
        "the change of the gain for one unit, and the effect is that of a usual move."
    )
    if len(tags) > most_tags:
        caption += f" These are the {most_tags} strongest of {len(tags)} tags."
    weights = [[name, round(100 * weight)] for name, weight in description.weights.loc[target].items()]
    return [
        _without_empty_columns(header, rows, caption),
        Table(["Member of the model", "Weight (%)"], weights),
    ]
