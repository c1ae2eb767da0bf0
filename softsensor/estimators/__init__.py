"""The scikit-learn regressors, and the transformers that come from self-optimizing control."""

from softsensor.estimators.adaptive.regressor import AdaptiveGP
from softsensor.estimators.base import LinearEstimator
from softsensor.estimators.brosilow import BrosilowEstimator, ModifiedBrosilowEstimator
from softsensor.estimators.data import TrainingData, read_training
from softsensor.estimators.fir.regressor import BayesianFIR
from softsensor.estimators.kalman.regressor import KalmanEstimator
from softsensor.estimators.latent.quadratic import QuadraticPCR
from softsensor.estimators.latent.regression import PCR, PLS
from softsensor.estimators.lead_lag import LeadLagEstimator
from softsensor.estimators.minimax import MinimaxEstimator
from softsensor.estimators.self_optimizing.combination import SOCCombination
from softsensor.estimators.self_optimizing.minimum_loss import MinimumLossEstimator
from softsensor.estimators.self_optimizing.selector import SensorSelector
from softsensor.estimators.sparse.linear import SparseLinear
from softsensor.estimators.sparse.screen import TagScreen

__all__ = [
    "PCR",
    "PLS",
    "AdaptiveGP",
    "BayesianFIR",
    "BrosilowEstimator",
    "KalmanEstimator",
    "LeadLagEstimator",
    "LinearEstimator",
    "MinimaxEstimator",
    "MinimumLossEstimator",
    "ModifiedBrosilowEstimator",
    "QuadraticPCR",
    "SOCCombination",
    "SensorSelector",
    "SparseLinear",
    "TagScreen",
    "TrainingData",
    "read_training",
]
