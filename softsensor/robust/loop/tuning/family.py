"""The controllers of one pairing and one set of signs, as points in the space of their log settings."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.errors import InfeasibleError
from softsensor.robust.loop.interconnection import Interconnection
from softsensor.robust.loop.pid import DERIVATIVE_FILTER, PID, decentralized
from softsensor.robust.loop.stability import closed_loop_poles, decays
from softsensor.robust.ssv.bounds import mu

TEST = "robust_control"


@dataclass(frozen=True, eq=False)
class Family:
    """A point holds, for each loop in turn, the logarithms of its gain's size and of its times."""

    loop: Interconnection
    signs: Array

    @cached_property
    def nominal(self) -> Interconnection:
        """The loop without the plant's errors."""
        return self.loop.at()

    def allowed(self, frequencies: Array) -> Array:
        """Return the :func:`allowance`. With the plant's errors it is dear, and so interpolated."""
        if not self.loop.errors.names:
            return allowance(self.loop, frequencies)
        grid, values = self._allowances
        return np.exp(np.interp(np.log(frequencies), np.log(grid), np.log(values)))

    @cached_property
    def _allowances(self) -> tuple[Array, Array]:
        grid = self.loop.grid(8)
        return grid, allowance(self.loop, grid)

    def corner(self, values: Array) -> Interconnection:
        """Return the loop at these values of the plant's errors, which shrink as the allowance grows."""
        changes = self.loop.settings.plant.changes(dict(zip(self.loop.errors.names, values, strict=True)))
        return self.loop.at(lambda w: np.array(changes)[:, None] / self.allowed(w)[:, None, None])

    def controllers(self, x: Array) -> tuple[PID, ...]:
        """Return the controllers at a point."""
        system, settings = self.loop.controller, np.exp(x).reshape(len(self.signs), -1)
        settings[:, 0] *= self.signs
        rows = zip(system.outputs, system.inputs, settings.tolist(), strict=True)
        return tuple(PID(moved, held, *values) for moved, held, values in rows)

    def scaled(self, x: Array, factor: float) -> Array:
        """Return the point with every gain multiplied by a factor."""
        return x + np.log(factor) * (np.arange(len(x)) % (len(x) // len(self.signs)) == 0)

    def closed(self, x: Array) -> Interconnection:
        """Return the loop under the controllers at a point."""
        return self.loop.with_controller(decentralized(self.controllers(x)))

    def poles(self, x: Array) -> Array:
        """Return the nominal loop's poles; one is infinite if its stability cannot be settled."""
        try:
            return closed_loop_poles(self.closed(x), True)
        except InfeasibleError:
            return np.array([np.inf + 0j])

    def is_stable(self, x: Array) -> bool:
        """Say whether the nominal loop is stable."""
        return decays(self.poles(x), self.loop)

    def response(self, x: Array, frequencies: Array) -> Array:
        """Return the controllers' response (frequencies, inputs, outputs), without building a system."""
        step, (gain, integral, *derivative) = self.loop.sample_time, np.exp(x).reshape(len(self.signs), -1).T
        s = 1j * (frequencies if step is None else 2 / step * np.tan(frequencies * step / 2))[:, None]
        response = self.signs * gain * (1 + 1 / (integral * s))
        for time in derivative:
            response *= (1 + time * s) / (1 + DERIVATIVE_FILTER * time * s)
        return response[..., None] * np.eye(len(gain))


def allowance(loop: Interconnection, frequencies: Array) -> Array:
    """Return the μ that the estimator's steady offset gives under any integral action, or 1 if lower."""
    try:
        offsets = loop.offset_matrix(frequencies)
    except np.linalg.LinAlgError:  # The estimates cannot all be held, so no start will be stable either.
        return np.ones(len(frequencies))
    if not np.isfinite(offsets).all():
        return np.ones(len(frequencies))
    return np.maximum(mu(offsets, loop.blocks(TEST), tol=1e-3).upper, 1.0)
