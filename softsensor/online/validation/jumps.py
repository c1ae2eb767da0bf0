"""Noticing an offset by its onset, in a tag that the others say too little about to show it by its size."""

from dataclasses import dataclass, field

import numpy as np

from softsensor.core.arrays import Array


@dataclass(frozen=True, eq=False)
class Jumps:
    """The tags that have jumped alone, each with the size of its jump and the row on which that expires.

    A jump may be real, so it is only held against a tag for ``hold`` rows: long enough for the laboratory
    to have its say. Zero switches the check off.
    """

    hold: int = 0
    open: dict[int, tuple[float, int]] = field(default_factory=dict)

    def follow(self, moves: Array, large: Array, suspicious: Array, first: int) -> tuple["Jumps", Array]:
        """Return the state after the rows that are numbered from ``first``, and which readings are suspect.

        ``moves`` (rows, tags) holds the changes in the tags' disagreement. Those that are ``large`` can
        undo a jump, and if they are also ``suspicious`` they start one.
        """
        suspect, still_open = np.zeros(moves.shape, dtype=bool), dict(self.open)
        for tag, (_, until) in still_open.items():
            suspect[: until - first, tag] = True
        for row, tag in np.argwhere(large).tolist():
            move = float(moves[row, tag])
            size, until = still_open.get(tag, (0.0, first))
            size = size if until > first + row else 0.0
            if abs(size + move) < abs(size) / 2:
                suspect[row:, tag] = False
                del still_open[tag]
            elif suspicious[row, tag]:
                suspect[row : row + self.hold, tag] = True
                still_open[tag] = size + move, first + row + self.hold
        lasting = {tag: jump for tag, jump in sorted(still_open.items()) if jump[1] > first + len(moves)}
        return Jumps(self.hold, lasting), suspect
