"""How often to sample: robust control against the time between bias updates."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from softsensor.comparison.trials import attempt
from softsensor.robust import BiasUpdate, EstimatorLoop

# In response times. On column A they are a day, a shift, three hours and an hour.
_PERIODS = (72, 24, 9, 3)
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
        periods = [float(f"{each * loop.settings.response_time:.2g}") for each in _PERIODS]
        updates: dict[float, Any] = {every: BiasUpdate(every) for every in periods}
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


def _slowed(update: Any, factor: float) -> Any:
    if isinstance(update, Mapping):
        return {name: _slowed(each, factor) for name, each in update.items()}
    return replace(update, every=factor * update.every)
