"""The table of what is wrong with each tag."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from softsensor.historian.clock import Mask
from softsensor.historian.signals import Export, Signal


@dataclass(frozen=True)
class Assessment:
    table: pd.DataFrame
    steady: Mask
    notes: list[str]


def assess(inputs: Export, targets: dict[str, Signal], X: pd.DataFrame, kept: Mask) -> Assessment:
    rows = {}
    for name, signal in (inputs.signals | targets).items():
        values = pd.Series(signal.values)
        rows[name] = {
            "Unit": signal.unit,
            "Values": int(values.count()),
            "Missing %": 100 * X[name].isna().mean() if name in X else np.nan,
            "Rejected": signal.rejected.total(),
            "Min": values.min(),
            "Median": values.median(),
            "Max": values.max(),
            "Problems": "",
        }
    return Assessment(pd.DataFrame.from_dict(rows, orient="index").rename_axis("Tag"), kept, [])
