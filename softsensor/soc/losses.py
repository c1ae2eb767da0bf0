"""What it costs to hold ``c = H y`` constant instead of optimising again."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg

from softsensor.core.arrays import Array, matrix
from softsensor.core.errors import InputError
from softsensor.core.linalg import RANK_TOLERANCE
from softsensor.core.names import as_names, listing
from softsensor.core.pickling import Versioned
from softsensor.core.sizes import Sizes
from softsensor.soc.combinations import exact_local, labelled, restricted
from softsensor.soc.problem.local import LocalProblem
from softsensor.soc.problem.steady_model import SteadyModel, held_loss

# A matrix, a table whose columns name its measurements, or names that stand for their best combination.
Combination: TypeAlias = ArrayLike | pd.DataFrame | Sequence[str]


@dataclass(frozen=True)
class LossPart:
    """The ``worst_case`` and ``average`` loss from one source alone, in the unit of the cost."""

    worst_case: float
    average: float


@dataclass(frozen=True)
class Loss(Versioned):
    """The local loss, in the unit of the cost, from ``M = Juu^(1/2) (H Gy)⁻¹ H [F Wd, Wn]``.

    Attributes
    ----------
    worst_case : float
        ``½ σ̄(M)²``: the most that scaled disturbances and errors of joint 2-norm 1 can cost.
    average : float
        ``½ ‖M‖F²``: the mean cost if ``Wd`` and ``Wn`` are standard deviations.
    disturbance, noise : LossPart
        The same for either source alone. The averages add up to ``average``; the worst cases do not.
    """

    worst_case: float
    average: float
    disturbance: LossPart
    noise: LossPart


@dataclass(frozen=True, eq=False)
class PartialGains:
    """How the outputs respond while ``c`` is held: ``Δoutputs = Pc Δc + Pd Δd``.

    Attributes
    ----------
    setpoint : DataFrame of shape (outputs, inputs)
        ``Pc = G1 (H Gy)⁻¹``, the effect of an error in ``c``.
    disturbance : DataFrame of shape (outputs, disturbances)
        ``Pd = Gd1 - Pc H Gyd``, for a unit change of each disturbance.
    """

    setpoint: pd.DataFrame
    disturbance: pd.DataFrame


def loss(problem: LocalProblem, H: Combination) -> Loss:
    """Return the exact local loss of holding ``c = H y`` constant.

    Parameters
    ----------
    problem : LocalProblem
    H : array of shape (inputs, measurements), DataFrame or sequence of str
        A DataFrame's columns name the measurements that it uses. Names alone stand for those
        measurements, combined by :func:`exact_local` if they outnumber the inputs.

    Returns
    -------
    Loss

    See Also
    --------
    true_loss : The loss in one case on the nonlinear model.
    gain_rule : A quick estimate for screening.

    References
    ----------
    Halvorsen, Skogestad, Morud and Alstad (2003), Optimal selection of controlled variables.

    Examples
    --------
    >>> from softsensor import cases, soc
    >>> problem = cases.column_a_problem()
    >>> round(soc.loss(problem, ["T12", "T30"]).worst_case ** 0.5, 3)
    0.53
    """
    problem, combination = read_combination(problem, H)
    scaled = problem.cost_root @ np.linalg.solve(combination @ problem.Gy, combination)
    Md, Mn = scaled @ problem.F * problem.Wd, scaled * problem.Wn
    total = _part(np.hstack([Md, Mn]))
    return Loss(total.worst_case, total.average, _part(Md), _part(Mn))


def true_loss(
    model: SteadyModel,
    H: Combination,
    disturbances: Sizes | ArrayLike | None = None,
    errors: Sizes | ArrayLike = 0.0,
) -> float:
    """Return the loss on the nonlinear model in one case: the cost with ``c`` held, less the least cost.

    Parameters
    ----------
    model : SteadyModel
    H : array, DataFrame or sequence of str
        As in :func:`loss`, but names must be one for each input.
    disturbances : mapping or sequence, optional
        Their absolute values; nominal where left out.
    errors : mapping or sequence, optional
        What each measurement reads too high; zero where left out.

    See Also
    --------
    loss : The local loss over all expected cases.

    Examples
    --------
    >>> from softsensor import soc
    >>> model = soc.SteadyModel(
    ...     cost=lambda u, d: (u[0] - d[0]) ** 2,
    ...     measure=lambda u, d: [u[0], u[0] - 0.9 * d[0]],
    ...     inputs={"u": 1.0},
    ...     disturbances={"d": 0.0},
    ...     measurements=["flow", "ratio"],
    ... )
    >>> [round(soc.true_loss(model, [name], {"d": 1.0}), 4) for name in model.measurements]
    [1.0, 0.01]
    """
    problem, names = LocalProblem.from_model(model, disturbances=0.0, noise=1.0), names_in(H)
    if names is not None and len(names) > problem.n_inputs:
        raise InputError(
            f"Say how {listing(names)} are combined: pass H, such as exact_local(problem, names)."
        )
    problem, combination = read_combination(problem, H)
    case = {} if disturbances is None else disturbances
    return float(held_loss(model, problem.names, combination, case, errors))


def partial_gains(problem: LocalProblem, H: Combination) -> PartialGains:
    """Return the partial control gains of an indirect control problem; ``H`` is as in :func:`loss`.

    Returns
    -------
    PartialGains

    See Also
    --------
    loss : The same effects, summed up as a cost.

    References
    ----------
    Hori and Skogestad (2008), Selection of controlled variables: maximum gain rule and combination of
    measurements.

    Examples
    --------
    >>> from softsensor import cases, soc
    >>> problem = cases.column_a_problem()
    >>> soc.partial_gains(problem, ["T12", "T30"]).disturbance.columns.tolist()
    ['F', 'zF', 'qF']
    """
    problem, combination = read_combination(problem, H)
    if not problem.outputs:
        raise InputError("The problem has no outputs. Give it G1 and Gd1, or make it with from_plant.")
    Pc = problem.G1 @ np.linalg.inv(combination @ problem.Gy)
    return PartialGains(
        pd.DataFrame(Pc, index=problem.outputs, columns=labelled(combination, problem.names).index),
        pd.DataFrame(
            problem.Gd1 - Pc @ combination @ problem.Gyd, index=problem.outputs, columns=problem.disturbances
        ),
    )


def names_in(H: Any) -> list[str] | None:
    """Return the measurements that ``H`` lists, or None if it is a matrix."""
    if isinstance(H, pd.DataFrame) or not np.iterable(H):
        return None
    entries = [H] if isinstance(H, str) else list(H)
    return as_names(entries, "measurement") if all(isinstance(name, str) for name in entries) else None


def read_combination(problem: LocalProblem, H: Any) -> tuple[LocalProblem, Array]:
    """Return the problem cut to the measurements that ``H`` is about, and ``H`` as a checked matrix."""
    names = names_in(H)
    if isinstance(H, pd.Series) and names is None:
        H = H.to_frame().T
    if isinstance(H, pd.DataFrame):
        names = list(H.columns) if any(isinstance(label, str) for label in H.columns) else None
    elif names is not None:
        best = exact_local(problem, names)
        H = np.eye(len(names)) if len(names) == problem.n_inputs else best
    problem = restricted(problem, names)
    combination = matrix(H, "H", problem.n_inputs, len(problem.names))
    gain = np.linalg.solve(problem.cost_root.T, problem.Gy.T).T
    # Each row is judged against its own terms, so that a gain which cancels to rounding counts as zero.
    terms = np.abs(combination) @ np.linalg.norm(gain, axis=1, keepdims=True)
    if not terms.all() or linalg.svdvals(combination @ gain / terms)[-1] < 1e-3 * RANK_TOLERANCE:
        raise InputError(
            f"H·Gy is singular: holding these combinations of {listing(problem.names)} does not fix all the "
            "inputs. Each row of H must respond to the inputs, and in a way of its own."
        )
    return problem, combination


def _part(M: Array) -> LossPart:
    squares = np.linalg.eigvalsh(M @ M.T)
    return LossPart(max(float(squares[-1]), 0.0) / 2, float(np.sum(M**2)) / 2)
