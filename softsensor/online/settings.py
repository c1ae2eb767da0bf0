"""A sensor's settings, checked and put in the engine's terms."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from datetime import timedelta
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.names import as_names, per_name, positions
from softsensor.core.pipeline import Steps
from softsensor.online.clock import Clock, Span
from softsensor.online.lab_update.arrivals import Schedule
from softsensor.online.validation.lab_checks import LabChecks
from softsensor.online.validation.screen import UserLimits

CHECKS = ("range", "frozen", "consistency", "shutdown", "overdue", "laboratory")
_LEAST_HISTORY = 1500

Range: TypeAlias = tuple[float | None, float | None]
# A number of rows, or a duration such as "2h".
Length: TypeAlias = int | str | timedelta


@dataclass(frozen=True, eq=False)
class Settings:
    """``bounds`` (2, targets), ``tag_limits`` (2, tags) and ``freeze_limit`` (tags,) are NaN if not set."""

    bounds: Array
    tag_limits: Array
    freeze_limit: Array
    lab_timeout: float | None
    checks_off: list[str]

    @classmethod
    def read(
        cls,
        tags: list[str],
        targets: list[str],
        clock: Clock,
        *,
        bounds: Range | Mapping[str, Range] | None,
        tag_limits: Mapping[str, Range] | None,
        freeze_limit: Length | Mapping[str, Length] | None,
        lab_timeout: Length | None,
        checks_off: Collection[str],
    ) -> "Settings":
        off = as_names(checks_off or (), "check")
        positions(off, CHECKS, "check")
        if not (tag_limits is None or isinstance(tag_limits, Mapping)):
            raise InputError(f"tag_limits must map tags to (low, high), not {tag_limits!r}.")
        freezes = np.full(len(tags), np.nan)
        for place, length in _by_name(freeze_limit, tags, "tag"):
            freezes[place] = _rows(length, clock, "freeze_limit")
        timeout = None if lab_timeout is None else _rows(lab_timeout, clock, "lab_timeout") * clock.spacing
        ranges = _ranges(bounds, targets, "bounds", "target"), _ranges(tag_limits, tags, "tag_limits", "tag")
        return cls(*ranges, freezes, timeout, off)

    def user_limits(self, inputs: Array) -> UserLimits:
        low, high = self.tag_limits[:, inputs]
        return UserLimits(low, high, self.freeze_limit[inputs], self.checks_off)

    def lab_checks(self, learnt: LabChecks) -> LabChecks:
        timeout = math.inf if "overdue" in self.checks_off else self.lab_timeout
        return replace(learnt, chosen_timeout=timeout, heeds_errors="laboratory" not in self.checks_off)

    def bounds_given(self, never_negative: Array) -> Array:
        """Return the bounds (2, targets), with the defaults where the user has set none."""
        defaults = [np.where(never_negative, 0.0, -np.inf), np.full(len(never_negative), np.inf)]
        return np.where(np.isnan(self.bounds), defaults, self.bounds)


def check_parameters(estimator: Any, coverage: Any, bias_gain: Any) -> None:
    if isinstance(estimator, type) or not all(hasattr(estimator, m) for m in ("fit", "predict")):
        raise InputError(f"estimator must be a regressor or pipeline, such as PLS(), not {estimator!r}.")
    if not (isinstance(coverage, Real) and 0 < float(coverage) < 1):
        raise InputError(f"coverage must lie between 0 and 1, such as 0.9, not {coverage!r}.")
    if bias_gain is not None and not (isinstance(bias_gain, Real) and 0 < float(bias_gain) <= 1):
        raise InputError(
            f"bias_gain must be above 0 and at most 1, or None to choose it, not {bias_gain!r}. "
            "max_bias=0 turns the bias update off."
        )


def bias_limits(max_bias: Any, targets: list[str]) -> Array:
    unlimited = float(np.finfo(float).max)
    limits = per_name(unlimited if max_bias is None else max_bias, targets, "max_bias", unlimited)
    if (limits < 0).any():
        raise InputError("max_bias is a size, so it cannot be negative.")
    return limits


def history_size(max_age: Length | None, clock: Clock, delay: Span, schedule: Schedule) -> int:
    usual = clock.rows_in(delay)
    if max_age is None:
        waits = schedule.due_tick - schedule.tick
        longest = int(np.quantile(waits, 0.95)) // clock.spacing if len(waits) else 0
        return max(_LEAST_HISTORY, 4 * max(usual, longest))
    size = clock.rows_in(clock.span(max_age, "max_age"))
    if size < max(usual, 1):
        raise InputError("max_age must be at least lab_delay and one row, or every result is too late.")
    return size


def model_bounds(steps: Steps, bounds: Array) -> Array:
    """Return ``bounds`` (2, targets) in the units of the fitted model; open where it cannot get that far."""
    if not steps.back:
        return bounds
    ends = steps.from_units(np.where(np.isfinite(bounds), bounds, np.nan))
    with np.errstate(all="ignore"):
        probes = steps.to_units(np.repeat([[0.4], [0.6]], bounds.shape[1], axis=1))
    # A transform such as log(1 - y) swaps the ends.
    ends = np.where(probes[0] > probes[1], ends[::-1], ends)
    return np.where(np.isnan(ends), [[-np.inf], [np.inf]], ends)


def _by_name(setting: Any, names: list[str], kind: str) -> list[tuple[int, Any]]:
    """Return the place of each name that a setting covers, with its value. A single value covers all."""
    if isinstance(setting, Mapping):
        return list(zip(positions(map(str, setting), names, kind), setting.values(), strict=True))
    return [] if setting is None else [(place, setting) for place in range(len(names))]


def _ranges(setting: Any, names: list[str], what: str, kind: str) -> Array:
    ranges = np.full((2, len(names)), np.nan)
    for place, pair in _by_name(setting, names, kind):
        is_pair = isinstance(pair, tuple | list | np.ndarray) and len(pair) == 2
        if is_pair and all(end is None or isinstance(end, Real) for end in pair):
            ranges[:, place] = -np.inf if pair[0] is None else pair[0], np.inf if pair[1] is None else pair[1]
        if not ranges[0, place] < ranges[1, place]:
            raise InputError(
                f"{what} for {names[place]} must be (low, high) with low below high, or None for an open "
                f"side, not {pair!r}."
            )
    return ranges


def _rows(length: Any, clock: Clock, name: str) -> float:
    if isinstance(length, float) and length == math.inf:
        return length
    if not (rows := clock.rows_in(clock.span(length, name))):
        raise InputError(f"{name} must be at least one row. checks_off switches a check off.")
    return float(rows)
