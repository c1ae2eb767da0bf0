"""Which papers are reproduced, and running them."""

from collections.abc import Callable, Sequence
from operator import call

from softsensor.comparison.trials import run_trials
from softsensor.core.errors import InputError
from softsensor.core.names import positions
from softsensor.papers import halvorsen, hori, klemets, klemets_selection, mejdell
from softsensor.papers.finding import Finding

_PAPERS: dict[str, tuple[str, list[Callable[[], list[Finding]]]]] = {
    "mejdell": ("Mejdell and Skogestad", [mejdell.findings]),
    "halvorsen": ("Halvorsen et al. (2003)", [halvorsen.findings]),
    "hori": ("Hori and Skogestad (2008)", [hori.findings]),
    "klemets": ("Klemets and Hovd (2019)", [klemets_selection.findings, klemets.findings]),
}


def reproduce(papers: Sequence[str] = (), n_jobs: int | None = None) -> dict[str, list[Finding]]:
    """Return the findings of the named papers, or of all, by citation."""
    wanted = [name.lower() for name in papers] or list(_PAPERS)
    positions(wanted, list(_PAPERS), "paper")
    trials = {(_PAPERS[name][0], k): (part,) for name in wanted for k, part in enumerate(_PAPERS[name][1])}
    found: dict[str, list[Finding]] = {}
    for (citation, _), outcome in run_trials(call, trials, n_jobs, "Reproducing the papers").items():
        if outcome.value is None:
            raise InputError(f"{citation} could not be computed: {outcome.error}")
        found.setdefault(citation, []).extend(outcome.value)
    return found
