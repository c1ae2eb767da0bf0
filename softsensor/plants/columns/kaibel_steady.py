"""Steady states of the Kaibel column, and the one with the least impurity flow.

Once the mean volatility ``Σ α x`` of every node is fixed, each component's balances are linear and
their solution is positive. So Newton's method runs on the logarithms of those 65 means, in place of
195 fractions that span twenty orders of magnitude.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.plants.columns import kaibel_stages as stages
from softsensor.plants.columns.kaibel_stages import CAUSES, FEED, N_NODES, PRODUCTS, STAGES

_IDENTITY, _COMPONENTS = np.eye(N_NODES), np.arange(4)
_TOLERANCE, _LONGEST_STEP, _TINY = 1e-11, 0.3, 1e-100


@dataclass(frozen=True, eq=False)
class Profile:
    """The fractions that follow from trial mean volatilities: a steady state if they reproduce them.

    Slopes are taken with respect to ``log_means`` and then ``causes``. The responses are the four
    purities, then the logarithm of each stage's mean volatility, which stands for its temperature.
    """

    volatilities: Array
    log_means: Array
    causes: Array

    @cached_property
    def _linear(self) -> tuple[Array, Array, Array]:
        """Return the K-values, the vapour's transport matrix and each component's inverse balance matrix."""
        ratios = self.volatilities[:, None] * np.exp(-self.log_means)
        flows = stages.streams(stages.settled_outflows(self.causes), self.causes)
        by_liquid = stages.transport(flows, _IDENTITY, 0 * _IDENTITY).T
        by_vapour = stages.transport(flows, 0 * _IDENTITY, _IDENTITY).T
        return ratios, by_vapour, np.linalg.inv(by_liquid + by_vapour * ratios[:, None, :])

    @cached_property
    def fractions(self) -> Array:
        """The liquid fractions, of shape (4, nodes). They sum to one only at a steady state."""
        return -self._linear[2][:, :, FEED] * stages.feed_flows(self.causes)[:, None]

    @cached_property
    def _fraction_slopes(self) -> Array:
        ratios, by_vapour, inverse = self._linear
        x, probes = self.fractions, self.causes + 1j * _TINY * np.eye(len(CAUSES))
        pushed = stages.transport(stages.streams(stages.settled_outflows(probes), probes), x, ratios * x)
        pushed[..., FEED] += stages.feed_flows(probes)
        by_causes = np.moveaxis(pushed.imag / _TINY, 0, -1)
        return inverse @ np.concatenate([by_vapour * (ratios * x)[:, None, :], -by_causes], axis=-1)

    def mismatch(self) -> tuple[Array, Array]:
        """Return how far the fractions' mean volatilities are from the trial ones, and its slopes."""
        x, slopes = self.fractions, self._fraction_slopes
        total, weighted = x.sum(axis=0), self.volatilities @ x
        weights = self.volatilities[:, None] / weighted - 1 / total
        jacobian = np.einsum("cn,cnk->nk", weights, slopes) - np.eye(N_NODES, slopes.shape[-1])
        return np.log(weighted / total) - self.log_means, jacobian

    def responses(self) -> tuple[Array, Array]:
        """Return the responses and their slopes."""
        slopes = self._fraction_slopes[_COMPONENTS, PRODUCTS]
        values = np.concatenate([self.fractions[_COMPONENTS, PRODUCTS], self.log_means[STAGES]])
        return values, np.vstack([slopes, np.eye(N_NODES, slopes.shape[-1])[STAGES]])

    def impurity_flow(self) -> tuple[float, Array]:
        """Return the cost, and its gradient in the causes along the steady states."""
        jacobian = self.mismatch()[1]
        following = -np.linalg.solve(jacobian[:, :N_NODES], jacobian[:, N_NODES:])
        purities, slopes = (part[:4] for part in self.responses())
        moved = purities + 1j * _TINY * (slopes[:, :N_NODES] @ following + slopes[:, N_NODES:]).T
        cost = impurity_flow(self.causes + 1j * _TINY * np.eye(len(CAUSES)), moved)
        return float(cost[0].real), cost.imag / _TINY


def impurity_flow(causes: Array, purities: Array) -> Array:
    """Return the sum over the products of their steady flow times their impurity."""
    return (stages.streams(stages.settled_outflows(causes), causes).products * (1 - purities)).sum(axis=-1)


def is_physical(causes: Array) -> bool:
    """Say whether every flow is positive."""
    return all(flow > 0 for flow in stages.limiting_flows(causes).values())


def follow(start: Profile, causes: Array, free: list[int], held: list[int], targets: Array) -> Profile | None:
    """Move from one steady state to another, in as many strides as Newton's method needs.

    The ``free`` causes are found such that the ``held`` responses reach ``targets``; the others become
    ``causes``. Returns None if there is no way there.
    """
    origin, first = start.causes, start.responses()[0][held]
    profile, done, stride = start, 0.0, 1.0
    while done < 1 and stride > 1e-4:
        share = min(done + stride, 1.0)
        between = causes + (1 - share) * (origin - causes)
        between[free] = profile.causes[free]
        found = _newton(profile, between, free, held, first + share * (targets - first))
        if found is None:
            stride /= 4
        else:
            profile, done, stride = found, share, 2 * stride
    return profile if done == 1 else None


def _newton(
    profile: Profile, causes: Array, free: list[int], held: list[int], targets: Array
) -> Profile | None:
    unknowns = [*range(N_NODES), *(N_NODES + k for k in free)]
    # The first step takes the change of the causes through the slopes, which predicts the new profile.
    jump = causes - profile.causes
    for _ in range(12):
        (mismatch, slopes), (values, gains) = profile.mismatch(), profile.responses()
        jacobian = np.vstack([slopes, gains[held]])
        residual = np.concatenate([mismatch, values[held] - targets]) + jacobian[:, N_NODES:] @ jump
        if not jump.any() and np.abs(residual).max() < _TOLERANCE:
            return profile
        try:
            step = -np.linalg.solve(jacobian[:, unknowns], residual)
        except np.linalg.LinAlgError:
            return None
        step *= _LONGEST_STEP / max(np.abs(step).max(), _LONGEST_STEP)
        causes, jump = causes.copy(), np.zeros_like(jump)
        causes[free] += step[N_NODES:]
        if not is_physical(causes):
            return None
        profile = Profile(profile.volatilities, profile.log_means + step[:N_NODES], causes)
    return None


def settle(volatilities: Array, causes: Array) -> Profile:
    """Return a steady state with no guess, by growing the volatilities from one: no separation."""
    profile, done, stride = Profile(np.ones(4), np.zeros(N_NODES), causes), 0.0, 0.25
    while done < 1:
        share = min(done + stride, 1.0)
        grown = volatilities**share
        means = grown @ profile.fractions / profile.fractions.sum(axis=0)
        found = _newton(Profile(grown, np.log(means), causes), causes, [], [], np.zeros(0))
        if found is not None:
            profile, done, stride = found, share, 1.5 * stride
        elif (stride := stride / 3) < 1e-5:
            raise InputError("No steady state of the column was found; choose closer boiling points.")
    return profile


def moved(start: Profile, causes: Array) -> Profile:
    """Return the steady state for other physical causes."""
    return follow(start, causes, [], [], np.zeros(0)) or settle(start.volatilities, causes)


def curvature(profile: Profile, among: list[int]) -> Array:
    """Return the cost's second derivatives in the listed causes, from differences of its exact gradient."""
    V, F = profile.causes[CAUSES.index("V")], profile.causes[CAUSES.index("F")]
    rows = []
    for k in among:
        step = 1e-6 * (min(V, F) if CAUSES[k] in ("L", "S1", "S2", "V", "F") else 1.0)
        shift = step * np.eye(len(CAUSES))[k]
        up, down = (moved(profile, profile.causes + s).impurity_flow()[1] for s in (shift, -shift))
        rows.append((up - down)[among] / (2 * step))
    return (np.array(rows) + np.array(rows).T) / 2


def least_impurity(start: Profile, free: list[int]) -> Profile:
    """Return the steady state whose ``free`` causes minimise the impurity flow."""
    F = start.causes[CAUSES.index("F")]
    scale, latest = 0.02 * np.array([1.0 if CAUSES[k] == "RL" else F for k in free]), start

    def cost(moves: Array) -> tuple[float, Array]:
        nonlocal latest
        causes = start.causes.copy()
        causes[free] += scale * moves
        if not is_physical(causes):
            return 2.0, np.zeros(len(free))
        latest = moved(latest, causes)
        value, gradient = latest.impurity_flow()
        return value / F, gradient[free] * scale / F

    best = optimize.minimize(cost, np.zeros(len(free)), jac=True, method="BFGS", options={"gtol": 1e-10})
    if np.abs(cost(best.x)[1]).max() > 1e-6:
        raise InputError(
            "The impurity flow has no minimum at which every flow is positive. Raise the boilup V, or give "
            "all of RL, L, S1 and S2 in `nominal`."
        )
    return latest
