"""Which sensors to install, and what each further one buys."""

import math
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from softsensor import soc
from softsensor.cases import Study, study_problem
from softsensor.comparison.record import Provenance, plain
from softsensor.comparison.verdict import Verdict
from softsensor.core.arrays import positive
from softsensor.core.display.text import number
from softsensor.core.errors import InputError
from softsensor.core.names import as_names
from softsensor.soc.problem.information import Information
from softsensor.soc.subsets.best import Criterion

CRITERIA: dict[Criterion, str] = {
    "worst_case": "worst-case loss",
    "average": "average loss",
    "gain_rule": "gain rule's loss",
    "simplified_gain_rule": "simplified gain rule's loss",
}
_FRAGILE = 4.0


@dataclass(frozen=True, eq=False)
class Selection:
    """The best sensors of one study. Losses are in the unit of its cost.

    Attributes
    ----------
    name : str
    best : DataFrame
        The best sets of the size asked for, as ``soc.best_subsets`` returns them.
    by_count : DataFrame
        The best ``measurements`` with their ``loss`` and ``gap``, by the number of sensors.
    H : DataFrame of shape (inputs, sensors)
        The best set's optimal combination, in readable form.
    setpoints : Series
        The values at which to hold ``H y``.
    loss : Loss
        Of holding them there.
    deviations : Series
        Each output's root-mean-square deviation that results, in its own unit.
    failures : Series
        The worst-case loss left without each chosen sensor; infinite if the rest cannot do.
    candidates : DataFrame
        In their given order: each one's ``nominal`` value, its largest ``gain`` for an input move that
        costs 1, its optimal ``variation``, its ``noise``, and whether it is ``chosen``.
    provenance : Provenance
    units : mapping
        The unit of each signal that has one.
    """

    name: str
    best: pd.DataFrame
    by_count: pd.DataFrame
    H: pd.DataFrame
    setpoints: pd.Series
    loss: soc.Loss
    deviations: pd.Series
    failures: pd.Series
    candidates: pd.DataFrame
    provenance: Provenance
    units: Mapping[str, str]

    @property
    def measure(self) -> str:
        """What the sets are ranked by, in words."""
        settings = self.provenance.settings
        return CRITERIA[settings["criterion"]] + " after one failure" * settings["survive_failure"]

    @property
    def equations(self) -> list[str]:
        """Each controlled variable as a line of text, with the setpoint that suits its rounded weights."""
        return [_equation(str(name), row, self.candidates.nominal) for name, row in self.H.iterrows()]

    @property
    def verdict(self) -> Verdict:
        """The choice, what more sensors would buy, and what to watch."""
        first, count = self.best.iloc[0], self.H.shape[1]
        proof = "No other set does better." if first.gap == 0 else "It is the best found in the time allowed."
        reasons = [f"Their {self.measure} is {number(first.loss)}. {proof}"]
        further = self.by_count.loss.loc[count + 1 :]
        if len(further):
            losses = [f"{number(further[n])} with {n}" for n in further.index[[0, -1]].unique()]
            reasons.append(f"More sensors would make it {' and '.join(losses)}.")
        if len(self.deviations):
            sizes = [
                f"{name} by {number(size, 2)} {self.units.get(str(name), '')}".strip()
                for name, size in self.deviations.items()
            ]
            reasons.append(
                f"With the combinations held, expect to miss {', '.join(sizes)} (root mean square)."
            )
        cautions = self._cautions()
        headline = f"Use {', '.join(first.measurements)}."
        return Verdict(headline, "caution" if cautions else "good", tuple(reasons), tuple(cautions))

    def _cautions(self) -> list[str]:
        cautions, worst = [], str(self.failures.idxmax())
        if (gap := self.best.gap.iloc[0]) > 0:
            cautions.append(f"Another set could be up to {gap:.1%} better; a longer time limit narrows that.")
        if math.isinf(self.failures[worst]):
            vital = ", ".join(self.failures.index[np.isinf(self.failures)])
            cautions.append(f"If one of {vital} fails, the other sensors cannot set every input.")
        elif self.failures[worst] > _FRAGILE * self.loss.worst_case:
            cautions.append(
                f"If {worst} fails, the worst-case loss rises from {number(self.loss.worst_case)} to "
                f"{number(self.failures[worst])}, even with the rest combined anew."
            )
        return cautions

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain JSON values."""
        parts = {name: value for name, value in vars(self).items() if name != "provenance"}
        parts["H"] = self.H.to_dict("index")
        parts["equations"] = self.equations
        return plain({"job": "select", "verdict": self.verdict, **parts, **vars(self.provenance)})


def select_sensors(
    study: Study,
    n: int | None = None,
    *,
    criterion: Criterion = "worst_case",
    top: int = 5,
    require: Iterable[str] = (),
    exclude: Iterable[str] = (),
    survive_failure: bool = False,
    time_limit: float = 60.0,
) -> Selection:
    """Find the best ``n`` sensors, by default two for each input, and the best sets of other sizes.

    ``time_limit`` is for all the searches together, and ``n`` gets up to half of it. The other
    arguments are as in ``soc.best_subsets``.
    """
    require, exclude, start = as_names(require), as_names(exclude), time.monotonic()
    problem = study_problem(study)
    least = max(problem.n_inputs + survive_failure, len(require))
    most = len(problem.names) - len(exclude)
    n = min(max(2 * problem.n_inputs, least), most) if n is None else n
    settings: dict[str, Any] = {
        "criterion": criterion,
        "require": require,
        "exclude": exclude,
        "survive_failure": survive_failure,
    }
    find = partial(soc.best_subsets, problem, **settings)
    best = find(n=n, top=top, time_limit=positive(time_limit, "time_limit") / 2)
    rows, others = {n: best.iloc[0]}, _other_counts(n, least, most)
    for done, count in enumerate(others):
        share = max(start + time_limit - time.monotonic(), 1e-3) / (len(others) - done)
        # A smaller set may have no usable choice, which is no reason to withhold the others.
        with suppress(ValueError):
            rows[count] = find(n=count, time_limit=share).iloc[0]
    chosen = problem.subset(best.measurements[0])
    H = soc.rescale(chosen, chosen.names)
    sizes = {key: value for key, value in study.selection.items() if key != "plant"}
    settings = {"sensors": n, **settings, "top": top, "time_limit": time_limit, **sizes}
    return Selection(
        name=study.name,
        best=best,
        by_count=pd.DataFrame(rows.values(), index=pd.Index(rows, name="sensors")).sort_index(),
        H=H,
        setpoints=H @ chosen.nominal,
        loss=soc.loss(chosen, H),
        deviations=_deviations(chosen, H),
        failures=pd.Series({lost: _loss_without(chosen, lost) for lost in chosen.names}),
        candidates=_candidates(problem, chosen.names),
        provenance=Provenance(settings, study.sources),
        units=study.plant.units,
    )


def _other_counts(n: int, least: int, most: int) -> list[int]:
    """Return every size near the least and near ``n``, then ever wider steps up to all the candidates."""
    steps = np.geomspace(min(least + 8, most), most, 5).round().astype(int).tolist()
    return sorted(
        {*range(least, least + 9), *range(n - 2, n + 3), *steps} & set(range(least, most + 1)) - {n}
    )


def _deviations(problem: soc.LocalProblem, H: pd.DataFrame) -> pd.Series:
    gains = soc.partial_gains(problem, H)
    parts = np.hstack([gains.disturbance * problem.Wd, gains.setpoint @ H * problem.Wn])
    return pd.Series(np.linalg.norm(parts, axis=1), index=problem.outputs)


def _loss_without(problem: soc.LocalProblem, lost: str) -> float:
    try:
        return soc.loss(problem, [name for name in problem.names if name != lost]).worst_case
    except (InputError, np.linalg.LinAlgError):
        return math.inf


def _candidates(problem: soc.LocalProblem, chosen: list[str]) -> pd.DataFrame:
    columns = {
        "nominal": problem.nominal,
        "gain": np.sqrt(2) * np.linalg.norm(Information.of(problem).G, axis=1),
        "variation": np.abs(problem.F) @ problem.Wd,
        "noise": problem.Wn,
        "chosen": np.isin(problem.names, chosen),
    }
    return pd.DataFrame(columns, index=pd.Index(problem.names, name="measurement"))


def _equation(name: str, weights: pd.Series, nominal: pd.Series) -> str:
    rounded = weights.map(lambda weight: float(f"{weight:.4g}"))
    terms = sorted(rounded[rounded != 0].items(), key=lambda term: term[1] != 1)
    text = " ".join(
        f"{'-' if w < 0 else '+'} {'' if abs(w) == 1 else f'{abs(w):g} '}{tag}" for tag, w in terms
    )
    return f"{name} = {text.removeprefix('+ ')}, held at {rounded @ nominal[rounded.index]:.7g}"
