"""Agents made in a loop are solved as one batch, and stay separate agents to their user."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxgame as cg

TOTAL = cg.Total(3)


def vehicle(k, **options):
    x = cp.Variable(3, name=f"charge {k}")
    cost = (np.array([1, 2, 3]) + TOTAL) @ x + (0.2 + k / 10) * cp.sum_squares(x)
    return cg.Agent(x, cost, [x >= 0, x <= 2 + k, cp.sum(x) >= options.pop("need", k)], **options)


def with_matrices(k):
    x, shape = cp.Variable(3, bounds=[-1, 1 + k]), np.diag([1.0, 2 + k, 3]) + 0.1 * k
    own = [np.diag([1.0, k, 2]) @ x <= 2, cp.quad_form(x, shape) <= 9]
    return cg.Agent(x, cp.quad_form(x, shape) + (TOTAL - 5 - k) @ x, own)


def with_atoms(k):
    x, spare, k = cp.Variable(3, nonneg=True), cp.Variable(), k + 0.5
    cost = TOTAL @ x - (k + 1) * cp.sum(cp.log(x + k / 2)) + cp.abs(spare - k) + cp.huber(x[0] - k)
    return cg.Agent(x, cost, [cp.norm(x) <= 1 + spare])


def batches(game):
    return len(game._batched.groups)


def assert_right(game, concept="nash"):
    eq, potential = game.solve(concept), game.potential_problem(concept)
    potential.problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    assert eq.names == tuple(game._declaration.names) and game.verify(eq).ok
    for agent in game.groups:
        assert_allclose(eq[agent], potential[agent].value, atol=2e-4)
    return eq


@pytest.mark.parametrize("concept", ["nash", "wardrop", "social"])
@pytest.mark.parametrize("make", [vehicle, with_matrices, with_atoms])
def test_agents_of_one_form(make, concept):
    game = cg.Game([make(k) for k in range(7)], [TOTAL <= 9])
    assert batches(game) == 1
    assert_right(game, concept)


def test_forms_in_any_order_beside_others():
    x = cp.Variable(3)
    agents = [make(k) for k in range(6) for make in (vehicle, with_matrices)]
    game = cg.Game([cg.Agent(x, cp.sum_squares(x - 1) + TOTAL @ x), *agents, with_atoms(1)])
    assert batches(game) == 4
    assert_right(game)


def test_different_powers_or_entries_are_different_forms():
    xs = [cp.Variable(8, bounds=[0, 9]) for _ in range(16)]
    agents = [cg.Agent(x, cp.sum_squares(x - 1) - 2 * x[k]) for k, x in enumerate(xs[:8])]
    agents += [
        cg.Agent(x, cp.sum(x ** (2 + k)) / (2 + k) - 2 * cp.sum(x)) for k, x in enumerate(xs[8:])
    ]
    eq = cg.Game(agents).solve("nash")
    assert_allclose([eq[x] for x in xs[:8]], 1 + np.eye(8), atol=1e-6)
    assert_allclose([eq[x][0] for x in xs[8:]], 2 ** (1 / (1 + np.arange(8))), rtol=1e-5)


@pytest.mark.parametrize(
    "couple",
    [
        lambda xs: sum(xs) <= 7.1,
        lambda xs: cp.sum(cp.vstack(xs), axis=0) <= 7.1,
        lambda xs: sum((1 + k / 9) * x[0] for k, x in enumerate(xs)) + TOTAL[1] <= 16,
        lambda xs: sum(xs[:4]) <= 2.05,
        lambda xs: xs[5][0] + sum(x[0] for x in xs) <= 9,
        lambda xs: cp.hstack(xs[2:5]) + 1 >= 1.8 + TOTAL[0] / 100,
        lambda xs: cp.norm1(cp.hstack(xs[:2]) - 1) <= 2,
    ],
)
def test_coupling_that_names_the_agents(couple):
    agents = [vehicle(k) for k in range(7)]
    limit = couple([agent.strategy for agent in agents])
    game = cg.Game(agents, [limit])
    assert batches(game) == 1
    assert assert_right(game).multiplier(limit).any()


def test_each_keeps_its_own_name_variables_weight_and_toll(tmp_path):
    agents = [vehicle(k, name=f"car {k}", weight=1 + k) for k in range(7)]
    game = cg.Game(agents, [TOTAL <= 7.1])
    eq = game.solve("nash")
    assert_allclose(eq["charge 4"], eq[agents[4].strategy])
    assert_allclose(eq.toll("car 4"), eq.multiplier(0) / 5)
    assert eq.costs("car 4").shape == () and game.solve("nash", start=eq).iterations <= 2
    eq.save(tmp_path / "cars.npz")
    assert pickle.loads(pickle.dumps(game)).verify(cg.load(tmp_path / "cars.npz")).ok
    assert_allclose(copy.deepcopy(game).best_response("car 4", eq.aggregate).sum(), 4)
    wrong = {name: eq[name] for name in eq.names} | {"car 2": [0, 0, 2]}
    assert game.verify(wrong, "nash").worst_agent == "car 2"


def test_a_fault_is_told_with_that_agents_numbers():
    game = cg.Game([vehicle(k, need=99 if k == 5 else k) for k in range(7)])
    with pytest.raises(cg.InfeasibleError, match=r"^agent_5 has .*<= 7` and `.* >= 99` conflict.$"):
        game.solve("nash")
