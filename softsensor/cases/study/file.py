"""Reading a user's own plant from a TOML study file."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from softsensor.cases.study.definition import Study
from softsensor.cases.study.loop import DYNAMIC_TABLES, read_filters, read_loop, read_scenario
from softsensor.cases.study.models import Files, read_model
from softsensor.cases.study.tables import (
    MagnitudesTable,
    SelectionTable,
    StudyFile,
    about,
    require_known,
    sizes,
)
from softsensor.core.errors import InputError
from softsensor.core.files import PathLike
from softsensor.core.names import as_names, listing
from softsensor.core.schema import check_format, parse_toml, validated
from softsensor.datasets import make_calibration_set
from softsensor.plants import LinearPlant

_FORMAT = 1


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
    values = parse_toml(files.read(file.name), str(file))
    check_format(values, _FORMAT, str(file))
    tables = validated(StudyFile, values, str(file))
    try:
        return _study(tables, files, file.stem)
    except (InputError, FileNotFoundError) as error:
        raise (OSError if isinstance(error, OSError) else InputError)(f"{file}: {error}") from None


def _study(file: StudyFile, files: Files, stem: str) -> Study:
    plant = _plant(file, files)
    magnitudes, spans = _magnitudes(file.magnitudes, plant), _spans(file, plant)
    if plant.is_static and (needless := [key for key in DYNAMIC_TABLES if key in file.model_fields_set]):
        raise InputError(
            f"{needless[0]}: The model has steady gains only; remove this, or give a dynamic model."
        )
    setpoints, loop, tuning = magnitudes.pop("setpoints", None), None, None
    if not plant.is_static:
        loop, tuning = read_loop(file, files, plant)
        loop["setpoints"] = setpoints
    name, error = stem if file.name is None else file.name, file.model.error
    with about("model"):
        study = Study.from_plant(
            plant, spans=spans, name=name, loop=loop, tuning=tuning, model_error=error, **magnitudes
        )
    return replace(
        study,
        kalman=read_filters(file.kalman, study),
        scenario=read_scenario(file.scenario, study),
        selection=_selection(file.selection, study),
        sources=files.hashes,
    )


def _plant(file: StudyFile, files: Files) -> LinearPlant:
    # The model may supply the roles that are not named.
    roles = file.signals.model_dump(exclude_none=True)
    with about("signals"):
        as_names([name for names in roles.values() for name in names])
    plant = read_model(file.model, files, roles, file.time_unit)
    require_known("units", file.units, plant.signals, "signal")
    point = sizes("operating_point", file.operating_point, plant.signals, "signal")
    return replace(plant, operating_point=point, units=file.units)


def _magnitudes(table: MagnitudesTable, plant: LinearPlant) -> dict[str, Any]:
    outputs = sizes("magnitudes.outputs", table.outputs, plant.outputs, "output", complete=True)
    given = sizes(
        "magnitudes.disturbances", table.disturbances, plant.disturbances, "disturbance", complete=True
    )
    found = {
        "outputs": outputs,
        "disturbances": {name: size for name, size in given.items() if size},
        "noise": sizes("magnitudes.noise", table.noise, plant.measurements, "measurement", complete=True),
    }
    if table.setpoints is not None:
        found["setpoints"] = outputs | sizes("magnitudes.setpoints", table.setpoints, plant.outputs, "output")
    return found


def _spans(file: StudyFile, plant: LinearPlant) -> dict[str, float] | None:
    if file.calibration.spans is None:
        return None
    spans = sizes("calibration.spans", file.calibration.spans, plant.signals, "signal")
    with about("calibration.spans"):
        make_calibration_set(plant, "random", n_runs=1, spans=spans, random_state=0)
    return spans


def _selection(table: SelectionTable, study: Study) -> dict[str, Any]:
    plant = study.plant
    candidates = list(plant.measurements if table.measurements is None else table.measurements)
    # A candidate may be any signal, or a ratio of two such as "L/F".
    ratios = [name for name in candidates if any(_is_ratio(name, top, plant) for top in plant.signals)]
    require_known("selection.measurements", candidates, plant.signals + ratios, "signal")
    selection = {**study.selection, "measurements": candidates}
    for key, names, role in (
        ("noise", candidates, "candidate"),
        ("relative_noise", candidates, "candidate"),
        ("disturbances", plant.disturbances, "disturbance"),
        ("outputs", plant.outputs, "output"),
        ("inputs", plant.inputs, "input"),
    ):
        if (given := getattr(table, key)) is not None:
            selection[key] = sizes(f"selection.{key}", given, names, role)
    usual = {name: size for name, size in study.noise.items() if name in candidates}
    selection["noise"] = usual | selection["noise"]
    sized = selection["noise"] | selection["relative_noise"]
    if unsized := [name for name in candidates if name not in sized]:
        raise InputError(
            f"selection.noise: There is no value for {listing(unsized)}; give one for each candidate."
        )
    return selection


def _is_ratio(name: str, top: str, plant: LinearPlant) -> bool:
    return name.startswith(f"{top}/") and name[len(top) + 1 :] in plant.signals
