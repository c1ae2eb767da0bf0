"""A plant arranged for the control law ``u = H y + diag(Ki) ∫ H y``."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.lti.system import LinearSystem
from softsensor.core.names import as_names, listing, per_name, positions
from softsensor.plants import LinearPlant
from softsensor.plants.modes import moving_rates
from softsensor.robust import balanced_reduction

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
    """

    system: LinearSystem
    n_inputs: int
    n_measurements: int
    input_sizes: Array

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
        C = np.vstack([np.zeros((nu, full.n_states)), full.C])
        D = np.vstack([np.eye(nu, into.shape[1]), full.D @ into])
        rows = positions(outputs, [*plant.inputs, *full.outputs], "output")
        rows += [nu + k for k in positions(measurements, full.outputs, "measurement")]
        weights = 1 / np.array([*outputs.values(), *np.ones(ny)])[:, None]
        C, D = weights * C[rows], weights * D[rows]
        D[-ny:, D.shape[1] - noises.shape[1] :] = noises
        return cls(
            LinearSystem(full.A, full.B @ into, C, D, sample_time=full.sample_time), nu, ny, input_sizes
        )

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

    def response(self, frequencies: Any) -> Array:
        """Return the response from ``u`` to ``y``, of shape (frequencies, measurements, inputs)."""
        u, _, _, y = self.slices
        return self.system.frequency_response(frequencies)[:, y, u]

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

    def is_stabilized(self, H: Array, Ki: Array) -> bool:
        """Say whether the loop is well posed and stable."""
        try:
            return self.close(H, Ki)[1].is_stable()
        except (np.linalg.LinAlgError, ValueError):
            return False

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
        return replace(self, system=replace(small, B=small.B / right, C=small.C * left))


def sizes(given: Any, default: Sequence[str], what: str) -> dict[str, float]:
    """Return signal sizes from a mapping, or sizes of one for a list of names or for ``default``."""
    chosen: Any = default if given is None else given
    if hasattr(chosen, "items"):
        names = as_names(chosen.keys())
        values = per_name(chosen, names, what)
    elif isinstance(chosen, str | Sequence):
        names = as_names(chosen)
        values = np.ones(len(names))
    else:
        raise InputError(f"{what} must map signal names to their sizes, not be {chosen!r}.")
    if not names:
        raise InputError(f"{what} is empty; name at least one signal, with its size.")
    if (values <= 0).any():
        wrong = [name for name, value in zip(names, values, strict=True) if value <= 0]
        raise InputError(f"{what}: the size of {listing(wrong)} must be above zero; or leave the signal out.")
    return dict(zip(names, values.tolist(), strict=True))
