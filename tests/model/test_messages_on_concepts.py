"""Concepts that coincide, or whose cost vanishes."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

import cvxgame as cg


def pigou(with_total):
    flows = [cp.Variable(2, nonneg=True) for _ in range(2)]
    time = cp.hstack([1, (cg.Total(2) if with_total else sum(flows))[1]])
    return cg.Game([cg.Agent(f, time @ f, [cp.sum(f) == 0.5]) for f in flows])


@pytest.mark.parametrize(
    "ask",
    [
        lambda game: game.solve("wardrop"),
        lambda game: game.potential_problem("wardrop"),
        lambda game: game.verify(dict.fromkeys(game.groups, (0.25, 0.25)), "wardrop"),
    ],
)
def test_wardrop_warns_where_rivals_meet_in_no_aggregate(ask):
    with pytest.warns(UserWarning, match="gives the Nash equilibrium.*cg.Total") as told:
        ask(pigou(with_total=False))
    assert told[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ask(pigou(with_total=True))


@pytest.mark.parametrize("method", ["newton", "interior"])
@pytest.mark.parametrize("shape", [(4, 3), (40, 25)])
def test_any_point_of_a_constant_sum_game_is_a_social_optimum(shape, method):
    payoffs = np.random.default_rng(1).normal(size=shape)
    x, y = (cp.Variable(size, nonneg=True) for size in shape)
    row = cg.Agent(x, 7 - x @ payoffs @ y, [cp.sum(x) == 1])
    eq = cg.Game([row, cg.Agent(y, x @ payoffs @ y, [cp.sum(y) == 1])]).solve(
        "social", method=method
    )
    assert eq.converged and eq.total_cost == pytest.approx(7)
