"""The tables of the service's file, once read and checked. Lengths of time are in microseconds."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import tzinfo
from ipaddress import ip_network
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    ValidationInfo,
    field_validator,
    model_validator,
)
from sqlalchemy import text as sql_text

from softsensor.cases.study.tables import Names
from softsensor.core.errors import InputError
from softsensor.core.schema import Schema
from softsensor.historian import Condition
from softsensor.historian.timestamps.microseconds import DAY, MINUTE, SECOND
from softsensor.live.settings.values import (
    Addresses,
    File,
    Length,
    LengthOrZero,
    Node,
    NodesByTag,
    Range,
    Secret,
    Texts,
    Zone,
)

FORMAT = 1


def _server_url(url: str) -> str:
    if "@" in url:
        raise InputError("Leave the user and password out of the URL; give user and password_env.")
    with suppress(ValueError):
        parts = urlsplit(url)
        if parts.scheme == "opc.tcp" and parts.hostname and parts.port:
            return url
    raise InputError(f'Expected a host and a port, as "opc.tcp://127.0.0.1:4840", not {url!r}.')


def _usual_file(path: str) -> Any:
    return Field(default=path, validate_default=True)


class OpcUaSettings(Schema):
    """``cache_age`` and ``stale_after`` get their defaults from the scan."""

    url: Annotated[str, AfterValidator(_server_url)]
    standby_url: Annotated[str, AfterValidator(_server_url)] | None = None
    namespace: str
    security: Literal["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss", "none"] = (
        "Basic256Sha256"
    )
    trust: File = _usual_file("pki/trusted")
    certificate: File = _usual_file("pki/own/softsensor.der")
    private_key: File = _usual_file("pki/own/softsensor.pem")
    user: str | None = None
    password_env: str | None = None
    timeout: Length = 5 * SECOND
    heartbeat: Node | None = None
    stale_after: Length = 30 * SECOND
    cache_age: LengthOrZero = 0
    ignore_service_level: bool = False
    watchdog: Annotated[Node | None, BeforeValidator(lambda given: None if given == "none" else given)] = None
    write_timestamps: bool = False

    @property
    def password(self) -> Secret | None:
        return None if self.password_env is None else Secret("opcua.password_env", self.password_env)

    @property
    def servers(self) -> list[Self]:
        """The settings of each server by itself: the first, and its standby if it has one."""
        urls = dict.fromkeys(filter(None, (self.url, self.standby_url)))
        return [self.model_copy(update={"url": url, "standby_url": None}) for url in urls]

    def require_watchdog(self) -> None:
        """Refuse to write without a watchdog, unless the file says in so many words that there is none."""
        if "watchdog" not in self.model_fields_set:
            raise InputError(
                "opcua.watchdog: --write needs this key. A service that crashes cannot write Bad, so the "
                'control system must watch a counter. Give its node, as "s=SS.Watchdog", or else write '
                'watchdog = "none".'
            )

    @field_validator("namespace", mode="before")
    @classmethod
    def _by_uri(cls, namespace: object) -> object:
        if str(namespace).strip().isdecimal():
            raise InputError("Give the namespace's URI. Its index can change when the server restarts.")
        return namespace

    @model_validator(mode="after")
    def _whole_login(self) -> Self:
        if (self.user is None) != (self.password_env is None):
            raise InputError("Give user and password_env together.")
        return self


@dataclass(frozen=True)
class Query:
    """An SQL query, with the name of its table. ``url`` may hold an ODBC connection string."""

    key: str
    url: Secret
    is_odbc: bool
    text: str
    zone: tzinfo | None
    timeout: int


class _SqlTable(Schema):
    """A table that may have a query, with these bound ``parameters``."""

    key: ClassVar[str]
    parameters: ClassVar[tuple[str, ...]]
    url_env: str | None = None
    odbc_env: str | None = None
    timezone: Zone | None = None
    timeout: Length = 30 * SECOND
    text: str | None = Field(default=None, alias="query")

    @property
    def query(self) -> Query | None:
        if self.text is None:
            return None
        key = "url_env" if self.odbc_env is None else "odbc_env"
        secret = Secret(f"{self.key}.{key}", getattr(self, key))
        return Query(self.key, secret, key == "odbc_env", self.text, self.timezone, self.timeout)

    @field_validator("text")
    @classmethod
    def _has_its_parameters(cls, text: str) -> str:
        if set(sql_text(text).compile().params) != set(cls.parameters):
            wanted = " and ".join(f":{name}" for name in cls.parameters)
            raise InputError(f"It must use {wanted}, without quotes, and no other parameter.")
        return text

    @model_validator(mode="after")
    def _has_a_database(self) -> Self:
        if (self.url_env is not None) + (self.odbc_env is not None) != (self.text is not None):
            raise InputError("Give query together with one of url_env and odbc_env.")
        return self


class LabSettings(_SqlTable):
    key, parameters = "lab", ("since",)
    poll: Length | None = None
    max_age: Length = 3 * DAY


class HistorySettings(_SqlTable):
    """What ``pull`` fetches. Without a query it asks the OPC UA server."""

    key, parameters = "history", ("start", "end")
    tags: Names = Field(default=[])
    nodes: NodesByTag | None = Field(default=None, alias="inputs")
    page: Length = 7 * DAY
    timeout: Length = 10 * MINUTE

    @property
    def inputs(self) -> Addresses | None:
        return None if self.nodes is None else Addresses.from_table("history.inputs", self.nodes)


class _User(Schema):
    password_env: str

    @model_validator(mode="before")
    @classmethod
    def _is_a_table(cls, entry: object) -> object:
        if not isinstance(entry, dict):
            # The entry may be a password, so it is not quoted back.
            raise InputError('Expected { password_env = "NAME_OF_A_VARIABLE" }.')
        return entry


class WebSettings(Schema):
    """``trusted_proxies`` holds addresses and networks, each of which ``ipaddress.ip_network`` reads."""

    host: str = "127.0.0.1"
    port: Annotated[int, Field(ge=0, le=65535)] = 8400
    names: Texts = Field(default=[])
    trusted_proxies: Texts = Field(default=[])
    logins: dict[str, _User] = Field(default={}, alias="users")
    certificate: File | None = None
    private_key: File | None = None

    @property
    def users(self) -> dict[str, Secret]:
        return {
            name: Secret(f"web.users.{name}.password_env", user.password_env)
            for name, user in self.logins.items()
        }

    @field_validator("host")
    @classmethod
    def _is_a_host(cls, host: str) -> str:
        if not re.fullmatch(r"[\w.:-]+", host):
            raise InputError(f'Expected a host name or an address, as "127.0.0.1", not {host!r}.')
        return host

    @field_validator("trusted_proxies")
    @classmethod
    def _are_networks(cls, proxies: list[str]) -> list[str]:
        for proxy in proxies:
            try:
                ip_network(proxy)
            except ValueError:
                raise InputError(
                    f'Expected an address or a network, as "10.0.0.0/24", not {proxy!r}.'
                ) from None
        return proxies

    @field_validator("certificate", "private_key")
    @classmethod
    def _exists(cls, file: Path) -> Path:
        if not file.is_file():
            raise InputError(f"There is no file {file}.")
        return file

    @model_validator(mode="after")
    def _whole_pair(self) -> Self:
        if (self.certificate is None) != (self.private_key is None):
            raise InputError("Give certificate and private_key together.")
        return self


@dataclass(frozen=True)
class TargetSettings:
    """What is set for one estimated quantity. ``max_rate`` is in its unit per microsecond."""

    write: dict[str, str]
    clamp: Range | None
    max_rate: float | None
    analysis: str
    limits: Range | None
    result_node: str | None
    sampled_node: str | None


@dataclass(frozen=True)
class BlockSettings:
    """What is set for one sensor. ``run_when`` has the node of each of the file's conditions."""

    name: str
    model: Path
    every: int | None
    inputs: Addresses
    run_when: dict[Condition, str]
    status_node: str | None
    targets: dict[str, TargetSettings]
    max_age: int
    result_delay: int

    def written(self) -> list[str]:
        """Return every node that this sensor writes."""
        values = [address for target in self.targets.values() for address in target.write.values()]
        return values + ([self.status_node] if self.status_node else [])

    def result_nodes(self) -> list[str]:
        pairs = [(target.result_node, target.sampled_node) for target in self.targets.values()]
        return [address for pair in pairs for address in pair if address]


class LiveSettings(Schema):
    format: int
    database: str = Field(default="state.db", alias="state", repr=False, validate_default=True)
    state_env: str | None = None
    zone: Zone | None = Field(default=None, alias="timezone")
    scan: Length = 5 * SECOND
    retention: Length = 90 * DAY
    backfill: LengthOrZero = DAY
    opcua: OpcUaSettings | None = None
    laboratory: LabSettings = Field(default_factory=LabSettings, alias="lab")
    web: WebSettings | None = None
    history: HistorySettings = Field(default_factory=HistorySettings)
    # The sensors are read afterwards, with their models, and only by the commands that need them.
    sensors: Annotated[dict[str, BlockSettings], PlainValidator(lambda _: {})] = Field(
        default={}, alias="sensor"
    )

    @field_validator("database")
    @classmethod
    def _in_the_folder(cls, given: str, info: ValidationInfo) -> str:
        return given if "://" in given else str(Path(info.context or "") / Path(given).expanduser())

    @field_validator("opcua")
    @classmethod
    def _defaults_from_scan(cls, opcua: OpcUaSettings, info: ValidationInfo) -> OpcUaSettings:
        scan = info.data.get("scan", 0)
        # Just under a scan, so that the server never answers with the value that it gave last time.
        usual = {"stale_after": max(opcua.stale_after, 3 * scan), "cache_age": scan * 9 // 10}
        return opcua.model_copy(update={key: usual[key] for key in usual.keys() - opcua.model_fields_set})

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if {"database", "state_env"} <= self.model_fields_set:
            raise InputError("state_env: Give state or state_env, not both.")
        if self.opcua and self.opcua.stale_after <= self.scan:
            raise InputError(
                "opcua.stale_after: It must be longer than scan, or every reading would be stale."
            )
        if self.opcua and self.opcua.cache_age > self.opcua.stale_after:
            raise InputError("opcua.cache_age: It may not exceed stale_after, or a stale reading would pass.")
        return self

    @property
    def state(self) -> str | Secret:
        return self.database if self.state_env is None else Secret("state_env", self.state_env)

    @property
    def lab(self) -> Query | None:
        return self.laboratory.query

    @property
    def lab_poll(self) -> int:
        return self.laboratory.poll or self.scan

    @property
    def plant(self) -> OpcUaSettings:
        """The connection to the plant, for the commands that cannot do without one."""
        if self.opcua is None:
            raise InputError("opcua: This table is missing; give the server's url and namespace in it.")
        return self.opcua

    def require_secrets(self) -> None:
        """Refuse now, rather than at first use, if the environment lacks a secret of the running service."""
        needed = [self.state, self.plant.password, self.lab and self.lab.url]
        for secret in [*needed, *(self.web.users.values() if self.web else ())]:
            if isinstance(secret, Secret):
                secret.reveal()
