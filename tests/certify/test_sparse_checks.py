"""The certificate where most of an agent's variables are fixed, or most of its terms are zero."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxgame as cg
from cvxgame._certify import columns
from cvxgame._compile.batch import AgentBatch
from cvxgame._compile.terms import ListedTerms, PatternTerms

STEPS, COUNT = 60, 30


def stays(price):
    """Four free steps each, beside a fixed load that counts toward the need."""
    t, first = np.arange(STEPS), np.arange(COUNT)[:, None] * 7 % (STEPS - 4)
    fixed = 0.5 * (t == first + 4)
    mean, x, low, high = cg.Average(STEPS), cp.Variable(STEPS), *map(cp.Parameter, [STEPS] * 2)
    data = {low: fixed, high: fixed + ((t >= first) & (t < first + 4))}
    cost = price(2 + np.cos(t) + mean) @ x + 0.1 * cp.sum_squares(x)
    rules = [x >= low, x <= high, cp.sum(x) >= 2.2]
    return cg.Game([cg.Population(x, cost, rules, data, name="cars")]), first[:, 0]


@pytest.mark.parametrize("price", [lambda load: load, cp.sqrt])
@pytest.mark.parametrize("most_free", [0.25, 0.0])
def test_a_shift_between_two_free_steps_is_found_and_valued(price, most_free, monkeypatch):
    monkeypatch.setattr(columns, "_MOST_FREE", most_free)
    game, first = stays(price)
    eq = game.solve("wardrop")
    assert game.verify({"cars": eq["cars"]}, "wardrop").ok
    for agent in (0, 17):
        x = eq["cars"].copy()
        stay = x[agent, first[agent] : first[agent] + 4]
        source, target = stay.argmax(), stay.argmin()
        stay[[source, target]] += -0.01, 0.01
        certificate = game.verify({"cars": x}, "wardrop")
        prices = price(cp.Constant(2 + np.cos(np.arange(STEPS)) + x.mean(axis=0))).value
        best = game.best_response("cars", x.mean(axis=0))
        gains = (x - best) @ prices + 0.1 * (x**2 - best**2).sum(axis=1)
        assert not certificate.ok and certificate.worst_agent == f"cars[{agent}]"
        assert certificate.epsilon == pytest.approx(gains.max(), rel=1e-3)


def test_terms_that_are_listed_act_as_their_dense_matrices_do():
    random, nodes = np.random.default_rng(0), 12
    at = np.eye(nodes)[random.integers(0, nodes, COUNT)] * random.normal(size=(COUNT, 1))
    total, x, node = cg.Total(3), cp.Variable(3), cp.Parameter(nodes)
    homes = cg.Population(x, cp.sum_squares(x - 1) + total @ x, [], {node: at})
    drop = random.uniform(size=(nodes + 1, nodes))
    game = cg.Game([homes], [drop @ homes.sum(cp.outer(node, x)) <= 0.01])
    agents = AgentBatch(game._batched.instance("nash").players[0])
    dense = PatternTerms(agents.program.shared_matrix.at(agents.scope), agents.in_shared)
    assert isinstance(agents.terms, ListedTerms)
    y, prices = random.normal(size=(COUNT, 3)), random.normal(size=3 + 3 * nodes)
    for function in (np.positive, np.abs):
        listed, expected = agents.terms.mapped(function), dense.mapped(function)
        assert_allclose(listed.total(y), expected.total(y), atol=1e-12)
        assert_allclose(listed.total(y[:, :1]), expected.total(y[:, :1]), atol=1e-12)
        assert_allclose(listed.charged(prices), expected.charged(prices), atol=1e-12)
    eq, potential = game.solve("nash", method="interior"), game.potential_problem("nash")
    potential.problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    assert eq.multiplier(0).max() > 0
    assert_allclose(eq[homes], potential[homes].value, atol=1e-6)
