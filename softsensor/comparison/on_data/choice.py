"""Choosing one candidate from the errors of the validation folds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from softsensor.comparison.candidates import ADAPTIVE, SIMPLER
from softsensor.comparison.on_data.bootstrap import Improvement, improvement, rmse
from softsensor.core.arrays import Array
from softsensor.core.display.text import counted

# A difference in RMSE that no plant would notice. It is the lead that counts as "better", and the
# most that a model may be behind, at the far end of its interval, to count as "as good".
MARGIN = 0.05
# In sizes that nine errors in ten stay within: eight standard deviations, if the errors are normal.
_FAR_OFF, _FEWEST_TO_JUDGE = 5, 10


@dataclass(frozen=True)
class Choice:
    """The chosen candidate's name, and the reason as a sentence."""

    name: str
    reason: str


def implausible(errors: Sequence[Array]) -> Array:
    """Mark the lone samples that the estimators miss by so much that they outweigh all the others.

    Such a result is most likely wrong, and scored it would make every candidate look alike.
    """
    sizes = np.abs(np.median(errors, axis=0))
    far = sizes > _FAR_OFF * np.quantile(sizes, 0.9, method="lower")
    # A real upset lasts.
    far &= ~np.append(far[1:], False) & ~np.append(False, far[:-1])
    telling = len(sizes) >= _FEWEST_TO_JUDGE and (sizes[far] ** 2).sum() > (sizes[~far] ** 2).sum()
    return far & telling


def choose(errors: Mapping[str, Array], folds: Sequence[slice], seed: int, *, defaults: bool) -> Choice:
    """Choose by the validation ``errors`` of each candidate, which ``folds`` cut into their folds.

    Among the ``defaults`` the adaptive model has the benefit of the doubt. The least error of six on a
    short stretch is largely luck, and following it does worse than never choosing at all.
    """
    ranked = sorted(errors, key=lambda name: float(f"{rmse(errors[name]):.6g}"))
    basis = f"{counted(len(errors[ranked[0]]), 'validation sample')} in {counted(len(folds), 'forward fold')}"
    if len(ranked) == 1:
        return Choice(ranked[0], f"{ranked[0]} was the only candidate.")
    if not defaults or ADAPTIVE not in errors:
        return Choice(ranked[0], f"{ranked[0]} had the least error of the candidates on {basis}.")
    leads = {name: _Lead.of(errors[name], errors[ADAPTIVE], folds, seed) for name in ranked}
    for name in ranked:
        if leads[name].is_clearly_better:
            size = f"{leads[name].overall} the adaptive model"
            return Choice(name, f"{name} was clearly better on {basis}, with an error {size}.")
    for name in SIMPLER:
        if name in leads and leads[name].is_as_good:
            return Choice(name, f"{name} is simpler than the adaptive model, and was as good on {basis}.")
    if round(leads[ranked[0]].overall.value, 2) <= 0 and ranked[0] != ADAPTIVE:
        return Choice(
            ADAPTIVE, f"{ADAPTIVE} is the default, and nothing had noticeably less error on {basis}."
        )
    if ranked[0] == ADAPTIVE:
        return Choice(ADAPTIVE, f"{ADAPTIVE} had the least error of the candidates on {basis}.")
    return Choice(
        ADAPTIVE,
        f"{ADAPTIVE} is the default. {ranked[0]} had {leads[ranked[0]].overall.value:.0%} less error on "
        f"{basis}, but that lead is too uncertain to follow.",
    )


@dataclass(frozen=True)
class _Lead:
    """How far a candidate's RMSE is below the adaptive model's: ``overall``, and in each fold."""

    overall: Improvement
    by_fold: Array

    @classmethod
    def of(cls, errors: Array, adaptive: Array, folds: Sequence[slice], seed: int) -> "_Lead":
        tiny = np.finfo(float).tiny
        ratios = [(rmse(errors[fold]) + tiny) / (rmse(adaptive[fold]) + tiny) for fold in folds]
        return cls(improvement(errors, adaptive, seed), 1 - np.array(ratios))

    @property
    def _lasts(self) -> bool:
        # The adaptive model gains most from more samples, and the last fold is trained on the most.
        return bool(self.by_fold[-1] >= 0 and self.by_fold.min() > -MARGIN)

    @property
    def is_clearly_better(self) -> bool:
        return self.overall.low > 0 and self.overall.value > MARGIN and self._lasts

    @property
    def is_as_good(self) -> bool:
        return self.overall.low > -MARGIN and self.overall.value >= 0 and self._lasts
