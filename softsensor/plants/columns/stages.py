"""Equations of ideal stages with constant molar flows. The last axis counts stages from the bottom."""

import numpy as np

from softsensor.core.arrays import Array


def exchange(falling: Array, rising: Array) -> Array:
    """Return each stage's net inflow from its neighbours in a stack.

    ``falling[..., i]`` flows from stage ``i + 1`` down to stage ``i``, and ``rising[..., i]`` flows up
    between the same two. They are total flows or the flows of one component.
    """
    down = falling - rising
    net = np.zeros((*down.shape[:-1], down.shape[-1] + 1), dtype=down.dtype)
    net[..., :-1] += down
    net[..., 1:] -= down
    return net


def enrich(fraction: Array, volatility: float) -> Array:
    """Return the vapour fraction in equilibrium with a liquid fraction of a binary mixture."""
    return volatility * fraction / (1 + (volatility - 1) * fraction)
