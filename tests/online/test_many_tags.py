"""Tags that the model has dropped cost nothing, and the others cost in proportion to their number."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.pipeline import make_pipeline

from softsensor import AdaptiveGP, SoftSensor
from softsensor.estimators import SparseLinear


@pytest.mark.parametrize(
    "model",
    [make_pipeline(SelectKBest(f_regression, k=3), LinearRegression()), SparseLinear(), AdaptiveGP()],
    ids=["selector", "sparse", "adaptive"],
)
def test_dropped_tags_need_not_be_there_and_never_affect_the_status(plant_log, model):
    X, y, _ = plant_log(rows=500, lag=0)
    others = pd.DataFrame(np.random.default_rng(0).normal(size=(len(X), 110)), X.index).add_prefix("other")
    X = others.join(X)
    sensor = SoftSensor(model, 2).fit(X[:400], y.top[:400])
    assert sensor.tags_ == list(X)
    dropped = [tag for tag in X if tag not in sensor.used_tags_]
    assert len(dropped) > 100
    whole = sensor.replay(X[400:], y.top[400:]).to_frame()
    for given in (X[sensor.used_tags_], X.assign(**dict.fromkeys(dropped, -9999.0))):
        pd.testing.assert_frame_equal(sensor.replay(given[400:], y.top[400:]).to_frame(), whole)
    row = X.iloc[400]
    for form in (row, row.to_numpy(), row[sensor.used_tags_].to_dict(), row[sensor.used_tags_].to_numpy()):
        assert sensor.peek(form, quality={dropped[0]: "Bad"}).estimate["top"] == whole.top.iloc[0]
    assert (whole.status == "Good").mean() > 0.9


def test_many_tags_are_compared_in_groups_that_move_together():
    random, sizes = np.random.default_rng(0), []
    for count in (150, 300):
        # Each cause moves five tags, which stand far apart in the table.
        causes = random.normal(size=(640, count // 5))
        X = pd.DataFrame(np.tile(causes, 5) + 0.05 * random.normal(size=(640, count))).add_prefix("x")
        sensor = SoftSensor(Ridge()).fit(X[:600], causes[:600, 0] + 0.05 * random.normal(size=600))
        sizes.append(len(sensor.dumps()))
    assert sizes[1] < 2.2 * sizes[0]
    spoilt = X[600:].assign(x0=X.x0 + 3, x7=np.nan)
    run = sensor.replay(spoilt)
    assert run.reason.str.startswith("x0 is faulty").all()
    assert (run.estimate - sensor.replay(X[600:]).estimate).abs().max().item() < 0.1
    assert_array_equal([sensor.step(row).upper["y0"] for _, row in spoilt.iterrows()], run.upper.y0)
