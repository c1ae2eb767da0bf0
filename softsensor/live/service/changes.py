"""The changes that people can ask for, from the page or the command line. Each returns what to tell them."""

import logging
import math
from collections.abc import Callable
from typing import NamedTuple

from softsensor.core.display.text import printable
from softsensor.core.errors import InputError
from softsensor.core.names import listing, unknown
from softsensor.historian.timestamps.microseconds import MINUTE, show_duration
from softsensor.live.clock import show_moment
from softsensor.live.connectors.sql import as_id
from softsensor.live.service.block import AUTO, MANUAL, MODES, Block
from softsensor.live.service.ledger import show_value
from softsensor.live.service.model import Model
from softsensor.live.settings.schema import LiveSettings
from softsensor.live.settings.sensors import check_model
from softsensor.live.state.records import WAITING, Change, Result

log = logging.getLogger(__name__)

USUAL_RAMP = 10 * MINUTE


class Request(NamedTuple):
    """A change, with what is needed to make it. ``output`` is the sensor's last value by target."""

    change: Change
    block: Block
    settings: LiveSettings
    now: int
    output: dict[str, float]

    def target(self) -> str:
        targets, given = list(self.block.settings.targets), self.change.arguments.get("target")
        if not given and len(targets) > 1:
            raise InputError(f"Say which target the result is for: {listing(targets)}.")
        if given and given not in targets:
            raise InputError(unknown(given, targets, "target"))
        return str(given or targets[0])

    def ramp(self) -> int:
        return int(self.change.arguments.get("ramp", USUAL_RAMP))


def make(request: Request) -> None:
    """Make a change or refuse it, and fill in its outcome."""
    change, block = request.change, request.block
    try:
        if block.damage and change.arguments.get("mode") != AUTO:
            raise InputError(block.damage)
        change.done, change.outcome = True, _ACTIONS[change.action](request)
    except InputError as error:
        change.done, change.outcome = False, str(error)
    except Exception as error:
        # Left unanswered, the change would end the service again at every start.
        log.exception("%s: %s failed.", block.name, change.action)
        change.done, change.outcome = False, f"It failed ({type(error).__name__}). See the service's log."
    verb = "" if change.done else "refused: "
    log.info("%s", printable(f"{block.name}: {change.action} by {change.who}: {verb}{change.outcome}"))


def _result(request: Request) -> str:
    """Enter a result, or correct the one with its id. Only the action "correct" changes a sample's time."""
    change, ledger, target = request.change, request.block.ledger, request.target()
    sampled, value = change.arguments.get("sampled"), _finite(change.arguments["value"])
    given_id = as_id(change.arguments.get("id") or "") or None
    if sampled is None and given_id is None:
        raise InputError("Say when the sample was drawn, or give the id of the result to correct.")
    if twin := ledger.twin(target, given_id, sampled, value):
        return f"{target} = {show_value(value)} is stored already, as {twin.sample_id}."
    sample_id, was = given_id or f"H{change.id}", ""
    if known := ledger.results.get((target, sample_id)):
        was = f" It was {_describe(known, request)}."
        is_another = given_id is None or (known.stands and sampled not in (None, known.sampled))
        if is_another and change.action != "correct":
            raise InputError(
                f"The id {sample_id} belongs to another sample: {_describe(known, request)}. Give this one "
                "an id of its own, or retract the other first."
            )
    result = ledger.enter(target, sample_id, sampled, value, request.now)
    _settle(request)
    outcome = "waiting for its row" if result.outcome == WAITING else result.outcome
    return f"{target} = {show_value(value)} is stored as {sample_id}: {outcome}.{was}"


def _retract(request: Request) -> str:
    result = request.block.ledger.retract(request.target(), as_id(request.change.arguments["id"]))
    _settle(request)
    return f"{result.sample_id}: {result.note} It was {_describe(result, request)}."


def _describe(result: Result, request: Request) -> str:
    return f"{show_value(result.value)}, sampled {show_moment(result.sampled, request.settings.zone)}"


def _settle(request: Request) -> None:
    for model in request.block.models:
        if not model.gap():
            request.block.settle(model, request.now, model.next_row)


def _mode(request: Request) -> str:
    block, mode = request.block, request.change.arguments["mode"]
    if mode not in MODES:
        raise InputError(unknown(mode, MODES, "mode"))
    if mode != MANUAL and request.change.arguments.get("values"):
        raise InputError(
            f"A value can only be set in Manual. Choose that, or leave the value out for {mode}."
        )
    manual = _manual_values(request) if mode == MANUAL else {}
    block.controls.mode, block.controls.manual, block.damage, block.needs_snapshot = mode, manual, "", True
    values = "".join(f", {target} = {value:.6g}" for target, value in manual.items())
    return f"The mode is {mode}{values}."


def _manual_values(request: Request) -> dict[str, float]:
    """Return the values that were given, and for the other targets the last output, so that nothing jumps."""
    given, targets = request.change.arguments.get("values", {}), request.block.settings.targets
    values = {**request.output, **{target: _finite(value) for target, value in given.items()}}
    for target, settings in targets.items():
        if target not in values:
            raise InputError(f"There is no value of {target} to hold. Give one.")
        low, high = settings.clamp or (-math.inf, math.inf)
        if not low <= values[target] <= high:
            raise InputError(f"{values[target]:g} is outside the clamp of {target}, {low:g} to {high:g}.")
    return {target: values[target] for target in targets}


def _finite(value: float) -> float:
    if not math.isfinite(value):
        raise InputError(f"Give a finite number, not {value}.")
    return float(value)


def _bias_update(request: Request) -> str:
    block = request.block
    block.controls.bias_update = bool(request.change.arguments["on"])
    block.set_models(block.models)
    return f"The bias update is {'on' if block.controls.bias_update else 'off'}."


def _shadow(request: Request) -> str:
    block, settings = request.block, request.settings
    label = request.change.arguments["file"]
    model = Model.start(request.change.model or "", label, block.settings, settings.zone, request.now)
    check_model(model.sensor, block.settings, settings.zone, settings.scan)
    if model.fingerprint == block.models[0].fingerprint:
        raise InputError(f"{label} is the model in service already.")
    if model.fingerprint == block.models[-1].fingerprint:
        model = block.models[-1]
    _require_no_ramp(request)
    block.controls.shadow, block.controls.take_over, block.controls.ramp = True, None, None
    block.set_models([block.models[0], model])
    return f"{label} runs in shadow."


def _swap(request: Request) -> str:
    _shadow(request)
    return _take_over(request)


def _take_over(request: Request) -> str:
    block = request.block
    if len(block.models) < 2 or not block.controls.shadow:
        raise InputError(
            "No model runs in shadow. Start one with: softsensor live swap FILE SENSOR MODEL --shadow"
        )
    block.controls.take_over, block.needs_snapshot = request.ramp(), True
    return f"{block.models[1].position.label} takes over {_pace(request)}, as soon as it has an estimate."


def _rollback(request: Request) -> str:
    block = request.block
    if block.controls.take_over is not None:
        block.controls.take_over, block.needs_snapshot = None, True
        return f"{block.models[1].position.label} had not taken over yet, and stays in shadow."
    if len(block.models) < 2 or block.controls.shadow:
        raise InputError("There is no earlier model to go back to.")
    block.exchange(request.ramp(), request.now)
    block.controls.shadow = True
    return f"{block.models[0].position.label} is back in service {_pace(request)}."


def _drop(request: Request) -> str:
    block = request.block
    if len(block.models) < 2:
        raise InputError("Only one model runs.")
    _require_no_ramp(request)
    label, block.controls.take_over = block.models[1].position.label, None
    block.set_models(block.models[:1])
    return f"{label} no longer runs."


def _require_no_ramp(request: Request) -> None:
    if request.block.share(request.now) < 1:
        raise InputError("A ramp from one model to the other is under way. Wait for its end, or roll back.")


def _pace(request: Request) -> str:
    return f"on a ramp of {show_duration(request.ramp())}" if request.ramp() else "without a ramp"


_ACTIONS: dict[str, Callable[[Request], str]] = {
    "result": _result,
    "correct": _result,
    "retract": _retract,
    "mode": _mode,
    "bias update": _bias_update,
    "shadow": _shadow,
    "swap": _swap,
    "take over": _take_over,
    "roll back": _rollback,
    "drop": _drop,
}
