"""The word that a comparison gives an estimator in a loop."""

from collections.abc import Sequence

import numpy as np

from softsensor.comparison.verdict import Tone
from softsensor.robust import LoopAnalysis

EXACT = "Exact measurements"
PASSES, CONTROLS, MARGINAL, OFFSET = "passes all", "passes control", "marginal", "large offset"
MISSES, UNTESTED, UNSTABLE, FAILED = "misses", "not analysed", "unstable", "failed"
INCOMPLETE = "incomplete"
TONES: dict[str, Tone] = {
    **dict.fromkeys([PASSES, CONTROLS], "good"),
    **dict.fromkeys([INCOMPLETE, MARGINAL, OFFSET, MISSES, UNTESTED], "caution"),
    **dict.fromkeys([UNSTABLE, FAILED], "bad"),
}
CONTROL = "robust_control"

# Nobody knows a weight or an uncertainty to a tenth, so a peak below this is too close to call.
MARGINAL_PEAK = 1.1


def standing_of(analysis: LoopAnalysis | None, offset: float, wrong_model_peaks: Sequence[float] = ()) -> str:
    """Sum up a loop in a word or two.

    ``offset`` is the largest lasting error over what is allowed, or NaN if that is not known. A pass must
    hold for each of the ``wrong_model_peaks``; a marginal result for their median, with none unstable.
    """
    if analysis is None:
        return UNTESTED
    if not analysis.stable:
        return UNSTABLE
    peak, draws = analysis.peaks[CONTROL], list(wrong_model_peaks or [0.0])
    stays_stable = analysis.stability_margin > 1 and np.isfinite(draws).all()
    if not stays_stable or max(peak, np.median(draws)) >= MARGINAL_PEAK:
        return MISSES
    if offset > 1:
        return OFFSET
    if not analysis.passes or max(draws) >= 1:
        return MARGINAL
    if np.isnan(offset):
        return INCOMPLETE
    return PASSES if max(analysis.peaks.values()) < 1 else CONTROLS


def order_of(standing: str) -> int:
    """Return a standing's place in a ranking. The estimation tests do not decide among those that pass."""
    return list(TONES).index(CONTROLS if standing == PASSES else standing)
