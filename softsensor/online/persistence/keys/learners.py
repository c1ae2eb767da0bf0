"""The models that learn from each laboratory result or choose their tags, and their trackers."""

from softsensor.estimators import AdaptiveGP, BayesianFIR, SparseLinear, TagScreen
from softsensor.estimators.adaptive.ensemble import Ensemble
from softsensor.estimators.adaptive.kernel import Kernel
from softsensor.estimators.adaptive.scales import Scales
from softsensor.estimators.adaptive.tracker import AdaptiveTracker, TargetModel
from softsensor.estimators.fir.tracker import FIRTracker
from softsensor.online.persistence.keys.estimators import REGRESSOR
from softsensor.online.persistence.migration import Saved, add

_SELECTING = f"signs sample_time support_ tags_ memory_ reconstruction_ fitted_sample_time=_step {REGRESSOR}"

SAVED = [
    Saved(
        "BayesianFIR",
        BayesianFIR,
        "Impulse responses with a drifting offset",
        "memory sample_time signs memory_ noise_std_ drift_std_ drift_time_ reconstruction_ tracker=_tracker "
        f"features=_features fitted_sample_time=_step {REGRESSOR}",
        omitted="row_spacing_",
    ),
    Saved(
        "FIRTracker",
        FIRTracker,
        "The posterior of the impulse responses, and the latest rows",
        "centre inverse_scale basis noise drift_variance drift_time mean covariance anchors recent row signs",
        {1: [add(signs=None)]},
    ),
    Saved(
        "SparseLinear",
        SparseLinear,
        "A few tags, each with a gain and a delay",
        f"max_tags max_delay gains=_gains delays=_delays level=_level {_SELECTING}",
        omitted="row_spacing_",
    ),
    Saved(
        "TagScreen",
        TagScreen,
        "The tags that could help",
        f"max_tags support_ memory_ output_config=_sklearn_output_config {REGRESSOR}",
    ),
    Saved(
        "AdaptiveGP",
        AdaptiveGP,
        "The adaptive model",
        f"tracker=_tracker {_SELECTING}",
        omitted="row_spacing_",
    ),
    Saved(
        "AdaptiveTracker",
        AdaptiveTracker,
        "The adaptive model of each target, and the latest rows",
        "columns centre inverse_scale models recent row",
    ),
    Saved(
        "TargetModel",
        TargetModel,
        "One target's tags, their filters and its ensemble",
        "columns filters ensemble",
    ),
    Saved(
        "Ensemble",
        Ensemble,
        "Three Gaussian processes, and the results that they remember",
        "kernel scales signed lab_delay results settled",
    ),
    Saved(
        "Kernel",
        Kernel,
        "The settings of their covariance functions",
        "gain gain_drift gain_time drift drift_time curvature noise relevance closeness",
    ),
    Saved("Scales", Scales, "The scales on which they see the target", "mean deviation shift highest"),
]
