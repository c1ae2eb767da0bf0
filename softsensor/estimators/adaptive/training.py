"""From the training rows of one target to its filters, its tags and its ensemble."""

from dataclasses import dataclass

import numpy as np

from softsensor.core.arrays import Array
from softsensor.estimators.adaptive.ensemble import RECENT, Ensemble
from softsensor.estimators.adaptive.evidence import SCALARS, MemberEvidence
from softsensor.estimators.adaptive.kernel import MEMBERS, Kernel
from softsensor.estimators.adaptive.posterior import CAPACITY
from softsensor.estimators.adaptive.scales import Scales
from softsensor.estimators.adaptive.tracker import TargetModel
from softsensor.estimators.fir.evidence import Prior, choose_prior, filtered
from softsensor.estimators.fir.samples import first_settled, gross_errors, tuning_samples, usual_spacing
from softsensor.estimators.sparse.screen import with_relatives

_STRETCHES, _STRETCH = 4, 100
# A huge error hides a large one, so the search for wrong results is repeated.
_ROUNDS = 3
# A long memory blurs the short lags of every member, and slow responses can pass for drift, so it needs
# strong evidence: this rise in the log likelihood.
_LONG_MEMORY_MARGIN = 5.0
# The time constants of the tags' averages, in rows. A plant with a long memory gets longer ones.
_AVERAGES = np.array([2.0, 6.0, 18.0])
# An average is cut off after this many time constants.
_AVERAGE_LENGTH = 3
# The filters are the tag itself, its averages, and then the impulse-response model's basis functions.
_FIRST_FUNCTION, _LEADING_FUNCTIONS = 1 + len(_AVERAGES), 5
# Time and file size go with the number of features, so many tags get fewer basis functions.
_USUAL_FEATURES, _FEWEST_FUNCTIONS = 320, 6
# A tag helps if some member's log likelihood falls by this without it: by chance, one tag in 70 does.
# Among more than seven tags it must fall by more, in step with the logarithm of their number.
_HELPS = 3.0
# What an idle tag adds to the log likelihood on average, at most.
_BY_CHANCE = 0.5
# If less than this share of the tags is kept, the others have distorted the settings.
_REFIT_BELOW = 0.7


@dataclass(frozen=True, eq=False)
class _Design:
    """The ``filters`` (lags, filters), and how each member reads the tags through them.

    ``linear`` (tags, filters) gives Φ. For each member, ``reads`` lists the filters in its distance, and
    ``inputs`` (tags, filters) scales them.
    """

    prior: Prior
    filters: Array
    linear: Array
    inputs: Array
    reads: list[list[int]]
    features: Array

    @classmethod
    def of(cls, Z: Array, rows: Array, y: Array, free: Array) -> "_Design":
        prior = choose_prior(Z, rows, y, None, margin=_LONG_MEMORY_MARGIN)
        most = max(_USUAL_FEATURES // Z.shape[1] - _FIRST_FUNCTION, _FEWEST_FUNCTIONS)
        basis = prior.basis[:, ::-1][:, :most]
        times = _AVERAGES * max(len(basis) / _AVERAGE_LENGTH / _AVERAGES[-1], 1.0)
        lags = np.arange(round(_AVERAGE_LENGTH * times[-1]))[:, None]
        averages = np.exp(-lags / times) * (lags < _AVERAGE_LENGTH * times)
        padded = np.pad(basis, [(0, len(lags) - len(basis)), (0, 0)])
        filters = np.hstack([lags == 0, averages / averages.sum(axis=0), padded])
        features = np.concatenate(list(filtered(Z, rows, filters)))
        linear = np.outer(prior.relevance, np.arange(filters.shape[1]) >= _FIRST_FUNCTION)
        spread = np.sqrt(features.var(axis=0).mean(axis=0))
        # A tag whose gain has a fixed sign stays out of the nonlinear term, which could turn it anywhere.
        inputs = np.outer(free, 1 / np.where(spread > 1e-9, spread, np.inf))
        leading = range(_FIRST_FUNCTION, _FIRST_FUNCTION + min(basis.shape[1], _LEADING_FUNCTIONS))
        return cls(prior, filters, linear, inputs, [[], [*range(_FIRST_FUNCTION)], [0, *leading]], features)

    def evidence(self, member: int, rows: Array, seen: Array) -> MemberEvidence:
        linear = (self.features * self.linear)[..., _FIRST_FUNCTION:]
        return MemberEvidence(
            linear, (self.features * self.inputs)[..., self.reads[member]], rows, seen[:, member]
        )


def train(Z: Array, columns: Array, rows: Array, y: Array, signs: Array, lab_delay: float) -> TargetModel:
    """Fit to the samples ``y`` at ``rows`` of the standardised tags ``Z``, which are ``columns`` of X."""
    tuning = tuning_samples(rows, lab_delay, _STRETCHES, _STRETCH)
    # The settings are chosen without the results that no tag explains. The ensemble judges all for itself.
    for _ in range(_ROUNDS):
        scales = Scales.of(y[tuning])
        seen = scales.forward(y[tuning])
        design = _Design.of(Z, rows[tuning], seen[:, 0], signs == 0)
        evidences = [design.evidence(member, rows[tuning], seen) for member in range(len(MEMBERS))]
        # The last member's logarithm would shrink a result that is far too high, so it has no say.
        settings = [evidence.maximize(design.prior.drift) for evidence in evidences[:-1]]
        errors = map(MemberEvidence.leave_one_out, evidences, settings)
        wrong = np.all([gross_errors(each) for each in errors], axis=0)
        if not wrong.any():
            break
        tuning = tuning[~wrong]
    settings.append(evidences[-1].maximize(design.prior.drift))
    kept = _helpful_tags(Z, evidences, settings, design.prior.relevance)
    if kept.mean() < _REFIT_BELOW:
        return train(Z[:, kept], columns[kept], rows, y, signs[kept], lab_delay)

    closeness = np.zeros((len(MEMBERS), *design.linear.shape))
    for member, reads in enumerate(design.reads):
        closeness[member][:, reads] = (
            evidences[member].closeness(settings[member]) * design.inputs[:, reads] ** 2
        )
    scalars = np.exp([each[:SCALARS] for each in settings])
    gain, gain_drift, gain_time, drift, drift_time, curvature, noise = scalars.T.copy()
    curvature[0] = 0.0
    relevance, closeness = design.linear[kept].ravel() ** 2, closeness[:, kept].reshape(len(MEMBERS), -1)
    kernel = Kernel(gain, gain_drift, gain_time, drift, drift_time, curvature, noise, relevance, closeness)
    signed = np.kron(np.diag(signs[kept])[signs[kept] != 0], design.filters.sum(axis=0))
    ensemble = Ensemble(kernel, scales, signed, lab_delay)
    remembered = _remembered(rows, len(design.prior.basis) - 1)
    features = np.concatenate(list(filtered(Z[:, kept], rows[remembered], design.filters)))
    for each, row, value in zip(features, rows[remembered].tolist(), y[remembered].tolist(), strict=True):
        ensemble.learn(each.ravel(), float(row), value)
    ensemble.keep(np.arange(len(remembered)))
    return TargetModel(columns[kept], design.filters, ensemble)


def _helpful_tags(
    Z: Array, evidences: list[MemberEvidence], settings: list[Array], relevance: Array
) -> Array:
    """Return which tags help some member, or move with one that does; all, if none helps."""

    def costs(tags: Array) -> Array:
        return np.array(
            [evidence.cost_with(each, tags) for evidence, each in zip(evidences, settings, strict=True)]
        )

    kept, every = np.ones((2, len(relevance)), dtype=bool)
    current = with_all = costs(every)
    needed = max(_HELPS, 1 + np.log(len(kept)))
    for tag in np.argsort(relevance):
        kept[tag] = False
        without = costs(kept)
        if (without - current).max() > needed:
            kept[tag] = True
        else:
            current = without
    kept = with_relatives(Z, kept, usual_spacing(evidences[0].rows), len(kept))
    # Tags that each help too little to be sure of can clearly help together.
    together = (costs(kept) - with_all).max() > needed + _BY_CHANCE * np.sum(~kept)
    return every if together or not kept.any() else kept


def _remembered(rows: Array, memory: int) -> Array:
    """Return the positions of as many samples as an ensemble holds: the latest, and others evenly spread."""
    first = first_settled(rows, memory)
    if len(rows) - first < CAPACITY:
        return np.arange(first, len(rows))
    older = np.linspace(first, len(rows) - RECENT - 1, CAPACITY - RECENT - 1).round().astype(int)
    return np.concatenate([older, np.arange(len(rows) - RECENT, len(rows))])
