"""The classes of scikit-learn whose fitted state is plain arrays, and the functions that they may hold.

Their attributes are scikit-learn's to name, so they are saved as it keeps them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special
from sklearn import feature_selection, linear_model, model_selection, preprocessing
from sklearn.compose import TransformedTargetRegressor
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import Pipeline

from softsensor.online.persistence.migration import Saved

_CLASSES = [
    MultiOutputRegressor,
    PCA,
    Pipeline,
    PLSRegression,
    TransformedTargetRegressor,
    feature_selection.SelectKBest,
    feature_selection.VarianceThreshold,
    linear_model.BayesianRidge,
    linear_model.ElasticNet,
    linear_model.ElasticNetCV,
    linear_model.HuberRegressor,
    linear_model.Lasso,
    linear_model.LassoCV,
    linear_model.LinearRegression,
    linear_model.Ridge,
    linear_model.RidgeCV,
    model_selection.KFold,
    model_selection.LeaveOneOut,
    model_selection.ShuffleSplit,
    model_selection.TimeSeriesSplit,
    preprocessing.FunctionTransformer,
    preprocessing.MaxAbsScaler,
    preprocessing.MinMaxScaler,
    preprocessing.Normalizer,
    preprocessing.PolynomialFeatures,
    preprocessing.PowerTransformer,
    preprocessing.QuantileTransformer,
    preprocessing.RobustScaler,
    preprocessing.StandardScaler,
]

SAVED = [
    *(Saved(f"sklearn.{cls.__name__}", cls, any_attribute=True) for cls in _CLASSES),
    # A search needs only its winner to predict.
    Saved(
        "sklearn.GridSearchCV",
        model_selection.GridSearchCV,
        omitted="cv_results_ scorer_",
        any_attribute=True,
    ),
]

FUNCTIONS: dict[str, Callable[..., Any]] = {
    "exp": np.exp,
    "expit": special.expit,
    "expm1": np.expm1,
    "f_regression": feature_selection.f_regression,
    "log": np.log,
    "log1p": np.log1p,
    "logit": special.logit,
    "sqrt": np.sqrt,
    "square": np.square,
}
