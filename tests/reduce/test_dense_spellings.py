"""Running totals and masks have dense patterns as written, and a sparse reduced form."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import cvxgame as cg
from cvxgame._reduce.reduced import ReducedBatch

STEPS, SIZES = 40, np.linspace(1, 3, 6)
TIGHT = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)
BASE, LAG = np.cos(np.arange(STEPS) / 3), np.subtract.outer(*[np.arange(STEPS)] * 2)
KEPT = np.cumprod(np.random.default_rng(0).uniform(0.8, 1, STEPS))
TOTALS = {
    "a steady leak": np.tril(0.9 ** np.abs(LAG)),
    "a leak that varies": np.tril(KEPT[:, None] / KEPT),
    "the level before each step": np.tril(0.9 ** np.abs(LAG), -1),
    "efficiencies": np.tril(np.ones((STEPS, STEPS))) * KEPT,
    "what is still to come": np.triu(0.95 ** np.abs(LAG)),
    "a rolling window": 1.0 * ((LAG >= 0) & (LAG < 20)),
    "only the later steps": np.tril(0.9 ** np.abs(LAG))[10:],
}


def reduced(game, concept="nash"):
    return ReducedBatch(game._batched.instance(concept).differentiated.batches[0], concept)


def stores(level_of, lift=0.0):
    x, total, size = cp.Variable(STEPS, bounds=[-1, 1]), cg.Total(STEPS), cp.Parameter()
    cost = (BASE + lift + 0.1 * total) @ x + 0.2 * cp.sum_squares(x)
    rules = [level_of(x) >= -0.5, level_of(x) <= size]
    return cg.Game([cg.Population(x, cost, rules, {size: SIZES}, name="stores")])


def by_hand(matrix):
    x = cp.Variable((len(SIZES), STEPS), bounds=[-1, 1])
    total, rules = cp.sum(x, axis=0), [x @ matrix.T >= -0.5, x @ matrix.T <= SIZES[:, None]]
    cost = BASE @ total + 0.05 * cp.sum_squares(total) + 0.25 * cp.sum_squares(x)
    cp.Problem(cp.Minimize(cost), rules).solve(cp.CLARABEL, canon_backend="SCIPY", **TIGHT)
    return x.value, rules[1].dual_value


@pytest.mark.parametrize("way", ["dense", "sparse", "from the right"])
@pytest.mark.parametrize("name", TOTALS)
def test_a_matrix_of_running_totals_becomes_one_state(name, way):
    matrix = sp.csr_array(TOTALS[name]) if way == "sparse" else TOTALS[name]
    game = stores(lambda x: x @ matrix.T if way == "from the right" else matrix @ x)
    eq, (strategies, multipliers) = game.solve("nash"), by_hand(TOTALS[name])
    assert_allclose(eq["stores"], strategies, atol=1e-5)
    assert_allclose(eq.multiplier(game.groups[0].constraints[1]), multipliers, atol=1e-4)
    assert reduced(game).region.matrix.nnz <= 4.5 * STEPS * len(SIZES)
    assert game.verify({"stores": eq["stores"]}, "nash").ok
    assert not game.verify({"stores": 0.99 * eq["stores"]}, "nash").ok


def test_a_matrix_that_is_nearly_a_running_total_keeps_its_meaning():
    matrix = TOTALS["a steady leak"].copy()
    matrix[20, 3] *= 3
    matrix[25, 12] *= 0.5  # the entry from which that row's decay is read
    eq = stores(lambda x: matrix @ x).solve("nash")
    assert_allclose(eq["stores"], by_hand(matrix)[0], atol=1e-5)


@pytest.mark.parametrize("weights", [1.3 ** np.arange(24), 1.3 ** -np.arange(24)])
def test_the_recurrence_of_a_window_runs_in_the_direction_in_which_errors_fade(weights):
    """The other way would multiply an error by 1.3 ** 400."""
    matrix = sp.diags_array(weights / weights.sum(), offsets=-np.arange(24), shape=(400, 400))
    x, wish = cp.Variable(400), 1 + np.cos(np.arange(400) / 9)
    cost, rules = cp.sum_squares(x - wish), [matrix.tocsr() @ x <= 1.2]
    cp.Problem(cp.Minimize(cost), rules).solve(cp.CLARABEL, **TIGHT)
    expected = x.value
    assert_allclose(cg.Game([cg.Agent(x, cost, rules)]).solve("nash")[x], expected, atol=1e-5)


@pytest.mark.parametrize("axis", [0, 1])
def test_the_cumsum_of_a_matrix_becomes_a_state(axis):
    def levels(x):
        return cp.cumsum(cp.reshape(x, (20, 2) if axis == 0 else (2, 20), "FC"[axis]), axis=axis)

    game = stores(levels)
    expected = by_hand(np.kron(np.eye(2), np.tril(np.ones((20, 20)))))[0]
    assert_allclose(game.solve("nash")["stores"], expected, atol=1e-5)
    assert reduced(game).region.matrix.nnz <= 6 * STEPS * len(SIZES)  # a state for each reshape


@pytest.mark.parametrize("steps", [24, 60])
@pytest.mark.parametrize("summed", [cp.cumsum, lambda s: np.tri(s.size) @ s])
def test_a_running_total_may_stand_in_nonlinear_coupling(summed, steps):
    x, total, wish = cp.Variable(steps), cg.Total(steps), np.sin(np.arange(steps) / 4)
    pair = cg.Population(x, cp.sum_squares(x - wish), size=2)
    game = cg.Game([pair], [cp.abs(summed(total)) <= 5, cp.norm(summed(total)) <= 15])
    eq = game.solve("nash")
    rules = [cp.abs(summed(2 * x)) <= 5, cp.norm(summed(2 * x)) <= 15]
    cp.Problem(cp.Minimize(cp.sum_squares(x - wish)), rules).solve(cp.CLARABEL, **TIGHT)
    assert_allclose(eq[pair][0], x.value, atol=1e-5)
    assert game.verify(eq).ok


def test_states_show_neither_in_an_analysis_nor_in_an_error():
    x, total = cp.Variable(20, name="x"), cg.Total(20)
    pair = cg.Population(x, total @ x + cp.sum_squares(x - 1), [cp.cumsum(x) <= 50], size=2)
    game = cg.Game([pair], [total <= 0.2])
    assert game.analyze(game.solve("nash")).unique_multipliers
    with pytest.raises(
        cg.InfeasibleError, match=r"strategy: `x >= 0` and `cumsum\(x\) <= -1` conf"
    ):
        cg.Game([cg.Agent(x, cp.sum_squares(x), [x >= 0, cp.cumsum(x) <= -1])]).solve("nash")


def test_a_running_total_that_is_zero_up_to_rounding_is_verified():
    x, total = cp.Variable(20), cg.Total(20)
    level = cp.cumsum(x)
    cost = (5 + np.cos(np.arange(20)) + total) @ level + cp.sum_squares(x - 1)
    stores = cg.Population(level, cost, [cp.abs(x) <= 0.2, level >= 0], size=3)
    assert cg.Game([stores]).verify({stores: np.full((3, 20), 1e-25)}, "nash").ok


def test_a_result_without_the_states_has_the_same_derivative():
    """OSQP gets the game as typed, as do results that were saved before there were states."""
    lift = cp.Parameter(value=0.1)
    game = stores(lambda x: TOTALS["a steady leak"] @ x, lift)
    results = [game.solve("nash", solver=solver, tol=1e-8) for solver in (None, "OSQP")]
    assert results[0]._groups[0].values.shape != results[1]._groups[0].values.shape
    with_states, without = (game.derivative(eq, lift).aggregate for eq in results)
    assert np.abs(with_states).max() > 1
    assert_allclose(without, with_states, atol=1e-5)


def test_variables_that_a_mask_switches_off_are_removed():
    random, sites = np.random.default_rng(0), 50
    masks = 1.0 * (random.random((30, sites)).argsort(axis=1) < 3)
    x, load, mask = cp.Variable(sites, nonneg=True), cg.Total(sites), cp.Parameter(sites)
    used = cp.multiply(mask, x)
    cost = (1 + load) @ used + cp.sum_squares(used)
    game = cg.Game([cg.Population(used, cost, [mask @ x == 1], {mask: masks})])
    eq = game.solve("nash")
    assert (eq.method, reduced(game).size) == ("interior", 90)

    y = cp.Variable(masks.shape, bounds=[0 * masks, masks])
    potential = cp.sum_squares(cp.sum(y, axis=0)) / 2 + 1.5 * cp.sum_squares(y)
    cp.Problem(cp.Minimize(potential), [cp.sum(y, axis=1) == 1]).solve(cp.CLARABEL, **TIGHT)
    assert_allclose(eq[game.groups[0]], y.value, atol=1e-5)


def test_an_agent_has_no_derivative_in_the_prices_that_its_data_hide():
    routes = 1.0 * (np.random.default_rng(0).random((30, 50)).argsort(axis=1) < 3)
    x, load, route = cp.Variable(nonneg=True), cg.Total(50), cp.Parameter(50)
    cost = x * (route @ load) - cp.log(x)
    game = cg.Game([cg.Population(x, cost, data={route: routes}, adds={load: x * route})])
    batch = reduced(game)
    assert len(batch.derivatives(batch.point(np.ones(30), np.ones(50))).shared.values) == 90
    rates = game.solve("nash", method="interior")[x]
    assert_allclose(routes @ routes.T @ rates + 3 * rates, 1 / rates, rtol=1e-6)
