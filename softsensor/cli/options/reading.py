"""The options for reading and preparing data, which every command that takes a file shares.

A command declares its own file arguments and a keyword-only ``reading: Reading``::

    @reads_data
    def fit(data: DataFiles, lab: LabFiles = None, *, reading: Reading) -> None:
        prepared = reading.prepare(data, lab, targets=["xB"])
"""

import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from softsensor.core.errors import InputError
from softsensor.historian.options import OPTION_NAMES, ReadOptions

if TYPE_CHECKING:
    from softsensor.historian import PreparedData

DataFiles = Annotated[
    list[Path], typer.Argument(metavar="DATA", help="Historian exports: files, a folder or a glob.")
]
LabFiles = Annotated[
    list[Path] | None,
    typer.Option("--lab", metavar="FILE", help="Laboratory results. Repeat it for several files."),
]


@dataclass(frozen=True)
class _Option:
    name: str
    kind: Any
    metavar: str | None
    help: str
    flags: tuple[str, ...] = ()


_PREPARING = (
    _Option("every", str, "STEP", "Spacing of the rows, such as 5min. By default the data's own."),
    _Option("hold", str, "TIME", "The longest that a value is carried forward, such as 2h."),
    _Option("start", str, "TIME", "First time to use, such as 2024-03-01."),
    _Option("end", str, "TIME", "Last time to use."),
    _Option("tags", list[str], "NAME", "Use only this tag; * is a wildcard. Repeatable.", ("tag",)),
    _Option("exclude_tags", list[str], "NAME", "Leave out this tag. Repeatable.", ("exclude-tag",)),
    _Option("exclude_periods", list[str], "FROM..TO", "Leave out a period. Repeatable.", ("exclude-period",)),
    _Option("where", list[str], "RULE", "Keep rows where 'Feed > 10' or 'Pump == ON'. Repeatable."),
    _Option("limits", list[str], "TAG=LOW..HIGH", "Reject values outside these. Repeatable.", ("limit",)),
    _Option("held", bool, None, "Whether the target is a held analyser value.", ("held", "not-held")),
    _Option("steady_only", bool, None, "Use only samples taken in steady operation."),
)


def _reading_option(name: str) -> _Option:
    field = ReadOptions.model_fields[name]
    usage: Any = field.json_schema_extra
    kind = list[str] if usage["repeatable"] else {"N": int, "": bool}.get(usage["metavar"], str)
    return _Option(name, kind, usage["metavar"] or None, field.description or "", tuple(usage["flags"]))


_READING = tuple(map(_reading_option, OPTION_NAMES))
_GROUPS = (
    ("preparing", _PREPARING, "", "Preparing the data"),
    ("data", _READING, "", "Reading the data (detected unless given)"),
    ("lab", _READING, "lab-", "Reading the laboratory file (detected unless given)"),
)
_DESCRIPTION = inspect.Parameter(
    "description",
    inspect.Parameter.KEYWORD_ONLY,
    default=None,
    annotation=Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Read the files as this says; 'inspect --save-description' writes one.",
            rich_help_panel=_GROUPS[1][3],
            show_default=False,
        ),
    ],
)


@dataclass(frozen=True)
class Reading:
    """The options that the user gave, by the names that ``softsensor.historian.prepare`` takes."""

    preparing: dict[str, Any] = field(default_factory=dict)
    data: dict[str, Any] = field(default_factory=dict)
    lab: dict[str, Any] = field(default_factory=dict)
    description: Path | None = None

    def prepare(
        self, data: Path | Sequence[Path], lab: Path | Sequence[Path] | None = None, **settings: Any
    ) -> "PreparedData":
        """Read and prepare the files. ``settings``, such as ``targets``, yield to the user's options."""
        from softsensor.historian import prepare

        return prepare(
            data,
            lab or None,
            reading=self.data,
            lab_reading=self.lab,
            description=self.description,
            **settings | self.preparing,
        )


def reads_data(command: Callable[..., None]) -> Callable[..., None]:
    """Give a Typer command the shared options, and pass them to it as one ``reading`` argument."""

    @functools.wraps(command)
    def wrapper(*arguments: Any, **given: Any) -> None:
        groups = {}
        for group, options, _, _ in _GROUPS:
            values = {option.name: given.pop(f"{group}__{option.name}", None) for option in options}
            groups[group] = {name: value for name, value in values.items() if value not in (None, [])}
        if "limits" in groups["preparing"]:
            groups["preparing"]["limits"] = dict(map(_limit, groups["preparing"]["limits"]))
        description = given.pop("description", None)
        command(*arguments, **given, reading=Reading(**groups, description=description))

    signature = inspect.signature(command, eval_str=True)
    parameters = [each for each in signature.parameters.values() if each.name != "reading"]
    parameters.append(_DESCRIPTION)
    for group, options, prefix, panel in _GROUPS:
        parameters += [_parameter(group, option, prefix, panel) for option in options]
    wrapper.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {each.name: each.annotation for each in parameters}
    return wrapper


def _parameter(group: str, option: _Option, prefix: str, panel: str) -> inspect.Parameter:
    flags = option.flags or (option.name.replace("_", "-"),)
    declaration = typer.Option(
        "/".join(f"--{prefix}{flag}" for flag in flags),
        metavar=option.metavar,
        help=f"As --{flags[0]}." if prefix else option.help,
        rich_help_panel=panel,
        show_default=False,
    )
    return inspect.Parameter(
        f"{group}__{option.name}",
        inspect.Parameter.KEYWORD_ONLY,
        default=None,
        annotation=Annotated[option.kind | None, declaration],
    )


def _limit(text: str) -> tuple[str, tuple[float | None, float | None]]:
    name, _, limits = text.rpartition("=")
    try:
        low, high = (float(limit) if limit.strip() else None for limit in limits.split(".."))
    except ValueError:
        name = ""
    if not name:
        raise InputError(f"--limit {text!r} must be written as TAG=LOW..HIGH, such as 'TI101=20..180'.")
    return name.strip(), (low, high)
