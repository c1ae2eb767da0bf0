"""The local description of a plant and its cost that self-optimizing control works from."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from softsensor.core.arrays import Array, finite, matrix
from softsensor.core.errors import InputError
from softsensor.core.frames import Table, as_pandas
from softsensor.core.linalg import RANK_TOLERANCE, symmetric
from softsensor.core.names import as_names, listing, numbered, per_name, positions
from softsensor.core.sizes import Sizes, read_sizes
from softsensor.plants import LinearPlant, NonlinearPlant
from softsensor.soc.problem.from_data import describe_data
from softsensor.soc.problem.from_plant import describe_plant
from softsensor.soc.problem.steady_model import SteadyModel, describe_model


@dataclass(frozen=True, eq=False, repr=False, init=False)
class LocalProblem:
    """Candidate measurements ``y = Gy u + Gyd d + noise`` around the optimum of a cost ``J(u, d)``.

    Make one from matrices, or with :meth:`from_plant`, :meth:`from_model` or :meth:`from_data`.

    Parameters
    ----------
    Gy, Gyd : arrays of shape (measurements, inputs) and (measurements, disturbances)
        Steady gains. The labels of DataFrames serve as names.
    Juu, Jud : arrays of shape (inputs, inputs) and (inputs, disturbances)
        Second derivatives of the cost. ``Juu`` must be positive definite.
    Wd, Wn : arrays of shape (disturbances,) and (measurements,)
        The expected size of each disturbance and of each measurement's error, in its own unit. One
        number serves for all, and a mapping goes by name. Zero is allowed.
    names : sequence of str, optional
        Of the measurements; ``y0``, ``y1`` and so on by default.
    inputs, disturbances, outputs : sequence of str, optional
        Their names.
    G1, Gd1 : arrays of shape (outputs, inputs) and (outputs, disturbances), optional
        For indirect control, the steady gains to the outputs that the cost is about.
    nominal : array of shape (measurements,), optional
        The measurements at the optimum; zero by default.

    See Also
    --------
    best_subsets : The best measurements for the problem.
    loss : The loss of a given choice.

    References
    ----------
    Halvorsen, Skogestad, Morud and Alstad (2003), Optimal selection of controlled variables.

    Examples
    --------
    The cost is ``(u - d)²``. A sensor that reads ``u - 0.9 d`` nearly follows the optimum:

    >>> from softsensor import soc
    >>> problem = soc.LocalProblem([[1], [1]], [[0], [-0.9]], [[2]], [[-2]], 1.0, 0.0, ["flow", "ratio"])
    >>> [round(soc.loss(problem, [name]).worst_case, 4) for name in problem.names]
    [1.0, 0.01]
    """

    Gy: Array
    Gyd: Array
    Juu: Array
    Jud: Array
    Wd: Array
    Wn: Array
    names: list[str]
    _: KW_ONLY
    inputs: list[str]
    disturbances: list[str]
    outputs: list[str]
    G1: Array
    Gd1: Array
    nominal: Array

    def __init__(
        self,
        Gy: ArrayLike,
        Gyd: ArrayLike,
        Juu: ArrayLike,
        Jud: ArrayLike,
        Wd: Sizes | ArrayLike,
        Wn: Sizes | ArrayLike,
        names: Sequence[str] | None = None,
        *,
        inputs: Sequence[str] | None = None,
        disturbances: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        G1: ArrayLike | None = None,
        Gd1: ArrayLike | None = None,
        nominal: Sizes | ArrayLike = 0.0,
    ) -> None:
        ny, nu = _columns(Gy, "Gy").shape
        if not ny or not nu:
            raise InputError(f"Gy has shape {(ny, nu)}; it needs at least one measurement and one input.")
        names = _names(names, _labels(Gy, 0), "y", ny, "names")
        inputs = _names(inputs, _labels(Gy, 1), "u", nu, "inputs")
        nd = _columns(Gyd, "Gyd").shape[1]
        disturbances = _names(disturbances, _labels(Gyd, 1), "d", nd, "disturbances")
        G1 = np.zeros((0, nu)) if G1 is None else G1
        outputs = _names(outputs, _labels(G1, 0), "z", len(matrix(G1, "G1")), "outputs")
        if Gd1 is None and outputs and nd:
            raise InputError("G1 came without Gd1; give the outputs' gains from the disturbances too.")
        values = {
            "Gy": _columns(Gy, "Gy"),
            "Gyd": _table(Gyd, "Gyd", names, disturbances),
            "Juu": _definite(_table(Juu, "Juu", inputs, inputs)),
            "Jud": _table(Jud, "Jud", inputs, disturbances),
            "Wd": _diagonal(Wd, "Wd", disturbances),
            "Wn": _diagonal(Wn, "Wn", names),
            "G1": _table(G1, "G1", outputs, inputs),
            "Gd1": _table(np.zeros((len(outputs), nd)) if Gd1 is None else Gd1, "Gd1", outputs, disturbances),
            "nominal": per_name(nominal, names, "nominal"),
        }
        for array in values.values():
            array.flags.writeable = False
        vars(self).update(values, names=names, inputs=inputs, disturbances=disturbances, outputs=outputs)

    @classmethod
    def from_plant(
        cls,
        plant: LinearPlant | NonlinearPlant,
        *,
        noise: Sizes | ArrayLike | None = None,
        disturbances: Mapping[str, float] | None = None,
        outputs: Mapping[str, float] | None = None,
        measurements: Iterable[str] | None = None,
        relative_noise: Mapping[str, float] | None = None,
        inputs: Mapping[str, float] | None = None,
    ) -> "LocalProblem":
        """Pose indirect control: keep the outputs nominal by holding measurements constant.

        The cost is ``J = Σ (Δoutput / size)² + Σ (Δinput / size)²``. All sizes are in engineering units.

        Parameters
        ----------
        plant : LinearPlant or NonlinearPlant
        noise : float, sequence or mapping
            The expected error of each candidate that ``relative_noise`` does not name.
        disturbances : mapping, optional
            The expected change of each disturbance that counts. By default the plant's ``spans``, or
            1 for all if it has none.
        outputs : mapping, optional
            For each output in the cost, the deviation that costs 1. By default its span, or else 1.
        measurements : sequence of str, optional
            The candidates; by default the plant's measurements. Any signal of the plant can be one, and
            so can a nonlinear plant's flows, and a ratio of two of these, such as ``"L/F"``.
        relative_noise : mapping, optional
            Errors as fractions of the nominal value, as is usual for flows and ratios.
        inputs : mapping, optional
            For each input in the cost, the move that costs 1. Needed if inputs outnumber outputs.
        """
        return cls(
            **describe_plant(plant, measurements, noise, relative_noise, disturbances, outputs, inputs)
        )

    @classmethod
    def from_model(
        cls, model: SteadyModel, *, disturbances: Sizes | ArrayLike, noise: Sizes | ArrayLike
    ) -> "LocalProblem":
        """Find the optimum of any nonlinear model and cost, and the derivatives there.

        ``disturbances`` and ``noise`` are ``Wd`` and ``Wn``. A disturbance that a mapping leaves out does
        not change.
        """
        local = describe_model(model)
        return cls(Wd=per_name(disturbances, local["disturbances"], "disturbances", 0.0), Wn=noise, **local)

    @classmethod
    def from_data(
        cls,
        X: Table,
        y: Table,
        *,
        disturbances: Table | None = None,
        noise: Sizes | ArrayLike | None = None,
        outputs: Sizes | ArrayLike | None = None,
    ) -> "LocalProblem":
        """Pose indirect control from steady runs in which the outputs and the disturbances both vary.

        The measurements are regressed on the outputs, which stand in for the inputs. Factor analysis
        splits what is left into unlogged disturbances and noise, so ``Wd`` and ``Wn`` are standard
        deviations. A constant tag gets no gain, and the copies of a tag share one noise.

        Parameters
        ----------
        X, y : tables of shape (runs, measurements) and (runs, outputs)
        disturbances : table of shape (runs, disturbances), optional
            Those that were logged.
        noise : float, sequence or mapping, optional
            The measurements' errors, if known.
        outputs : float, sequence or mapping, optional
            For each output, the deviation that costs 1; by default its standard deviation.
        """
        return cls(**describe_data(as_pandas(X), as_pandas(y), as_pandas(disturbances), noise, outputs))

    def subset(self, measurements: str | Iterable[str]) -> "LocalProblem":
        """Return the problem with only the named measurements, in the order given."""
        names = as_names(measurements, "measurement")
        if not names:
            raise InputError("No measurement was named; give at least one.")
        rows = positions(names, self.names, "measurement")
        kept = {field: getattr(self, field)[rows] for field in ("Gy", "Gyd", "Wn", "nominal")}
        return replace(self, names=names, **kept)

    @property
    def n_inputs(self) -> int:
        """The number of inputs, which is also the number of controlled variables."""
        return len(self.inputs)

    @cached_property
    def optimal_inputs(self) -> Array:
        """How the optimal inputs follow the disturbances, ``-Juu⁻¹ Jud``: (inputs, disturbances)."""
        return -np.linalg.solve(self.Juu, self.Jud)

    @cached_property
    def F(self) -> Array:
        """The optimal sensitivity ``Gyd - Gy Juu⁻¹ Jud``, of shape (measurements, disturbances)."""
        F = self.Gyd + self.Gy @ self.optimal_inputs
        # What is left when the two terms cancel is rounding, which a noise-free sensor would magnify.
        terms = np.abs(self.Gyd) + np.abs(self.Gy) @ np.abs(self.optimal_inputs)
        return np.where(np.abs(F) > RANK_TOLERANCE * terms, F, 0.0)

    @property
    def Y(self) -> Array:
        """``[F Wd, Wn]``, of shape (measurements, disturbances + measurements)."""
        return np.hstack([self.F * self.Wd, np.diag(self.Wn)])

    @cached_property
    def cost_root(self) -> Array:
        """``Juu^(1/2)``, which turns an input error into the vector whose half square is the loss."""
        # The polar factor of the Cholesky factor stays accurate when the inputs' units differ widely.
        factor = np.linalg.cholesky(self.Juu)
        U, _, Vt = np.linalg.svd(factor)
        return U @ Vt @ factor.T

    def __repr__(self) -> str:
        return (
            f"<LocalProblem: inputs {listing(self.inputs)}; disturbances {listing(self.disturbances)}; "
            f"measurements {listing(self.names, 3)}>"
        )


def _labels(table: Any, axis: int) -> list[str] | None:
    labels = (
        list(table.axes[axis]) if isinstance(table, pd.DataFrame | pd.Series) and axis < table.ndim else []
    )
    return labels if labels and all(isinstance(label, str) for label in labels) else None


def _names(
    given: Sequence[str] | None, labels: list[str] | None, prefix: str, count: int, what: str
) -> list[str]:
    names = as_names((labels or numbered(prefix, count)) if given is None else given)
    if len(names) != count:
        raise InputError(f"{what} has {len(names)} entries, but the gains have {count}; give one for each.")
    if labels and names != labels and set(names) == set(labels):
        raise InputError(f"{what} and the labels of the gains are in different orders; give only one.")
    return names


def _columns(value: Any, name: str) -> Array:
    """Return a matrix, taking a vector as one column."""
    array = finite(value, name)
    return matrix(array[:, None] if array.ndim == 1 else array, name)


def _table(value: Any, name: str, rows: list[str], columns: list[str]) -> Array:
    """Return a matrix of the named rows and columns, putting labelled ones in that order."""
    array = finite(value, name)
    if array.ndim < 2 and array.size == len(rows) * len(columns) and min(len(rows), len(columns)) <= 1:
        array = array.reshape(len(rows), len(columns))
    array = matrix(array, name, len(rows), len(columns))
    for axis, wanted in enumerate([rows, columns]):
        labels = _labels(value, axis)
        if labels and set(labels) == set(wanted):
            array = array.take(positions(wanted, labels), axis)
        elif labels and set(labels) & set(wanted):
            raise InputError(f"{name} is labelled {listing(labels)}, but {listing(wanted)} are needed.")
    return array


def _diagonal(value: Any, name: str, names: list[str]) -> Array:
    if not hasattr(value, "items") and np.shape(value) == (len(names), len(names)):
        square = finite(value, name)
        value = np.diag(square)
        if np.count_nonzero(square) > np.count_nonzero(value):
            raise InputError(f"{name} must be a vector or a diagonal matrix; put shared errors in Gyd.")
    return np.array(list(read_sizes(value, name, names, zero=True).values()))


def _definite(Juu: Array) -> Array:
    scale = np.sqrt(np.abs(np.diag(Juu)))
    scale[scale == 0] = 1.0
    scaled = Juu / scale / scale[:, None]
    if np.abs(scaled - scaled.T).max() > 1e-3:
        raise InputError("Juu is not symmetric, as a matrix of second derivatives must be; check it.")
    least = np.linalg.eigvalsh(symmetric(scaled))[0]
    if least < -1e-13:
        raise InputError(
            f"Juu is indefinite (it has the eigenvalue {np.linalg.eigvalsh(symmetric(Juu))[0]:.3g}), so the "
            "point is no minimum of the cost. Check the cost's sign, and that the point is optimal."
        )
    if least < 1e-13:
        raise InputError(
            "Juu is singular: some combination of the inputs does not change the cost. Drop an input, or "
            "add the inputs to the cost."
        )
    return symmetric(Juu)
