"""What sensors and outputs do while the true outputs are fed back, for designing an estimator."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.lti.system import LinearSystem
from softsensor.core.names import positions
from softsensor.plants.controllability import controllability
from softsensor.robust.loop.estimator_loop import EstimatorLoop
from softsensor.robust.loop.interconnection import Interconnection
from softsensor.robust.loop.settings import named_controller
from softsensor.robust.loop.stability import closed_loop_poles, decays


@dataclass(frozen=True, eq=False)
class Responses:
    """A static gain ``K`` has the nominal estimation errors ``weights @ (outputs - K @ sensors)``.

    Those three have the frequencies first. The steady gains (signals, causes) leave the noise out, and
    take in the inputs that the controller leaves alone. All are in engineering units, and ``scales`` are
    those of the outputs.
    """

    weights: Array
    outputs: Array
    sensors: Array
    steady_outputs: Array
    steady_sensors: Array
    scales: Array


def reference_responses(loop: EstimatorLoop, sensors: list[str], targets: list[str]) -> Responses:
    """Return the responses of the named signals to the setpoints, disturbances and noise."""
    settings = loop.settings
    blind = LinearSystem.static(np.zeros((len(targets), len(sensors))), sensors, targets)
    joined = Interconnection.of(settings, named_controller(loop.controller, loop.plant), blind).at()
    poles = closed_loop_poles(joined, False)
    if not decays(poles, joined):
        raise InputError("The loop is unstable even with exact measurements; retune it first.")
    low, high = joined.band
    ringing = poles.imag[(poles.imag > np.abs(poles.real)) & (poles.imag > low) & (poles.imag < high)]
    grid = np.union1d(joined.grid(100), ringing)
    frequencies = np.append(joined.near_zero(poles), grid)
    opened, commands = joined.opened(frequencies), joined.closed(frequencies, False).commands
    rows, m = positions(targets, loop.plant.outputs), commands.shape[1]
    outputs, readings = (
        (part[..., :m] @ commands + part[..., m:])
        for part in (opened.outputs[:, rows], opened.readings[:, positions(sensors, loop.plant.measurements)])
    )
    signals = slice(joined.n_uncertain, None)
    idle = _idle_directions(joined)
    return Responses(
        joined.error_weight("nominal_estimation", grid)[..., rows],
        outputs[1:, :, signals],
        readings[1:, :, signals],
        np.hstack([outputs[0, :, joined.lasting].real, idle[targets].T]),
        np.hstack([readings[0, :, joined.lasting].real, idle[sensors].T]),
        settings.scales[targets].to_numpy(),
    )


def _idle_directions(loop: Interconnection) -> pd.DataFrame:
    """Return the steady change of every signal, a row for a step in each input that no loop moves."""
    plant, point = loop.settings.plant, loop.settings.plant.operating_point
    steps = dict(zip(plant.inputs, controllability(plant).steps(loop.settings.scales), strict=True))
    idle = [name for name in plant.inputs if name not in loop.controller.outputs]
    still = point[[*loop.controller.inputs, *idle]].to_dict()
    runs = [plant.steady_state(**still | {name: point[name] + steps[name]}).iloc[0] - point for name in idle]
    return pd.DataFrame(runs, columns=plant.signals, dtype=float)
