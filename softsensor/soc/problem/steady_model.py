"""Any nonlinear steady-state model with a cost."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from softsensor.core.arrays import Array, finite
from softsensor.core.errors import InputError
from softsensor.core.names import as_names, numbered, per_name, positions
from softsensor.core.sizes import Sizes
from softsensor.plants import NonlinearPlant
from softsensor.soc.problem.derivatives import Minimum, gradient, jacobian, minimize
from softsensor.soc.problem.from_plant import split_ratio

_MOST_CORNER_DISTURBANCES = 6


@dataclass(frozen=True, eq=False)
class Scaling:
    """Halvorsen's scaling method A, as :meth:`SteadyModel.scaling` measures it.

    Attributes
    ----------
    inputs : Series
        The change of each input alone that costs 1.
    variation : Series
        How far each measurement's optimal value moves with the disturbances.
    """

    inputs: pd.Series
    variation: pd.Series


@dataclass(frozen=True, eq=False)
class SteadyModel:
    """A cost and measurements as functions of the unconstrained inputs ``u`` and the disturbances ``d``.

    Both functions take two vectors in engineering units. Where the model has no solution they may return
    NaN or raise ``ValueError`` or ``ArithmeticError``.

    Parameters
    ----------
    cost : callable
        ``cost(u, d)`` is the number to minimise.
    measure : callable
        ``measure(u, d)`` is the vector of candidate measurements.
    inputs, disturbances : mapping
        By name and in the order of ``u`` and ``d``: a first guess at the optimum, and the nominal values.
    measurements : sequence of str, optional
        Their names; ``y0``, ``y1`` and so on by default.

    See Also
    --------
    LocalProblem.from_model : The model's gains and curvature at its optimum.
    true_loss : The loss of a choice on this model.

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
    >>> bool(abs(model.optimum["u"]) < 1e-6)
    True
    """

    cost: Callable[[Array, Array], float]
    measure: Callable[[Array, Array], ArrayLike]
    inputs: Mapping[str, float]
    disturbances: Mapping[str, float]
    measurements: Any = None

    def __post_init__(self) -> None:
        for role in ("inputs", "disturbances"):
            if not hasattr(getattr(self, role), "items"):
                raise InputError(f"{role} must give a value for each name, as in {{'name': 1.0}}.")
            object.__setattr__(self, role, dict(getattr(self, role).items()))
        if not self.inputs:
            raise InputError("inputs is empty; name at least one.")
        start = finite(list(self.inputs.values()), "inputs"), self._nominal
        if finite(self.cost(*start), "The cost at the first guess").size != 1:
            raise InputError("cost(u, d) must return one number.")
        count = finite(self.measure(*start), "The measurement at the first guess").size
        names = numbered("y", count) if self.measurements is None else as_names(self.measurements)
        if len(names) != count:
            raise InputError(
                f"measure(u, d) returns {count} values, but {len(names)} measurements are named."
            )
        object.__setattr__(self, "measurements", names)

    @classmethod
    def from_plant(
        cls,
        plant: NonlinearPlant,
        cost: Callable[[Mapping[str, float]], float],
        *,
        measurements: Iterable[str] | None = None,
    ) -> "SteadyModel":
        """Wrap a column. ``cost`` takes its steady signals and flows by name.

        ``measurements`` are as in ``LocalProblem.from_plant``: signals, flows, or ratios of two.
        """
        causes = plant.inputs + plant.disturbances

        def settle(u: Array, d: Array) -> dict[str, float]:
            moved = plant.at(**dict(zip(causes, [*u, *d], strict=True)))
            state, values = moved.equilibrium()
            signals = dict(zip(plant.signals, [*values, *moved.observe(state, values)], strict=True))
            return {name: float(flow) for name, flow in moved.flows(state, values).items()} | signals

        u, d = np.split(plant.equilibrium()[1], [len(plant.inputs)])
        names = as_names(plant.measurements if measurements is None else measurements)
        known = list(settle(u, d))
        ratios = [(name, None) if name in known else split_ratio(name, known) for name in names]

        def measure(u: Array, d: Array) -> list[float]:
            signals = settle(u, d)
            return [signals[top] / (signals[bottom] if bottom else 1.0) for top, bottom in ratios]

        start = dict(zip(plant.inputs, u, strict=True))
        nominal = dict(zip(plant.disturbances, d, strict=True))
        return cls(lambda u, d: cost(settle(u, d)), measure, start, nominal, names)

    @property
    def optimum(self) -> pd.Series:
        """The inputs that minimise the cost at the nominal disturbances."""
        return pd.Series(self._minimum.point, index=list(self.inputs))

    def scaling(self, disturbances: Sizes | ArrayLike) -> Scaling:
        """Measure the scaling of the gain rule on this model, by Halvorsen's method A.

        ``disturbances`` gives the expected change of each, by name or in order. The model is optimised
        at every combination of their extremes, or at each one's alone if more than six change.
        """
        best, d = self._minimum, self._nominal
        sizes = per_name(disturbances, list(self.disturbances), "disturbances", default=0.0)
        changes = np.diag(sizes)[sizes != 0]
        if len(changes) <= _MOST_CORNER_DISTURBANCES:
            changes = np.array(list(product([1, -1], repeat=len(changes)))) @ changes
        else:
            changes = np.vstack([changes, -changes])
        optimal = [self._measure(self._optimize(d + change).point, d + change) for change in changes]
        variation = np.abs(np.array(optimal) - self._measure(best.point, d)).max(axis=0)
        return Scaling(
            pd.Series([self._unit_move(axis) for axis in np.eye(len(best.point))], index=list(self.inputs)),
            pd.Series(variation, index=self.measurements),
        )

    def _unit_move(self, axis: Array) -> float:
        """Return ``Δu / √ΔL`` for a move that costs about 1, or the largest at which the model holds."""
        best = self._minimum
        move = np.sqrt(2 / (axis @ best.hessian @ axis))
        for length in move * 0.5 ** np.arange(60):
            rise = np.mean([self._cost(best.point + way * length * axis, self._nominal) for way in (1, -1)])
            if rise > best.value:
                return float(length / np.sqrt(rise - best.value))
        return float(move)

    @cached_property
    def _nominal(self) -> Array:
        return finite(list(self.disturbances.values()), "disturbances")

    @cached_property
    def _minimum(self) -> Minimum:
        return minimize(lambda u: self._cost(u, self._nominal), np.array(list(self.inputs.values()), float))

    @cached_property
    def _derivatives(self) -> dict[str, Any]:
        """The arguments of ``LocalProblem`` other than the sizes."""
        best, d = self._minimum, self._nominal
        u, nominal = best.point, self._measure(best.point, d)
        # An optimum near zero says nothing of an input's size, so the first guess must tell it.
        guess = np.abs(list(self.inputs.values()))
        sizes = np.concatenate([np.maximum(guess, np.abs(u)) * (guess > 0), np.abs(d)])
        gains = jacobian(
            lambda w: self._measure(*np.split(w, [len(u)])), np.concatenate([u, d]), np.abs(nominal), sizes
        )
        size = abs(best.value) + np.abs(best.steps.T @ best.hessian @ best.steps).max()
        slopes = jacobian(lambda d: gradient(lambda u: self._cost(u, d), u, best.steps), d, size, np.abs(d))
        return {
            "Gy": gains[:, : len(u)],
            "Gyd": gains[:, len(u) :],
            "Juu": best.hessian,
            "Jud": np.linalg.solve(best.steps.T, slopes.reshape(len(u), len(d))),
            "names": self.measurements,
            "inputs": list(self.inputs),
            "disturbances": list(self.disturbances),
            "nominal": nominal,
        }

    def _optimize(self, d: Array) -> Minimum:
        """Return the optimum at other disturbances, starting from where the local model expects it."""
        best, local = self._minimum, self._derivatives
        expected = best.point - np.linalg.solve(local["Juu"], local["Jud"] @ (d - self._nominal))
        start = expected if np.isfinite(self._cost(expected, d)) else best.point
        return minimize(lambda u: self._cost(u, d), start)

    def _cost(self, u: Array, d: Array) -> float:
        return float(_or_nan(self.cost, u, d, 1)[0])

    def _measure(self, u: Array, d: Array) -> Array:
        return _or_nan(self.measure, u, d, len(self.measurements))


def describe_model(model: SteadyModel) -> dict[str, Any]:
    """Return the arguments of ``LocalProblem`` that a model settles."""
    if not isinstance(model, SteadyModel):
        raise InputError(
            f"model must be a SteadyModel, not {type(model).__name__}; see SteadyModel.from_plant."
        )
    return model._derivatives


def held_loss(model: SteadyModel, names: list[str], H: Array, disturbances: Any, errors: Any) -> float:
    """Return the loss with ``H (y + errors)`` held at its nominal value, for the named measurements."""
    best, rows = model._minimum, positions(names, model.measurements)
    known = list(model.disturbances)
    if hasattr(disturbances, "items"):
        disturbances = {**model.disturbances, **dict(disturbances.items())}
    d = per_name(disturbances, known, "disturbances")
    offset = H @ per_name(errors, model.measurements, "errors", default=0.0)[rows]
    setpoint = H @ model._derivatives["nominal"][rows]

    def residual(u: Array, share: float) -> Array:
        readings = model._measure(u, model._nominal + share * (d - model._nominal))[rows]
        return H @ readings + share * offset - setpoint

    held = model._cost(_follow(residual, best.point, best.steps), d)
    return max(held - model._optimize(d).value, 0.0)


def _follow(residual: Callable[[Array, float], Array], u: Array, steps: Array) -> Array:
    """Keep ``residual(u, share)`` at zero while ``share`` goes from 0 to 1, as a slow controller would."""
    done, stride, trend = 0.0, 0.01, np.zeros_like(u)
    while done < 1:
        share = min(done + stride, 1.0)
        found = _correct(residual, u + trend * (share - done), share, steps)
        if found is not None:
            u, trend, done, stride = found, (found - u) / (share - done), share, stride * 4
        elif (stride := (share - done) / 4) < 1e-7:
            raise InputError(
                f"No steady state holds c at its setpoint beyond {done:.0%} of these disturbances and "
                "errors, so this choice of H is infeasible there. Try smaller ones, or other measurements."
            )
    return u


def _correct(residual: Callable[[Array, float], Array], u: Array, share: float, steps: Array) -> Array | None:
    """Take Newton steps; give up unless each is much shorter than the last, which keeps to one branch."""
    previous = np.inf
    for _ in range(12):
        try:
            move = np.linalg.solve(gradient(lambda u: residual(u, share), u, steps), -residual(u, share))
        except np.linalg.LinAlgError:
            return None
        length = np.abs(move).max()
        if length < 1e-5:
            return u + steps @ move
        if not length < previous / 2:
            return None
        u, previous = u + steps @ move, length
    return None


def _or_nan(function: Callable[[Array, Array], ArrayLike], u: Array, d: Array, count: int) -> Array:
    try:
        with np.errstate(all="ignore"):
            values = np.array(function(u.copy(), d.copy()), dtype=float).ravel()
    except (ValueError, ArithmeticError):
        return np.full(count, np.nan)
    return np.where(np.isfinite(values), values, np.nan)
