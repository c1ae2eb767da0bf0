"""Decentralised PI and PID controllers that minimise the peak of μ for robust control."""

from softsensor.robust.loop.tuning.pairing import pairings
from softsensor.robust.loop.tuning.procedure import tune

__all__ = ["pairings", "tune"]
