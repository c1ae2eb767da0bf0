import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from softsensor import KalmanEstimator
from softsensor.core.lti.system import LinearSystem
from softsensor.plants import LinearPlant

MIXING = np.random.default_rng(1).normal(size=(3, 8))
GAINS = np.array([[1, 0.5], [-1, 0], [0.5, 1]])
TAGS, TARGETS = [f"T{i}" for i in range(8)], ["top", "bottom"]


@pytest.fixture(scope="session")
def kalman():
    """Return the Kalman filter for the plant behind ``plant_log``."""
    A = np.kron([[0.9, 0], [0.36, 0.6]], np.eye(3))
    B = np.kron([[0.44], [0.176]], np.eye(3))
    C = np.block([[np.zeros((2, 3)), GAINS.T], [MIXING.T, np.zeros((8, 3))]])
    system = LinearSystem(A, B, C, np.zeros((10, 3)), ["a", "b", "c"], TARGETS + TAGS, 1.0)
    return KalmanEstimator(LinearPlant(system, [], ["a", "b", "c"], TAGS, TARGETS), 1.0, 0.0025)


@pytest.fixture(scope="session")
def plant_log():
    """Return a maker of logs: eight tags that three slow causes move, and two targets that lag them."""

    def make(rows=900, every=5, seed=0, timed=True, lag=0.6):
        random = np.random.default_rng(seed)
        causes = lfilter([0.44], [1, -0.9], random.normal(size=(rows, 3)), axis=0)
        index = pd.date_range("2025-01-01", periods=rows, freq="min") if timed else None
        tags = 50 + causes @ MIXING + 0.05 * random.normal(size=(rows, 8))
        slow = lfilter([1 - lag], [1, -lag], causes, axis=0)
        values = 20 + slow @ GAINS + 0.1 * random.normal(size=(rows, 2))
        truth = pd.DataFrame(values, index, TARGETS)
        y = truth.copy()
        y[np.arange(rows) % every != 0] = np.nan
        return pd.DataFrame(tags, index, TAGS), y, truth

    return make


@pytest.fixture(scope="session")
def live():
    """Return a function that feeds rows to ``step``, and each result to ``add_result`` when it arrives."""

    def run(sensor, X, y, arrivals):
        drawn = [(arrivals.at[t, name], t, name) for t in y.index for name in y if pd.notna(y.at[t, name])]
        estimates = []
        for time, row in X.iterrows():
            due = [sample for sample in drawn if sample[0] <= time and sample[1] < time]
            for sample in due:
                drawn.remove(sample)
                sensor.add_result(y.at[sample[1:]], *sample[1:])
            estimates.append(sensor.step(row))
        return estimates

    return run
