"""Linear systems, plants and loops, which model-based estimators hold."""

from softsensor.core.lti.model import LinearModel
from softsensor.core.lti.system import LinearSystem
from softsensor.online.persistence.migration import Saved
from softsensor.plants import LinearPlant
from softsensor.robust import PID, EstimatorLoop

SAVED = [
    Saved("LinearSystem", LinearSystem, "A state-space model", "A B C D inputs outputs sample_time"),
    Saved("LinearModel", LinearModel, "A system about an operating point", "system input_point output_point"),
    Saved(
        "LinearPlant",
        LinearPlant,
        "A system with the roles of its signals",
        "system inputs disturbances measurements outputs operating_point spans units time_unit",
    ),
    Saved("PID", PID, "One loop's controller", "input output gain integral_time derivative_time"),
    Saved(
        "EstimatorLoop",
        EstimatorLoop,
        "A plant under control, with its weights",
        "plant controller outputs disturbances setpoints noise response_time dead_time band "
        "input_uncertainty sensor_uncertainty control_weight estimation_weight",
    ),
]
