"""Column A in operation, a minute at a time, with instruments that a visitor can break."""

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from softsensor.plants import BinaryColumn

THERMOMETERS = ("T4", "T8", "T12", "T17", "T25", "T30", "T35")
TAGS = (*THERMOMETERS, "L", "V", "F")
# Reflux holds the first of these temperatures, and boilup the second.
_CONTROLLED = ("T30", "T12")
_LOOP_MINUTES, _STEPS_A_MINUTE = 8.0, 2
# Standard deviations: of a thermometer in °C, and of a flow meter and an analysis as a share of the value.
_THERMOMETER_NOISE, _FLOW_NOISE, _LAB_NOISE = 0.02, 0.003, 0.02
# How far the feed's flow, its light fraction and the two setpoints (°C) wander, and in how many minutes.
_SPREADS, _WANDER_MINUTES, _RAMP_MINUTES = np.array([0.07, 0.03, 0.6, 0.6]), 400, 20


class RunningColumn:
    """``feed`` is a visitor's change to the feed's flow and light fraction.

    ``offsets`` is added to the readings by tag; NaN stands for an instrument that reports its own failure.
    """

    def __init__(self, seed: int) -> None:
        self.plant = plant = BinaryColumn()
        self.feed = np.zeros(2)
        self.offsets: dict[str, float] = {}
        self._random = np.random.default_rng(seed)
        self._state, self._nominal = plant.equilibrium()
        self._causes = self._nominal.copy()
        self._wander, self._moves, self._integral = np.zeros(4), np.zeros(4), np.zeros(2)
        self._held = [[*plant.outputs, *plant.measurements].index(tag) for tag in _CONTROLLED]
        self._setpoints = plant.observe(self._state, self._nominal)[self._held]
        A, B, C, _ = plant.jacobians(self._state, self._nominal)
        # Linearly implicit Euler steps, since the trays are stiff.
        self._implicit = lu_factor(np.eye(len(A)) * _STEPS_A_MINUTE - A)
        # SIMC settings for an integrator, whose slope is that of the step response over the loop's own time.
        response = np.linalg.solve(np.eye(len(A)) / _LOOP_MINUTES - A, B[:, :2])
        self._gains = 1 / np.diag(C[self._held] @ response)

    def advance(self) -> None:
        """Run for one minute."""
        kick = np.sqrt(2 / _WANDER_MINUTES) * self._random.standard_normal(4)
        self._wander = (self._wander * (1 - 1 / _WANDER_MINUTES) + kick).clip(-2, 2)
        self._moves += (_SPREADS * self._wander + [*self.feed, 0, 0] - self._moves) / _RAMP_MINUTES
        causes = self._causes
        causes[2:4] = self._nominal[2:4] + self._moves[:2]
        error = self._setpoints + self._moves[2:] - self.plant.observe(self._state, causes)[self._held]
        self._integral += error / (4 * _LOOP_MINUTES)
        causes[:2] = self._nominal[:2] * causes[2] / self._nominal[2] + self._gains * (error + self._integral)
        for _ in range(_STEPS_A_MINUTE):
            self._state = self._state + lu_solve(self._implicit, self.plant.derivatives(self._state, causes))

    def truth(self) -> dict[str, float]:
        values = np.concatenate([self._causes, self.plant.observe(self._state, self._causes)])
        return dict(zip(self.plant.signals, values.tolist(), strict=True))

    def readings(self) -> dict[str, float]:
        truth, noise = self.truth(), self._random.standard_normal(len(TAGS)).tolist()
        sizes = [_THERMOMETER_NOISE if tag in THERMOMETERS else _FLOW_NOISE * truth[tag] for tag in TAGS]
        errors = (size * draw for size, draw in zip(sizes, noise, strict=True))
        return {
            tag: truth[tag] + error + self.offsets.get(tag, 0)
            for tag, error in zip(TAGS, errors, strict=True)
        }

    def sample(self) -> dict[str, float]:
        """Return what the laboratory finds in the two products. Its error is a share of the impurity."""
        truth, (top, bottom) = self.truth(), np.exp(_LAB_NOISE * self._random.standard_normal(2)).tolist()
        return {"yD": 1 - (1 - truth["yD"]) * top, "xB": truth["xB"] * bottom}
