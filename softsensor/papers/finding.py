"""One result of a paper, set beside the product's own."""

from dataclasses import dataclass
from typing import Literal

import pandas as pd


@dataclass(frozen=True, eq=False)
class Curves:
    """Lines to draw: one for each column of ``data``, against its index.

    Attributes
    ----------
    title, x_label, y_label : str
        The labels carry the units.
    data : DataFrame
    log_x, log_y : bool
    markers : bool
        Whether the points are separate cases rather than samples of a curve.
    limit : float or None
        A level to mark, such as μ = 1.
    """

    title: str
    data: pd.DataFrame
    x_label: str
    y_label: str
    log_x: bool = False
    log_y: bool = False
    markers: bool = False
    limit: float | None = None


@dataclass(frozen=True, eq=False)
class Finding:
    """What a paper states, what the product computes, and whether the two agree.

    Attributes
    ----------
    title : str
        The place in the paper and its subject, such as "Table 1: single measurements".
    claim : str
        What the paper reports.
    result : str
        What was computed here, with the reason for any difference.
    agreement : {"agrees", "partly", "differs"}
        Decided from the computed numbers.
    table : DataFrame or None
        Published and computed values side by side, with readable column names and a named index.
    curves : tuple of Curves
    """

    title: str
    claim: str
    result: str
    agreement: Literal["agrees", "partly", "differs"]
    table: pd.DataFrame | None = None
    curves: tuple[Curves, ...] = ()


def agreement(*checks: object) -> Literal["agrees", "partly", "differs"]:
    """Sum up whether the parts of a claim hold."""
    return "agrees" if all(checks) else "partly" if any(checks) else "differs"
