"""What the other tags say of each tag: the analytical redundancy on which the consistency check rests."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from softsensor.core.arrays import Array
from softsensor.core.pickling import Caching
from softsensor.core.statistics.reconstruction import Imputer
from softsensor.online.rows import each_times

# Up to the first number, each tag is compared with all others. Beyond it they are compared within groups
# of the second size, so that time, memory and file size grow in proportion to the number of tags.
_LARGEST_SINGLE_GROUP, _GROUP_SIZE = 100, 50
_ROWS_TO_GROUP_BY = 500


@dataclass(frozen=True, eq=False)
class Relations(Caching):
    """The inverse correlation matrix of the standardised tags, as a block for each group of tag numbers."""

    groups: list[Array]
    blocks: list[Array]

    @cached_property
    def diagonal(self) -> Array:
        diagonal = np.empty(sum(map(len, self.groups)))
        for tags, block in zip(self.groups, self.blocks, strict=True):
            diagonal[tags] = np.diag(block)
        return diagonal

    @cached_property
    def _imputers(self) -> list[Imputer]:
        return [Imputer(block, each_times) for block in self.blocks]

    def disagreement(self, Z: Array) -> Array:
        """Return how far each reading of ``Z`` (rows, tags) lies from its regression on the others."""
        if len(self.blocks) == 1:
            return each_times(Z, self.blocks[0]) / self.diagonal
        pull = np.empty(Z.shape)
        for tags, block in zip(self.groups, self.blocks, strict=True):
            pull[:, tags] = each_times(Z.take(tags, axis=1), block)
        return pull / self.diagonal

    def impute(self, Z: Array, lost: Array) -> Array:
        """Return ``Z`` with the ``lost`` readings regressed on the rest of their rows."""
        if len(self.blocks) == 1:
            return self._imputers[0].fill(Z, lost)
        filled = Z.copy()
        for tags, imputer in zip(self.groups, self._imputers, strict=True):
            if np.count_nonzero(gone := lost.take(tags, axis=1)):
                filled[:, tags] = imputer.fill(Z.take(tags, axis=1), gone)
        return filled

    def variance(self, lost: Array, gains: Array) -> Array:
        """Return the variance (rows, targets) that imputation adds, given the ``gains`` (tags, targets)."""
        variance = np.zeros((len(lost), gains.shape[1]))
        for members, imputer in zip(self.groups, self._imputers, strict=True):
            if np.count_nonzero(gone := lost.take(members, axis=1)):
                for rows, tags, covariance in imputer.groups(gone):
                    weights = gains[members[tags]]
                    variance[rows[:, 0]] += np.vecdot(weights.mT, (covariance @ weights).mT)
        return variance


def related_groups(X: Array) -> list[Array]:
    """Sort the columns of ``X`` (rows, tags), which may hold NaN, into groups that move together."""
    count = X.shape[1]
    if count <= _LARGEST_SINGLE_GROUP:
        return [np.arange(count)]
    sample = np.ma.masked_invalid(X[:: len(X) // _ROWS_TO_GROUP_BY + 1])
    centred = (sample - sample.mean(axis=0)).filled(0.0)
    centred /= np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
    distance = squareform(1 - np.abs(centred.T @ centred).clip(max=1), checks=False)
    # Neighbours in the order of a dendrogram's leaves are alike, so few close pairs are cut apart.
    order = hierarchy.leaves_list(hierarchy.linkage(distance, "average"))
    return [np.sort(part).astype(np.int64) for part in np.array_split(order, -(-count // _GROUP_SIZE))]
