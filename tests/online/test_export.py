"""Exports, read back as text and evaluated against ``predict``."""

import ast
import csv
import io
import itertools
import operator
import re
from collections import defaultdict
from functools import cache

import numpy as np
import pandas as pd
import pytest
from blark import transform as st
from blark.parse import parse_source_code
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import PoissonRegressor, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, StandardScaler
from sklearn.svm import SVR

from softsensor import PCR, PLS, AdaptiveGP, BayesianFIR, InputError, LeadLagEstimator, SoftSensor
from softsensor.core.spreadsheet import as_text
from softsensor.preprocessing import Lags, LogComposition

MODELS = {
    "static": PLS(3, weights={"T1": 0}),
    "scaled": TransformedTargetRegressor(make_pipeline(MinMaxScaler(), PCR(3)), transformer=StandardScaler()),
    "lags": make_pipeline(StandardScaler(), Lags([0, 3]), Ridge()),
    "impulse response": BayesianFIR(memory=4),
}
AWKWARD = ["=1+1", "AT", "at", "41-TI 7.PV", "x *) y := 0; (* {z} //", "a'b\nEND_VAR", "温度", "-0012"]


@cache
def parsed(source):
    return parse_source_code(source).transform().items


class Block:
    """Runs the syntax tree that blark makes of a function block."""

    OPERATORS = {  # noqa: RUF012
        "+": operator.add, "-": operator.sub, "*": operator.mul, "<": operator.lt, "<=": operator.le,
        ">=": operator.ge, "AND": operator.and_, "OR": operator.or_,
    }  # fmt: skip

    def __init__(self, source):
        (self.tree,) = parsed(source)
        self.values = {}
        for item in (item for section in self.tree.declarations for item in section.items):
            for declared in item.variables:
                assert declared.variable.name.lower() not in map(str.lower, self.values)
                self.values[str(declared.variable.name)] = self._initial(item.init)

    def _initial(self, init):
        if not isinstance(init, st.ArrayTypeInitialization):
            return 0 if init.value is None else self._value(init.value)
        spans = [range(self._value(each.start), self._value(each.stop) + 1) for each in init.spec.subranges]
        return dict.fromkeys(itertools.product(*spans), 0.0)

    def _place(self, node):
        if isinstance(node, st.SimpleVariable):
            return self.values, str(node.name)
        return self.values[str(node.name.name)], tuple(map(self._value, node.elements[0].subscripts))

    def _value(self, node):
        match node:
            case st.Real():
                return float(node.value)
            case st.Integer():
                return int(node.value)
            case st.Boolean():
                return node.value == "TRUE"
            case st.ParenthesizedExpression():
                return self._value(node.expr)
            case st.UnaryOperation():
                return {"-": operator.neg, "NOT": operator.not_}[node.op](self._value(node.expr))
            case st.BinaryOperation():
                return self.OPERATORS[node.op](self._value(node.left), self._value(node.right))
            case st.FunctionCall():
                return {"ABS": abs}[str(node.name)](self._value(node.parameters[0].value))
        table, key = self._place(node)
        return table[key]

    def _run(self, statements):
        for node in statements.statements:
            if isinstance(node, st.IfStatement):
                if self._value(node.if_expression):
                    self._run(node.statements)
            elif isinstance(node, st.ForStatement):
                step = self._value(node.step) if node.step else 1
                for count in range(self._value(node.from_), self._value(node.to) + step, step):
                    self.values[str(node.control.name)] = count
                    self._run(node.statements)
            else:
                table, key = self._place(node.variables[0])
                assert key in table
                table[key] = self._value(node.expression)

    def __call__(self, row):
        self.values.update(zip([name for name in self.values if name.startswith("in_")], row, strict=True))
        self._run(self.tree.body)
        return [value for name, value in self.values.items() if name.startswith("out_")]


def by_formula(text, X):
    """Evaluate the equations as Python does arithmetic."""
    equations = re.sub(r"\n +", " ", re.sub(r" *#.*", "", text)).split("\n")
    equations = [re.sub(r"s\((\d+)\)", r"s\1", line).split(" = ") for line in equations if line]
    signals = defaultdict(dict, {tag: dict(enumerate(X[tag])) for tag in X})
    operators = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul}

    def value(node, k):
        match node:
            case ast.Constant():
                return node.value
            case ast.UnaryOp():
                return -value(node.operand, k)
            case ast.BinOp():
                return operators[type(node.op)](value(node.left, k), value(node.right, k))
            case ast.Subscript():
                return signals[node.value.id][max(value(node.slice, k), 0)]
        return k if node.id == "k" else signals[node.id][k]

    trees = [[ast.parse(side, mode="eval").body for side in sides] for sides in equations]
    starts = [tree for tree, sides in zip(trees, equations, strict=True) if sides[0].endswith("[0]")]
    for k in range(len(X)):
        for left, right in (starts if k == 0 else []) + [tree for tree in trees if tree not in starts]:
            name, row = (left.id, k) if isinstance(left, ast.Name) else (left.value.id, value(left.slice, k))
            signals[name][row] = value(right, k)
    return pd.DataFrame({name: signals[name] for name in ("top", "bottom")})


def by_table(text, X):
    table = pd.read_csv(io.StringIO(text)).query("kind != 'note'")
    equations, states, found = dict(list(table.groupby("equation"))), {}, []

    def total(terms, k):
        factors = [
            X[term.name].iloc[max(k - int(term.lag), 0)] if term.kind == "tag" else states.get(term.name, 1.0)
            for term in terms.itertuples()
        ]
        return terms.coefficient @ factors

    states = {name[6:]: total(terms, 0) for name, terms in equations.items() if name.startswith("start ")}
    for k in range(len(X)):
        found.append([total(equations[name], k) for name in ("top", "bottom")])
        states = {name: total(equations[f"next {name}"], k) for name in states}
    return found


@pytest.mark.parametrize(
    "name",
    [
        "static",
        "lags",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("scaled", "impulse response", "filter", "scaled filter")
        ),
    ],
)
def test_every_form_gives_predict_plus_the_bias(plant_log, kalman, name):
    scaled = TransformedTargetRegressor(
        make_pipeline(StandardScaler(with_mean=False), kalman), transformer=StandardScaler(with_mean=False)
    )
    X, y, _ = plant_log()
    sensor = SoftSensor((MODELS | {"filter": kalman, "scaled filter": scaled})[name]).fit(X[:600], y[:600])
    sensor.catch_up(X[600:700], y[600:700] + 8)
    rows = X[700:708]
    bias = sensor.replay(rows).bias.to_numpy()
    assert bias.min() > 2
    expected = sensor.estimator_.predict(rows) + bias
    block = Block(sensor.export("st"))
    inputs = [name[3:] for name in block.values if name.startswith("in_")]
    assert_allclose([block(row) for row in rows[inputs].to_numpy()], expected, rtol=1e-11)
    assert_allclose(by_formula(sensor.export("formula"), rows), expected, rtol=1e-11)
    assert_allclose(by_table(sensor.export("csv"), rows), expected, rtol=1e-11)
    assert ("T1" in inputs) == (name != "static")
    for form in ("formula", "csv", "st"):
        assert "Left out: the laboratory update" in sensor.export(form)
        assert ("once every 1 min" in sensor.export(form)) == (name not in ("static", "scaled"))


@pytest.mark.slow
def test_the_block_holds_through_a_nan_and_can_restart(plant_log, kalman):
    X, y, _ = plant_log()
    block, rows = Block(SoftSensor(kalman).fit(X, y).export("st")), X.to_numpy()
    first, second = block(rows[0]), block(rows[1])
    assert block.values["covered"]
    assert block([np.nan, *rows[2, 1:]]) == second
    assert not block.values["valid"]
    assert np.isfinite(block(rows[3] + 50)).all()
    assert (block.values["valid"], block.values["covered"]) == (True, False)
    block.values["restart"] = True
    assert block(rows[0]) == first


def test_awkward_names_stay_text(plant_log, tmp_path):
    X, y, _ = plant_log()
    X, y = X.set_axis(AWKWARD, axis=1), y.top.rename("@SUM(A1)")
    X.attrs["units"] = {"AT": "=°C *)"}
    sensor = SoftSensor(PLS(3), max_bias=0).fit(X[:600], y[:600])
    source = sensor.export("st", name="2 *) top")
    assert source.isascii()
    assert Block(source)(X.iloc[600]) == pytest.approx(sensor.estimator_.predict(X[600:601]))
    assert " * '41-TI 7.PV'\n" in sensor.export()
    assert " * 'a''b\\nEND_VAR'\n" in sensor.export()

    sensor.replay(X[600:603].assign(**{"=1+1": np.nan})).save(tmp_path / "run.csv")
    for text in (sensor.export("csv"), (tmp_path / "run.csv").read_text()):
        cells = [cell for row in csv.reader(io.StringIO(text)) for cell in row]
        assert any(cell.startswith("'=1+1") for cell in cells)
        assert all(re.fullmatch(r"-\d+\.\d+(e-\d+)?", cell) for cell in cells if cell[:1] in tuple("=+-@"))


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ("T1", "T1"),
        ("41TI7", "41TI7"),
        ("007", "'007"),
        ("1E5", "'1E5"),
        (" =A1", "' =A1"),
        ("a;=A1", "a;'=A1"),
    ],
)
def test_cells(name, cell):
    assert as_text(name) == cell


@pytest.mark.parametrize(
    "model",
    [
        SVR(),
        PoissonRegressor(),
        make_pipeline(MinMaxScaler(clip=True), PLS(2)),
        TransformedTargetRegressor(PLS(2), transformer=LogComposition(100)),
    ],
)
def test_a_nonlinear_sensor_is_refused(plant_log, model):
    X, y, _ = plant_log()
    with pytest.raises(ValueError, match="Only a linear sensor can be exported"):
        SoftSensor(model).fit(X - 49, y.top).export()


class SiteRidge(Ridge):
    pass


class NeverNegative(Ridge):
    def predict(self, X):
        return np.maximum(super().predict(X), 0.0)


class PreviousRow(TransformerMixin, BaseEstimator):
    def fit(self, X, y=None):
        self.memory_ = 1
        return self

    def transform(self, X):
        return np.asarray(X)[np.maximum(np.arange(len(X)) - 1, 0)]


class Bent(Ridge):
    """A nonlinear model that offers a linear member."""

    def predict(self, X):
        return super().predict(X) + np.tanh(np.asarray(X)[:, 0])

    def linear_member(self, tracker=None):
        taps = np.array([[0.25 * self.coef_], [0.75 * self.coef_]])
        return taps, np.array([self.intercept_]), np.array([0.3]), np.array([0.2])


@pytest.mark.parametrize(
    "model",
    [GridSearchCV(PLS(), {"n_components": [2, 3]}, cv=2), SiteRidge(), make_pipeline(PreviousRow(), Ridge())],
)
def test_searches_subclasses_and_own_transformers_are_exported(plant_log, model):
    X, y, _ = plant_log(300)
    sensor = SoftSensor(model, max_bias=0).fit(X, y)
    assert_allclose(by_formula(sensor.export(), X[:5]), sensor.estimator_.predict(X[:5]), rtol=1e-10)


def test_a_subclass_that_bends_on_one_side_only_is_refused(plant_log):
    X, _, _ = plant_log(300)
    with pytest.raises(InputError, match="Only a linear sensor"):
        SoftSensor(NeverNegative()).fit(X[["T0"]], X.T0.rename("top")).export()


@pytest.mark.slow
def test_a_nonlinear_model_exports_its_linear_member_and_says_what_that_costs(plant_log):
    X, y, _ = plant_log(300)
    model = TransformedTargetRegressor(make_pipeline(StandardScaler(), Bent()), transformer=StandardScaler())
    sensor = SoftSensor(model, max_bias=0).fit(X, y.top)
    (scaler, bent), target = sensor.estimator_.regressor_, sensor.estimator_.transformer_
    linear = Ridge.predict(bent, scaler.transform(X[:2])) * target.scale_ + target.mean_
    block = Block(sensor.export("st"))
    assert [block(row) for row in X[:2].to_numpy()][1] == pytest.approx([0.75 * linear[0] + 0.25 * linear[1]])
    for form in ("formula", "csv", "st"):
        assert "only the linear member of Bent" in sensor.export(form)
        assert f"{0.3 * target.scale_[0]:.3g}, against {0.2 * target.scale_[0]:.3g}" in sensor.export(form)
        assert "(+50%)" in sensor.export(form)


@pytest.mark.parametrize(
    ("tags", "lags"),
    [(1, 1), *(pytest.param(*case, marks=pytest.mark.slow) for case in [(1, 2), (2, 1), (1, None)])],
)
def test_no_loop_has_a_single_pass(plant_log, tags, lags):
    X, y, _ = plant_log(300)
    X = X.iloc[:, :tags]
    model = make_pipeline(Lags(lags), Ridge()) if lags else LeadLagEstimator(Ridge(), lead=0, lag=3, delay=0)
    sensor = SoftSensor(model, max_bias=0).fit(X, y.top)
    source = sensor.export("st")
    assert not re.search(r"FOR \w+ := (\d+) TO \1\b", source)
    block = Block(source)
    assert_allclose(np.ravel([block(row) for row in X[:6].to_numpy()]), sensor.estimator_.predict(X[:6]))


@pytest.fixture(scope="module")
def bounded(plant_log):
    X, y, _ = plant_log(300)
    return SoftSensor(PLS(3), bias_gain=0.5, bounds={"top": (5, 35)}).fit(X, y.top)


@pytest.fixture(scope="module")
def source(bounded):
    return bounded.export("st")


def enter(block, row, value, age=0):
    """Enter a result as an operator would, and return how far it moved the bias."""
    before = block.values["correction_top"]
    block.values.update(lab_top=value, age_top=age, update_top=True)
    block(row), block(row)
    block.values["update_top"] = False
    block(row)
    return block.values["correction_top"] - before


@pytest.mark.slow
def test_a_result_is_compared_with_the_estimate_when_it_was_sampled(plant_log, source):
    rows, block = plant_log(300)[0].to_numpy(), Block(source)
    # Near the end of the ring, so that it wraps round.
    block.values["newest"] = len(block.values["past_top"]) - 6
    estimates = [block(row)[0] for row in rows[:10]]
    assert enter(block, rows[9], estimates[3] + 0.2, age=7) == pytest.approx(0.1)
    assert block(rows[9]) == pytest.approx([estimates[9] + 0.1])
    assert not block.values["rejected_top"]


def test_the_bias_update_is_limited(plant_log, source):
    row, block = plant_log(300)[0].to_numpy()[0], Block(source)
    (estimate,), settings = block(row), block.values
    block([np.nan, *row[1:]])
    settings["high_top"] = estimate + settings["max_error_top"] / 2
    wrong = [(estimate + 0.1, 1), (np.nan, 0), (estimate, -1), (estimate, 500)]
    for value, age in [
        *wrong,
        (estimate - 2 * settings["max_error_top"], 0),
        (settings["high_top"] + 0.1, 0),
    ]:
        assert enter(block, row, value, age) == 0
        assert settings["rejected_top"]
    far = estimate - 0.9 * settings["max_error_top"]
    assert enter(block, row, far) == pytest.approx(-settings["max_step_top"])
    settings["max_bias_top"] = 2 * settings["max_step_top"]
    for _ in range(4):
        enter(block, row, far)
    assert settings["bias_top"] + settings["correction_top"] == pytest.approx(-settings["max_bias_top"])


def test_the_block_keeps_to_the_bounds(bounded, source):
    block, away = Block(source), 1000 * bounded.estimator_.coef_
    assert block(50 + away) + block(50 - away) == [35, 5]
    assert "at least 5.0 and at most 35.0" in bounded.export()


def test_the_adaptive_model_exports_what_it_has_learnt_in_service(plant_log):
    X, y, _ = plant_log(505)
    sensor = SoftSensor(AdaptiveGP()).fit(X[:300], y[:300])
    before = sensor.export()
    sensor.catch_up(X[300:500], y[300:500] + np.linspace(0, 1, 200)[:, None])
    after, running = sensor.export(), sensor.replay(X[500:]).estimate.to_numpy()
    assert "only the linear member of AdaptiveGP" in after
    assert len(re.findall(r"RMSE on new results was [\d.]+, against [\d.]+", after)) == 2
    # The plant is linear, so the member agrees with the whole to within the samples' noise of 0.1.
    assert_allclose(by_formula(after, X[400:])[-5:], running, atol=0.1)
    assert (running - by_formula(before, X[400:])[-5:] > 0.5).all(axis=None)
