"""Noticing a source that serves old rows again, as a stuck buffer or a stale standby server does."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from softsensor.core.arrays import Array

# The longest loop that is noticed, in rows: an hour of minutes.
_MEMORY = 64
# Loops in this share of the training rows are the plant's own, as with a few coarse tags or a fixed cycle.
_OFTEN, _MOST_ROWS = 0.001, 20_000
# Any large odd number mixes the bits of a reading. This is 2⁶⁴ over the golden ratio.
_MIXER = np.int64(-0x61C8864680B583EB)


@dataclass(frozen=True, eq=False)
class Replays:
    """The digests of the latest moves from one row to the next. With none, nothing is checked.

    A row may recur by chance, but hardly a move: two different rows in the same order.
    """

    moves: Array = field(default_factory=lambda: np.zeros(0, np.int64))

    @classmethod
    def learn(cls, X: Array) -> "Replays":
        """Return the check for a plant with the training rows ``X``, unless it would often have fired."""
        check = cls(np.zeros(_MEMORY, np.int64))
        return check if check.follow(X[-_MOST_ROWS:])[1].mean() <= _OFTEN else cls()

    def follow(self, rows: Array) -> tuple["Replays", Array]:
        """Return the check after ``rows``, and which of them from the second on repeat a recent move."""
        if not (memory := len(self.moves)):
            return self, np.zeros(len(rows) - 1, dtype=bool)
        bits = np.ascontiguousarray(rows).view(np.int64)
        # Round numbers differ only in their high bits, which a product alone would push out.
        digests = (bits ^ (bits >> 32)) @ _weights(bits.shape[1])
        new = (digests[1:] - digests[:-1]) * (digests[1:] | 1)
        moves = np.concatenate([self.moves, new])
        earlier = self.moves if len(new) == 1 else sliding_window_view(moves, memory)[:-1]
        # A row that stands still has the digest zero, and is another check's business.
        return Replays(moves[-memory:]), (earlier == new[:, None]).any(axis=1) & (new != 0)


@cache
def _weights(tags: int) -> Array:
    return np.cumprod(np.full(tags, _MIXER))
