"""A problem recast as estimating the input error, which is what every method here comes down to.

With ``z = Juu^(1/2) (u - u_opt)`` the loss is ``½‖z‖²``, and the measurements are ``y = G z + F w + noise``
for disturbances ``w`` of unit size. The best combination is the best unbiased estimator of ``z``.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from softsensor.core.arrays import Array
from softsensor.core.display.text import counted
from softsensor.core.errors import InputError
from softsensor.core.linalg import rank, truncated_svd
from softsensor.core.names import listing
from softsensor.soc.problem.local import LocalProblem

# Lower, and rounding would pass for a real difference between two noise-free copies of one sensor.
_LEAST_NOISE = 1e-6


@dataclass(frozen=True, eq=False)
class Information:
    """What each measurement tells of the input error and of the disturbances.

    ``G`` is (measurements, inputs). ``F`` is (measurements, directions), for the independent
    ``directions`` (directions, disturbances) in which the scaled disturbances move the optimum.
    ``size`` is each measurement's whole signal, which makes rank decisions free of units.
    ``typical`` is the ``z`` that a typical measurement can just detect.
    """

    G: Array
    F: Array
    noise: Array
    directions: Array
    size: Array
    typical: float

    @classmethod
    def of(cls, problem: LocalProblem) -> "Information":
        """Recast ``problem``."""
        G, F = np.linalg.solve(problem.cost_root.T, problem.Gy.T).T, problem.F * problem.Wd
        gain, error = np.linalg.norm(G, axis=1), np.hypot(np.linalg.norm(F, axis=1), problem.Wn)
        both = (gain > 0) & (error > 0)
        typical = np.median(error[both] / gain[both]) if both.any() else 1.0
        size = np.hypot(typical * gain, error)
        size[size == 0] = 1.0
        directions = truncated_svd(F / size[:, None])[2] if F.size else np.zeros((0, 0))
        return cls(G, F @ directions.T, problem.Wn, directions, size, float(typical))

    def floored_noise(self, least: float = _LEAST_NOISE) -> Array:
        """Return the noise, raised to ``least`` times each measurement's signal so that it can divide.

        If all of it is that small, it is first raised as a whole, which keeps its proportions.
        """
        share = float(np.max(self.noise / self.size))
        lift = 30 * least / share if 0 < share < 30 * least else 1.0
        return np.maximum(lift * self.noise, least * self.size)

    def estimator(self, input_precision: Array | None = None) -> Array:
        """Return the least-variance estimator of ``[z, w]``, of shape (inputs + directions, measurements).

        It has no bias along ``z``, unless ``input_precision @ z`` is said to be of unit size.
        """
        nu, nd, noise = self.G.shape[1], self.F.shape[1], self.floored_noise()
        known = np.zeros((0, nu)) if input_precision is None else input_precision
        rows = np.vstack([np.hstack([self.G, self.F]) / noise[:, None], linalg.block_diag(known, np.eye(nd))])
        # Sorted rows and pivoted columns keep the factors accurate when some noise is nearly zero.
        order = np.argsort(-np.abs(rows).max(axis=1), kind="stable")
        Q, R, pivots = linalg.qr(rows[order], mode="economic", pivoting=True)
        inverse = np.empty(rows.T.shape)
        inverse[np.ix_(pivots, order)] = linalg.solve_triangular(R, Q.T)
        return inverse[:, : len(noise)] / noise


def input_rank(gain: Array) -> int:
    """Count the input directions that the rows of ``gain`` tell apart, whatever their units."""
    lengths = np.linalg.norm(gain, axis=1, keepdims=True)
    return rank(gain / np.where(lengths > 0, lengths, 1.0))


def observing(problem: LocalProblem) -> Information:
    """Recast ``problem``, refusing it if no combination of its measurements could set all the inputs."""
    information = Information.of(problem)
    seen = input_rank(information.G)
    if seen < problem.n_inputs:
        raise InputError(
            f"H·Gy is singular for every H: {listing(problem.names)} can tell apart only "
            f"{counted(seen, 'direction')} of the {counted(problem.n_inputs, 'input')}. Add measurements "
            "that respond to the inputs in other ways."
        )
    return information
