"""The tables of a project file, and writing them so that a person's comments and layout stay."""

import re
from collections.abc import Mapping
from typing import Any, Self

import tomlkit
from pydantic import Field, field_validator, model_validator
from tomlkit.items import AoT, InlineTable, Table

from softsensor.core.errors import InputError
from softsensor.core.schema import Names, Schema
from softsensor.preparation.exclusions import Exclusion
from softsensor.preparation.recipe import plain_values
from softsensor.project.options import DataOptions, FitOptions

FORMAT = 1
# The settings that only some estimators have.
ONLY_FOR = {"components": ("pls", "pcr"), "max_tags": ("sparse",), "signs": ("adaptive", "sparse", "fir")}
DEFAULT_ESTIMATOR = "adaptive"

_HINTS = """
# To leave something out, say what and why:
#
# [[exclude]]
# period = "2025-02-10..2025-02-14"
# tags = ["TI120"]       # without this line, whole rows
# reason = "Loose thermocouple"
#
# [[exclude]]
# sample = "S1234"       # its id, or its time
# reason = "Wrong bottle"
"""


class DataTable(DataOptions):
    """``[data]``: the files, and how they are read and prepared."""

    files: Names = Field(min_length=1)
    lab_files: Names | None = Field(None, alias="lab")


DATA_KEYS = [each.alias or name for name, each in DataTable.model_fields.items()]


class TargetTable(FitOptions):
    """``[target.NAME]``: one target's model, and the ``tags`` that it may use."""

    tags: Names | None = Field(None, min_length=1)

    @field_validator("bounds")
    @classmethod
    def _one_range(cls, given: Any) -> Any:
        if isinstance(given, dict):
            raise InputError('Give this target\'s own range, as "0..1".')
        return given

    def check_estimator(self) -> Self:
        """Refuse a setting that the estimator would pass over."""
        for name, able in ONLY_FOR.items():
            if getattr(self, name) and (self.estimator or DEFAULT_ESTIMATOR) not in able:
                flag = "sign" if name == "signs" else name.replace("_", "-")
                raise InputError(
                    f"--{flag} is for --estimator {' or '.join(able)}; choose that, or leave out {name}."
                )
        return self


class ProjectFile(Schema):
    """A whole file, less its format number."""

    data: DataTable
    exclude: list[Exclusion] = Field(default_factory=list)
    target: dict[str, TargetTable] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _explain_dots(cls, values: Any) -> Any:
        """TOML takes ``[target.AI101.PV]`` as one table inside another."""
        targets = values.get("target") if isinstance(values, dict) else None
        for name, table in targets.items() if isinstance(targets, dict) else ():
            for key, inner in table.items() if isinstance(table, dict) else ():
                if isinstance(inner, dict) and key not in TargetTable.model_fields and len(table) == 1:
                    raise InputError(
                        f'target.{name}: Put a name with a dot in quotes, as [target."{name}.{key}"].'
                    )
        return values

    def values(self) -> dict[str, Any]:
        """Return the keys that are set, as plain values."""
        data = _set_in(self.data)
        files = {key: data.pop(key) for key in ("files", "lab") if key in data}
        tables = {
            "exclude": list(map(_set_in, self.exclude)),
            "target": {n: _set_in(t) for n, t in self.target.items()},
        }
        return {"data": files | data, **{key: table for key, table in tables.items() if table}}


def _set_in(table: Schema) -> dict[str, Any]:
    return {
        type(table).model_fields[name].alias or name: _set_in(value)
        if isinstance(value, Schema)
        else _with_infinity(value)
        for name, value in table
        if value is not None and (value != "" or name != "reason")
    }


def _with_infinity(value: Any) -> Any:
    """Return plain values. TOML, unlike JSON, can write the open end of a range."""
    if isinstance(value, dict):
        return {key: _with_infinity(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_with_infinity, value))
    return value if isinstance(value, float) else plain_values(value)


def as_toml(new: ProjectFile, old: ProjectFile | None = None, text: str = "") -> str:
    """Return the text of a project. If it was loaded as ``old`` from ``text``, change only what differs."""
    if old is None:
        document = tomlkit.parse(f"format = {FORMAT}\n")
        _update(document, {}, new.values())
        return tomlkit.dumps(document) + _HINTS * (not new.exclude)
    document = tomlkit.parse(text)
    _update(document, old.values(), new.values())
    return re.sub(r"\r?\n", "\r\n" if "\r\n" in text else "\n", tomlkit.dumps(document))


def _update(table: Any, old: Mapping[str, Any], new: Mapping[str, Any], path: tuple[str, ...] = ()) -> None:
    for key in old.keys() - new.keys():
        del table[key]
    for key, value in new.items():
        if key not in old:
            # The comments below a table's last key are about what comes next, so they stay below.
            below = _take_last_comments(table)
            table[key] = _item(value, () if isinstance(table, InlineTable) else (*path, key))
            if below:
                _last_table(table).value.body.extend(below)
        elif isinstance(value, dict) and isinstance(old[key], dict):
            _update(table[key], old[key], value, (*path, key))
        elif isinstance(table[key], AoT) and value[: len(old[key])] == old[key]:
            for entry in _item(value[len(old[key]) :], (key,)):
                entry.trivia.indent = "\n"
                table[key].append(entry)
        elif old[key] != value:
            table[key] = _item(value, ())


def _last_table(table: Table) -> Table:
    """Return the table in which the text of ``table`` ends."""
    last = table.value.body[-1][1] if table.value.body else None
    return _last_table(last) if isinstance(last, Table) else table


def _take_last_comments(table: Any) -> list[Any]:
    body = _last_table(table).value.body if isinstance(table, Table) else []
    below: list[Any] = []
    while body and body[-1][0] is None:
        below.insert(0, body.pop())
    return below


def _item(value: Any, path: tuple[str, ...]) -> Any:
    """Return the data, each exclusion and each target under headings, and all else on one line."""
    if path == ("exclude",):
        return AoT([tomlkit.item(each) for each in value])
    if isinstance(value, list):
        return [_item(each, ()) for each in value]
    if not isinstance(value, dict):
        return value
    has_heading = len(path) == 1 or (len(path) == 2 and path[0] == "target")
    table = tomlkit.table(is_super_table=path == ("target",)) if has_heading else tomlkit.inline_table()
    for key, each in value.items():
        table[key] = _item(each, (*path, key) if has_heading else ())
    return table
