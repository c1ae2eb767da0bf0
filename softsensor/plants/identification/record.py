"""From a table of logged signals, with gaps and sparse samples, to a state-space model."""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Literal

import numpy as np
import pandas as pd

from softsensor.core.arrays import Array
from softsensor.core.display.text import counted
from softsensor.core.errors import DataWarning, InputError
from softsensor.core.lti.system import LinearSystem
from softsensor.core.names import as_names, listing, positions
from softsensor.core.statistics.reconstruction import Reconstruction
from softsensor.plants.identification.excitation import check_independence, untested_inputs
from softsensor.plants.identification.subspace import Point, Subspace, default_horizon
from softsensor.plants.identification.uncertainty import Refits
from softsensor.plants.identification.windows import window_ends
from softsensor.plants.uncertainty import UncertainParameter

Order = int | Literal["auto"]
_FEWEST_ROWS, _FEWEST_ORDERS = 20, 3
# Each pattern of gain errors is one more real block in every μ-analysis of the model.
_ERROR_PATTERNS = 3


@dataclass(frozen=True, eq=False)
class Log:
    """Consecutive rows ``values`` (rows, signals) of the named signals, the ``causes`` first."""

    values: Array
    names: list[str]
    causes: int

    def regress(
        self, sparse: Collection[str], horizon: int | None = None, feedthrough: bool = True
    ) -> tuple[Subspace, list[str]]:
        """Regress on the past of all but the ``sparse`` responses; also return the signals' new order."""
        names = sorted(self.names, key=lambda name: name in sparse)
        dense, samples = np.hsplit(self.values[:, positions(names, self.names)], [len(names) - len(sparse)])
        horizon = default_horizon(*dense.shape) if horizon is None else horizon
        readings, sampled = (~np.isnan(dense)).sum(axis=1), ~np.isnan(samples)
        # Complete rows are the best evidence. Filled ones serve if those are few, then a shorter past.
        for lags in (horizon, min(horizon, 1), 0):
            whole, ends = window_ends(readings == dense.shape[1], lags), window_ends(readings > 0, lags)
            if 2 * len(whole) >= len(ends) and (2 * sampled[whole].sum(0) >= sampled[ends].sum(0)).all():
                ends = whole
            if len(ends) and sampled[ends].any(axis=0).all():
                filled = Reconstruction.of(dense).fill(dense) if np.isnan(dense).any() else dense
                return Subspace(filled, samples, self.causes, ends, lags, feedthrough), names
        raise InputError("No row has both a sample and a measurement; check that the signals line up.")

    def sparse_among(self, names: Sequence[str]) -> list[str]:
        """Return those of ``names`` that have too many gaps for their past to be used."""
        seen, horizon = ~np.isnan(self.values), default_horizon(*self.values.shape)
        enough = len(window_ends(seen.sum(axis=1) > 0, horizon)) / 2
        return [n for n in names if len(window_ends(seen[:, self.names.index(n)], horizon)) < enough]


def check_order(order: Order) -> None:
    """Refuse anything but a number of states or ``"auto"``."""
    if order != "auto" and not (isinstance(order, Integral) and int(order) >= 0):
        raise InputError(f'order must be "auto" or a whole number of states, not {order!r}.')


def identify(
    data: pd.DataFrame,
    inputs: Sequence[str],
    disturbances: Sequence[str],
    measurements: Sequence[str],
    outputs: Sequence[str],
    order: Order,
    horizon: int | None,
    feedthrough: bool,
    sample_time: float,
) -> tuple[LinearSystem, Point, list[UncertainParameter]]:
    """Return the model that :meth:`LinearPlant.identify` describes, its operating point and its errors."""
    check_order(order)
    log = _read(data, [*inputs, *disturbances], [*measurements, *outputs])
    rows = len(log.values)
    if horizon is not None and not (isinstance(horizon, Integral) and 0 < horizon <= rows // 3):
        raise InputError(f"horizon must be a whole number from 1 to a third of the rows, not {horizon!r}.")
    subspace, names = log.regress(log.sparse_among(outputs), horizon, feedthrough)
    states = subspace.states()
    if order == "auto":
        tried = subspace.orders(states)
        order = min(tried, key=lambda n: subspace.criterion(states[:n]))
        if tried[-1] < min(len(states), _FEWEST_ORDERS):
            warnings.warn(
                f"{rows} rows can show no more than {counted(tried[-1], 'state')}, so the model's "
                "gains may be far off. Give a longer record, or the order if you know it.",
                DataWarning,
                stacklevel=3,
            )
    elif order > len(states):
        raise InputError(
            f"The data show at most {len(states)} states, not {order}; lower the order or raise the horizon."
        )
    system, point = subspace.realize(states[:order], names, sample_time)
    refits = Refits.of(subspace, order, names)
    untested = untested_inputs(subspace, refits, len(inputs))
    if untested:
        reasons = "; ".join(f"{inputs[i]!r} {reason}" for i, reason in untested.items())
        needed = listing([inputs[i] for i in untested])
        warnings.warn(
            f"The data do not support a model: {reasons}. The gains may be wrong in size and sign, and no "
            f"loop that relies on them will pass. Run a plant test that steps {needed}.",
            DataWarning,
            stacklevel=3,
        )
    return system, point, _gain_errors(subspace, refits, untested)


def _gain_errors(subspace: Subspace, refits: Refits, untested: Collection[int]) -> list[UncertainParameter]:
    """Return patterns of errors that together span a 95% confidence interval of each steady gain."""
    responses, causes = refits.model.outputs, refits.model.inputs
    if not causes:
        return []
    scatter = refits.steady_scatter()
    spread = np.where(subspace.scale > 0, subspace.scale, 1.0)
    patterns = scatter.patterns(spread[len(causes) :, None] / spread[: len(causes)], _ERROR_PATTERNS)
    errors = {f"identification error {k}": pattern for k, pattern in enumerate(patterns, 1)}
    # More states remove only a part of the bias, which is taken to be half.
    errors["error of the model's order"] = 2 * scatter.bias
    for i in untested:
        # The scatter does not show the bias that feedback leaves, so not even the sign is known.
        errors[f"untested gains of {causes[i]}"] = 2 * scatter.gains * (np.arange(len(causes)) == i)
    return [
        UncertainParameter(name, {(responses[i], causes[j]): error[i, j] for i, j in np.argwhere(error)})
        for name, error in errors.items()
        if error.any()
    ]


def _read(data: pd.DataFrame, causes: Sequence[str], responses: Sequence[str]) -> Log:
    if not isinstance(data, pd.DataFrame):
        raise InputError(
            f"data must be a DataFrame with a column for each signal, not {type(data).__name__}."
        )
    names = as_names([*causes, *responses])
    table = data.iloc[:, positions(names, as_names(data.columns, "column"), "column")]
    if not responses or len(data) < _FEWEST_ROWS:
        raise InputError(f"Identification needs an output or a measurement, and {_FEWEST_ROWS} rows or more.")
    if isinstance(data.index, pd.DatetimeIndex | pd.TimedeltaIndex):
        steps = data.index[1:] - data.index[:-1]
        if steps.nunique() > 1 or steps[0] <= pd.Timedelta(0):
            raise InputError("The rows are not evenly spaced in time order; put them on a grid with align.")
    if text := [name for name in table if not pd.api.types.is_numeric_dtype(table[name])]:
        raise InputError(f"{listing(text)} does not hold numbers; convert it, or name the signals to use.")
    values = table.to_numpy(dtype=float, na_value=np.nan)
    unusable = np.isinf(values).any(axis=0) | np.isnan(values).all(axis=0)
    if unusable.any():
        raise InputError(f"{listing(table.columns[unusable])} is empty or holds infinity; use NaN for gaps.")
    check_independence(values[:, : len(causes)], causes)
    return Log(values, names, len(causes))
