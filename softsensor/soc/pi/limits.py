"""The limits on a PI design, and coordinates for the controllers that keep to them."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from softsensor.core.arrays import Array
from softsensor.core.linalg import rank
from softsensor.soc.pi.loop import PILoop
from softsensor.soc.problem.local import LocalProblem


@dataclass(frozen=True, eq=False)
class LossModel:
    """The average loss of a set of measurements: ``½‖(H gain)⁻¹ H spread‖²``, in the Frobenius norm.

    Attributes
    ----------
    gain : array of shape (measurements, inputs)
        ``Gy Juu^(-1/2)``.
    spread : array of shape (measurements, disturbances + measurements)
        ``[F Wd, Wn]``.
    """

    gain: Array
    spread: Array

    @classmethod
    def of(cls, problem: LocalProblem) -> "LossModel":
        """Make the model for all the measurements of a problem."""
        return cls(np.linalg.solve(problem.cost_root.T, problem.Gy.T).T, problem.Y)

    def normalized(self, H: Array) -> Array:
        """Return the combination with the same loss for which ``H gain = I``."""
        return np.linalg.solve(H @ self.gain, H)

    def __call__(self, H: Array) -> float:
        """Return the loss, which is infinite if holding ``H y`` does not fix the inputs."""
        lengths = np.linalg.norm(H, axis=1, keepdims=True)
        if not lengths.all() or rank(H / lengths @ self.gain, rtol=1e-13) < len(H):
            return np.inf
        return float(np.sum((self.normalized(H) @ self.spread) ** 2) / 2)

    @property
    def units(self) -> Array:
        """A size for each measurement, which makes those in different units comparable."""
        size = np.linalg.norm(np.hstack([self.gain, self.spread]), axis=1)
        return np.where(size > 0, size, 1.0)

    def blind(self) -> Array:
        """Return rows that span the combinations that the inputs do not move."""
        return linalg.null_space((self.gain / self.units[:, None]).T).T / self.units


@dataclass(frozen=True, eq=False)
class Limits:
    """What a design must keep to.

    Attributes
    ----------
    loss : LossModel
    centre : array of shape (inputs, measurements)
        The combination of least loss, or the one that is to be kept.
    room : float
        How much loss may be added to that of ``centre``. With none, its rows are only mixed.
    max_sensitivity : float
        Infinite for no cap.
    least_Ki : float
        Zero for no floor.
    """

    loss: LossModel
    centre: Array
    room: float
    max_sensitivity: float
    least_Ki: float

    @property
    def max_loss(self) -> float:
        """The cap on the loss."""
        return self.loss(self.centre) + self.room


@dataclass(frozen=True, eq=False)
class Parametrization:
    """Free coordinates for ``H`` and ``Ki``, no value of which breaks the limits on the loss and on ``Ki``.

    ``H = diag(exp(g)) Θ R (centre + Z directions)``. Mixing the rows with ``Θ`` costs no loss, and moving
    from the best combination adds ``½‖Z costs‖²``, so the cap is a ball in ``Z``. The coordinates wrap
    round that ball by a sine, and fold at the floor of ``Ki`` by a hyperbola, which turns an optimum on
    either edge into an ordinary minimum.
    """

    centre: Array
    directions: Array
    costs: Array
    whitener: Array
    least_Ki: float

    @classmethod
    def within(cls, limits: Limits, loop: PILoop) -> "Parametrization":
        """The loss assumes integral action, so ``Ki`` has a floor even if ``limits`` gives none."""
        loss = limits.loss
        least_Ki = limits.least_Ki or loop.band[0] / (1 if loop.system.is_stable() else 100)
        centre, blind = loss.normalized(limits.centre), loss.blind()
        U, sizes, _ = np.linalg.svd(centre * loss.units, full_matrices=False)
        whitener = U.T / sizes[:, None]
        if limits.room <= 0 or not len(blind):
            return cls(centre, blind[:0], np.zeros(0), whitener, least_Ki)
        rotation, costs, _ = np.linalg.svd(blind @ loss.spread, full_matrices=False)
        costs = costs / np.sqrt(2 * limits.room)
        steps = 1 / np.maximum(costs, 1 / sizes.min())
        return cls(centre, steps[:, None] * (rotation.T @ blind), costs * steps, whitener, least_Ki)

    def point(self, H: Array, Ki: Array) -> Array:
        """Return the coordinates of a controller that is within the limits."""
        nu = len(H)
        basis = np.vstack([self.centre, self.directions])
        weights = np.linalg.lstsq(basis.T, H.T)[0].T
        Z = np.linalg.solve(weights[:, :nu], weights[:, nu:])
        angle = np.arcsin(np.minimum(np.linalg.norm(Z * self.costs), 1.0))
        mixing = weights[:, :nu] @ np.linalg.inv(self.whitener)
        gains = np.linalg.norm(mixing, axis=1)
        speeds = np.sqrt((1 + np.log(np.maximum(Ki / self.least_Ki, 1))) ** 2 - 1)
        parts = speeds, np.log(gains), mixing / gains[:, None], Z / np.sinc(angle / np.pi)
        return np.concatenate([part.ravel() for part in parts])

    def controller(self, point: Array) -> tuple[Array, Array]:
        """Return ``H`` and ``Ki``."""
        speeds, gains, mixing, V = self._split(point)
        return gains * mixing @ self._rows(V), self.least_Ki * np.exp(np.hypot(speeds, 1) - 1)

    def gradient(self, point: Array, by_H: Array, by_log_Ki: Array) -> Array:
        """Carry a gradient from ``H`` and the logarithm of ``Ki`` to the coordinates."""
        speeds, gains, mixing, V = self._split(point)
        by_mixing = gains * by_H @ self._rows(V).T
        by_Z = (gains * mixing @ self.whitener).T @ by_H @ self.directions.T
        angle = float(np.linalg.norm(V * self.costs))
        shrink = np.sinc(angle / np.pi)
        bend = (np.cos(angle) - shrink) / angle**2 if angle > 1e-4 else -1 / 3
        by_V = shrink * by_Z + bend * np.sum(by_Z * V) * V * self.costs**2
        parts = by_log_Ki * speeds / np.hypot(speeds, 1), np.sum(by_mixing * mixing, axis=1), by_mixing, by_V
        return np.concatenate([part.ravel() for part in parts])

    def _rows(self, V: Array) -> Array:
        Z = V * np.sinc(np.linalg.norm(V * self.costs) / np.pi)
        return self.whitener @ (self.centre + Z @ self.directions)

    def _split(self, point: Array) -> tuple[Array, Array, Array, Array]:
        nu = len(self.centre)
        speeds, log_gains, mixing, V = np.split(point, [nu, 2 * nu, 2 * nu + nu**2])
        return speeds, np.exp(log_gains)[:, None], mixing.reshape(nu, nu), V.reshape(nu, len(self.costs))
