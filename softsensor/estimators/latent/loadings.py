"""What chemometricians read from a latent-variable model: weights, loadings, VIP and explained variance."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from softsensor.core.display.plotting import literal, panels
from softsensor.core.statistics.moments import Moments
from softsensor.estimators.latent.components import Components

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_DRAWN, _MOST_LABELS = 5, 50


@dataclass(frozen=True, eq=False)
class Interpretation:
    """The tables behind the attributes of `PCR` and `PLS`, which describes them."""

    weights: pd.DataFrame
    loadings: pd.DataFrame
    target_loadings: pd.DataFrame
    vip: pd.Series
    explained: pd.DataFrame

    @classmethod
    def of(
        cls, found: Components, moments: Moments, features: Sequence[str], targets: Sequence[str], scale: bool
    ) -> "Interpretation":
        """Interpret the components; ``moments`` are those of the features, then the targets."""
        scaling = found.scaling[:, None]
        spread, target_spread = np.split(moments.deviation, [len(features)])
        # Each rotation is its own weight vector plus a mix of the earlier ones, which are orthonormal.
        W, mixing = np.linalg.qr(found.rotations / np.where(scaling > 0, scaling, np.inf))
        W, P, Q = W * np.sign(np.diag(mixing)), scaling * found.loadings, found.target_loadings
        target_scaling = 1 / np.where(target_spread > 0, target_spread if scale else 1.0, np.inf)
        of_x = found.variances * (P**2).sum(axis=0) / (np.sum((found.scaling * spread) ** 2) or 1.0)
        target_variance = np.sum((target_scaling * target_spread) ** 2) or 1.0
        of_y = found.variances * (target_scaling**2 @ Q**2) / target_variance
        vip = np.sqrt(len(features) * W**2 @ of_y / (of_y.sum() or 1.0))
        numbers = pd.RangeIndex(1, len(found.variances) + 1, name="component")
        return cls(
            pd.DataFrame(W, features, numbers),
            pd.DataFrame(P, features, numbers),
            pd.DataFrame(Q, targets, numbers),
            pd.Series(vip, features, name="VIP"),
            pd.DataFrame({"X": of_x, "y": of_y}, numbers),
        )

    def plot(self) -> "Figure":
        """Draw the first components' loadings above the VIP scores."""
        figure, (top, bottom) = panels(2)
        places = np.arange(len(self.vip))
        for number in self.loadings.columns[:_MOST_DRAWN]:
            top.plot(places, self.loadings[number].to_numpy(), ".-", label=f"component {number}")
        top.set_ylabel("loading")
        if top.lines:
            top.legend()
        bottom.bar(places, self.vip.to_numpy())
        bottom.axhline(1, color="grey", linestyle="--")
        bottom.set_ylabel("VIP")
        named = places[:: 1 + len(places) // _MOST_LABELS]
        bottom.set_xticks(named, map(literal, self.vip.index[named]), rotation=90)
        return figure
