"""The settings of a service, once read and checked. Lengths of time are in microseconds."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import tzinfo
from pathlib import Path

from softsensor.core.errors import InputError
from softsensor.core.names import listing
from softsensor.historian import Condition

Range = tuple[float, float]


@dataclass(frozen=True)
class Secret:
    """The name of an environment variable, and the key that gave it. The value is never kept."""

    key: str
    variable: str

    def reveal(self) -> str:
        if value := os.environ.get(self.variable):
            return value
        # Anything but a usual name may be the secret itself, typed in the wrong place.
        name = self.variable if re.fullmatch(r"[A-Z][A-Z0-9_]*", self.variable) else "that it names"
        raise InputError(f"{self.key}: The environment variable {name} is not set. Put the secret in it.")


@dataclass(frozen=True)
class OpcUaSettings:
    url: str
    namespace: str
    security: str
    trust: Path
    certificate: Path
    private_key: Path
    user: str | None
    password: Secret | None
    timeout: int
    heartbeat: str | None
    stale_after: int
    watchdog: str | None
    write_timestamps: bool


@dataclass(frozen=True)
class Query:
    """An SQL query, with the name of the table that it stands in."""

    key: str
    url: Secret
    text: str


@dataclass(frozen=True)
class WebSettings:
    host: str
    port: int
    names: list[str]
    users: dict[str, Secret]
    certificate: Path | None
    private_key: Path | None


@dataclass(frozen=True)
class Addresses:
    """Where the tags are: in a table by tag, or else by a pattern with ``{tag}`` in it."""

    key: str
    pattern: str | None
    table: dict[str, str]

    def of(self, tags: Sequence[str]) -> list[str]:
        pattern = self.pattern or ""
        if not pattern and (missing := [tag for tag in tags if tag not in self.table]):
            raise InputError(f"{self.key}: There is no node for {listing(missing)}; give one for each tag.")
        return [self.table.get(tag) or pattern.replace("{tag}", tag) for tag in tags]


@dataclass(frozen=True)
class RunCondition:
    """One comparison that must hold for a sensor to run."""

    text: str
    address: str
    condition: Condition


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
class SensorSettings:
    name: str
    model: Path
    every: int | None
    inputs: Addresses
    run_when: list[RunCondition]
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


@dataclass(frozen=True)
class HistorySettings:
    """What ``pull`` fetches. Without a query it asks the OPC UA server."""

    query: Query | None
    tags: list[str]
    inputs: Addresses | None
    page: int


@dataclass(frozen=True)
class LiveSettings:
    path: Path
    state: str | Secret = field(repr=False)
    zone: tzinfo | None
    scan: int
    retention: int
    backfill: int
    opcua: OpcUaSettings | None
    lab: Query | None
    lab_poll: int
    web: WebSettings | None
    history: HistorySettings
    sensors: dict[str, SensorSettings]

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
