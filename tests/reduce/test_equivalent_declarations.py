"""One game, written in equivalent ways, has one answer and a reduced form of about one size."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import cvxgame as cg
from cvxgame._reduce.reduced import ReducedBatch

STEPS, COUNT = 72, 10
BASE = 2 + np.cos(np.arange(STEPS) / 3)


def fleet(seed):
    random, steps = np.random.default_rng(seed), np.arange(STEPS)
    first, length = random.integers(0, STEPS - 12, (COUNT, 1)), random.integers(4, 12, (COUNT, 1))
    rates = random.uniform(2, 3, (COUNT, 1)) * ((steps >= first) & (steps < first + length))
    return rates, random.uniform(0.1, 0.3, COUNT) * rates.sum(axis=1)


def vehicle(total, rate, need, ways):
    charge, feed = cp.Variable(STEPS, nonneg=True), cp.Variable(STEPS, nonneg=True)
    stored = 0.9 * charge - feed
    if "cumsum" in ways:
        level, rules = 3 + cp.cumsum(stored), []
    else:
        level = cp.Variable(STEPS + 1)
        rules = [level[0] == 3, cp.diff(level) == stored]
    rules += [charge <= rate, feed <= rate, level >= 1, level <= 20, level[-1] >= 3 + need]
    if "slack constraints" in ways:
        rules += [charge + feed <= 2 * rate, cp.sum(charge) <= 1e4, feed <= 50]
    cost = (BASE + 0.1 * total) @ (charge - feed)
    cost += 0.05 * (cp.sum_squares(charge) + cp.sum_squares(feed))
    return charge - feed, cost, rules[:: -1 if "rows reversed" in ways else 1]


def declare(seed, ways):
    (rates, needs), total = fleet(seed), cg.Total(STEPS)
    if "loop" in ways:
        groups = [cg.Agent(*vehicle(total, *own, ways)) for own in zip(rates, needs, strict=True)]
    else:
        rate, need = cp.Parameter(STEPS), cp.Parameter()
        data = {rate: sp.csr_array(rates) if "sparse" in ways else rates, need: needs}
        groups = [cg.Population(*vehicle(total, rate, need, ways), data)]
    return cg.Game(groups, [total <= 2.5])


@cache
def potential_minimum(seed):
    (rates, needs), x = fleet(seed), cp.Variable((2, COUNT, STEPS), nonneg=True)
    level, total = 3 + cp.cumsum(0.9 * x[0] - x[1], axis=1), cp.sum(x[0] - x[1], axis=0)
    cost = BASE @ total + 0.05 * sum(map(cp.sum_squares, (total, x[0] - x[1], x[0], x[1])))
    rules = [x[0] <= rates, x[1] <= rates, level >= 1, level <= 20, level[:, -1] >= 3 + needs]
    tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)
    problem = cp.Problem(cp.Minimize(cost), [*rules, total <= 2.5])
    problem.solve(cp.CLARABEL, canon_backend="SCIPY", **tight)
    return total.value


WAYS = ["sparse", "cumsum", "loop", "rows reversed", "slack constraints"]


@pytest.mark.parametrize("ways", [[], *([way] for way in WAYS), WAYS[:2], WAYS], ids=str)
@pytest.mark.parametrize("seed", range(2))
def test_the_answer_and_the_reduced_size(seed, ways):
    game = declare(seed, ways)
    eq = game.solve("nash")
    assert (eq.method, eq.converged) == ("interior", True)
    assert_allclose(eq.aggregate, potential_minimum(seed), atol=2e-5)

    # By hand, each plugged-in step has a charge, a feed, a level and one equation.
    by_hand = 4 * np.count_nonzero(fleet(seed)[0])
    batches = game._batched.instance("nash").batches
    size = sum(ReducedBatch(batch, "nash").region.size for batch in batches)
    assert 0.9 * by_hand <= size <= by_hand
