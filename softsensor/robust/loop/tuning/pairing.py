"""Which input should hold which output."""

from itertools import permutations

import numpy as np
from scipy import optimize

from softsensor.core.errors import InfeasibleError
from softsensor.core.linalg import pinv
from softsensor.core.names import listing
from softsensor.plants.controllability import controllability
from softsensor.robust.loop.settings import LoopSettings

_PAIRINGS = 3
_MOST_PERMUTED = 6
_LAST_RESORT = 1e6


def pairings(settings: LoopSettings) -> list[dict[str, str]]:
    """Return a few pairings of the same outputs and inputs, the most promising first.

    The relative gains should be near 1 at the bandwidth and positive at steady state. So should
    Niederlinski's index be, or no integral action is stable.
    """
    plant, able = settings.plant, controllability(settings.plant)
    if not able.outputs:
        raise InfeasibleError(
            f"No input moves {listing(plant.outputs)}, so there is no loop; check the model."
        )
    system = plant.system.select(plant.outputs, plant.inputs)
    if len(able.outputs) < min(system.D.shape):
        system = system.select(able.outputs, able.inputs)
    frequencies = [1e-4 * settings.band[0], 1 / settings.response_time]
    gains = system.frequency_response(frequencies) / settings.scales[system.outputs].to_numpy()[:, None]
    gains /= np.linalg.norm(gains, axis=1, keepdims=True) + np.finfo(float).tiny
    steady, fast = (gain * pinv(gain).T for gain in gains)
    costs = np.abs(fast - 1) + _LAST_RESORT * (steady.real <= 1e-9)
    rows, columns = optimize.linear_sum_assignment(costs)

    def cost(order: tuple[int, ...]) -> float:
        paired = gains[0][np.ix_(rows, order)]
        index = (np.linalg.det(paired) * np.diag(paired).prod().conj()).real
        return float(costs[rows, order].sum() + _LAST_RESORT * (index <= 0))

    orders = sorted(permutations(columns), key=cost) if len(rows) <= _MOST_PERMUTED else [tuple(columns)]
    return [
        {system.outputs[i]: system.inputs[j] for i, j in zip(rows, order, strict=True)}
        for order in orders[:_PAIRINGS]
    ]
