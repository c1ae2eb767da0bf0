"""The only things that a saved file can name.

The names, and the attributes of our classes, are the file format. A class may move or be renamed, but its
name here stays. Adding, dropping or renaming an attribute, private or not, needs a step in
``storage.MIGRATIONS``; a test compares what is written with the kept files of the current version.
"""

from typing import Any

import numpy as np
from scipy import special
from sklearn import linear_model, model_selection, preprocessing
from sklearn.compose import TransformedTargetRegressor
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import Pipeline

from softsensor import estimators
from softsensor import preprocessing as ours
from softsensor.core.lti.model import LinearModel
from softsensor.core.lti.system import LinearSystem
from softsensor.core.moments import Moments
from softsensor.core.reconstruction import Reconstruction
from softsensor.estimators.fir.tracker import FIRTracker
from softsensor.estimators.latent.components import Components
from softsensor.online.clock import Clock, Span
from softsensor.online.engine import Engine, Sample
from softsensor.online.fitting.affine import Taps
from softsensor.online.lab_update.bias import Correction, Interval
from softsensor.online.lab_update.issued_estimates import History
from softsensor.online.runner import Filter, Runner
from softsensor.online.validation.screen import Screen
from softsensor.online.validation.tag_limits import Habits
from softsensor.plants import LinearPlant
from softsensor.robust import PID, EstimatorLoop
from softsensor.soc.losses import Loss, LossPart

CLASSES: dict[str, type] = {
    "BayesianFIR": estimators.BayesianFIR,
    "BrosilowEstimator": estimators.BrosilowEstimator,
    "KalmanEstimator": estimators.KalmanEstimator,
    "MinimaxEstimator": estimators.MinimaxEstimator,
    "MinimumLossEstimator": estimators.MinimumLossEstimator,
    "ModifiedBrosilowEstimator": estimators.ModifiedBrosilowEstimator,
    "PCR": estimators.PCR,
    "PLS": estimators.PLS,
    "QuadraticPCR": estimators.QuadraticPCR,
    "SensorSelector": estimators.SensorSelector,
    "SOCCombination": estimators.SOCCombination,
    "Lags": ours.Lags,
    "LogComposition": ours.LogComposition,
    "LogTemperature": ours.LogTemperature,
    "PressureCompensation": ours.PressureCompensation,
    # What those hold.
    "Components": Components,
    "EstimatorLoop": EstimatorLoop,
    "FIRTracker": FIRTracker,
    "LinearModel": LinearModel,
    "LinearPlant": LinearPlant,
    "LinearSystem": LinearSystem,
    "Loss": Loss,
    "LossPart": LossPart,
    "Moments": Moments,
    "PID": PID,
    "Reconstruction": Reconstruction,
    # The running state.
    "Clock": Clock,
    "Correction": Correction,
    "Engine": Engine,
    "Filter": Filter,
    "Habits": Habits,
    "History": History,
    "Interval": Interval,
    "Runner": Runner,
    "Sample": Sample,
    "Screen": Screen,
    "Span": Span,
    "Taps": Taps,
    # Those of scikit-learn whose fitted state is plain arrays.
    "sklearn.BayesianRidge": linear_model.BayesianRidge,
    "sklearn.ElasticNet": linear_model.ElasticNet,
    "sklearn.FunctionTransformer": preprocessing.FunctionTransformer,
    "sklearn.HuberRegressor": linear_model.HuberRegressor,
    "sklearn.KFold": model_selection.KFold,
    "sklearn.Lasso": linear_model.Lasso,
    "sklearn.LeaveOneOut": model_selection.LeaveOneOut,
    "sklearn.LinearRegression": linear_model.LinearRegression,
    "sklearn.MaxAbsScaler": preprocessing.MaxAbsScaler,
    "sklearn.MinMaxScaler": preprocessing.MinMaxScaler,
    "sklearn.MultiOutputRegressor": MultiOutputRegressor,
    "sklearn.Normalizer": preprocessing.Normalizer,
    "sklearn.PCA": PCA,
    "sklearn.Pipeline": Pipeline,
    "sklearn.PLSRegression": PLSRegression,
    "sklearn.PowerTransformer": preprocessing.PowerTransformer,
    "sklearn.QuantileTransformer": preprocessing.QuantileTransformer,
    "sklearn.Ridge": linear_model.Ridge,
    "sklearn.RidgeCV": linear_model.RidgeCV,
    "sklearn.RobustScaler": preprocessing.RobustScaler,
    "sklearn.ShuffleSplit": model_selection.ShuffleSplit,
    "sklearn.StandardScaler": preprocessing.StandardScaler,
    "sklearn.TimeSeriesSplit": model_selection.TimeSeriesSplit,
    "sklearn.TransformedTargetRegressor": TransformedTargetRegressor,
}

FUNCTIONS: dict[str, Any] = {
    "exp": np.exp,
    "expit": special.expit,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "logit": special.logit,
    "sqrt": np.sqrt,
    "square": np.square,
}
