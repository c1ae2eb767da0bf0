"""Reading the service's file. Nothing here connects to anything."""

import re
import tomllib
from datetime import tzinfo
from pathlib import Path
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from sqlalchemy import text as sql_text

from softsensor.core.errors import InputError
from softsensor.core.files import PathLike
from softsensor.historian.timestamps.microseconds import SECOND
from softsensor.live.settings.schema import (
    HistorySettings,
    LiveSettings,
    OpcUaSettings,
    Query,
    Secret,
    WebSettings,
)
from softsensor.live.settings.section import Section
from softsensor.live.settings.sensors import read_sensor, refuse_shared_nodes

FORMAT = 1
SECURITY = ("Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss", "none")
_TOP_KEYS = ("format", "state", "state_env", "timezone", "scan", "retention", "backfill")
_TABLES = ("opcua", "lab", "web", "history", "sensor")
_OPCUA_KEYS = (
    *("url", "namespace", "security", "trust", "certificate", "private_key", "user", "password_env"),
    *("timeout", "heartbeat", "stale_after", "watchdog", "write_timestamps"),
)


def read_settings(path: PathLike, *, sensors: bool = True) -> LiveSettings:
    """Read and check the file, and with ``sensors`` the models that it names. Paths start at its folder."""
    path = Path(path).absolute()
    top = Section(_parse(path))
    _check_format(top)
    top.only([*_TOP_KEYS, *_TABLES])
    folder, zone, scan = path.parent, _zone(top), top.length("scan", "5s")
    lab = top.section("lab", ("url_env", "query", "poll", "max_age"))
    max_age = lab.length("max_age", "3d")
    tables = top.section("sensor")
    settings = LiveSettings(
        path=path,
        state=_state(top, folder),
        zone=zone,
        scan=scan,
        retention=top.length("retention", "90d"),
        backfill=top.length("backfill", "24h", allow_zero=True),
        opcua=_opcua(top.section("opcua", _OPCUA_KEYS), folder, scan) if "opcua" in top else None,
        lab=_query(lab, {"since"}),
        lab_poll=lab.length("poll", scan),
        web=_web(top, folder) if "web" in top else None,
        history=_history(top.section("history", ("url_env", "query", "tags", "inputs", "page"))),
        sensors={
            name: read_sensor(name, tables, folder, zone, scan, max_age) for name in tables.values if sensors
        },
    )
    refuse_shared_nodes(settings)
    return settings


def _parse(path: Path) -> dict[str, object]:
    try:
        content = path.read_bytes()
        # Notepad writes a byte-order mark, and Windows PowerShell writes UTF-16.
        return tomllib.loads(
            content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        )
    except FileNotFoundError:
        raise InputError(f"There is no file {path}. softsensor live init writes one to start from.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. Save it in that encoding.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None


def _check_format(top: Section) -> None:
    number = top.get("format", int, f"format = {FORMAT} on the first line")
    if number != FORMAT:
        raise top.error("format", f"This release reads format {FORMAT}, not {number}. Upgrade softsensor.")


def _zone(top: Section) -> tzinfo | None:
    if "timezone" not in top:
        return None
    name = top.text("timezone")
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise top.error("timezone", f'{name!r} is not a time zone. Give one such as "Europe/Oslo".') from None


def _state(top: Section, folder: Path) -> str | Secret:
    if "state_env" in top:
        if "state" in top:
            raise top.error("state_env", "Give state or state_env, not both.")
        return top.secret("state_env")
    given = top.text("state", "state.db")
    return given if "://" in given else str(folder / Path(given).expanduser())


def _opcua(table: Section, folder: Path, scan: int) -> OpcUaSettings:
    security = table.text("security", SECURITY[0], SECURITY, "security policy")
    if ("user" in table) != ("password_env" in table):
        raise table.error(
            "password_env" if "user" in table else "user", "Give user and password_env together."
        )
    namespace = table.get("namespace", str, 'the URI of the namespace, as "urn:plant" (indexes can change)')
    if namespace.strip().isdecimal():
        raise table.error(
            "namespace", "Give the namespace's URI. Its index can change when the server restarts."
        )
    stale_after = table.length("stale_after", max(30 * SECOND, 3 * scan))
    if stale_after <= scan:
        raise table.error("stale_after", "It must be longer than scan, or every reading would be stale.")
    return OpcUaSettings(
        url=_server_url(table),
        namespace=namespace,
        security=security,
        trust=table.file("trust", folder, "pki/trusted"),
        certificate=table.file("certificate", folder, "pki/own/softsensor.der"),
        private_key=table.file("private_key", folder, "pki/own/softsensor.pem"),
        user=table.text("user", None),
        password=table.secret("password_env") if "user" in table else None,
        timeout=table.length("timeout", "5s"),
        heartbeat=table.node("heartbeat"),
        stale_after=stale_after,
        watchdog=table.node("watchdog"),
        write_timestamps=table.flag("write_timestamps"),
    )


def _server_url(table: Section) -> str:
    url = table.text("url")
    if "@" in url:
        raise table.error("url", "Leave the user and password out of the URL; give user and password_env.")
    try:
        parts = urlsplit(url)
        complete = parts.scheme == "opc.tcp" and parts.hostname and parts.port
    except ValueError:
        complete = False
    if not complete:
        raise table.error("url", f'Expected a host and a port, as "opc.tcp://127.0.0.1:4840", not {url!r}.')
    return url


def _query(table: Section, parameters: set[str]) -> Query | None:
    if "query" not in table and "url_env" not in table:
        return None
    text = table.text("query")
    if set(sql_text(text).compile().params) != parameters:
        wanted = " and ".join(f":{name}" for name in sorted(parameters, reverse=True))
        raise table.error("query", f"It must use {wanted}, without quotes, and no other parameter.")
    return Query(table.path, table.secret("url_env"), text)


def _web(top: Section, folder: Path) -> WebSettings:
    table = top.section("web", ("host", "port", "names", "users", "certificate", "private_key"))
    port = table.get("port", int, "a port number", 8400)
    if not 0 <= port <= 65535:
        raise table.error("port", f"Expected a port number up to 65535, not {port}.")
    if ("certificate" in table) != ("private_key" in table):
        raise table.error("certificate", "Give certificate and private_key together.")
    files = {key: table.file(key, folder) for key in ("certificate", "private_key") if key in table}
    for key, file in files.items():
        if not file.is_file():
            raise table.error(key, f"There is no file {file}.")
    host = table.text("host", "127.0.0.1")
    if not re.fullmatch(r"[\w.:-]+", host):
        raise table.error("host", f'Expected a host name or an address, as "127.0.0.1", not {host!r}.')
    return WebSettings(
        host,
        port,
        table.texts("names"),
        _users(table.section("users")),
        files.get("certificate"),
        files.get("private_key"),
    )


def _users(users: Section) -> dict[str, Secret]:
    for name, entry in users.values.items():
        if not isinstance(entry, dict):
            # The entry may be a password, so it is not quoted back.
            raise users.error(name, 'Expected { password_env = "NAME_OF_A_VARIABLE" }.')
    return {name: users.section(name, ["password_env"]).secret("password_env") for name in users.values}


def _history(table: Section) -> HistorySettings:
    return HistorySettings(
        query=_query(table, {"start", "end"}),
        tags=table.names("tags") if "tags" in table else [],
        inputs=table.addresses("inputs") if "inputs" in table else None,
        page=table.length("page", "7d"),
    )
