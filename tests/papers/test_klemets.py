import numpy as np
import pytest

from softsensor.papers.klemets import findings


@pytest.mark.slow
def test_the_papers_rankings_hold_and_every_curve_is_finite():
    table, designs, trade_off, step, temperatures, impurities = results = findings()
    assert {each.agreement for each in (table, designs, step, temperatures, impurities)} == {"agrees"}
    assert trade_off.table["norm"].is_monotonic_decreasing
    assert (len(step.curves), len(temperatures.curves), len(impurities.curves)) == (2, 12, 3)
    assert all(np.isfinite(curve.data).all(axis=None) for each in results for curve in each.curves)
    assert (impurities.table["least at steady state"] < impurities.table["mean, designed"]).all()
