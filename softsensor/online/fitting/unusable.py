"""Finding the shutdowns and gross faults in a history, which no sensor should learn from."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from softsensor.checks.shutdown import find_shutdowns
from softsensor.core.arrays import Array, stretches
from softsensor.core.display.text import counted
from softsensor.core.frames import Table, as_pandas
from softsensor.core.names import listing
from softsensor.online.fitting.gross_faults import gross_faults
from softsensor.online.tables import index_of, names_of, read_results, read_table


@dataclass(frozen=True, eq=False)
class Unusable:
    """What :func:`find_unusable` found.

    Attributes
    ----------
    stopped : array of bool, shape (rows,)
        The rows of each shutdown, with its run-down and start-up.
    faulty : array of bool, shape (rows, tags)
        The grossly wrong readings on the other rows.
    notes : list of str
        A sentence for each kind that was found, with the periods and tags.
    """

    stopped: Array
    faulty: Array
    notes: list[str]

    def __repr__(self) -> str:
        return "\n".join(self.notes) or "No shutdown or gross fault was found."


def find_unusable(X: Table, y: Table | None = None) -> Unusable:
    """Find the shutdowns and gross faults that :meth:`SoftSensor.fit` leaves out.

    Parameters
    ----------
    X : DataFrame or array of shape (rows, tags)
        In time order, with NaN for a missing reading.
    y : DataFrame, Series or array on the rows of ``X``, optional
        Laboratory results, with NaN between samples. They help to tell a way of running from a shutdown,
        and a real move from a fault.

    See Also
    --------
    softsensor.historian.find_faults : Smaller faults too, as advice.

    Examples
    --------
    >>> X = [80, 95, 3, 4] + np.random.default_rng(0).uniform(-0.2, 0.2, size=(200, 4))
    >>> X[120:150] = [20, 20, 0, 0]
    >>> find_unusable(X)
    Left out 30 rows on which the plant was stopped: 120 to 149.
    """
    X, y = as_pandas(X), as_pandas(y)
    tags = names_of(X, "x")
    Y = read_results(y, X, ["y"] if y is None else names_of(y, "y"))
    return unusable_in(read_table(X, tags, "X"), Y, tags, index_of(X))


def unusable_in(
    X: Array, Y: Array, tags: list[str], index: pd.Index, known: Array | None = None, search: bool = True
) -> Unusable:
    """Do as ``find_unusable`` on arrays. ``known`` (rows,) marks stopped rows; ``search`` looks for more."""
    stopped = np.zeros(len(X), dtype=bool) if known is None else known.copy()
    faulty = np.zeros(X.shape, dtype=bool)
    if search:
        shutdowns, fallen = find_shutdowns(X, Y, stopped)
        stopped |= shutdowns
        faulty = fallen & ~stopped[:, None]
    if not stopped.all():
        faulty[~stopped] |= gross_faults(X[~stopped], Y[~stopped])
    notes = []
    if stopped.any():
        periods = [f"{index[start]} to {index[stop - 1]}" for start, stop in stretches(stopped)]
        shown = "; ".join(periods[:3]) + (f"; and {len(periods) - 3} more" if len(periods) > 3 else "")
        notes.append(
            f"Left out {counted(int(stopped.sum()), 'row')} on which the plant was stopped: {shown}."
        )
    if faulty.any():
        names = listing(np.array(tags)[faulty.any(axis=0)], 4)
        notes.append(f"Left out {counted(int(faulty.sum()), 'grossly wrong reading')} of {names}.")
    return Unusable(stopped, faulty, notes)
