"""The public plants on which accuracy is measured.

The first half of each trains and the second half tests. The target is seen on every nth row only, some
rows late, in training too, and is scored on every test row that has a true value.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from harness import shared_file


@dataclass(frozen=True)
class Case:
    """``listed_fir`` and ``listed_rival`` are the errors that the targets refer to.

    They are those of release 0.1's BayesianFIR, and of the best of five independently written rivals.
    """

    read: Callable[[], np.ndarray]
    tags: list[int]
    target: int
    every: int
    late: int
    listed_fir: float
    listed_rival: float

    def load(self):
        """Return the tags (rows, tags) and the true values, which are NaN on rows that are not scored."""
        table = self.read()
        X = table[:, self.tags]
        return X, np.where(np.isnan(X).all(axis=1), np.nan, table[:, self.target])

    @property
    def phases(self):
        """The first sampled row of each repeat: at the start, a third and two thirds of the way."""
        return sorted({self.every * k // 3 for k in range(3)})

    def sampled(self, truth, phase):
        return np.where(np.arange(len(truth)) % self.every == phase, truth, np.nan)


def rmse(estimates, truth):
    """Return the error on the rows with a true value. A row with no estimate is scored on the last one."""
    held = pd.Series(np.ravel(estimates)).ffill().to_numpy()
    return float(np.sqrt(np.nanmean((held - truth) ** 2)))


def _text(name, skip=0):
    return lambda: np.loadtxt(shared_file(f"plants/{name}"), skiprows=skip)


def _csv(name, missing=None):
    def read():
        table = pd.read_csv(shared_file(f"plants/{name}")).apply(pd.to_numeric, errors="coerce")
        return table.mask(table == missing).to_numpy(dtype=float)

    return read


def _water():
    table = pd.read_csv(shared_file("plants/water-treatment.data"), header=None, na_values="?")
    order = np.argsort(pd.to_datetime(table[0], format="D-%d/%m/%y").to_numpy(), kind="stable")
    table[0] = np.nan
    return table.to_numpy(dtype=float)[order]


def _columns(*spans):
    return [column for first, last in spans for column in range(first, last + 1)]


_debutanizer, _sru, _turbine = _text("debutanizer_data.txt", 4), _text("SRU_data.txt", 1), _csv("gt_2011.csv")
_eastman, _air = _text("tennessee-eastman/d01_te.dat"), _csv("air-quality.csv", missing=-200)
_WATER_TAGS = _columns((1, 3), (6, 10), (12, 16), (19, 23), (26, 29))

CASES = {
    "debutanizer": Case(_debutanizer, _columns((0, 6)), 7, 10, 8, 0.0532, 0.0696),
    "debutanizer-full": Case(_debutanizer, _columns((0, 6)), 7, 1, 8, 0.0615, 0.0583),
    "sru-h2s": Case(_sru, _columns((0, 4)), 5, 30, 10, 0.0357, 0.0300),
    "sru-so2": Case(_sru, _columns((0, 4)), 6, 30, 10, 0.0243, 0.0235),
    "tower": Case(_csv("distillation-tower.csv"), _columns((1, 26)), 27, 1, 1, 1.14, 1.37),
    "turbine-co": Case(_turbine, _columns((0, 8)), 9, 24, 4, 1.66, 1.52),
    "turbine-nox": Case(_turbine, _columns((0, 8)), 10, 24, 4, 8.45, 4.55),
    "digester": Case(_csv("kamyr-digester.csv"), _columns((2, 22)), 1, 2, 2, 1.94, 1.87),
    "eastman": Case(_eastman, _columns((0, 21), (41, 51)), 30, 2, 2, 0.276, 0.275),
    "flotation": Case(_csv("flotation.csv"), _columns((1, 8), (10, 13)), 9, 4, 2, 0.863, 0.920),
    "steam": Case(_text("steam.txt"), _columns((0, 37)), 38, 5, 2, 0.334, 0.333),
    "air": Case(_air, [3, 6, 8, 10, 11, 12, 13, 14], 2, 13, 4, 0.506, 0.553),
    "water": Case(_water, _WATER_TAGS, 25, 1, 1, 29.8, 28.9),
    "ph": Case(_text("pHdata.dat"), [1, 2], 3, 4, 2, 0.803, 0.528),
    "evaporator": Case(_text("evaporator.dat"), [0, 1, 2, 4, 5], 3, 10, 5, 0.238, 0.265),
    "reactor": Case(_text("cstr.dat"), [1], 2, 20, 10, 0.00283, 0.00213),
}
