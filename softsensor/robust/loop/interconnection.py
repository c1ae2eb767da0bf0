"""A plant, a controller and an estimator joined in a loop, and its weighted frequency responses."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from math import isclose

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.lti.connection import sampled_with_delays, tustin
from softsensor.core.lti.system import LinearSystem
from softsensor.core.names import positions
from softsensor.robust.loop.settings import LoopSettings
from softsensor.robust.loop.weights import nonzero_rows, sources_of
from softsensor.robust.ssv.blocks import FullBlock

_MOST_STATES = 3000


@dataclass(frozen=True, eq=False)
class Signals:
    """The responses (frequencies, signals, channels) of a closed loop to all that enters it.

    ``uncertain`` is what the uncertainty blocks read, already weighted. The errors are in
    engineering units, for every output of the plant.
    """

    commands: Array
    uncertain: Array
    estimation_error: Array
    control_error: Array


@dataclass(frozen=True, eq=False)
class OpenLoop:
    """The loop without its controller, at some frequencies.

    The columns are the commanded inputs, then the channels; the rest is as in :class:`Signals`.
    """

    uncertain: Array
    outputs: Array
    readings: Array
    estimates: Array
    setpoints: Array

    def close(self, controller: Array, held: list[int], on_estimate: bool) -> Signals:
        """Close it with a response (frequencies, inputs, held outputs), on the estimates or the outputs."""
        m = controller.shape[1]
        drive = controller @ (self.setpoints - (self.estimates if on_estimate else self.outputs))[:, held]
        return self._driven(np.linalg.solve(np.eye(m) - drive[..., :m], drive[..., m:]))

    def hold(self, held: list[int]) -> Signals:
        """Close it with perfect control of the estimates, by as many inputs as there are held outputs."""
        errors, m = (self.setpoints - self.estimates)[:, held], len(held)
        return self._driven(np.linalg.solve(-errors[..., :m], errors[..., m:]))

    def _driven(self, commands: Array) -> Signals:
        m = commands.shape[1]
        parts = self.uncertain, self.outputs - self.estimates, self.outputs - self.setpoints
        return Signals(commands, *(part[..., :m] @ commands + part[..., m:] for part in parts))


@dataclass(frozen=True, eq=False)
class Interconnection:
    """The parts of a loop on one time base.

    If any part is discrete, all are: the plant is sampled with its dead times, and a continuous
    controller or estimator is converted by the trapezoidal rule. The channels are the errors of the
    uncertain inputs and sensors, then the setpoints, disturbances and noise, each of unit size.
    """

    terms: LoopSettings
    plant: LinearSystem
    controller: LinearSystem
    estimator: LinearSystem
    sample_time: float | None
    _opened: dict[bytes, OpenLoop] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, terms: LoopSettings, controller: LinearSystem, estimator: LinearSystem) -> "Interconnection":
        """Join systems that already carry the plant's names."""
        plant, step = terms.plant.system, _sample_time(terms.plant.system, controller, estimator)
        if estimator.n_states > _MOST_STATES:
            raise InputError(
                f"The estimator has {estimator.n_states:,} states, and stability is proved for at most "
                f"{_MOST_STATES:,}. Fit it with a shorter memory, or on rows that are further apart."
            )
        if step is None:
            return cls(terms, plant, controller, estimator, None)
        if np.pi / step <= terms.band[0]:
            raise InputError(
                f"A sample time of {step:g} {terms.plant.time_unit} is too slow for the band, which starts "
                f"at {terms.band[0]:g} rad/{terms.plant.time_unit}. Check its unit, or lower the band."
            )
        delays = terms.dead_time.reindex(plant.inputs, fill_value=0.0).to_numpy()
        plant = sampled_with_delays(plant, delays, step)
        return cls(terms, plant, tustin(controller, step), tustin(estimator, step), step)

    def with_controller(self, controller: LinearSystem) -> "Interconnection":
        """Return the loop with another continuous controller between the same signals."""
        step = self.sample_time
        return replace(self, controller=controller if step is None else tustin(controller, step))

    @property
    def band(self) -> tuple[float, float]:
        """The frequencies that are judged, which end at the Nyquist frequency in a digital loop."""
        low, high = self.terms.band
        return low, high if self.sample_time is None else min(high, np.pi / self.sample_time)

    def grid(self, per_decade: int) -> Array:
        """Return frequencies spread evenly over the band's decades."""
        low, high = self.band
        return np.geomspace(low, high, 2 + int(per_decade * np.log10(high / low) - 1e-6))

    def above_band(self, decades: float) -> Array:
        """Return frequencies from the end of the band upwards, short of the Nyquist frequency."""
        high = self.band[1]
        highest = min(high * 10**decades, np.pi / self.sample_time if self.sample_time else np.inf)
        return np.unique(np.geomspace(high, highest, 1 + int(6 * decades)))

    @cached_property
    def delays(self) -> Array:
        """The dead time of each moved input that ``plant`` does not hold already."""
        return self.terms.dead_time[list(self.controller.outputs)].to_numpy() * (self.sample_time is None)

    @cached_property
    def held(self) -> list[int]:
        """Where the controlled outputs stand among the plant's."""
        return positions(self.controller.inputs, self.terms.plant.outputs)

    @cached_property
    def channels(self) -> dict[str, list[str]]:
        """The signals of each kind of channel, in order."""
        terms, read = self.terms, self.estimator.inputs
        return {
            "uncertainty in": [
                n for n in nonzero_rows(terms.input_uncertainty) if n in self.controller.outputs
            ],
            "gain of": [name for name in nonzero_rows(terms.sensor_uncertainty) if name in read],
            "setpoint of": list(self.controller.inputs),
            "disturbance": list(terms.disturbances.index[terms.disturbances > 0]),
            "noise on": sources_of(terms.noise, [name for name in read if name in terms.noise.outputs]),
        }

    @cached_property
    def labels(self) -> list[str]:
        """A name for each channel."""
        return [f"{kind} {name}" for kind, names in self.channels.items() for name in names]

    @property
    def n_uncertain(self) -> int:
        """The number of uncertainty blocks."""
        return len(self.channels["uncertainty in"] + self.channels["gain of"])

    @property
    def lasting(self) -> slice:
        """Where the setpoints and disturbances stand among the channels."""
        return slice(self.n_uncertain, len(self.labels) - len(self.channels["noise on"]))

    def near_zero(self, poles: Array) -> Array:
        """Return a frequency at which the real part of a response is its steady gain, to rounding.

        Integrators rule out zero itself. The error is the square of the ratio to the slowest pole.
        """
        return np.array([1e-6 * np.abs(poles).min(initial=self.band[0])])

    def opened(self, frequencies: Array) -> OpenLoop:
        """Return the open loop. It is kept, since every test and every controller starts from it."""
        key = frequencies.tobytes()
        if key not in self._opened:
            self._opened[key] = self._open(frequencies)
        return self._opened[key]

    def closed(self, frequencies: Array, on_estimate: bool) -> Signals:
        """Return the closed loop, with the estimates or the true outputs fed back."""
        controller = self.controller.frequency_response(frequencies)
        return self.opened(frequencies).close(controller, self.held, on_estimate)

    def matrix(self, test: str, frequencies: Array) -> Array:
        """Return the matrices whose μ is the named test."""
        return self._weighted(test, self.closed(frequencies, test == "robust_control"), frequencies)

    def offset_matrix(self, frequencies: Array) -> Array:
        """Return the control test's matrices for the steady offset alone, which no tuning can change."""
        steady = self.opened(np.array([1e-4 * self.band[0]])).hold(self.held)
        repeated = (np.repeat(part, len(frequencies), axis=0) for part in vars(steady).values())
        return self._weighted("robust_control", Signals(*repeated), frequencies)

    def _weighted(self, test: str, signals: Signals, frequencies: Array) -> Array:
        errors = signals.control_error if test == "robust_control" else signals.estimation_error
        weighted = self.error_weight(test, frequencies) @ errors
        if test == "nominal_estimation":
            return weighted[..., self.n_uncertain :]
        return np.concatenate([signals.uncertain, weighted], axis=1)

    def error_weight(self, test: str, frequencies: Array) -> Array:
        """Return the weight from the errors in engineering units to the test's unit errors."""
        terms = self.terms
        if test != "robust_control":
            return terms.estimation_weight.frequency_response(frequencies) / terms.scales.to_numpy()
        counted = np.isin(np.arange(len(terms.scales)), self.held)
        weight = terms.control_weight.frequency_response(frequencies)[:, self.held]
        return weight * counted / terms.scales.to_numpy()

    def blocks(self, test: str) -> list[FullBlock]:
        """Return the structure that goes with :meth:`matrix`."""
        errors = len(self.held) if test == "robust_control" else len(self.terms.scales)
        performance = FullBlock(len(self.labels) - self.n_uncertain, errors)
        return [FullBlock(1, 1)] * (0 if test == "nominal_estimation" else self.n_uncertain) + [performance]

    def _open(self, frequencies: Array) -> OpenLoop:
        terms, plant, moved = self.terms, self.terms.plant, list(self.controller.outputs)
        inputs, sensors = self.channels["uncertainty in"], self.channels["gain of"]
        commands = self._entry("command", plant.inputs)
        disturbances = self._entry("disturbance", plant.disturbances) * terms.disturbances.to_numpy()[:, None]
        setpoints = self._entry("setpoint of", plant.outputs) * terms.setpoints.to_numpy()[:, None]

        gain = self.plant.frequency_response(frequencies)
        gain[..., positions(moved, plant.inputs)] *= np.exp(-1j * frequencies[:, None, None] * self.delays)
        responses = gain @ np.vstack([commands + self._entry("uncertainty in", plant.inputs), disturbances])
        outputs, measurements = np.split(responses, [len(plant.outputs)], axis=1)
        noise = terms.noise.frequency_response(frequencies) @ self._entry("noise on", plant.measurements)
        readings = measurements + self._entry("gain of", plant.measurements) + noise
        known = np.broadcast_to(
            np.vstack([commands, disturbances]), (len(gain), gain.shape[2], commands.shape[1])
        )
        seen = np.concatenate([known, outputs, readings], axis=1)

        estimates = outputs.copy()
        estimates[:, positions(self.estimator.outputs, plant.outputs)] = (
            self.estimator.frequency_response(frequencies)
            @ seen[:, positions(self.estimator.inputs, plant.signals)]
        )
        uncertain = [
            terms.input_uncertainty.frequency_response(frequencies)[:, positions(inputs, plant.inputs)]
            @ commands,
            terms.sensor_uncertainty.frequency_response(frequencies)[
                :, positions(sensors, plant.measurements)
            ]
            @ measurements,
        ]
        return OpenLoop(np.concatenate(uncertain, axis=1), outputs, readings, estimates, setpoints)

    def _entry(self, kind: str, names: list[str]) -> Array:
        """Return the matrix that puts the open loop's columns of one kind on the named signals."""
        columns = [("command", name) for name in self.controller.outputs]
        columns += [(each, name) for each, signals in self.channels.items() for name in signals]
        marks = [[column == (kind, name) for column in columns] for name in names]
        return np.array(marks, dtype=float).reshape(len(names), len(columns))


def _sample_time(plant: LinearSystem, controller: LinearSystem, estimator: LinearSystem) -> float | None:
    own = [step for step in (controller.sample_time, estimator.sample_time) if step is not None]
    if len(own) == 2 and not isclose(*own):
        raise InputError(
            f"The controller's sample time is {own[0]:g} and the estimator's is {own[1]:g}; make them equal, "
            "or give a continuous controller."
        )
    return own[0] if own else plant.sample_time
