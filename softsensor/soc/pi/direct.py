"""Direct minimisation of the closed-loop norm over ``H`` and ``Ki``."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.display.progress import Progress
from softsensor.core.display.text import number
from softsensor.plants.modes import continuous_poles
from softsensor.soc.pi.evaluation import SearchOutcome
from softsensor.soc.pi.limits import Limits, Parametrization
from softsensor.soc.pi.loop import Controller, PILoop
from softsensor.soc.pi.objective import Merit
from softsensor.soc.pi.quasi_newton import Iterate, minimize
from softsensor.soc.pi.start import stabilizing_starts

_SHARPNESS = (100.0, 400.0, 2000.0)
_MOST_STEPS, _MOST_REPEATS = 400, 6


@dataclass(eq=False)
class DirectSearch:
    """BFGS on ever sharper smoothings of the norm, from several starts.

    The merit is the full model's frequency response on a grid. Stability, and the exact peaks that are
    added to the grid between rounds, come from a minimal realisation, which is far cheaper to factor.
    """

    loop: PILoop
    limits: Limits
    expired: Callable[[], bool]
    bar: Progress

    def __post_init__(self) -> None:
        self._minimal, self._coordinates = self.loop.reduced(), Parametrization.within(self.limits, self.loop)
        self._visited: list[tuple[float, Controller]] = []
        self._history: list[dict[str, float]] = []

    def run(self, warm: Controller | None) -> SearchOutcome:
        """Search from cold starts, and from ``warm`` too if it is given."""
        resonances = _resonances(continuous_poles(self._minimal.system))
        merit = Merit.of(self.loop, self.limits.max_sensitivity, resonances)
        families = stabilizing_starts(self._minimal, self._coordinates, self.expired)
        starts = [min(family, key=lambda start: merit(*start)[0]) for family in families]
        starts.sort(key=lambda start: merit(*start)[0])
        if warm is not None:
            self._record(warm)
            starts.insert(0, warm)
        rough = []
        for start in starts:
            found = self._descend(merit, self._coordinates.point(*start), None)
            merit = self._review(merit, found)[0]
            rough.append(found)
            if self.expired():
                break
        best = min(rough, key=lambda found: merit(*self._coordinates.controller(found.point))[0])
        best, converged = self._polish(merit, best)

        H, Ki = self._coordinates.controller(best.point)
        ranked = [controller for _, controller in sorted(self._visited, key=lambda visit: visit[0])]
        detuned = [(share * H, Ki) for share in (0.99, 0.9, 0.7, 0.5, 0.2)]
        candidates = [*ranked, *detuned, *starts, *families[0][:2]]
        return SearchOutcome(candidates, self._history, converged, self._limits_reached(merit, H, Ki))

    def _limits_reached(self, merit: Merit, H: Array, Ki: Array) -> list[str]:
        """Say where the search's own limits, and not the plant or the user, have shaped a controller."""
        notes = []
        if merit.is_at_gain_limit(H):
            notes.append(
                "Nothing in the model limits the gains, so the search stopped them far beyond its fastest "
                "mode. Give noise, add the inputs to outputs, or add the plant's lags and delays."
            )
        floor = self._coordinates.least_Ki
        if not self.limits.least_Ki and Ki.min() < 1.1 * floor:
            notes.append(
                f"The norm favours slow integral action; Ki was stopped at {number(floor)}. "
                "Give max_integral_time to settle sooner."
            )
        return notes

    def _polish(self, merit: Merit, best: Iterate) -> tuple[Iterate, bool]:
        """Sharpen the merit until the grid holds the true peaks and the cap is met."""
        for sharpness in _SHARPNESS + _SHARPNESS[-1:] * _MOST_REPEATS:
            if self.expired():
                break
            merit = replace(merit, sharpness=sharpness)
            best = self._descend(merit, best.point, best.inverse_hessian)
            merit, within = self._review(merit, best)
            change = merit(*self._coordinates.controller(best.point))[0] - best.value
            if within and best.settled and sharpness == _SHARPNESS[-1] and change < 2e-3:
                return best, not self.expired()
            if not within and change < 0.02:
                merit = replace(merit, penalty=4 * merit.penalty)
        return best, False

    def _descend(self, merit: Merit, start: Array, inverse_hessian: Array | None) -> Iterate:
        def objective(point: Array) -> tuple[float, Array]:
            value, by_H, by_log_Ki = merit(*self._coordinates.controller(point))
            return value, self._coordinates.gradient(point, by_H, by_log_Ki)

        def stop(value: float) -> bool:
            self.bar.advance(0)
            return self.expired()

        return minimize(
            objective,
            start,
            admissible=lambda point: self._minimal.is_stabilized(*self._coordinates.controller(point)),
            stop=stop,
            tolerance=0.02 / merit.sharpness,
            max_iterations=_MOST_STEPS,
            inverse_hessian=inverse_hessian,
        )

    def _review(self, merit: Merit, found: Iterate) -> tuple[Merit, bool]:
        """Return the merit with the true peaks in its grid, and whether the sensitivity is within the cap."""
        controller = self._coordinates.controller(found.point)
        peaks, within = self._record(controller)
        resonances = _resonances(continuous_poles(self._minimal.close(*controller)[1]))
        return merit.refined(np.concatenate([peaks, resonances, merit.around_peaks(*controller)])), within

    def _record(self, controller: Controller) -> tuple[list[float], bool]:
        judge = self._minimal if self.loop.dead_times is None else self.loop
        norm, sensitivity = judge.peaks(*controller, slice(None))
        within = np.isfinite(norm.value) and sensitivity.value <= self.limits.max_sensitivity
        if within:
            self._visited.append((norm.value, controller))
        self._history.append({"norm": norm.value, "peak_sensitivity": sensitivity.value})
        self.bar.advance(status=f"norm {norm.value:.3g}, peak sensitivity {sensitivity.value:.3g}")
        return [norm.frequency, sensitivity.frequency], within


def _resonances(poles: Array) -> Array:
    """Return frequencies across each peak that is too narrow for the grid."""
    sharp = poles[poles.imag > 8 * np.abs(poles.real)]
    return (sharp.imag[:, None] + sharp.real[:, None] * np.array([-1, 0, 1])).ravel()
