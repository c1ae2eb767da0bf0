"""The tables of a study file that need dynamics: the loop, its controller, the filters and the scenario."""

from collections.abc import Mapping, Sequence
from typing import Any

from softsensor.cases.study.definition import Scenario, Study
from softsensor.cases.study.models import Files, read_system
from softsensor.cases.study.toml_table import TomlTable
from softsensor.plants import LinearPlant
from softsensor.robust import PID, BiasUpdate, EstimatorLoop
from softsensor.robust.loop.weights import transfer_function

DYNAMIC_TABLES = ("loop", "controller", "tuning", "bias_update", "kalman", "scenario")
_COEFFICIENTS = ("numerator", "denominator")


def read_loop(root: TomlTable, files: Files, plant: LinearPlant) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the ``loop`` and the ``tuning`` of ``Study.from_plant``."""
    settings = _loop_settings(root.table("loop", {}), plant)
    with root.about("loop"):
        EstimatorLoop(plant, **settings)
    if "bias_update" in root:
        settings["bias_update"] = _bias_updates(root.table("bias_update"), plant)
        with root.about("bias_update"):
            EstimatorLoop(plant, **settings)
    if "controller" not in root:
        return settings, _tuning(root.table("tuning", {}), plant)
    if "tuning" in root:
        raise root.error("tuning", "The file gives a controller, so nothing is tuned; remove one of them.")
    controller = _controller(root, files, plant)
    with root.about("controller"):
        EstimatorLoop(plant, controller, **settings)
    return settings | {"controller": controller}, {}


def _loop_settings(table: TomlTable, plant: LinearPlant) -> dict[str, Any]:
    weights = {
        "input_uncertainty": (plant.inputs, "input"),
        "sensor_uncertainty": (plant.measurements, "measurement"),
        "noise": (plant.measurements, "measurement"),
        "control_weight": (plant.outputs, "output"),
        "estimation_weight": (plant.outputs, "output"),
    }
    table.allow(["response_time", "band", "dead_time", "allowed_offset", *weights])
    settings = {key: _weights(table, key, *signals) for key, signals in weights.items() if key in table}
    if "dead_time" in table:
        settings["dead_time"] = table.sizes("dead_time", plant.inputs, "input", sign="non-negative")
    if "allowed_offset" in table:
        settings["allowed_offset"] = table.sizes("allowed_offset", plant.outputs, "output", complete=True)
    if "band" in table:
        settings["band"] = tuple(table.numbers("band"))
    return settings | {"response_time": table.number("response_time", None)}


def _bias_updates(table: TomlTable, plant: LinearPlant) -> BiasUpdate | dict[str, BiasUpdate]:
    """Read one update for all outputs, or a table for each output that has one."""
    if table.values and all(isinstance(value, dict) for value in table.values.values()):
        return {name: _bias_update(table.table(name)) for name in table.allow(plant.outputs, "output").values}
    return _bias_update(table)


def _bias_update(table: TomlTable) -> BiasUpdate:
    table.allow(["every", "delay", "gain"])
    settings = (
        table.number("every"),
        table.number("delay", 0.0, sign="non-negative"),
        table.number("gain", 1.0),
    )
    with table.about():
        return BiasUpdate(*settings)


def _weights(table: TomlTable, key: str, names: Sequence[str], role: str) -> Any:
    value = table.values[key]
    if not isinstance(value, dict) or any(part in value for part in _COEFFICIENTS):
        return _weight(table, key)
    by_name = table.table(key).spread().allow([*names, *_COEFFICIENTS], role)
    return {name: _weight(by_name, name) for name in by_name.values}


def _weight(table: TomlTable, key: str) -> Any:
    if not isinstance(table.get(key, int | float | dict, "a number or {numerator, denominator}"), dict):
        return table.number(key, sign="non-negative")
    parts = table.table(key).allow(_COEFFICIENTS)
    numerator, denominator = (parts.numbers(part) for part in _COEFFICIENTS)
    with table.about(key):
        return transfer_function(numerator, denominator, "A weight")


def _controller(root: TomlTable, files: Files, plant: LinearPlant) -> Any:
    if isinstance(root.values["controller"], dict):
        if "gain" in root.values["controller"]:
            raise root.error("controller", "Write each PID controller under double brackets, [[controller]].")
        return read_system(root.table("controller"), files, plant.outputs, plant.inputs)
    loops = []
    for table in root.tables("controller"):
        table.allow(["input", "output", "gain", "integral_time", "derivative_time"])
        settings = (
            table.text("input", among=plant.inputs),
            table.text("output", among=plant.outputs),
            table.number("gain", sign="any"),
            table.number("integral_time"),
            table.number("derivative_time", 0.0, sign="non-negative"),
        )
        with table.about("gain"):
            loops.append(PID(*settings))
    return tuple(loops)


def _tuning(table: TomlTable, plant: LinearPlant) -> dict[str, Any]:
    table.allow(["form", "pairing"])
    tuning: dict[str, Any] = {"form": table.text("form", "PID", ["PI", "PID"])}
    if "pairing" in table:
        pairs = table.table("pairing").allow(plant.outputs, "output")
        tuning["pairing"] = {
            name: pairs.text(name, among=plant.inputs, what="input") for name in pairs.values
        }
        if not pairs.values or len(set(tuning["pairing"].values())) < len(pairs.values):
            raise table.error("pairing", "Give each controlled output an input of its own.")
    return tuning


def read_filters(table: TomlTable, study: Study) -> Mapping[str, Mapping[str, Any]]:
    """Return the Kalman filters of the file; without any, those that the study has already."""
    noise, causes, role = study.noise, study.plant.inputs + study.plant.disturbances, "input or disturbance"
    filters = {}
    for name in table.values:
        if not isinstance(table.values[name], dict):
            raise table.error(
                name, f"Put each filter's keys under a name of its own, as [{table.key('K1')}]."
            )
        own = table.table(name).allow(["process_noise", "measurement_noise", "integrating"])
        filters[name] = {
            "process_noise": own.sizes("process_noise", causes, role, sign="non-negative"),
            "measurement_noise": {sensor: size**2 for sensor, size in noise.items()},
        }
        if "measurement_noise" in own:
            filters[name]["measurement_noise"] |= own.sizes("measurement_noise", list(noise), "measurement")
        if "integrating" in own:
            filters[name]["integrating"] = own.sizes("integrating", causes, role)
    return filters or study.kalman


def read_scenario(table: TomlTable, study: Study) -> Scenario | None:
    """Return the study's scenario with the file's changes."""
    table.allow(["duration", "setpoint_lag", "steps"])
    if (usual := study.scenario) is None:
        return None
    lag = table.number("setpoint_lag", usual.setpoint_lag, sign="non-negative")
    if "steps" not in table:
        duration = table.number("duration", usual.duration)
        stretched = {
            name: {time * (duration / usual.duration): value for time, value in each.items()}
            for name, each in usual.steps.items()
        }
        return Scenario(duration, stretched, lag)
    steps: dict[str, dict[float, float]] = {}
    movable = study.plant.disturbances + study.held
    duration = table.number("duration")
    for step in table.tables("steps"):
        step.allow(["time", "signal", "value"])
        name = step.text("signal", among=movable, what="disturbance or controlled output")
        time = step.number("time", sign="non-negative")
        if time >= duration or time in steps.get(name, {}):
            raise step.error(
                "time", f"Give a time before the end, {duration:g}, and each signal's only once."
            )
        steps.setdefault(name, {})[time] = step.number("value", sign="any")
    return Scenario(duration, steps, lag)
