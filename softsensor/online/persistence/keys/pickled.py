"""The columns and the results, which no sensor file holds but which users keep as pickles."""

from softsensor.online.persistence.migration import Saved, add
from softsensor.online.results import Estimate, Run
from softsensor.plants import BinaryColumn, KaibelColumn

_COLUMN = "flow_dynamics holdup liquid_lag level_gain nominal inputs disturbances measurements outputs units"

SAVED = [
    Saved(
        "BinaryColumn",
        BinaryColumn,
        keys=f"n_stages feed_stage volatility temperature specified=_specified {_COLUMN}",
    ),
    Saved(
        "KaibelColumn",
        KaibelColumn,
        keys="boiling_points latent_heat heaviest=_heaviest slope=_slope volatilities=_volatilities "
        f"given=_given guess=_guess {_COLUMN}",
    ),
    Saved("Run", Run, keys="estimate lower upper bias status reason lab needs_refit"),
    Saved(
        "Estimate",
        Estimate,
        keys="estimate lower upper bias status reason row reasons",
        migrations={
            1: [add(reasons=lambda old: old.get("reasons", tuple(filter(None, old["reason"].split("; ")))))]
        },
    ),
]
