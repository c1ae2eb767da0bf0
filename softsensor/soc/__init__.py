"""Self-optimizing control: which measurements to hold constant, in which combination, and at what loss."""

from softsensor.soc.combinations import exact_local, extended_nullspace, nullspace
from softsensor.soc.losses import Loss, LossPart, PartialGains, loss, partial_gains
from softsensor.soc.pi_design import TradeOff, design_pi, pi_trade_off
from softsensor.soc.pi_evaluation import PIDesign, evaluate_pi
from softsensor.soc.pi_iteration import IterativeLMI
from softsensor.soc.problem import LocalProblem
from softsensor.soc.simc import simc_pi

__all__ = [
    "IterativeLMI",
    "LocalProblem",
    "Loss",
    "LossPart",
    "PIDesign",
    "PartialGains",
    "TradeOff",
    "design_pi",
    "evaluate_pi",
    "exact_local",
    "extended_nullspace",
    "loss",
    "nullspace",
    "partial_gains",
    "pi_trade_off",
    "simc_pi",
]
