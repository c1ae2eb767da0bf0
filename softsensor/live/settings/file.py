"""Reading the service's file. Nothing here connects to anything."""

from pathlib import Path

from softsensor.core.errors import InputError
from softsensor.core.files import PathLike
from softsensor.core.schema import check_format, parse_toml, validated
from softsensor.live.settings.schema import FORMAT, LiveSettings
from softsensor.live.settings.sensors import SensorTables, read_sensor, refuse_shared_nodes


def read_settings(path: PathLike, *, sensors: bool = True) -> LiveSettings:
    """Read and check the file, and with ``sensors`` the models that it names. Paths start at its folder."""
    path = Path(path).absolute()
    try:
        values = parse_toml(path.read_bytes(), str(path))
    except FileNotFoundError:
        raise InputError(f"There is no file {path}. softsensor live init writes one to start from.") from None
    check_format(values, FORMAT, path.name)
    settings = validated(LiveSettings, values, context=path.parent)
    if sensors:
        tables = validated(SensorTables, {"sensor": values.get("sensor", {})}, context=path.parent).sensor
        settings.sensors.update({name: read_sensor(name, table, settings) for name, table in tables.items()})
    refuse_shared_nodes(settings)
    return settings
