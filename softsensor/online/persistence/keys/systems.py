"""Linear systems, plants and loops, which model-based estimators hold."""

from softsensor.core.lti.delays import DelayedSystem
from softsensor.core.lti.model import LinearModel
from softsensor.core.lti.system import LinearSystem
from softsensor.online.persistence.migration import Saved, add
from softsensor.plants import LinearPlant
from softsensor.plants.uncertainty import UncertainParameter
from softsensor.robust import PID, BiasUpdate, EstimatorLoop

SAVED = [
    Saved("LinearSystem", LinearSystem, "A state-space model", "A B C D inputs outputs sample_time"),
    Saved("LinearModel", LinearModel, "A system about an operating point", "system input_point output_point"),
    Saved(
        "LinearPlant",
        LinearPlant,
        "A system with the roles of its signals",
        "system inputs disturbances measurements outputs operating_point spans units time_unit "
        "uncertainty delayed unit_responses",
        {1: [add(uncertainty=(), delayed=None, unit_responses=None)]},
    ),
    Saved("DelayedSystem", DelayedSystem, "A system with exact dead times", "core inputs sources delays"),
    Saved(
        "UncertainParameter", UncertainParameter, "Model errors that move together", "name gains dead_times"
    ),
    Saved(
        "LoopBiasUpdate", BiasUpdate, "A bias update, as the analysis of a loop models it", "every delay gain"
    ),
    Saved("PID", PID, "One loop's controller", "input output gain integral_time derivative_time"),
    Saved(
        "EstimatorLoop",
        EstimatorLoop,
        "A plant under control, with its weights",
        "plant controller outputs disturbances setpoints noise response_time dead_time band "
        "input_uncertainty sensor_uncertainty control_weight estimation_weight allowed_offset bias_update",
        {1: [add(allowed_offset=0.0, bias_update=None)]},
    ),
]
