"""How well a record pins down the steady gains of a model that was identified from it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from softsensor.core.arrays import Array
from softsensor.core.linalg import pinv
from softsensor.core.lti.system import LinearSystem
from softsensor.plants.identification.subspace import Subspace

CONFIDENCE = 0.95
# Stretches left out in turn. Few and long, so that each outlasts the plant's memory.
STRETCHES = 8
# A controller must be a few times faster than the pole that it stabilises.
_BANDWIDTH_OVER_POLE = 4


@dataclass(frozen=True, eq=False)
class GainScatter:
    """Gains (responses, causes), and the ways in which they may be off.

    Chance may add any mix of the ``deviations`` (ways, responses, causes) whose weights have a sum of squares
    of at most 1. ``bias`` is what more states add.
    """

    gains: Array
    deviations: Array
    bias: Array

    @property
    def chance(self) -> Array:
        """The half-width of each gain's confidence interval, if there is no bias."""
        return np.sqrt((self.deviations**2).sum(axis=0))

    def patterns(self, sizes: Array, most: int) -> Array:
        """Return the principal axes of the deviations, each gain in units of ``sizes``: (patterns, ...).

        Errors in an ill-conditioned plant's gains are strongly correlated, and taken as independent they
        would fail every loop. The patterns are enlarged where needed, to span each gain's whole interval.
        """
        flat = (self.deviations / sizes).reshape(len(self.deviations), -1)
        _, lengths, axes = np.linalg.svd(flat, full_matrices=False)
        kept = (lengths[:, None] * axes)[:most].reshape(-1, *sizes.shape) * sizes
        spanned = np.abs(kept).sum(axis=0)
        return kept * np.maximum(self.chance / np.where(spanned > 0, spanned, np.inf), 1.0)


@dataclass(frozen=True, eq=False)
class Refits:
    """A model, and the same identified without each stretch of the record and with more states.

    ``stretch`` is the length of a stretch in rows, and so the slowest response that the record can show.
    """

    model: LinearSystem
    without_a_stretch: list[LinearSystem]
    with_more_states: LinearSystem
    stretch: int

    @classmethod
    def of(cls, subspace: Subspace, order: int, names: Sequence[str]) -> "Refits":
        """Identify the models; ``names`` are the signals of ``subspace``."""

        def fit(regression: Subspace, states: int) -> LinearSystem:
            system = regression.realize(regression.states()[:states], names, 1.0)[0]
            return system.select(inputs=names[: subspace.causes])

        stretches = np.array_split(np.arange(len(subspace.ends)), min(STRETCHES, len(subspace.ends)))
        refits = [fit(subspace.without(rows), order) for rows in stretches]
        return cls(fit(subspace, order), refits, fit(subspace, order + 2 + order // 2), len(stretches[0]))

    @property
    def reach(self) -> float:
        """The rows over which a response matters: a stretch, or less if the plant runs away sooner."""
        growth = np.log(np.abs(self.model.poles()).max(initial=1.0))
        return 1 / max(1 / self.stretch, _BANDWIDTH_OVER_POLE * growth)

    def scatter(self, rows: float) -> GainScatter:
        """Return the block jackknife of the gains that build up within about ``rows`` rows."""
        trials = np.array([_gains(system, rows) for system in self.without_a_stretch])
        quantile = special.stdtrit(len(trials) - 1, (1 + CONFIDENCE) / 2)
        chance = quantile * np.sqrt(1 - 1 / len(trials)) * (trials - trials.mean(axis=0))
        # Spare states often model a slow drift, which would swamp the difference in the steady gains.
        bias = _gains(self.with_more_states, self.reach) - _gains(self.model, self.reach)
        return GainScatter(_gains(self.model, rows), chance, bias)

    def steady_scatter(self) -> GainScatter:
        """Return the scatter of the steady gains.

        A plant that does not settle within a stretch, such as a level, has the relative errors of what builds
        up in that time.
        """
        if (np.abs(self.model.poles()) < np.exp(-1 / self.stretch)).all():
            return self.scatter(np.inf)
        seen, steady = self.scatter(self.reach), _gains(self.model, np.inf)
        ratio = np.divide(steady, seen.gains, out=np.ones_like(steady), where=seen.gains != 0)
        return GainScatter(steady, ratio * seen.deviations, ratio * seen.bias)


def _gains(system: LinearSystem, rows: float) -> Array:
    shifted = np.exp(1 / rows) * np.eye(system.n_states) - system.A
    return system.D + system.C @ pinv(shifted, rtol=1e-14) @ system.B
