"""The scikit-learn regressors, and the transformers that come from self-optimizing control."""

from softsensor.estimators.brosilow import BrosilowEstimator, ModifiedBrosilowEstimator
from softsensor.estimators.fir import BayesianFIR
from softsensor.estimators.kalman import KalmanEstimator
from softsensor.estimators.latent import PCR, PLS
from softsensor.estimators.quadratic import QuadraticPCR

__all__ = [
    "PCR",
    "PLS",
    "BayesianFIR",
    "BrosilowEstimator",
    "KalmanEstimator",
    "ModifiedBrosilowEstimator",
    "QuadraticPCR",
]
