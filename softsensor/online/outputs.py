"""What an engine gives, turned into results in engineering units."""

import numpy as np
import pandas as pd

from softsensor.core.arrays import Array
from softsensor.historian.timestamps.microseconds import NO_TIME
from softsensor.online.engine import Engine, Outputs
from softsensor.online.lab_update.laboratory import Receipt
from softsensor.online.results import Estimate, LabResult, RunningState
from softsensor.online.rows import Rows
from softsensor.online.validation.flags import QUALITY_CODES, Flag, RowCondition
from softsensor.online.validation.status import RowVerdict, judge_rows


def as_estimate(engine: Engine, outputs: Outputs, row: int) -> Estimate:
    parts = in_units(engine, outputs.issued, outputs.bias)[0].tolist()
    estimate, lower, upper, bias = [dict(zip(engine.targets, part, strict=True)) for part in parts]
    status, reasons = outputs.verdicts[0]
    return Estimate(estimate, lower, upper, bias, status, "; ".join(reasons), row, reasons)


def empty_estimate(engine: Engine, row: Rows) -> Estimate:
    nothing = np.full((1, 3, len(engine.targets)), np.nan)
    return as_estimate(
        engine, Outputs(nothing, nothing[:, 0], judge_empty(engine, row), []), engine.history.count
    )


def lab_results(engine: Engine, receipts: list[Receipt]) -> list[LabResult]:
    results = []
    for receipt, issued in zip(receipts, _compared_with(engine, receipts).tolist(), strict=True):
        sample, (estimate, lower, upper) = receipt.sample, issued
        about = engine.targets[sample.target], engine.clock.label(sample.tick), sample.value
        results.append(
            LabResult(*about, estimate, lower, upper, receipt.outcome, sample.sample_id, receipt.corrected)
        )
    return results


def running_state(engine: Engine) -> RunningState:
    clock, history = engine.clock, engine.history
    now = as_estimate(engine, engine.latest(), history.count - 1)
    sampled = [each.last_sampled for each in engine.corrections]
    return RunningState(
        time=clock.label(history.last_tick) if clock.timed else None,
        row=now.row,
        estimate=now.estimate,
        half_width={name: (now.upper[name] - now.lower[name]) / 2 for name in engine.targets},
        bias=now.bias,
        last_sampled={
            name: None if tick is None else clock.label(tick)
            for name, tick in zip(engine.targets, sampled, strict=True)
        },
        pending=len(engine.laboratory.waiting),
        needs_refit=engine.needs_refit(),
        updating=engine.laboratory.updating,
        reasons=now.reasons,
    )


def judge_empty(engine: Engine, rows: Rows) -> list[RowVerdict]:
    """Return the verdicts on rows without a reading."""
    flags = np.full(rows.X.shape, Flag.MISSING, np.int8)
    if rows.quality is not None:
        flags[rows.quality == QUALITY_CODES["Bad"]] = Flag.BAD_QUALITY
    running = np.ones(len(flags), dtype=bool) if rows.running is None else rows.running
    return judge_rows(
        flags, np.where(running, RowCondition.EMPTY, RowCondition.STOPPED), len(flags), tuple(engine.inputs)
    )


def in_units(engine: Engine, issued: Array, bias: Array) -> Array:
    """Return the estimate, its limits and its bias in engineering units, of shape (rows, 4, targets)."""
    steps = engine.runner.steps
    # Where there is no estimate, no part of it is bias.
    values = np.concatenate([issued, (bias + 0 * issued[:, 0])[:, None]], axis=1)
    if steps.back:
        values[:, 3] = values[:, 0] - bias
        known = ~np.isnan(values)
        with np.errstate(all="ignore"):
            flat = steps.to_units(np.where(known, values, 0.5).reshape(-1, values.shape[2]))
        values = np.where(known, flat.reshape(values.shape), np.nan)
        # A transform such as log(1 - y) swaps the limits.
        values[:, 1:3] = np.sort(values[:, 1:3], axis=1)
        values[:, 3] = values[:, 0] - values[:, 3]
    bounded = values[:, :3]
    np.minimum(np.maximum(bounded, engine.bounds[0], out=bounded), engine.bounds[1], out=bounded)
    return values


def _compared_with(engine: Engine, receipts: list[Receipt]) -> Array:
    """Return the estimate and limits that each result met, in engineering units: (results, 3)."""
    each, targets = np.arange(len(receipts)), [receipt.sample.target for receipt in receipts]
    issued = np.full((len(receipts), 3, len(engine.targets)), np.nan)
    if not receipts:
        return issued[:, :, 0]
    issued[each, :, targets] = [receipt.issued for receipt in receipts]
    return in_units(engine, issued, np.zeros_like(issued[:, 0]))[each, :3, targets]


def lab_table(engine: Engine, receipts: list[Receipt]) -> pd.DataFrame:
    """Return a row for each receipt, as in ``Run.lab``."""
    samples, clock = [receipt.sample for receipt in receipts], engine.clock
    estimate, lower, upper = _compared_with(engine, receipts).T
    value = np.array([sample.value for sample in samples], dtype=float)
    arrived = np.array(
        [NO_TIME if each.arrived is None else each.arrived for each in receipts], dtype=np.int64
    )
    columns = {
        "target": pd.Series([engine.targets[sample.target] for sample in samples], dtype=object),
        "sampled": clock.labels(np.array([sample.tick for sample in samples], dtype=np.int64)),
        "arrived": clock.labels(arrived)
        if clock.timed
        else pd.arrays.IntegerArray(arrived, arrived == NO_TIME),
        "value": value,
        "estimate": estimate,
        "lower": lower,
        "upper": upper,
        "error": value - estimate,
        "outcome": pd.Series([receipt.outcome for receipt in receipts], dtype=object),
        "sample_id": pd.Series([sample.sample_id for sample in samples], dtype=object),
    }
    return pd.DataFrame(columns)
