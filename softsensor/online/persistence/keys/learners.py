"""The models that learn from each laboratory result, and their trackers."""

from softsensor.estimators import BayesianFIR
from softsensor.estimators.fir.tracker import FIRTracker
from softsensor.online.persistence.keys.estimators import FROM_1, REGRESSOR
from softsensor.online.persistence.migration import Saved, add, rename

SAVED = [
    Saved(
        "BayesianFIR",
        BayesianFIR,
        "Impulse responses with a drifting offset",
        "memory sample_time signs memory_ noise_std_ drift_std_ drift_time_ reconstruction_ tracker=_tracker "
        f"features=_features fitted_sample_time=_step {REGRESSOR}",
        {1: [FROM_1, rename(_tracker="tracker", _features="features", _step="fitted_sample_time")]},
    ),
    Saved(
        "FIRTracker",
        FIRTracker,
        "The posterior of the impulse responses, and the latest rows",
        "centre inverse_scale basis noise drift_variance drift_time mean covariance anchors recent row signs",
        {1: [add(signs=None)]},
    ),
]
