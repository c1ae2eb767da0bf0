"""The form that every fitted linear estimator takes."""

from dataclasses import dataclass

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.lti.system import LinearSystem
from softsensor.core.pickling import Versioned


@dataclass(frozen=True, eq=False)
class LinearModel(Versioned):
    """``y = output_point + system(x - input_point)``: a gain or a filter in engineering units.

    A fitted linear estimator keeps one as ``model_``. Prediction, analysis, saving and export all
    work from it.
    """

    system: LinearSystem
    input_point: Array
    output_point: Array

    @property
    def has_memory(self) -> bool:
        """Whether a row's estimate depends on earlier rows.

        A continuous filter has no row spacing, so it takes each row as a steady state.
        """
        return self.system.n_states > 0 and self.system.sample_time is not None

    @property
    def gain(self) -> Array:
        """The steady-state gain, of shape (outputs, inputs)."""
        return self.system.steady_gain()

    @property
    def intercept(self) -> Array:
        """The constant in the steady-state relation ``y = gain @ x + intercept``, of shape (outputs,)."""
        return self.output_point - self.gain @ self.input_point

    def run(self, X: Array, state: Array | None = None) -> tuple[Array, Array]:
        """Return the estimates for complete rows ``X`` (rows, inputs), and the state to continue from.

        Without ``state``, a filter starts as if the first row had always held.
        """
        deviations = X - self.input_point
        if not self.has_memory:
            return deviations @ self.gain.T + self.output_point, np.zeros(0)
        if state is None:
            state = self.system.steady_states @ deviations[0]
        outputs, state = self.system.simulate(deviations, state)
        return outputs + self.output_point, state
