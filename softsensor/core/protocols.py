"""What a model says about itself, so that it can be fitted, run and exported without a test of its type.

A class follows a protocol by having its members; it need not inherit from anything here.
"""

from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from softsensor.core.arrays import Array


@runtime_checkable
class HasMemory(Protocol):
    """A fitted transformer or regressor whose output on a row depends on earlier rows.

    It takes the rows that it is given as consecutive and evenly spaced. It is therefore fitted on every
    row, not only on those with a laboratory result, and in service each row comes with the ``memory_``
    rows before it. If it uses ``y``, it must accept NaN there as "no sample on this row".

    Attributes
    ----------
    memory_ : int
        How many earlier rows the output depends on, to rounding. Zero means none.

    See Also
    --------
    softsensor.preprocessing.Lags : A transformer with memory.

    Examples
    --------
    >>> from softsensor.preprocessing import Lags
    >>> isinstance(Lags(3).fit([[1.0], [2.0]]), HasMemory)
    True
    """

    @property
    def memory_(self) -> int: ...


class Tracker(Protocol):
    """The running state of a model that learns from each laboratory result.

    The state has two separate parts. The rows change one, through :meth:`advance`, and the results
    change the other, through :meth:`update`. A *record* is the link: a vector of fixed length that holds
    all that the model needs to know of a row, including its place in time. Records never depend on
    results, and :meth:`estimate` and :meth:`update` see the rows only through records.

    A result is corrected or retracted by going back to a :meth:`snapshot` and repeating the later
    updates. No method may therefore depend on chance or on the clock.
    """

    def advance(self, rows: Array, *, keep: bool = True) -> Array:
        """Take in the next complete rows (rows, features), and return their records (rows, length).

        The records are the same however the rows are cut into calls. ``keep=False`` changes nothing.
        """

    def estimate(self, records: Array) -> tuple[Array, Array]:
        """Return the mean and standard deviation of a sample at each record, each (rows, targets).

        The records may be of any rows, earlier ones too. This changes nothing.
        """

    def update(self, record: Array, y: Array) -> None:
        """Learn from the sample ``y`` (targets,) that was drawn at a record's row. NaN is not sampled.

        Samples may come late and out of order.
        """

    def snapshot(self) -> dict[str, Array]:
        """Return a copy of all that :meth:`update` changes. Saved sensors hold it, under these keys."""

    def restore(self, snapshot: dict[str, Array]) -> None:
        """Forget the samples taken in since ``snapshot``, but no rows. The snapshot can be used again."""


@runtime_checkable
class LearnsFromResults(Protocol):
    """A regressor that goes on learning in service, from each laboratory result.

    Its ``fit`` takes consecutive rows, with NaN in ``y`` between samples. ``SoftSensor`` then runs its
    :class:`Tracker` in place of ``predict``. If it reads earlier rows, it also follows :class:`HasMemory`.

    See Also
    --------
    softsensor.BayesianFIR : A regressor that follows both protocols.

    Examples
    --------
    >>> from softsensor import PLS, BayesianFIR
    >>> isinstance(BayesianFIR(), LearnsFromResults), isinstance(PLS(), LearnsFromResults)
    (True, False)
    """

    def tracker(self, rewind: int = 0) -> Tracker:
        """Return a new tracker that has learnt from all training samples.

        It takes the next row that it is given to follow the training rows. With ``rewind``, it takes the
        next rows to be the last ``rewind`` training rows once more, so that results which are still in
        the laboratory get their records. The first ``memory_`` of those records need not be right.
        """


class LinearMember(NamedTuple):
    """``y[t] = intercept + Σ taps[k] @ x[t - k]``: the part of a nonlinear model that can be exported.

    A regressor offers it by a method ``linear_member(tracker=None)``, which gives it as fitted, or as it
    stands in the regressor's :class:`Tracker`.

    Attributes
    ----------
    taps, intercept : arrays of shape (lags, targets, features) and (targets,)
        In the units of the regressor's own columns, from lag 0.
    rmse_linear, rmse_whole : arrays of shape (targets,)
        The errors of this member and of the whole model, on samples that neither had seen; NaN if unknown.
    """

    taps: Array
    intercept: Array
    rmse_linear: Array = np.array(np.nan)
    rmse_whole: Array = np.array(np.nan)
