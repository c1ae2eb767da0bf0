"""``softsensor init``: write a project to start from."""

from pathlib import Path
from typing import Annotated, Any

import typer

from softsensor.cli.shared.options import Exports, LabFiles, Targets, open_project, takes
from softsensor.cli.shared.output import check_output
from softsensor.cli.shared.terminal import say
from softsensor.core.display.text import counted, joined
from softsensor.core.errors import InputError
from softsensor.project.options import FitOptions


@takes(FitOptions)
def init(
    data: Exports,
    lab: LabFiles = None,
    target: Targets = None,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The project file to write.")] = Path(
        "project.toml"
    ),
    *,
    options: dict[str, Any],
) -> None:
    """Write a project file with these files and options. By default every analysis is a target."""
    check_output(out, data)
    if out.exists():
        raise InputError(f"{out} exists already. Edit it, or choose another name with --out.")
    if out.suffix.lower() != ".toml":
        raise InputError(f"The name of a project file ends in .toml, as in --out {out.stem}.toml.")
    project = open_project(data, lab, target, options)
    prepared = project.prepare()
    project = project.with_options([] if project.targets else list(prepared.y))
    project.save(out)
    tags = f"{counted(prepared.X.shape[1], 'tag')} on {counted(len(prepared.X), 'row')}"
    targets = f"for {joined(project.targets, 12)}" if project.targets else "and no [target.NAME] yet"
    say(f"Wrote {out}: {tags}, {targets}. Edit it, and give it to inspect, compare or fit.")
