"""What a fitted sensor keeps of its training files, so that later exports are read the same way."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from functools import partial
from typing import Any

import numpy as np

from softsensor.core.errors import warn_of
from softsensor.historian.description import (
    Description,
    DescriptionLike,
    Role,
    TableDescription,
    as_description,
)
from softsensor.historian.files.sources import Source
from softsensor.historian.loading import SourceReading, load_both
from softsensor.historian.options import Options, read_options
from softsensor.historian.sheet_reading import Known
from softsensor.historian.signals import Export, fold
from softsensor.historian.timestamps.zone_names import zone_name
from softsensor.historian.vocabulary import same_unit


@dataclass(frozen=True)
class Recipe:
    """Plain values: the reading options that the user gave, and the descriptions of the files.

    ``signals`` gives the name in the files and the unit of each tag and target.
    """

    reading: dict[str, Any] = field(default_factory=dict)
    lab_reading: dict[str, Any] = field(default_factory=dict)
    data: list[dict[str, Any]] = field(default_factory=list)
    lab: list[dict[str, Any]] = field(default_factory=list)
    signals: dict[str, dict[str, str]] = field(default_factory=dict)

    @classmethod
    def of(
        cls, readings: Sequence[SourceReading], used: Description, signals: Mapping[str, tuple[str, str]]
    ) -> "Recipe":
        """Keep how the data and the results were read, and each signal's name in the files and its unit."""
        options = [each.options.given() for each in readings]
        tables = [[each.to_dict() for each in part if each.kind != "frame"] for part in (used.data, used.lab)]
        names = {given: {"name": name, "unit": unit} for given, (name, unit) in signals.items()}
        return cls(*plain_values([*options, *tables, names]))

    def readings(
        self, reading: Options | None, lab_reading: Options | None, described: Description
    ) -> list[SourceReading]:
        """Return how to read the data and the results: by the user's description, or else as in training."""
        remembered = Description.from_dict({"data": self.data, "lab": self.lab})
        return [
            SourceReading(read_options(given, lab=lab), Known(own or kept, earlier, edited=bool(own)))
            for lab, given, own, kept, earlier in (
                (False, reading, described.data, remembered.data, self.reading),
                (True, lab_reading, described.lab, remembered.lab, self.lab_reading),
            )
        ]

    def load(
        self,
        data: Source,
        lab: Source | None = None,
        *,
        targets: Sequence[str] = (),
        tags: Sequence[str] = (),
        wall_clock: bool = False,
        follows: tuple[int, int] | None = None,
        reading: Options | None = None,
        lab_reading: Options | None = None,
        description: DescriptionLike | None = None,
    ) -> tuple[Export, Export | None]:
        """Read an export and its results as the training files were read, however little they hold.

        ``tags`` and ``targets`` get their names from training, and any text in them is error text.
        ``wall_clock`` says that the training times had no zone, which matters only if there were no files.
        ``follows`` is the last time that the sensor has seen and its rows' spacing, both in microseconds, if
        the export is to carry on from there.
        """
        readings = self.readings(reading, lab_reading, as_description(description))
        readings = [replace(each, follows=follows) for each in readings]
        if not self.data and description is None:
            readings = [
                replace(each, amend=partial(_fitted_to_sensor, names=names, wall_clock=wall_clock))
                for each, names in zip(readings, ([*tags, *targets], targets), strict=True)
            ]
        process, results = load_both(data, lab, list(targets), *readings, allow_empty=True)
        warnings = warnings_of(process, results)
        process = self._as_trained(process, list(dict.fromkeys([*tags, *targets, *self.signals])))
        results = results and self._as_trained(results, list(targets))
        for name in targets if results else ():
            unit = self.signals.get(name, {}).get("unit", "")
            if results and name in results.signals and not same_unit(unit, own := results.signals[name].unit):
                warnings.append(
                    f"The results of {name!r} are in {own}, not in {unit} as in training, and were left out."
                )
                del results.signals[name]
        warn_of(warnings, stacklevel=2)
        if not process.has_rows() and results and results.has_rows():
            process = replace(process, timed=results.timed, zone=results.zone)
        return process, results

    def _as_trained(self, export: Export, numeric: list[str]) -> Export:
        """Return an export in which the tags and targets ``numeric`` have their names from training."""
        signals = dict(export.signals)
        for given in numeric:
            found = self._find(given, export)
            if not export.followed:
                # The spelling may have changed with the layout.
                found = found or export.matches(given)
            elif given in self.signals:
                # Today's only "Bottom|Sulphur" must not pass for the "Sulphur" of another sample point.
                for name in set(export.matches(given)) - set(found) - set(numeric):
                    signals.pop(name, None)
            else:
                found = export.matches(given)
            if len(found) == 1:
                signals.pop(found[0], None)
                signals[given] = export.signals[found[0]].as_numbers()
        return replace(export, signals=signals)

    def _find(self, given: str, export: Export) -> list[str]:
        """Return the signal of that name, though its unit may have joined the name or left it."""
        trained = self.signals.get(given, {})
        name, unit = fold(trained.get("name", given)), trained.get("unit", "")
        return [
            own
            for own, signal in export.signals.items()
            if name in (fold(own), fold(f"{own} [{signal.unit}]"))
            or (fold(own) == fold(f"{name} [{signal.unit}]") and same_unit(unit, signal.unit))
        ]


def warnings_of(process: Export, results: Export | None) -> list[str]:
    """Return the notes on both exports that a user must not miss."""
    return [*process.warnings, *(results.warnings if results else ())]


def _fitted_to_sensor(
    export: Export, *, names: Sequence[str], wall_clock: bool
) -> tuple[TableDescription, ...]:
    """Return an export's descriptions, corrected for a sensor that keeps none of its own.

    Such a sensor was fitted to data frames. It may use a column that detection passes over, such
    as a counter, or know "% Solids" as "Solids". If it runs on the ``wall_clock``, local times stay unzoned.
    """
    missing = {fold(name): name for name in names if not export.matches(name)}

    def corrected(table: TableDescription) -> TableDescription:
        changes: dict[int, dict[str, Any]] = {i: {} for i in range(len(table.columns))}
        for i, column in enumerate(table.columns):
            if wall_clock and not table.timezone:
                changes[i] |= {"zone": ""} if "/" in column.zone else {}
                changes[i] |= {"role": Role.IGNORED, "of": ()} if column.role is Role.UTC_OFFSET else {}
            name = missing.get(fold(column.name)) or missing.get(fold(column.name.lstrip("% ")))
            if name and column.role in (Role.IGNORED, Role.UTC_OFFSET, Role.QUALITY, Role.VALUE):
                changes[i] |= {"name": name, "role": Role.VALUE, "of": (), "good": (), "format": ""}
        return table.changed(changes)

    return tuple(each if each.kind == "frame" else corrected(each) for each in export.descriptions)


def plain_values(value: Any) -> Any:
    """Return options as values that JSON can hold."""
    if isinstance(value, Mapping):
        return {str(name): plain_values(each) for name, each in value.items()}
    if isinstance(value, list | tuple | set | np.ndarray):
        return [plain_values(each) for each in value]
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if isinstance(value, float) and not np.isfinite(value):
        return None
    value = zone_name(value) if isinstance(value, tzinfo) else value
    return value if isinstance(value, str | int | float | None) else str(value)
