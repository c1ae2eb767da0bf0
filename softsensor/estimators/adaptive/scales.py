"""The scale on which each member sees the target."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from softsensor.core.arrays import Array
from softsensor.estimators.adaptive.kernel import MEMBERS

# Added before the logarithm, as a share of the median, so that results near zero do not dominate.
_LOG_SHIFT = 0.1


@dataclass(frozen=True, eq=False)
class Scales:
    """Standardises a target for each member, and for the last takes ``log(y + shift)`` first.

    The logarithm goes on as a straight line below zero and above ``highest``, so that it takes any
    result and no estimate grows exponentially. With ``highest`` at zero it is straight throughout.
    """

    mean: Array
    deviation: Array
    shift: float
    highest: float

    @classmethod
    def of(cls, y: Array) -> Self:
        """Fit to training samples; only a target that is never negative gets the logarithm."""
        positive = y.min() >= 0 and y.max() > 0
        shift, highest = (
            (_LOG_SHIFT * (np.median(y) or y.mean()), y.max()) if positive else (y.std() or 1.0, 0.0)
        )
        plain = cls(np.zeros(len(MEMBERS)), np.ones(len(MEMBERS)), float(shift), float(highest)).forward(y)
        varies = np.ptp(y) > 0
        return cls(plain.mean(axis=0), np.where(varies, plain.std(axis=0), 1.0), float(shift), float(highest))

    def forward(self, y: Array) -> Array:
        """Return what each member sees of the values ``y``: (values, members)."""
        inside = y.clip(0.0, self.highest) + self.shift
        curved = np.log(inside) + (y + self.shift - inside) / inside
        return (np.column_stack([y, y, curved]) - self.mean) / self.deviation

    def back(self, seen: Array) -> tuple[Array, Array]:
        """Return the members' values (rows, members) in the target's units, and the slopes of that map."""
        values, slopes = seen * self.deviation + self.mean, np.empty(seen.shape)
        inside = np.minimum(np.maximum(values[:, -1], np.log(self.shift)), np.log(self.highest + self.shift))
        level = np.exp(inside)
        values[:, -1] = level * (1 + values[:, -1] - inside) - self.shift
        slopes[:] = self.deviation
        slopes[:, -1] *= level
        return values, slopes
