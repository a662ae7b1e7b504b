"""A rewrite applies only where it is valid for every agent."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import cvxgame as cg


@pytest.mark.parametrize("odd", [0, 503, 999])
@pytest.mark.parametrize("size", [1, 2])
def test_one_agent_has_a_negative_denominator(odd, size):
    """Each minimizes 10 (u - wish)^2 + 1 / u, where u is the sum of its variables."""
    x, low, wish = cp.Variable(size), cp.Parameter(), cp.Parameter()
    lows, wishes = np.ones(1_000), np.full(1_000, 2.0 * size)
    lows[odd], wishes[odd] = -5, -3.0 * size
    cost = 10 * (cp.sum(x) - wish) ** 2 + 1 / cp.sum(x)
    crowd = cg.Population(x, cost, [x >= low, x <= low + 3], {low: lows, wish: wishes})
    u = cg.Game([crowd]).solve("nash")[crowd].sum(axis=1)
    assert_allclose(20 * (u - wishes), 1 / u**2, atol=1e-4)


ROOTS = {
    "sqrt": lambda x: cp.sqrt(x[0] * x[1]),
    "prod": lambda x: cp.prod(x) ** 0.5,
}


@pytest.mark.parametrize("root", ROOTS)
@pytest.mark.parametrize("side", [1, -1])
def test_the_root_of_a_product_where_both_factors_have_one_sign(root, side):
    x = cp.Variable(2)
    agent = cg.Agent(x, cp.sum_squares(x) - 4 * ROOTS[root](x), [side * x >= 0, side * x <= 5])
    assert_allclose(cg.Game([agent]).solve("nash")[agent], [side, side], atol=1e-5)


def test_the_root_of_a_product_whose_better_branch_is_negative():
    x = cp.Variable(2, bounds=[-5, 5])
    game = cg.Game([cg.Agent(x, cp.sum_squares(x + 0.5) - 4 * cp.sqrt(x[0] * x[1]))])
    assert not game.verify({"agent": [0.5, 0.5]}, "nash").ok
    assert_allclose(game.solve("nash")["agent"], [-1.5, -1.5], atol=1e-5)


def test_one_agent_with_sparse_data_has_a_negative_weight():
    """Then its square makes up for a concave entropy, which no cone could."""
    x, weight = cp.Variable(60, bounds=[1, 4]), cp.Parameter(60)
    weights = np.eye(60)[np.arange(1_000) % 60]
    weights[503] *= -1
    cost = cp.sum_squares(x - 2) + cp.sum(cp.multiply(weight, cp.multiply(x, cp.log(x))))
    crowd = cg.Population(x, cost, data={weight: sp.csr_array(weights)})
    found = cg.Game([crowd]).solve("nash")[crowd]
    assert_allclose(2 * (found - 2) + weights * (1 + np.log(found)), 0, atol=1e-5)


SETTINGS = {
    "geo_mean": lambda x, k: -cp.geo_mean(x, [[1, 1, 0], [0, 1, 1]][k]),
    "an index": lambda x, k: -cp.sum(cp.sqrt(x[[[0, 1], [1, 2]][k]])),
    "a mask": lambda x, k: -cp.sum(cp.log(x[np.arange(3) != [2, 0][k]])),
}


@pytest.mark.parametrize("name", SETTINGS)
def test_looped_agents_keep_the_settings_of_their_atoms(name):
    goods = [cp.Variable(3, nonneg=True) for _ in range(12)]
    each = enumerate(goods)
    game = cg.Game([cg.Agent(x, SETTINGS[name](x, k % 2), [cp.sum(x) <= 2]) for k, x in each])
    eq = game.solve("nash")
    assert_allclose([eq[x] for x in goods], [[1, 1, 0], [0, 1, 1]] * 6, atol=1e-4)
    assert len(game._batched.groups) == 2
