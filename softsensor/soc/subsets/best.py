"""The best sets of measurements, with proof."""

import warnings
from collections.abc import Iterable
from numbers import Integral
from typing import Literal, get_args

import numpy as np
import pandas as pd

from softsensor.core.arrays import Array, positive, whole_number
from softsensor.core.display.text import counted
from softsensor.core.errors import InputError, ModelWarning
from softsensor.core.linalg import truncated_svd
from softsensor.core.names import as_names, listing, positions
from softsensor.soc.combinations import exact_local, extended_nullspace, restricted
from softsensor.soc.gain_rules import scaled_gain, spans
from softsensor.soc.losses import loss
from softsensor.soc.problem.information import Information, observing
from softsensor.soc.problem.local import LocalProblem
from softsensor.soc.subsets.branch_and_bound import Found, search
from softsensor.soc.subsets.experiment_design import Design

Criterion = Literal["worst_case", "average", "gain_rule", "simplified_gain_rule"]


# The bounds square the rows, so they need a higher floor under the noise than a combination does.
_LEAST_NOISE = 1e-5


def best_subsets(
    problem: LocalProblem,
    n: int,
    criterion: Criterion = "worst_case",
    top: int = 1,
    *,
    require: Iterable[str] = (),
    exclude: Iterable[str] = (),
    survive_failure: bool = False,
    time_limit: float | None = None,
) -> pd.DataFrame:
    """Find the best sets of ``n`` measurements by branch and bound.

    Parameters
    ----------
    problem : LocalProblem
    n : int
        Measurements in a set; at least one for each input.
    criterion : {"worst_case", "average", "gain_rule", "simplified_gain_rule"}, default "worst_case"
        The exact local loss of the set's best combination, or the maximum gain rule's upper estimate.
    top : int, default 1
        How many sets to return. Singular sets are never returned, so there can be fewer.
    require, exclude : sequence of str, optional
        Measurements that every set must hold, and those that none may.
    survive_failure : bool, default False
        Judge a set by the highest loss left when any one of its sensors fails and the rest are combined
        anew. This search is exact too.
    time_limit : float, optional
        Seconds after which to return the best sets so far.

    Returns
    -------
    DataFrame
        A row for each set, best first. ``measurements`` is a list of names and ``loss`` is by the
        criterion. No set outside the table has a loss below ``loss * (1 - gap)``, so a ``gap`` of 0 is
        a proof.

    See Also
    --------
    exact_local : Combines the chosen measurements.
    softsensor.SensorSelector : The same search as a scikit-learn step.

    References
    ----------
    Hori and Skogestad (2008), Selection of controlled variables: maximum gain rule and combination of
    measurements.

    Examples
    --------
    >>> from softsensor import cases, soc
    >>> problem = cases.column_a_problem()
    >>> soc.best_subsets(problem, 4).measurements[0]
    ['T10', 'T11', 'T31', 'T32']
    """
    positions(criterion, get_args(Criterion), "criterion")
    problem, required = _candidates(problem, require, exclude)
    _check_size(problem, n, required, survive_failure)
    whole_number(top, "top")
    seconds = np.inf if time_limit is None else positive(time_limit, "time_limit")
    information, nu = observing(problem), problem.n_inputs
    if criterion in ("worst_case", "average"):
        rows, unit = _weighted_rows(information), information.typical**2 / 2
    else:
        rows, unit = _gain_rows(problem, criterion)
    design = Design(rows, nu, average=criterion == "average", failure=survive_failure)
    found = _require_any(search(design, n, required, top, seconds), n, survive_failure)
    sets, losses = [[problem.names[row] for row in rows] for rows in found.sets], found.costs * unit
    floored = information.floored_noise(_LEAST_NOISE) > problem.Wn
    if criterion in ("worst_case", "average") and floored.any():
        searched = losses
        losses = np.array([_exact_loss(problem, names, criterion, survive_failure) for names in sets])
        if problem.Wn[floored].any() and (searched > 1.01 * losses).any():
            warnings.warn(
                f"The search cannot resolve errors below {_LEAST_NOISE:g} of a sensor's signal, and raised "
                "them, so another set may be better with the errors as given. Check Wn and Wd.",
                ModelWarning,
                stacklevel=2,
            )
    gaps = np.maximum(1 - found.bound / found.costs, 0.0)
    table = pd.DataFrame({"measurements": sets, "loss": losses, "gap": gaps})
    return table.sort_values("loss", kind="stable", ignore_index=True)


def two_step(
    problem: LocalProblem,
    n: int | None = None,
    *,
    rule: Literal["gain", "noise"] = "gain",
    combine: Literal["nullspace", "exact_local"] = "nullspace",
    time_limit: float | None = None,
) -> pd.DataFrame:
    """Choose measurements by one of Alstad's two rules, then combine them; return ``H``.

    Both rules work within the rank of ``[Gy, Gyd]``. They can be far from :func:`best_subsets`.

    Parameters
    ----------
    problem : LocalProblem
    n : int, optional
        Measurements to use; by default, and at least, that rank.
    rule : {"gain", "noise"}, default "gain"
        The largest least singular value of ``[Gy, Gyd]`` scaled by the measurements' spans; or the least
        worst-case noise loss of the combination that rejects every disturbance.
    combine : {"nullspace", "exact_local"}, default "nullspace"
        The second step: :func:`extended_nullspace` or :func:`exact_local`.
    time_limit : float, optional
        Seconds after which the first step settles for its best set so far.

    Returns
    -------
    DataFrame of shape (inputs, n)

    See Also
    --------
    best_subsets : Chooses by the loss itself.

    References
    ----------
    Hori and Skogestad (2008), Selection of controlled variables: maximum gain rule and combination of
    measurements.

    Examples
    --------
    >>> from softsensor import cases, soc
    >>> problem = cases.column_a_problem()
    >>> soc.two_step(problem).shape
    (2, 3)
    """
    positions(rule, ["gain", "noise"], "rule")
    positions(combine, ["nullspace", "exact_local"], "way to combine")
    problem, required = _candidates(problem, (), ())
    information = observing(problem)
    if rule == "gain":
        gains = np.hstack([problem.Gy, problem.Gyd[:, (problem.F * problem.Wd).any(axis=0)]])
        U, s, _ = truncated_svd(gains / spans(problem, np.eye(len(gains)))[:, None])
        design = Design(U * s / s[-1], len(s))
    else:
        design = Design(_weighted_rows(information), problem.n_inputs, prior=0.0)
    needed = min(design.rows.shape[1], len(problem.names))
    n = needed if n is None else n
    _check_size(problem, n, required, False)
    if n < needed:
        raise InputError(
            f"A two-step procedure needs {needed} measurements to reject the disturbances, not {n}."
        )
    seconds = np.inf if time_limit is None else positive(time_limit, "time_limit")
    found = _require_any(search(design, n, required, 1, seconds), n, False)
    names = [problem.names[row] for row in found.sets[0]]
    return (extended_nullspace if combine == "nullspace" else exact_local)(problem, names)


def _candidates(
    problem: LocalProblem, require: Iterable[str], exclude: Iterable[str]
) -> tuple[LocalProblem, Array]:
    """Return the problem without the excluded measurements, and a mask of the required ones."""
    wanted, barred = as_names(require, "measurement"), as_names(exclude, "measurement")
    positions(wanted + barred, restricted(problem, None).names, "measurement")
    if both := [name for name in wanted if name in barred]:
        raise InputError(f"{listing(both)} is both required and excluded; choose one.")
    if len(barred) == len(problem.names):
        raise InputError("Every measurement is excluded; leave some to choose from.")
    problem = problem.subset(name for name in problem.names if name not in barred) if barred else problem
    return problem, np.isin(problem.names, wanted)


def _check_size(problem: LocalProblem, n: int, required: Array, survive_failure: bool) -> None:
    if not isinstance(n, Integral):
        raise InputError(f"The number of measurements must be a whole number, not {n!r}.")
    least = problem.n_inputs + survive_failure
    if n < least:
        reason = "one for each input" + (", and one to fail" if survive_failure else "")
        raise InputError(f"A set needs at least {counted(least, 'measurement')} ({reason}), not {n}.")
    if n > len(required):
        raise InputError(f"A set of {n} cannot be chosen from {counted(len(required), 'candidate')}.")
    if n < required.sum():
        raise InputError(
            f"{required.sum()} measurements are required, which is more than a set of {n} holds."
        )


def _weighted_rows(information: Information) -> Array:
    rows = np.hstack([information.F, information.G * information.typical])
    return rows / information.floored_noise(_LEAST_NOISE)[:, None]


def _gain_rows(problem: LocalProblem, criterion: str) -> tuple[Array, float]:
    """Return the scaled gains at a typical length of 1, and what turns their cost into a loss."""
    scaling: Literal["correct", "simplified"] = "correct" if criterion == "gain_rule" else "simplified"
    gain, curvatures = scaled_gain(problem, np.eye(len(problem.names)), scaling)
    lengths = np.linalg.norm(gain, axis=1)
    length = np.median(lengths[lengths > 0])
    return gain / length, float(curvatures[-1] / (2 * length**2))


def _require_any(found: Found, n: int, survive_failure: bool) -> Found:
    if len(found.costs):
        return found
    if found.bound < np.inf:
        raise InputError(f"No usable set of {n} was found in the time allowed; raise time_limit.")
    when = " once its most needed sensor fails" if survive_failure else ""
    raise InputError(
        f"H·Gy is singular for every allowed set of {n}{when}. Allow more measurements, or require fewer."
    )


def _exact_loss(problem: LocalProblem, names: list[str], criterion: str, survive_failure: bool) -> float:
    """Return a set's loss with its true noise, which the search raised where it was nearly zero."""
    sets = [[name for name in names if name != lost] for lost in names] if survive_failure else [names]
    return max(getattr(loss(problem, each), criterion) for each in sets)
