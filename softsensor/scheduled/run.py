"""One run of a saved sensor over one export."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from softsensor.checks.faults import find_faults
from softsensor.core.errors import InputError
from softsensor.core.files import locked
from softsensor.core.names import listing, positions
from softsensor.historian.files.sources import Source
from softsensor.historian.signals import Export
from softsensor.historian.timestamps.microseconds import duration, from_index
from softsensor.online import SoftSensor
from softsensor.online.intake.raw_tables import ExportRun
from softsensor.preparation.lab_samples import results_table
from softsensor.preparation.rules import NO_SIGNAL, Preparation
from softsensor.preparation.selection import between, period_of
from softsensor.preparation.service.feed import times_in
from softsensor.scheduled.estimates_file import write_estimates

_READING = ("reading", "lab_reading", "description")


def run_files(
    sensor_file: Path,
    data: Source,
    lab: Source | None,
    out: Path,
    *,
    targets: Sequence[str] = (),
    update: bool = False,
    settings: Mapping[str, Any] | None = None,
    **options: Any,
) -> tuple[ExportRun, Path | None]:
    """Write an export's estimates to ``out``. With ``update``, add only the new rows and save the sensor.

    ``settings`` are for ``SoftSensor.configure``, and ``options`` are those of :func:`prepare` that are to
    differ from training in this run. Also return the file to which other estimates were moved, if any were.
    """
    if options.keys() & {"tags", "exclude_tags"}:
        raise InputError("A sensor keeps the tags that it was fitted to; leave out --tag and --exclude-tag.")
    with locked([sensor_file, out] if update and sensor_file.is_file() else []):
        sensor = SoftSensor.load(sensor_file)
        _configure(sensor, dict(settings or {}))
        outcome = _run(sensor, data, lab, targets, update, options)
        # Stopped between these two, the next run gives the same rows again; the other way round, never.
        aside = write_estimates(out, outcome, sensor, add=update)
        if update:
            sensor.save(sensor_file)
    return outcome, aside


def _configure(sensor: SoftSensor, changes: dict[str, Any]) -> None:
    """Change the settings that were given. One for a name leaves those for other names as they are."""
    present = sensor.get_params(deep=False)
    for name, value in changes.items():
        if isinstance(value, dict) and isinstance(present[name], dict):
            changes[name] = present[name] | value
    if changes:
        sensor.configure(**changes)


def _run(
    sensor: SoftSensor,
    data: Source,
    lab: Source | None,
    targets: Sequence[str],
    update: bool,
    options: dict[str, Any],
) -> ExportRun:
    positions(targets, sensor.targets_, "target of this sensor")
    last, tags = sensor.state_.time, sensor.used_tags_
    step = None if sensor.every_ is None else sensor.every_.value // 1000
    export, results = (sensor.preparation_ or Preparation()).recipe.load(
        data,
        lab,
        targets=targets or sensor.targets_,
        tags=tags,
        wall_clock=last is not None and last.tz is None,
        follows=(last.value // 1000, step or 0) if update and last is not None else None,
        **{name: options.get(name) for name in _READING},
    )
    if export.has_rows():
        if export.signals.keys().isdisjoint(sensor.tags_):
            raise InputError(
                f"The export has none of the sensor's tags, {listing(tags, 4)}; it has "
                f"{listing(export.signals, 4)}. Check that it is the right file."
            )
        export = between(export, *period_of(export, options.get("start"), options.get("end")))
    preparation = _as_asked(_for_exports(sensor, export, step), options, export, results, sensor)
    listed = _results(preparation, export, results, targets, sensor.targets_)
    if options.get("steady_only") and export.timed:
        listed = listed[_while_steady(preparation, export, listed)]
    return sensor.run_export(preparation, export, listed, keep=update)


def _for_exports(sensor: SoftSensor, export: Export, step: int | None) -> Preparation:
    """Return the sensor's preparation. One that has no grid learns it from its first export."""
    kept = sensor.preparation_
    if kept is not None and not (kept.by_row and export.timed and sensor.state_.time is not None):
        return kept
    preparation = replace(kept or Preparation(), hold=None).learnt(sensor.used_tags_, export.signals, step)
    if export.timed and len(times_in(preparation, export)[1]) > 1:
        sensor.preparation_ = preparation
    return preparation


def _as_asked(
    trained: Preparation,
    options: Mapping[str, Any],
    export: Export,
    results: Export | None,
    sensor: SoftSensor,
) -> Preparation:
    """Return the preparation with the options of this run in place of the kept ones."""
    # A tag that the sensor knows may be silent in this export.
    silent = {name: NO_SIGNAL for name in trained.inputs if not export.matches(name)}
    preparation = trained.with_options(options, replace(export, signals=silent | export.signals), results)
    if (held := options.get("held")) is not None:
        preparation = replace(preparation, held_targets=tuple(sensor.targets_) * held)
    if "every" in options and (step := duration(options["every"], "every")) != preparation.recording.step:
        return replace(preparation, recording=replace(preparation.recording, step=step, own_rows=False))
    return preparation


def _results(
    preparation: Preparation,
    export: Export,
    results: Export | None,
    named: Sequence[str],
    targets: Sequence[str],
) -> pd.DataFrame:
    """Return the results in the laboratory's files, and other ``named`` ones in the export's columns."""
    signals = (
        {name: preparation.unmerged(name, each) for name, each in results.signals.items()} if results else {}
    )
    listed = results_table({name: signals[name] for name in named or targets if name in signals}, export)
    beside = [name for name in named if name in export.signals and name not in set(listed["target"])]
    if not beside:
        return listed.assign(on_row=False)
    in_rows = results_table({name: export.signals[name] for name in beside}, export).assign(on_row=True)
    return in_rows if listed.empty else pd.concat([listed.assign(on_row=False), in_rows], ignore_index=True)


def _while_steady(preparation: Preparation, export: Export, results: pd.DataFrame) -> np.ndarray:
    """Mark the results that were not drawn on an unsteady row of the export."""
    times = times_in(preparation, export)[0]
    steady = find_faults(
        pd.DataFrame(preparation.rows(preparation.readings(export), times).X)
    ).steady.to_numpy()
    rows = np.searchsorted(times, from_index(pd.DatetimeIndex(results["sampled"])), side="right")
    return np.append(True, steady)[rows]
