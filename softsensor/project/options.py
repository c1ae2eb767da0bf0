"""The options for preparing data and for a target's sensor, as keys of a project and as flags of a command.

The command line is built from this module, so it imports no numerical library.
"""

import re
from typing import Annotated, Any, Literal, TypeAlias

from pydantic import AfterValidator, BeforeValidator, FiniteFloat, ValidationInfo

from softsensor.core.errors import InputError
from softsensor.core.schema import Names, Schema, Text, read_range
from softsensor.historian.options import ReadOptions, option

_SIGNS = {"+": 1, "+1": 1, "1": 1, "-": -1, "-1": -1}


def _checked_range(given: Any) -> Any:
    read_range(given, "A range")
    return given


def _checked_duration(given: str, info: ValidationInfo) -> str:
    from softsensor.historian.timestamps.microseconds import duration

    duration(given, info.field_name or "", allow_zero=info.field_name != "every")
    return given


def _rows_or_duration(given: int | str, info: ValidationInfo) -> int | str:
    """Take a bare number as a count of rows."""
    return int(given) if str(given).isdecimal() else _checked_duration(str(given), info)


def _checked_moment(given: str) -> str:
    if not re.match(r"\s*(\d+\s*$|\d{4}-\d\d?-\d\d?($|[ T]))", given):
        raise InputError(f"{given!r} is not a time; write it as 2024-03-01 or '2024-03-01 08:00'.")
    return given


def _checked_checks(given: list[str]) -> list[str]:
    from softsensor.core.names import positions
    from softsensor.online.settings import CHECKS

    names = [name.lower() for name in given if name.lower() != "none"]
    positions(names, CHECKS, "check")
    return names


def _sign(given: Any) -> int:
    if str(given).strip() not in _SIGNS:
        raise InputError(f"A sign is + or -, not {given!r}.")
    return _SIGNS[str(given).strip()]


def _no_dots(given: Any) -> Any:
    if isinstance(given, dict):
        raise InputError('Put a name with a dot in quotes, as { "TI101.PV" = "20..180" }.')
    return given


def _as_lists(given: Any) -> Any:
    """Take Python's ``(low, high)`` as a file would have it."""
    return "..".join("" if end is None else str(end) for end in given) if isinstance(given, tuple) else given


Range: TypeAlias = Annotated[str | list[float], BeforeValidator(_as_lists), AfterValidator(_checked_range)]
NamedRanges: TypeAlias = dict[str, Annotated[Range, BeforeValidator(_no_dots)]]
Duration: TypeAlias = Annotated[str, AfterValidator(_checked_duration)]
Length: TypeAlias = Annotated[int | str, AfterValidator(_rows_or_duration)]
Moment: TypeAlias = Annotated[Text, AfterValidator(_checked_moment)]
Kind: TypeAlias = Annotated[
    Literal["adaptive", "sparse", "fir", "pls", "pcr", "kalman"],
    BeforeValidator(lambda given: given.lower() if isinstance(given, str) else given),
]


class PreparingOptions(Schema):
    """The options of :func:`~softsensor.historian.prepare` that choose and arrange the data."""

    every: Duration | None = option("STEP", "Spacing of the rows, such as 5min. By default the data's own.")
    hold: Duration | None = option("TIME", "The longest that a value is carried forward, such as 2h.")
    start: Moment | None = option("TIME", "First time to use, such as 2024-03-01.")
    end: Moment | None = option("TIME", "Last time to use.")
    tags: Names | None = option("NAME", "Use only this tag; * is a wildcard.", "tag", repeatable=True)
    exclude_tags: Names | None = option("NAME", "Leave out this tag.", "exclude-tag", repeatable=True)
    exclude_periods: Names | None = option(
        "FROM..TO", "Leave out a period.", "exclude-period", repeatable=True
    )
    where: Names | None = option("RULE", "Keep rows where 'Feed > 10' or 'Pump == ON'.", repeatable=True)
    limits: NamedRanges | None = option(
        "TAG=LOW..HIGH", "Reject values outside these.", "limit", repeatable=True
    )
    held: bool | None = option("", "Whether the target is a held analyser value.", "held", "not-held")
    steady_only: bool | None = option("", "Use only samples taken in steady operation.")


class DataOptions(PreparingOptions, ReadOptions):
    """All that can be said about reading and preparing files. The reading options are the data's own."""

    lab_reading: ReadOptions | None = None
    description: str | None = None

    def for_prepare(self) -> dict[str, Any]:
        """Return those that are set, as the arguments of ``prepare``."""
        names = (*PreparingOptions.model_fields, "lab_reading", "description")
        own = {name: value for name in names if (value := getattr(self, name)) is not None}
        if self.limits is not None:
            own["limits"] = {name: _ends(each) for name, each in self.limits.items()}
        return own | {"reading": self.given()}


class CheckOptions(Schema):
    """The settings that can also be changed in a fitted sensor."""

    bounds: Range | dict[str, Range] | None = option(
        "TARGET=LOW..HIGH", "Keep the estimate and its interval within these.", repeatable=True
    )
    tag_limits: NamedRanges | None = option(
        "TAG=LOW..HIGH", "Outside these, the status is not Good.", repeatable=True
    )
    freeze_limit: Length | dict[str, Length] | None = option(
        "[TAG=]TIME", "How long a tag may keep one value, such as 12h.", repeatable=True
    )
    lab_timeout: Length | None = option("TIME", "Results are overdue this long after the last sample.")
    checks_off: Annotated[Names, AfterValidator(_checked_checks)] | None = option(
        "CHECK",
        "Switch off range, frozen, consistency, shutdown, laboratory, or overdue (to run without a "
        "laboratory); none switches all on.",
        "check-off",
        repeatable=True,
    )

    def for_sensor(self) -> dict[str, Any]:
        """Return those that are set, as the arguments of ``SoftSensor``."""
        given = {
            name: value for name in CheckOptions.model_fields if (value := getattr(self, name)) is not None
        }
        for name in given.keys() & {"bounds", "tag_limits"}:
            ranges = given[name]
            given[name] = (
                {key: _ends(each) for key, each in ranges.items()}
                if isinstance(ranges, dict)
                else _ends(ranges)
            )
        return given | ({"checks_off": tuple(self.checks_off)} if self.checks_off is not None else {})


class TrialOptions(CheckOptions):
    """The settings that hold for every estimator in a comparison."""

    lab_delay: Length | None = option("DELAY", "From sampling to result: rows, or a time such as 2h.")
    signs: dict[str, Annotated[int, BeforeValidator(_sign)]] | None = option(
        "TAG=+|-", "Fix the sign of a tag's steady gain.", "sign", repeatable=True
    )


class FitOptions(TrialOptions):
    """Every setting of ``fit``."""

    estimator: Kind | None = option(
        "KIND",
        "adaptive (the default), sparse, fir, pls, pcr or kalman; softsensor compare shows which suits.",
    )
    components: int | None = option("N", "For pls and pcr. By default chosen by validation.", ge=1)
    max_tags: int | None = option("N", "For sparse: the most tags to use, 5 by default.", ge=1)
    shortlist: bool | None = option("", "First drop the tags that seem unrelated to the targets.")
    coverage: FiniteFloat | None = option(
        "SHARE", "Share of the results that the intervals should hold, 0.9 by default.", gt=0, lt=1
    )


def _ends(given: Any) -> tuple[float | None, float | None]:
    low, high = (end if abs(end) < float("inf") else None for end in read_range(given, "A range"))
    return low, high
