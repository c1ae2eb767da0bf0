"""Fit three estimators of column A's products, and ask whether a loop can be closed on each."""

from softsensor import PCR, BrosilowEstimator, KalmanEstimator, cases
from softsensor.datasets import make_calibration_set
from softsensor.plants import BinaryColumn

plant = BinaryColumn().linearize()
runs = make_calibration_set(plant)
temperatures, with_flows, products = (
    runs[names] for names in (plant.measurements, plant.measurements + plant.inputs, plant.outputs)
)
distrust_flows = {"L": 200, "V": 200, "F": 0.01, "zF": 0.01}

estimators = {
    "PCR": PCR(n_components=3).fit(temperatures, products),
    "Brosilow": BrosilowEstimator(plant, disturbances=["zF", "F"]).fit(with_flows, products),
    "Kalman": KalmanEstimator(plant, distrust_flows, measurement_noise=0.04).fit(with_flows, products),
}
loop = cases.column_a_loop()
for name, estimator in estimators.items():
    print(f"{name}: {loop.analyze(estimator)}\n")
