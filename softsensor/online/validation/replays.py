"""Noticing a source that serves old rows again, as a stuck buffer does."""

from dataclasses import dataclass, field
from itertools import pairwise
from zlib import crc32

import numpy as np

from softsensor.core.arrays import Array

# The longest loop that is noticed, in rows: an hour of minutes.
_MEMORY = 64
# Loops in this share of the training rows are the plant's own, as with a few coarse tags or a fixed cycle.
_OFTEN, _MOST_ROWS = 0.001, 20_000
_NO_MOVE = -1


@dataclass(frozen=True, eq=False)
class Replays:
    """The checksums of the latest moves from one row to the next. With none, nothing is checked.

    A row may recur by chance, but hardly a move: two different rows in the same order.
    """

    moves: list[int] = field(default_factory=list)

    @classmethod
    def learn(cls, X: Array) -> "Replays":
        """Return the check for a plant with the training rows ``X``, unless it would often have fired."""
        check, X = cls([_NO_MOVE] * _MEMORY), X[-_MOST_ROWS:]
        return check if len(check.follow(X[0], X[1:])[1]) <= _OFTEN * len(X) else cls()

    def cleared(self) -> "Replays":
        """Return the same check with nothing in its memory."""
        return Replays([_NO_MOVE] * len(self.moves))

    def follow(self, before: Array, X: Array) -> tuple["Replays", list[int]]:
        """Return the check after the rows ``X``, and the places of those that repeat a recent move."""
        moves, repeated = list(self.moves), []
        for place, (last, row) in enumerate(pairwise(map(np.ndarray.tobytes, (before, *X))) if moves else ()):
            # A row that stands still is another check's business.
            move = _NO_MOVE if row == last else crc32(last + row)
            if move != _NO_MOVE and move in moves:
                repeated.append(place)
            moves.append(move)
            del moves[0]
        return Replays(moves), repeated
