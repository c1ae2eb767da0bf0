"""The scikit-learn regressors, and the transformers that come from self-optimizing control."""

from softsensor.estimators.brosilow import BrosilowEstimator, ModifiedBrosilowEstimator
from softsensor.estimators.combination import SOCCombination
from softsensor.estimators.fir import BayesianFIR
from softsensor.estimators.kalman import KalmanEstimator
from softsensor.estimators.latent import PCR, PLS
from softsensor.estimators.minimax import MinimaxEstimator
from softsensor.estimators.minimum_loss import MinimumLossEstimator
from softsensor.estimators.quadratic import QuadraticPCR
from softsensor.estimators.selector import SensorSelector

__all__ = [
    "PCR",
    "PLS",
    "BayesianFIR",
    "BrosilowEstimator",
    "KalmanEstimator",
    "MinimaxEstimator",
    "MinimumLossEstimator",
    "ModifiedBrosilowEstimator",
    "QuadraticPCR",
    "SOCCombination",
    "SensorSelector",
]
