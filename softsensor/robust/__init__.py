"""Robust analysis: the structured singular value μ, and loops closed on an estimator."""

from softsensor.robust.blocks import FullBlock, RealBlock, ScalarBlock
from softsensor.robust.bounds import MuBounds, mu
from softsensor.robust.hinf import HinfNorm, hinf_norm
from softsensor.robust.loop import EstimatorLoop
from softsensor.robust.loop_analysis import LoopAnalysis
from softsensor.robust.peaks import (
    GainPeak,
    MuPeak,
    StabilityMargin,
    mu_peak,
    stability_margin,
    worst_case_gain,
)
from softsensor.robust.pid import PID
from softsensor.robust.reduction import Reduction, balanced_reduction
from softsensor.robust.skew import GainBounds, skewed_mu

__all__ = [
    "PID",
    "EstimatorLoop",
    "FullBlock",
    "GainBounds",
    "GainPeak",
    "HinfNorm",
    "LoopAnalysis",
    "MuBounds",
    "MuPeak",
    "RealBlock",
    "Reduction",
    "ScalarBlock",
    "StabilityMargin",
    "balanced_reduction",
    "hinf_norm",
    "mu",
    "mu_peak",
    "skewed_mu",
    "stability_margin",
    "worst_case_gain",
]
