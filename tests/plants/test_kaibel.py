import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import constants, optimize

from softsensor.plants import KaibelColumn

PURITIES = ["xD", "xS1", "xS2", "xB"]


@pytest.fixture(scope="module")
def column():
    return KaibelColumn()


@pytest.fixture(scope="module")
def hydraulic():
    return KaibelColumn(flow_dynamics=True)


def fractions(state):
    """Rows are stages 1 to 24, the condenser, then stages 25 to 64."""
    light = state[:195].reshape(3, 65).T
    return np.column_stack([light, 1 - light.sum(axis=1)])


def test_structure_is_the_papers(column):
    assert column.inputs == ["RL", "L", "S1", "S2"]
    assert column.disturbances == ["V", "RV", "F", "zD", "zS1", "zS2", "qF"]
    assert column.outputs == PURITIES
    assert column.measurements == [f"T{k}" for k in range(1, 65)]


def test_all_four_products_are_above_90_percent(column):
    assert (column.steady_state()[PURITIES] > 0.9).all(axis=None)


@pytest.mark.parametrize("change", [{}, {"RL": 0.33, "S1": 0.2, "F": 1.1, "zS2": 0.3, "qF": 0.8}])
def test_every_stage_balances_when_written_out_by_hand(column, change):
    state, (RL, L, S1, S2, V, RV, F, *z, q) = column.at(**change).equilibrium()
    x = dict(zip([*range(1, 25), "drum", *range(25, 65)], fractions(state), strict=True))
    y = {k: column.volatilities * v / (column.volatilities @ v) for k, v in x.items()}
    feed, top = F * np.array([*z, 1 - sum(z)]), V + (1 - q) * F
    D, B = top - L, L + q * F - S1 - S2 - V
    net = dict.fromkeys(x, 0.0)

    def link(upper, lower, liquid, vapour):
        moved = liquid * x[upper] - vapour * y[lower]
        net[upper], net[lower] = net[upper] - moved, net[lower] + moved

    for stack, liquid, vapour in [
        ([32, *range(1, 14)], RL * L, RV * V + (1 - q) * F),
        ([*range(13, 25), 57], RL * L + q * F, RV * V),
        (["drum", *range(25, 33)], L, top),
        (range(32, 41), (1 - RL) * L, (1 - RV) * V),
        (range(40, 49), (1 - RL) * L - S1, (1 - RV) * V),
        (range(48, 58), (1 - RL) * L - S1 - S2, (1 - RV) * V),
        (range(57, 65), B + V, V),
    ]:
        for k in range(len(stack) - 1):
            link(stack[k], stack[k + 1], liquid, vapour)
    net[13] = net[13] + feed
    products = {"drum": D, 40: S1, 48: S2, 64: B}
    for stage, flow in products.items():
        net[stage] = net[stage] - flow * x[stage]

    assert_allclose(list(net.values()), 0, atol=1e-9)
    assert_allclose(sum(flow * x[stage] for stage, flow in products.items()), feed, atol=1e-9)
    impurity = sum(flow * (1 - x[stage][k]) for k, (stage, flow) in enumerate(products.items()))
    assert column.impurity_flow(column.steady_state(**change)).item() == pytest.approx(impurity)


def test_components_are_conserved_away_from_steady_state(hydraulic):
    rng = np.random.default_rng(0)
    state, causes = hydraulic.equilibrium()
    state = np.concatenate([rng.dirichlet(np.ones(4), 65).T[:3].ravel(), rng.uniform(0.49, 0.51, 65)])
    causes = causes * rng.uniform(0.95, 1.05, 11)
    rates, x, flows = hydraulic.derivatives(state, causes), fractions(state), hydraulic.flows(state, causes)
    gathered = rates[:195].reshape(3, 65) @ state[195:] + x[:, :3].T @ rates[195:]
    drawn = flows["D"] * x[24] + flows["S1"] * x[40] + flows["S2"] * x[48] + flows["B"] * x[64]
    assert_allclose(gathered, causes[6] * causes[7:10] - drawn[:3], atol=1e-12)
    assert rates[195:].sum() == pytest.approx(causes[6] - drawn.sum())


def test_temperatures_are_bubble_points(column):
    x = np.delete(fractions(column.equilibrium()[0]), 24, axis=0)
    kelvin = column.steady_state()[column.measurements].to_numpy().T + 273.15
    pressures = np.exp(40e3 / constants.R * (1 / (np.array(column.boiling_points) + 273.15) - 1 / kelvin))
    assert_allclose((x * pressures).sum(axis=1), 1, atol=1e-9)


def test_no_search_without_gradients_beats_the_operating_point(column):
    def cost(inputs):
        return column.impurity_flow(
            column.steady_state(**dict(zip(column.inputs, inputs, strict=True)))
        ).item()

    best = column.equilibrium()[1][:4]
    simplex = best + 0.003 * np.vstack([np.eye(4), -np.ones(4)])
    found = optimize.minimize(
        cost, best, method="Nelder-Mead", options={"initial_simplex": simplex, "maxfev": 80}
    )
    assert cost(best) <= found.fun < 1.01 * cost(best)


def test_the_hessian_predicts_the_cost_and_the_move_of_the_optimum(column):
    hessian, point = column.impurity_hessian(), column.steady_state().iloc[0]
    Juu, Jud = hessian.loc[column.inputs, column.inputs], hessian.loc[column.inputs, "RV"]
    step = 1e-4 * np.array([1, -2, 1, 3])
    both = column.steady_state(**{n: point[n] + np.array([0, s, -s]) for n, s in zip(Juu, step, strict=True)})
    assert column.impurity_flow(both) @ [-2, 1, 1] == pytest.approx(step @ Juu @ step, rel=0.01)
    moved = column.optimized(RV=0.401).steady_state().iloc[0] - point
    assert_allclose(moved[column.inputs], -np.linalg.solve(Juu, Jud) * 0.001, atol=5e-6)


def test_linear_gains_match_the_nonlinear_steady_states(column, hydraulic):
    point, gains = column.steady_state().iloc[0], column.linearize().gain()
    for name in gains:
        runs = column.steady_state(**{name: point[name] + np.array([-1e-6, 1e-6])})[gains.index]
        assert_allclose(runs.diff().iloc[1] / 2e-6, gains[name], atol=1e-4 * gains[name].abs().max())
    assert_allclose(hydraulic.linearize().gain(), gains, atol=1e-6)


@pytest.mark.parametrize("model", ["column", "hydraulic"])
def test_linear_steps_match_the_nonlinear_simulation(model, request):
    column = request.getfixturevalue(model)
    plant = column.linearize()
    point, steps = plant.operating_point, 2e-5 * np.random.default_rng(1).standard_normal(11)
    run = column.simulate(np.arange(0, 100, 2.0), dict(point[plant.system.inputs] + steps))
    linear, _ = plant.system.discretize(2).simulate(np.tile(steps, (50, 1)))
    moved = (run - point)[plant.system.outputs].to_numpy()
    assert (np.abs(moved - linear).max(axis=0) < 0.02 * np.abs(linear).max(axis=0)).all()


def test_a_large_step_settles_at_the_steady_state(column):
    run = column.simulate([0, 6000], {"F": 1.1, "RV": 0.44})
    assert_allclose(run.iloc[-1], column.steady_state(F=1.1, RV=0.44).iloc[0], atol=1e-4)


def test_held_temperatures_and_purities_are_met_by_the_inputs_found(column):
    held = {"T17": [94.0, 95.0], "T30": 69.0, "xS2": 0.93, "T59": 112.0}
    runs = column.steady_state(**held, F=1.05)
    again = column.steady_state(**runs[column.inputs], F=1.05)
    for name, values in held.items():
        assert_allclose(again[name], values, atol=1e-7)


def test_scaling_every_flow_changes_no_composition(column):
    large = KaibelColumn(nominal={"F": 100, "V": 300})
    assert_allclose(large.steady_state()[PURITIES], column.steady_state()[PURITIES], atol=1e-6)


def test_a_column_is_a_value(column):
    assert pickle.loads(pickle.dumps(column)) == column
    assert replace(column, latent_heat=45).steady_state().xS1.item() > column.steady_state().xS1.item()
    assert KaibelColumn(nominal={"RL": 0.3}).steady_state().RL.item() == 0.3
    with pytest.raises(AttributeError, match="replace"):
        column.holdup = 1


@pytest.mark.parametrize(
    ("specification", "message"),
    [
        ({"L": 3.2}, "flow D would not be positive"),
        ({"S1": [0.25, 0.6]}, "flow B .*positive"),
        ({"RL": 1.2}, "section 4"),
        ({"RV": 0}, "vapour in section 2"),
        ({"zD": 0.6}, "sum to less than one"),
        ({"T17": 94}, "as many"),
        ({"T17": 200, "L": 2.85, "S1": 0.25, "S2": 0.25}, "between 64.7 and 117.7"),
        ({"xS1": 0.999, "L": 2.85, "S1": 0.25, "S2": 0.25}, "cannot take the column there"),
        ({"R_L": 0.3}, "Did you mean 'RL'"),
        ({"F": np.nan}, "NaN"),
    ],
)
def test_bad_specifications_are_explained(column, specification, message):
    with pytest.raises(ValueError, match=message):
        column.steady_state(**specification)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"boiling_points": (60, 50, 70, 80)}, "rising"),
        ({"boiling_points": (60, 70)}, "four"),
        ({"holdup": 0}, "above zero"),
        ({"nominal": {"F": [1, 2]}}, "one number"),
        ({"nominal": {"V": 0.1}}, "positive"),
    ],
)
def test_bad_parameters_are_explained(parameters, message):
    with pytest.raises(ValueError, match=message):
        KaibelColumn(**parameters)
