"""Stabilising PI controllers to start a design from."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import linalg

from softsensor.core.arrays import Array
from softsensor.core.errors import InfeasibleError
from softsensor.core.linalg import pinv
from softsensor.soc.pi.limits import Parametrization
from softsensor.soc.pi.loop import Controller, PILoop
from softsensor.soc.pi.quasi_newton import minimize

_SEARCHES = 24


def stabilizing_starts(
    loop: PILoop, coordinates: Parametrization, expired: Callable[[], bool]
) -> list[list[Controller]]:
    """Return families of stabilising controllers, each family of one shape at many speeds.

    A stable plant always has some, because slow integral action is stable when the steady loop gain
    is definite. For an unstable one, the rightmost pole is minimised if no guess succeeds.
    """
    guesses = [list(family) for family in _families(loop, coordinates)]
    stable = [[guess for guess in family if loop.is_stabilized(*guess)] for family in guesses]
    if any(stable):
        return [family for family in stable if family]
    rng = np.random.default_rng(0)
    found: list[list[Controller]] = []
    for _ in range(_SEARCHES if guesses[0] else 0):
        if len(found) == 3 or expired():
            break
        H, Ki = guesses[0][rng.integers(len(guesses[0]))]
        point = coordinates.point(H, Ki)
        point[len(H) :] += rng.standard_normal(len(point) - len(H))
        controller = coordinates.controller(_stabilize(loop, coordinates, point, expired))
        if loop.is_stabilized(*controller):
            found.append([controller])
    if not found and expired():
        raise InfeasibleError(
            "No PI controller that stabilises the plant was found within time_limit; raise it."
        )
    if not found:
        raise InfeasibleError(
            "No PI controller that stabilises the plant was found. Choose measurements that show its "
            "unstable modes and that the inputs move independently, or close a stabilising loop first."
        )
    return found


def _families(loop: PILoop, coordinates: Parametrization) -> Iterator[Iterator[Controller]]:
    rows, (slowest, fastest) = coordinates.whitener @ coordinates.centre, loop.band
    crossovers = 1.01 * np.geomspace(slowest / 30, fastest, 3 + int(2 * np.log10(30 * fastest / slowest)))
    # The first frequency stands for zero, where an integrating plant has no gain to read.
    steady, *responses = rows @ loop.response(np.append(slowest / 1e3, crossovers))
    inputs = loop.scales[0]

    def turned(gain: Array) -> Array:
        """The rotation that makes the loop gain definite, and inverts none of its weak directions."""
        return inputs[:, None] * linalg.polar(gain * inputs)[0].T

    def family(shape: Callable[[Array], Array], at_crossover: bool) -> Iterator[Controller]:
        for omega, response in zip(crossovers, responses, strict=True):
            mixing = shape(_real_likeness(response if at_crossover else steady))
            gain = np.abs(np.linalg.eigvals(mixing @ response)).max()
            for size, speed in [(0.7, omega / 4), (0.1, omega)] if gain > 0 else []:
                # Where Ki must be higher, H gives way, so that the integral gain stays as slow.
                Ki = max(speed, 1.5 * coordinates.least_Ki)
                yield -size * speed / Ki * mixing @ rows / gain, np.full(len(rows), Ki)

    # With one input, the two shapes are the same.
    for shape in (turned, pinv)[: len(rows)]:
        for at_crossover in (False, True):
            yield family(shape, at_crossover)


def _real_likeness(response: Array) -> Array:
    """Return a real matrix like a response that lags by up to a right angle."""
    return response.real - response.imag


def _stabilize(
    loop: PILoop, coordinates: Parametrization, point: Array, expired: Callable[[], bool]
) -> Array:
    """Push the least stable pole into the stable region."""
    margin = 0.05 * loop.band[0]

    def objective(point: Array) -> tuple[float, Array]:
        try:
            value, by_H, by_log_Ki = _abscissa(loop, *coordinates.controller(point))
        except np.linalg.LinAlgError:
            return np.inf, np.zeros_like(point)
        return value / margin, coordinates.gradient(point, by_H, by_log_Ki) / margin

    return minimize(
        objective,
        point,
        admissible=lambda point: bool(np.abs(point).max() < 100),
        stop=lambda value: value < -1 or expired(),
        tolerance=1e-4,
        max_iterations=200,
    ).point


def _abscissa(loop: PILoop, H: Array, Ki: Array) -> tuple[float, Array, Array]:
    """Return the growth rate of the least stable mode, and its gradients in ``H`` and ``log Ki``."""
    (u, _, _, y), system, nu = loop.slices, loop.system, len(H)
    A, B, C, _ = loop.closed_matrices(H, Ki)
    poles, lefts, rights = linalg.eig(A, left=True, check_finite=False)
    period = system.sample_time
    rates = poles.real if period is None else np.log(np.abs(poles) + 1e-300) / period
    k = rates.argmax()
    left, right = lefts[:, k].conj(), rights[:, k]
    left = left / (left @ right) / (1 if period is None else poles[k] * period)
    # A change of H enters where v does, and at the integrators as well.
    by_input = left @ B[:, -nu:]
    measured = system.C[y] @ right[:-nu] + system.D[y, u] @ C[-nu:] @ right
    by_H = np.outer(by_input + left[-nu:] * (period or 1), measured)
    return float(rates[k]), by_H.real, (by_input * right[-nu:] * Ki).real
