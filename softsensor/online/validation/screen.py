"""Finding dead, frozen and faulty readings, estimating them from the others, and weighing the harm."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from softsensor.core.arrays import Array
from softsensor.online.rows import each_times
from softsensor.online.validation.flags import QUALITY_CODES, REPLACED, Condition, Flag
from softsensor.online.validation.isolation import isolate_faults
from softsensor.online.validation.shutdown import looks_stopped
from softsensor.online.validation.tag_limits import SHORTEST_FREEZE, UNWITNESSED, TagLimits, goes_straight

# In the tag's own standard deviations: no model means anything this far out, whatever the cause.
_WILD = 40.0
# A reading's trouble counts once it can move an estimate by a half-width of its interval. These turn each
# kind of trouble into the standard deviations by which the reading may be wrong.
# A tag that stands still may be anywhere in its range with the margins, which is about this wide. One that
# has certainly failed is reported sooner: that is no false alarm, and someone has to mend it.
_IF_STILL, _IF_FAILED = 10.0, 25.0
# A disagreement is as often the process as the instrument, and an extrapolation is often right.
_SHARE_OF_DISAGREEMENT, _SHARE_OF_EXTRAPOLATION = 0.5, 0.5
# Where several small troubles add up, those with this share of the largest are named.
_WORTH_NAMING = 1 / 3
# The influence of a tag whose effect is unknown. It is finite so that no trouble times it is still none.
UNKNOWN_INFLUENCE = 1e12
_CELLS_AT_ONCE = 2**19


@dataclass(frozen=True, eq=False)
class UserLimits:
    """What the user has set: arrays (tags,) that are NaN where the learnt limit stands, and checks off."""

    low: Array
    high: Array
    freeze_limit: Array
    checks_off: list[str] = field(default_factory=list)

    @classmethod
    def none(cls, tags: int) -> "UserLimits":
        return cls(*np.full((3, tags), np.nan))


class Screened(NamedTuple):
    """A block of repaired ``rows`` (rows, tags). In the other fields, None stands for nothing amiss.

    ``flags`` (rows, tags) holds only the trouble that matters. ``variance`` (rows, targets) is what the
    replaced readings add to each estimate, and ``stalled`` (rows,) counts the rows since the data stopped.
    """

    rows: Array
    flags: Array | None = None
    conditions: Array | None = None
    variance: Array | None = None
    stalled: Array | None = None


class _InForce(NamedTuple):
    """The learnt limits, amended by the user's, and what each row needs of them."""

    low: Array
    high: Array
    freeze_limit: Array
    longest_line: float
    # The repeats up to which a reading still counts as sound.
    fresh: Array
    alarm: Array
    varies: Array
    deviation: Array
    has_pauses: bool


@dataclass(eq=False)
class Screen:
    """The checks on each row, and what they remember. Its arrays are replaced, never changed in place.

    Attributes
    ----------
    gains : array of shape (tags, targets)
        How far one standard deviation of a tag moves the estimates.
    influence : array of shape (tags,)
        The most that it moves any of them, in half-widths of the interval as it was at the fit.
    latest : array of shape (2, tags)
        The last two rows as they were read.
    changed, trusted : array of shape (tags,)
        The numbers of the rows on which each tag last changed, and was last sound.
    offset : array of shape (tags,)
        Its disagreement with the others when it was last sound.
    line : float
        For how many rows all tags have gone straight on.
    """

    limits: TagLimits
    user: UserLimits
    gains: Array
    influence: Array
    latest: Array
    changed: Array
    offset: Array
    trusted: Array
    line: float = 0.0
    count: int = 0

    @classmethod
    def start(cls, limits: TagLimits, user: UserLimits, gains: Array, influence: Array) -> "Screen":
        tags = len(limits.centre)
        return cls(limits, user, gains, influence, np.full((2, tags), np.nan), *np.zeros((3, tags)))

    @cached_property
    def in_force(self) -> _InForce:
        limits, user = self.limits, self.user
        low, high, freeze_limit = (
            np.where(np.isnan(given), learnt, given)
            for given, learnt in zip(
                (user.low, user.high, user.freeze_limit),
                (limits.low, limits.high, limits.freeze_limit),
                strict=True,
            )
        )
        longest_line = limits.longest_line
        if not np.isnan(user.freeze_limit).any():
            # Someone who allows every tag to stand still for so long allows the row to.
            longest_line = max(longest_line, float(user.freeze_limit.min()) - 1)
        if "frozen" in user.checks_off:
            freeze_limit, longest_line = np.full(len(low), np.inf), np.inf
        harmful = 1 / np.maximum(_SHARE_OF_DISAGREEMENT * self.influence, 1e-300)
        alarm = np.minimum(limits.tolerance, np.maximum(limits.suspect, harmful))
        if "consistency" in user.checks_off:
            alarm = np.full(len(low), np.inf)
        varies = np.isfinite(limits.scale)
        deviation, has_pauses = np.where(varies, limits.scale, 0.0), bool(limits.longest_gap.any())
        return _InForce(
            low, high, freeze_limit, longest_line, freeze_limit / 4, alarm, varies, deviation, has_pauses
        )

    @property
    def rows_at_once(self) -> int:
        """The most rows to pass to ``check``, to bound its work space."""
        return min(4096, _CELLS_AT_ONCE // len(self.changed) + 1)

    def check(self, X: Array, quality: Array | None = None, running: Array | None = None) -> Screened:
        """Take the next rows (rows, tags), with their quality codes and whether the plant was running."""
        limits, force = self.limits, self.in_force
        if quality is not None:
            X = np.where(quality == QUALITY_CODES["Bad"], np.nan, X)
        numbers = self.count + np.arange(len(X), dtype=float)[:, None] if len(X) > 1 else self.count
        repeats, lines = self._follow(X, numbers)
        Z = (X - limits.centre) / limits.scale
        sound = (force.low <= X) & (force.high >= X) & (repeats <= force.fresh)

        flags, conditions = None, None
        if (
            np.count_nonzero(sound) < sound.size
            or lines is not None
            or quality is not None
            or running is not None
        ):
            flags, conditions = self._flag_readings(X, Z, repeats, lines, sound, quality, running)
        lost = None if flags is None else flags >= REPLACED
        filled = limits.relations.impute(Z, lost) if lost is not None and np.count_nonzero(lost) else Z
        disagreement = limits.relations.disagreement(filled)
        if np.count_nonzero(np.abs(disagreement) > force.alarm):
            flags, filled = np.zeros(X.shape, np.int8) if flags is None else flags, filled.copy()
            self._flag_disagreements(filled, disagreement, flags, conditions)
            lost = flags >= REPLACED
        if flags is None or lost is None:
            self.offset, self.trusted = disagreement[-1], np.full(X.shape[1], self.count - 1.0)
            return Screened(X)

        sound &= flags == 0
        offsets, ages = self._last_sound(disagreement, sound, numbers)
        variance = None
        if np.count_nonzero(lost):
            conditions = self._count_lost(flags, lost, ages, conditions)
            # Adding what is left of the last sound disagreement makes the replacement take over without
            # a bump, and holds a tag that the others say nothing about.
            carried = offsets * self._persists / (1 + self._fading * ages)
            X = np.where(lost, limits.centre + (filled + carried) * force.deviation, X)
            variance = limits.relations.variance(lost, self._imputation_gains)
        stalled = None
        if conditions is not None and Condition.STALLED in conditions:
            longest = np.where(flags == Flag.STALLED, repeats, 0).max(axis=1)
            stalled = np.where(conditions == Condition.STALLED, longest, 0).astype(np.int64)
        flags = self._harmful(flags, Z, disagreement, conditions, quality)
        return Screened(X, flags, conditions, variance, stalled)

    def _follow(self, X: Array, numbers: Array | int) -> tuple[Array, Array | None]:
        """Return how often each reading has been repeated, and which rows are on too long a straight line."""
        rows, longest = np.concatenate([self.latest, X]), self.in_force.longest_line
        changed = np.where(rows[1:-1] == X, self.changed, numbers)
        if len(X) > 1:
            changed = np.maximum.accumulate(changed)
        self.latest, self.changed, self.count = rows[-2:].copy(), changed[-1], self.count + len(X)
        # The first tag alone settles nearly every single row, at a tenth of the cost.
        earlier, last, new = rows[-3:, 0].tolist()
        if len(X) == 1 and abs((new - last) - (last - earlier)) > self.limits.least_bend[0]:
            self.line = 0.0
            return numbers - changed, None
        each = np.arange(len(X))
        bent = np.where(goes_straight(rows, self.limits.least_bend), -1 - self.line, each)
        lengths = each - np.maximum.accumulate(bent)
        self.line = float(lengths[-1])
        return numbers - changed, lengths > longest if lengths.max() > longest else None

    def _flag_readings(
        self,
        X: Array,
        Z: Array,
        repeats: Array,
        lines: Array | None,
        sound: Array,
        quality: Array | None,
        running: Array | None,
    ) -> tuple[Array, Array | None]:
        """Return the flags that each tag earns on its own, and the rows' conditions."""
        limits, force, off = self.limits, self.in_force, self.user.checks_off
        missing = np.isnan(X)
        flags = missing * np.int8(Flag.MISSING)
        only_missing = np.count_nonzero(sound) + np.count_nonzero(missing) == X.size
        if only_missing and lines is None and quality is None and running is None:
            return flags, None

        conditions = np.zeros(len(X), np.int8) if lines is None else lines * np.int8(Condition.STRAIGHT)
        outside = (force.low > X) | (force.high < X)
        any_outside = np.count_nonzero(outside)
        if any_outside and "range" not in off:
            flags[outside] = Flag.OUTSIDE.value
        if any_outside:
            flags[(self.user.low > X) | (self.user.high < X)] = Flag.BEYOND_LIMIT.value
        if quality is not None:
            flags[(quality == QUALITY_CODES["Uncertain"]) & ~missing] = Flag.UNCERTAIN_QUALITY.value
            flags[quality == QUALITY_CODES["Bad"]] = Flag.BAD_QUALITY.value
        if lines is not None or np.count_nonzero(repeats >= force.freeze_limit):
            self._flag_frozen(X, repeats, missing, flags, conditions)
        if any_outside:
            flags[outside & (np.abs(Z) > _WILD)] = Flag.FAULTY.value
        if any_outside > 1 and "shutdown" not in off:
            stopped = looks_stopped(X, limits.centre, limits.scale, force.low, force.high)
            conditions[stopped] = Condition.STOPPED.value
        if running is not None:
            conditions[~running] = Condition.STOPPED.value
        # The instruments of a stopped plant are not at fault, and nothing is learnt from them.
        sound[conditions >= Condition.STALLED.value] = False
        flags[conditions == Condition.STOPPED.value] = 0
        return flags, conditions if np.count_nonzero(conditions) else None

    def _flag_frozen(self, X: Array, repeats: Array, missing: Array, flags: Array, conditions: Array) -> None:
        """Mark the tags that have stood still for too long, and the rows in which the data have; in place."""
        force, rest = self.in_force, self.limits.rest
        frozen = (repeats >= force.freeze_limit) & (rest[0] != X) & (rest[1] != X)
        read = force.varies & ~missing
        most_frozen = 2 * frozen.sum(axis=1) > read.sum(axis=1)
        # Tags with a long freeze limit, such as analysers, must not hide a link that has stopped.
        all_still = (conditions == Condition.STRAIGHT.value) & ((repeats >= SHORTEST_FREEZE) | ~read).all(
            axis=1
        )
        stalled = most_frozen | all_still
        # Without witnesses there is nothing better than the reading, which may well be true.
        flags[frozen] = Flag.STILL.value
        flags[frozen & (self.limits.spread < UNWITNESSED)] = Flag.FROZEN.value
        flags[stalled[:, None] & (frozen | all_still[:, None] & read)] = Flag.STALLED.value
        conditions[stalled] = Condition.STALLED.value

    def _flag_disagreements(
        self, Z: Array, disagreement: Array, flags: Array, conditions: Array | None
    ) -> None:
        """Replace the faulty readings, and mark those that still disagree; in place."""
        if conditions is not None:
            disagreement[conditions == Condition.STOPPED.value] = 0.0
        flags[isolate_faults(self.limits, Z, disagreement, flags >= REPLACED)] = Flag.FAULTY.value
        size = np.abs(disagreement)
        flags[(size > self.in_force.alarm) & (flags == 0)] = Flag.DISAGREES.value
        flags[(size > self.limits.tolerance) & (flags == Flag.OUTSIDE.value)] = Flag.DISAGREES.value

    def _last_sound(self, disagreement: Array, sound: Array, numbers: Array | int) -> tuple[Array, Array]:
        """Return each tag's last sound disagreement on every row, and its age."""
        trusted = np.where(sound, numbers, self.trusted)
        if len(sound) > 1:
            trusted = np.maximum.accumulate(trusted)
            within = (trusted - (self.count - len(sound))).astype(np.intp).clip(min=0)
            disagreement = np.take_along_axis(disagreement, within, axis=0)
            sound = np.logical_or.accumulate(sound)
        offsets = np.where(sound, disagreement, self.offset)
        self.offset, self.trusted = offsets[-1], trusted[-1]
        return offsets, numbers - trusted

    def _count_lost(self, flags: Array, lost: Array, ages: Array, conditions: Array | None) -> Array | None:
        """Excuse the tags that are not yet due, in place, and return the conditions with the thin rows'."""
        force, longest_gap = self.in_force, self.limits.longest_gap
        if force.has_pauses:
            flags[(flags == Flag.MISSING.value) & (ages <= longest_gap) & (longest_gap > 0)] = (
                Flag.PAUSED.value
            )
        elif 2 * np.count_nonzero(lost) < self._counted_tags:
            return conditions
        counted, paused = self.influence > 0, flags == Flag.PAUSED.value
        too_few = 2 * (lost & ~paused & counted).sum(axis=1) > (~paused & counted).sum(axis=1)
        empty = (lost | ~force.varies).all(axis=1)
        flags[paused & empty[:, None]] = Flag.MISSING.value
        found = np.where(empty, Condition.EMPTY.value, too_few * Condition.TOO_FEW.value).astype(np.int8)
        if conditions is not None:
            return np.maximum(conditions, found)
        return found if np.count_nonzero(found) else None

    def _harmful(
        self, flags: Array, Z: Array, disagreement: Array, conditions: Array | None, quality: Array | None
    ) -> Array | None:
        """Keep the flags of the readings whose trouble can move an estimate by a half-width."""
        harm = _DOUBT_BY_FLAG[flags] * self.influence + _ALWAYS_BY_FLAG[flags]
        if np.count_nonzero(graded := _GRADED_BY_FLAG[flags]):
            low, high = self.limits.familiar
            beyond = np.maximum(low - Z, Z - high).clip(min=1 / np.sqrt(UNKNOWN_INFLUENCE))
            beyond *= _SHARE_OF_EXTRAPOLATION * ("range" not in self.user.checks_off)
            off = _SHARE_OF_DISAGREEMENT * np.abs(disagreement) * (np.abs(disagreement) > self.in_force.alarm)
            harm = np.where(graded, np.maximum(beyond, off) * self.influence, harm)
        if quality is not None:
            harm[quality > 0] = np.maximum(harm[quality > 0], 1.0)
        if conditions is not None:
            harm[conditions >= Condition.TOO_FEW.value] = 1.0
        harm = np.minimum(harm, 1.0)
        matters = each_times(harm * harm, self._ones) >= 1
        named = matters & (harm >= _WORTH_NAMING * harm.max(axis=1, keepdims=True))
        return flags * named if np.count_nonzero(named) else None

    @cached_property
    def _ones(self) -> Array:
        return np.ones((len(self.changed), 1))

    @cached_property
    def _persists(self) -> Array:
        return (self.limits.persistence > 0).astype(float)

    @cached_property
    def _fading(self) -> Array:
        return 1 - self.limits.persistence

    @cached_property
    def _counted_tags(self) -> int:
        return int(np.count_nonzero((self.influence > 0) & self.in_force.varies))

    @cached_property
    def _imputation_gains(self) -> Array:
        # The ridge in the precision distorts its size, so it only says how the errors go together.
        return self.gains * (self.limits.spread * np.sqrt(self.limits.relations.diagonal))[:, None]


def _by_flag(value: float, *flags: Flag) -> Array:
    return np.where(np.isin(np.arange(max(Flag) + 1), flags), value, 0.0)


_DOUBT_BY_FLAG = _by_flag(_IF_STILL, Flag.STILL) + _by_flag(
    _IF_FAILED, Flag.MISSING, Flag.FROZEN, Flag.FAULTY
)
_ALWAYS_BY_FLAG = _by_flag(1.0, Flag.STALLED, Flag.BEYOND_LIMIT, Flag.UNCERTAIN_QUALITY, Flag.BAD_QUALITY)
_GRADED_BY_FLAG = _by_flag(1.0, Flag.OUTSIDE, Flag.DISAGREES) > 0
