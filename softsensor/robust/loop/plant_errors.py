"""A plant's errors in gain and dead time, as blocks for μ.

Each uncertain parameter is one real block, repeated once for each signal that it multiplies. An error of
``e Δθ`` in a dead time is the all-pass ``(1 - jδt)/(1 + jδt)`` with ``t = tan(ω Δθ/2)``, which covers
exactly the same phases as the real ``δ`` runs from -1 to 1.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from softsensor.core.arrays import Array
from softsensor.plants import LinearPlant
from softsensor.plants.uncertainty import as_matrix
from softsensor.robust.ssv.blocks import Block, FullBlock, RealBlock

# A bound on μ takes time in proportion to its unknown scalings times the square of the matrix's size. This
# much is about 20 ms a frequency: 19 independent errors, or three that each move four columns.
_MOST_WORK = 25_000
_USUAL_OTHER_CHANNELS = 4
# At this `t` the all-pass is within 2.3° of every phase, and the matrices are still well scaled.
_LARGEST_TANGENT = 50.0
# An error in a disturbance's gain cannot destabilise, so it is the first to be covered roughly.
_DISTURBANCE_PRIORITY = 0.1


@dataclass(frozen=True, eq=False)
class _Part:
    """Errors of one parameter, by element: in some gains, or in dead times that one channel carries."""

    name: str
    sizes: Array
    is_dead_time: bool = False
    whole_column: bool = False


@dataclass(frozen=True, eq=False)
class PlantErrors:
    """The errors that touch a loop.

    The ``real`` parts are exact. The ``covered`` ones are too many for that, or lie where exactness
    does not matter, and one complex block for each cause holds them all. ``reach`` is the multiple of
    the dead-time errors at which their blocks are exact.
    """

    causes: Sequence[str]
    real: tuple[_Part, ...] = ()
    covered: tuple[_Part, ...] = ()
    reach: float = 1.0

    @classmethod
    def of(
        cls,
        plant: LinearPlant,
        responses: Sequence[str],
        causes: Sequence[str],
        effects: Callable[[], Array],
        most_real: int,
    ) -> "PlantErrors":
        """Keep the errors between the named signals, as many of them real as can be afforded.

        ``effects()`` gives the harm done by a unit error in each element's gain and dead time, of shape
        (2, responses, causes). Covering blocks are wide, so beside them only ``most_real`` blocks are real.
        """
        chosen, parts = cls(plant.system.inputs), list(_parts(plant, responses, causes))
        if replace(chosen, real=tuple(parts))._work <= _MOST_WORK:
            return replace(chosen, real=tuple(parts))
        harm = effects() * np.where(np.isin(chosen.causes, plant.inputs), 1, _DISTURBANCE_PRIORITY)
        for part in sorted(
            parts, key=lambda each: -(np.abs(each.sizes) * harm[int(each.is_dead_time)]).sum()
        ):
            trial = replace(chosen, real=(*chosen.real, part))
            fits = trial._work <= _MOST_WORK and len(trial.real_sizes) <= most_real
            chosen = trial if fits else replace(chosen, covered=(*chosen.covered, part))
        return chosen

    def all_covered(self) -> "PlantErrors":
        """Return the errors in complex blocks alone, whose μ is no smaller and has no spikes."""
        return replace(self, real=(), covered=self.real + self.covered)

    @property
    def names(self) -> list[str]:
        """The parameters that touch the loop."""
        return list(dict.fromkeys(part.name for part in self.real + self.covered))

    @property
    def has_dead_times(self) -> bool:
        """Whether any dead time is uncertain."""
        return any(part.is_dead_time for part in self.real + self.covered)

    @cached_property
    def real_sizes(self) -> dict[str, int]:
        """How often each real block is repeated."""
        names = [channel.name for channel in self._channels]
        return {name: names.count(name) for name in names}

    @cached_property
    def blocks(self) -> list[Block]:
        """The real blocks, then the covering ones."""
        covering = [FullBlock(len(rows), 1) for rows in self._covered_rows.values()]
        return [*map(RealBlock, self.real_sizes.values()), *covering]

    @cached_property
    def labels(self) -> list[str]:
        """A name for each signal that the blocks feed."""
        covering = [
            f"other errors from {self.causes[j]}" for j, rows in self._covered_rows.items() for _ in rows
        ]
        return [f"error in {channel.name}" for channel in self._channels] + covering

    def respond(
        self, frequencies: Array, gain: Array, shapes: Array, causes: Array, fed: Array, importance: Array
    ) -> tuple[Array, Array]:
        """Return the plant's responses, and what the blocks read: each (frequencies, signals, columns).

        ``causes`` (causes, columns) and ``fed`` (labels, columns) say where the open loop's columns
        enter. ``gain`` and ``shapes`` are the responses of the elements and of unit errors in their
        gains. ``importance`` (frequencies, responses) only makes the covering blocks tighter.
        """
        arriving, channels = np.tile(causes + 0j, (len(gain), 1, 1)), self._channels
        read = np.zeros((len(gain), len(channels), causes.shape[1]), dtype=complex)
        twists = {k: self._twist(frequencies, each) for k, each in enumerate(channels) if each.is_dead_time}
        for k in (k for k in twists if channels[k].whole_column):
            j = _column(channels[k])
            read[:, k] = arriving[:, j] - twists[k] * fed[k]
            arriving[:, j] -= 2 * twists[k] * fed[k]
        elements = gain[..., None] * arriving[:, None]
        for k, channel in enumerate(channels):
            if channel.is_dead_time:
                continue
            change, columns = channel.sizes * shapes, np.flatnonzero(channel.sizes.any(axis=0))
            if len(columns) == 1:
                read[:, k] = arriving[:, columns[0]]
                elements[:, :, columns[0]] += change[:, :, columns] * fed[k]
            else:
                i = np.flatnonzero(channel.sizes.any(axis=1))[0]
                read[:, k] = np.einsum("fj,fjc->fc", change[:, i], arriving)
                elements[:, i, columns[0]] += fed[k]
        for k in (k for k in twists if not channels[k].whole_column):
            i, j = np.argwhere(channels[k].sizes)[0]
            read[:, k] = elements[:, i, j] - twists[k] * fed[k]
            elements[:, i, j] -= 2 * twists[k] * fed[k]
        responses, first = elements.sum(axis=2), len(channels)
        radii = self._radii(frequencies, gain, shapes)
        for j, rows in self._covered_rows.items():
            # The least ellipsoid, as weighed by importance, around the box of the column's errors.
            radius, weight = radii[:, rows, j], importance[:, rows]
            axes = np.sqrt(radius / weight * (radius * weight).sum(axis=1, keepdims=True))
            responses[:, rows] += axes[..., None] * fed[first : (first := first + len(rows))]
        covering = np.tile(causes[list(self._covered_rows)], (len(gain), 1, 1))
        return responses, np.concatenate([read, covering], axis=1)

    def _twist(self, frequencies: Array, channel: _Part) -> Array:
        size = channel.sizes[channel.sizes != 0][0]
        angle = np.minimum(frequencies * abs(size) * self.reach / 2, np.arctan(_LARGEST_TANGENT))
        return 1j * np.sign(size) * np.tan(angle)[:, None] / self.reach

    def _radii(self, frequencies: Array, gain: Array, shapes: Array) -> Array:
        """Return how far the covered errors can move each element's response."""

        def total(parts: tuple[_Part, ...], dead_times: bool) -> Array:
            sizes = [np.abs(part.sizes) for part in parts if part.is_dead_time == dead_times]
            return np.sum([np.zeros(gain.shape[1:]), *sizes], axis=0)

        angles = frequencies[:, None, None] * total(self.covered, True) * self.reach / 2
        largest = np.abs(gain) + self.reach * total(self.real + self.covered, False) * np.abs(shapes)
        turned = 2 * np.sin(np.minimum(angles, np.pi / 2)) / self.reach
        return total(self.covered, False) * np.abs(shapes) + largest * turned

    @cached_property
    def _channels(self) -> list[_Part]:
        """Split the real parts into single signals: gains by columns, or by rows if those are fewer."""
        late = [part.sizes != 0 for part in self.real if part.is_dead_time and not part.whole_column]
        channels = []
        for name in dict.fromkeys(part.name for part in self.real):
            own = [part for part in self.real if part.name == name]
            channels += [part for part in own if part.is_dead_time]
            gains = np.sum([part.sizes * (not part.is_dead_time) for part in own], axis=0)
            rows, columns = gains.any(axis=1), gains.any(axis=0)
            # A row's sum cannot pass through the dead-time error of one of its elements.
            if rows.sum() < columns.sum() and not any(each[rows].any() for each in late):
                masks = np.eye(len(rows))[rows, :, None]
            else:
                masks = np.eye(len(columns))[columns, None]
            channels += [_Part(name, gains * mask) for mask in masks]
        return channels

    @cached_property
    def _covered_rows(self) -> dict[int, Array]:
        marked = (
            np.any([part.sizes != 0 for part in self.covered], axis=0) if self.covered else np.zeros((0, 0))
        )
        return {int(j): np.flatnonzero(marked[:, j]) for j in np.flatnonzero(marked.any(axis=0))}

    @property
    def _work(self) -> int:
        scalings = sum(2 * size**2 for size in self.real_sizes.values())
        return scalings * (len(self._channels) + _USUAL_OTHER_CHANNELS) ** 2


def _parts(plant: LinearPlant, responses: Sequence[str], causes: Sequence[str]) -> Iterator[_Part]:
    is_input, used = np.isin(plant.system.inputs, plant.inputs), np.isin(plant.system.outputs, responses)
    errors = [each.within(responses, causes) for each in plant.uncertainty]
    present = plant.exact.elements() | (plant.gain_errors().to_numpy() > 0)
    for each in filter(None, errors):
        gains, dead_times = as_matrix(each.gains, plant.exact), as_matrix(each.dead_times, plant.exact)
        yield from (_Part(each.name, gains * kind) for kind in (is_input, ~is_input) if (gains * kind).any())
        for j in np.flatnonzero(dead_times.any(axis=0)):
            column = dead_times * (np.arange(len(is_input)) == j)
            if len(set(column[(used & present[:, j]) | (column[:, j] != 0), j])) == 1:
                yield _Part(each.name, column, True, True)
            else:
                rows = np.eye(len(used))[column[:, j] != 0, :, None]
                yield from (_Part(each.name, column * row, True) for row in rows)


def _column(part: _Part) -> int:
    return int(np.flatnonzero(part.sizes.any(axis=0))[0])
