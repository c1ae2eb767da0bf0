"""From the fields of a form to the arguments of a change."""

from collections.abc import Mapping, Sequence
from datetime import tzinfo
from typing import Any

from softsensor.core.errors import InputError
from softsensor.live.clock import read_moment
from softsensor.live.connectors.sql import to_number

# Loading a model is left to the command line, since it names a file on the service's machine.
ACTIONS = ("result", "correct", "retract", "mode", "bias update", "take over", "roll back", "drop")


def read_arguments(form: Mapping[str, str], targets: Sequence[str], zone: tzinfo | None) -> dict[str, Any]:
    """Return the arguments of the form's action. Empty fields are absent from ``form``."""
    action = form["action"]
    named = {"target": form.get("target"), "id": form.get("id", "").strip()}
    if action == "retract":
        return named
    if action in ("result", "correct"):
        if action == "result" and "sampled" not in form:
            raise InputError("Say when the sample was drawn.")
        # A time that was left as it stood keeps its fractions, and its side of a change from summer time.
        is_new = form.get("sampled") not in (None, form.get("was_sampled"))
        sampled = read_moment(form["sampled"], zone) if is_new else None
        return {**named, "value": _number(form.get("value", "")), "sampled": sampled}
    if action == "mode":
        fields = {target: form.get(f"value{place}") for place, target in enumerate(targets)}
        values = {target: _number(text) for target, text in fields.items() if text}
        return {"mode": form.get("mode", ""), "values": values}
    return {"on": form.get("on") == "1"} if action == "bias update" else {}


def _number(text: str) -> float:
    if (value := to_number(text)) is None:
        raise InputError(f"{text!r} is not a number. Write it with a decimal point, as 0.012.")
    return value
