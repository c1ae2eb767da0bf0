"""Reading a user's own plant from a TOML study file."""

import tomllib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from softsensor.cases.study.definition import MODEL_ERROR, Study
from softsensor.cases.study.loop import DYNAMIC_TABLES, read_filters, read_loop, read_scenario
from softsensor.cases.study.models import Files, read_model
from softsensor.cases.study.toml_table import TomlTable
from softsensor.core.errors import InputError
from softsensor.core.files import PathLike
from softsensor.core.names import as_names, listing
from softsensor.datasets import make_calibration_set
from softsensor.plants import LinearPlant

_FORMAT = 1
_ROLES = ("inputs", "disturbances", "measurements", "outputs")
_KEYS = ("format", "name", "time_unit", "model", "signals", "operating_point", "units", "magnitudes")


def load_study(path: PathLike) -> Study:
    """Read a study file, and the model files that it names.

    The format is described in ``docs/reference/study-files.md``.

    Parameters
    ----------
    path : str or Path
        A TOML file. The paths in it start from its folder.

    Returns
    -------
    Study

    Raises
    ------
    InputError
        For a mistake in the file; the message names its key.
    OSError
        If a file cannot be read.

    See Also
    --------
    Study.from_plant : The same from Python.

    Examples
    --------
    >>> load_study("datasets/study/shell.toml").plant.outputs
    ['top_end_point', 'side_end_point']
    """
    file = Path(path)
    files = Files(file.parent)
    content = files.read(file.name)
    try:
        return _study(TomlTable(_parsed(content)), files, file.stem)
    except (InputError, FileNotFoundError) as error:
        raise (OSError if isinstance(error, OSError) else InputError)(f"{file}: {error}") from None


def _parsed(content: bytes) -> dict[str, Any]:
    try:
        return tomllib.loads(content.decode("utf-8-sig"))
    except UnicodeDecodeError:
        raise InputError("A study file is TOML text in UTF-8, and this is not; save it as that.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"This is not valid TOML: {error}.") from None


def _study(root: TomlTable, files: Files, stem: str) -> Study:
    version = root.get("format", int, f"format = {_FORMAT} on the first line")
    if version != _FORMAT:
        raise root.error("format", f"This version reads format {_FORMAT}, not {version}; upgrade softsensor.")
    root.allow([*_KEYS, "calibration", "selection", *DYNAMIC_TABLES])
    plant = _plant(root, files, _roles(root.table("signals")))
    sizes, noise = _magnitudes(root.table("magnitudes"), {role: getattr(plant, role) for role in _ROLES})
    spans = _spans(root.table("calibration", {}), plant)
    if plant.is_static and (needless := [key for key in DYNAMIC_TABLES if key in root]):
        problem = "The model has steady gains only; remove this, or give a dynamic model."
        raise root.error(needless[0], problem)
    name, setpoints, loop, tuning = root.text("name", stem), sizes.pop("setpoints", None), None, None
    if not plant.is_static:
        loop, tuning = read_loop(root, files, plant)
        loop["setpoints"] = setpoints
    error = root.table("model").number("error", MODEL_ERROR)
    with root.about("model"):
        study = Study.from_plant(
            plant, noise=noise, spans=spans, name=name, loop=loop, tuning=tuning, model_error=error, **sizes
        )
    return replace(
        study,
        kalman=read_filters(root.table("kalman", {}), study),
        scenario=read_scenario(root.table("scenario", {}), study),
        selection=_selection(root.table("selection", {}), study),
        sources=files.hashes,
    )


def _roles(table: TomlTable) -> dict[str, list[str]]:
    """Return the signals of the roles that are named. The model may supply the others."""
    table.allow(_ROLES)
    roles = {role: table.names(role) for role in _ROLES if role in table or role in ("inputs", "outputs")}
    for role, names in roles.items():
        if not names and role != "disturbances":
            raise table.error(role, "The list is empty; name at least one signal.")
    with table.about():
        as_names([name for names in roles.values() for name in names])
    return roles


def _magnitudes(table: TomlTable, roles: Mapping[str, list[str]]) -> tuple[dict[str, Any], dict[str, float]]:
    """Return the sizes of the outputs, disturbances and setpoints; and those of the noise."""
    table.allow(["outputs", "disturbances", "setpoints", "noise"])
    sizes = {"outputs": table.sizes("outputs", roles["outputs"], "output", complete=True), "disturbances": {}}
    if roles["disturbances"] or "disturbances" in table:
        given = table.sizes(
            "disturbances", roles["disturbances"], "disturbance", complete=True, sign="non-negative"
        )
        sizes["disturbances"] = {name: size for name, size in given.items() if size}
    if "setpoints" in table:
        given = table.sizes("setpoints", roles["outputs"], "output", sign="non-negative")
        sizes["setpoints"] = sizes["outputs"] | given
    return sizes, table.sizes("noise", roles["measurements"], "measurement", complete=True)


def _spans(table: TomlTable, plant: LinearPlant) -> dict[str, float] | None:
    if "spans" not in table.allow(["spans"]):
        return None
    if not table.table("spans").values:
        raise table.error("spans", "The table is empty; name at least one signal to vary.")
    spans = table.sizes("spans", plant.signals, "signal")
    with table.about("spans"):
        make_calibration_set(plant, "random", n_runs=1, spans=spans, random_state=0)
    return spans


def _plant(root: TomlTable, files: Files, roles: Mapping[str, list[str]]) -> LinearPlant:
    plant = read_model(root.table("model"), files, roles, root.text("time_unit", "min"))
    signals, point = plant.signals, {}
    if root.table("operating_point", {}).values:
        point = root.sizes("operating_point", signals, "signal", sign="any")
    labels = root.table("units", {}).spread().allow(signals, "signal")
    units = {name: labels.text(name) for name in labels.values}
    return replace(plant, operating_point=point, units=units)


def _selection(table: TomlTable, study: Study) -> dict[str, Any]:
    plant = study.plant
    table.allow(["measurements", "noise", "relative_noise", "disturbances", "outputs", "inputs"])
    candidates = table.names("measurements", plant.measurements)
    # A candidate may be any signal, or a ratio of two such as "L/F".
    ratios = [name for name in candidates if any(_is_ratio(name, top, plant) for top in plant.signals)]
    table.names("measurements", plant.measurements, plant.signals + ratios)
    selection = {
        **study.selection,
        "measurements": candidates,
        "noise": {name: size for name, size in study.noise.items() if name in candidates},
        "relative_noise": {},
    }
    for key, names, role in (
        ("relative_noise", candidates, "candidate"),
        ("disturbances", plant.disturbances, "disturbance"),
        ("outputs", plant.outputs, "output"),
        ("inputs", plant.inputs, "input"),
    ):
        if key in table:
            selection[key] = table.sizes(key, names, role)
    if "noise" in table:
        selection["noise"] |= table.sizes("noise", candidates, "candidate")
    if unsized := [
        name for name in candidates if name not in selection["noise"] | selection["relative_noise"]
    ]:
        raise table.error("noise", f"There is no value for {listing(unsized)}; give one for each candidate.")
    return selection


def _is_ratio(name: str, top: str, plant: LinearPlant) -> bool:
    return name.startswith(f"{top}/") and name[len(top) + 1 :] in plant.signals
