"""What a sensor hands back."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from softsensor.core.display.text import counted
from softsensor.core.files import PathLike, write_atomic
from softsensor.core.pickling import Versioned
from softsensor.core.spreadsheet import as_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

GOOD, UNCERTAIN, BAD = "Good", "Uncertain", "Bad"

USED, SHIFT, IMPLAUSIBLE = "used", "shift", "implausible"
TOO_LATE, NO_ESTIMATE, DUPLICATE, PENDING = "too late", "no estimate", "duplicate", "pending"
RETRACTED, REJECTED = "retracted", "rejected"
STOPPED_REASON = "The plant is stopped"


@dataclass(frozen=True)
class Estimate(Versioned):
    """What :meth:`SoftSensor.step` makes of one row.

    Attributes
    ----------
    estimate, lower, upper : dict of float
        By target, in engineering units; NaN if the plant is stopped or the row has no usable reading.
    bias : dict of float
        The part of ``estimate`` that the bias update added.
    status : "Good", "Uncertain" or "Bad"
    reason : str
        Why the status is not Good, with the tags' names; otherwise empty.
    row : int
        The row's number, counted on from the training rows.
    reasons : tuple of str
        The sentences of ``reason``, one by one.
    """

    estimate: dict[str, float]
    lower: dict[str, float]
    upper: dict[str, float]
    bias: dict[str, float]
    status: str
    reason: str
    row: int
    reasons: tuple[str, ...] = ()

    @property
    def stopped(self) -> bool:
        """Whether the row is Bad because the plant is stopped."""
        return STOPPED_REASON in self.reasons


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
        ``"implausible"``, ``"too late"``, ``"no estimate"``, ``"duplicate"``, ``"pending"``,
        ``"retracted"``, or ``"rejected"`` by the limits or exclusions of the sensor's preparation.
    sample_id : str or None
    corrected : bool
        Whether it took the place of an earlier entry for the same sample.
    """

    target: str
    sampled: pd.Timestamp | int
    value: float
    estimate: float
    lower: float
    upper: float
    outcome: str
    sample_id: str | None = None
    corrected: bool = False

    @property
    def error(self) -> float:
        """The result less the estimate at its sampling time."""
        return self.value - self.estimate


@dataclass(frozen=True)
class RunningState:
    """Where a sensor stands, as :attr:`SoftSensor.state_` gives it.

    Attributes
    ----------
    time : Timestamp or None
        That of the last row taken in, if the sensor has times.
    row : int
        That row's number.
    estimate, half_width, bias : dict of float
        By target, in engineering units: for that row, with all that has been learnt since.
    last_sampled : dict
        When the newest sample with a result in service was drawn; None before the first.
    pending : int
        The number of results that are waiting.
    needs_refit, updating : bool
    reasons : tuple of str
        Why the laboratory results keep the status from being Good, if they do.
    """

    time: pd.Timestamp | None
    row: int
    estimate: dict[str, float]
    half_width: dict[str, float]
    bias: dict[str, float]
    last_sampled: dict[str, pd.Timestamp | int | None]
    pending: int
    needs_refit: bool
    updating: bool
    reasons: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Run(Versioned):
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
        ``error``, ``outcome`` and ``sample_id``; see :class:`LabResult`.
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

    def __repr__(self) -> str:
        shares = ", ".join(f"{count:,} {status}" for status, count in self.status.value_counts().items())
        lines = [f"Run of {counted(len(self.status), 'row')}" + (f": {shares}" if shares else "")]
        for name, results in self.lab.groupby("target", sort=False):
            counts, errors = results["outcome"].value_counts(), results["error"].dropna()
            outcomes = ", ".join(f"{count:,} {what}" for what, count in counts.items())
            rmse = f"; RMSE {(errors**2).mean() ** 0.5:.3g}" if len(errors) else ""
            lines.append(f"  {name}: {outcomes}{rmse}")
        return "\n".join(lines + ["  It calls for a refit."] * self.needs_refit)

    def plot(self) -> "Figure":
        """Draw each target's estimate, interval and results, and shade the rows that are not Good."""
        from softsensor.core.display.plotting import date_axis, literal, panels

        figure, axes = panels(self.estimate.shape[1])
        index = self.estimate.index
        timed = isinstance(index, pd.DatetimeIndex)
        for ax, name in zip(axes, self.estimate, strict=True):
            ax.fill_between(index, self.lower[name], self.upper[name], alpha=0.25, lw=0, label="Interval")
            ax.plot(index, self.estimate[name], lw=1, label="Estimate")
            results = self.lab[self.lab["target"] == name]
            ax.plot(results["sampled"], results["value"], "k.", label="Laboratory")
            for status, colour in ((UNCERTAIN, "gold"), (BAD, "red")):
                if (rows := self.status == status).any():
                    span: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "step": "mid"}
                    ax.fill_between(index, 0, 1, rows, color=colour, alpha=0.2, lw=0, label=status, **span)
            ax.set_ylabel(literal(name))
            if timed:
                date_axis(ax)
        axes[0].legend(loc="upper left", ncols=5, fontsize="small")
        return figure

    def to_frame(self) -> pd.DataFrame:
        """Return one table: each target's estimate, lower and upper limit, then status and reason."""
        parts = {"": self.estimate, " lower": self.lower, " upper": self.upper}
        columns = [
            table[name].rename(name + suffix) for name in self.estimate for suffix, table in parts.items()
        ]
        return pd.concat([*columns, self.status, self.reason], axis=1)

    def save(self, path: PathLike) -> None:
        """Write :meth:`to_csv` to a file, which is replaced whole or not at all."""
        write_atomic(path, self.to_csv())

    def to_csv(self) -> str:
        """Return :meth:`to_frame` as CSV in which no name can be taken for a formula by a spreadsheet."""
        table = self.to_frame()
        table.isetitem(-1, self.reason.map({text: as_text(text) for text in self.reason.unique()}))
        table.columns = [as_text(name) for name in table.columns]
        if not pd.api.types.is_numeric_dtype(table.index) and not isinstance(table.index, pd.DatetimeIndex):
            table.index = [as_text(str(label)) for label in table.index]
        label = "time" if isinstance(table.index, pd.DatetimeIndex) else "row"
        return table.to_csv(index_label=label, lineterminator="\n")
