"""What an adaptive model has learnt, in terms that can be checked against physics."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from softsensor.core.arrays import Array
from softsensor.core.display.plotting import literal, panels
from softsensor.estimators.adaptive.kernel import MEMBERS
from softsensor.estimators.adaptive.tracker import AdaptiveTracker, TargetModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The slopes are averaged over this many remembered operating points at most.
_POINTS = 100
# The curvature is the change of the gain over this many standard deviations of the tag, on each side.
_HALF_SPAN = 0.5
_MOST_SHOWN = 8


@dataclass(frozen=True, eq=False)
class ModelDescription:
    """Each tag's gain, delay and curvature, and each member's weight, as ``AdaptiveGP.describe`` gives them.

    Attributes
    ----------
    tags : DataFrame
        A row for each target and tag in use, the most important first. ``gain`` is the steady change of
        the estimate for one unit of the tag with the others held, averaged over the operating points
        that were sampled; at nine in ten of those it lies between ``gain_low`` and ``gain_high``.
        ``delay`` is the time in which the step response first reaches half its greatest size, which is
        the dead time plus about 0.7 time constants. ``curvature`` is the change of the gain for one unit
        of the tag. ``effect`` is the root mean square gain times the tag's standard ``deviation``.
    weights : DataFrame
        The weight of each member (columns) for each target (rows).
    step_responses : DataFrame
        The mean response to a unit step, by time, with a column for each target and tag.
    """

    tags: pd.DataFrame
    weights: pd.DataFrame
    step_responses: pd.DataFrame

    def __repr__(self) -> str:
        lines = []
        for target, weights in self.weights.iterrows():
            table = self.tags.loc[[target]].droplevel(0).rename_axis(None)
            lines.append(f"{target}: member weights " + ", ".join(f"{k} {w:.2f}" for k, w in weights.items()))
            lines.append(table.head(_MOST_SHOWN).to_string(float_format="{:.3g}".format))
            if len(table) > _MOST_SHOWN:
                lines.append(f"and {len(table) - _MOST_SHOWN} more in .tags")
        return "\n".join(lines)

    def plot(self) -> "Figure":
        """Draw the step responses of each target's most important tags, scaled by their usual moves."""
        figure, every = panels(len(self.weights))
        for axes, target in zip(every, self.weights.index, strict=True):
            for key, tag in self.tags.loc[[target]].head(_MOST_SHOWN).iterrows():
                response = self.step_responses[key] * tag["deviation"]
                axes.plot(response, drawstyle="steps-post", label=literal(key[1]))  # type: ignore[index]
            axes.set_ylabel(f"change of {literal(target)}")
            axes.legend(ncols=2)
        every[-1].set_xlabel("time after a step of one standard deviation")
        return figure


def describe(
    tracker: AdaptiveTracker, rows: list[float], tags: list[str], targets: list[str], step: float
) -> ModelDescription:
    """Describe each target's model as it stands at its entry of ``rows``. ``tags`` names the columns read."""
    tables, responses = {}, {}
    for target, model, row in zip(targets, tracker.models, rows, strict=True):
        places = tracker.places(model)
        names, per_unit = [tags[k] for k in places], tracker.inverse_scale[places]
        remembered = model.ensemble.results["features"]
        points = remembered[:: len(remembered) // _POINTS + 1].astype(float)
        slopes, steady = _slopes(model, points, row), model.filters.sum(axis=0)
        gains, steps = slopes @ steady, np.cumsum(model.filters @ slopes.mean(axis=0).T, axis=0)
        # A response that changes sign with the operating point still has a delay.
        sizes = np.sqrt(np.mean((slopes @ np.cumsum(model.filters, axis=0).T) ** 2, axis=0))
        low, high = np.quantile(gains, [0.05, 0.95], axis=0) * per_unit
        columns = {
            "gain": gains.mean(axis=0) * per_unit,
            "gain_low": low,
            "gain_high": high,
            "delay": step * (sizes >= sizes.max(axis=1, keepdims=True) / 2).argmax(axis=1),
            "curvature": _curvatures(model, points, row) * per_unit**2,
            "deviation": np.divide(1, per_unit, out=np.zeros(len(places)), where=per_unit > 0),
            "effect": np.sqrt(np.mean(gains**2, axis=0)),
        }
        tables[target] = pd.DataFrame(columns, names).sort_values("effect", ascending=False, kind="stable")
        responses[target] = pd.DataFrame(steps * per_unit, step * np.arange(len(steps)), names)
    return ModelDescription(
        pd.concat(tables, names=["target", "tag"]),
        pd.DataFrame([model.ensemble.weights for model in tracker.models], targets, list(MEMBERS)),
        pd.concat(responses, axis=1, names=["target", "tag"]).ffill().rename_axis("time"),
    )


def _slopes(model: TargetModel, points: Array, row: float) -> Array:
    """Return the gradient of the estimate at each point: (points, tags, filters)."""
    slopes = model.ensemble.weights @ model.ensemble.slopes(points, row)
    return slopes.reshape(len(points), len(model.columns), -1)


def _curvatures(model: TargetModel, points: Array, row: float) -> Array:
    steady, found = model.filters.sum(axis=0), []
    for tag, move in enumerate(_HALF_SPAN * np.kron(np.eye(len(model.columns)), steady)):
        above, below = (_slopes(model, points + side * move, row)[:, tag] @ steady for side in (1, -1))
        found.append(np.mean(above - below) / (2 * _HALF_SPAN))
    return np.array(found)
