"""The peak of μ over a band of frequencies."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from softsensor.core.arrays import Array
from softsensor.robust.blocks import Block, Structure
from softsensor.robust.bounds import DEFAULT_TOLERANCE, MuBounds, mu
from softsensor.robust.sweep import Sweep


@dataclass(frozen=True, eq=False)
class MuPeak:
    """The highest point of the upper bound on μ within a band."""

    peak: float
    frequency: float
    frequencies: Array = field(repr=False)
    curve: Array = field(repr=False)
    bounds: MuBounds = field(repr=False)


def mu_peak(
    response: Any,
    blocks: Iterable[Block],
    frequencies: ArrayLike,
    *,
    poles: ArrayLike | None = None,
    lower: bool = False,
    tol: float = DEFAULT_TOLERANCE,
) -> MuPeak:
    """Find the peak of μ within the band that ``frequencies`` spans, refining between its points."""
    structure = Structure.of(blocks)
    sweep = Sweep.of(response, structure, frequencies, poles)
    grid, curve = sweep.refine(lambda M: mu(M, structure.blocks, tol=tol).upper, tol)
    top = int(np.argmax(curve))
    bounds = mu(sweep.at(grid[[top]])[0], structure.blocks, lower, tol=tol)
    return MuPeak(float(curve[top]), float(grid[top]), grid, curve, bounds)
