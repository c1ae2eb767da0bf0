"""A plant arranged for the control law ``u = H y + diag(Ki) ∫ H y``."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.lti.hinf import HinfNorm, hinf_norm
from softsensor.core.lti.reduction import balanced_reduction
from softsensor.core.lti.system import LinearSystem
from softsensor.core.names import as_names, positions
from softsensor.core.sizes import read_sizes
from softsensor.plants import LinearPlant
from softsensor.plants.modes import moving_rates
from softsensor.soc.pi.dead_times import Arrangement, DeadTimes

Sizes = Mapping[str, float]
Controller = tuple[Array, Array]


@dataclass(frozen=True, eq=False)
class PILoop:
    """The open loop from inputs ``u`` and scaled external signals ``w`` to scaled errors ``z`` and ``y``.

    Attributes
    ----------
    system : LinearSystem
        From ``[u, w]`` to ``[z, y]``. Sensor noise, if it counts, is the last part of ``w``.
    n_inputs, n_measurements : int
    input_sizes : array of shape (inputs,)
        The units in which the input sensitivity is taken.
    dead_times : DeadTimes or None
        The exact model, if ``system`` only approximates the plant's dead times.
    """

    system: LinearSystem
    n_inputs: int
    n_measurements: int
    input_sizes: Array
    dead_times: DeadTimes | None = None

    @classmethod
    def from_plant(
        cls,
        plant: LinearPlant,
        measurements: Sequence[str],
        disturbances: Sizes,
        outputs: Sizes,
        noise: Array | None,
        input_sizes: Array,
    ) -> "PILoop":
        """Select and scale the plant's signals. A disturbance named after an input is added to it."""
        full, nu, ny = plant.system, len(plant.inputs), len(measurements)
        causes = np.eye(len(full.inputs))
        pushed = causes[:, positions(disturbances, full.inputs, "disturbance")] * list(disturbances.values())
        noises = np.zeros((ny, 0)) if noise is None else np.diag(noise)
        into = np.hstack([causes[:, :nu], pushed, np.zeros((len(causes), noises.shape[1]))])
        # The controller's own moves come first, so that `outputs` can weigh them too.
        rows = positions(outputs, [*plant.inputs, *full.outputs], "output")
        rows += [nu + k for k in positions(measurements, full.outputs, "measurement")]
        chosen = np.eye(nu + len(full.outputs))[rows] / np.array([*outputs.values(), *np.ones(ny)])[:, None]
        direct = chosen[:, :nu] @ np.eye(nu, into.shape[1])
        direct[-ny:, direct.shape[1] - noises.shape[1] :] = noises
        arrangement = Arrangement(chosen[:, nu:], into, direct)
        if plant.sample_time is not None or not plant.exact.delays.any():
            return cls(arrangement.of(full), nu, ny, input_sizes)
        dead_times = DeadTimes(plant.exact, arrangement, measurements, plant.inputs)
        return cls(dead_times.for_search(), nu, ny, input_sizes, dead_times)

    @property
    def slices(self) -> tuple[slice, slice, slice, slice]:
        """Where ``u``, ``w``, ``z`` and ``y`` stand among the system's inputs and outputs."""
        nu, ny = self.n_inputs, self.n_measurements
        return slice(nu), slice(nu, None), slice(-ny), slice(-ny, None)

    @cached_property
    def band(self) -> tuple[float, float]:
        """The frequencies of the slowest and the fastest mode, integrators aside; at most Nyquist's."""
        rates, period = moving_rates(self.system), self.system.sample_time
        if period is not None:
            rates = np.append(rates, np.pi / period)
        if self.dead_times is not None:
            exact = self.dead_times.plant
            rates = np.append(moving_rates(exact.core), 1 / exact.delays[exact.delays > 0])
        return (float(rates.min()), float(rates.max())) if len(rates) else (1.0, 1.0)

    def frequencies(self, per_decade: int) -> Array:
        """Return a grid that covers the plant's modes with a wide margin."""
        period = self.system.sample_time
        low, high = self.band[0] / 1e3, 1e3 * self.band[1] if period is None else np.pi / period
        return np.geomspace(low, high, int(per_decade * np.log10(high / low)) + 1)

    def integrator(self, frequencies: Array) -> Array:
        """Return the response of ``∫``; in discrete time it sums the earlier samples times their spacing."""
        period = self.system.sample_time
        return 1 / (1j * frequencies) if period is None else period / np.expm1(1j * frequencies * period)

    def frequency_response(self, frequencies: Any) -> Array:
        """Return the open loop's response, with exact dead times."""
        if self.dead_times is None:
            return self.system.frequency_response(frequencies)
        return self.dead_times.response(frequencies)

    def response(self, frequencies: Any) -> Array:
        """Return the response from ``u`` to ``y``, of shape (frequencies, measurements, inputs)."""
        u, _, _, y = self.slices
        return self.frequency_response(frequencies)[:, y, u]

    def closed_matrices(self, H: Array, Ki: Array) -> tuple[Array, Array, Array, Array]:
        """Return ``A, B, C, D`` from ``[w, v]`` to ``[z, u]``, where ``v`` is added to the inputs."""
        (u, w, z, y), system, nu = self.slices, self.system, self.n_inputs
        n, identity = system.n_states, np.eye(nu)

        def spread(by_state: Array, by_external: Array) -> Array:
            idle = np.zeros((len(by_state), nu))
            return np.hstack([by_state, idle, by_external, idle])

        # Each signal is written as a map from the states, the integrals, w and v.
        combined, direct = H @ spread(system.C[y], system.D[y, w]), H @ system.D[y, u]
        law = combined.copy()
        law[:, n : n + nu], law[:, -nu:] = np.diag(Ki), identity
        moves = np.linalg.solve(identity - direct, law)
        integrals = combined + direct @ moves
        if system.sample_time is not None:
            integrals *= system.sample_time
            integrals[:, n : n + nu] += identity
        rates = np.vstack([spread(system.A, system.B[:, w]) + system.B[:, u] @ moves, integrals])
        seen = np.vstack([spread(system.C[z], system.D[z, w]) + system.D[z, u] @ moves, moves])
        return rates[:, : n + nu], rates[:, n + nu :], seen[:, : n + nu], seen[:, n + nu :]

    def close(self, H: Array, Ki: Array) -> tuple[LinearSystem, LinearSystem]:
        """Return the closed loop from ``w`` to ``z``, and the input sensitivity."""
        A, B, C, D = self.closed_matrices(H, Ki)
        w, v, period = slice(-self.n_inputs), slice(-self.n_inputs, None), self.system.sample_time
        into, out_of = B[:, v] * self.input_sizes, C[v] / self.input_sizes[:, None]
        return (
            LinearSystem(A, B[:, w], C[w], D[w, w], sample_time=period),
            LinearSystem(A, into, out_of, D[v, v] * self.input_ratios, sample_time=period),
        )

    @property
    def input_ratios(self) -> Array:
        """What a gain from inputs to inputs is multiplied by, entry by entry, to be in their sizes."""
        return self.input_sizes / self.input_sizes[:, None]

    def matched(self, H: Array, Ki: Array) -> "PILoop | None":
        """Return a loop without dead times that is stable under this controller exactly if this one is."""
        if self.dead_times is None:
            return self
        system = self.dead_times.for_controller(H, Ki)
        return None if system is None else replace(self, system=system, dead_times=None)

    def is_stabilized(self, H: Array, Ki: Array) -> bool:
        """Say whether the loop is well posed and stable."""
        try:
            rational = self.matched(H, Ki)
            return rational is not None and rational.close(H, Ki)[1].is_stable()
        except (np.linalg.LinAlgError, InputError):  # Ill posed, or with gains that overflow.
            return False

    def closed_responses(self, H: Array, Ki: Array, frequencies: Array, P: Array) -> tuple[Array, ...]:
        """Return ``w`` to ``z``, the sensitivity, ``w`` to ``y`` and ``Ki ∫``, given the open loop ``P``."""
        u, w, z, y = self.slices
        lags = self.integrator(frequencies)[:, None] * Ki
        driven = (1 + lags)[:, :, None] * (H @ P[:, y])
        S = np.linalg.inv(np.eye(len(H)) - driven[:, :, u])
        closed = P[:, :, w] + P[:, :, u] @ (S @ driven[:, :, w])
        return closed[:, z], S, closed[:, y], lags

    def peaks(self, H: Array, Ki: Array, *columns: slice) -> list[HinfNorm]:
        """Return the H∞ norm from each range of ``w`` to ``z``, and last that of the input sensitivity."""
        if self.dead_times is None:
            closed, sensitivity = self.close(H, Ki)
            parts = [closed.select(inputs=closed.inputs[each]) for each in columns]
            return [hinf_norm(each) for each in (*parts, sensitivity)]
        rational = self.matched(H, Ki)
        if rational is None or not rational.is_stabilized(H, Ki):
            return [HinfNorm(np.inf, np.nan)] * (len(columns) + 1)

        def response(part: slice | None, frequencies: Array) -> Array:
            T, S = self.closed_responses(H, Ki, frequencies, self.frequency_response(frequencies))[:2]
            return S * self.input_ratios if part is None else T[..., part]

        grid, poles = self.frequencies(20), rational.close(H, Ki)[1].poles()
        return [self.dead_times.peak(partial(response, part), grid, poles) for part in (*columns, None)]

    @cached_property
    def scales(self) -> tuple[Array, Array, float]:
        """The sizes of ``u`` and ``y`` that give them the peak gain from ``w`` to ``z``, and that gain."""
        u, w, z, y = self.slices
        gains = np.abs(self.system.frequency_response(1.01 * self.frequencies(3)[6:])).max(axis=0)
        reference = gains[z, w].max() or 1.0
        effects = gains[z, u].max(axis=0)
        inputs = reference / np.where(effects > 0, effects, reference)
        responses = np.hstack([gains[y, u] * inputs, gains[y, w]]).max(axis=1)
        return inputs, np.where(responses > 0, responses, reference) / reference, float(reference)

    def reduced(self, n_states: int | None = None) -> "PILoop":
        """Return the loop on a balanced truncation of the plant; by default one that loses nothing."""
        (u, _, _, y), system = self.slices, self.system
        right, left = np.ones(system.D.shape[1]), np.ones((len(system.D), 1))
        right[u], left[y, 0], _ = self.scales
        small = balanced_reduction(replace(system, B=system.B * right, C=system.C / left), n_states).system
        return replace(self, system=replace(small, B=small.B / right, C=small.C * left), dead_times=None)


def sizes(given: Any, default: Sequence[str], what: str) -> dict[str, float]:
    """Return signal sizes from a mapping, or sizes of one for a list of names or for ``default``."""
    chosen: Any = default if given is None else given
    if not (hasattr(chosen, "items") or isinstance(chosen, Sequence)):
        raise InputError(f"{what} must map signal names to their sizes, not be {chosen!r}.")
    found = read_sizes(dict.fromkeys(as_names(chosen), 1.0) if isinstance(chosen, Sequence) else chosen, what)
    if not found:
        raise InputError(f"{what} is empty; name at least one signal, with its size.")
    return found
