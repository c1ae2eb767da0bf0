"""Self-optimizing control: which measurements to hold constant, in which combination, and at what loss."""

from softsensor.soc.combinations import exact_local, extended_nullspace, nullspace
from softsensor.soc.gain_rules import GainRule, gain_rule, moore_rule
from softsensor.soc.losses import Loss, LossPart, PartialGains, loss, partial_gains, true_loss
from softsensor.soc.pi.design import TradeOff, design_pi, pi_trade_off
from softsensor.soc.pi.evaluation import PIDesign, evaluate_pi
from softsensor.soc.pi.lmi_iteration import IterativeLMI
from softsensor.soc.pi.simc import simc_pi
from softsensor.soc.problem.local import LocalProblem
from softsensor.soc.problem.steady_model import Scaling, SteadyModel
from softsensor.soc.rescaling import rescale
from softsensor.soc.sparse import SparseCombination, reweighted_l1
from softsensor.soc.subsets.best import best_subsets, two_step

__all__ = [
    "GainRule",
    "IterativeLMI",
    "LocalProblem",
    "Loss",
    "LossPart",
    "PIDesign",
    "PartialGains",
    "Scaling",
    "SparseCombination",
    "SteadyModel",
    "TradeOff",
    "best_subsets",
    "design_pi",
    "evaluate_pi",
    "exact_local",
    "extended_nullspace",
    "gain_rule",
    "loss",
    "moore_rule",
    "nullspace",
    "partial_gains",
    "pi_trade_off",
    "rescale",
    "reweighted_l1",
    "simc_pi",
    "true_loss",
    "two_step",
]
