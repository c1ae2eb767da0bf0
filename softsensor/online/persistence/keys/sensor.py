"""The sensor and its running state."""

from softsensor.online.clock import Clock, Span
from softsensor.online.engine import Engine, Sample
from softsensor.online.fitting.affine import Taps
from softsensor.online.lab_update.bias import Correction, Interval
from softsensor.online.lab_update.issued_estimates import History
from softsensor.online.persistence.migration import Saved, add, rename
from softsensor.online.runner import Filter, Runner
from softsensor.online.validation.screen import Screen
from softsensor.online.validation.tag_limits import Habits

# The sensor's own module imports this one, so its class is given when a file is read.
SENSOR = Saved(
    "SoftSensor",
    None,
    "The settings and the fitted state",
    "estimator lab_delay coverage bias_gain max_bias max_age "
    "engine=_engine delay=_delay units=units_ metadata",
    {1: [rename(_engine="engine", _delay="delay", units_="units"), add(metadata={})]},
)

SAVED = [
    SENSOR,
    Saved(
        "Engine",
        Engine,
        "All that a fitted sensor knows and remembers",
        "tags targets clock screen runner corrections history "
        "sensitivity used credible fed unsettled waiting",
    ),
    Saved("Clock", Clock, "The spacing of the rows, in microseconds", "timed regular spacing zone"),
    Saved("Span", Span, "A duration, in rows or microseconds", "rows ticks"),
    Saved("Sample", Sample, "A result that is still to arrive", "target value row tick due_row due_tick"),
    Saved("Screen", Screen, "The state of the tag checks", "habits changed count latest offset trusted"),
    Saved(
        "TagLimits",
        Habits,
        "What is normal for each tag",
        "centre scale low high precision spread tolerance persistence familiar freeze_limit=patience "
        "longest_gap=pause",
        {1: [rename(patience="freeze_limit", pause="longest_gap")]},
        was="Habits",
    ),
    Saved(
        "Runner", Runner, "The fitted model and its memory", "estimator columns recent taps filter tracker"
    ),
    Saved("Taps", Taps, "A linear pipeline as one table of coefficients", "centre weights level"),
    Saved(
        "Filter",
        Filter,
        "A running state-space filter",
        "transition drive readout direct input_point output_point state",
    ),
    Saved(
        "Correction",
        Correction,
        "One target's bias update",
        "bias gain max_bias interval deviation doubted evidence lasting latest run shift span trend used "
        "usual_error",
    ),
    Saved("Interval", Interval, "One target's prediction interval", "coverage level scores usual borrowed"),
    Saved("History", History, "The latest estimates", "ticks records said units results first count"),
]
