"""The tables of a study file that need dynamics: the loop, its controller, the filters and the scenario."""

from collections.abc import Mapping
from typing import Any

from softsensor.cases.study.definition import Scenario, Study
from softsensor.cases.study.models import Files, read_system
from softsensor.cases.study.tables import (
    BiasTable,
    KalmanTable,
    LoopTable,
    ScenarioTable,
    StudyFile,
    TuningTable,
    WeightTable,
    about,
    require_known,
    sizes,
)
from softsensor.core.errors import InputError
from softsensor.plants import LinearPlant
from softsensor.robust import PID, BiasUpdate, EstimatorLoop
from softsensor.robust.loop.weights import transfer_function

DYNAMIC_TABLES = ("loop", "controller", "tuning", "bias_update", "kalman", "scenario")


def read_loop(file: StudyFile, files: Files, plant: LinearPlant) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the ``loop`` and the ``tuning`` of ``Study.from_plant``."""
    settings = _loop_settings(file.loop, plant)
    with about("loop"):
        EstimatorLoop(plant, **settings)
    if file.bias_update is not None:
        settings["bias_update"] = _built("bias_update", file.bias_update, plant.outputs, "output")
        with about("bias_update"):
            EstimatorLoop(plant, **settings)
    if file.controller is None:
        return settings, _tuning(file.tuning, plant)
    if "tuning" in file.model_fields_set:
        raise InputError("tuning: The file gives a controller, so nothing is tuned; remove one of them.")
    controller = _controller(file, files, plant)
    with about("controller"):
        EstimatorLoop(plant, controller, **settings)
    return settings | {"controller": controller}, {}


def _loop_settings(table: LoopTable, plant: LinearPlant) -> dict[str, Any]:
    weights = {
        "input_uncertainty": (plant.inputs, "input"),
        "sensor_uncertainty": (plant.measurements, "measurement"),
        "noise": (plant.measurements, "measurement"),
        "control_weight": (plant.outputs, "output"),
        "estimation_weight": (plant.outputs, "output"),
    }
    settings = {
        key: _built(f"loop.{key}", given, *signals)
        for key, signals in weights.items()
        if (given := getattr(table, key)) is not None
    }
    if table.dead_time is not None:
        settings["dead_time"] = sizes("loop.dead_time", table.dead_time, plant.inputs, "input")
    if (offset := table.allowed_offset) is not None:
        settings["allowed_offset"] = sizes(
            "loop.allowed_offset", offset, plant.outputs, "output", complete=True
        )
    if table.band is not None:
        settings["band"] = tuple(table.band)
    return settings | {"response_time": table.response_time}


def _built(key: str, given: Any, names: list[str], role: str) -> Any:
    """Return the weight or the bias update that is given, or a table of them by name."""
    if isinstance(given, dict):
        require_known(key, given, names, role)
        return {name: _built(f"{key}.{name}", each, names, role) for name, each in given.items()}
    with about(key):
        if isinstance(given, WeightTable):
            return transfer_function(given.numerator, given.denominator, "A weight")
        return BiasUpdate(given.every, given.delay, given.gain) if isinstance(given, BiasTable) else given


def _controller(file: StudyFile, files: Files, plant: LinearPlant) -> Any:
    if not isinstance(file.controller, list):
        return read_system("controller", file.controller, files, plant.outputs, plant.inputs)
    loops = []
    for place, table in enumerate(file.controller, 1):
        require_known(f"controller[{place}].input", [table.input], plant.inputs, "input")
        require_known(f"controller[{place}].output", [table.output], plant.outputs, "output")
        with about(f"controller[{place}].gain"):
            loops.append(PID(*table.model_dump().values()))
    return tuple(loops)


def _tuning(table: TuningTable, plant: LinearPlant) -> dict[str, Any]:
    if (pairing := table.pairing) is not None:
        require_known("tuning.pairing", pairing, plant.outputs, "output")
        require_known("tuning.pairing", pairing.values(), plant.inputs, "input")
        if not pairing or len(set(pairing.values())) < len(pairing):
            raise InputError("tuning.pairing: Give each controlled output an input of its own.")
    return table.model_dump(exclude_none=True)


def read_filters(tables: Mapping[str, KalmanTable], study: Study) -> Mapping[str, Mapping[str, Any]]:
    """Return the Kalman filters of the file; without any, those that the study has already."""
    noise, causes, role = study.noise, study.plant.inputs + study.plant.disturbances, "input or disturbance"
    filters = {}
    for name, table in tables.items():
        given = sizes(f"kalman.{name}.measurement_noise", table.measurement_noise, list(noise), "measurement")
        filters[name] = {
            "process_noise": sizes(f"kalman.{name}.process_noise", table.process_noise, causes, role),
            "measurement_noise": {sensor: size**2 for sensor, size in noise.items()} | given,
        }
        if table.integrating is not None:
            filters[name]["integrating"] = sizes(
                f"kalman.{name}.integrating", table.integrating, causes, role
            )
    return filters or study.kalman


def read_scenario(table: ScenarioTable, study: Study) -> Scenario | None:
    """Return the study's scenario with the file's changes."""
    if (usual := study.scenario) is None:
        return None
    lag = usual.setpoint_lag if table.setpoint_lag is None else table.setpoint_lag
    duration = table.duration or usual.duration
    if table.steps is None:
        stretched = {
            name: {time * (duration / usual.duration): value for time, value in each.items()}
            for name, each in usual.steps.items()
        }
        return Scenario(duration, stretched, lag)
    if table.duration is None:
        raise InputError("scenario.duration: This key is missing; steps need it.")
    steps: dict[str, dict[float, float]] = {}
    for place, step in enumerate(table.steps, 1):
        key, movable = f"scenario.steps[{place}]", study.plant.disturbances + study.held
        require_known(f"{key}.signal", [step.signal], movable, "disturbance or controlled output")
        if step.time >= duration or step.time in steps.get(step.signal, {}):
            raise InputError(
                f"{key}.time: Give a time before the end, {duration:g}, and each signal's only once."
            )
        steps.setdefault(step.signal, {})[step.time] = step.value
    return Scenario(duration, steps, lag)
