"""Asking a running service for its status or for a change, through its state database."""

import getpass
import time
from contextlib import closing
from pathlib import Path
from typing import Any

from softsensor.core.errors import InputError
from softsensor.core.files import decode
from softsensor.core.names import unknown
from softsensor.live.clock import SystemClock
from softsensor.live.service.status import NOT_RUNNING, Status
from softsensor.live.settings.schema import LiveSettings
from softsensor.live.state.records import Change
from softsensor.live.state.store import Store
from softsensor.online import SoftSensor

_LOOK_SECONDS = 0.1
# Scans to wait for an answer, and seconds on top for a service that is busy.
_SCANS_WAITED, _EXTRA_SECONDS = 3, 10


def read_status(settings: LiveSettings) -> Status:
    """Return what the service last said, with every sensor Bad if it has fallen silent since."""
    with closing(Store(settings.state, create=False)) as store:
        return _status(store)


def ask(
    settings: LiveSettings, sensor: str, action: str, arguments: dict[str, Any], model: Path | None = None
) -> str:
    """Ask for a change, and return the service's answer. A refusal is raised."""
    text = None
    if model is not None:
        SoftSensor.load(model)
        text, arguments = decode(model.read_bytes(), str(model)), {"file": model.name, **arguments}
    with closing(Store(settings.state, create=False)) as store:
        status = _status(store)
        if status.sensors and sensor not in status.sensors:
            raise InputError(unknown(sensor, status.sensors, "sensor"))
        entry = store.submit(Change(SystemClock().now(), _user(), sensor, action, arguments, text))
        if NOT_RUNNING in status.problems:
            return f"{NOT_RUNNING} The change waits for its next start."
        deadline = time.monotonic() + SystemClock().seconds(_SCANS_WAITED * settings.scan) + _EXTRA_SECONDS
        while (change := store.changes(number=entry)[0]).done is None:
            if time.monotonic() > deadline:
                return "The service has not answered yet. The change waits for it; see the audit log."
            time.sleep(_LOOK_SECONDS)
    if not change.done:
        raise InputError(change.outcome)
    return str(change.outcome)


def _status(store: Store) -> Status:
    stored = store.status()
    status = Status.loads(stored) if stored else Status(0, 0, False)
    return status if status.expires >= SystemClock().now() else status.without_service(NOT_RUNNING)


def _user() -> str:
    try:
        return f"{getpass.getuser()} (command line)"
    except (KeyError, OSError):
        return "command line"
