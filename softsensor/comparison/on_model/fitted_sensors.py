"""Soft sensors that were fitted to logged data, judged in a study's loop."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from softsensor.cases import Study
from softsensor.comparison.on_model.bench import Bench
from softsensor.comparison.on_model.comparison import bench_settings, ranked, table_of
from softsensor.comparison.on_model.entry import StudyEntry
from softsensor.comparison.on_model.lasting_error import root_mean_square
from softsensor.comparison.on_model.standing import CONTROL, INCOMPLETE, TONES, UNSTABLE
from softsensor.comparison.on_model.verdict import loop_cautions, loop_headline, loop_reasons
from softsensor.comparison.record import Provenance
from softsensor.comparison.trials import require_one, run_trials
from softsensor.comparison.verdict import Verdict
from softsensor.core.arrays import Array
from softsensor.core.display.text import joined, number
from softsensor.core.errors import InputError
from softsensor.core.lti.connection import in_series, side_by_side
from softsensor.core.lti.model import LinearModel
from softsensor.core.lti.system import LinearSystem
from softsensor.core.names import as_names, listing
from softsensor.core.sizes import Sizes
from softsensor.online import SoftSensor
from softsensor.plants import LinearPlant
from softsensor.robust.loop.sensors import linearize_any

# If tags that the model lacks carry more than this share of an estimate's weight, a pass proves little.
_MOST_WEIGHT_OUTSIDE = 0.1


@dataclass(frozen=True, eq=False)
class SensorsInLoop:
    """Fitted sensors in a study's loop, best first. ``sensors`` holds each one's parts by target."""

    bench: Bench
    entries: tuple[StudyEntry, ...]
    sensors: Mapping[str, Mapping[str, SoftSensor]]
    provenance: Provenance

    @property
    def table(self) -> pd.DataFrame:
        """A row for each sensor, best first."""
        outputs = self.bench.study.plant.outputs
        unused = [f"{kind}_{name}" for kind in ("rmse", "lasting_wrong_model") for name in outputs]
        return table_of(self.entries, outputs).drop(columns=[*unused, "robust_control_wrong_model"])

    @property
    def verdict(self) -> Verdict:
        """Which sensor to close the loop on, why, and what to watch."""
        best, bench = self.entries[0], self.bench
        headline = f"In the loop of {bench.study.name}: {loop_headline(best, bench)}"
        scope = (
            "Each sensor enters by its slopes at the centre of its training data, at its own row spacing. "
            "Its constant error is left out, since its laboratory update removes that."
        )
        cautions = (*loop_cautions(self.entries, bench), scope)
        return Verdict(headline, best.tone, tuple(loop_reasons(best, bench)), cautions)

    def standing(self, name: str) -> str | None:
        """Return how the named sensor did, in a word or two; None if it was not tried."""
        return next((entry.standing for entry in self.entries if entry.name == name), None)

    def caution(self, name: str) -> str | None:
        """Return what a recommendation of the named sensor must add; None if it passes or was not tried."""
        entry = next((entry for entry in self.entries if entry.name == name), None)
        if entry is None or TONES[entry.standing] == "good":
            return None
        loop = f"the loop of {self.bench.study.name}"
        if entry.standing == UNSTABLE:
            return f"Use {name} for monitoring only: it makes {loop} unstable."
        if entry.is_fragile:
            return f"Use {name} for monitoring only: in {loop}, the stated errors may make it unstable."
        if entry.analysis is None or entry.standing == INCOMPLETE:
            return f"{name} is not proven in {loop}. {' '.join(entry.notes)}"
        return (
            f"{name} does not pass in {loop} ({entry.standing}, μ = {number(entry.peak(CONTROL))}); look at "
            "that before closing the loop on it."
        )


def judge_sensors(
    sensors: Mapping[str, Mapping[str, SoftSensor] | SoftSensor],
    study: Study,
    *,
    allowed_offset: Sizes | None = None,
    n_jobs: int | None = None,
    seed: int = 0,
) -> SensorsInLoop:
    """Put each fitted sensor in the study's loop. A mapping of sensors by target shares one loop."""
    if study.plant.is_static:
        raise InputError(f"The study {study.name!r} has steady gains only, and a loop needs dynamics.")
    parts = {
        name: dict(each) if isinstance(each, Mapping) else dict.fromkeys(each.targets_, each)
        for name, each in sensors.items()
    }
    bench = Bench.of(study, allowed_offset, seed)
    trials = {
        name: (name, list({id(one): one for one in each.values()}.values()), bench)
        for name, each in parts.items()
    }
    outcomes = run_trials(_try_sensors, trials, n_jobs, "Closing the loop")
    require_one(outcomes, f" into the loop of {study.name}")
    provenance = Provenance({"study": study.name, **bench_settings(bench), "seed": seed}, study.sources)
    return SensorsInLoop(bench, ranked(outcomes, bench), parts, provenance)


def _try_sensors(name: str, sensors: Sequence[SoftSensor], bench: Bench) -> StudyEntry:
    plant = bench.study.plant
    wanted = [each for each in sensors if set(each.targets_) & set(plant.outputs)]
    if not wanted:
        targets = [target for each in sensors for target in each.targets_]
        raise InputError(
            f"It estimates {listing(targets)}, but the study's outputs are {listing(plant.outputs)}. Give "
            "them the same names."
        )
    system, shares = _joined(wanted, plant)
    known = [tag for tag in system.inputs if tag in plant.signals and tag not in plant.outputs]
    if not known:
        raise InputError(
            f"It reads {listing(system.inputs, 4)}, and the study has none of them. Give the study's signals "
            "the tags' names."
        )
    outside = shares.drop(columns=known)
    notes, weight = [], float(outside.sum(axis=1).max())
    if weight > 0:
        notes.append(
            f"The study has no model of {joined(outside.columns[outside.any()])}, with {weight:.0%} of the "
            "estimate's weight; that is taken as constant."
        )
    if unestimated := [each for each in bench.allowed.index if each not in system.outputs]:
        notes.append(f"It has no estimate of {joined(unestimated)}, which is taken as measured exactly.")
    system, point = system.select(inputs=known), plant.operating_point
    model = LinearModel(system, point[known].to_numpy(), point[list(system.outputs)].to_numpy())
    closed = bench.close(model, features=known, targets=list(system.outputs), sample_time=system.sample_time)
    entry = StudyEntry(name, model, closed=closed, notes=(*notes, *closed.notes))
    if bench.conditions.value is not None and (closed.analysis is None or closed.is_stable):
        in_service, ideal = (
            each.errors(partial(_steady, model, plant))[0] for each in bench.conditions.value
        )
        entry = replace(entry, lasting_runs=in_service, lasting_ideal=root_mean_square(ideal))
    entry = entry.judged(bench)
    unproven = weight > _MOST_WEIGHT_OUTSIDE or set(unestimated) == set(bench.allowed.index)
    return replace(entry, standing=INCOMPLETE) if unproven and TONES[entry.standing] == "good" else entry


def _joined(sensors: Sequence[SoftSensor], plant: LinearPlant) -> tuple[LinearSystem, pd.DataFrame]:
    """Return one system from all the tags to the plant's outputs, and each tag's share of each estimate."""
    systems, weights = zip(*(_slopes(each, plant) for each in sensors), strict=True)
    if len({each.sample_time for each in systems}) > 1:
        raise InputError("Its targets were fitted at different row spacings; fit them to the same rows.")
    read = [tag for each in systems for tag in each.inputs]
    tags = list(dict.fromkeys(read))
    targets = as_names([n for each in systems for n in each.outputs], "target")
    fan_out = LinearSystem.static(np.array(read)[:, None] == np.array(tags), tags)
    system = in_series(fan_out, LinearSystem(*side_by_side(systems), (), targets))
    weight = pd.concat(weights).fillna(0.0)
    shares = weight.div(weight.sum(axis=1), axis=0).fillna(0.0)
    return replace(system, sample_time=systems[0].sample_time), shares


def _slopes(sensor: SoftSensor, plant: LinearPlant) -> tuple[LinearSystem, pd.DataFrame]:
    """Linearise a sensor at the centre of its training data, since a study may be in deviations.

    Also return how far a standard deviation of each tag moves each estimate.
    """
    tags, targets, ranges = sensor.tags_, sensor.targets_, sensor.tag_ranges_
    spread = np.where(np.isfinite(ranges.scale), ranges.scale, 0.0)
    blank = LinearSystem.static(np.zeros((len(targets + tags), 0)), (), targets + tags)
    around = LinearPlant(
        blank, [], [], tags, targets, dict(zip(tags, ranges.centre, strict=True)), time_unit=plant.time_unit
    )
    moves = pd.DataFrame([spread], columns=tags).reindex(columns=around.signals, fill_value=0.0)
    system = linearize_any(sensor, around, moves).system
    system = system.select([name for name in targets if name in plant.outputs])
    return system, pd.DataFrame(np.abs(system.steady_gain()) * spread, list(system.outputs), tags)


def _steady(model: LinearModel, plant: LinearPlant, signals: pd.DataFrame) -> Array:
    estimates = signals[plant.outputs].copy()
    estimates[list(model.system.outputs)] = (
        signals[list(model.system.inputs)].to_numpy() @ model.gain.T + model.intercept
    )
    return estimates.to_numpy()
