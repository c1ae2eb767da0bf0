"""The blocks of an uncertainty, and where each meets the matrix it closes a loop around."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError


def _check_sizes(*sizes: int) -> None:
    for size in sizes:
        if isinstance(size, bool) or not isinstance(size, Integral) or size < 1:
            raise InputError(f"A block's size must be a whole number of at least 1, not {size!r}.")


@dataclass(frozen=True)
class FullBlock:
    """Any complex matrix: unmodelled dynamics, or a performance channel.

    Parameters
    ----------
    rows, columns : int
        The shape of the block in Δ. It feeds ``rows`` columns of M and reads ``columns`` rows of M.

    See Also
    --------
    ScalarBlock, RealBlock : The other kinds of block.
    mu : Takes a list of blocks.

    Examples
    --------
    With one full block, μ is the largest singular value:

    >>> from softsensor.robust import FullBlock, mu
    >>> print(round(mu([[0, 3], [0, 4]], [FullBlock(2, 2)]).upper, 6))
    5.0
    """

    rows: int
    columns: int

    def __post_init__(self) -> None:
        _check_sizes(self.rows, self.columns)


@dataclass(frozen=True)
class _Repeated:
    size: int

    def __post_init__(self) -> None:
        _check_sizes(self.size)

    @property
    def rows(self) -> int:
        """The number of rows of the block in Δ."""
        return self.size

    @property
    def columns(self) -> int:
        """The number of columns of the block in Δ."""
        return self.size


@dataclass(frozen=True)
class ScalarBlock(_Repeated):
    """One complex number times the identity: the same unknown dynamics in several channels.

    Parameters
    ----------
    size : int
        How often the number is repeated.

    See Also
    --------
    FullBlock, RealBlock : The other kinds of block.

    Examples
    --------
    With one repeated scalar, μ is the spectral radius:

    >>> from softsensor.robust import ScalarBlock, mu
    >>> print(round(mu([[1, 3], [1, -1]], [ScalarBlock(2)]).upper, 4))
    2.0
    """


@dataclass(frozen=True)
class RealBlock(_Repeated):
    """One real number times the identity: an uncertain parameter.

    Parameters
    ----------
    size : int, default 1
        How often the number is repeated.

    See Also
    --------
    FullBlock, ScalarBlock : The other kinds of block.

    Examples
    --------
    No real number δ makes ``1 - (3 + 4j) δ`` zero:

    >>> from softsensor.robust import RealBlock, mu
    >>> print(round(mu([[3 + 4j]], [RealBlock()]).upper, 3))
    0.0
    """

    size: int = 1


Block = FullBlock | ScalarBlock | RealBlock


def count_channels(block: Block) -> int:
    """Count the signals of a block that can be scaled separately."""
    return 1 if isinstance(block, FullBlock) else block.size


@dataclass(frozen=True)
class Structure:
    """A list of blocks, indexed by *channel*: a whole full block, or one repeat of a scalar.

    Scalings are (channels, channels) matrices, which `spread` turns into matrices that fit M.
    """

    blocks: tuple[Block, ...]

    @classmethod
    def of(cls, blocks: Iterable[Block]) -> "Structure":
        """Check a user's list of blocks."""
        listed = tuple(blocks) if isinstance(blocks, Iterable) else ()
        if not listed or not all(isinstance(block, Block) for block in listed):
            raise InputError(
                f"blocks must be a list of FullBlock, ScalarBlock or RealBlock objects, such as "
                f"[RealBlock(), FullBlock(2, 2)], not {blocks!r}."
            )
        return cls(listed)

    def check(self, M: ArrayLike) -> Array:
        """Return ``M`` as an array, refusing one that is not finite or that the blocks do not fit."""
        try:
            array = np.asarray(M)
            if array.dtype.kind not in "iufc":
                array = array.astype(complex)
        except (TypeError, ValueError):
            raise InputError(
                f"M must be an array of numbers, not this {type(M).__name__}. For a system, use mu_peak."
            ) from None
        if array.shape[-2:] != self.shape:
            m, n = self.shape
            raise InputError(
                f"The blocks make a Δ of {n} rows and {m} columns, so M must have shape (..., {m}, {n}), "
                f"not {array.shape}. Frequencies go first, and a block gives the rows and columns of its Δ."
            )
        bad = ~np.isfinite(array).all(axis=(-2, -1))
        if bad.any():
            where = str(np.argwhere(bad)[0].tolist()) if bad.ndim else ""
            raise InputError(f"M{where} holds NaN or infinity; give finite numbers.")
        return array

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The shape of M."""
        return sum(b.columns for b in self.blocks), sum(b.rows for b in self.blocks)

    @cached_property
    def owners(self) -> Array:
        """The block of each channel."""
        return np.repeat(np.arange(len(self.blocks)), [count_channels(b) for b in self.blocks])

    @property
    def n_channels(self) -> int:
        """The number of channels."""
        return len(self.owners)

    @property
    def n_scalings(self) -> int:
        """The number of real unknowns in D and G."""
        return sum(count_channels(b) ** 2 * (1 + isinstance(b, RealBlock)) for b in self.blocks)

    @cached_property
    def rows(self) -> Array:
        """The channel of each row of M."""
        return self._channels_of([b.columns // count_channels(b) for b in self.blocks])

    @cached_property
    def columns(self) -> Array:
        """The channel of each column of M."""
        return self._channels_of([b.rows // count_channels(b) for b in self.blocks])

    def _channels_of(self, widths: list[int]) -> Array:
        return np.repeat(np.arange(self.n_channels), np.array(widths)[self.owners])

    @cached_property
    def real(self) -> Array:
        """Whether each channel is real."""
        return np.array([isinstance(b, RealBlock) for b in self.blocks])[self.owners]

    @property
    def repeats(self) -> bool:
        """Whether any scalar is repeated, so that its scaling is a full matrix."""
        return self.n_channels > len(self.blocks)

    def as_complex(self) -> "Structure":
        """Return the structure with each real scalar made complex, whose μ is no smaller."""
        return Structure(tuple(ScalarBlock(b.size) if isinstance(b, RealBlock) else b for b in self.blocks))

    def part(self, channels: Array) -> "Structure":
        """Return the structure of the channels marked True."""
        counts = np.bincount(self.owners[channels], minlength=len(self.blocks))
        kept = [(block, int(count)) for block, count in zip(self.blocks, counts, strict=True) if count]
        return Structure(tuple(b if isinstance(b, FullBlock) else type(b)(count) for b, count in kept))

    def channel_norms(self, M: Array) -> Array:
        """Return the Frobenius norm of the part of each M that joins each pair of channels."""
        norms = np.hypot.reduceat(np.abs(M), starts(self.columns), axis=-1)
        return np.hypot.reduceat(norms, starts(self.rows), axis=-2)

    def scale(self, M: Array, D: Array) -> Array:
        """Return ``D M D⁻¹`` for scalings by channel."""
        if self.repeats:
            inverse = np.linalg.inv(D)
            return spread(D, self.rows, self.rows) @ M @ spread(inverse, self.columns, self.columns)
        return self.scale_diagonally(M, np.diagonal(D, axis1=-2, axis2=-1).real)

    def scale_diagonally(self, M: Array, d: Array) -> Array:
        """Return ``D M D⁻¹`` for one positive scaling per channel."""
        return M * (d[..., self.rows, None] / d[..., None, self.columns])

    def excess(self, N: Array, G: Array) -> Array:
        """Return ``NᴴN + j(GN - NᴴGᴴ)``, whose largest eigenvalue is the square of an upper bound."""
        if not self.real.any():
            return adjoint(N) @ N
        twist = 1j * spread(G, self.columns, self.rows) @ N
        return adjoint(N) @ N + twist + adjoint(twist)


def starts(channels: Array) -> Array:
    """Return where each channel begins, given the channel of each row or column."""
    return np.searchsorted(channels, np.arange(channels[-1] + 1))


def spread(scaling: Array, rows: Array, columns: Array) -> Array:
    """Replace each entry of a scaling by that multiple of the identity; the indices name their channels."""
    row_offsets, column_offsets = (np.arange(len(c)) - starts(c)[c] for c in (rows, columns))
    return scaling[..., rows[:, None], columns] * (row_offsets[:, None] == column_offsets)


def adjoint(matrices: Array) -> Array:
    """Return the conjugate transpose of each matrix."""
    return np.swapaxes(matrices, -1, -2).conj()


def diagonal(entries: Array) -> Array:
    """Return a diagonal matrix for each row of entries."""
    return entries[..., None] * np.eye(entries.shape[-1])
