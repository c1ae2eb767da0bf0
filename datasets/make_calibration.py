"""Write column A's standard calibration sets."""

from pathlib import Path

from softsensor.datasets import make_calibration_set
from softsensor.plants import BinaryColumn

column = BinaryColumn()
sets = {
    "factorial_linear": make_calibration_set(column.linearize()),
    "factorial": make_calibration_set(column, noise=0.1, random_state=0),
    "space_filling": make_calibration_set(column, "space-filling", n_runs=64, noise=0.1, random_state=1),
    "random": make_calibration_set(column, "random", n_runs=100, noise=0.1, random_state=2),
    "open_loop": make_calibration_set(column, open_loop=True, noise=0.1, random_state=3),
}
for name, runs in sets.items():
    path = Path(__file__).with_name(f"calibration_{name}.csv")
    runs.to_csv(path, index=False, float_format="%.12g", lineterminator="\n")
