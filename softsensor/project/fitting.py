"""Fitting a project's sensors, and saving each with the report that is signed off."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from softsensor.comparison import candidates
from softsensor.comparison.on_data import leaks
from softsensor.comparison.on_data.comparison import MOST_TAGS
from softsensor.comparison.on_data.settings import SensorSettings, shortlisted
from softsensor.comparison.record import Provenance, plain
from softsensor.core.display.text import counted
from softsensor.core.errors import InputError
from softsensor.core.files import locked, write_together
from softsensor.historian.signals import Export
from softsensor.online import SoftSensor
from softsensor.preparation.prepared import PreparedData
from softsensor.preparation.selection import matching_tags
from softsensor.project.file import DEFAULT_ESTIMATOR, TargetTable
from softsensor.report.on_data.fit import fit_page


def settings_of(data: PreparedData, tables: Mapping[str, TargetTable]) -> dict[str, SensorSettings]:
    """Return each target's settings, with its names checked against the data."""
    bounds = {
        name: table.for_sensor()["bounds"] for name, table in tables.items() if table.bounds is not None
    }
    offered, found = Export({tag: data.signals[tag] for tag in data.X}, timed=True), {}
    for name, table in tables.items():
        try:
            tags = None if table.tags is None else tuple(matching_tags(table.tags, offered))
            checks: dict[str, Any] = table.for_sensor() | {"bounds": bounds}
            found[name] = SensorSettings(
                **checks,
                signs=table.signs or {},
                lab_delay=table.lab_delay,
                tags=tags,
                components=table.components,
                max_tags=table.max_tags,
            )
            found[name].check(tags or list(data.X), list(data.y))
        except InputError as error:
            raise InputError(f"target.{name}: {error}") from None
    return found


def fit_sensor(data: PreparedData, tables: Mapping[str, TargetTable]) -> SoftSensor:
    """Fit one sensor for some targets."""
    targets, table = list(tables), next(iter(tables.values())).check_estimator()
    if any(
        each.replace(bounds=None).model_dump() != table.replace(bounds=None).model_dump()
        for each in tables.values()
    ):
        raise InputError("These targets have different settings, so they cannot share one sensor.")
    settings = settings_of(data, tables)[targets[0]]
    tags = list(settings.tags or data.X)
    if table.shortlist:
        tags = shortlisted(data.X[tags], data.y[targets])
    # This is the very estimator that `compare` tries under that name.
    estimator = candidates.for_history()[candidates.BY_FLAG[table.estimator or DEFAULT_ESTIMATOR]]
    sensor = settings.sensor(settings.sized(estimator), tags, targets)
    data = data.narrowed(tags, targets)
    sensor.set_params(coverage=table.coverage or sensor.coverage).fit(data)
    given = replace(
        settings, bounds={name: ends for name, ends in settings.bounds.items() if name in targets}
    ).given
    sensor.record_ |= {
        "estimator": candidates.describe(sensor.estimator),
        "settings": plain(given | {"coverage": sensor.coverage}),
        "cautions": list(_cautions(sensor, data, settings)),
        "versions": dict(Provenance({}).versions),
    }
    return sensor


def _cautions(sensor: SoftSensor, data: PreparedData, settings: SensorSettings) -> Iterator[str]:
    used = sensor.used_tags_
    for name, results in data.y.items():
        if copies := leaks.find_copies(results, data.X[used]):
            yield leaks.copy_warning(str(name), copies)
        elif analyses := leaks.other_results(results, data.X[used]):
            yield leaks.other_results_warning(str(name), analyses)
    for exclusion in data.exclusions:
        if not re.search("[1-9]", exclusion["left_out"]):
            yield f"Excluding {exclusion['what']} left nothing out. Check its time."
    if len(used) > MOST_TAGS:
        yield (
            f"It uses {len(used):,} tags, and unrelated ones raise its error. Try --estimator adaptive or "
            "sparse, or --shortlist."
        )
    if troubled := int((data.quality["Problems"][[*used, *data.y]] != "").sum()):
        yield f"There are problems in {counted(troubled, 'tag')}; softsensor inspect lists them."
    if settings.lab_delay is None and data.arrivals is None:
        yield "Each result is taken as known by the next row. If it takes longer, give --lab-delay."


def sensor_files(out: Path, targets: Sequence[str]) -> dict[str, Path]:
    """Return ``out`` for a single target, and for each of several a file that is named after it."""
    if len(targets) == 1:
        return {targets[0]: out}
    stems = [re.sub(r"\W+", "-", target).strip("-") for target in targets]
    if len({stem.casefold() for stem in stems}) < len(stems):
        stems = [str(number) for number, _ in enumerate(stems, 1)]
    return {target: out.with_stem(f"{out.stem}-{stem}") for target, stem in zip(targets, stems, strict=True)}


def report_of(path: Path) -> Path:
    """Return where the report of a sensor's file goes."""
    return path.with_name(f"{path.stem}.report.html")


def save_sensor(sensor: SoftSensor, path: Path) -> None:
    """Write a newly fitted sensor and its report, both or neither."""
    text = sensor.dumps()
    page = fit_page(sensor, path.name, text).render()
    # A scheduled run that is under way would put the old sensor back when it ends.
    with locked([path] if path.exists() else []):
        write_together({path: text, report_of(path): page})
