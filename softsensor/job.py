"""The main job in one call: compute a comparison, and hand it back ready to show."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from softsensor.cases import Study, column_a_study, load_study
from softsensor.comparison.candidates import Estimators
from softsensor.comparison.on_data.comparison import compare_on_history
from softsensor.comparison.on_data.logged import Logged
from softsensor.comparison.on_data.settings import Length, Ranges, SensorSettings
from softsensor.comparison.on_model.comparison import compare_on_study
from softsensor.comparison.on_model.fitted_sensors import judge_sensors
from softsensor.comparison.trials import attempt
from softsensor.core.errors import InputError
from softsensor.core.files import PathLike
from softsensor.core.frames import Table
from softsensor.historian import PreparedData
from softsensor.online import SoftSensor
from softsensor.report import Comparison
from softsensor.report.on_data.sections import HistoryReport
from softsensor.report.on_model.fitted_sensors import SensorLoopReport
from softsensor.report.on_model.sections import StudyReport

_TEST_SIZE = 0.5


def compare(
    estimators: Estimators | None = None,
    X: Table | PreparedData | None = None,
    y: Table | None = None,
    *,
    study: Study | PathLike | None = None,
    sensors: Mapping[str, SoftSensor] | None = None,
    allowed_offset: float | None = None,
    lab_delay: Length | None = None,
    test_size: float = _TEST_SIZE,
    signs: Mapping[str, int] | None = None,
    bounds: Ranges | None = None,
    tag_limits: Ranges | None = None,
    freeze_limit: Length | Mapping[str, Length] | None = None,
    lab_timeout: Length | None = None,
    checks_off: Sequence[str] = (),
    n_jobs: int | None = None,
    random_state: int = 0,
) -> Comparison:
    """Fit estimators and score them side by side, on logged data, on a plant model, or on both.

    With ``X``, each is replayed in time order as a ``SoftSensor``, beside simple baselines. The choice is
    made by cross-validation over forward folds, and reported on a later test period. With a ``study`` as
    well, the fitted sensors are then judged in its loop. Without ``X``, each is fitted to a calibration set
    of the study's plant, then scored on fresh runs and by μ. One that fails is reported in its row.

    Parameters
    ----------
    estimators : mapping or list of regressors, optional
        Any scikit-learn regressors or pipelines, by name if you like; on data, the least validation error
        wins. By default this package's, of which ``AdaptiveGP`` is chosen on data unless another is
        clearly better, or simpler and as good.
    X : data frame or array of shape (rows, tags), or PreparedData, optional
        In time order, with NaN for a missing reading.
    y : data frame, Series or array of shape (rows, targets) or (rows,), optional
        NaN between samples. Each target gets a comparison of its own.
    study : Study or path, optional
        The plant model and its loop. Without ``X`` and ``sensors``, column A by default.
    sensors : mapping of name to SoftSensor, optional
        Fitted sensors to judge in the loop of ``study``, in place of ``estimators`` and ``X``.
    allowed_offset : float, optional
        The lasting error that is acceptable in the loop, as a share of each output's scale. By default
        the study's, or 0.2.
    lab_delay : int or duration such as "2h", optional
        From drawing a sample to its result, in rows or in time; by default the next row.
    test_size : float, default 0.5
        The share of the samples, the latest, that is kept for the test.
    signs : mapping of tag to 1 or -1, optional
        The signs of steady gains. Default estimators that cannot keep to them are left out.
    bounds, tag_limits, freeze_limit, lab_timeout, checks_off : optional
        As for :class:`SoftSensor`, with ``bounds`` by target.
    n_jobs : int, optional
        As in scikit-learn: the trials run on joblib's current backend, with identical results.
    random_state : int, default 0
        Seeds the calibration noise, the bootstrap and any estimator that has no seed.

    Returns
    -------
    Comparison
        With ``table``, ``verdicts``, ``best`` and ``save(folder)``.

    See Also
    --------
    softsensor.historian.prepare : From files to the ``X`` that this takes.
    SoftSensor : Runs the estimator that was chosen.

    Examples
    --------
    >>> import numpy as np
    >>> from softsensor import PCR, PLS
    >>> random = np.random.default_rng(0)
    >>> X = random.normal(size=(200, 3))
    >>> y = X @ [2.0, -1.0, 0.5] + 0.1 * random.normal(size=200)
    >>> result = compare({"PLS": PLS(3), "PCR": PCR(1)}, X, y)
    >>> print(result.verdicts[0].headline.partition(":")[0])
    Use PLS for y0
    """
    off = (checks_off,) if isinstance(checks_off, str) else tuple(checks_off)
    settings = SensorSettings(
        bounds or {}, tag_limits or {}, freeze_limit, lab_timeout, off, signs or {}, lab_delay
    )
    on_data = X is not None or y is not None
    if sensors is not None and (on_data or estimators is not None or study is None):
        raise InputError("Saved sensors are judged in the loop of a study: give the study, and no data.")
    how: dict[str, Any] = {"allowed_offset": allowed_offset, "n_jobs": n_jobs}
    if on_data:
        data = Logged.of(X, y)
        by_target = dict.fromkeys(data.y, settings)
        return compare_logged(
            estimators, data, by_target, study=study, test_size=test_size, random_state=random_state, **how
        )
    _refuse_without_data(test_size, settings)
    plant, seed = _study(study) or column_a_study(), _seed(random_state)
    if sensors is not None:
        return SensorLoopReport(judge_sensors(sensors, plant, seed=seed, **how))
    return StudyReport(compare_on_study(estimators, plant, n_jobs, seed, allowed_offset=allowed_offset))


def compare_logged(
    estimators: Estimators | None,
    data: Logged,
    settings: Mapping[str, SensorSettings],
    *,
    study: Study | PathLike | None,
    allowed_offset: float | None,
    test_size: float,
    n_jobs: int | None,
    random_state: int,
) -> HistoryReport:
    """Do as :func:`compare` on logged data, with ``settings`` by target."""
    plant, seed = _study(study), _seed(random_state)
    if plant is None and allowed_offset is not None:
        raise InputError("An allowed offset applies to a loop; give a study, or leave the offset out.")
    result = compare_on_history(estimators, data, settings, test_size, n_jobs, seed)
    judge = partial(judge_sensors, allowed_offset=allowed_offset, n_jobs=n_jobs, seed=seed)
    return HistoryReport(result, None if plant is None else attempt(judge, result.sensors, plant))


def _study(study: Study | PathLike | None) -> Study | None:
    return study if study is None or isinstance(study, Study) else load_study(study)


def _seed(random_state: int) -> int:
    if isinstance(random_state, bool) or not hasattr(random_state, "__index__") or random_state < 0:
        raise InputError(f"The seed must be a whole number of 0 or more, not {random_state!r}.")
    return random_state


def _refuse_without_data(test_size: float, settings: SensorSettings) -> None:
    if settings.lab_delay is not None:
        raise InputError("A laboratory delay applies to logged data; give the data, or leave the delay out.")
    if test_size != _TEST_SIZE:
        raise InputError("A test size applies to logged data; give the data, or leave the test size out.")
    for name in settings.given:
        raise InputError(f"The setting {name} applies to logged data; give the data, or leave it out.")
