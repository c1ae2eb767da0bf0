"""The options for a sensor's bounds, limits and checks, which ``compare``, ``fit`` and ``predict`` share."""

import math
import re
from typing import TYPE_CHECKING, Annotated

import typer

from softsensor.cli.options.targets import read_delay
from softsensor.core.errors import InputError

if TYPE_CHECKING:
    from softsensor.comparison.on_data.settings import SensorSettings

_PANEL = "Bounds, limits and checks"
_NUMBER = r"[-+]?(?:\d+(?:\.\d+)?|\.\d+)(?:[eE][-+]?\d+)?|[-+]?inf"
_RANGE = re.compile(rf"(.+)=\s*({_NUMBER})?\s*\.\.\s*({_NUMBER})?\s*", re.DOTALL)
_SIGNS = {"+": 1, "+1": 1, "-": -1, "-1": -1}


def _option(flag: str, metavar: str, help: str) -> typer.models.OptionInfo:
    return typer.Option(flag, metavar=metavar, help=help, rich_help_panel=_PANEL, show_default=False)


Bounds = Annotated[
    list[str] | None,
    _option("--bounds", "TARGET=LOW..HIGH", "Keep the estimate and its interval within these. Repeatable."),
]
TagLimits = Annotated[
    list[str] | None,
    _option("--tag-limits", "TAG=LOW..HIGH", "Outside these, the status is not Good. Repeatable."),
]
FreezeLimits = Annotated[
    list[str] | None,
    _option("--freeze-limit", "[TAG=]TIME", "How long a tag may keep one value, such as 12h. Repeatable."),
]
LabTimeout = Annotated[
    str | None, _option("--lab-timeout", "TIME", "Results are overdue this long after the last sample.")
]
ChecksOff = Annotated[
    list[str] | None,
    _option(
        "--check-off",
        "CHECK",
        "Switch off range, frozen, consistency, shutdown, laboratory, or overdue (to run without a "
        "laboratory). Repeatable; none switches all on.",
    ),
]
Signs = Annotated[
    list[str] | None, _option("--sign", "TAG=+|-", "Fix the sign of a tag's steady gain. Repeatable.")
]


def read_settings(
    bounds: list[str] | None,
    tag_limits: list[str] | None,
    freeze_limits: list[str] | None,
    lab_timeout: str | None,
    checks_off: list[str] | None,
    signs: list[str] | None = None,
) -> "SensorSettings":
    """Return the settings that the options spell."""
    from softsensor.comparison.on_data.settings import SensorSettings

    return SensorSettings(
        bounds=dict(_range(text, "--bounds") for text in bounds or ()),
        tag_limits=dict(_range(text, "--tag-limits") for text in tag_limits or ()),
        freeze_limit=_freeze_limit(freeze_limits or []),
        lab_timeout=read_delay(lab_timeout),
        checks_off=tuple(name.lower() for name in checks_off or () if name.lower() != "none"),
        signs=dict(map(_sign, signs or ())),
    )


def _range(text: str, flag: str) -> tuple[str, tuple[float | None, float | None]]:
    found = _RANGE.fullmatch(text)
    if found is None:
        raise InputError(f"{flag} {text!r} must be written as NAME=LOW..HIGH, such as 'xB=0..1' or 'xB=0..'.")
    low, high = (float(end) if end and math.isfinite(float(end)) else None for end in found.groups()[1:])
    return found[1].strip(), (low, high)


def _freeze_limit(texts: list[str]) -> int | str | dict[str, int | str] | None:
    parts = [text.rpartition("=") for text in texts]
    limits = {tag.strip(): int(limit) if limit.isdecimal() else limit for tag, _, limit in parts}
    if "" in limits and len(texts) > 1:
        raise InputError("Give --freeze-limit once for all tags, or as TAG=TIME for each of some, not both.")
    return limits.get("", limits or None)


def _sign(text: str) -> tuple[str, int]:
    tag, _, sign = text.rpartition("=")
    if not tag or sign.strip() not in _SIGNS:
        raise InputError(f"--sign {text!r} must be written as TAG=+ or TAG=-.")
    return tag.strip(), _SIGNS[sign.strip()]
