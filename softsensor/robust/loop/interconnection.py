"""A plant, a controller and an estimator joined in a loop, and its weighted frequency responses."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import isclose

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.lti.connection import tustin
from softsensor.core.lti.delays import DelayedSystem
from softsensor.core.lti.system import LinearSystem
from softsensor.core.names import positions
from softsensor.robust.loop.bias_update import BiasUpdate, bias_response
from softsensor.robust.loop.plant_errors import PlantErrors
from softsensor.robust.loop.settings import STEADY_BELOW, LoopSettings
from softsensor.robust.loop.weights import nonzero_rows, sources_of
from softsensor.robust.ssv.blocks import Block, FullBlock
from softsensor.robust.ssv.bounds import mu

_MOST_STATES = 3000
_MOST_RESONANCES = 40
_MOST_REAL = 8
# Dead times put ripples in μ. They are sampled this often in each turn of phase, over so many turns.
_POINTS_A_TURN, _TURNS, _RIPPLES_KEPT = 8, 40, 6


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

    def around(self, controller: Array, held: list[int], on_estimate: bool) -> Array:
        """Return the commands of a controller (frequencies, inputs, held outputs) while the loop is open."""
        return controller @ (self.setpoints - (self.estimates if on_estimate else self.outputs))[:, held]

    def close(self, controller: Array, held: list[int], on_estimate: bool) -> Signals:
        """Close it with a controller's response, on the estimates or the outputs."""
        m, drive = controller.shape[1], self.around(controller, held, on_estimate)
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
    uncertain inputs and sensors and of the plant, then the setpoints, disturbances and noise, each of
    unit size.

    ``plant`` holds the inputs' dead times too, and ``error_shapes`` is None if no gain is uncertain.
    ``fixed`` is as in :meth:`at`, and ``settled`` as in ``bias_response``.
    """

    settings: LoopSettings
    plant: DelayedSystem
    controller: LinearSystem
    estimator: LinearSystem
    sample_time: float | None
    errors: PlantErrors
    error_shapes: DelayedSystem | None = None
    fixed: Callable[[Array], Array] | None = None
    settled: bool = False
    _opened: dict[bytes, OpenLoop] = field(default_factory=dict, repr=False)
    _responses: dict[tuple[object, bytes], Array] = field(default_factory=dict, repr=False)

    @classmethod
    def of(
        cls, settings: LoopSettings, controller: LinearSystem, estimator: LinearSystem
    ) -> "Interconnection":
        """Join systems that already carry the plant's names."""
        plant, step = settings.plant, _sample_time(settings.plant.system, controller, estimator)
        if estimator.n_states > _MOST_STATES:
            raise InputError(
                f"The estimator has {estimator.n_states:,} states, and stability is proved for at most "
                f"{_MOST_STATES:,}. Fit it with a shorter memory, or on rows that are further apart."
            )
        if step is not None:
            _check_sample_time(step, settings)
            controller, estimator = tustin(controller, step), tustin(estimator, step)

        def timed(system: DelayedSystem) -> DelayedSystem:
            late = system.later(settings.dead_time.reindex(system.inputs, fill_value=0.0).to_numpy())
            return late if step is None else late.discretize(step)

        shapes = timed(plant.error_shapes) if any(each.gains for each in plant.uncertainty) else None
        errors = PlantErrors(plant.system.inputs)
        loop = cls(settings, timed(plant.exact), controller, estimator, step, errors, shapes)
        return loop.with_errors_from([*controller.outputs, *loop.channels["disturbance"]], _MOST_REAL)

    def with_errors_from(self, causes: Sequence[str], most_real: int) -> "Interconnection":
        """Return the loop with blocks for the plant's errors in the responses to ``causes``."""
        plant = self.settings.plant
        if not plant.uncertainty:
            return self
        return self.with_errors(PlantErrors.of(plant, self.responses, causes, self._effects, most_real))

    def with_controller(self, controller: LinearSystem) -> "Interconnection":
        """Return the loop with another continuous controller between the same signals."""
        step = self.sample_time
        return replace(self, controller=controller if step is None else tustin(controller, step))

    def with_errors(self, errors: PlantErrors) -> "Interconnection":
        """Return the loop with other blocks for the plant's errors."""
        return replace(self, errors=errors, _opened={})

    def at(self, changes: Callable[[Array], Array] | None = None) -> "Interconnection":
        """Return the loop with no blocks for the plant's errors, but known changes in its responses.

        ``changes`` maps frequencies to those in the gains and the dead times: (2, frequencies, responses,
        causes). By default the plant is nominal.
        """
        return replace(self.with_errors(PlantErrors(self.errors.causes)), fixed=changes)

    @property
    def band(self) -> tuple[float, float]:
        """The frequencies that are judged, which end at the Nyquist frequency in a digital loop."""
        low, high = self.settings.band
        return low, high if self.sample_time is None else min(high, np.pi / self.sample_time)

    def grid(self, per_decade: int, poles: Array | None = None) -> Array:
        """Return frequencies spread evenly over the band's decades; with ``poles``, from below them all."""
        low, high = self.band
        grid = np.geomspace(low, high, 2 + int(per_decade * np.log10(high / low) - 1e-6))
        rates = np.abs([] if poles is None else poles)
        steady = STEADY_BELOW * rates[rates > 1e-6 * low].min(initial=np.inf)
        if steady >= low:
            return grid
        return np.union1d(np.geomspace(steady, low, 2 + int(6 * np.log10(low / steady))), grid)

    def above_band(self, decades: float) -> Array:
        """Return frequencies from the end of the band upwards, short of the Nyquist frequency."""
        high = self.band[1]
        highest = min(high * 10**decades, np.pi / self.sample_time if self.sample_time else np.inf)
        return np.unique(np.geomspace(high, highest, 1 + int(6 * decades)))

    def resonances(self, poles: Array, highest: float) -> Array:
        """Return the poles below ``highest`` that can hide a peak between the points of a grid."""
        ringing = poles[(poles.imag > np.abs(poles.real)) & (poles.imag < highest)]
        # A long impulse response has a pole for each lag; only the sharpest matter.
        return ringing[np.argsort(np.abs(ringing.real))[:_MOST_RESONANCES]]

    def ripples(self, grid: Array) -> list[Array]:
        """Return even frequencies that resolve the ripples of the dead times, and of each bias update."""
        times = {self.longest_delay, *(each.every + each.delay for each in self.updates.values())} - {0.0}
        turns = 2 * np.pi * np.arange(_POINTS_A_TURN, _POINTS_A_TURN * _TURNS) / _POINTS_A_TURN
        return [turns[(turns > grid[0] * time) & (turns < grid[-1] * time)] / time for time in times]

    def with_ripples(self, grid: Array, matrices: Callable[[Array], Array], blocks: Sequence[Block]) -> Array:
        """Add to a grid the highest of the ripples that lie between its points."""
        for probes in filter(len, self.ripples(grid)):
            heights = np.pad(mu(matrices(probes), _independent(blocks), tol=0.01).upper, 1)
            crests = np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:]))
            highest = crests[np.argsort(-heights[crests + 1])[:_RIPPLES_KEPT]]
            grid = np.union1d(grid, probes.take(highest[:, None] + np.arange(-1, 2), mode="clip"))
        return grid

    @cached_property
    def longest_delay(self) -> float:
        """The longest dead time of the plant and its inputs."""
        return float(self.plant.delays.max(initial=0.0))

    @cached_property
    def updates(self) -> dict[str, BiasUpdate]:
        """The bias update of each estimate that has one."""
        return {
            name: each for name, each in self.settings.bias_updates.items() if name in self.estimator.outputs
        }

    @cached_property
    def held(self) -> list[int]:
        """Where the controlled outputs stand among the plant's."""
        return positions(self.controller.inputs, self.settings.plant.outputs)

    @cached_property
    def sensors(self) -> list[str]:
        """The measurements that the estimates depend on."""
        system = self.estimator
        counts = np.count_nonzero(np.vstack([system.B, system.D]), axis=0)
        used = dict(zip(system.inputs, counts, strict=True))
        return [name for name in self.settings.plant.measurements if used.get(name)]

    @property
    def responses(self) -> list[str]:
        """The plant's responses that matter to the loop."""
        return self.settings.plant.outputs + self.sensors

    @cached_property
    def channels(self) -> dict[str, list[str]]:
        """The signals of each kind of channel, in order."""
        settings, read = self.settings, self.estimator.inputs
        return {
            "uncertainty in": [
                n for n in nonzero_rows(settings.input_uncertainty) if n in self.controller.outputs
            ],
            "gain of": [name for name in nonzero_rows(settings.sensor_uncertainty) if name in read],
            "": self.errors.labels,
            "setpoint of": list(self.controller.inputs),
            "disturbance": list(settings.disturbances.index[settings.disturbances > 0]),
            "noise on": sources_of(settings.noise, [name for name in read if name in settings.noise.outputs]),
        }

    @cached_property
    def labels(self) -> list[str]:
        """A name for each channel. Those of one error of the plant have the same."""
        return [f"{kind} {name}" if kind else name for kind, names in self.channels.items() for name in names]

    @property
    def n_complex(self) -> int:
        """The number of uncertain inputs and sensors."""
        return len(self.channels["uncertainty in"] + self.channels["gain of"])

    @property
    def n_uncertain(self) -> int:
        """The number of channels that the uncertainty blocks feed."""
        return self.n_complex + len(self.errors.labels)

    @property
    def uncertainty_blocks(self) -> list[Block]:
        """The structure of the uncertainty."""
        return [*[FullBlock(1, 1)] * self.n_complex, *self.errors.blocks]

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
        return self.weighted(test, self.closed(frequencies, test == "robust_control"), frequencies)

    def offset_matrix(self, frequencies: Array) -> Array:
        """Return the control test's matrices for the steady offset alone, which no tuning can change."""
        steady = self.opened(np.array([1e-4 * self.band[0]])).hold(self.held)
        repeated = (np.repeat(part, len(frequencies), axis=0) for part in vars(steady).values())
        return self.weighted("robust_control", Signals(*repeated), frequencies)

    def weighted(self, test: str, signals: Signals, frequencies: Array) -> Array:
        """Return a test's matrices, given the closed loop."""
        errors = signals.control_error if test == "robust_control" else signals.estimation_error
        weighted = self.error_weight(test, frequencies) @ errors
        if test == "nominal_estimation":
            return weighted[..., self.n_uncertain :]
        return np.concatenate([signals.uncertain, weighted], axis=1)

    def error_weight(self, test: str, frequencies: Array) -> Array:
        """Return the weight from the errors in engineering units to the test's unit errors."""
        settings = self.settings
        if test != "robust_control":
            return self._response(settings.estimation_weight, frequencies) / settings.scales.to_numpy()
        counted = np.isin(np.arange(len(settings.scales)), self.held)
        weight = self._response(settings.control_weight, frequencies)[:, self.held]
        return weight * counted / settings.scales.to_numpy()

    def blocks(self, test: str) -> list[Block]:
        """Return the structure that goes with :meth:`matrix`."""
        errors = len(self.held) if test == "robust_control" else len(self.settings.scales)
        performance = FullBlock(len(self.labels) - self.n_uncertain, errors)
        return [performance] if test == "nominal_estimation" else [*self.uncertainty_blocks, performance]

    def _response(self, system: LinearSystem | DelayedSystem, frequencies: Array) -> Array:
        """Return a frequency response that every variant of this loop shares; it must not be changed."""
        key = system, frequencies.tobytes()
        if key not in self._responses:
            self._responses[key] = system.frequency_response(frequencies)
        return self._responses[key]

    def _open(self, frequencies: Array) -> OpenLoop:
        settings, plant = self.settings, self.settings.plant
        inputs, sensors = self.channels["uncertainty in"], self.channels["gain of"]
        commands = self._entry("command", plant.inputs)
        disturbances = (
            self._entry("disturbance", plant.disturbances) * settings.disturbances.to_numpy()[:, None]
        )
        setpoints = self._entry("setpoint of", plant.outputs) * settings.setpoints.to_numpy()[:, None]

        causes = np.vstack([commands + self._entry("uncertainty in", plant.inputs), disturbances])
        responses, read_by_errors = self._plant_responses(frequencies, causes)
        outputs, measurements = np.split(responses, [len(plant.outputs)], axis=1)
        readings = measurements + self._entry("gain of", plant.measurements)
        noisy = positions(self.channels["noise on"], plant.measurements)
        noise = self._response(settings.noise, frequencies)
        readings[..., causes.shape[1] - len(noisy) :] += noise[..., noisy]
        known = np.broadcast_to(np.vstack([commands, disturbances]), (len(frequencies), *causes.shape))
        seen = np.concatenate([known, outputs, readings], axis=1)

        estimates = outputs.copy()
        estimates[:, positions(self.estimator.outputs, plant.outputs)] = (
            self._response(self.estimator, frequencies)
            @ seen[:, positions(self.estimator.inputs, plant.signals)]
        )
        for i, update in zip(positions(self.updates, plant.outputs), self.updates.values(), strict=True):
            share = bias_response(update, frequencies, settled=self.settled)
            estimates[:, i] += share[:, None] * (outputs[:, i] - estimates[:, i])
        input_weights = self._response(settings.input_uncertainty, frequencies)
        sensor_weights = self._response(settings.sensor_uncertainty, frequencies)
        uncertain = [
            input_weights[:, positions(inputs, plant.inputs)] @ commands,
            sensor_weights[:, positions(sensors, plant.measurements)] @ measurements,
            read_by_errors,
        ]
        return OpenLoop(np.concatenate(uncertain, axis=1), outputs, readings, estimates, setpoints)

    def _plant_responses(self, frequencies: Array, causes: Array) -> tuple[Array, Array]:
        """Return the outputs and measurements, and what the blocks of the plant's errors read."""
        gain = self._response(self.plant, frequencies)
        if self.fixed:
            changes, lateness = self.fixed(frequencies)
            gain = (gain + changes * self._shapes(frequencies)) * np.exp(
                -1j * frequencies[:, None, None] * lateness
            )
        if not self.errors.labels:
            return gain @ causes, np.zeros((len(gain), 0, causes.shape[1]))
        first = len(self.controller.outputs) + self.n_complex
        fed = np.eye(len(self.errors.labels), causes.shape[1], first)
        shapes, importance = self._shapes(frequencies), self._importance(frequencies)
        return self.errors.respond(frequencies, gain, shapes, causes, fed, importance)

    def _shapes(self, frequencies: Array) -> Array:
        if self.error_shapes is None:
            return np.zeros_like(self._response(self.plant, frequencies))
        return self._response(self.error_shapes, frequencies)

    def _importance(self, frequencies: Array) -> Array:
        """Return how far a unit of each response moves the scaled outputs or estimates; never zero."""
        scales, responses, system = self.settings.scales, list(self.plant.outputs), self.estimator
        reach = np.linalg.norm(
            self._response(system, frequencies) / scales[list(system.outputs)].to_numpy()[:, None], axis=1
        )
        importance = reach @ (np.array(system.inputs)[:, None] == np.array(responses))
        importance[:, : len(scales)] = 1 / scales.to_numpy()
        return np.maximum(importance, 1e-12 * importance.max())

    def _effects(self) -> Array:
        """Return the share of its column's response that a unit error in a gain or a dead time changes."""
        frequencies = np.array([0.1, 1.0]) / self.settings.response_time
        importance = (
            self._importance(frequencies)[..., None] * np.isin(self.plant.outputs, self.responses)[:, None]
        )
        sizes = np.abs(self._response(self.plant, frequencies)) * importance
        changes = np.array(
            [np.abs(self._shapes(frequencies)) * importance, frequencies[:, None, None] * sizes]
        )
        return (changes / np.maximum(np.linalg.norm(sizes, axis=1, keepdims=True), 1e-100)).max(axis=1)

    def _entry(self, kind: str, names: list[str]) -> Array:
        """Return the matrix that puts the open loop's columns of one kind on the named signals."""
        columns = [("command", name) for name in self.controller.outputs]
        columns += [(each, name) for each, signals in self.channels.items() for name in signals]
        marks = [[column == (kind, name) for column in columns] for name in names]
        return np.array(marks, dtype=float).reshape(len(names), len(columns))


def _independent(blocks: Sequence[Block]) -> list[Block]:
    """Return the structure with each repeat of a real block complex and independent: quick to bound."""
    return [
        part
        for each in blocks
        for part in ([each] if isinstance(each, FullBlock) else [FullBlock(1, 1)] * each.size)
    ]


def _check_sample_time(step: float, settings: LoopSettings) -> None:
    unit = settings.plant.time_unit
    if np.pi / step <= settings.band[0]:
        raise InputError(
            f"A sample time of {step:g} {unit} is too slow for the band, which starts "
            f"at {settings.band[0]:g} rad/{unit}. Check its unit, or lower the band."
        )
    if any(each.every < step for each in settings.bias_updates.values()):
        raise InputError(f"The bias cannot be updated more often than the loop runs, every {step:g} {unit}.")


def _sample_time(plant: LinearSystem, controller: LinearSystem, estimator: LinearSystem) -> float | None:
    own = [step for step in (controller.sample_time, estimator.sample_time) if step is not None]
    if len(own) == 2 and not isclose(*own):
        raise InputError(
            f"The controller's sample time is {own[0]:g} and the estimator's is {own[1]:g}; make them equal, "
            "or give a continuous controller."
        )
    return own[0] if own else plant.sample_time
