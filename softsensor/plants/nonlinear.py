"""What every nonlinear plant model gets from its equations: linearisation and simulation."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from softsensor.core.arrays import Array
from softsensor.core.lti.system import LinearSystem
from softsensor.plants.linear import LinearPlant
from softsensor.plants.simulation import Change, Feedback, simulate


class NonlinearPlant(ABC):
    """A model ``dx/dt = f(x, w)``, ``r = g(x, w)`` with a nominal operating point.

    ``w`` holds the inputs, then the disturbances; ``r`` holds the outputs, then the measurements; all
    are in engineering units. The attributes mean what they do in :class:`LinearPlant`.

    A subclass writes ``f`` and ``g`` for any leading axes and for complex arguments, which is how
    they are differentiated exactly.

    See Also
    --------
    BinaryColumn, KaibelColumn : The built-in models.

    Examples
    --------
    >>> from softsensor.plants import BinaryColumn
    >>> response = BinaryColumn().simulate([0, 30], {"zF": 0.55})
    >>> bool(response["xB"].iloc[-1] > response["xB"].iloc[0])
    True
    """

    inputs: list[str]
    disturbances: list[str]
    measurements: list[str]
    outputs: list[str]
    spans: Mapping[str, float]
    units: Mapping[str, str]
    time_unit = "min"

    def __setattr__(self, name: str, value: object) -> None:
        # The operating point is cached, so a changed parameter would silently not take effect.
        if name in getattr(self, "__dataclass_fields__", ()) and name in vars(self):
            raise AttributeError(f"A plant cannot be changed; use dataclasses.replace(plant, {name}=...).")
        super().__setattr__(name, value)

    @abstractmethod
    def derivatives(self, state: Array, causes: Array) -> Array:
        """Return ``dx/dt`` for states (..., states) and causes (..., inputs + disturbances)."""

    @abstractmethod
    def observe(self, state: Array, causes: Array) -> Array:
        """Return the responses, of shape (..., outputs + measurements)."""

    @abstractmethod
    def steady_state(self, **specifications: ArrayLike) -> pd.DataFrame:
        """Return every signal at steady state, a row for each case."""

    @abstractmethod
    def equilibrium(self) -> tuple[Array, Array]:
        """Return the state and the causes at the nominal operating point."""

    @abstractmethod
    def at(self, **specifications: float) -> Self:
        """Return the same plant with another nominal operating point."""

    @abstractmethod
    def flows(self, state: Array, causes: Array) -> dict[str, Array]:
        """Return, by name, the flows that must stay positive for the model to be physical."""

    @property
    def signals(self) -> list[str]:
        """All names: inputs, disturbances, outputs, then measurements."""
        return self.inputs + self.disturbances + self.outputs + self.measurements

    def jacobians(self, state: Array, causes: Array) -> tuple[Array, Array, Array, Array]:
        """Return ``A, B, C, D`` at one point. The complex-step derivative is exact to rounding."""
        n, step = len(state), 1e-100
        probes = np.concatenate([state, causes]) + 1j * step * np.eye(n + len(causes))
        f = self.derivatives(probes[:, :n], probes[:, n:]).imag.T / step
        g = self.observe(probes[:, :n], probes[:, n:]).imag.T / step
        return f[:, :n], f[:, n:], g[:, :n], g[:, n:]

    def linearize(self, **specifications: float) -> LinearPlant:
        """Return the exact linear model at the nominal point, or at the one that the keywords specify."""
        plant = self.at(**specifications) if specifications else self
        state, causes = plant.equilibrium()
        names = plant.inputs + plant.disturbances, plant.outputs + plant.measurements
        return LinearPlant(
            LinearSystem(*plant.jacobians(state, causes), *names),
            plant.inputs,
            plant.disturbances,
            plant.measurements,
            plant.outputs,
            np.concatenate([causes, plant.observe(state, causes)]),
            dict(plant.spans),
            dict(plant.units),
            plant.time_unit,
        )

    def simulate(
        self,
        times: ArrayLike,
        changes: Mapping[str, Change] | None = None,
        *,
        feedback: Feedback | None = None,
    ) -> pd.DataFrame:
        """Integrate from the nominal steady state with a stiff solver.

        Parameters
        ----------
        times : array of shape (rows,)
            Increasing times at which to report, in the plant's time unit.
        changes : mapping, optional
            Absolute values of inputs, disturbances and the feedback's setpoints. Each is a number
            that holds from the start, steps as ``{time: value}``, or a smooth function of time.
        feedback : Feedback, optional
            A controller that sets some of the inputs.

        Returns
        -------
        DataFrame
            Indexed by time, with every signal of the plant and of the feedback.
        """
        return simulate(self, times, changes or {}, feedback)

    def to_control(self) -> Any:
        """Return the model as a python-control ``NonlinearIOSystem`` in engineering units.

        :meth:`equilibrium` gives a state and an input to start it from.
        """
        import control

        return control.nlsys(
            lambda t, x, u, params: self.derivatives(x, u),
            lambda t, x, u, params: self.observe(x, u),
            states=len(self.equilibrium()[0]),
            inputs=self.inputs + self.disturbances,
            outputs=self.outputs + self.measurements,
        )
