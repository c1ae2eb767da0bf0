"""Self-optimizing control: which measurements to hold constant, in which combination, and at what loss."""

from softsensor.soc.combinations import exact_local, extended_nullspace, nullspace
from softsensor.soc.losses import Loss, LossPart, PartialGains, loss, partial_gains
from softsensor.soc.problem import LocalProblem

__all__ = [
    "LocalProblem",
    "Loss",
    "LossPart",
    "PartialGains",
    "exact_local",
    "extended_nullspace",
    "loss",
    "nullspace",
    "partial_gains",
]
