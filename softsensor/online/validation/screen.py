"""Finding dead, frozen and faulty readings, estimating them from the others, and weighing the harm."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from softsensor.checks.shutdown import looks_stopped
from softsensor.core.arrays import Array
from softsensor.core.pickling import Caching
from softsensor.online.validation.flags import QUALITY_CODES, REPLACED, Flag, RowCondition
from softsensor.online.validation.harm import GRADED, SHARE_OF_DISAGREEMENT, SHARE_OF_EXTRAPOLATION, harmful
from softsensor.online.validation.isolation import isolate_faults
from softsensor.online.validation.jumps import Jumps
from softsensor.online.validation.replays import Replays
from softsensor.online.validation.tag_limits import (
    SHORTEST_FREEZE,
    UNWITNESSED,
    TagLimits,
    at_rest,
    goes_straight,
)

# In the tag's own standard deviations: no model means anything this far out, whatever the cause.
_WILD = 40.0
_CELLS_AT_ONCE = 2**19


@dataclass(frozen=True, eq=False)
class UserLimits:
    """What the user has set: arrays (tags,) that are NaN where the learnt limit stands, and checks off."""

    low: Array
    high: Array
    freeze_limit: Array
    checks_off: list[str] = field(default_factory=list)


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
    # The standardised disagreement, and its change in one row, from which a tag is flagged.
    alarm: Array
    jump: Array
    varies: Array
    deviation: Array
    has_pauses: bool


@dataclass(eq=False)
class Screen(Caching):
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
    last, offset : array of shape (tags,)
        Its disagreement with the others on the last row, and when it was last sound.
    line : float
        For how many rows all tags have gone straight on.
    """

    limits: TagLimits
    user: UserLimits
    gains: Array
    influence: Array
    jumps: Jumps
    latest: Array
    changed: Array
    last: Array
    offset: Array
    trusted: Array
    line: float = 0.0
    count: int = 0
    replays: Replays = field(default_factory=Replays)

    @classmethod
    def start(
        cls, limits: TagLimits, user: UserLimits, gains: Array, influence: Array, hold: int = 0
    ) -> "Screen":
        tags = len(limits.centre)
        return cls(
            limits, user, gains, influence, Jumps(hold), np.full((2, tags), np.nan), *np.zeros((4, tags))
        )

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
        harmless = 1 / np.maximum(SHARE_OF_DISAGREEMENT * self.influence, 1e-300)
        alarm = np.minimum(limits.tolerance, np.maximum(limits.suspect, harmless))
        jump = np.maximum(limits.largest_move, harmless) if self.jumps.hold else np.full(len(low), np.inf)
        if "consistency" in user.checks_off:
            alarm = jump = np.full(len(low), np.inf)
        varies = np.isfinite(limits.scale)
        deviation, has_pauses = np.where(varies, limits.scale, 0.0), bool(limits.longest_gap.any())
        return _InForce(
            low,
            high,
            freeze_limit,
            longest_line,
            freeze_limit / 4,
            alarm,
            jump,
            varies,
            deviation,
            has_pauses,
        )

    @property
    def rows_at_once(self) -> int:
        """The most rows to pass to ``check``, to bound its work space."""
        return min(4096, _CELLS_AT_ONCE // len(self.changed) + 1)

    def check(
        self, X: Array, quality: Array | None = None, running: Array | None = None, gaps: Array | None = None
    ) -> Screened:
        """Take the next rows and their quality (rows, tags), and which ran or follow gaps."""
        limits, force = self.limits, self.in_force
        if quality is not None:
            X = np.where(quality == QUALITY_CODES["Bad"], np.nan, X)
        numbers = self.count + np.arange(len(X), dtype=float)[:, None]
        before = self.latest[1]
        self.replays, replayed = self.replays.follow(before, X)
        repeats, lines = self._follow(X, numbers)
        if replayed and "frozen" not in self.user.checks_off:
            lines = np.zeros(len(X), dtype=bool) if lines is None else lines
            lines[replayed] = True
        Z = (X - limits.centre) / limits.scale
        sound = (force.low <= X) & (force.high >= X) & (repeats <= force.fresh)
        plain = lines is None and quality is None and running is None

        flags, conditions, lost, regardless = None, None, None, None
        if not plain or np.count_nonzero(sound) < sound.size:
            flags, conditions = self._flag_readings(X, Z, repeats, lines, sound, quality, running)
            sound &= flags == 0
            lost = _any_or_none(flags >= REPLACED)
        filled = Z if lost is None else limits.relations.impute(Z, lost)
        disagreement = limits.relations.disagreement(filled)
        earlier, self.last = self.last, disagreement[-1]
        changes = disagreement - np.concatenate([earlier[None], disagreement[:-1]])
        if self.jumps.open or np.count_nonzero(
            (abs(disagreement) > force.alarm) | (abs(changes) > force.jump)
        ):
            flags = np.zeros(X.shape, np.int8) if flags is None else flags
            filled = filled.copy()
            self._flag_disagreements(filled, disagreement, flags, conditions)
            sound &= flags == 0
            moves = np.diff(np.vstack([before, X]), axis=0) / limits.scale
            changes, self.last = np.diff(np.vstack([earlier, disagreement]), axis=0), disagreement[-1]
            regardless = self._flag_jumps(moves, changes, sound, gaps, flags)
            lost = _any_or_none(flags >= REPLACED)
        elif flags is None:
            self.offset, self.trusted = self.last, np.full(X.shape[1], self.count - 1.0)
            return Screened(X)

        offsets, ages = self._last_sound(disagreement, sound, numbers)
        repaired, variance = X, None
        if lost is not None:
            # Adding what is left of the last sound disagreement makes the replacement take over without
            # a bump, and holds a tag that the others say nothing about.
            carried = offsets * self._persists / (1.0 + self._fading * ages)
            repaired = np.where(lost, limits.centre + (filled + carried) * force.deviation, X)
            conditions = self._count_lost(flags, lost, ages, conditions)
            variance = limits.relations.variance(lost, self._imputation_gains)
        if quality is not None:
            regardless = quality > 0 if regardless is None else regardless | (quality > 0)
        harmful = self._harmful(flags, Z, disagreement, conditions, regardless)
        return Screened(repaired, harmful, conditions, variance, _stalled_rows(flags, conditions, repeats))

    def _follow(self, X: Array, numbers: Array) -> tuple[Array, Array | None]:
        """Return how often each reading has been repeated, and which rows are on too long a straight line."""
        rows, longest = np.concatenate([self.latest, X]), self.in_force.longest_line
        changed = np.maximum.accumulate(np.where(rows[1:-1] == X, self.changed, numbers))
        self.count, self.latest, self.changed = self.count + len(X), rows[-2:].copy(), changed[-1].copy()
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

        conditions = np.zeros(len(X), np.int8) if lines is None else lines * np.int8(RowCondition.STRAIGHT)
        outside = (force.low > X) | (force.high < X)
        any_outside = np.count_nonzero(outside)
        if any_outside and "range" not in off:
            flags[outside] = Flag.OUTSIDE.value
        if any_outside:
            flags[(self.user.low > X) | (self.user.high < X)] = Flag.BEYOND_LIMIT.value
        if quality is not None:
            flags[(quality == QUALITY_CODES["Uncertain"]) & ~missing] = Flag.UNCERTAIN_QUALITY.value
            flags[quality == QUALITY_CODES["Bad"]] = Flag.BAD_QUALITY.value
        if lines is not None or np.count_nonzero(repeats > force.fresh):
            self._flag_frozen(X, repeats, missing, flags, conditions)
        if any_outside:
            flags[outside & (np.abs(Z) > _WILD)] = Flag.FAULTY.value
        if any_outside > 1 and "shutdown" not in off:
            stopped = looks_stopped(X, limits.centre, limits.scale, force.low, force.high)
            conditions[stopped] = RowCondition.STOPPED.value
        if running is not None:
            conditions[~running] = RowCondition.STOPPED.value
        # The instruments of a stopped plant are not at fault, and nothing is learnt from them.
        sound[conditions >= RowCondition.STALLED.value] = False
        flags[conditions == RowCondition.STOPPED.value] = 0
        return flags, conditions if np.count_nonzero(conditions) else None

    def _flag_frozen(self, X: Array, repeats: Array, missing: Array, flags: Array, conditions: Array) -> None:
        """Mark the tags that have stood still for too long, and the rows in which the data have; in place."""
        force, limits = self.in_force, self.limits
        stale = (repeats > force.fresh) & ~at_rest(X, limits.rest, limits.scale)
        frozen, read = stale & (repeats >= force.freeze_limit), force.varies & ~missing
        most_frozen = 2 * frozen.sum(axis=1) > read.sum(axis=1)
        # Tags with a long freeze limit, such as analysers, must not hide a link that has stopped.
        all_still = (conditions == RowCondition.STRAIGHT.value) & ((repeats >= SHORTEST_FREEZE) | ~read).all(
            axis=1
        )
        stalled = most_frozen | all_still
        # Several tags do not outlast their usual runs together by chance, so that shows long before a freeze.
        most_stale = (stale & (repeats > force.longest_line)).sum(axis=1) > np.maximum(
            read.sum(axis=1) / 2, 2
        )
        conditions[most_stale] = RowCondition.STRAIGHT.value
        # Without witnesses there is nothing better than the reading, which may well be true.
        flags[frozen] = Flag.STILL.value
        flags[frozen & (limits.spread < UNWITNESSED)] = Flag.FROZEN.value
        flags[stalled[:, None] & (frozen | all_still[:, None] & read)] = Flag.STALLED.value
        conditions[stalled] = RowCondition.STALLED.value

    def _flag_disagreements(
        self, Z: Array, disagreement: Array, flags: Array, conditions: Array | None
    ) -> None:
        """Replace the faulty readings, and mark those that still disagree; in place."""
        if conditions is not None:
            disagreement[conditions == RowCondition.STOPPED.value] = 0.0
        flags[isolate_faults(self.limits, Z, disagreement, flags >= REPLACED)] = Flag.FAULTY.value
        size = np.abs(disagreement)
        flags[(size > self.in_force.alarm) & (flags == 0)] = Flag.DISAGREES.value
        flags[(size > self.limits.tolerance) & (flags == Flag.OUTSIDE.value)] = Flag.DISAGREES.value

    def _flag_jumps(
        self, moves: Array, changes: Array, sound: Array, gaps: Array | None, flags: Array
    ) -> Array:
        """Return the readings of tags that jumped while the others did not follow, and mark them in place.

        ``moves`` and ``changes`` are those of the standardised readings and of their disagreement.
        """
        first, limit = self.count - len(moves), self.in_force.jump
        large = (np.abs(changes) > limit) & (np.abs(moves) > limit / 2)
        was_sound = np.vstack([self.trusted == first - 1, sound[:-1]])
        # A reading that is replaced does no harm, and after a gap any move may be real.
        suspicious = was_sound & (flags < REPLACED) & (True if gaps is None else ~gaps[:, None])
        # Nor can the disagreement be compared with that of a row on which other tags were replaced.
        suspicious &= ~np.where(was_sound, flags >= REPLACED, sound).any(axis=1, keepdims=True)
        # One tag's jump changes the disagreement of its witnesses too, but less.
        scores = np.abs(changes) * large * np.sqrt(self.limits.relations.diagonal)
        suspicious &= scores == scores.max(axis=1, keepdims=True)
        self.jumps, jumped = self.jumps.follow(changes, large, suspicious, first)
        flags[jumped & (flags == 0)] = Flag.JUMPED.value
        return jumped

    def _last_sound(self, disagreement: Array, sound: Array, numbers: Array) -> tuple[Array, Array]:
        """Return each tag's last sound disagreement on every row, and its age."""
        trusted = np.maximum.accumulate(np.where(sound, numbers, self.trusted))
        # Row 0 stands for all the rows before this block.
        within = np.maximum(trusted - (numbers[0] - 1), 0).astype(np.intp) * np.logical_or.accumulate(sound)
        offsets = np.concatenate([self.offset[None], disagreement])[within, np.arange(sound.shape[1])]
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
        empty = np.count_nonzero(~lost & force.varies, axis=1) == 0
        flags[paused & empty[:, None]] = Flag.MISSING.value
        found = np.where(empty, RowCondition.EMPTY.value, too_few * RowCondition.TOO_FEW.value).astype(
            np.int8
        )
        if conditions is not None:
            return np.maximum(conditions, found)
        return found if np.count_nonzero(found) else None

    def _harmful(
        self, flags: Array, Z: Array, disagreement: Array, conditions: Array | None, regardless: Array | None
    ) -> Array | None:
        errors = None
        if np.count_nonzero(GRADED[flags]):
            low, high = self.limits.familiar
            # A tag that was constant in training has no scale, but is beyond it by a little at least.
            beyond = np.maximum(low - Z, Z - high).clip(min=1e-6) * ("range" not in self.user.checks_off)
            size = np.abs(disagreement)
            errors = np.maximum(
                SHARE_OF_EXTRAPOLATION * beyond, SHARE_OF_DISAGREEMENT * size * (size > self.in_force.alarm)
            )
        if conditions is not None:
            bad_rows = np.broadcast_to(conditions[:, None] >= RowCondition.TOO_FEW.value, flags.shape)
            regardless = bad_rows if regardless is None else regardless | bad_rows
        return harmful(flags, self.influence, errors, regardless)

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


def _any_or_none(marks: Array) -> Array | None:
    return marks if np.count_nonzero(marks) else None


def _stalled_rows(flags: Array, conditions: Array | None, repeats: Array) -> Array | None:
    if conditions is None or not np.count_nonzero(stalled := conditions == RowCondition.STALLED.value):
        return None
    return (np.where(flags == Flag.STALLED.value, repeats, 0).max(axis=1) * stalled).astype(np.int64)
