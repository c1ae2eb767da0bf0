"""Robust analysis: the structured singular value μ, and loops closed on an estimator."""

from softsensor.robust.blocks import FullBlock, RealBlock, ScalarBlock
from softsensor.robust.bounds import MuBounds, mu
from softsensor.robust.hinf import HinfNorm, hinf_norm
from softsensor.robust.peaks import MuPeak, mu_peak
from softsensor.robust.reduction import Reduction, balanced_reduction

__all__ = [
    "FullBlock",
    "HinfNorm",
    "MuBounds",
    "MuPeak",
    "RealBlock",
    "Reduction",
    "ScalarBlock",
    "balanced_reduction",
    "hinf_norm",
    "mu",
    "mu_peak",
]
