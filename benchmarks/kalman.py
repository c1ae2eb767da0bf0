"""Kalman filtering of a long record, beside filterpy's steady-state filter."""

import numpy as np
import pandas as pd
from filterpy.kalman import KalmanFilter
from harness import report_speed, timed

from softsensor import KalmanEstimator
from softsensor.plants import BinaryColumn

ROWS = 100_000
plant = BinaryColumn().linearize().discretize(1.0)
seen, wanted = (plant.system.select(names, plant.inputs) for names in (plant.measurements, plant.outputs))
tags = plant.measurements + plant.inputs

rng = np.random.default_rng(0)
causes = rng.normal(size=(ROWS, 5)) * [0.02, 0.02, 0.1, 0.05, 0.0]
causes[0] = 0.0
temperatures = plant.system.select(plant.measurements).simulate(causes)[0]
temperatures[1:] += 0.2 * rng.normal(size=(ROWS - 1, 41))
X = pd.DataFrame(np.hstack([temperatures, causes[:, :2]]), columns=tags) + plant.operating_point[tags]
estimator = KalmanEstimator(plant, {"F": 0.01, "zF": 0.0025}, 0.04).fit(X[:1000])


def filterpy():
    peer, states = KalmanFilter(dim_x=41, dim_z=41, dim_u=2), np.empty((ROWS, 41))
    peer.F, peer.B, peer.H, peer.K, peer.x = seen.A, seen.B, seen.C, estimator.gain_, np.zeros(41)
    for row in range(ROWS):
        peer.update_steadystate(temperatures[row])
        states[row] = peer.x
        peer.predict_steadystate(causes[row, :2])
    return states @ wanted.C.T + plant.operating_point[plant.outputs].to_numpy()


peer, expected = timed(filterpy)
ours, estimates = timed(lambda: estimator.predict(X), 5)
np.testing.assert_allclose(estimates, expected, atol=1e-10)
report_speed("Kalman filter, 100,000 rows, 41 states", ours, "filterpy", peer, 10)
