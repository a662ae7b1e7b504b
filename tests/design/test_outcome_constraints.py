"""Designs under constraints on outcomes, and at ties. The optima have closed forms."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxgame as cg


def ramsey(start, unit=1.0):
    tastes, x = unit * np.array([10, 6.0]), cp.Variable(2, nonneg=True)
    prices = cp.Parameter(2, value=unit * np.array(start), nonneg=True)
    utility = tastes @ x - cp.sum_squares(x) / 2
    return SimpleNamespace(game=cg.Game([cg.Agent(x, prices @ x - utility)]), **locals())


@pytest.mark.parametrize("relation", ["__ge__", "__eq__"])
@pytest.mark.parametrize(("start", "unit"), [([0, 0], 1), ([4, 3], 1e-3), ([2, 5], 1e4)])
def test_ramsey_prices_are_proportional_to_the_tastes(relation, start, unit):
    m = ramsey(start, unit)
    limit = getattr(m.prices @ m.x, relation)(20 * unit**2)
    design = m.game.design(cp.Maximize(m.utility), m.prices, [limit])
    assert design.converged
    assert_allclose(design[m.prices], (1 - np.sqrt(1 - 80 / 136)) / 2 * m.tastes, rtol=1e-3)
    assert design.eq[m.prices @ m.x] == pytest.approx(20 * unit**2, rel=1e-6)


def test_a_revenue_that_cannot_be_raised_is_named():
    m = ramsey([1, 1])
    with pytest.warns(cg.ConvergenceWarning, match=r"no parameters .* >= 40`, which fails by 6 "):
        design = m.game.design(cp.Maximize(m.utility), m.prices, [m.prices @ m.x >= 40])
    assert not design.converged


def homes():
    """A home of size k uses k (wish - prices)."""
    sizes, wish = np.array([1.0, 2, 3]), np.array([2.0, 5, 6, 3])
    load, x, size = cg.Total(4), cp.Variable(4), cp.Parameter(nonneg=True)
    prices = cp.Parameter(4, value=np.zeros(4))
    cost = (prices - wish) @ x + cp.sum_squares(x) / (2 * size)
    group = cg.Population(x, cost, data={size: sizes}, adds={load: x})
    return SimpleNamespace(game=cg.Game([group]), **locals())


@pytest.mark.parametrize(
    "limit",
    [
        lambda m: cp.max(m.load) <= 24,
        lambda m: m.load <= 24,
        lambda m: cp.max(m.load) / 6 <= 4,
        lambda m: m.x <= 4 * m.size,
    ],
)
def test_a_limit_on_the_peak(limit):
    m = homes()
    design = m.game.design(cp.sum_squares(m.prices), m.prices, [limit(m)])
    assert design.converged
    assert_allclose(design[m.prices], [0, 1, 2, 0], atol=5e-3)


@pytest.mark.parametrize("start", [1.0, 20.0])
def test_a_limit_on_a_multiplier_also_from_a_plateau(start):
    """The multiplier is 2 (5 - cap) where the cap binds."""
    x, cap = cp.Variable(), cp.Parameter(value=start)
    game = cg.Game([cg.Agent(x, (x - 5) ** 2)], [shared := x <= cap])
    design = game.design(cp.Maximize(cap), cap, [cap >= 0, cap <= 20, cg.Multiplier(shared) >= 4])
    assert design.converged and design[cap] == pytest.approx(3, abs=1e-5)


@pytest.mark.parametrize("start", [[1, 3], [5, 2], [10, 7]])
def test_fees_approach_the_tie_of_a_linear_follower(start):
    fee, tons = cp.Parameter(2, value=np.array(start, float)), cp.Variable(2, nonneg=True)
    profit = cp.Maximize((np.array([10, 7]) - fee) @ tons)
    game = cg.Game([cg.Agent(tons, profit, [tons <= [60, 80], cp.sum(tons) <= 100])])
    design = game.design(cp.Maximize(fee @ tons), fee, [fee >= 0, fee <= 20])
    assert design.converged
    assert_allclose(design[fee], [10, 7], atol=2e-3)
    assert design.value == pytest.approx(design[fee] @ np.round(design.eq[tons]))


def test_the_search_follows_a_tie_that_no_axis_is_parallel_to():
    """Two tolls on one road must leave it cheaper than the other, at 10. The first counts twice."""
    tolls, flow = cp.Parameter(2, value=np.ones(2)), cp.Variable(2, nonneg=True)
    times = cp.hstack([2 * tolls[0] + tolls[1], 10])
    game = cg.Game([cg.Agent(flow, times @ flow, [cp.sum(flow) == 1])])
    design = game.design(cp.Maximize(cp.sum(tolls) * flow[0]), tolls, [tolls >= 0, tolls <= 8])
    assert_allclose(design[tolls], [1, 8], atol=2e-3)


def test_an_outcome_without_a_limit_is_no_optimum():
    fee, x = cp.Parameter(value=1.0), cp.Variable(bounds=[1, 2])
    with pytest.warns(cg.ConvergenceWarning, match="give them bounds"):
        assert not cg.Game([cg.Agent(x, fee * x)]).design(cp.Maximize(fee * x), fee).converged


def test_bad_constraints_are_refused():
    m = homes()
    for constraint, words in (
        (cp.SOC(m.load[0], m.load[1:]), "must be a comparison"),
        (cp.Parameter(value=1.0) >= 0, "holds no outcome"),
        (cg.Total(name="heat") <= 1, "adds="),
    ):
        with pytest.raises(cg.ModelError, match=words):
            m.game.design(cp.sum(m.prices), m.prices, [constraint])
