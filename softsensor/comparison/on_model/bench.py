"""The loop and the operating conditions in which a comparison tries every estimator."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from softsensor.cases import Study
from softsensor.comparison.on_model.lasting_error import Conditions
from softsensor.comparison.trials import Outcome, attempt
from softsensor.core.errors import InputError, ModelWarning
from softsensor.core.sizes import Sizes, read_sizes
from softsensor.robust import EstimatorLoop, LoopAnalysis

# A fifth of the error that counts as 1: small beside the specification, yet within a real sensor's reach.
ALLOWED_OFFSET = 0.2


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """An estimator's loop and its analysis. What could not be found is None, and ``notes`` says why."""

    loop: EstimatorLoop | None = None
    analysis: LoopAnalysis | None = None
    notes: tuple[str, ...] = ()

    @property
    def is_stable(self) -> bool:
        """Whether the loop was analysed, and is stable without errors in the plant."""
        return self.analysis is not None and self.analysis.stable


@dataclass(frozen=True, eq=False)
class Bench:
    """What is the same for every estimator in a comparison.

    Attributes
    ----------
    loop : EstimatorLoop or None
        The study's, with sensor noise and an allowed offset. None for steady gains alone.
    tuning : mapping or None
        The keywords for tuning it for each estimator; None if the study gives a controller.
    exact : ClosedLoop
        The loop on exact measurements of the outputs.
    allowed : Series
        The lasting error that each controlled output may have, in engineering units.
    conditions : Outcome
        Those for the lasting error, in service and ideal; or why there are none.
    """

    study: Study
    loop: EstimatorLoop | None
    tuning: Mapping[str, Any] | None
    exact: ClosedLoop
    allowed: pd.Series
    conditions: Outcome[tuple[Conditions, Conditions]]

    @classmethod
    def of(cls, study: Study, allowed_offset: Sizes | None, seed: int) -> Self:
        """Set up the study's loop. ``allowed_offset`` overrides the study's own, which is 0.2 by default.

        Without one the control weight integrates, and the peak of any real estimator is only its offset
        over the band's lowest frequency.
        """
        shares, scales = _allowed_shares(study, allowed_offset), pd.Series(study.outputs)
        loop, tuning = None, None
        if not study.plant.is_static:
            settings = {"noise": study.noise, **study.loop_settings, "allowed_offset": shares.to_dict()}
            loop = EstimatorLoop(study.plant, **settings)
            tuning = study.tuning if loop.controller is None else None
            # A control weight of the user's own has its own idea of what may last.
            weight = loop.settings.control_weight.frequency_response(1e-9 * loop.settings.band[0])[0]
            shares[:] = 1 / np.maximum(np.abs(np.diag(weight)), np.finfo(float).tiny)
        conditions = attempt(Conditions.of, study, loop, seed)
        allowed = (shares * scales)[study.held or list(study.pairing)]
        bench = cls(study, loop, tuning, ClosedLoop(), allowed, conditions)
        exact = bench.close(None)
        if exact.loop is None:
            return replace(bench, exact=exact)
        for note in exact.notes:
            warnings.warn(note, ModelWarning, stacklevel=4)
        if tuning is not None and isinstance(pids := exact.loop.controller, tuple):
            # Every estimator gets the same pairing, and these settings as a start.
            tuning = {**tuning, "pairing": {each.output: each.input for each in pids}, "start": pids}
        return replace(bench, loop=exact.loop, tuning=tuning, exact=exact)

    def close(self, estimator: Any, **reading: Any) -> ClosedLoop:
        """Analyse ``estimator`` with the study's controller, or else with one that is tuned for it."""
        loop, notes = self.loop, tuple[str, ...]()
        if loop is None:
            return ClosedLoop()
        if self.tuning is not None:
            tuned = attempt(partial(loop.tune, **self.tuning, **reading), estimator)
            if tuned.value is None and loop.controller is None:
                return ClosedLoop(notes=(f"No μ-analysis, since the tuning failed: {tuned.error}",))
            fallback = "The tuning failed, so it is judged with the controller for exact measurements."
            loop, notes = tuned.value or loop, tuned.warnings if tuned.value else (fallback,)
        analysed = attempt(partial(loop.analyze, **reading), estimator)
        if analysed.value is None:
            return ClosedLoop(notes=(f"No μ-analysis: {analysed.error}",))
        return ClosedLoop(loop, analysed.value, tuple(dict.fromkeys(notes + analysed.warnings)))

    @property
    def corrected(self) -> list[str]:
        """The outputs whose lasting error the loop's bias update removes."""
        update = None if self.loop is None else self.loop.bias_update
        return list(update if isinstance(update, Mapping) else () if update is None else self.allowed.index)

    def offset_ratio(self, lasting: pd.Series | None) -> float:
        """Return the largest lasting error over what is allowed, of the outputs that no update corrects."""
        allowed = self.allowed.drop(self.corrected, errors="ignore")
        if lasting is None or allowed.empty:
            return 0.0 if allowed.empty else np.nan
        return float((lasting[allowed.index] / allowed).max())

    def scaled(self, errors: pd.Series | None) -> float:
        """Return the root mean square of the outputs' errors, each in units of its scale."""
        if errors is None:
            return np.nan
        return float(np.sqrt(((errors / pd.Series(self.study.outputs)) ** 2).mean()))


def _allowed_shares(study: Study, given: Sizes | None) -> pd.Series:
    given = study.loop_settings.get("allowed_offset", ALLOWED_OFFSET) if given is None else given
    shares = pd.Series(
        read_sizes(given, "allowed_offset", study.plant.outputs, default=ALLOWED_OFFSET, zero=True)
    )
    if not shares.between(0, 1, inclusive="neither").all():
        raise InputError(
            "allowed_offset is a share of each output's scale, so it must be above 0 and below 1, such as "
            f"{ALLOWED_OFFSET}. No estimator is free of offset on a real plant."
        )
    return shares
