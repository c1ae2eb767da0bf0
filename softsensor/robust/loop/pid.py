"""Single-loop PI and PID controllers."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from softsensor.core.arrays import finite, positive
from softsensor.core.errors import InputError
from softsensor.core.lti.connection import side_by_side
from softsensor.core.lti.system import LinearSystem
from softsensor.core.names import as_names
from softsensor.core.pickling import Versioned
from softsensor.robust.loop.weights import transfer_function

DERIVATIVE_FILTER = 0.1


@dataclass(frozen=True)
class PID(Versioned):
    """The series controller ``gain (1 + τI s)(1 + τD s) / (τI s (1 + 0.1 τD s))`` on setpoint - output.

    Parameters
    ----------
    input, output : str
        The plant's input that it moves, and the output that it holds.
    gain : float
        In the input's unit per unit of the output, with its sign.
    integral_time, derivative_time : float
        ``τI`` and ``τD`` in the plant's time unit. By default ``τD`` is 0, which makes a PI controller.

    See Also
    --------
    EstimatorLoop.tune : Finds the settings.

    Examples
    --------
    >>> PID("steam", "purity", gain=0.4, integral_time=30)
    PID(input='steam', output='purity', gain=0.4, integral_time=30, derivative_time=0.0)
    """

    input: str
    output: str
    gain: float
    integral_time: float
    derivative_time: float = 0.0

    def __post_init__(self) -> None:
        if finite(self.gain, "gain").ndim or self.gain == 0:
            raise InputError(f"gain must be one number other than zero, not {self.gain!r}.")
        positive(self.integral_time, "integral_time")
        if self.derivative_time != 0:
            positive(self.derivative_time, "derivative_time")


def decentralized(loops: Sequence[PID]) -> LinearSystem:
    """Return the controller from the errors in the loops' outputs to their inputs."""
    parts = [
        transfer_function(
            loop.gain * np.convolve([loop.integral_time, 1], [loop.derivative_time, 1]),
            np.convolve([loop.integral_time, 0], [DERIVATIVE_FILTER * loop.derivative_time, 1]),
        )
        for loop in loops
    ]
    held = as_names([loop.output for loop in loops], "controlled output")
    return LinearSystem(*side_by_side(parts), held, as_names([loop.input for loop in loops], "moved input"))
