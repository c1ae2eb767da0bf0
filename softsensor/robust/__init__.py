"""Robust analysis: the structured singular value μ, and loops closed on an estimator."""

from softsensor.core.lti.hinf import HinfNorm, hinf_norm
from softsensor.core.lti.reduction import Reduction, balanced_reduction
from softsensor.robust.loop.analysis import LoopAnalysis
from softsensor.robust.loop.bias_update import BiasUpdate
from softsensor.robust.loop.estimator_loop import EstimatorLoop
from softsensor.robust.loop.pid import PID
from softsensor.robust.ssv.blocks import FullBlock, RealBlock, ScalarBlock
from softsensor.robust.ssv.bounds import MuBounds, mu
from softsensor.robust.ssv.peaks import (
    GainPeak,
    MuPeak,
    StabilityMargin,
    mu_peak,
    stability_margin,
    worst_case_gain,
)
from softsensor.robust.ssv.skewed import GainBounds, skewed_mu

__all__ = [
    "PID",
    "BiasUpdate",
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
