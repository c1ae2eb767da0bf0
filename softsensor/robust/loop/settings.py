"""The settings of an estimator loop, checked, with their defaults filled in."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from softsensor.core.arrays import finite, positive
from softsensor.core.errors import InputError
from softsensor.core.linalg import pinv
from softsensor.core.lti.system import LinearSystem
from softsensor.core.names import listing, positions, unknown
from softsensor.core.sizes import read_sizes
from softsensor.plants import LinearPlant
from softsensor.plants.controllability import controllability
from softsensor.plants.modes import continuous_poles, moving_rates
from softsensor.robust.loop.bias_update import BiasUpdate
from softsensor.robust.loop.pid import decentralized
from softsensor.robust.loop.weights import allowing_offset, transfer_function, weight_matrix

# The default band, in units of one over the response time.
_BAND = 0.02, 200.0
# A response is within 0.01% of its steady value at this share of its slowest corner frequency.
STEADY_BELOW = 0.01


@dataclass(frozen=True, eq=False)
class LoopSettings:
    """An ``EstimatorLoop``'s settings for every signal of their role, in engineering units.

    With ``to_steady_state``, the tests go on below the band until every response has levelled off.
    """

    plant: LinearPlant
    scales: pd.Series
    setpoints: pd.Series
    disturbances: pd.Series
    dead_time: pd.Series
    input_uncertainty: LinearSystem
    sensor_uncertainty: LinearSystem
    noise: LinearSystem
    control_weight: LinearSystem
    estimation_weight: LinearSystem
    response_time: float
    band: tuple[float, float]
    to_steady_state: bool
    bias_updates: Mapping[str, BiasUpdate]

    @classmethod
    def of(cls, loop: Any) -> "LoopSettings":
        """Check the settings of an ``EstimatorLoop``."""
        plant = _dynamic(loop.plant)
        spans = {name: plant.spans.get(name, 1.0) for name in plant.outputs}
        scales = _sizes(spans if loop.outputs is None else loop.outputs, plant.outputs, "outputs", None)
        if not scales.all():
            raise InputError("outputs gives each output's scale, so each must be above zero.")
        offsets = _sizes(loop.allowed_offset, plant.outputs, "allowed_offset", None).to_numpy()
        changes = loop.disturbances
        if changes is None:
            changes = {name: plant.spans[name] for name in plant.disturbances if name in plant.spans} or 1.0
        dead_time = _sizes(loop.dead_time, plant.inputs, "dead_time")
        given = loop.response_time
        time = _usual_response_time(plant, dead_time) if given is None else positive(given, "response_time")

        def weight(name: str, names: list[str], top: list[float], bottom: list[float]) -> LinearSystem:
            value = getattr(loop, name)
            value = transfer_function(top, bottom) if value is None else value
            return weight_matrix(value, names, name, complete=name.endswith("weight"))

        low, high = (end / time for end in _BAND) if loop.band is None else _band(loop.band)
        if offsets.all():
            low = min(STEADY_BELOW * min(offsets.min(), 1) / time, high / 10)
        return cls(
            plant,
            scales,
            _sizes(scales if loop.setpoints is None else loop.setpoints, plant.outputs, "setpoints"),
            _sizes(changes, plant.disturbances, "disturbances"),
            dead_time,
            weight("input_uncertainty", plant.inputs, [time / 20, 0.2], [time / 40, 1]),
            weight("sensor_uncertainty", plant.measurements, [0], [1]),
            weight("noise", plant.measurements, [0], [1]),
            allowing_offset(weight("control_weight", plant.outputs, [0.5, 1 / time], [1, 0]), offsets),
            weight("estimation_weight", plant.outputs, [10], [time / 5, 1]),
            time,
            (low, high),
            bool(offsets.all()),
            _bias_updates(loop.bias_update, plant.outputs),
        )

    def usual_moves(self) -> pd.DataFrame:
        """Return how all signals move when each output that can be held is set, or a disturbance rejected."""
        plant, m = self.plant, len(self.plant.inputs)
        held = positions(controllability(plant).outputs, plant.outputs)
        # Just above zero frequency, where a plant that integrates has a gain too.
        gain = plant.frequency_response(1e-4 * self.band[0])[0]
        scaled, sizes = gain[held] / self.scales.to_numpy()[held, None], self.disturbances.to_numpy()
        disturbed = np.hstack([np.zeros((len(sizes), len(held))), np.diag(sizes)])
        wanted = np.eye(len(held), disturbed.shape[1]) - scaled[:, m:] @ disturbed
        reach = np.linalg.norm(scaled[:, :m], axis=0)
        reach[reach == 0] = 1
        causes = np.vstack([pinv(scaled[:, :m] / reach) @ wanted / reach[:, None], disturbed])
        return pd.DataFrame(np.vstack([causes, gain @ causes]).real.T, columns=plant.signals)


def named_controller(controller: Any, plant: LinearPlant) -> LinearSystem:
    """Return the controller from the errors in some outputs to some inputs, in the plant's names."""
    if isinstance(controller, LinearSystem):
        system = controller
    else:
        system = decentralized(controller)
        for names, known, role in (
            (system.inputs, plant.outputs, "output"),
            (system.outputs, plant.inputs, "input"),
        ):
            if strangers := [name for name in names if name not in known]:
                raise InputError(f"controller: {unknown(strangers[0], known, role)}")
    return replace(
        system,
        inputs=_matched(system.inputs, plant.outputs, "inputs", "outputs"),
        outputs=_matched(system.outputs, plant.inputs, "outputs", "inputs"),
    )


def _matched(labels: Sequence[str], names: list[str], side: str, role: str) -> list[str]:
    # python-control cannot hold a dot in a name, and numbers the signals that have none.
    spelled = {name.replace(".", "_"): name for name in names} | {name: name for name in names}
    if all(label in spelled for label in labels):
        return [spelled[label] for label in labels]
    if len(labels) != len(names) or any(label in spelled for label in labels):
        raise InputError(
            f"The controller's {side} are {listing(labels)}, but the plant's {role} are {listing(names)}. "
            f"Give it one for each in that order, or name all its {side} after those that it uses."
        )
    return names


def _dynamic(plant: Any) -> LinearPlant:
    if not isinstance(plant, LinearPlant):
        raise InputError(
            f"plant must be a LinearPlant, such as column.linearize(), not {type(plant).__name__}."
        )
    if plant.is_static:
        raise InputError(
            "The plant has steady gains only, and a loop needs dynamics; give it a dynamic model."
        )
    if not plant.inputs or not plant.outputs:
        raise InputError("A loop needs a plant with at least one input and one output.")
    return plant


def _sizes(value: Any, names: list[str], what: str, default: float | None = 0.0) -> pd.Series:
    return pd.Series(read_sizes(value, what, names, default=default, zero=True), index=names, dtype=float)


def _bias_updates(given: object, outputs: list[str]) -> dict[str, BiasUpdate]:
    updates = (
        dict.fromkeys(outputs, given) if isinstance(given, BiasUpdate) else {} if given is None else given
    )
    if not isinstance(updates, Mapping) or not all(isinstance(each, BiasUpdate) for each in updates.values()):
        raise InputError(
            f"bias_update must be a BiasUpdate, such as BiasUpdate(every=480, delay=60), or a mapping of "
            f"those by output, not {given!r}."
        )
    positions(updates, outputs, "output")
    return dict(updates)


def _band(band: Any) -> tuple[float, float]:
    ends = finite(band, "band")
    if ends.shape != (2,) or not 0 < ends[0] < ends[1]:
        raise InputError(
            f"band must be two rising frequencies above zero, such as (0.001, 10), not {band!r}."
        )
    return float(ends[0]), float(ends[1])


def _usual_response_time(plant: LinearPlant, dead_time: pd.Series) -> float:
    """Return a tenth of the slowest time constant, within what delays and unstable poles allow."""
    lags = plant.exact.core
    rates, growth = moving_rates(lags), continuous_poles(lags).real.max(initial=1e-300)
    delay = dead_time.max() + controllability(plant).delay + (plant.sample_time or 0) / 2
    if not len(rates) and not delay:
        raise InputError("The plant only integrates, so it suggests no speed; give response_time.")
    return float(max(min(0.1 / rates.min(), 1 / growth) if len(rates) else 0, 10 * delay))
