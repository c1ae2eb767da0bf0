"""The scikit-learn regressors, and the transformers that come from self-optimizing control."""

from softsensor.estimators.brosilow import BrosilowEstimator, ModifiedBrosilowEstimator
from softsensor.estimators.kalman import KalmanEstimator
from softsensor.estimators.latent import PCR, PLS

__all__ = [
    "PCR",
    "PLS",
    "BrosilowEstimator",
    "KalmanEstimator",
    "ModifiedBrosilowEstimator",
]
