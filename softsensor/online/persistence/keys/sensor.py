"""The sensor and its running state."""

import numpy as np

from softsensor.online.clock import Clock, Span
from softsensor.online.engine import Engine
from softsensor.online.fitting.affine import Taps
from softsensor.online.lab_update.arrivals import Sample
from softsensor.online.lab_update.bias import Correction
from softsensor.online.lab_update.intervals import Interval, Widening
from softsensor.online.lab_update.issued_estimates import IssuedEstimates, Trust
from softsensor.online.lab_update.laboratory import Checkpoint, Laboratory
from softsensor.online.lab_update.learning import Entry
from softsensor.online.persistence.keys import preparation
from softsensor.online.persistence.migration import Node, Saved, add, rename
from softsensor.online.runner import Filter, Runner
from softsensor.online.validation.harm import UNKNOWN_INFLUENCE
from softsensor.online.validation.jumps import Jumps
from softsensor.online.validation.lab_checks import LabChecks
from softsensor.online.validation.relations import Relations
from softsensor.online.validation.replays import Replays
from softsensor.online.validation.screen import Screen, UserLimits
from softsensor.online.validation.tag_limits import TagLimits


def _limits_of_format_1(limits: Node) -> None:
    """Format 1 compared all tags with each other, and knew neither resting values nor straight lines."""
    count, scale = len(limits["centre"]), np.nan_to_num(limits["scale"], posinf=0.0)
    limits["relations"] = Node(
        "Relations", {"groups": [np.arange(count)], "blocks": [limits.pop("precision")]}
    )
    limits["suspect"], limits["least_bend"] = limits["tolerance"].copy(), 1e-9 * scale
    limits["largest_move"] = np.full(count, np.inf)
    limits["rest"] = np.repeat([[np.nan], [np.nan], [0.0]], count, axis=1)
    limits["longest_line"] = float(limits["freeze_limit"].min(initial=np.inf))


def _screen_of_format_1(screen: Node) -> None:
    unset = np.full(len(screen["latest"]), np.nan)
    screen["latest"], screen["line"] = np.array([unset, screen["latest"]]), 0.0
    limits = {key: unset.copy() for key in ("low", "high", "freeze_limit")}
    screen["last"] = screen["offset"].copy()
    screen["jumps"] = Node("Jumps", vars(Jumps()))
    screen["replays"] = Node("Replays", vars(Replays()))
    screen["user"] = Node("UserLimits", limits | {"checks_off": []})


def _engine_of_format_1(engine: Node) -> None:
    """Such a sensor goes on as it did: without bounds, and taking each tag that it uses to matter."""
    history, clock, count = engine.pop("history"), engine["clock"], len(engine["targets"])
    engine["screen"]["gains"] = engine.pop("sensitivity")
    engine["screen"]["influence"] = engine.pop("used") * UNKNOWN_INFLUENCE
    unbounded = np.repeat([[-np.inf], [np.inf]], count, axis=1)
    moved = {key: engine.pop(key) for key in ("corrections", "credible", "waiting")}
    fresh = {"ledger": [], "checkpoint": None, "updating": True, "settled_row": history["count"]}
    engine["laboratory"] = Node("Laboratory", moved | fresh | {"history": history, "bounds": unbounded})

    last = int(history["ticks"][(history["count"] - 1) % len(history["ticks"])])
    sampled = [np.sort(history["ticks"][np.isfinite(results)]) for results in history["results"].T]
    # The delay is not at hand, so the longest wait that the history's size allows for stands in.
    delays = [len(history["ticks"]) * clock["spacing"] / 4] * count
    rows = Clock(clock["timed"], clock["zone"], clock["spacing"], clock["regular"])
    engine["lab_checks"] = Node("LabChecks", vars(LabChecks.learn(sampled, delays, rows, last, in_use=True)))
    engine.update(
        bounds=unbounded.copy(), never_negative=np.zeros(count, dtype=bool), heard=last, fallback=None
    )


def _history_of_format_1(history: Node) -> None:
    history["variance"] = np.zeros(history["units"].shape)
    history["trust"] = np.where(np.isnan(history["issued"][:, 0, 0]), Trust.USELESS, Trust.SOUND).astype(
        np.int8
    )


# The sensor's own module imports this one, so its class is given when a file is read.
SENSOR = Saved(
    "SoftSensor",
    None,
    "The settings and the fitted state",
    "estimator lab_delay coverage bias_gain max_bias max_age bounds tag_limits freeze_limit lab_timeout "
    "checks_off engine=_engine delay=_delay units=units_ left_out=left_out_ metadata "
    "preparation=preparation_ feed record=record_",
    {
        1: [
            rename(_engine="engine", _delay="delay", units_="units"),
            add(metadata={}),
            lambda sensor: sensor.update({"left_out": []} if "engine" in sensor else {}),
        ],
        2: [preparation.out_of_metadata],
    },
)

SAVED = [
    SENSOR,
    *preparation.SAVED,
    Saved(
        "Engine",
        Engine,
        "All that a fitted sensor knows and remembers",
        "tags targets clock screen runner laboratory lab_checks bounds never_negative fed heard unsettled "
        "fallback",
        {1: [_engine_of_format_1]},
    ),
    Saved("Clock", Clock, "The spacing of the rows, in microseconds", "timed regular spacing zone"),
    Saved("Span", Span, "A duration, in rows or microseconds", "rows ticks"),
    Saved(
        "Screen",
        Screen,
        "The state of the tag checks",
        "limits user gains influence jumps latest changed last offset trusted line count replays",
        {1: [rename(habits="limits"), _screen_of_format_1]},
    ),
    Saved(
        "TagLimits",
        TagLimits,
        "What is normal for each tag",
        "centre scale low high familiar relations spread suspect tolerance persistence freeze_limit "
        "longest_gap largest_move rest least_bend longest_line",
        {1: [rename(patience="freeze_limit", pause="longest_gap"), _limits_of_format_1]},
        was="Habits",
    ),
    Saved("Relations", Relations, "The inverse correlations within each group of tags", "groups blocks"),
    Saved("Jumps", Jumps, "The tags that have lately jumped alone", "hold open"),
    Saved("Replays", Replays, "Checksums of the latest moves, to notice rows that come again", "moves"),
    Saved("UserLimits", UserLimits, "The limits that the user has set", "low high freeze_limit checks_off"),
    Saved(
        "LabChecks",
        LabChecks,
        "When results are overdue",
        "start timeout first_timeout chosen_timeout heeds_errors",
    ),
    Saved(
        "Runner",
        Runner,
        "The fitted model and its memory",
        "estimator columns inputs recent taps filter tracker opens_searches",
        {1: [add(inputs=lambda old: np.arange(old["recent"].shape[1]), opens_searches=False)]},
    ),
    Saved("Taps", Taps, "A linear pipeline as one table of coefficients", "centre weights level"),
    Saved(
        "Filter",
        Filter,
        "A running state-space filter",
        "transition drive readout direct input_point output_point state",
    ),
    Saved(
        "Laboratory",
        Laboratory,
        "The results that have come or are waiting, and what they have taught",
        "corrections history credible bounds waiting ledger checkpoint settled_row updating",
    ),
    Saved(
        "Sample",
        Sample,
        "A laboratory result",
        "target value row tick due_row due_tick sample_id",
        {1: [add(sample_id=None)]},
    ),
    Saved(
        "Entry",
        Entry,
        "A result that can still be corrected, with its row",
        "sample arrived_row arrived updating record variance trust issued unit outcome",
    ),
    Saved("Checkpoint", Checkpoint, "What was learnt before those results", "corrections tracker"),
    Saved(
        "BiasUpdate",
        Correction,
        "One target's bias update",
        "bias gain max_bias interval widening deviation usual_error span trend lasting lean latest shift "
        "cusum run used doubted doubted_row unconfirmed unverified last_sampled usual_deviation departure",
        {
            1: [
                rename(evidence="cusum"),
                add(lean=0.0, doubted_row=None, unconfirmed=0, unverified=0.0, last_sampled=None),
                add(
                    usual_deviation=np.inf,
                    departure=0.0,
                    widening=lambda _: Node("Widening", vars(Widening.none())),
                ),
            ]
        },
        was="Correction",
    ),
    Saved("Interval", Interval, "One target's prediction interval", "coverage level scores usual borrowed"),
    Saved(
        "Widening",
        Widening,
        "How the interval grows with the estimate",
        "centre scale least_scale gram moment slopes",
    ),
    Saved(
        "IssuedEstimates",
        IssuedEstimates,
        "The latest estimates",
        "ticks records variance trust issued units results first count",
        {1: [rename(said="issued"), _history_of_format_1]},
        was="History",
    ),
]
