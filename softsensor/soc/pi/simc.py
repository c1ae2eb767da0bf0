"""Skogestad's SIMC rule for PI controllers, the baseline that designs are compared with."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from softsensor.core.arrays import Array
from softsensor.core.display.text import number
from softsensor.core.errors import InputError
from softsensor.core.names import as_names, listing, positions
from softsensor.core.sizes import read_sizes
from softsensor.plants import LinearPlant
from softsensor.plants.modes import continuous_poles
from softsensor.robust import hinf_norm
from softsensor.soc.pi.evaluation import PIDesign, Task, combination_matrix, require_models, sensitivity_cap
from softsensor.soc.pi.loop import Controller, PILoop, Sizes
from softsensor.soc.problem.local import LocalProblem


def simc_pi(
    plant: LinearPlant,
    problem: LocalProblem | None,
    controlled: Sequence[str] | Mapping[str, str] | ArrayLike,
    *,
    measurements: Sequence[str] | None = None,
    disturbances: Sizes | None = None,
    outputs: Sizes | None = None,
    closed_loop_time: ArrayLike | Sizes | None = None,
    max_sensitivity: float | None = 2.0,
    noise: float | Sizes | None = None,
    input_sizes: Sizes | None = None,
) -> PIDesign:
    """Tune one PI loop for each input by the SIMC rule, as if the other loops were open.

    Each loop is approximated by ``k exp(-θ s)/(τ s + 1)``, matched at steady state and at its intended
    crossover. Then ``Kc = τ/(k (τc + θ))`` and ``τI = min(τ, 4 (τc + θ))``.

    Parameters
    ----------
    plant : LinearPlant
        Stable or integrating.
    problem : LocalProblem or None
        Gives the steady-state loss.
    controlled : list of str, mapping or matrix
        The measurement that each input holds, in the inputs' order or by their names; or a combination
        of shape (inputs, measurements), whose rows are held.
    closed_loop_time : float, array or mapping, optional
        ``τc`` in the plant's time unit, for all loops or for each. By default one value for all: that
        with the least norm among those within ``max_sensitivity``, which makes a fair baseline.
    max_sensitivity : float or None
        Only guides the default ``closed_loop_time``.
    measurements, disturbances, outputs, noise, input_sizes
        As in :func:`design_pi`.

    Returns
    -------
    PIDesign
        With ``-Kc`` in the rows of ``H``, and ``1/τI`` in ``Ki``.

    References
    ----------
    Skogestad (2003), Simple analytic rules for model reduction and PID controller tuning.

    See Also
    --------
    design_pi : Choose the combination and the settings together.

    Examples
    --------
    >>> row = {"output": "y", "input": "u", "gain": 2, "time_constant": 20, "dead_time": 5}
    >>> plant = LinearPlant.from_transfer_table([row], inputs=["u"], outputs=["y"])
    >>> design = simc_pi(plant, None, ["y"], disturbances={"u": 1}, closed_loop_time=5)
    >>> round(design.H.loc["u", "y"].item(), 2), round(design.peak_sensitivity, 2)
    (-1.0, 1.59)
    """
    require_models(plant, problem)
    controlled = _as_table(controlled, plant.inputs)
    if measurements is None and isinstance(controlled, pd.DataFrame):
        measurements = list(controlled.columns)
    task = Task(plant, problem, measurements, disturbances, outputs, noise, input_sizes)
    rule = _Rule(task.loop, combination_matrix(controlled, task, "controlled"), plant.inputs)
    if closed_loop_time is not None:
        times = np.array(list(read_sizes(closed_loop_time, "closed_loop_time", plant.inputs).values()))
        return task.evaluate(*rule.tune(times))
    time = _best_time(task.loop, rule, sensitivity_cap(max_sensitivity))
    design = task.evaluate(*rule.tune(np.full(len(plant.inputs), time)))
    note = f"The closed-loop time constant is {number(time)} {plant.time_unit}."
    return replace(design, notes=(*design.notes, note))


def _as_table(controlled: Any, inputs: list[str]) -> Any:
    """Turn a pairing of single measurements into a combination, and leave a combination as it is."""
    if isinstance(controlled, Mapping):
        positions(controlled, inputs, "input")
        controlled = [controlled[name] for name in inputs if name in controlled]
    elif not isinstance(controlled, str) and np.asarray(controlled).dtype.kind != "U":
        return controlled
    names = as_names(controlled, "measurement")
    if len(names) != len(inputs):
        raise InputError(f"controlled must name one measurement for each of {listing(inputs)}.")
    return pd.DataFrame(np.eye(len(inputs)), columns=names)


class _Rule:
    """The frequency response of each loop on its own, from which its first-order model is read."""

    def __init__(self, loop: PILoop, rows: Array, inputs: list[str]) -> None:
        if (continuous_poles(loop.system).real > 1e-6 * loop.band[0]).any():
            raise InputError("The SIMC rule is not for unstable plants; use design_pi.")
        self._rows, self._frequencies = rows, 1.001 * loop.frequencies(40)[:-1]
        responses = np.einsum("ij,kji->ik", rows, loop.response(self._frequencies))
        dead = np.abs(responses[:, 0]) <= 1e-9 * np.abs(responses).max(axis=1)
        if dead.any():
            raise InputError(
                f"{listing(np.array(inputs)[dead])} cannot move the variable paired with it; pair it anew."
            )
        # At the lowest frequency a lag has no phase yet, and an integrator has a right angle.
        self._signs = np.sign(responses[:, 0].real - responses[:, 0].imag)
        self._inverses = self._signs[:, None] / responses
        self._lags = np.unwrap(np.angle(self._inverses))

    def tune(self, times: Array) -> Controller:
        """Return ``H`` and ``Ki`` for a closed-loop time constant in each loop."""
        gains, rates = np.array([self._settings(k, time) for k, time in enumerate(times)]).T
        return -(self._signs * gains)[:, None] * self._rows + 0.0, rates

    def _settings(self, loop: int, time: float) -> tuple[float, float]:
        # 1/G = (1/k + jω τ/k) exp(jωθ), in which an integrator is the case 1/k = 0.
        inverse, lags = self._inverses[loop], self._lags[loop]
        beyond = (self._frequencies * time >= 1) | (lags > 0.75 * np.pi)
        k = int(beyond.argmax()) if beyond.any() else len(lags) - 1
        omega, level = self._frequencies[k], max(inverse[0].real, 0.0)
        inertia = np.sqrt(max(abs(inverse[k]) ** 2 - level**2, 0.0)) / omega
        delay = max(lags[k] - np.arctan2(omega * inertia, level), 0.0) / omega
        # With no lag the rule gives integral action alone, which this law can only approach.
        inertia = max(inertia, 0.01 * level * (time + delay))
        return inertia / (time + delay), max(level / inertia, 1 / (4 * (time + delay)))


def _best_time(loop: PILoop, rule: _Rule, max_sensitivity: float) -> float:
    """Scan the closed-loop time constants coarsely, and twice more finely around the best."""
    minimal, (slowest, fastest) = loop.reduced(), loop.band

    def norm(time: float) -> float:
        performance, sensitivity = minimal.close(*rule.tune(np.full(loop.n_inputs, time)))
        return hinf_norm(performance).value if hinf_norm(sensitivity).value <= max_sensitivity else np.inf

    times = np.geomspace(0.1 / fastest, 100 / slowest, int(3 * np.log10(1e3 * fastest / slowest)))
    for _ in range(3):
        # Ties go to the faster loop, which reaches the steady state sooner.
        norms = np.array([norm(time) for time in times])
        k = int(np.argmax(norms <= 1.001 * norms.min()))
        if np.isinf(norms[k]):
            raise InputError(
                "No closed-loop time constant makes these loops stable and within max_sensitivity. Pair "
                "them anew (the relative gains must be positive), raise max_sensitivity, or use design_pi."
            )
        best = times[k]
        times = np.unique([best, *np.geomspace(times[max(k - 1, 0)], times[min(k + 1, len(times) - 1)], 8)])
    return float(best)
