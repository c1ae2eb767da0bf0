"""The facts about a fit that an engineer signs off, as plain values to keep in the sensor."""

from typing import Any

import numpy as np
import pandas as pd

from softsensor.online.engine import Engine
from softsensor.online.fitting.commissioning import Commissioned
from softsensor.online.fitting.outliers import apart_from_neighbours
from softsensor.preparation.prepared import PreparedData
from softsensor.preparation.recipe import plain_values

_WORST_SAMPLES = 10


def fit_record(data: PreparedData, fitted: Commissioned, left_out: list[str]) -> dict[str, Any]:
    """Return what a sensor was fitted to, what was left out, and how the fit came out for each target."""
    engine, index = fitted.engine, data.X.index
    targets = {name: _about(data, fitted, column) for column, name in enumerate(engine.targets)}
    record = {
        "sources": data.sources,
        "options": {name: value for name, value in data.settings.items() if name != "description"},
        "period": [index[0], index[-1]],
        "rows": len(index),
        "exclusions": data.exclusions,
        "left_out": left_out,
        "targets": targets,
    }
    return plain_values(record)


def _about(data: PreparedData, fitted: Commissioned, column: int) -> dict[str, Any]:
    name, estimates = fitted.engine.targets[column], fitted.estimates[:, column]
    samples = data.samples[data.samples["target"] == name]
    rows = data.X.index.get_indexer(samples["row"])
    samples, rows = samples[rows < len(estimates)], rows[rows < len(estimates)]
    samples = samples.assign(estimate=estimates[rows], learnt=fitted.learnt[rows, column]).dropna(
        subset="estimate"
    )
    # In service the laboratory update follows any drift, so a sample is judged beside its neighbours.
    errors = apart_from_neighbours((samples["value"] - samples["estimate"]).to_numpy())
    samples = samples.assign(estimate=samples["value"] - errors, error=errors)
    worst = samples.iloc[np.argsort(-np.abs(errors), kind="stable")[:_WORST_SAMPLES]]
    return {
        "results": int(fitted.learnt[:, column].sum()),
        "deviation": samples["value"][samples["learnt"]].std(),
        "gains": _gains(fitted.engine, name),
        "worst_samples": worst[["sample_id", "sampled", "value", "estimate", "error", "learnt"]].to_dict(
            "records"
        ),
    }


def _gains(engine: Engine, target: str) -> dict[str, float]:
    """Return the steady gain of each tag: the model's own figure if it states one, and else as probed."""
    runner, column = engine.runner, engine.targets.index(target)
    if hasattr(runner.steps.core, "describe") and runner.estimator is runner.steps.core:
        return dict(runner.describe().tags.loc[[target]].droplevel(0)["gain"])
    scale = engine.screen.limits.scale
    moves = engine.screen.gains
    if runner.steps.back:
        level = engine.latest().issued[:, 0]
        with np.errstate(all="ignore"):
            moves = runner.steps.to_units(level + moves / 2) - runner.steps.to_units(level - moves / 2)
    return dict(pd.Series(moves[:, column] / scale, engine.inputs))
