"""A Kaibel column: four products from one dividing-wall shell."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import constants

from softsensor.core.arrays import Array, finite, positive
from softsensor.core.display.progress import progress
from softsensor.core.errors import InputError
from softsensor.core.names import listing, positions
from softsensor.core.pickling import Versioned
from softsensor.plants.columns import kaibel_stages as stages
from softsensor.plants.columns import kaibel_steady as steady
from softsensor.plants.columns.kaibel_stages import CAUSES, CONDENSER, N_NODES, PRODUCTS, REBOILER, STAGES
from softsensor.plants.columns.specifications import as_cases, require
from softsensor.plants.nonlinear import NonlinearPlant

_PURITIES = ("xD", "xS1", "xS2", "xB")
_DISTURBANCES = {"V": 3.0, "RV": 0.4, "F": 1.0, "zD": 0.25, "zS1": 0.25, "zS2": 0.25, "qF": 0.9}


@dataclass
class KaibelColumn(Versioned, NonlinearPlant):
    """A four-product dividing-wall column with constant relative volatilities and constant molar flows.

    The structure is that of Klemets and Hovd (2019). They give no parameters, so the defaults are a
    reconstruction for methanol, ethanol, 1-propanol and 1-butanol at atmospheric pressure.

    The 64 stages count downwards: 1 to 24 are the prefractionator, fed between 12 and 13, and 25 to 64
    the main column, from under the total condenser to the reboiler. The wall runs beside stages 33 to
    56, and the side products are liquid from stages 40 and 48.

    The inputs are the share ``RL`` of the liquid that goes to the prefractionator, the reflux ``L`` and
    the side draws ``S1`` and ``S2``. The disturbances are the boilup ``V``, the prefractionator's share
    ``RV`` of it, and the feed's flow ``F``, three lighter fractions ``zD``, ``zS1``, ``zS2`` and liquid
    fraction ``qF``. The outputs ``xD``, ``xS1``, ``xS2`` and ``xB`` are each product's fraction of its
    own component, and the measurements are ``T1`` to ``T64`` in °C. Flows are in kmol/min and time is in
    minutes.

    Parameters
    ----------
    boiling_points : sequence of four floats, default (64.7, 78.4, 97.2, 117.7)
        Of the pure components, rising, in °C.
    latent_heat : float, default 40
        The heat of vaporisation that they share, in kJ/mol. With the boiling points it sets the
        volatilities and the temperatures, by the laws of Clausius-Clapeyron and Raoult.
    flow_dynamics : bool, default False
        Whether holdups vary, which takes the states from 195 to 260. Otherwise level control is perfect.
    holdup, liquid_lag, level_gain : float, default 0.5, 0.063 and 10
        As in :class:`BinaryColumn`.
    nominal : mapping, optional
        Inputs and disturbances at the operating point. Disturbances that are left out are
        ``V=3, RV=0.4, F=1, zD=zS1=zS2=0.25, qF=0.9``. Inputs that are left out minimise
        :meth:`impurity_flow`.

    See Also
    --------
    softsensor.cases.kaibel_problem : The choice of its temperatures.

    References
    ----------
    Klemets and Hovd (2019), Accounting for dynamics in self-optimizing control.

    Examples
    --------
    >>> from softsensor.plants import KaibelColumn
    >>> column = KaibelColumn()
    >>> column.inputs, len(column.measurements)
    (['RL', 'L', 'S1', 'S2'], 64)
    """

    _: KW_ONLY
    boiling_points: Sequence[float] = (64.7, 78.4, 97.2, 117.7)
    latent_heat: float = 40.0
    flow_dynamics: bool = False
    holdup: float = 0.5
    liquid_lag: float = 0.063
    level_gain: float = 10.0
    nominal: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        kelvin = finite(self.boiling_points, "boiling_points") + constants.zero_Celsius
        if kelvin.shape != (4,) or (np.diff(kelvin, prepend=0.0) <= 0).any():
            raise InputError(
                f"boiling_points must be four rising temperatures in °C, not {self.boiling_points!r}."
            )
        for name in ("latent_heat", "holdup", "liquid_lag", "level_gain"):
            positive(getattr(self, name), name)
        self._heaviest, self._slope = kelvin[-1], 1e3 * self.latent_heat / constants.R
        self._volatilities = np.exp(self._slope * (1 / kelvin - 1 / kelvin[-1]))
        self._given = _single({**_DISTURBANCES, **(self.nominal or {})}, CAUSES)
        self._guess = _balanced_inputs(self._given)
        _require_physical(self._guess[None], as_cases(self._given, CAUSES))
        self.inputs, self.disturbances = list(stages.INPUTS), list(stages.DISTURBANCES)
        self.outputs, self.measurements = list(_PURITIES), [f"T{k + 1}" for k in range(len(STAGES))]
        self.units = {
            **dict.fromkeys(["L", "S1", "S2", "V", "F"], "kmol/min"),
            **dict.fromkeys([*_PURITIES, "zD", "zS1", "zS2"], "mol/mol"),
            **dict.fromkeys(self.measurements, "°C"),
        }

    @property
    def volatilities(self) -> Array:
        """The volatility of each component relative to the heaviest, of shape (4,)."""
        return self._volatilities.copy()

    @property
    def spans(self) -> dict[str, float]:  # type: ignore[override]
        """One temperature in each of the profile's four fronts, and the disturbances.

        The purities cannot be the factors, as they are in a binary column: at the optimum they cannot
        all rise. ``V`` is left out because only its ratio to ``F`` shapes the profile.
        """
        share = {name: self._given[name] / 10 for name in ("F", "zD", "zS1", "zS2")}
        degrees = float(f"{(self.boiling_points[-1] - self.boiling_points[0]) / 50:.1g}")
        return {**dict.fromkeys(["T17", "T30", "T45", "T59"], degrees), "RV": 0.02, **share, "qF": 0.05}

    def steady_state(self, **specifications: ArrayLike) -> pd.DataFrame:
        """Return every signal at steady state, a row for each case.

        Give any inputs and disturbances, as numbers or arrays; those left out are nominal. Purities and
        temperatures may be given too, one for each input that is left out to follow them. An
        infeasible case raises an error that says why.
        """
        cases = as_cases(specifications, self.signals)
        count = len(next(iter(cases.values()), [0]))
        causes = np.tile(self._point.causes, (count, 1))
        for k, name in enumerate(CAUSES):
            causes[:, k] = cases.get(name, causes[:, k])
        free, held, targets = self._held(cases, count)
        _require_physical(causes, cases, flows=not held)
        rows = np.empty((count, len(self.signals)))
        with progress("Solving steady states", count) as bar:
            for k in range(count):
                if held:
                    found = steady.follow(self._point, causes[k], free, held, targets[k])
                else:
                    found = steady.moved(self._point, causes[k])
                if found is None:
                    shown = ", ".join(f"{name}={values[k]:.6g}" for name, values in cases.items())
                    raise InputError(
                        f"The specification {shown} is infeasible: the inputs "
                        f"{listing(CAUSES[i] for i in free)} cannot take the column there. Stay closer to "
                        "the operating point."
                    )
                rows[k] = np.concatenate([found.causes, self._responses(found.fractions)])
                bar.advance()
        return pd.DataFrame(rows, columns=self.signals)

    def at(self, **specifications: float) -> Self:
        point = self.steady_state(**_single(specifications, self.signals)).iloc[0]
        return replace(self, nominal={name: float(point[name]) for name in CAUSES})

    def optimized(self, **disturbances: float) -> Self:
        """Return the column at the inputs that minimise the impurity flow for these disturbances."""
        kept = {name: self._given[name] for name in self.disturbances}
        return replace(self, nominal={**kept, **_single(disturbances, self.disturbances)})

    def impurity_flow(self, signals: pd.DataFrame) -> pd.Series:
        """Return ``D (1 - xD) + S1 (1 - xS1) + S2 (1 - xS2) + B (1 - xB)`` in kmol/min, for each row.

        ``signals`` comes from :meth:`steady_state` or :meth:`simulate`. ``D`` and ``B`` are what the
        total balances give, so with flow dynamics they leave out the minutes that the levels take.
        """
        causes, purities = (
            signals.iloc[:, positions(names, list(signals.columns))].to_numpy(float)
            for names in (CAUSES, _PURITIES)
        )
        return pd.Series(steady.impurity_flow(causes, purities), signals.index, name="impurity flow")

    def impurity_hessian(self) -> pd.DataFrame:
        """Return the second derivatives of the steady impurity flow in the inputs and disturbances."""
        hessian = steady.curvature(self._point, list(range(len(CAUSES))))
        return pd.DataFrame(hessian, index=list(CAUSES), columns=list(CAUSES))

    def equilibrium(self) -> tuple[Array, Array]:
        holdups = np.full(N_NODES if self.flow_dynamics else 0, self.holdup)
        return np.concatenate([self._point.fractions[:3].ravel(), holdups]), self._point.causes.copy()

    def observe(self, state: Array, causes: Array) -> Array:
        return self._responses(_fractions(state))

    def derivatives(self, state: Array, causes: Array) -> Array:
        x = _fractions(state)
        gathered = stages.component_balances(self._streams(state, causes), causes, x, self._volatilities)
        total = gathered.sum(axis=-2, keepdims=True)
        holdups = state[..., None, 3 * N_NODES :] if self.flow_dynamics else self.holdup
        rates = (gathered - x * total)[..., :3, :] / holdups
        if self.flow_dynamics:
            rates = np.concatenate([rates, total], axis=-2)
        return rates.reshape(*rates.shape[:-2], -1)

    def flows(self, state: Array, causes: Array) -> dict[str, Array]:
        products = self._streams(state, causes).products
        return {**stages.limiting_flows(causes), "D": products[..., 0], "B": products[..., -1]}

    def _streams(self, state: Array, causes: Array) -> stages.Streams:
        causes = np.broadcast_to(causes, (*state.shape[:-1], len(CAUSES)))
        if not self.flow_dynamics:
            return stages.streams(stages.settled_outflows(causes), causes)
        gains = np.full(N_NODES, 1 / self.liquid_lag)
        gains[[CONDENSER, REBOILER]] = self.level_gain
        change = gains * (state[..., 3 * N_NODES :] - self.holdup)
        return stages.streams(stages.settled_outflows(self._point.causes) + change, causes)

    def _responses(self, x: Array) -> Array:
        log_means = np.log(self._volatilities @ x[..., STAGES])
        temperatures = 1 / (1 / self._heaviest + log_means / self._slope) - constants.zero_Celsius
        return np.concatenate([x[..., np.arange(4), PRODUCTS], temperatures], axis=-1)

    def _held(self, cases: Mapping[str, Array], count: int) -> tuple[list[int], list[int], Array]:
        """Return the inputs that follow, the responses that are held, and the solver's targets for them."""
        responses = self.outputs + self.measurements
        held = [name for name in responses if name in cases]
        free = [name for name in self.inputs if name not in cases] if held else []
        if len(held) != len(free):
            raise InputError(
                f"Specify as many purities and temperatures ({listing(held)}) as there are inputs left "
                f"out ({listing(free)}), or none."
            )
        targets = np.empty((count, len(held)))
        for k, name in enumerate(held):
            low, high = (0, 1) if name in _PURITIES else (self.boiling_points[0], self.boiling_points[-1])
            values = cases[name]
            require((low < values) & (values < high), cases, f"{name} must be between {low:g} and {high:g}.")
            if name not in _PURITIES:
                values = self._slope * (1 / (values + constants.zero_Celsius) - 1 / self._heaviest)
            targets[:, k] = values
        return positions(free, CAUSES), positions(held, responses), targets

    @cached_property
    def _point(self) -> steady.Profile:
        start = steady.settle(self._volatilities, self._guess)
        free = [k for k, name in enumerate(stages.INPUTS) if name not in self._given]
        return steady.least_impurity(start, free) if free else start


def _fractions(state: Array) -> Array:
    """Return all four liquid fractions, of shape (..., 4, nodes); the state holds the lighter three."""
    light = state[..., : 3 * N_NODES].reshape(*state.shape[:-1], 3, N_NODES)
    return np.concatenate([light, 1 - light.sum(axis=-2, keepdims=True)], axis=-2)


def _single(values: Mapping[str, float], known: Sequence[str]) -> dict[str, float]:
    cases = as_cases(values, known)
    if any(len(value) != 1 for value in cases.values()):
        raise InputError("An operating point takes one number for each signal, not an array.")
    return {name: float(value[0]) for name, value in cases.items()}


def _balanced_inputs(given: Mapping[str, float]) -> Array:
    """Complete the causes such that the products and the prefractionator split the feed sharply."""
    V, RV, F, zD, zS1, zS2, qF = (given[name] for name in stages.DISTURBANCES)
    L = given.get("L", V + (1 - qF - zD) * F)
    RL = max((RV * V + (1 - qF - zD - zS1) * F) / L, 0.02) if L > 0 else 0.5
    causes = {"RL": RL, "L": L, "S1": zS1 * F, "S2": zS2 * F, **given}
    return np.array([causes[name] for name in CAUSES])


def _require_physical(causes: Array, cases: Mapping[str, Array], flows: bool = True) -> None:
    require(
        (causes[:, CAUSES.index("F")] > 0) & (stages.feed_flows(causes) > 0).all(axis=-1),
        cases,
        "F, zD, zS1 and zS2 must be above zero, and the three fractions must sum to less than one.",
    )
    for name, flow in stages.limiting_flows(causes).items() if flows else ():
        require(flow > 0, cases, f"the flow {name} would not be positive.")
