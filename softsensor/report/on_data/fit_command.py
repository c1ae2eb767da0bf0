"""The ``softsensor fit`` command that builds what a comparison chose."""

import os
import re
import shlex
import subprocess
from collections.abc import Sequence

from softsensor.comparison.candidates import BY_FLAG
from softsensor.comparison.on_data.comparison import HistoryComparison, TargetComparison


def fit_command(
    result: TargetComparison, whole: HistoryComparison, arguments: Sequence[str], columns: Sequence[str]
) -> str:
    """Return the command for one target, quoted for this system's shell.

    ``arguments`` name the files and say how to read them. ``columns`` are the targets that are columns of
    those files, and so would become tags if they were not left out.
    """
    target, chosen = result.target, result.chosen
    flag = next(flag for flag, name in BY_FLAG.items() if name == chosen.name)
    words = ["softsensor", "fit", *arguments, "--target", target, "--estimator", flag]
    words += ["--shortlist"] * chosen.shortlisted
    words += [word for other in columns if other != target for word in ("--exclude-tag", other)]
    if bounds := whole.provenance.settings.get("bounds", {}).get(target):
        words += ["--bounds", f"{target}=" + "..".join("" if end is None else repr(end) for end in bounds)]
    if len(whole.targets) > 1:
        stems = [re.sub(r"\W+", "-", each.target).strip("-") for each in whole.targets]
        place = whole.targets.index(result)
        distinct = len({stem.casefold() for stem in stems}) == len(stems)
        words += ["--out", f"sensor-{stems[place] if distinct else place + 1}.json"]
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)
