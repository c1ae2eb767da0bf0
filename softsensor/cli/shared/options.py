"""The arguments that several commands share, and flags for the options of a project.

A command names the groups of options that it takes, and is handed those that were given::

    @takes(FitOptions)
    def fit(data: DataFiles, lab: LabFiles = None, *, options: dict[str, Any]) -> None:
        project = open_project(data, lab, ["xB"], options)
"""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from pydantic.fields import FieldInfo

from softsensor.core.errors import InputError
from softsensor.core.schema import Schema, validated
from softsensor.historian.options import ReadOptions
from softsensor.project.options import PreparingOptions

if TYPE_CHECKING:
    from softsensor.project.project import Project

DATA_HELP = "A project file; or historian exports: files, a folder or a glob."
DataFiles = Annotated[list[Path], typer.Argument(metavar="DATA", help=DATA_HELP)]
Exports = Annotated[
    list[Path], typer.Argument(metavar="DATA", help="Historian exports: files, a folder or a glob.")
]
LabFiles = Annotated[
    list[Path] | None,
    typer.Option("--lab", metavar="FILE", help="Laboratory results. Repeat it for several files."),
]
Targets = Annotated[
    list[str] | None,
    typer.Option(
        "--target", metavar="NAME", help="What to estimate: a column of DATA or an analysis. Repeatable."
    ),
]

Command = Callable[..., None]
_KINDS = {"N": int, "SHARE": float, "": bool}
_READING_PANEL = "Reading the data (detected unless given)"
_DESCRIPTION = typer.Option(
    metavar="FILE",
    help="Read the files as this says; 'inspect --save-description' writes one.",
    rich_help_panel=_READING_PANEL,
    show_default=False,
)


def is_project(data: list[Path]) -> bool:
    """Say whether the DATA of a command is a project file."""
    projects = [path for path in data if path.suffix.lower() == ".toml"]
    if projects and len(data) > 1:
        raise InputError(f"{projects[0]} names its own data files, so give it alone.")
    return bool(projects)


def open_project(
    data: list[Path], lab: list[Path] | None, targets: list[str] | None, options: dict[str, Any]
) -> "Project":
    """Return the project in a file, or one on the exports, with the options of the command line in force."""
    from softsensor.project.project import Project

    project = Project.load(data[0]) if is_project(data) else Project.start(data)
    return project.with_options(targets or (), **options, **{"lab": lab} if lab else {})


def takes(settings: type[Schema] | None = None) -> Callable[[Command], Command]:
    """Give a command a flag for each of the ``settings``, and for each option of reading and preparing."""
    groups: list[tuple[type[Schema], str, str]] = [
        *([(settings, "", "The sensor")] if settings else []),
        (PreparingOptions, "", "Preparing the data"),
        (ReadOptions, "", _READING_PANEL),
        (ReadOptions, "lab_", "Reading the laboratory file (detected unless given)"),
    ]

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def wrapper(*arguments: Any, description: Path | None = None, **given: Any) -> None:
            options: dict[str, Any] = {} if description is None else {"description": str(description)}
            for model, prefix, _ in groups:
                values = {name: given.pop(f"_{prefix}{name}", None) for name in model.model_fields}
                own = _read(
                    model, prefix, {name: each for name, each in values.items() if each not in (None, [])}
                )
                options |= {"lab_reading": own} if prefix and own else own
            command(*arguments, **given, options=options)

        signature = inspect.signature(command, eval_str=True)
        parameters = [each for each in signature.parameters.values() if each.name != "options"]
        for model, prefix, panel in groups:
            parameters += [
                _parameter(prefix, name, field, panel) for name, field in model.model_fields.items()
            ]
        parameters.append(_keyword("description", Path, _DESCRIPTION))
        wrapper.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        wrapper.__annotations__ = {each.name: each.annotation for each in parameters}
        return wrapper

    return decorate


def _usage(prefix: str, name: str, field: FieldInfo) -> tuple[list[str], str, bool]:
    """Return an option's flags, what its value looks like, and whether it may be repeated."""
    usage: Any = field.json_schema_extra
    flags = [f"--{prefix}{flag}".replace("_", "-") for flag in usage["flags"] or [name]]
    return flags, usage["metavar"], usage["repeatable"]


def _parameter(prefix: str, name: str, field: FieldInfo, panel: str) -> inspect.Parameter:
    flags, metavar, repeatable = _usage(prefix, name, field)
    text = f"As {_usage('', name, field)[0][0]}." if prefix else field.description
    declaration = typer.Option(
        "/".join(flags), metavar=metavar or None, help=text, rich_help_panel=panel, show_default=False
    )
    return _keyword(f"_{prefix}{name}", list[str] if repeatable else _KINDS.get(metavar, str), declaration)


def _keyword(name: str, kind: Any, declaration: Any) -> inspect.Parameter:
    annotation = Annotated[kind | None, declaration]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def _read(model: type[Schema], prefix: str, values: dict[str, Any]) -> dict[str, Any]:
    """Return one group's values as a project holds them. A mistake is named by its flag."""
    usages = {name: _usage(prefix, name, model.model_fields[name]) for name in values}
    for name, (flags, metavar, _) in usages.items():
        if "=" in metavar:
            values[name] = _by_name(values[name], flags[0], metavar)
    if values:
        validated(model, values, spell=lambda key: usages[key.partition(".")[0].partition("[")[0]][0][0])
    return values


def _by_name(texts: list[str], flag: str, metavar: str) -> dict[str, str] | str:
    """Split each ``NAME=VALUE``. Where the name is optional, a single value stands for all."""
    pairs = {name.strip(): value.strip() for name, _, value in (text.rpartition("=") for text in texts)}
    if "" not in pairs:
        return pairs
    if not metavar.startswith("["):
        raise InputError(f"{flag} {pairs['']!r} must be written as {metavar}.")
    if len(texts) > 1:
        raise InputError(f"Give {flag} once for all tags, or as TAG=TIME for each of some, not both.")
    return pairs[""]
