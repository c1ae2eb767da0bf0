"""From a python-control model to a tuned loop and a μ-analysis of a Kalman filter."""

import control

from softsensor import KalmanEstimator
from softsensor.datasets import make_calibration_set
from softsensor.plants import LinearPlant
from softsensor.robust import EstimatorLoop

# A heated tank feeds a reactor, whose conversion follows its temperature.
system = control.ss(
    [[-0.2, 0, 0], [0.1, -0.1, 0], [0, 0.02, -0.05]],
    [[0.4, 0.2], [0, 0], [0, 0]],
    [[0, 0, 1], [1, 0, 0], [0, 1, 0]],
    0,
    inputs=["steam", "feed_temperature"],
    outputs=["conversion", "T_tank", "T_reactor"],
)
plant = LinearPlant.from_statespace(system, inputs=["steam"], outputs=["conversion"])
runs = make_calibration_set(plant)
kalman = KalmanEstimator(plant, process_noise=1.0, measurement_noise=0.01).fit(runs[plant.measurements])

loop = EstimatorLoop(plant, response_time=60, dead_time=1.0).tune(form="PI")
print(loop.controller)
print(loop.analyze(kalman))
