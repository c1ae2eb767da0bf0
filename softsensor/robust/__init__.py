"""Robust analysis: the structured singular value μ, and loops closed on an estimator."""

from softsensor.robust.blocks import FullBlock, RealBlock, ScalarBlock
from softsensor.robust.bounds import MuBounds, mu
from softsensor.robust.peaks import MuPeak, mu_peak

__all__ = [
    "FullBlock",
    "MuBounds",
    "MuPeak",
    "RealBlock",
    "ScalarBlock",
    "mu",
    "mu_peak",
]
