"""A binary distillation column; by default Skogestad's column A."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from softsensor.core.arrays import Array, positive, whole_number
from softsensor.core.errors import InputError
from softsensor.core.names import positions
from softsensor.core.pickling import Versioned
from softsensor.plants.columns.binary_steady import SteadySolver
from softsensor.plants.columns.specifications import as_cases
from softsensor.plants.columns.stages import enrich, exchange
from softsensor.plants.nonlinear import NonlinearPlant

_FLOWS, _COMPOSITIONS = ("L", "V"), ("yD", "xB")
_FEED = {"F": 1.0, "zF": 0.5, "qF": 1.0}
_PRODUCTS = {"yD": 0.99, "xB": 0.01}


@dataclass
class BinaryColumn(Versioned, NonlinearPlant):
    """A two-product column with constant relative volatility and constant molar flows.

    The inputs are reflux ``L`` and boilup ``V``. The disturbances are the feed's flow ``F``, light
    fraction ``zF`` and liquid fraction ``qF``. The outputs are the light fractions ``yD`` and ``xB`` of
    the products, and the measurements are the stage temperatures ``T1`` (the reboiler) upwards, in °C.
    Flows are in kmol/min and time is in minutes.

    Parameters
    ----------
    n_stages : int, default 41
        Including the reboiler and the total condenser, which is no equilibrium stage.
    feed_stage : int, default 21
        Counted from the reboiler, which is 1. The feed's vapour joins the vapour leaving it.
    volatility : float, default 1.5
        Of the light component relative to the heavy one; above 1.
    temperature : {"antoine", "linear"}, default "antoine"
        The bubble point at 760 mmHg, or ``10 (1 - x)``. With another volatility than 1.5, the heavy
        component's boiling point moves to match.
    flow_dynamics : bool, default False
        Whether holdups vary, which doubles the states. Otherwise level control is perfect.
    holdup : float, default 0.5
        Of every stage at the operating point, in kmol.
    liquid_lag, level_gain : float, default 0.063 and 10
        With flow dynamics, liquid leaves a tray faster by (holdup change) / ``liquid_lag``, and the
        products leave faster by ``level_gain`` times the change of their holdups.
    nominal : mapping, optional
        The operating point, as keywords of :meth:`steady_state`. What is left out is column A's:
        ``yD=0.99, xB=0.01, F=1, zF=0.5, qF=1``.

    See Also
    --------
    LinearPlant : What ``linearize`` returns.
    softsensor.datasets.make_calibration_set : Steady runs to fit estimators to.

    References
    ----------
    Mejdell and Skogestad, Estimators for ill-conditioned plants: high-purity distillation.

    Examples
    --------
    >>> from softsensor.plants import BinaryColumn
    >>> BinaryColumn().linearize().gain(["yD", "xB"], ["L", "V"]).round(3)
            L      V
    yD  0.875 -0.862
    xB  1.085 -1.098
    """

    n_stages: int = 41
    feed_stage: int = 21
    volatility: float = 1.5
    temperature: Literal["antoine", "linear"] = "antoine"
    flow_dynamics: bool = False
    _: KW_ONLY
    holdup: float = 0.5
    liquid_lag: float = 0.063
    level_gain: float = 10.0
    nominal: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        whole_number(self.n_stages, "n_stages", 2)
        if not isinstance(self.feed_stage, Integral) or not 1 <= self.feed_stage < self.n_stages:
            raise InputError(
                f"feed_stage must be a whole number from 1 to {self.n_stages - 1} in a column of "
                f"{self.n_stages} stages, not {self.feed_stage!r}."
            )
        if positive(self.volatility, "volatility") <= 1:
            raise InputError(
                f"volatility must be above 1, not {self.volatility}; put the light component first."
            )
        positions(self.temperature, ["antoine", "linear"], "temperature model")
        for name in ("holdup", "liquid_lag", "level_gain"):
            positive(getattr(self, name), name)
        self._specified: dict[str, Any] = {**_FEED, **_PRODUCTS}
        if self.nominal:
            self._specified = self._complete(self.nominal)
            if any(np.size(value) != 1 for value in self._specified.values()):
                raise InputError("An operating point takes one number for each signal, not an array.")
            vars(self).pop("_point", None)
        self.inputs, self.disturbances, self.outputs = list(_FLOWS), list(_FEED), list(_COMPOSITIONS)
        self.measurements = [f"T{stage}" for stage in range(1, self.n_stages + 1)]
        self.units = {
            **dict.fromkeys([*_FLOWS, "F"], "kmol/min"),
            **dict.fromkeys([*_COMPOSITIONS, "zF"], "mol/mol"),
            **dict.fromkeys(self.measurements, "°C"),
        }

    @property
    def spans(self) -> dict[str, float]:  # type: ignore[override]
        """Half of each impurity, a fifth of the feed and of its scarcer component."""
        point = self.steady_state().iloc[0]
        halves = [(1 - point.yD) / 2, point.xB / 2, min(point.zF, 1 - point.zF) / 5, point.F / 5]
        return {
            name: float(f"{half:.10g}") for name, half in zip(["yD", "xB", "zF", "F"], halves, strict=True)
        }

    @property
    def boiling_points(self) -> tuple[float, float]:
        """The temperatures of the pure light and the pure heavy component, in °C."""
        light, heavy = self._temperatures(np.array([1.0, 0.0]))
        return float(light), float(heavy)

    def steady_state(self, **specifications: ArrayLike) -> pd.DataFrame:
        """Return ``L V F zF qF yD xB T1...`` at steady state, a row for each case.

        Give ``yD`` and ``xB``, or ``L`` and ``V``, and any of ``F``, ``zF`` and ``qF``, as numbers or
        arrays. What is left out is nominal. An infeasible case raises an error that says why.
        """
        causes, fractions = self._solve(self._complete(specifications))
        return pd.DataFrame(np.hstack([causes, self.observe(fractions, causes)]), columns=self.signals)

    def at(self, **specifications: float) -> Self:
        return replace(self, nominal=self._complete(specifications))

    def equilibrium(self) -> tuple[Array, Array]:
        causes, fractions = self._point
        holdups = np.full(self.n_stages if self.flow_dynamics else 0, self.holdup)
        return np.concatenate([fractions, holdups]), causes.copy()

    def observe(self, state: Array, causes: Array) -> Array:
        x = state[..., : self.n_stages]
        return np.concatenate([x[..., -1:], x[..., :1], self._temperatures(x)], axis=-1)

    def derivatives(self, state: Array, causes: Array) -> Array:
        x, holdups = state[..., : self.n_stages], state[..., self.n_stages :]
        liquid, vapour, distillate, bottoms = self._streams(holdups, causes)
        feed, F, zF = self.feed_stage - 1, causes[..., 2], causes[..., 3]
        total = exchange(liquid, vapour)
        total[..., feed] += F
        # Products leave at their stage's composition, so they change holdups but no fraction.
        light = exchange(liquid * x[..., 1:], vapour * enrich(x[..., :-1], self.volatility)) - x * total
        light[..., feed] += F * zF
        if not self.flow_dynamics:
            return light / self.holdup
        total[..., 0] -= bottoms
        total[..., -1] -= distillate
        return np.concatenate([light / holdups, total], axis=-1)

    def flows(self, state: Array, causes: Array) -> dict[str, Array]:
        distillate, bottoms = self._streams(state[..., self.n_stages :], causes)[2:]
        return {"L": causes[..., 0], "V": causes[..., 1], "F": causes[..., 2], "D": distillate, "B": bottoms}

    def _streams(self, holdups: Array, causes: Array) -> tuple[Array, Array, Array, Array]:
        """Return the liquid and the vapour between each pair of stages, the distillate and the bottoms."""
        liquid, vapour, distillate, bottoms = self._settled_streams(causes)
        if self.flow_dynamics:
            trays, _, distillate, bottoms = self._settled_streams(self._point[0])
            change = holdups - self.holdup
            overflow = trays[:-1] + change[..., 1:-1] / self.liquid_lag
            liquid = np.concatenate([overflow, causes[..., :1]], axis=-1)
            distillate = distillate + self.level_gain * change[..., -1]
            bottoms = bottoms + self.level_gain * change[..., 0]
        return liquid, vapour, distillate, bottoms

    def _settled_streams(self, causes: Array) -> tuple[Array, Array, Array, Array]:
        L, V, F, _, qF = (causes[..., i : i + 1] for i in range(5))
        below_feed = np.arange(1, self.n_stages) < self.feed_stage
        distillate = V + (1 - qF) * F - L
        return (
            L + qF * F * below_feed,
            V + (1 - qF) * F * ~below_feed,
            distillate[..., 0],
            (F - distillate)[..., 0],
        )

    def _temperatures(self, x: Array) -> Array:
        if self.temperature == "linear":
            return 10 * (1 - x)
        # Antoine: ln P = A - 2697.55 / (T - 48.78), in mmHg and K. Only A differs between the
        # components, which is what makes the volatility constant and the bubble point explicit.
        light, heavy = np.exp(15.8366), np.exp(15.4311) * 1.5 / self.volatility
        return 2697.55 / np.log((heavy + (light - heavy) * x) / 760) + 48.78 - 273.15

    @cached_property
    def _point(self) -> tuple[Array, Array]:
        causes, fractions = self._solve(self._specified)
        return causes[0], fractions[0]

    def _complete(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Fill a specification with nominal values, to the feed and one pair of flows or compositions."""
        positions(given, [*_FLOWS, *_FEED, *_COMPOSITIONS], "specification")
        pairs = [pair for pair in (_FLOWS, _COMPOSITIONS) if set(pair) & set(given)]
        if len(pairs) == 2:
            raise InputError("Specify the flows L and V, or the compositions yD and xB, but not both kinds.")
        if not pairs:
            return {**self._specified, **given}
        values = {**self._specified, **given}
        if not set(pairs[0]) <= set(values):
            causes, x = self._point
            values = {"L": causes[0], "V": causes[1], "yD": x[-1], "xB": x[0], **values}
        return {name: values[name] for name in (*pairs[0], *_FEED)}

    def _solve(self, specifications: Mapping[str, Any]) -> tuple[Array, Array]:
        cases = as_cases(specifications, list(specifications))
        solver = SteadySolver(self.n_stages, self.feed_stage, self.volatility)
        L, V, fractions = solver.from_flows(cases) if "L" in cases else solver.from_compositions(cases)
        return np.column_stack([L, V, *(cases[name] for name in _FEED)]), fractions
