"""Which outputs a plant's inputs can hold, and how much delay stands in the way."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import linalg

from softsensor.core.arrays import Array
from softsensor.core.linalg import RANK_TOLERANCE, pinv
from softsensor.core.lti.delays import merge_integrators
from softsensor.core.lti.system import LinearSystem
from softsensor.plants.equilibria import equilibrated
from softsensor.plants.linear import LinearPlant
from softsensor.plants.modes import longest_time

_MOST_TRIED = 12
_INTERACTION = 5.0


@dataclass(frozen=True, eq=False)
class Controllability:
    """As many ``outputs`` as the plant can hold at once, and as many ``inputs`` that hold them.

    ``gain`` is from all the inputs to all the outputs, just slower than the slowest mode, so that an
    integrating plant has one too. ``delay`` is the mean over the loops of the lag that no controller
    can cancel: dead times in the model, and inverse responses.
    """

    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    gain: Array
    delay: float

    def steps(self, sizes: Iterable[float]) -> Array:
        """Return how far each input moves to take some output through its size; 1 if it moves none."""
        effects = (np.abs(self.gain.T) / list(sizes)).max(axis=1, initial=0.0)
        return 1 / np.where(effects > 0, effects, 1.0)


@lru_cache(maxsize=2)
def controllability(plant: LinearPlant) -> Controllability:
    """Choose outputs in the plant's order, passing over those that the others leave no freedom.

    That includes a steady gain so nearly singular that the plant has a zero ten times slower than its
    slowest mode. The loop whose absence leaves the least delay is then left out.
    """
    slow = 0.1 / longest_time(plant.system)
    whole = plant.system.frequency_response(slow)[0]
    row_factors, column_factors = equilibrated(whole)
    p, m = len(plant.outputs), len(plant.inputs)
    gain = (row_factors * whole * column_factors)[:p, :m]
    rows: list[int] = []
    for i in range(p):
        if m and np.linalg.matrix_rank(gain[[*rows, i]], tol=RANK_TOLERANCE) > len(rows):
            rows.append(i)
    if not rows:
        return Controllability((), (), whole[:p, :m], 0.0)
    columns = sorted(linalg.qr(gain[rows], mode="r", pivoting=True)[1][: len(rows)])

    def delays(rows: list[int], columns: list[int]) -> Array:
        names = [plant.outputs[i] for i in rows], [plant.inputs[j] for j in columns]
        # An integrator of another element of a table would count as a zero at steady state.
        own = plant.delayed and merge_integrators(plant.delayed.select(*names).rational())
        square = own or plant.system.select(*names)
        signed = _zero_delays(square, row_factors[rows], column_factors[columns])
        # A slow zero on the stable side may be a mere lead. Under strong interaction it is a
        # near-singularity, and small errors move it to the other side.
        fragile = (signed < -2 / slow) & (_relative_gains(gain[np.ix_(rows, columns)]).max() > _INTERACTION)
        return np.where(fragile, -signed, np.maximum(signed, 0))

    def hindrance(loops: tuple[list[int], list[int]]) -> float:
        """The total delay, or zero if it is too short to matter beside the slowest mode."""
        return float(max(slow * delays(*loops).sum() - 1e-3, 0.0))

    while (found := delays(rows, columns)).max() > 2 / slow and len(rows) > 1:
        rows, columns = min(_one_loop_fewer(gain, rows, columns), key=hindrance)
    # For each loop the pencil has one zero at infinity, and sampling adds another.
    delay = float(found[np.isfinite(found)].sum()) / len(rows) - 2 * (plant.sample_time or 0)
    outputs, inputs = tuple(plant.outputs[i] for i in rows), tuple(plant.inputs[j] for j in columns)
    return Controllability(outputs, inputs, whole[:p, :m], max(delay, 0.0))


def _one_loop_fewer(
    gain: Array, rows: list[int], columns: list[int]
) -> Iterator[tuple[list[int], list[int]]]:
    """Leave out an output and an input. The larger their relative gain, the less singular is the rest."""
    relative = _relative_gains(gain[np.ix_(rows, columns)])
    for k in np.argsort(-relative, axis=None, kind="stable")[:_MOST_TRIED]:
        i, j = divmod(int(k), len(rows))
        if relative[i, j] > 0.1 * relative.max():
            yield rows[:i] + rows[i + 1 :], columns[:j] + columns[j + 1 :]


def _relative_gains(gain: Array) -> Array:
    return np.abs(gain * pinv(gain, rtol=0.0).T)


def _zero_delays(system: LinearSystem, row_factors: Array, column_factors: Array) -> Array:
    """Return the delay that each zero of a square system stands for; infinite for one at steady state.

    A zero that no stable controller can cancel leaves an all-pass factor, and this is its group delay.
    It is negative for a zero that can be cancelled.
    """
    system, step = system.rescaled(), system.sample_time
    A = system.A if step is None else system.A - np.eye(system.n_states)
    speed = np.linalg.norm(A) or 1.0
    B, C = system.B * column_factors / speed, row_factors * system.C
    share = np.sqrt(np.linalg.norm(C) / np.linalg.norm(B)) if B.any() and C.any() else 1.0
    pencil = np.block([[A / speed, B * share], [C / share, row_factors * system.D * column_factors]])
    tops, bottoms = linalg.eigvals(pencil, np.diag(np.arange(len(pencil)) < len(A)), homogeneous_eigvals=True)
    steady = np.abs(tops) <= 1e-13 * np.abs(bottoms)
    inverses = bottoms / np.where(tops == 0, 1, tops) / speed
    # In discrete time the inverses are 1/(z - 1), and the delay is (|z|² - 1)/|z - 1|² samples.
    delays = 2 * inverses.real if step is None else step * (1 + 2 * inverses.real)
    return np.where(steady, np.inf, delays)
