"""A large variable excuses no error in a small one."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxgame as cg

COSTS = {
    "a square": lambda share: (share - 0.5) ** 2,
    "a logarithm": lambda share: 2 * share - cp.log(share),
    "a kink": lambda share: cp.abs(share - 0.5),
}
RULES = {
    "bounds": lambda share: [share >= 0, share <= 1],
    "a cone": lambda share: [cp.square(share - 0.5) <= 0.25],
    "none": lambda share: [],
}


def firms(size, cost, rules, is_vector, count=3):
    both = cp.Variable(2) if is_vector else cp.hstack(each := [cp.Variable(), cp.Variable()])
    money, share = both if is_vector else each
    return cg.Population(both, (money - size) ** 2 + cost(share), rules(share), size=count)


@pytest.mark.parametrize("is_vector", [False, True])
@pytest.mark.parametrize("size", [1e3, 1e6, 1e8])
@pytest.mark.parametrize("rules", RULES)
@pytest.mark.parametrize("cost", COSTS)
def test_a_share_beside_money(cost, rules, size, is_vector):
    group = firms(size, COSTS[cost], RULES[rules], is_vector)

    def check(share):
        return cg.Game([group]).verify({group: [[size, 0.5], [size, share], [size, 0.5]]}, "nash")

    assert check(0.5).ok
    assert not check(0.51).ok
    assert rules == "none" or "not feasible" in check(1.001).reason


@pytest.mark.parametrize("size", [1e4, 1e8])
def test_shares_that_must_add_up_beside_money(size):
    v = cp.Variable(4, nonneg=True)
    agent = cg.Agent(v, (v[0] - size) ** 2 + np.array([1, 2, 3]) @ v[1:], [cp.sum(v[1:]) == 1])
    game = cg.Game([agent])
    assert game.verify({agent: [size, 1, 0, 0]}, "nash").ok
    assert "not feasible" in game.verify({agent: [size, 1.01, 0, 0]}, "nash").reason
    assert not game.verify({agent: [size, 0.99, 0.01, 0]}, "nash").ok


def test_a_small_coupling_row_beside_a_large_one():
    v, total = cp.Variable(2), cg.Total(2)
    group = cg.Population(v, cp.sum_squares(v - [2e7, 1]), size=2)
    game = cg.Game([group], [total <= [2e7, 0]])
    assert game.verify({group: [[1e7, 0], [1e7, 0]]}, "nash").ok
    assert "not feasible" in game.verify({group: [[1e7, 0.01], [1e7, 0.01]]}, "nash").reason


@pytest.mark.filterwarnings("ignore:method='interior' gave up .the certificate rejected")
@pytest.mark.parametrize("count", [3, 2_000])
@pytest.mark.parametrize("method", ["auto", "interior"])
def test_a_solve_resolves_the_small_variable(method, count):
    group = firms(1e6, COSTS["a square"], RULES["bounds"], True, count)
    eq = cg.Game([group]).solve("nash", method=method)
    assert_allclose(eq[group], np.tile([1e6, 0.5], (count, 1)), rtol=1e-4)


def test_every_solve_is_checked_however_plain_the_game(monkeypatch):
    x, wish = cp.Variable(4, bounds=[0, 1]), cp.Parameter(4)
    wishes = np.random.default_rng(0).random((5_000, 4))
    game = cg.Game([cg.Population(x, cp.sum_squares(x - wish), data={wish: wishes})])
    checked, confirm = [], cg.Game._confirm
    monkeypatch.setattr(cg.Game, "_confirm", lambda *args: checked.append(1) or confirm(*args))
    assert game.solve("nash").converged and checked == [1]
