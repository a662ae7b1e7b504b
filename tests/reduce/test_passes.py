"""The presolve on random sets, against Clarabel on the sets as they were."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import cvxgame as cg
from cvxgame._base.arrays import Matrices, Pattern
from cvxgame._base.sets import Cones, Sets
from cvxgame._compile.batch import AgentBatch
from cvxgame._reduce.presolve import Presolve
from cvxgame._reduce.reduced import ReducedBatch
from cvxgame._reduce.sparse_set import EQUALITY

COUNT, SIZE, ZERO, NONNEG = 6, 16, 7, 6
TIGHT = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)


def random_sets(random):
    """Around a feasible point: fixed variables, and rows of none to three, some of them tight."""
    point, height = random.normal(size=(COUNT, SIZE)), ZERO + NONNEG
    below, above = random.choice([0, 0.5, 2, np.inf], (2, COUNT, SIZE), p=[0.3, 0.2, 0.3, 0.2])
    rows = np.repeat(np.arange(height), 3)
    cols = np.concatenate([random.choice(SIZE, 3, replace=False) for _ in range(height)])
    values = random.choice([0, 1, -1, 0.5, -2], (COUNT, len(rows)), p=[0.3, 0.2, 0.2, 0.15, 0.15])
    matrix = Matrices(Pattern(rows, cols, (height, SIZE)), values)
    room = random.choice([0, 0.3, 50], (COUNT, height)) * (np.arange(height) >= ZERO)
    return Sets(
        point - below, point + above, matrix, matrix.times(point) + room, Cones(ZERO, NONNEG)
    )


def minimized(cost, x, lower, upper, matrix, rhs, is_equality):
    """The least cost, and the multipliers of the rows."""
    excess = sp.csr_array(matrix) @ x - rhs
    rules = [excess[np.flatnonzero(is_equality)] == 0, excess[np.flatnonzero(~is_equality)] <= 0]
    bounds = [x >= np.maximum(lower, -1e3), x <= np.minimum(upper, 1e3)]
    problem = cp.Problem(cp.Minimize(cost), [r for r in rules if r.size] + bounds)
    problem.solve(cp.CLARABEL, **TIGHT)
    z = np.zeros(len(rhs))
    for rows, rule in zip((is_equality, ~is_equality), rules, strict=True):
        z[rows] = rule.dual_value if rule.size else 0
    return problem.value, z


@pytest.mark.parametrize("seed", range(12))
def test_the_restored_point_and_multipliers_are_optimal(seed):
    random = np.random.default_rng(seed)
    sets, wish = random_sets(random), random.normal(size=(COUNT, SIZE))
    is_curved, is_bounded = np.arange(SIZE) < 6, np.isfinite(sets.upper - sets.lower)
    linear = random.choice([0, 0, 1, -1], wish.shape) * is_bounded * ~is_curved
    units = np.exp2(random.integers(-1, 2, (COUNT, 1)))
    presolve = Presolve(sets, COUNT, units, np.where(is_curved, np.nan, linear), is_curved)
    region = presolve.reduced
    assert not presolve.empty.size and region.size < 0.7 * COUNT * (SIZE + ZERO + NONNEG)

    def cost(y):
        return cp.sum_squares(cp.multiply(is_curved + 0 * wish, y - wish)) / 2 + cp.vdot(linear, y)

    offset, x = presolve.invert(np.zeros(len(region.lower))), cp.Variable(len(region.lower))
    moves = np.array([(presolve.invert(e) - offset).ravel() for e in np.eye(x.size)]).T
    given = (region.lower, region.upper, region.matrix, region.rhs, region.kinds == EQUALITY)
    least, z = minimized(cost(offset + cp.reshape(moves @ x, wish.shape, "C")), x, *given)
    whole, tiled = cp.Variable(wish.size), sets.matrix.tiled(COUNT, down=True, across=True)
    is_equality = np.tile(np.arange(ZERO + NONNEG) < ZERO, COUNT)
    given = (sets.lower.ravel(), sets.upper.ravel(), tiled, sets.rhs.ravel(), is_equality)
    expected = minimized(cost(cp.reshape(whole, wish.shape, "C")), whole, *given)[0]
    assert least == pytest.approx(expected, abs=1e-6)

    y, row_units = presolve.invert(x.value), np.zeros(COUNT)
    row_units[presolve.agents] = presolve.units
    gradient = is_curved * (y - wish) + linear
    z = presolve.invert_multipliers(gradient, z / row_units[region.row_owners])
    slack, costs = sets.rhs - sets.matrix.times(y), gradient + sets.matrix.T.times(z)
    assert np.abs(slack[:, :ZERO]).max() < 1e-7 and slack.min() > -1e-7
    assert_allclose(np.minimum(z, slack)[:, ZERO:], 0, atol=1e-4)
    assert_allclose(np.clip(y - costs, sets.lower, sets.upper), y, atol=1e-4)


@pytest.mark.parametrize("steps", [80, 2600])  # a long graph multiplies by matrices of nodes
def test_formulas_at_chosen_entries_agree_with_the_whole_graph(steps):
    random = np.random.default_rng(0)
    rates = 2.0 * (random.random((30, steps)) < 0.08)
    x, rate, floor, total = cp.Variable(steps), cp.Parameter(steps), cp.Parameter(), cg.Total(steps)
    mix = sp.diags_array([0.2, 1, 0.4], offsets=[-1, 0, 2], shape=(steps, steps))
    cost = cp.sqrt(1 + mix @ total) @ x + cp.sum_squares(cp.diff(x) - rate[1:])
    cost += cp.sum(cp.multiply(rate, cp.exp(x + total)))
    data = {rate: sp.csr_array(rates), floor: random.uniform(0, 1, 30)}
    cars = cg.Population(x, cost, [x >= floor, x <= floor + rate], data)
    batch = cg.Game([cars])._model.instance("social").batches[0]
    reduced, agents = ReducedBatch(batch, "social"), AgentBatch(batch)
    kept, units = (reduced.presolve.agents, reduced.presolve.cols), reduced.presolve.units
    assert reduced.size == np.count_nonzero(rates)

    x, s = random.uniform(0.5, 1, reduced.size) / units, random.uniform(0.5, 1, steps)
    scope, marginal = agents.at(reduced.presolve.invert(x), s), batch.program.marginal(False)
    point = reduced.point(x, s)
    found = reduced.derivatives(point)
    assert_allclose(reduced.gradient(point), scope(marginal.value)[kept] * units)
    assert_allclose(reduced.externality(point), scope(batch.program.externality[0]).sum(axis=0))
    slopes = marginal.in_aggregate.at(scope).times(s[None])
    assert_allclose(found.shared.times(s, reduced.size), slopes[kept] * units)
    move = reduced.presolve.invert(x) - reduced.presolve.invert(0 * x)
    curvature = marginal.in_own.at(scope).times(move)
    assert_allclose(found.own.times(x, reduced.size), curvature[kept] * units)


def stores(arrival, cap=9.0):
    steps, first = 96, 10 + 3 * np.arange(len(arrival))[:, None]
    rates = 3.0 * ((np.arange(steps) >= first) & (np.arange(steps) < first + 8))
    x, rate, total = cp.Variable(steps, name="x"), cp.Parameter(steps), cg.Total(steps, "total")
    start = cp.Parameter(name="start")
    level = start + cp.cumsum(x)
    rules = [x >= 0, x <= rate, level[-1] >= 12, level[1:] >= 2]
    data = {rate: sp.csr_array(rates), start: arrival}
    return cg.Game([cg.Population(x, (1 + total) @ x, rules, data, name="cars")], [total <= cap])


def test_a_row_that_fails_in_idle_steps_is_named():
    arrival = np.where(np.arange(20) == 7, 1.0, 5.0)
    with pytest.raises(cg.InfeasibleError, match=r"cars\[7\] has no .* 1 of 20 agents"):
        stores(arrival).solve("nash")


def test_the_interior_point_method_names_what_cannot_be_met_by_itself(caplog):
    x = cp.Variable(300, name="x")
    zigzag = cg.Agent(x, cp.sum_squares(x), [cp.diff(x) >= 1, cp.sum(x[150:] - x[:150]) <= 9])
    with caplog.at_level("INFO", "cvxgame"):
        with pytest.raises(cg.InfeasibleError, match=r"`total <= 1\.?0?`.* cannot be met"):
            stores(np.full(20, 5.0), cap=1.0).solve("nash")
        with pytest.raises(cg.InfeasibleError, match=r"`total <= -1\.?0?`.* cannot be met"):
            stores(np.full(20, 5.0), cap=-1.0).solve("nash")
        with pytest.raises(cg.InfeasibleError, match="agent has no feasible strategy"):
            cg.Game([zigzag]).solve("nash")
    assert caplog.text.count("by interior") == 3 and "takes over" not in caplog.text
