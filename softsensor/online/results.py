"""What a sensor hands back."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from softsensor.core.files import PathLike, write_atomic
from softsensor.core.spreadsheet import as_text

GOOD, UNCERTAIN, BAD = "Good", "Uncertain", "Bad"

USED, SHIFT, IMPLAUSIBLE = "used", "shift", "implausible"
TOO_LATE, NO_ESTIMATE, DUPLICATE, PENDING = "too late", "no estimate", "duplicate", "pending"


@dataclass(frozen=True)
class Estimate:
    """What :meth:`SoftSensor.step` makes of one row.

    Attributes
    ----------
    estimate, lower, upper : dict of float
        By target, in engineering units; NaN if the row has no usable reading.
    bias : dict of float
        The part of ``estimate`` that the bias update added.
    status : "Good", "Uncertain" or "Bad"
    reason : str
        Why the status is not Good, with the tags' names; otherwise empty.
    row : int
        The row's number, counted on from the training rows.
    """

    estimate: dict[str, float]
    lower: dict[str, float]
    upper: dict[str, float]
    bias: dict[str, float]
    status: str
    reason: str
    row: int


@dataclass(frozen=True)
class LabResult:
    """What became of one laboratory result.

    Attributes
    ----------
    target : str
    sampled : Timestamp or int
        The time or row number at which the sample was drawn.
    value, estimate, lower, upper : float
        The result, and what the sensor had said at ``sampled`` (NaN if that is not known).
    outcome : str
        ``"used"``; ``"shift"`` if it confirmed a lasting change; or why it was not used:
        ``"implausible"``, ``"too late"``, ``"no estimate"``, ``"duplicate"`` or ``"pending"``.
    """

    target: str
    sampled: Any
    value: float
    estimate: float
    lower: float
    upper: float
    outcome: str

    @property
    def error(self) -> float:
        """The result less the estimate at its sampling time."""
        return self.value - self.estimate


@dataclass(frozen=True, eq=False)
class Run:
    """What :meth:`SoftSensor.replay` makes of a table. All but ``lab`` have the table's index.

    Attributes
    ----------
    estimate, lower, upper : DataFrame of shape (rows, targets)
        In engineering units; NaN on a row with no usable reading.
    bias : DataFrame of shape (rows, targets)
        The part of ``estimate`` that the bias update added.
    status, reason : Series of str, shape (rows,)
        Good, Uncertain or Bad, and why it is not Good.
    lab : DataFrame
        A row for each laboratory result, in order of arrival. The columns are ``target``, ``sampled``,
        ``arrived`` (the first row that could use it), ``value``, ``estimate``, ``lower``, ``upper``,
        ``error`` and ``outcome``; see :class:`LabResult`.
    needs_refit : bool
        Whether the sensor was calling for a refit after the last row.
    """

    estimate: pd.DataFrame
    lower: pd.DataFrame
    upper: pd.DataFrame
    bias: pd.DataFrame
    status: pd.Series
    reason: pd.Series
    lab: pd.DataFrame
    needs_refit: bool

    def to_frame(self) -> pd.DataFrame:
        """Return one table: each target's estimate, lower and upper limit, then status and reason."""
        parts = {"": self.estimate, " lower": self.lower, " upper": self.upper}
        columns = [
            table[name].rename(name + suffix) for name in self.estimate for suffix, table in parts.items()
        ]
        return pd.concat([*columns, self.status, self.reason], axis=1)

    def save(self, path: PathLike) -> None:
        """Write :meth:`to_frame` as CSV in which no name can be taken for a formula by a spreadsheet."""
        table = self.to_frame()
        table.isetitem(-1, self.reason.map({text: as_text(text) for text in self.reason.unique()}))
        table.columns = [as_text(name) for name in table.columns]
        if not pd.api.types.is_numeric_dtype(table.index) and not isinstance(table.index, pd.DatetimeIndex):
            table.index = [as_text(str(label)) for label in table.index]
        label = "time" if isinstance(table.index, pd.DatetimeIndex) else "row"
        write_atomic(path, table.to_csv(index_label=label, lineterminator="\n"))
