"""What a fitted sensor keeps of its training files, so that later exports are read the same way."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from datetime import tzinfo
from typing import Any

import numpy as np

from softsensor.core.errors import InputError
from softsensor.historian.description import Role, TableDescription
from softsensor.historian.signals import Export, fold
from softsensor.historian.timestamps.zone_names import zone_name
from softsensor.historian.vocabulary import same_unit

FORMAT = 1


@dataclass(frozen=True)
class Recipe:
    """The plain values behind ``PreparedData.recipe``.

    ``options`` are those of :func:`prepare` that still apply in service, and ``reading`` and ``lab_reading``
    the reading options that the user gave. ``data`` and ``lab`` describe the files. ``signals`` gives the
    name in the files and the unit of each tag and target.
    """

    options: dict[str, Any] = field(default_factory=dict)
    reading: dict[str, Any] = field(default_factory=dict)
    lab_reading: dict[str, Any] = field(default_factory=dict)
    data: list[dict[str, Any]] = field(default_factory=list)
    lab: list[dict[str, Any]] = field(default_factory=list)
    signals: dict[str, dict[str, str]] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """Return the recipe as values that JSON can hold."""
        return {"format": FORMAT, **_plain(asdict(self))}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any] | None) -> "Recipe":
        """Return the recipe that :meth:`to_dict` stored, or an empty one for None."""
        values = dict(stored or {"format": FORMAT})
        if (number := values.pop("format", None)) != FORMAT:
            raise InputError(
                f"The sensor describes its files in format {number!r}, and this version reads format "
                f"{FORMAT}. Upgrade softsensor, or fit the sensor again."
            )
        kinds = {name: type(empty) for name, empty in asdict(cls()).items()}
        if wrong := [name for name, value in values.items() if type(value) is not kinds.get(name)]:
            raise InputError(
                f"The sensor's description of its files is damaged at {wrong[0]!r}. Fit it again."
            )
        return cls(**values)

    def as_trained(self, export: Export, numeric: list[str]) -> Export:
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


def fitted_to_sensor(
    export: Export, *, names: Sequence[str], wall_clock: bool
) -> tuple[TableDescription, ...]:
    """Return an export's descriptions, corrected for a sensor that keeps none of its own.

    Such a sensor was fitted in Python or by release 0.1. It may use a column that detection passes over, such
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


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(name): _plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple | set | np.ndarray):
        return [_plain(each) for each in value]
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if isinstance(value, float) and not np.isfinite(value):
        return None
    value = zone_name(value) if isinstance(value, tzinfo) else value
    return value if isinstance(value, str | int | float | None) else str(value)
