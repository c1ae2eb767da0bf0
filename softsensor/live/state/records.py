"""What goes into the state database."""

from dataclasses import dataclass, field
from typing import Any

WAITING, REFUSED, RETRACTED = "waiting", "refused", "retracted"
BY_HAND, FROM_QUERY, FROM_NODE = "hand", "query", "node"


@dataclass
class Result:
    """A laboratory result for one target of one sensor.

    ``reported`` is what its source last said, so that a change made by hand stands until the source itself
    changes. ``outcome`` is waiting, refused, retracted, or what the sensor made of it. ``estimate`` is what
    the model in service had said at ``sampled``. By fingerprint, ``by_model`` has the same for each model
    that has taken the result, and ``pending`` lists the models that have yet to hear of its latest change.
    """

    sensor: str
    target: str
    sample_id: str
    sampled: int
    value: float | None
    arrived: int
    source: str
    reported: str = ""
    outcome: str = WAITING
    note: str = ""
    estimate: float | None = None
    by_model: dict[str, float | None] = field(default_factory=dict)
    pending: list[str] = field(default_factory=list)

    @property
    def key(self) -> tuple[str, str]:
        return self.target, self.sample_id

    @property
    def stands(self) -> bool:
        return self.outcome not in (REFUSED, RETRACTED)


@dataclass
class Change:
    """An entry of the audit log. ``done`` is None until the service has made or refused the change."""

    time: int
    who: str
    sensor: str
    action: str
    arguments: dict[str, Any] = field(default_factory=dict)
    model: str | None = field(default=None, repr=False)
    done: bool | None = None
    outcome: str | None = None
    id: int | None = None


@dataclass
class CycleRecords:
    """All that one cycle changed. It is stored whole or not at all."""

    events: list[dict[str, Any]] = field(default_factory=list)
    snapshots: dict[str, str] = field(default_factory=dict)
    estimates: list[dict[str, Any]] = field(default_factory=list)
    outputs: list[dict[str, Any]] = field(default_factory=list)
    statuses: list[dict[str, Any]] = field(default_factory=list)
    results: list[dict[str, Any]] = field(default_factory=list)
    changes: list[Change] = field(default_factory=list)
    status: str | None = None
