"""The modes of a linear system as rates per time unit, whether it is continuous or discrete."""

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.lti.system import LinearSystem


def continuous_poles(system: LinearSystem) -> Array:
    """Return the poles as rates, leaving out those of a discrete system that are at the origin."""
    poles = system.poles().astype(complex)
    return poles if system.sample_time is None else np.log(poles[poles != 0]) / system.sample_time


def moving_rates(system: LinearSystem) -> Array:
    """Return the speeds of the modes that do not integrate; for a discrete system, at most Nyquist's."""
    rates, step = np.abs(continuous_poles(system)), system.sample_time
    fastest = rates.max(initial=0.0) if step is None else np.pi / step
    return np.minimum(rates[rates > 1e-9 * fastest], fastest)


def longest_time(system: LinearSystem) -> float:
    """Return the slowest time constant, or the length of a discrete system's delay lines if that is more."""
    lines = (system.n_states - len(continuous_poles(system))) * (system.sample_time or 0)
    return float(max(1 / moving_rates(system).min(initial=np.inf), lines)) or system.sample_time or 1.0
