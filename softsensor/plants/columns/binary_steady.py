"""Steady states of a binary column, for many cases at once.

Stage-to-stage calculation from each product towards the feed is numerically stable, and leaves one
monotone equation in one unknown: the two sections must meet on the feed stage. A bracketing solver
therefore always converges, and a bracket with no root is an infeasible specification. Each section
follows its impurity, which keeps high purities accurate.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize.elementwise import find_root

from softsensor.core.arrays import Array
from softsensor.plants.columns.specifications import require
from softsensor.plants.columns.stages import enrich

Cases = dict[str, Array]


@dataclass(frozen=True)
class SteadySolver:
    """Solves for ``L``, ``V`` and the light fraction on every stage, of shape (cases, stages)."""

    n_stages: int
    feed_stage: int
    volatility: float

    def from_flows(self, cases: Cases) -> tuple[Array, Array, Array]:
        """Solve with ``L`` and ``V`` given."""
        _check_feed(cases)
        L, V, F, zF, qF = (cases[name] for name in ("L", "V", "F", "zF", "qF"))
        D = V + (1 - qF) * F - L
        B = F - D
        require((L > 0) & (V > 0), cases, "reflux and boilup must be above zero.")
        require(
            D > 0, cases, "the distillate flow V + (1 - qF) F - L is negative or zero. Raise V or lower L."
        )
        require(B > 0, cases, "the bottom flow L + qF F - V is negative or zero. Raise L or lower V.")
        # The component balance fixes the difference of the two impurity flows; solve for the smaller.
        surplus = F * zF - D
        known = (np.maximum(surplus, 0), np.maximum(-surplus, 0), B, D, V / (V + B), L / (L + D))

        def ends(unknown: Array, *given: Array) -> tuple[Array, ...]:
            light, heavy, bottoms, distillate, *slopes = given
            return (np.exp(unknown) + light) / bottoms, (np.exp(unknown) + heavy) / distillate, *slopes

        total_reflux = np.log(np.minimum(B, D) * zF * (1 - zF) / 2) - self._log_separation
        unseparated = np.log(np.minimum(B * zF, D * (1 - zF)))
        return L, V, self._solve(ends, (np.maximum(total_reflux, -700), unseparated), known, cases)[1]

    def from_compositions(self, cases: Cases) -> tuple[Array, Array, Array]:
        """Solve with ``yD`` and ``xB`` given."""
        _check_feed(cases)
        yD, xB, F, zF, qF = (cases[name] for name in ("yD", "xB", "F", "zF", "qF"))
        require((xB > 0) & (yD < 1), cases, "yD and xB are mole fractions, strictly between 0 and 1.")
        require((xB < zF) & (zF < yD), cases, "a product flow would be negative or zero. Keep xB < zF < yD.")
        needed = np.log(yD / (1 - yD) * (1 - xB) / xB) / np.log(self.volatility) + 1
        enough = needed < self.n_stages
        require(
            enough,
            cases,
            f"the column has too few stages. Even at total reflux this separation needs more than "
            f"{needed[np.argmin(enough)]:.1f}, and there are {self.n_stages}. "
            "Add stages or relax the purities.",
        )
        D = F * (zF - xB) / (yD - xB)
        known = (xB, 1 - yD, F, D, D - (1 - qF) * F)

        def flows(unknown: Array, feed: Array, excess: Array) -> tuple[Array, Array]:
            least = feed * unknown / (1 - unknown)
            return least + np.maximum(-excess, 0), least + np.maximum(excess, 0)

        def ends(unknown: Array, *given: Array) -> tuple[Array, ...]:
            light, heavy, feed, distillate, excess = given
            L, V = flows(unknown, feed, excess)
            return light, heavy, V / (V + feed - distillate), L / (L + distillate)

        bracket = np.zeros_like(F), np.full_like(F, 1 - 1e-15)
        require(
            self._mismatch(*ends(bracket[0], *known)) < 0,
            cases,
            "the column separates more than this with no reflux or no boilup, so one of them would be "
            "negative. Ask for purer products.",
        )
        root, profile = self._solve(ends, bracket, known, cases)
        return *flows(root, F, known[-1]), profile

    @property
    def _log_separation(self) -> float:
        return (self.n_stages - 1) * float(np.log(self.volatility))

    def _sections(self, xB: Array, heavy: Array, stripping: Array, rectifying: Array) -> list[list[Array]]:
        """Return the light fractions from the reboiler up, and the heavy ones from the condenser down."""
        bottom, top = [xB], [heavy]
        product = (1 - stripping) * xB
        for _ in range(self.feed_stage - 1):
            bottom.append(stripping * enrich(bottom[-1], self.volatility) + product)
        product = (1 - rectifying) * heavy
        for _ in range(self.n_stages - self.feed_stage):
            top.append(enrich(rectifying * top[-1] + product, self.volatility))
        return [bottom, top]

    def _mismatch(self, *ends: Array) -> Array:
        bottom, top = self._sections(*ends)
        return bottom[-1] + top[-1] - 1

    def _solve(
        self,
        ends: Callable[..., tuple[Array, ...]],
        bracket: tuple[Array, Array],
        known: tuple[Array, ...],
        cases: Cases,
    ) -> tuple[Array, Array]:
        found = find_root(
            lambda unknown, *given: self._mismatch(*ends(unknown, *given)),
            bracket,
            args=known,
            tolerances={"fatol": 4e-16},
        )
        require(
            found.success & (np.abs(found.f_x) < 1e-9),
            cases,
            "it is beyond what double precision can resolve. Relax the purities or use fewer stages.",
        )
        bottom, top = self._sections(*ends(found.x, *known))
        return found.x, np.array(bottom + [1 - heavy for heavy in top[-2::-1]]).T


def _check_feed(cases: Cases) -> None:
    require(cases["F"] > 0, cases, "the feed flow F must be above zero.")
    require((cases["zF"] > 0) & (cases["zF"] < 1), cases, "zF is a mole fraction, strictly between 0 and 1.")
