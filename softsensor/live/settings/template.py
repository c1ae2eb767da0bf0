"""A file to start from, for ``softsensor live init``."""

import json
import os
import re
from collections.abc import Sequence
from pathlib import Path

from softsensor.historian.timestamps.microseconds import SECOND
from softsensor.live.settings.schema import FORMAT
from softsensor.live.settings.sensors import last_time, own_conditions
from softsensor.online import SoftSensor

_USUAL_SCAN = 5 * SECOND
_HEAD = """\
format = {format}
state = "plant.db"              # SQLite, or an SQLAlchemy URL such as PostgreSQL's
timezone = {zone}    # the plant's zone, for every time that comes without one
scan = "{scan:g}s"

[opcua]
url = "opc.tcp://127.0.0.1:4840"
namespace = "urn:plant"         # its URI; softsensor live check lists those of the server
security = "Basic256Sha256"
trust = "pki/trusted"
# user = "softsensor"
# password_env = "DCS_PASSWORD"
# heartbeat = "s=DCS.Counter"   # a value that moves while the source is alive
# watchdog = "s=SS.Watchdog"    # a counter that the service advances; --write needs it

# [lab]
# url_env = "LIMS_URL"
# query = "select id, analysis, sampled, value from results where sampled > :since"

[web]
port = 8400

# Without a user, the page can be read but nothing on it can be changed.
# [web.users]
# engineer = {{ password_env = "ENGINEER_PASSWORD" }}
"""


def starter_file(models: Sequence[Path], folder: Path) -> str:
    """Return the text of a file in ``folder`` that runs the saved sensors ``models``."""
    sensors: dict[str, tuple[Path, SoftSensor]] = {}
    for path in models:
        name = path.stem if path.stem not in sensors else f"{path.stem}-{len(sensors) + 1}"
        sensors[name] = path, SoftSensor.load(path)
    loaded = [sensor for _, sensor in sensors.values()]
    zones = [str(last.tzinfo) for last in map(last_time, loaded) if last]
    scan = min([_USUAL_SCAN, *(sensor.every_.value // 1000 for sensor in loaded if sensor.every_)])
    zone = next((name for name in zones if "/" in name), "UTC")
    head = _HEAD.format(format=FORMAT, zone=_quoted(zone), scan=scan / SECOND)
    return "\n".join(
        [head, *(_table(name, path, folder, sensor) for name, (path, sensor) in sensors.items())]
    )


def _table(name: str, path: Path, folder: Path, sensor: SoftSensor) -> str:
    def by_target(value: str) -> str:
        entries = {
            _key(target): value.replace("{target}", _quoted(target)[1:-1]) for target in sensor.targets_
        }
        pairs = ", ".join(f"{key} = {entry}" for key, entry in entries.items())
        return f"{{ {pairs} }}" if len(entries) > 1 else entries.popitem()[1]

    estimate, status = by_target('"s={target}.PV"'), _quoted(f"s={name}.Status")
    lines = [
        f"[sensor.{_key(name)}]",
        f"model = {_quoted(Path(os.path.relpath(path, folder)).as_posix())}",
        *(
            ['every = "1min"    # the model has no even spacing of its own; say how far apart its rows are']
            * (sensor.every_ is None)
        ),
        f"# The model reads {', '.join(map(_quoted, sensor.raw_tags_))}.",
        'inputs = "s={tag}"    # or a table by tag',
        _run_when(sensor),
        f"# write = {{ estimate = {estimate}, status = {status} }}",
        f"# clamp = {by_target('[0, 1]')}",
        "# max_rate = " + by_target('"0.001/min"'),
        f"# lab = {{ limits = {by_target('[0, 1]')} }}",
    ]
    return "\n".join(lines) + "\n"


def _run_when(sensor: SoftSensor) -> str:
    """Offer a run condition, and name those that the model brings with it from its training."""
    lines = [
        f"# As in training, it runs only while {_quoted(str(condition))}."
        for condition in own_conditions(sensor)
    ]
    return "\n".join([*lines, f"# run_when = {_quoted(sensor.used_tags_[0] + ' > 0')}"])


def _quoted(text: str) -> str:
    """Return a TOML string. Its escapes are those of JSON, apart from the delete character."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _quoted(name)
