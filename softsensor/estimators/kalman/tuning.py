"""The noise variances under which a plant's logged measurements are most likely."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import linalg, optimize

from softsensor.core.arrays import Array
from softsensor.core.display.progress import progress
from softsensor.core.errors import InputError
from softsensor.core.lti.system import LinearSystem
from softsensor.estimators.kalman.design import noise_loadings, steady_gains

_FEWEST_ROWS, _MOST_ROWS, _SETTLING_ROWS = 20, 20_000, 50
# The standard deviation of the prior on each logarithmic variance. It only holds in place those of
# which the data say nothing.
_VAGUE = 10.0


def tune_variances(
    system: LinearSystem,
    known: Sequence[str],
    process_noise: Mapping[str, float],
    measurement_noise: Mapping[str, float],
    rows: Array,
) -> tuple[dict[str, float], dict[str, float]]:
    """Return the most likely variances of a discrete system, from a start at the given ones.

    ``rows`` holds the measurements, then the ``known`` inputs. A variance of zero stays zero.
    """
    if len(rows) < _FEWEST_ROWS:
        raise InputError(f"Tuning needs {_FEWEST_ROWS} consecutive rows or more, but X has {len(rows)}.")
    seen, rows = system.select(measurement_noise, known), rows[-_MOST_ROWS:]
    E, F = noise_loadings(system, process_noise, measurement_noise)
    # A sensor's calibration error, or a steady offset from the operating point, is not noise.
    rows, settling = rows - rows.mean(axis=0), min(_SETTLING_ROWS, len(rows) // 4)

    def objective(logs: Array, tying: Array, centre: Array) -> tuple[float, Array]:
        size = np.exp((centre + tying @ logs) / 2)
        try:
            cost, gradient = innovations_cost(seen, E * size, F * size, rows, settling)
        except (np.linalg.LinAlgError, InputError):
            return 1e10, np.zeros(len(logs))
        bar.advance()
        cost, gradient = cost + logs @ logs / (2 * _VAGUE**2), gradient @ tying + logs / _VAGUE**2
        return cost / len(rows), gradient / len(rows)

    # One factor for the process and one for the sensors come first, which makes a poor start harmless.
    groups = np.repeat(np.eye(2), [len(process_noise), len(measurement_noise)], axis=0)
    logs = np.zeros(len(groups))
    with progress("Tuning noise variances") as bar:
        for tying in (groups, np.eye(len(groups))):
            found = optimize.minimize(
                objective,
                np.zeros(tying.shape[1]),
                (tying, logs),
                jac=True,
                method="L-BFGS-B",
                bounds=optimize.Bounds(-20.0, 20.0),
                options={"maxfun": 100, "gtol": 0.1 / len(rows), "ftol": 1e-10},
            )
            logs = logs + tying @ found.x
    factors = iter(np.exp(logs).tolist())
    process = {name: variance * next(factors) for name, variance in process_noise.items()}
    return process, {name: variance * next(factors) for name, variance in measurement_noise.items()}


def innovations_cost(
    seen: LinearSystem, E: Array, F: Array, rows: Array, settling: int
) -> tuple[float, Array]:
    """Return the negative log likelihood of ``rows`` given the first ``settling``, and its gradient.

    The gradient is in the logarithm of each noise's variance. One backward pass of the disturbance
    smoother gives all of it, however many noises there are.
    """
    A, B, C, D = seen.A, seen.B, seen.C, seen.D
    _, covariance, K = steady_gains(A, C, E, F, continuous=False)
    closed, inverse, driven = A - K @ C, np.linalg.inv(covariance), E - K @ F
    forward = LinearSystem(
        closed, np.hstack([K, B - K @ D]), -C, np.hstack([np.eye(len(C)), -D]), sample_time=1.0
    )
    backward = LinearSystem(closed.T, C.T, driven.T, F.T, sample_time=1.0)
    innovations = forward.simulate(rows)[0]
    weighted = innovations @ inverse

    def carried(matrix: Array) -> Array:
        summed = linalg.solve_discrete_lyapunov(closed.T, matrix) if len(A) else matrix
        return np.sum(driven * (summed @ driven), axis=0)

    expected = np.sum(F * (inverse @ F), axis=0) + carried(C.T @ inverse @ C)
    count = len(rows) - settling
    cost = count * np.linalg.slogdet(covariance)[1] + np.sum(innovations[settling:] * weighted[settling:])
    gradient = count * expected
    for sign, part in ((-1, weighted), (1, weighted[:settling])):
        noises, first = backward.simulate(part[::-1])
        gradient += sign * (np.sum(noises**2, axis=0) + carried(np.outer(first, first)))
    return float(cost) / 2, gradient / 2
