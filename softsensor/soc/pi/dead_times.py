"""The exact figures of a PI loop around a plant with dead times."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.lti.delays import DelayedSystem, merge_integrators
from softsensor.core.lti.hinf import HinfNorm
from softsensor.core.lti.system import LinearSystem
from softsensor.robust.loop.stability import MOST_LAG, PHASE_ERROR, last_crossover
from softsensor.robust.ssv.blocks import FullBlock
from softsensor.robust.ssv.peaks import mu_peak

# The search's model follows the dead times until the longest lags by this many radians.
_LAG_IN_SEARCH = 25.0
# The ripples that dead times put in a response are sampled this often in each turn, over so many turns.
_POINTS_A_TURN, _TURNS = 16, 100


@dataclass(frozen=True, eq=False)
class Arrangement:
    """The scaled open loop, as ``left @ plant @ right + direct``."""

    left: Array
    right: Array
    direct: Array

    def of(self, plant: LinearSystem) -> LinearSystem:
        """Return the open loop around a plant."""
        B, C, D = plant.B @ self.right, self.left @ plant.C, self.left @ plant.D @ self.right + self.direct
        return LinearSystem(plant.A, B, C, D, sample_time=plant.sample_time)


@dataclass(frozen=True, eq=False)
class DeadTimes:
    """A continuous plant with dead times, its arrangement, and the signals that the controller joins."""

    plant: DelayedSystem
    arrangement: Arrangement
    measurements: Sequence[str]
    inputs: Sequence[str]

    def response(self, frequencies: Array) -> Array:
        """Return the open loop's exact response."""
        parts = self.arrangement
        return parts.left @ self.plant.frequency_response(frequencies) @ parts.right + parts.direct

    def for_search(self) -> LinearSystem:
        """Return an open loop with approximants that suit any sensible controller."""
        return self._approximated(_LAG_IN_SEARCH / self.plant.delays.max(), 1e-3)

    def for_controller(self, H: Array, Ki: Array) -> LinearSystem | None:
        """Return an open loop that this controller stabilises exactly if it does the true one.

        None means that its gain stays above 1 so far beyond the dead times that it cannot be stable.
        """
        law = LinearSystem(np.zeros((len(H), len(H))), H, np.diag(Ki), H, self.measurements, self.inputs)
        around, longest = self.plant.select(self.measurements, self.inputs), self.plant.delays.max()
        crossover = last_crossover(around, [law]) if around.delays.any() else 0.0
        if crossover * around.delays.max(initial=0.0) > MOST_LAG:
            return None
        return self._approximated(max(crossover, 1 / longest), PHASE_ERROR)

    def peak(self, response: Callable[[Array], Array], grid: Array, poles: Array) -> HinfNorm:
        """Return the highest gain of a stable closed loop's response, whose rough poles are given."""
        turns = np.arange(1, _POINTS_A_TURN * _TURNS) / _POINTS_A_TURN
        slowest = 1e-3 * np.abs(poles).min(initial=grid[0])
        grid = np.union1d(np.append(slowest, grid), 2 * np.pi * turns / self.plant.delays.max())
        found = mu_peak(response, [FullBlock(*response(grid[:1]).shape[:0:-1])], grid, poles=poles)
        return HinfNorm(found.peak, found.frequency)

    def _approximated(self, frequency: float, phase_error: float) -> LinearSystem:
        # Only dead times outside the feedback can be longer than this, and they cannot destabilise it.
        plant = replace(self.plant, delays=np.minimum(self.plant.delays, MOST_LAG / frequency))
        return self.arrangement.of(merge_integrators(plant.rational(frequency, phase_error)))
