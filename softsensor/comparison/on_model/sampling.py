"""How often to sample: robust control against the time between bias updates."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from softsensor.comparison.trials import attempt
from softsensor.core.errors import InputError
from softsensor.plants.time_units import time_factor
from softsensor.robust import BiasUpdate, EstimatorLoop

# What analysers and laboratories offer, in minutes: from ten seconds to a week.
_USUAL_PERIODS = np.array([1 / 6, 0.5, 2, 10, 30, 120, 480, 1440, 10080])
_PERIODS_TRIED = 4
_MULTIPLES_OF_OWN = (4, 2, 1, 0.5, 0.25)
# A loop that must hold its outputs this much closer shows what only the laboratory can give.
TIGHTER = 10


def peaks_by_period(loop: EstimatorLoop, estimator: Any, reading: Mapping[str, Any]) -> pd.Series:
    """Return the control peak by the time between samples, from infinity (no update) downwards.

    The loop's own update, or its first, gives the laboratory's delay and the gain.
    """
    own = loop.bias_update
    first = next(iter(own.values())) if isinstance(own, Mapping) else own
    if first is None:
        updates: dict[float, Any] = {every: BiasUpdate(every) for every in _usual_periods(loop)}
    else:
        updates = {factor * first.every: _slowed(own, factor) for factor in _MULTIPLES_OF_OWN}
    peaks = {
        every: attempt(partial(replace(loop, bias_update=update).control_peak, **reading), estimator).value
        for every, update in {np.inf: None, **updates}.items()
    }
    return pd.Series(peaks, dtype=float)


def tightened(loop: EstimatorLoop) -> EstimatorLoop:
    """Return the loop with a tenth of its allowed offset."""
    return replace(loop, allowed_offset=(pd.Series(loop.allowed_offset) / TIGHTER).to_dict())


def _usual_periods(loop: EstimatorLoop) -> list[float]:
    """Return a few, longest first, from the response time up: faster samples would replace the estimator."""
    try:
        periods = _USUAL_PERIODS * time_factor("min", loop.plant.time_unit)
    except InputError:  # The unit is the user's own, so only the ratios between the periods mean anything.
        periods = _USUAL_PERIODS * loop.settings.response_time
    first = min(int(np.searchsorted(periods, loop.settings.response_time)), len(periods) - _PERIODS_TRIED)
    return [float(f"{each:.5g}") for each in periods[first : first + _PERIODS_TRIED][::-1]]


def _slowed(update: Any, factor: float) -> Any:
    if isinstance(update, Mapping):
        return {name: _slowed(each, factor) for name, each in update.items()}
    return replace(update, every=factor * update.every)
