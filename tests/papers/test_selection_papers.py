"""Halvorsen, Hori and section 3 of Klemets and Hovd, against published and independently computed values."""

from functools import cache

import pytest
from numpy.testing import assert_allclose

from softsensor.papers import halvorsen, hori, klemets_selection
from softsensor.papers.printed import Printed, matches


@cache
def findings(paper):
    return {finding.title: finding for finding in paper.findings()}


@pytest.mark.parametrize("paper", [halvorsen, hori, klemets_selection])
def test_every_finding_agrees_except_the_sets_chosen_from_a_singular_matrix(paper):
    for title, finding in findings(paper).items():
        assert finding.agreement == ("partly" if "two-step" in title else "agrees"), finding.result


def test_halvorsens_examples():
    first, second, third = (finding.table.Computed for finding in findings(halvorsen).values())
    assert_allclose(first.filter(like="exact local"), [100, 1.0025, 0.26], rtol=1e-8)
    assert_allclose(first.filter(like="singular value rule"), [100, 1.1025, 0.36], rtol=1e-8)
    assert_allclose(first.filter(like="true loss"), [100, 1.1025, 0.36], rtol=1e-8)
    assert first["Best combination: loss"] == pytest.approx(0.04055, abs=5e-6)
    assert_allclose(second.filter(like="loss"), [3, 2.714, 303.5, 1.9993], rtol=2e-4)
    assert_allclose(third.filter(like="loss"), [3, 761.2, 535.2], rtol=1e-4)


def test_all_17_rows_of_horis_table_1():
    table = findings(hori)["Table 1: holding two single measurements"].table
    assert table.shape == (17, 10)
    published, computed = table.filter(like="published"), table.filter(like="computed")
    assert_allclose(computed, published, rtol=0.005, atol=5e-4)
    assert list(published.loc["T12, T30"]) == [0.530, 1.508, 131, 0.783, 0.903]
    assert list(published.loc["L/F, V/F"]) == [90.0, 1.600, 124, 0.007, 109.0]


def test_horis_table_2():
    computed = findings(hori)["Table 2: combinations of temperatures"].table.filter(like="computed")
    published = [
        [0.376, 0.513, 0.530],
        [0, 0.822, 0.822],
        [0.370, 0.516, 0.582],
        [0.302, 0.407, 0.440],
        [0.067, 0.216, 0.226],
    ]
    assert_allclose(computed, published, atol=5e-4)


def test_horis_figures_pass_through_the_rows_of_table_1():
    pairs = findings(hori)["Figure 4: two temperatures placed symmetrically"].curves[0].data
    assert_allclose(
        pairs.loc[[1, 12, 14]], [[5, 5, 728], [0.530, 0.903, 131], [0.595, 1.100, 159]], rtol=0.005
    )
    moves = findings(hori)["Figure 3: optimal variation along the column"].curves[0].data
    assert not moves.F.any() and (moves.zF >= moves.qF).all()
    assert_allclose(moves.loc[[1, 41], "Span, with the error"], 0.5)


def test_klemets_table_1():
    table = findings(klemets_selection)["Table 1: the best 2, 3 and 4 temperatures"].table
    assert list(table["Set, computed"].iloc[1::2]) == ["T12, T29", "T12, T13, T29", "T12, T13, T29, T30"]
    assert_allclose(table["Loss, computed"].iloc[::2], [0.543703, 0.439491, 0.341409], atol=1e-6)
    assert_allclose(table["Its loss, computed"], [0.548, 0.553, 0.443, 0.463, 0.344, 0.358], rtol=0.01)


def test_agreement_follows_from_the_numbers():
    assert matches("0.031", 0.0319) and matches("0.031", 0.0306) and matches("100.0", 100.4)
    assert not (matches("0.031", 0.0304) or matches("0.031", 0.0321) or matches("1", float("nan")))
    table = Printed()
    table.add("a", "1.00", 2.0)
    assert table.agreement == "differs"
    table.add("b", "1.00", 1.0)
    assert table.agreement == "partly" and table.misses == ["a"]
