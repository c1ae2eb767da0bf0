"""Equivalent forms of a combination: ``D H`` has the loss of ``H`` for any invertible ``D``."""

from collections.abc import Iterable
from typing import Literal

import numpy as np
import pandas as pd
from scipy import linalg

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.names import as_names, listing, positions
from softsensor.soc.combinations import labelled
from softsensor.soc.losses import Combination, read_combination
from softsensor.soc.problem.information import Information, input_rank
from softsensor.soc.problem.local import LocalProblem

Form = Literal["readable", "unit", "cost", "inputs", "outputs"]


def rescale(
    problem: LocalProblem, H: Combination, form: Form = "readable", *, pivots: Iterable[str] | None = None
) -> pd.DataFrame:
    """Return a combination with the same loss as ``H``, in another form.

    Parameters
    ----------
    problem : LocalProblem
    H : array, DataFrame or sequence of str
        As in :func:`loss`.
    form : {"readable", "unit", "cost", "inputs", "outputs"}, default "readable"
        ``"readable"``: each row is one leading measurement, which no other row uses, plus corrections.
        ``"unit"``: ``‖H‖₂ = 1``. The rest set ``H Gy`` to ``Juu^(1/2)``, to ``I`` and to ``G1``; with
        the last, each controlled variable moves as one output does.
    pivots : sequence of str, optional
        The leading measurements of the readable form; by default those that weigh most.

    Returns
    -------
    DataFrame of shape (inputs, measurements)

    See Also
    --------
    exact_local : The best combination.

    Examples
    --------
    >>> from softsensor import cases, soc
    >>> problem = cases.column_a_problem()
    >>> soc.rescale(problem, ["T10", "T11", "T31", "T32"]).round(3)
          T10  T11  T31    T32
    c1  0.948  1.0  0.0  0.050
    c2  0.043  0.0  1.0  0.952
    """
    positions(form, ["readable", "unit", "cost", "inputs", "outputs"], "form")
    if pivots is not None and form != "readable":
        raise InputError(f"pivots belong to the readable form, not to {form!r}; leave them out.")
    problem, combination = read_combination(problem, H)
    if form == "unit":
        return labelled(combination / np.linalg.norm(combination, 2), problem.names)
    normal = np.linalg.solve(combination @ problem.Gy, combination)
    if form == "readable":
        return labelled(_readable(problem, problem.cost_root @ normal, pivots), problem.names)
    if form == "outputs" and len(problem.outputs) != problem.n_inputs:
        raise InputError(
            f"The form 'outputs' needs one output for each of the inputs {listing(problem.inputs)}, but the "
            f"outputs are {listing(problem.outputs)}. Choose another form."
        )
    gain = {"cost": problem.cost_root, "inputs": np.eye(problem.n_inputs), "outputs": problem.G1}[form]
    return labelled(gain @ normal, problem.names)


def _readable(problem: LocalProblem, H: Array, pivots: Iterable[str] | None) -> Array:
    weighted = H * Information.of(problem).floored_noise()
    if pivots is None:
        columns = sorted(linalg.qr(weighted, mode="r", pivoting=True)[1][: len(H)])
    else:
        columns = positions(as_names(pivots, "pivot"), problem.names, "measurement of H")
        if len(columns) != len(H) or input_rank(weighted[:, columns].T) < len(H):
            raise InputError(
                f"pivots must name {len(H)} measurements that H uses independently; choose others."
            )
    readable = np.linalg.solve(H[:, columns], H)
    readable[:, columns] = np.eye(len(H))
    return readable
