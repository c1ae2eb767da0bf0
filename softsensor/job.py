"""The main job in one call: compute a comparison, and hand it back ready to show."""

from datetime import timedelta
from typing import Any

from softsensor.cases import Study, column_a_study, load_study
from softsensor.comparison.candidates import Estimators
from softsensor.comparison.on_data.comparison import compare_on_history
from softsensor.comparison.on_data.logged import Logged
from softsensor.comparison.on_model.comparison import compare_on_study
from softsensor.core.errors import InputError
from softsensor.core.files import PathLike
from softsensor.report import Comparison
from softsensor.report.on_data.sections import HistoryReport
from softsensor.report.on_model.sections import StudyReport

_TEST_SIZE = 0.5


def compare(
    estimators: Estimators | None = None,
    X: Any = None,
    y: Any = None,
    *,
    study: Study | PathLike | None = None,
    lab_delay: int | str | timedelta | None = None,
    test_size: float = _TEST_SIZE,
    n_jobs: int | None = None,
    random_state: int = 0,
) -> Comparison:
    """Fit estimators and score them side by side, on logged data or on a plant model.

    With ``X``, each is replayed in time order as a ``SoftSensor``, beside simple baselines. The choice
    is made on a validation period and reported on a later test period. Without ``X``, each is fitted to
    a calibration set of the study's plant, then scored on fresh runs and by μ. One that fails is
    reported in its row.

    Parameters
    ----------
    estimators : mapping or list of regressors, optional
        Any scikit-learn regressors or pipelines, by name if you like. By default this package's.
    X : DataFrame or array of shape (rows, tags), or PreparedData
        In time order, with NaN for a missing reading.
    y : DataFrame, Series or array of shape (rows, targets) or (rows,)
        NaN between samples. Each target gets a comparison of its own.
    study : Study or path, optional
        The plant model to use when there is no ``X``; by default column A.
    lab_delay : int or duration such as "2h", optional
        From drawing a sample to its result, in rows or in time; by default the next row.
    test_size : float
        The share of the samples, the latest, that is kept for the test.
    n_jobs : int, optional
        As in scikit-learn: the trials run on joblib's current backend, with identical results.
    random_state : int
        Seeds the calibration noise, the bootstrap and any estimator that has no seed.

    Returns
    -------
    Comparison
        With ``table``, ``verdicts``, ``best`` and ``save(folder)``.
    """
    if isinstance(random_state, bool) or not hasattr(random_state, "__index__") or random_state < 0:
        raise InputError(f"The seed must be a whole number of 0 or more, not {random_state!r}.")
    if X is not None or y is not None:
        if study is not None:
            raise InputError("Give logged data or a study, not both: each is a comparison of its own.")
        data = Logged.of(X, y)
        return HistoryReport(compare_on_history(estimators, data, lab_delay, test_size, n_jobs, random_state))
    if lab_delay is not None:
        raise InputError("A laboratory delay applies to logged data; give the data, or leave the delay out.")
    if test_size != _TEST_SIZE:
        raise InputError("A test size applies to logged data; give the data, or leave the test size out.")
    if not isinstance(study, Study):
        study = column_a_study() if study is None else load_study(study)
    return StudyReport(compare_on_study(estimators, study, n_jobs, random_state))
