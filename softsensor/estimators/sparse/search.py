"""Stepwise choice of a few terms out of many, by the extended Bayesian information criterion.

Chen and Chen (2008), Extended Bayesian information criteria for model selection with large model spaces,
Biometrika 95, 759-771. The errors are taken to drift: otherwise any tag that wanders slowly would seem to
explain a target that does.
"""

from dataclasses import dataclass
from operator import attrgetter

import numpy as np
import pandas as pd

from softsensor.core.arrays import Array
from softsensor.estimators.fir.drift import Drift, Whitener
from softsensor.estimators.fir.samples import gross_errors, usual_spacing

# The search sees this many stretches of samples, each this long at most.
STRETCHES, STRETCH = 4, 150
# The drifts that are tried: variance relative to the noise, and time constant in samples.
_DRIFTS = (
    (0.0, 1.0),
    (0.3, 10.0),
    (1.0, 2.0),
    (1.0, 20.0),
    (4.0, 2.0),
    (4.0, 8.0),
    (20.0, 4.0),
    (30.0, 40.0),
)
# The search begins with a marked drift. Begun without, it would explain the drift by slow tags for good.
_FIRST_DRIFT, _ROUNDS = (4.0, 8.0), 3
# The first terms are often stand-ins for better ones. Exchanging more than these costs much and gains little.
_EXCHANGED_UP_TO = 8
# Shares of a sum of squares that are rounding.
_DEPENDENT, _EXACT = 1e-8, 1e-12
_COLUMNS_AT_ONCE = 4096
_EVERY_DELAY_UP_TO, _DELAY_RATIO, _USUAL_REACH = 30, 1.2, 40


@dataclass(frozen=True, eq=False)
class TermChoice:
    """The chosen ``terms`` as (form, tag), the ``drift`` found, and the criterion."""

    terms: list[tuple[int, int]]
    drift: Drift
    cost: float


def scores(X: Array) -> Array:
    """Return the tags in standard deviations, with each gap holding the last reading; zero if constant."""
    if np.isnan(X).any():
        X = pd.DataFrame(X).ffill().bfill().fillna(0.0).to_numpy()
    Z = X - X[0]
    Z -= Z.mean(axis=0)
    deviation = np.sqrt(np.einsum("ij,ij->j", Z, Z) / len(Z))
    Z /= np.where(deviation > 4 * np.finfo(float).eps * np.abs(X[0]), deviation, np.inf)
    return Z


def longest_delay(rows: Array) -> int:
    """Return how far back to look, for samples at ``rows``: two sampling intervals, and 40 rows at least."""
    return int(min(max(_USUAL_REACH, 2 * usual_spacing(rows)), rows[-1] // 5))


def delay_grid(longest: int) -> Array:
    """Return delays from 0 to ``longest``: every one at first, then further and further apart."""
    delays = list(range(min(longest, _EVERY_DELAY_UP_TO) + 1))
    while delays[-1] < longest:
        delays.append(min(round(delays[-1] * _DELAY_RATIO), longest))
    return np.array(delays)


def whitening(drift: Drift, rows: Array) -> tuple[Array, float]:
    """Return the matrix that leaves white errors and no constant, and the log volume that it takes away."""
    whiten = Whitener(drift, rows)
    matrix = whiten(np.eye(len(rows)))
    constant = matrix.sum(axis=1)
    size = np.linalg.norm(constant)
    volume = np.log(whiten.deviations).sum() + np.log(size)
    return matrix - np.outer(constant, constant @ matrix) / size**2, volume


def choose_terms(
    candidates: Array, rows: Array, y: Array, prices: Array, most: int, signs: Array | None = None
) -> TermChoice:
    """Choose up to ``most`` of the ``candidates`` (samples, forms, tags) to explain ``y``; one at least.

    ``prices`` (forms,) is the negative log of each form's prior weight. With ``signs`` (tags,), each
    tag enters once at most, and only with its sign unless that is 0.
    """
    spacing, columns = usual_spacing(rows), candidates.reshape(len(y), -1)
    drifts = [Drift(1.0, variance, time * spacing) for variance, time in _DRIFTS]
    whitenings = [whitening(drift, rows) for drift in drifts]
    y = (y - y.mean()) / (y.std() or 1.0)
    fitted, wrong = np.full(len(y), np.median(y)), np.zeros(len(y), dtype=bool)
    found: dict[int, TermChoice] = {}
    for attempt in range(_ROUNDS):
        gross = gross_errors(y - fitted)
        if (gross != wrong).any():
            wrong, found = gross, {}
        clean = np.where(wrong, fitted, y)
        misfits = [volume + _misfit(matrix @ (clean - fitted)) for matrix, volume in whitenings]
        best = int(np.argmin(misfits)) if attempt else _DRIFTS.index(_FIRST_DRIFT)
        if best in found:
            break
        matrix, volume = whitenings[best]
        search = _Stepwise(columns, matrix, Whitener(drifts[best], rows), clean, prices, signs)
        chosen, cost = search.run(most)
        terms = [divmod(column, candidates.shape[2]) for column in chosen]
        found[best] = TermChoice(terms, drifts[best], cost + volume)
        fitted = columns[:, chosen] @ np.linalg.lstsq(matrix @ columns[:, chosen], matrix @ clean)[0]
        fitted += np.median(y - fitted)
    return min(found.values(), key=attrgetter("cost"))


def _misfit(white: Array) -> float:
    return (len(white) - 1) * np.log(white @ white + _EXACT) / 2


class _Stepwise:
    """Adds the best term, then lets each earlier one be exchanged or dropped, while the criterion falls."""

    def __init__(
        self, columns: Array, matrix: Array, whiten: Whitener, y: Array, prices: Array, signs: Array | None
    ) -> None:
        self.columns, self.metric, self.count = columns, matrix.T @ matrix, len(y)
        self.tags = columns.shape[1] // len(prices)
        # The forms of a tag share one chance to enter, or many forms would let it in by luck.
        self.prices, self.signs = np.repeat(prices + np.log(np.exp(-prices).sum()), self.tags), signs
        constant = whiten(np.ones((len(y), 1)))[:, 0]
        constant /= np.linalg.norm(constant)
        parts = (
            whiten(columns[:, k : k + _COLUMNS_AT_ONCE]) for k in range(0, len(self.prices), _COLUMNS_AT_ONCE)
        )
        self.sizes, level = np.hstack([[np.einsum("ij,ij->j", w, w), constant @ w] for w in parts])
        self.squares = self.sizes - level**2
        self.products, self.total = self.metric @ y @ columns, y @ self.metric @ y
        self._crossed: dict[int, Array] = {}

    def run(self, most: int) -> tuple[list[int], float]:
        """Return the chosen columns and their criterion."""
        chosen: list[int] = []
        cost = np.inf
        # Each term needs a few samples of its own.
        while len(chosen) < min(most, max(self.count // 3, 1)):
            column, longer, _ = self._best_addition(chosen)
            if not longer < cost:
                break
            chosen, cost = [*chosen, column], longer
            if len(chosen) <= _EXCHANGED_UP_TO:
                chosen, cost = self._exchange(chosen, cost)
        return chosen, cost

    def _exchange(self, chosen: list[int], cost: float) -> tuple[list[int], float]:
        for old in chosen[:-1]:
            others = [column for column in chosen if column != old]
            new, exchanged, dropped = self._best_addition(others)
            if others and dropped < min(exchanged, cost):
                chosen, cost = others, dropped
            elif exchanged < cost:
                chosen, cost = [*others, new], exchanged
        return chosen, cost

    def _best_addition(self, chosen: list[int]) -> tuple[int, float, float]:
        """Return the best column to add to ``chosen``, and the criterion with and without it."""
        for column in chosen:
            if column not in self._crossed:
                self._crossed[column] = self.metric @ self.columns[:, column] @ self.columns
        crossed = np.array([self._crossed[column] for column in chosen]).reshape(-1, len(self.prices))
        inverse = np.linalg.inv(np.linalg.cholesky(crossed[:, chosen]))
        along, explained = inverse @ crossed, inverse @ self.products[chosen]
        squares = self.squares - np.einsum("ij,ij->j", along, along)
        products, left = self.products - explained @ along, self.total - explained @ explained
        allowed = (squares > _DEPENDENT * self.sizes).reshape(-1, self.tags)
        used = sorted({column % self.tags for column in chosen})
        if self.signs is not None:
            allowed[:, used] = False
            allowed &= products.reshape(allowed.shape) * self.signs >= 0
        # The k-th tag is one of (tags - k + 1) that could have been tried.
        entries = np.log(np.maximum((self.tags - np.arange(len(used) + 1)) / np.arange(1, len(used) + 2), 1))
        entry = np.full(self.tags, entries[-1])
        entry[used] = 0.0
        each = np.log(self.count) / 2
        paid = each * len(chosen) + self.prices[chosen].sum() + entries[:-1].sum()
        gains = np.divide(products**2, squares, out=np.zeros(len(squares)), where=allowed.ravel())
        costs = (self._misfit(left - gains) + self.prices).reshape(allowed.shape) + entry
        best = int(np.argmin(np.where(allowed, costs, np.inf)))
        with_it = paid + each + costs.flat[best] if allowed.flat[best] else np.inf
        return best, with_it, paid + self._misfit(left)

    def _misfit(self, squares: Array) -> Array:
        return (self.count - 1) / 2 * np.log(np.maximum(squares, _EXACT * (self.total + _EXACT)))
