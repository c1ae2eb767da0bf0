"""From a table of logged signals, with gaps and sparse samples, to a state-space model."""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Literal

import numpy as np
import pandas as pd

from softsensor.core.arrays import Array
from softsensor.core.errors import DataWarning, InputError
from softsensor.core.linalg import rank
from softsensor.core.moments import Moments
from softsensor.core.names import as_names, listing, positions
from softsensor.core.reconstruction import Reconstruction
from softsensor.core.text import counted
from softsensor.plants.identification.subspace import Realization, Subspace, default_horizon
from softsensor.plants.identification.windows import window_ends

Order = int | Literal["auto"]
_FEWEST_ROWS, _FEWEST_ORDERS = 20, 3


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
    causes: Sequence[str],
    measurements: Sequence[str],
    outputs: Sequence[str],
    *,
    order: Order,
    horizon: int | None,
    feedthrough: bool,
    sample_time: float,
) -> tuple[Realization, list[str]]:
    """Return the model that :meth:`LinearPlant.identify` describes, and the names of its ``point``."""
    check_order(order)
    log = _read(data, causes, [*measurements, *outputs])
    if horizon is not None and not (isinstance(horizon, Integral) and 0 < horizon <= len(data) // 3):
        raise InputError(f"horizon must be a whole number from 1 to a third of the rows, not {horizon!r}.")
    subspace, names = log.regress(log.sparse_among(outputs), horizon, feedthrough)
    states = subspace.states()
    if order == "auto":
        tried = subspace.orders(states)
        order = min(tried, key=lambda n: subspace.criterion(states[:n]))
        if tried[-1] < min(len(states), _FEWEST_ORDERS):
            warnings.warn(
                f"{len(data)} rows can show no more than {counted(tried[-1], 'state')}, so the model's "
                "gains may be far off. Give a longer record, or the order if you know it.",
                DataWarning,
                stacklevel=3,
            )
    elif order > len(states):
        raise InputError(
            f"The data show at most {len(states)} states, not {order}; lower the order or raise the horizon."
        )
    return subspace.realize(states[:order], names, sample_time), names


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
    _check_excitation(values[:, : len(causes)], causes)
    return Log(values, names, len(causes))


def _check_excitation(values: Array, causes: Sequence[str]) -> None:
    for count, name in enumerate(causes, 1):
        rows = values[~np.isnan(values[:, :count]).any(axis=1), :count]
        if len(rows) <= count:
            continue
        moments = Moments.of(rows)
        if not moments.deviation.all() or rank((rows - moments.mean) / moments.deviation, 1e-6) < count:
            raise InputError(
                f"{name!r} never moves independently of the other inputs, so its effect cannot be "
                "identified. Leave it out, or use a period in which it was moved."
            )
