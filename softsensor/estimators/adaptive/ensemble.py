"""One target's model in service: the results that it remembers, and the weighted mean of its members."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.pickling import Caching
from softsensor.estimators.adaptive.kernel import MEMBERS, Kernel
from softsensor.estimators.adaptive.posterior import CAPACITY, ROWS_AT_ONCE, Points, Posterior
from softsensor.estimators.adaptive.scales import Scales
from softsensor.estimators.fir.samples import usual_spacing
from softsensor.estimators.fir.signs import multipliers

# The latest results are never forgotten. Of the others, this many go when the table is full.
RECENT, _FORGOTTEN_AT_ONCE = 200, 40
# Innovations, in standard deviations: beyond the first a result pulls no harder, and beyond the second,
# if it stands alone, less and less.
_SURPRISING, _INCREDIBLE = 3.0, 6.0
# An upset is so many innovations in a row on one side, each beyond so many standard deviations. Normal
# errors do each less than once in ten million results. Two wrong results in a row are not rare enough.
_UPSETS = ((3, _SURPRISING), (5, 2.0), (8, 1.3))
# In the target's standard deviations. A larger variance would drown the noise in rounding.
_LARGEST_JUMP = 100.0
# A member with less weight than this has no say in whether a result is surprising.
_HEEDED = 0.15
# An error counts towards the weights up to this many times the ninth decile of the errors.
_LARGEST_ERROR = 3.0
# The weights remember this many independent results, and the members' errors are taken to be this much
# less correlated than they seem.
_WEIGHT_MEMORY, _SHRINKAGE = 50, 0.1
# The first estimates of a training period rest on too few results to judge a member by.
_UNJUDGED = 10
_PER_MEMBER = ("doubt", "shifts", "errors", "issued")


@dataclass(frozen=True, eq=False)
class Mean:
    """The members' posterior means, as ``white`` and ``weights`` (members, samples) on the covariances.

    Fixed signs add the linear terms ``lasting`` and ``fading`` (members, features). The second fades, as
    the drift of the gains does, from the latest sample on.
    """

    white: Array
    weights: Array
    lasting: Array
    fading: Array


@dataclass(eq=False)
class Ensemble(Caching):
    """The three members of one target, and the table of results that they share.

    ``signed`` (fixed signs, features) holds the change in the features that must not lower an estimate.
    ``results`` is in the order of sampling. It holds each result's ``features``, ``rows`` and ``values``,
    the least of the good members' standardised innovations (``surprise``), and for each member its extra
    noise (``doubt``), the variance of the jumps so far (``shifts``), its innovation (``errors``), and the
    estimate that it could have ``issued`` at the time. Its arrays are replaced and never changed. All
    else follows from them and from ``settled``, for which see :class:`Posterior`.
    """

    kernel: Kernel
    scales: Scales
    signed: Array
    lab_delay: float
    results: dict[str, Array] = field(default_factory=dict)
    settled: int = 0

    def __post_init__(self) -> None:
        if not self.results:
            self.results = {name: np.zeros(0) for name in ("rows", "values", "surprise")}
            self.results |= {name: np.zeros((0, len(MEMBERS))) for name in _PER_MEMBER}
            self.results["features"] = np.zeros((0, len(self.kernel.relevance)), dtype=np.float32)

    def copy(self) -> Self:
        """Return an ensemble that goes its own way. Copying the factors is far quicker than forming them."""
        twin = replace(self)
        if "posterior" in vars(self):
            twin.posterior = self.posterior.copy()
        return twin

    def remember(self, results: dict[str, Array], settled: int) -> None:
        """Replace the table of results.

        A sensor goes to and fro between its present table and an earlier one, so the factors of the table
        that is left are set aside.
        """
        rows, posterior = self._set_aside or (None, None)
        self._set_aside[:] = [self.results["rows"], vars(self).pop("posterior", None)]
        self._set_table(results, settled)
        if posterior is not None and rows is results["rows"]:
            self.posterior = posterior

    def expect_return(self) -> None:
        """Set a copy of the factors aside, if none is: that is far quicker than forming them again."""
        if not self._set_aside and "posterior" in vars(self):
            self._set_aside[:] = [self.results["rows"], self.posterior.copy()]

    @cached_property
    def _set_aside(self) -> list[Any]:
        return []

    def _set_table(self, results: dict[str, Array], settled: int) -> None:
        self.results, self.settled = results, settled
        for name in ("mean", "weights"):
            vars(self).pop(name, None)

    @cached_property
    def posterior(self) -> Posterior:
        table, features = self.results, self.results["features"].astype(float)
        samples = Points(features, table["rows"], table["shifts"], self.kernel.sizes(features))
        return Posterior(
            self.kernel, samples, self.scales.forward(table["values"]), table["doubt"], self.settled
        )

    def learn(self, features: Array, row: float, value: float) -> None:
        """Take in a result. One that was overtaken is put in its place, and later ones are judged anew."""
        later = self._take_back(int(self.results["rows"].searchsorted(row, side="right")))
        for result in [(features.astype(np.float32), row, value), *later]:
            self._append(*result)
            self._follow_upset()
        if len(self.results["rows"]) >= CAPACITY:
            self.keep(_worth_keeping(self.results["rows"]))

    def keep(self, kept: Array) -> None:
        """Forget all results but those at the positions ``kept``."""
        self.posterior.keep(kept, self.scales.forward(self.results["values"][kept]))
        self._set_table({name: column[kept] for name, column in self.results.items()}, len(kept))

    def _take_back(self, place: int) -> list[tuple[Array, float, float]]:
        """Remove the results from ``place`` on, and return them."""
        table = self.results
        removed = list(zip(*(table[name][place:] for name in ("features", "rows", "values")), strict=True))
        if place < self.settled:
            self.keep(np.arange(place))
        elif removed:
            self.posterior.truncate(place)
            self._set_table({name: column[:place] for name, column in table.items()}, self.settled)
        return removed

    def _append(self, features: Array, row: float, value: float, jump: Array | float = 0.0) -> None:
        posterior, table = self.posterior, self.results
        point = posterior.points(features.astype(float)[None], np.array([row]), jump)
        projection, seen = posterior.project(point), self.scales.forward(np.array([value]))[0]
        whitened, variance = projection.whitened[0], projection.variances[0]
        errors = seen - np.vecdot(whitened, posterior.white)
        scores = errors / np.sqrt(variance)
        # A result that a good member foresaw is no mistake of the laboratory.
        surprise = scores[np.where(self.weights >= _HEEDED, np.abs(scores), np.inf).argmin()]
        doubt = np.maximum(np.abs(scores) / _SURPRISING - 1, 0.0)
        if not (table["surprise"][-1:] * np.sign(surprise) > _SURPRISING).any():
            doubt += max((surprise / _INCREDIBLE) ** 4 - 1, 0.0)
        arrived = int(table["rows"].searchsorted(row - self.lab_delay, side="right"))
        issued = self.scales.back(np.vecdot(whitened[:, :arrived], posterior.white[:, :arrived])[None])[0][0]
        posterior.append(point, projection, seen, doubt * variance)
        new = {"features": features, "rows": row, "values": value, "surprise": surprise}
        new |= {"doubt": doubt * variance, "shifts": point.shifts[0], "errors": errors, "issued": issued}
        self._set_table({name: np.concatenate([table[name], [new[name]]]) for name in table}, self.settled)

    def _follow_upset(self) -> None:
        """If the latest results all surprise on one side, let the offset jump, and believe them."""
        for count, size in _UPSETS:
            latest = self.results["surprise"][-count:]
            if len(latest) == count and max(latest.min(), -latest.max()) > size:
                error = np.median(self.results["errors"][-count:], axis=0)
                jump = error.clip(-_LARGEST_JUMP, _LARGEST_JUMP) ** 2
                first, *others = self._take_back(len(self.results["rows"]) - count)
                self._append(*first, jump)
                for result in others:
                    self._append(*result)
                return

    @cached_property
    def mean(self) -> Mean:
        """The likeliest functions whose gains have the fixed signs, now and once the drift has faded."""
        posterior, kernel, count = self.posterior, self.kernel, len(self.signed)
        white, lasting, fading = posterior.white.copy(), *np.zeros((2, *kernel.closeness.shape))
        if count:
            # Each gain enters like one more sample: of its step in the features, through the linear term.
            steps = np.tile(self.signed * kernel.relevance, (2, 1))
            rows = posterior.samples.rows
            ages = np.repeat([rows[-1] - rows, np.full(len(rows), np.inf)], count, 0)
            along = posterior.whiten((steps @ posterior.samples.features.T)[:, None] * kernel.gains(ages))
            products = np.tile(steps @ self.signed.T, 2)
            for member, each in enumerate(along.transpose(1, 0, 2)):
                prior = kernel.gain[member] * products
                prior += (
                    kernel.gain_drift[member] * products * np.repeat([1.0, 0.0], count) * np.eye(2 * count)
                )
                pushes = multipliers(each @ white[member], prior - each @ each.T)
                white[member] -= pushes @ each
                lasting[member] = kernel.gain[member] * pushes @ steps
                fading[member] = kernel.gain_drift[member] * pushes[:count] @ steps[:count]
        return Mean(white, posterior.whiten(white[None], back=True)[0], lasting, fading)

    def issued_errors(self) -> tuple[Array, Array]:
        """Return the members' errors (results, members) as issued, and how much each result counts."""
        table = self.results
        judged = slice(min(_UNJUDGED, len(table["rows"]) // 3), None)
        rows, errors = table["rows"][judged], table["values"][judged, None] - table["issued"][judged]
        # Results that are in the laboratory together share their errors.
        memory = _WEIGHT_MEMORY * max(self.lab_delay / max(usual_spacing(rows[-RECENT:]), 1.0), 1.0)
        shares = np.exp((np.arange(len(rows)) - len(rows)) / memory)
        excess = np.maximum(np.abs(table["surprise"][judged]) / _SURPRISING, 1.0)
        return errors / excess[:, None], shares / shares.sum()

    @cached_property
    def weights(self) -> Array:
        """The members' weights, which are not negative, sum to 1 and would have given the least error."""
        if not len(self.results["rows"]):
            return np.full(len(MEMBERS), 1 / len(MEMBERS))
        errors, shares = self.issued_errors()
        # The errors at the start of an upset are common to all members, and would drown their differences.
        sizes = np.abs(errors).min(axis=1)
        ninth_decile = np.partition(sizes, place := 9 * len(sizes) // 10)[place]
        shares = shares / np.maximum(sizes / (_LARGEST_ERROR * ninth_decile or np.inf), 1.0) ** 2
        products = errors.T @ (shares[:, None] * errors)
        products /= np.trace(products) or 1.0
        products += np.diag(_SHRINKAGE * np.diag(products) + 1e-12)
        weights = multipliers(-np.ones(len(MEMBERS)), products)
        return weights / weights.sum()

    def _fixed_slopes(self, rows: Array) -> Array:
        """Return what the fixed signs add to the gains on each row: (rows, members, features)."""
        ages = np.abs(rows - self.results["rows"][-1])[:, None]
        return self.mean.lasting + np.exp(-ages / self.kernel.gain_time)[..., None] * self.mean.fading

    def estimate(self, features: Array, rows: Array) -> tuple[Array, Array]:
        """Return the mean and standard deviation of a sample on each row, to the same bits in any block."""
        posterior, weights, result = self.posterior, self.weights, np.empty((2, len(rows)))
        for start in range(0, len(rows), ROWS_AT_ONCE):
            part = slice(start, start + ROWS_AT_ONCE)
            _, whitened, _, variances = posterior.project(posterior.points(features[part], rows[part]))
            means, slopes = self._in_units(np.vecdot(whitened, self.mean.white), features[part], rows[part])
            result[0, part] = mean = np.vecdot(means, weights)
            disagreement = np.vecdot((means - mean[:, None]) ** 2, weights)
            result[1, part] = np.sqrt(np.vecdot(slopes * np.sqrt(variances), weights) ** 2 + disagreement)
        return result[0], result[1]

    def members(self, features: Array, row: float) -> tuple[Array, Array]:
        """Return the estimates (rows, members) with time held at ``row``, and the slopes of the scales."""
        posterior, rows, seen = self.posterior, np.array([row]), np.empty((len(features), len(MEMBERS)))
        for start in range(0, len(features), ROWS_AT_ONCE):
            part = slice(start, start + ROWS_AT_ONCE)
            seen[part] = posterior.means(posterior.points(features[part], rows), self.mean.weights)
        return self._in_units(seen, features, rows)

    def slopes(self, features: Array, row: float) -> Array:
        """Return the gradient of each member's estimate in the features: (rows, members, features)."""
        posterior, rows = self.posterior, np.array([row])
        seen = posterior.slopes(posterior.points(features, rows), self.mean.weights)
        return (seen + self._fixed_slopes(rows)) * self.members(features, row)[1][..., None]

    def _in_units(self, seen: Array, features: Array, rows: Array) -> tuple[Array, Array]:
        if len(self.signed):
            seen = seen + np.vecdot(self._fixed_slopes(rows), features[:, None])
        return self.scales.back(seen)


def _worth_keeping(rows: Array) -> Array:
    """Return the positions of the results to keep: the older they are, the further apart.

    The latest results follow the drift, and the old ones recall operating points that may come back.
    """
    kept, ages = np.arange(len(rows)), rows[-1] + 1 - rows
    for _ in range(len(rows) - CAPACITY + _FORGOTTEN_AT_ONCE):
        old = ages[kept[: 2 - RECENT]]
        kept = np.delete(kept, 1 + np.argmin(((old[:-2] - old[2:]) / old[1:-1])[:-1]))
    return kept
