"""Errors in a plant's gains and dead times, as real parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np
import pandas as pd
from scipy import linalg

from softsensor.core.arrays import Array, finite
from softsensor.core.errors import InputError
from softsensor.core.lti.connection import whole_samples
from softsensor.core.lti.delays import DelayedSystem
from softsensor.core.lti.system import LinearSystem
from softsensor.core.names import positions
from softsensor.core.pickling import Versioned
from softsensor.plants.modes import longest_time

Element = tuple[str, str]

# An element whose response peaks at more than this many times its steady gain is all transient, and
# scaling it to change that gain would overstate the error.
_MOSTLY_TRANSIENT = 2.0


@dataclass(frozen=True)
class UncertainParameter(Versioned):
    """One unknown number ``e`` between -1 and 1, and the gains and dead times that move with it.

    Parameters
    ----------
    name : str
        What results call it.
    gains, dead_times : mapping, optional
        For each element ``(response, cause)``, the change in its steady gain and in its dead time at
        ``e = 1``, with its sign. For an element that integrates, the gain is its slope.

    See Also
    --------
    LinearPlant.with_gain_errors : Make the parameters from a table of errors.

    Examples
    --------
    Fouling lowers two gains together, and lengthens one dead time by up to 3 minutes:

    >>> gains = {("T1", "steam"): -0.4, ("T2", "steam"): -0.3}
    >>> UncertainParameter("fouling", gains, {("T2", "steam"): 3.0})
    <UncertainParameter 'fouling': 2 gains, 1 dead time>
    """

    name: str
    gains: Mapping[Element, float] = field(default_factory=dict)
    dead_times: Mapping[Element, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for part in ("gains", "dead_times"):
            given, what = getattr(self, part), f"{part} of {self.name!r}"
            if not hasattr(given, "items") or any(np.shape(key) != (2,) for key, _ in given.items()):
                raise InputError(f"{what} must be a mapping such as {{('response', 'cause'): 0.1}}.")
            changes = {(str(i), str(j)): float(finite(size, what)) for (i, j), size in given.items()}
            object.__setattr__(self, part, {key: size for key, size in changes.items() if size})

    def within(self, responses: Sequence[str], causes: Sequence[str]) -> "UncertainParameter":
        """Return the parameter with only the elements between these signals."""
        gains, dead_times = (
            {(i, j): size for (i, j), size in part.items() if i in responses and j in causes}
            for part in (self.gains, self.dead_times)
        )
        return UncertainParameter(self.name, gains, dead_times)

    def __bool__(self) -> bool:
        return bool(self.gains or self.dead_times)

    def __repr__(self) -> str:
        counts = {"gain": len(self.gains), "dead time": len(self.dead_times)}
        moved = ", ".join(f"{count} {noun}{'s' * (count != 1)}" for noun, count in counts.items() if count)
        return f"<UncertainParameter {self.name!r}: {moved or 'nothing'}>"


def gain_parameters(errors: pd.DataFrame, groups: str | pd.DataFrame | None) -> list[UncertainParameter]:
    """Return the parameters for a table of gain errors; see :meth:`LinearPlant.with_gain_errors`."""
    if not isinstance(errors, pd.DataFrame):
        raise InputError(
            f"errors must be a DataFrame like that of plant.gain(), not {type(errors).__name__}: a row for "
            "each output or measurement, and a column for each input or disturbance."
        )
    if isinstance(groups, pd.DataFrame):
        positions(groups.index, errors.index, "row of errors")
        positions(groups.columns, errors.columns, "column of errors")
        groups = groups.reindex(index=errors.index, columns=errors.columns)
    elif groups is not None:
        positions(str(groups), ["input", "output"], "grouping")
    grouped: dict[str, dict[Element, float]] = {}
    for i, j in product(errors.index, errors.columns):
        if isinstance(groups, pd.DataFrame):
            label = groups.at[i, j]
        else:
            label = {None: None, "input": j, "output": i}[groups]
        if not pd.isna(errors.at[i, j]):
            name = own_name("gain", (i, j)) if pd.isna(label) else str(label)
            grouped.setdefault(name, {})[i, j] = errors.at[i, j]
    return [UncertainParameter(name, gains) for name, gains in grouped.items()]


def own_name(quantity: str, element: Element) -> str:
    """Name the error of one element that is in no group."""
    return f"{quantity} from {element[1]} to {element[0]}"


def as_matrix(changes: Mapping[Element, float], system: DelayedSystem) -> Array:
    """Return changes by element as a matrix of shape (outputs, inputs)."""
    table = np.zeros((len(system.outputs), len(system.inputs)))
    rows = positions([i for i, _ in changes], system.outputs, "output or measurement")
    columns = positions([j for _, j in changes], system.inputs, "input or disturbance")
    table[rows, columns] = list(changes.values())
    return table


def unit_responses(system: DelayedSystem, wanted: Array) -> DelayedSystem:
    """Return how an error of 1 in the steady gain shows in each element that is marked in ``wanted``.

    That is the element's own response, scaled to a gain of 1. Where that cannot serve, because the
    plant is unstable or the gain is next to zero, it is a lag as slow as the plant.
    """
    rational = system.rational()
    gain, time = rational.steady_gain(), longest_time(rational)
    probes = np.geomspace(0.1 / time, min(1e3 / time, np.pi / (system.sample_time or 1e-300)), 25)
    peak = np.abs(system.frequency_response(probes)).max(axis=0)
    own = wanted & (peak < _MOSTLY_TRANSIENT * np.abs(gain)) & rational.is_stable()
    scaled = reshaped(system, np.divide(1, gain, out=np.zeros_like(gain), where=own), np.zeros(gain.shape))
    lagged, count = wanted & ~own, gain.shape[1]
    if not lagged.any():
        return scaled
    lags = LinearSystem(-np.eye(count) / time, np.eye(count) / time, lagged, 0 * gain, (), system.outputs)
    lags = lags if system.sample_time is None else lags.discretize(system.sample_time)
    return summed([scaled, replace(DelayedSystem.of(lags), inputs=system.inputs)])


def perturbed(system: DelayedSystem, units: DelayedSystem, gains: Array, lateness: Array) -> DelayedSystem:
    """Return the system with these changes in each element; ``units`` is from :func:`unit_responses`."""
    changed, step = summed([system, reshaped(units, gains, 0 * gains)]), system.sample_time
    if not lateness.any():
        return changed
    if step is None:
        return reshaped(changed, np.ones_like(gains), lateness)
    # Part of a sample is shared between the whole numbers on either side.
    whole, rest = whole_samples(lateness, step)
    shares = [(1 - rest / step, whole), (rest / step, whole + 1)]
    return summed([reshaped(changed, share, samples * step) for share, samples in shares])


def reshaped(system: DelayedSystem, factors: Array, lateness: Array) -> DelayedSystem:
    """Return the system with each element multiplied by its factor, and later by its lateness."""
    parts = []
    for j, name in enumerate(system.inputs):
        for time in np.unique(lateness[:, j]):
            rows = (factors[:, j] * (lateness[:, j] == time))[:, None]
            core = replace(system.core, C=rows * system.core.C, D=rows * system.core.D)
            part = replace(system, core=core).select(system.outputs, [name])
            delays = np.maximum(part.delays + time, 0)
            parts.append(DelayedSystem(part.core, system.inputs, part.sources + j, delays))
    return summed(parts)


def summed(parts: Sequence[DelayedSystem]) -> DelayedSystem:
    """Return the sum of systems that have the same signals."""
    cores, first = [part.core for part in parts], parts[0]
    A = linalg.block_diag(*(core.A for core in cores))
    B = linalg.block_diag(*(core.B for core in cores))
    C, D = np.hstack([core.C for core in cores]), np.hstack([core.D for core in cores])
    sources, delays = (np.concatenate([getattr(p, name) for p in parts]) for name in ("sources", "delays"))
    core = LinearSystem(A, B, C, D, (), first.outputs, first.sample_time)
    return DelayedSystem(core, first.inputs, sources, delays)
