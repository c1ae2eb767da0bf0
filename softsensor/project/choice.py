"""Comparing a project's estimators, and handing the choice to ``fit`` as a project."""

import json
import os
import shlex
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from softsensor.comparison.candidates import BY_FLAG
from softsensor.comparison.on_data.logged import Logged
from softsensor.core.files import PathLike, set_aside, write_atomic
from softsensor.job import compare_logged
from softsensor.preparation.prepared import PreparedData
from softsensor.project.fitting import sensor_files, settings_of
from softsensor.report.on_data.sections import HistoryReport

CHOSEN = "chosen.toml"


@dataclass(eq=False, repr=False, kw_only=True)
class ProjectComparison(HistoryReport):
    """A :class:`~softsensor.report.Comparison` whose ``project`` has the estimators that were chosen."""

    # A Project, whose own module calls this one.
    project: Any
    _text: str = field(default="", init=False)

    def save(self, folder: PathLike) -> Path:
        """Write ``report.html``, ``results.json`` and the project as ``chosen.toml``; return the page's path.

        If an earlier ``chosen.toml`` has been edited, it is kept as ``chosen.old1.toml``.
        """
        path = Path(folder) / CHOSEN
        if path.is_file() and path.read_bytes() != _last_written(Path(folder)).encode():
            path.rename(set_aside(path))
        self._text = self.project.text(folder)
        files = sensor_files(Path("sensor.json"), self.project.targets)
        for each in self._result.targets:
            words = ["softsensor", "fit", f"./{path}" if str(path).startswith("-") else str(path)]
            words += ["--target", each.target, "--out", str(files[each.target])] * (len(files) > 1)
            self._commands[each.target] = (
                subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)
            )
        vars(self).pop("html", None)
        write_atomic(path, self._text)
        return super().save(folder)

    def _results(self) -> dict[str, Any]:
        return super()._results() | {"project": self._text or repr(self.project)}


def compare_project(
    project: Any, data: PreparedData, targets: Sequence[str], **how: Any
) -> ProjectComparison:
    """Compare the default estimators for some of a :class:`Project`'s targets, on its ``data``."""
    settings = settings_of(data, {name: project.tables.target[name] for name in targets})
    report = compare_logged(None, Logged.of(data.narrowed(list(data.X), targets), None), settings, **how)
    for each in report._result.targets:
        kind = next(flag for flag, name in BY_FLAG.items() if name == each.chosen.name)
        project = project.with_options(each.target, estimator=kind, shortlist=each.chosen.shortlisted or None)
    return ProjectComparison(report._result, report._loop, project=project)


def _last_written(folder: Path) -> str:
    with suppress(OSError, ValueError, KeyError, TypeError):
        return str(json.loads((folder / "results.json").read_bytes())["project"])
    return ""
