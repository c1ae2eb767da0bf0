"""Quick rules that rank measurements by singular values of their gains."""

import warnings
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from scipy import linalg

from softsensor.core.arrays import Array
from softsensor.core.errors import ModelWarning
from softsensor.core.names import per_name, positions
from softsensor.soc.combinations import labelled, restricted
from softsensor.soc.losses import Combination, names_in, read_combination
from softsensor.soc.problem.information import Information, observing
from softsensor.soc.problem.local import LocalProblem
from softsensor.soc.problem.steady_model import Scaling

_ILL_CONDITIONED = 100.0


@dataclass(frozen=True, eq=False)
class GainRule:
    """The maximum gain rule's verdict on one choice of controlled variables.

    Attributes
    ----------
    gain : DataFrame of shape (controlled variables, inputs)
        The scaled gain ``S1 G S2``, where ``S1`` divides by optimal variation plus error.
    singular_value : float
        Its smallest singular value, ``σ``. Larger is better.
    lower, upper : float
        The smallest and the largest eigenvalue of ``S2 Juu S2``, over ``2 σ²``. They bound the rule's
        estimate of the worst-case loss, and with the correct scaling both equal it.
    """

    gain: pd.DataFrame
    singular_value: float
    lower: float
    upper: float


InputScaling = Literal["correct", "simplified", "diagonal"] | Scaling


def gain_rule(problem: LocalProblem, H: Combination, *, scaling: InputScaling = "correct") -> GainRule:
    """Apply the maximum gain rule, which takes the errors of the controlled variables as independent.

    Parameters
    ----------
    problem : LocalProblem
    H : sequence of str, array of shape (inputs, measurements) or DataFrame
        Single measurements by name, or combinations as in :func:`loss`.
    scaling : {"correct", "simplified", "diagonal"} or Scaling, default "correct"
        ``S2 = Juu^(-1/2)``; ``S2 = I``; Halvorsen's method B, ``S2 = diag(Juu)^(-1/2)``; or his method A.
        All but the first warn if ``S2 Juu S2`` is ill-conditioned, since they then mislead.

    Returns
    -------
    GainRule

    See Also
    --------
    loss : The exact local loss.
    best_subsets : Searches by this rule or by the loss.

    References
    ----------
    Halvorsen, Skogestad, Morud and Alstad (2003), Optimal selection of controlled variables.
    Hori and Skogestad (2008), Selection of controlled variables: maximum gain rule and combination of
    measurements.

    Examples
    --------
    >>> from softsensor import cases, soc
    >>> problem = cases.column_a_problem()
    >>> middle, ends = (soc.gain_rule(problem, pair) for pair in (["T12", "T30"], ["T1", "T41"]))
    >>> middle.singular_value > ends.singular_value
    True
    """
    if (names := names_in(H)) is not None:
        problem = restricted(problem, names)
        observing(problem)
        combination = np.eye(len(names))
    else:
        problem, combination = read_combination(problem, H)
        names = list(labelled(combination, problem.names).index)
    gain, curvatures = scaled_gain(problem, combination, scaling)
    least = float(linalg.svdvals(gain)[-1])
    lower, upper = curvatures[[0, -1]] / (2 * least**2)
    return GainRule(
        pd.DataFrame(gain, index=names, columns=problem.inputs), least, float(lower), float(upper)
    )


def scaled_gain(problem: LocalProblem, H: Array, scaling: InputScaling) -> tuple[Array, Array]:
    """Return ``S1 H Gy S2``, and the eigenvalues of ``S2 Juu S2`` in rising order."""
    if isinstance(scaling, Scaling):
        S2 = np.diag(per_name(scaling.inputs, problem.inputs, "scaling.inputs"))
        rows = positions(problem.names, list(scaling.variation.index), "scaled measurement")
        span = np.abs(H) @ (scaling.variation.to_numpy()[rows] + problem.Wn)
    else:
        choices = {
            "correct": np.linalg.inv(problem.cost_root),
            "simplified": np.eye(problem.n_inputs),
            "diagonal": np.diag(np.diag(problem.Juu) ** -0.5),
        }
        positions(scaling, list(choices), "scaling")
        S2, span = choices[scaling], spans(problem, H)
    curvatures = linalg.svdvals(problem.cost_root @ S2)[::-1] ** 2
    if curvatures[-1] > _ILL_CONDITIONED * curvatures[0]:
        warnings.warn(
            f"Juu has the condition number {curvatures[-1] / curvatures[0]:.3g} in this scaling, so the gain "
            "rule can misjudge the loss by that factor. Use the correct scaling, or the exact loss.",
            ModelWarning,
            stacklevel=3,
        )
    return H @ problem.Gy @ S2 / np.where(span > 0, span, spans(problem, H))[:, None], curvatures


def spans(problem: LocalProblem, H: Array) -> Array:
    """Return each controlled variable's optimal variation plus its error, which is never quite zero."""
    span = np.abs(H @ problem.F) @ problem.Wd + np.abs(H) @ problem.Wn
    return np.where(span > 0, span, np.abs(H) @ Information.of(problem).floored_noise(1e-5))


def moore_rule(problem: LocalProblem) -> list[str]:
    """Return Moore's choice: for each left singular vector of ``Gy``, the measurement largest in it.

    The rule sees neither disturbances nor noise, and needs all the measurements in one unit.

    See Also
    --------
    best_subsets : Takes disturbances and noise into account.

    References
    ----------
    Hori and Skogestad (2008), Selection of controlled variables: maximum gain rule and combination of
    measurements.

    Examples
    --------
    >>> from softsensor import cases, soc
    >>> problem = cases.column_a_problem()
    >>> len(soc.moore_rule(problem))
    2
    """
    observing(restricted(problem, None))
    chosen: list[int] = []
    for direction in np.abs(np.linalg.svd(problem.Gy, full_matrices=False)[0].T):
        direction[chosen] = -1.0
        chosen.append(int(direction.argmax()))
    return [problem.names[row] for row in chosen]
