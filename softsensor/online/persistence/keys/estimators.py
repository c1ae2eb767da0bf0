"""The estimators and transformers. Their arguments and public attributes are saved under their own names."""

from softsensor import estimators, preprocessing
from softsensor.core.statistics.moments import Moments
from softsensor.core.statistics.reconstruction import Reconstruction
from softsensor.estimators.base import SampledRegressor
from softsensor.estimators.latent.components import Components
from softsensor.estimators.lead_lag import LeadLagEstimator
from softsensor.online.persistence.migration import Saved
from softsensor.soc.losses import Loss, LossPart

COLUMNS = "n_features_in_ feature_names_in_ column_labels=_column_labels"
REGRESSOR = f"{COLUMNS} target_names_ single_output=_single_output"
_OUTPUT = "output_config=_sklearn_output_config"
_LINEAR = f"{REGRESSOR} model_ reconstruction_"
_LATENT = (
    "n_components max_components cv parsimonious scale weights forgetting n_components_ moments=_blocks "
    f"components=_components resolution=_resolution validation_rmse=_validation_rmse {_LINEAR}"
)

# What a registered subclass inherits.
BASES = [Saved("Regressor", SampledRegressor, "", REGRESSOR)]

SAVED = [
    Saved("PCR", estimators.PCR, "Principal component regression", _LATENT),
    Saved("PLS", estimators.PLS, "Partial least squares", _LATENT),
    Saved(
        "QuadraticPCR",
        estimators.QuadraticPCR,
        "A quadratic in the principal components",
        f"n_components components_ coefficients=_coefficients reconstruction_ {REGRESSOR}",
    ),
    Saved(
        "KalmanEstimator",
        estimators.KalmanEstimator,
        "A steady-state Kalman filter",
        "plant process_noise measurement_noise sample_time integrating tune inputs order plant_ gain_ "
        f"process_noise_ measurement_noise_ {_LINEAR}",
    ),
    Saved(
        "BrosilowEstimator",
        estimators.BrosilowEstimator,
        "Brosilow's estimator",
        f"plant disturbances inputs n_components input_lag sample_time {_LINEAR}",
    ),
    Saved(
        "ModifiedBrosilowEstimator",
        estimators.ModifiedBrosilowEstimator,
        "Brosilow's estimator without the inputs",
        f"plant disturbances inputs n_components {_LINEAR}",
    ),
    Saved(
        "LeadLagEstimator",
        LeadLagEstimator,
        "A static estimator with lead-lag and delay compensation",
        f"estimator plant lead lag delay sample_time compensation_ {_LINEAR}",
    ),
    Saved(
        "MinimaxEstimator",
        estimators.MinimaxEstimator,
        "The static gain with the lowest peak error",
        f"plant n_components noise max_noise_gain peak_ {_LINEAR}",
    ),
    Saved(
        "MinimumLossEstimator",
        estimators.MinimumLossEstimator,
        "The static gain with the least loss",
        f"plant disturbances noise outputs unbiased {_LINEAR}",
    ),
    Saved(
        "SensorSelector",
        estimators.SensorSelector,
        "The best subset of the measurements",
        "plant n_sensors disturbances noise outputs criterion require exclude survive_failure time_limit "
        f"support_ loss_ gap_ {REGRESSOR} {_OUTPUT}",
    ),
    Saved(
        "SOCCombination",
        estimators.SOCCombination,
        "Self-optimizing combinations of the measurements",
        "plant n_sensors disturbances noise outputs method form time_limit components_ setpoints_ loss_ "
        f"features=_features reconstruction_ {REGRESSOR} {_OUTPUT}",
    ),
    Saved("Lags", preprocessing.Lags, "Past rows", f"lags lags_ memory_ {COLUMNS} {_OUTPUT}"),
    Saved(
        "LogComposition",
        preprocessing.LogComposition,
        "The logarithmic composition",
        f"total floor fitted_total=_total {COLUMNS} {_OUTPUT}",
    ),
    Saved(
        "LogTemperature",
        preprocessing.LogTemperature,
        "The logarithmic temperature",
        "light heavy columns noise n_components weighted weights_ positions=_chosen mean=_mean "
        f"fitted_noise=_noise profiles=_profiles {COLUMNS} {_OUTPUT}",
    ),
    Saved(
        "PressureCompensation",
        preprocessing.PressureCompensation,
        "Temperatures at a reference pressure",
        "pressure basis columns sensitivity antoine reference atmosphere reference_ "
        "pressure_position=_pressure "
        f"positions=_temperatures pressure_offset=_zero {COLUMNS} {_OUTPUT}",
    ),
    Saved(
        "Components",
        Components,
        "The latent components of PCR and PLS",
        "scaling rotations loadings target_loadings variances",
    ),
    Saved("Moments", Moments, "Means and centred cross-products", "count weight mean scatter"),
    Saved("Reconstruction", Reconstruction, "What estimates a missing tag from the others", "moments"),
    Saved("Loss", Loss, "The loss of a set of measurements", "worst_case average disturbance noise"),
    Saved("LossPart", LossPart, "The share of one cause in a loss", "worst_case average"),
]
