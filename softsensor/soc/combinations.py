"""Measurement combinations ``c = H y`` for a given set of sensors."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import linalg

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.linalg import RANK_TOLERANCE
from softsensor.core.names import listing
from softsensor.soc.problem.information import Information, observing
from softsensor.soc.problem.local import LocalProblem


def exact_local(problem: LocalProblem, measurements: Iterable[str] | None = None) -> pd.DataFrame:
    """Return the combination with the least worst-case loss and the least average loss.

    It minimises ``‖H [F Wd, Wn]‖`` subject to ``H Gy = Juu^(1/2)``.

    Parameters
    ----------
    problem : LocalProblem
    measurements : sequence of str, optional
        Those to combine; by default all.

    Returns
    -------
    DataFrame of shape (inputs, measurements)
        ``H``, with the rows ``c1``, ``c2`` and so on. Any ``D @ H`` with an invertible ``D`` is as good.

    See Also
    --------
    loss : The loss of any combination.
    best_subsets : Which measurements to combine.
    rescale : The same combination in a readable form.

    References
    ----------
    Halvorsen, Skogestad, Morud and Alstad (2003), Optimal selection of controlled variables.
    Hori and Skogestad (2008), Selection of controlled variables: maximum gain rule and combination of
    measurements.

    Examples
    --------
    >>> from softsensor import cases, soc
    >>> problem = cases.column_a_problem()
    >>> H = soc.exact_local(problem, ["T10", "T11", "T31", "T32"])
    >>> H.shape, soc.loss(problem, H).worst_case < soc.loss(problem, ["T12", "T30"]).worst_case
    ((2, 4), True)
    """
    problem = restricted(problem, measurements)
    return labelled(observing(problem).estimator()[: problem.n_inputs], problem.names)


def nullspace(problem: LocalProblem, measurements: Iterable[str] | None = None) -> pd.DataFrame:
    """Return a combination that no disturbance costs anything with, ``H F = 0``, ignoring noise.

    That takes one measurement for each input and each independent disturbance; with fewer it raises an
    error. With more, it returns the smallest such ``H``. Arguments and result are as in
    :func:`exact_local`.

    See Also
    --------
    extended_nullspace : For any number of measurements.
    exact_local : Weighs disturbances against noise.

    References
    ----------
    Hori and Skogestad (2008), Selection of controlled variables: maximum gain rule and combination of
    measurements.

    Examples
    --------
    >>> from softsensor import cases, soc
    >>> problem = cases.column_a_problem()
    >>> H = soc.nullspace(problem, ["T9", "T16", "T24", "T33"])
    >>> round(soc.loss(problem, H).disturbance.worst_case, 9)
    0.0
    """
    problem = restricted(problem, measurements)
    information = observing(problem)
    H = _rejecting(information, np.ones(len(problem.names)))
    if np.abs(H @ information.F).max(initial=0.0) > 1e-7 * (np.abs(H) @ information.size).max():
        raise InputError(
            f"No combination of {listing(problem.names)} rejects every disturbance. Add measurements, or use "
            "extended_nullspace, which rejects as much as it can."
        )
    return labelled(H, problem.names)


def extended_nullspace(problem: LocalProblem, measurements: Iterable[str] | None = None) -> pd.DataFrame:
    """Return the combination with the least noise loss among those with the least disturbance loss.

    With enough measurements the disturbance loss is zero, and this is Alstad's
    ``[Juu^(1/2), Juu^(-1/2) Jud] (Wn⁻¹ [Gy, Gyd])⁺ Wn⁻¹``, inverted within its rank. Arguments and result
    are as in :func:`exact_local`.

    See Also
    --------
    nullspace : Ignores noise.
    exact_local : Weighs disturbances against noise.

    References
    ----------
    Hori and Skogestad (2008), Selection of controlled variables: maximum gain rule and combination of
    measurements.

    Examples
    --------
    >>> from softsensor import cases, soc
    >>> problem = cases.column_a_problem()
    >>> loss = soc.loss(problem, soc.extended_nullspace(problem))
    >>> round(loss.disturbance.average, 9), loss.noise.average > 0
    (0.0, True)
    """
    problem = restricted(problem, measurements)
    information = observing(problem)
    return labelled(_rejecting(information, information.floored_noise()), problem.names)


def _rejecting(information: Information, weights: Array) -> Array:
    """Meet ``H G = I``, then minimise ``‖H F‖``, then with the freedom left minimise ``‖H weights‖``."""
    size = information.size[:, None]
    G, F, nu = information.G / size, information.F / size, information.G.shape[1]
    Q, R = linalg.qr(G)
    H, free = linalg.solve_triangular(R[:nu], Q[:, :nu].T), Q[:, nu:].T
    if free.size and F.size:
        U, s, Vt = np.linalg.svd(free @ F)
        seen = int(np.sum(s > RANK_TOLERANCE * np.linalg.norm(F, 2)))
        H = H - (H @ F @ Vt[:seen].T / s[:seen]) @ U[:, :seen].T @ free
        free = U[:, seen:].T @ free
    if free.size:
        weights = weights / information.size
        H = H - np.linalg.lstsq((free * weights).T, (H * weights).T)[0].T @ free
    return H / information.size


def restricted(problem: LocalProblem, measurements: Iterable[str] | None) -> LocalProblem:
    """Return the problem with the named measurements, or with all of them."""
    if not isinstance(problem, LocalProblem):
        raise InputError(
            f"problem must be a LocalProblem, not {type(problem).__name__}; see LocalProblem.from_plant."
        )
    return problem if measurements is None else problem.subset(measurements)


def labelled(H: Array, names: Iterable[str]) -> pd.DataFrame:
    """Name the rows of ``H`` ``c1``, ``c2`` and so on, and its columns by measurement."""
    return pd.DataFrame(H, index=[f"c{i + 1}" for i in range(len(H))], columns=list(names))
