"""The error that lasts when a loop has settled on an estimate.

A controller with integral action moves the inputs until the estimates equal their setpoints. The true
outputs then miss the setpoints by whatever the estimator gets wrong in that steady state.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Real
from typing import Self

import numpy as np
import pandas as pd
from scipy import linalg

from softsensor.cases import Study
from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.lti.system import LinearSystem
from softsensor.core.names import positions
from softsensor.plants import LinearPlant, NonlinearPlant
from softsensor.plants.controllability import controllability
from softsensor.plants.equilibria import steady_relations
from softsensor.robust import EstimatorLoop
from softsensor.robust.loop.settings import named_controller

# From rows of all the plant's signals, as they are read, to the steady estimates of all its outputs.
SteadyEstimator = Callable[[pd.DataFrame], Array]

RUNS = 60
# Steady gains alone come with no input uncertainty, so they get the steady part of a loop's default.
_INPUT_ERROR = 0.2
# As shares of an output's scale: the error at which a loop has settled, and the step of a difference.
_SETTLED, _NUDGE = 2e-4, 1e-4
_MOST_STEPS, _SHORTEST_STEP = 24, 2.0**-6
# The plant's slopes cost a steady state for each unknown, so they are kept for this many steps.
_STEPS_PER_SLOPE = 4


@dataclass(frozen=True, eq=False)
class Conditions:
    """Seeded operating conditions, a row for each run, that are the same for every estimator.

    The unknowns of a run are the controller's free steady states, then the levels at which an
    integrating plant rests. All else is in deviations from the operating point.

    Attributes
    ----------
    held : list of int
        Where the controlled outputs stand among the plant's.
    moves, control_errors : arrays of shape (causes, unknowns) and (held, unknowns)
        The controller's steady commands, and the errors that they need: none with integral action.
    setpoints, causes : arrays of shape (runs, held) and (runs, causes)
        ``causes`` holds the disturbances, and the inputs that no controller moves.
    gains : array of shape (runs, responses + drifts, causes + levels), or None
        Each run's linear plant, within its stated errors. None if the nonlinear model is used.
    input_gains, sensor_gains, sensor_errors : arrays
        Of each cause on its way to the plant, and of each measurement.
    start, nudges : arrays of shape (runs, unknowns) and (unknowns,)
        Where to start solving, and a small step in each unknown.
    """

    plant: LinearPlant
    model: NonlinearPlant | None
    scales: Array
    held: list[int]
    moves: Array
    control_errors: Array
    setpoints: Array
    causes: Array
    gains: Array | None
    input_gains: Array
    sensor_gains: Array
    sensor_errors: Array
    start: Array
    nudges: Array

    @classmethod
    def of(cls, study: Study, loop: EstimatorLoop | None, seed: int) -> tuple[Self, Self]:
        """Draw the conditions in service, and the same runs with exact sensors, inputs and gains.

        Setpoints and disturbances are uniform within their sizes, or their spans if those are narrower.
        Each sensor is off by a draw of its noise, and each stated error is uniform within its limits.
        """
        plant, random = study.plant, np.random.default_rng([seed, RUNS])
        controller, scales = _steady_controller(study, loop), pd.Series(study.outputs)[plant.outputs]
        causes, held, moved = plant.inputs + plant.disturbances, list(controller.inputs), controller.outputs
        spans = {name: span for name, span in study.spans.items() if isinstance(span, Real)}
        sizes = {**(scales if loop is None else loop.settings.setpoints), **study.disturbances}
        sizes = {name: min(size, spans.get(name, np.inf)) for name, size in sizes.items()}
        sizes |= {name: spans.get(name, 0.0) for name in plant.inputs if name not in moved}

        def uniform(limits: Mapping[str, float], names: list[str]) -> Array:
            return random.uniform(-1, 1, (RUNS, len(names))) * [limits.get(name, 0.0) for name in names]

        nominal = np.vstack(steady_relations(plant.system))
        levels, (commands, errors) = nominal.shape[1] - len(causes), _steady_graph(controller)
        moves = np.zeros((len(causes), commands.shape[1] + levels))
        moves[positions(moved, causes), : commands.shape[1]] = commands
        exact = cls(
            plant,
            study.model,
            scales.to_numpy(dtype=float),
            positions(held, plant.outputs),
            moves,
            np.pad(errors, [(0, 0), (0, levels)]),
            uniform(sizes, held),
            uniform(sizes, causes),
            None if study.model else np.broadcast_to(nominal, (RUNS, *nominal.shape)),
            np.ones((RUNS, len(causes))),
            np.ones((RUNS, len(plant.measurements))),
            np.zeros((RUNS, len(plant.measurements))),
            np.zeros((RUNS, moves.shape[1])),
            np.ones(moves.shape[1]),
        )
        inputs, sensors = (
            (dict.fromkeys(plant.inputs, _INPUT_ERROR), {}) if loop is None else _steady_uncertainty(loop)
        )
        in_service = replace(
            exact,
            gains=exact.gains if study.model or not plant.uncertainty else _drawn_gains(plant, random),
            input_gains=1 + uniform(inputs, causes),
            sensor_gains=1 + uniform(sensors, plant.measurements),
            sensor_errors=random.standard_normal(exact.sensor_errors.shape)
            * [study.noise[name] for name in plant.measurements],
        )
        steps = dict(zip(plant.inputs, controllability(plant).steps(scales), strict=True))
        reach = np.linalg.norm(moves.T / [steps.get(name, 1.0) for name in causes], axis=1)
        nudges = _NUDGE / np.where(reach > 0, reach, 1.0)
        on_target = exact._causes_on_target(list(moved))
        return tuple(  # type: ignore[return-value]
            replace(each, nudges=nudges, start=(on_target / each.input_gains) @ np.linalg.pinv(moves).T)
            for each in (in_service, exact)
        )

    def errors(self, *estimators: SteadyEstimator) -> list[pd.DataFrame]:
        """Return each estimator's lasting error by run and output; infinite where it cannot settle.

        That is the output minus its setpoint, or minus its estimate if it is not controlled. The loops are
        solved together, because a nonlinear model takes about as long for many runs as for few.
        """
        unknowns, signals, settled = self._settle(estimators)
        frame = self._frame(signals)
        errors = frame[self.plant.outputs] - _estimates(estimators, frame, frame.index.to_numpy())
        errors.iloc[:, self.held] -= unknowns @ self.control_errors.T
        errors.loc[~settled] = np.inf
        return [errors.iloc[k * RUNS : (k + 1) * RUNS].reset_index(drop=True) for k in range(len(estimators))]

    def _settle(self, estimators: Sequence[SteadyEstimator]) -> tuple[Array, Array, Array]:
        """Return the unknowns and signals of each case, which is a run of an estimator, and which settled.

        This is Newton's method, with steps halved until they bring a case closer.
        """
        copies, residuals = len(estimators), partial(self._residuals, estimators)
        unknowns, signals = (np.tile(each, (copies, 1)) for each in (self.start, self._at_start[0]))
        slopes = np.tile(self._at_start[1], (1, copies, 1))
        left, length = residuals(signals, unknowns, np.arange(len(signals))), np.ones(len(signals))
        for step in range(_MOST_STEPS):
            # One step is always taken: it is exact for a linear loop.
            unsettled = np.abs(left).max(axis=1) >= (_SETTLED if step else 0)
            # One run that cannot settle makes an estimator's error infinite, so its others need not.
            stalled = (unsettled & (length < _SHORTEST_STEP)).reshape(copies, RUNS).any(axis=1)
            cases = np.flatnonzero(unsettled & ~np.repeat(stalled, RUNS))
            if not len(cases):
                break
            if step and step % _STEPS_PER_SLOPE == 0:
                slopes[:, cases] = self._slopes(unknowns[cases], signals[cases], cases)
            nudged, repeated = self._nudged(unknowns[cases]), np.tile(cases, len(slopes))
            near = residuals(np.vstack(signals[cases] + slopes[:, cases]), nudged, repeated)
            jacobians = np.nan_to_num(near.reshape(len(slopes), len(cases), -1) - left[cases])
            newton = (np.linalg.pinv(jacobians.transpose(1, 2, 0)) @ left[cases, :, None])[..., 0]
            tried = unknowns[cases] - length[cases, None] * newton * self.nudges
            reached = self._signals_within_range(tried, cases)
            feasible = np.asarray(~np.isnan(reached).any(axis=1))
            remaining = residuals(np.where(feasible[:, None], reached, signals[cases]), tried, cases)
            closer = np.asarray(
                feasible & (np.linalg.norm(remaining, axis=1) < np.linalg.norm(left[cases], axis=1))
            )
            kept = cases[closer]
            unknowns[kept], signals[kept], left[kept] = tried[closer], reached[closer], remaining[closer]
            length[cases] = np.where(closer, np.minimum(2 * length[cases], 1.0), length[cases] / 2)
        return unknowns, signals, np.abs(left).max(axis=1) < _SETTLED

    @cached_property
    def _at_start(self) -> tuple[Array, Array]:
        signals = self._signals(self.start, np.arange(RUNS))
        return signals, self._slopes(self.start, signals, np.arange(RUNS))

    def _nudged(self, unknowns: Array) -> Array:
        return np.vstack(unknowns + np.diag(self.nudges)[:, None])

    def _slopes(self, unknowns: Array, signals: Array, cases: Array) -> Array:
        """Return how the signals change when each unknown is nudged: (unknowns, cases, signals)."""
        moved = self._signals_within_range(self._nudged(unknowns), np.tile(cases, len(self.nudges)))
        return np.nan_to_num(moved.reshape(len(self.nudges), *signals.shape) - signals)

    def _signals_within_range(self, unknowns: Array, cases: Array) -> Array:
        """Return the signals, with NaN for an estimator that has left the nonlinear model's steady states."""
        try:
            return self._signals(unknowns, cases % RUNS)
        except InputError:
            signals = np.full((len(cases), len(self.plant.signals)), np.nan)
        for which in np.unique(cases // RUNS):
            own = cases // RUNS == which
            with suppress(InputError):
                signals[own] = self._signals(unknowns[own], cases[own] % RUNS)
        return signals

    def _signals(self, unknowns: Array, runs: Array) -> Array:
        """Return the commanded causes, the true outputs, the readings, and the drifts of any levels."""
        plant, commands = self.plant, self.causes[runs] + unknowns @ self.moves.T
        causes = commands * self.input_gains[runs]
        if self.gains is not None:
            levels = unknowns[:, len(self.nudges) - (self.gains.shape[2] - causes.shape[1]) :]
            responses = (self.gains[runs] @ np.hstack([causes, levels])[..., None])[..., 0]
        else:
            assert self.model is not None
            names, shown = plant.inputs + plant.disturbances, plant.outputs + plant.measurements
            states = self.model.steady_state(
                **dict(zip(names, (causes + self._nominal(names)).T, strict=True))
            )
            responses = states.to_numpy()[:, positions(shown, states.columns.tolist())] - self._nominal(shown)
        sensors = slice(len(plant.outputs), len(plant.outputs + plant.measurements))
        responses[:, sensors] = responses[:, sensors] * self.sensor_gains[runs] + self.sensor_errors[runs]
        return np.hstack([commands, responses])

    def _nominal(self, names: list[str]) -> Array:
        # Looking names up in a Series would take a tenth of the solver's time.
        point = self.plant.operating_point
        return point.to_numpy()[positions(names, point.index.tolist())]

    def _frame(self, signals: Array) -> pd.DataFrame:
        point = self.plant.operating_point
        return pd.DataFrame(signals[:, : len(point)] + point.to_numpy(), columns=point.index)

    def _residuals(
        self, estimators: Sequence[SteadyEstimator], signals: Array, unknowns: Array, cases: Array
    ) -> Array:
        estimates = _estimates(estimators, self._frame(signals), cases) - self._nominal(self.plant.outputs)
        missed = estimates[:, self.held] + unknowns @ self.control_errors.T - self.setpoints[cases % RUNS]
        return np.hstack([missed / self.scales[self.held], signals[:, len(self.plant.signals) :]])

    def _causes_on_target(self, moved: list[str]) -> Array:
        """Return the causes at which a nonlinear model meets the setpoints; for a linear one any will do."""
        if self.model is None:
            return self.causes
        plant, causes = self.plant, self.plant.inputs + self.plant.disturbances
        given = dict(zip(causes, self.causes.T, strict=True))
        given |= dict(zip([plant.outputs[i] for i in self.held], self.setpoints.T, strict=True))
        wanted = {name: plant.operating_point[name] + given[name] for name in given if name not in moved}
        return (self.model.steady_state(**wanted) - plant.operating_point)[causes].to_numpy()


def root_mean_square(errors: pd.DataFrame) -> pd.Series:
    """Return that of each column."""
    return (errors**2).mean() ** 0.5


def _estimates(estimators: Sequence[SteadyEstimator], signals: pd.DataFrame, cases: Array) -> Array:
    """Give each case's signals to its own estimator."""
    owners = cases // RUNS
    values = np.vstack([estimators[k](signals[owners == k]) for k in np.unique(owners)])
    return values[np.argsort(np.argsort(owners, kind="stable"))]


def _steady_controller(study: Study, loop: EstimatorLoop | None) -> LinearSystem:
    """Return the study's controller, or else integrators: every tuned one settles as they do."""
    if loop is not None and loop.controller is not None:
        return named_controller(loop.controller, study.plant)
    pairs = study.pairing
    identity = np.eye(len(pairs))
    if not pairs:
        raise InputError("No input moves the outputs, so there is no loop to close.")
    return LinearSystem(0 * identity, identity, identity, 0 * identity, list(pairs), list(pairs.values()))


def _steady_graph(controller: LinearSystem) -> tuple[Array, Array]:
    """Return a basis of the controller's steady states, as its commands and the errors that it is given."""
    system = controller.rescaled() if controller.n_states else controller
    count = system.n_states
    rates = np.hstack([system.A - np.eye(count) * (system.sample_time is not None), system.B])
    basis = linalg.null_space(rates) if count else np.eye(len(system.inputs))
    return np.hstack([system.C, system.D]) @ basis, basis[count:]


def _steady_uncertainty(loop: EstimatorLoop) -> tuple[dict[str, float], dict[str, float]]:
    """Return the largest relative steady error of each input, and of each sensor."""
    settings = loop.settings
    inputs, sensors = (
        dict(
            zip(each.outputs, np.abs(each.frequency_response(1e-6 * settings.band[0])[0]).sum(1), strict=True)
        )
        for each in (settings.input_uncertainty, settings.sensor_uncertainty)
    )
    return inputs, sensors


def _drawn_gains(plant: LinearPlant, random: np.random.Generator) -> Array:
    """Return the steady relations of plants drawn within the stated errors."""
    names = [each.name for each in plant.uncertainty]
    draws = random.uniform(-1, 1, (RUNS, len(names)))
    plants = (plant.perturbed(dict(zip(names, each, strict=True))) for each in draws)
    return np.array([np.vstack(steady_relations(each.system)) for each in plants])
