"""What the overview and a sensor's page show of the past. Whatever reads the database runs in a thread."""

import math
from collections.abc import Mapping
from datetime import tzinfo
from typing import Any, NamedTuple

from softsensor.historian.timestamps.microseconds import DAY
from softsensor.live.service.block import Block
from softsensor.live.service.status import Errors, against_holding
from softsensor.live.state.history import History
from softsensor.live.state.records import Result
from softsensor.live.web import trend
from softsensor.live.web.period import View
from softsensor.online.results import REJECTED

# How many results, tags and stretches a sensor's page lists.
_RESULTS, _TAGS, _STRETCHES = 8, 8, 100
# The recent error is that on 30 results, and each needs an earlier one to hold.
_COMPARED = 60
# A result that was refused or found implausible is pointed out for this long: over a long weekend.
_POINTED_OUT = 4 * DAY


class Standing(NamedTuple):
    """How the sensors fare against the laboratory: ``errors`` by sensor and target, and results in doubt."""

    errors: dict[tuple[str, str], Errors | None]
    doubted: list[Result]

    @classmethod
    def read(cls, history: History, now: int, sensor: str | None = None) -> "Standing":
        latest = history.latest_results(_COMPARED, sensor)
        errors = {
            key: against_holding([result for result in results if result.outcome != REJECTED])
            for key, results in latest.items()
        }
        return cls(errors, history.doubted_results(now - _POINTED_OUT, sensor))


def past(
    history: History,
    name: str,
    targets: list[str],
    step: int,
    query: Mapping[str, str],
    now: int,
    zone: tzinfo,
) -> dict[str, Any]:
    """Return the period that ``query`` asks for, and all that is stored of a sensor in it."""
    view = View.read(query, now, history.beginning(name, targets[0]) or now, zone)
    stretches = history.stretches(name, targets[0], view.period, step, now)
    standing, trends, results = Standing.read(history, now, name), {}, {}
    for target in targets:
        records = trend.Records.read(history, name, target, view.period, step)
        trends[target] = trend.draw(records, stretches, view.period, zone)
        latest = history.results(name, target, most=_RESULTS) if view.name else records.results[:_RESULTS]
        doubted = [result for result in standing.doubted if result.target == target and view.name]
        listed = {result.sample_id: result for result in (*latest, *doubted[:_RESULTS])}
        results[target] = list(listed.values())
    return {
        "view": view,
        "trends": trends,
        "results": results,
        "standing": standing,
        "stretches": stretches[: -_STRETCHES - 1 : -1],
        "unlisted": max(len(stretches) - _STRETCHES, 0),
    }


def present(block: Block) -> list[dict[str, Any]]:
    """Return what the model in service says of each target. This must run in the service's own thread."""
    model = block.models[0]
    return [
        {
            "name": target,
            "unit": model.sensor.units_.get(target, ""),
            "coverage": model.sensor.coverage,
            "learns": model.learns,
            "moves": _moves(model.contributions(target)) if model.output.values else [],
        }
        for target in block.settings.targets
    ]


def _moves(contributions: Mapping[str, float]) -> list[tuple[str, float, float]]:
    """Return the tags that move the estimate most, each with its move and its share of the largest."""
    moves = sorted(contributions.items(), key=lambda item: -abs(item[1]))[:_TAGS]
    largest = max((abs(move) for _, move in moves), default=0) or math.inf
    return [(tag, move, move / largest) for tag, move in moves]
