"""Finding dead, frozen and faulty readings, and estimating them from the others."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from softsensor.core.arrays import Array
from softsensor.online.rows import each_times
from softsensor.online.validation.tag_limits import Habits

_MOST_FAULTS = 6
# In the tag's own standard deviations: no model means anything this far out, whatever the cause.
_WILD = 40.0
# How much better one tag must explain a row than the next best, in squared tolerances.
_CLEARLY = 0.2


class Flag(IntEnum):
    """What is wrong with a reading. From ``MISSING`` on, it is replaced."""

    OUTSIDE = 1
    DISAGREES = 2
    STALLED = 3
    MISSING = 4
    FROZEN = 5
    FAULTY = 6
    # Between two readings of a tag that is only read now and then, which is no fault.
    PAUSED = 7


REPLACED = int(Flag.MISSING)


@dataclass(eq=False)
class Screen:
    """The checks on each row, and what they remember of each tag (arrays of shape (tags,)).

    ``latest`` is the last reading and ``changed`` the number of the row that brought it. ``offset`` is
    the tag's disagreement with the others on row ``trusted``, the last on which it was sound.
    """

    habits: Habits
    latest: Array
    changed: Array
    offset: Array
    trusted: Array
    count: int = 0

    @classmethod
    def start(cls, habits: Habits) -> "Screen":
        tags = len(habits.centre)
        return cls(habits, np.full(tags, np.nan), np.zeros(tags), np.zeros(tags), np.zeros(tags))

    @cached_property
    def _weights(self) -> Array:
        return self.habits.precision / np.diag(self.habits.precision)

    @cached_property
    def _varying(self) -> int:
        return int(np.isfinite(self.habits.scale).sum())

    @property
    def rows_at_once(self) -> int:
        """The most rows to pass to ``check``, whose work space can reach rows × tags²."""
        return min(4096, 2**24 // len(self.latest) ** 2 + 1)

    def check(self, X: Array) -> tuple[Array, Array | None]:
        """Take the next rows (rows, tags); return them repaired, and a flag for each reading or None."""
        habits = self.habits
        Z = (X - habits.centre) / habits.scale
        disagreement = each_times(Z, self._weights)
        if len(X) == 1 and (found := self._check_one(X, Z, disagreement[0])):
            return found
        numbers = self.count + np.arange(len(X), dtype=float)[:, None]
        self.count += len(X)
        repeats = self._count_repeats(X, numbers)
        flags = self._plain_flags(X, Z, repeats)
        rows = np.flatnonzero((flags >= REPLACED).any(axis=1))
        if len(rows):
            Z[rows], disagreement[rows] = self._without(Z[rows], flags[rows] >= REPLACED)
        self._find_faults(Z, disagreement, flags)
        lost = flags >= REPLACED
        sound = (flags == 0) & (repeats <= habits.patience / 4)
        offsets, ages = self._last_sound(disagreement, sound, numbers, every_row=bool(lost.any()))
        if lost.any():
            # Adding what is left of the last sound disagreement makes the replacement take over without
            # a bump, and holds a tag that the others say nothing about.
            carried = offsets / (1 + (1 - habits.persistence) * ages) * (habits.persistence > 0)
            flags[(flags == Flag.MISSING) & (ages <= habits.pause) & (habits.pause > 0)] = Flag.PAUSED
            X = np.where(lost, habits.centre + (Z + carried) * np.nan_to_num(habits.scale, posinf=0.0), X)
        return X, flags if flags.any() else None

    def _check_one(self, X: Array, Z: Array, disagreement: Array) -> tuple[Array, Array | None] | None:
        """Do as ``check`` for one row, with far fewer array operations, unless a reading must be replaced."""
        habits, x = self.habits, X[0]
        if np.count_nonzero(np.abs(disagreement) <= habits.tolerance) < len(x):
            return None
        changed = np.where(x == self.latest, self.changed, self.count)
        repeats, flags = self.count - changed, None
        sound = (x >= habits.low) & (x <= habits.high) & (4 * repeats <= habits.patience)
        if np.count_nonzero(sound) < len(x):
            flags = self._plain_flags(X, Z, repeats[None])
            if (worst := flags.max()) >= REPLACED:
                return None
            flags = flags if worst else None
        np.copyto(self.offset, disagreement, where=sound)
        np.copyto(self.trusted, self.count, where=sound)
        self.latest, self.changed, self.count = x.copy(), changed, self.count + 1
        return X, flags

    def _count_repeats(self, X: Array, numbers: Array) -> Array:
        same = np.empty(X.shape, dtype=bool)
        same[0], same[1:] = X[0] == self.latest, X[1:] == X[:-1]
        changed = np.maximum.accumulate(np.where(same, self.changed, numbers))
        self.latest, self.changed = X[-1].copy(), changed[-1].copy()
        return numbers - changed

    def _plain_flags(self, X: Array, Z: Array, repeats: Array) -> Array:
        """Return the flags that each tag earns on its own."""
        habits = self.habits
        outside, frozen = (habits.low > X) | (habits.high < X), repeats >= habits.patience
        flags = outside.astype(np.int8)
        if np.count_nonzero(frozen):
            # If most tags stand still, the others cannot stand in for them; the data link has stopped.
            most = 2 * frozen.sum(axis=1, keepdims=True) > self._varying
            flags = np.where(frozen, np.where(most, Flag.STALLED.value, Flag.FROZEN.value), flags).astype(
                np.int8
            )
        if np.count_nonzero(outside):
            flags[outside & (np.abs(Z) > _WILD)] = Flag.FAULTY
        flags[np.isnan(X)] = Flag.MISSING.value
        return flags

    def _without(self, Z: Array, lost: Array) -> tuple[Array, Array]:
        """Return the rows with the lost tags regressed on the rest, and each tag's disagreement then."""
        filled = np.where(lost, 0.0, Z)
        pull = each_times(filled, self.habits.precision)
        for rows, tags, block in self._blocks(lost):
            filled[rows, tags] = -np.linalg.solve(block, pull[rows, tags][..., None])[..., 0]
        return filled, each_times(filled, self._weights)

    def _blocks(self, lost: Array) -> list[tuple[Array, Array, Array]]:
        """Group the rows that lost equally many tags: their numbers, those tags, and their precision."""
        sizes, groups = lost.sum(axis=1), []
        for size in set(sizes.tolist()) - {0}:
            rows = np.flatnonzero(sizes == size)
            tags = np.nonzero(lost[rows])[1].reshape(len(rows), size)
            groups.append((rows[:, None], tags, self.habits.precision[tags[:, :, None], tags[:, None, :]]))
        return groups

    def _find_faults(self, Z: Array, disagreement: Array, flags: Array) -> None:
        """Leave out the tags without which a row makes sense; in place.

        A row that no few tags explain is a new state of the process, for all that one can tell. It is
        flagged, but left as it is.
        """
        excess = np.abs(disagreement) / self.habits.tolerance
        rows = np.flatnonzero((excess > 1).any(axis=1))
        if not len(rows):
            return
        now, worst = disagreement[rows], excess[rows].max(axis=1)
        blamed = np.zeros(now.shape, dtype=bool)
        low, high = self.habits.familiar
        strange = ((low > Z) | (high < Z)) & (flags <= Flag.OUTSIDE)
        most = min(_MOST_FAULTS, (self._varying + 2) // 3)
        for _ in range(most + 1):
            suspect, clear = self._suspect(now, strange[rows])
            blamed[np.arange(len(rows)), suspect] = True
            filled, now = self._without(Z[rows], blamed | (flags[rows] >= REPLACED))
            left = (np.abs(now) / self.habits.tolerance).max(axis=1)
            # Two faults can frame a sound tag, which agrees again once they are out.
            blamed &= (np.abs(filled - Z[rows]) > self.habits.tolerance) | (flags[rows] >= REPLACED)
            clear &= blamed.any(axis=1) & (blamed.sum(axis=1) <= most)
            # Where other tags have left their range too, relations bend, and only a gross fault stands out.
            familiar = ~(strange[rows] & ~blamed).any(axis=1)
            done = clear & ((left < 0.1 * worst) & (worst > 3) | (left < 0.7) & (familiar | (worst > 3)))
            where = rows[done]
            Z[where], disagreement[where] = filled[done], now[done]
            flags[where] = np.where(blamed[done], Flag.FAULTY, flags[where])
            excess[where], worst[done] = np.abs(now[done]) / self.habits.tolerance, left[done]
            rows, now, worst, blamed = (part[left > 1] for part in (rows, now, worst, blamed))
            if not len(rows):
                break
        rows = np.flatnonzero((excess > 1).any(axis=1))
        flags[rows, excess[rows].argmax(axis=1)] = Flag.DISAGREES

    def _suspect(self, disagreement: Array, strange: Array) -> tuple[Array, Array]:
        """Return each row's most likely faulty tag, and whether it stands out from the next."""
        root = np.sqrt(np.diag(self.habits.precision))
        # Of the tags that disagree, one that has also left its range is the likelier culprit.
        likelier = strange & (np.abs(disagreement) > self.habits.tolerance)
        evidence = (disagreement * root * (1 + likelier)) ** 2
        suspect, each = evidence.argmax(axis=1), np.arange(len(evidence))
        best = evidence[each, suspect]
        evidence[each, suspect] = 0.0
        needed = (self.habits.tolerance * root)[suspect] ** 2
        return suspect, (best > needed) & (best - evidence.max(axis=1) > _CLEARLY * needed)

    def _last_sound(
        self, disagreement: Array, sound: Array, numbers: Array, every_row: bool
    ) -> tuple[Array, Array]:
        """Return each tag's last sound disagreement and its age, for every row or only the last."""
        wanted = slice(None) if every_row else slice(-1, None)
        trusted = np.maximum.accumulate(np.where(sound, numbers, self.trusted))[wanted]
        local = (trusted - numbers[0]).astype(np.intp)
        fresh = np.logical_or.accumulate(sound)[wanted]
        offsets = np.where(fresh, disagreement[local.clip(min=0), np.arange(sound.shape[1])], self.offset)
        self.offset, self.trusted = offsets[-1].copy(), trusted[-1].copy()
        return offsets, numbers[wanted] - trusted

    def doubt(self, flags: Array, sensitivity: Array) -> Array:
        """Return the variance that replaced readings add to each estimate, of shape (rows, targets).

        ``sensitivity`` (tags, targets) is the change of the estimates per standard deviation of a tag.
        """
        variance = np.zeros((len(flags), sensitivity.shape[1]))
        # The ridge in the precision distorts its size, so it only says how the errors go together.
        sizes = self.habits.spread * np.sqrt(np.diag(self.habits.precision))
        for rows, tags, block in self._blocks(flags >= REPLACED):
            gains = sensitivity[tags] * sizes[tags][..., None]
            terms = gains * np.linalg.solve(block, gains)
            variance[rows[:, 0]] = np.add.accumulate(terms, axis=1)[:, -1]
        return variance
