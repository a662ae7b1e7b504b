"""Variables that the constraints leave one value are fixed, and no others."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxgame as cg
from cvxgame._compile.batch import AgentBatch

pytestmark = pytest.mark.usefixtures("no_handover")

SETS = {
    "no demand": (lambda x, room: [x >= 0, cp.sum(x) == room], [0, 0]),
    "no budget": (lambda x, room: [x >= 0, x[0] + 3 * x[1] <= room], [0, 0]),
    "a need for everything": (lambda x, room: [x <= 2, cp.sum(x) >= 4 - room], [2, 2]),
    "no radius": (lambda x, room: [cp.norm(x - np.array([1, 2])) <= room], [1, 2]),
}


@pytest.mark.parametrize("name", SETS)
def test_a_set_of_one_point_becomes_bounds(name):
    (constraints, point), x, room = SETS[name], cp.Variable(2), cp.Parameter()
    pair = cg.Population(x, -cp.sum(cp.sqrt(x)), constraints(x, room), {room: [0, 1e-3]})
    sets = AgentBatch(cg.Game([pair])._model.instance("nash").batches[0]).sets
    assert_allclose([sets.lower[0, :2], sets.upper[0, :2]], [point, point], atol=1e-15)
    assert (sets.lower[1, :2] < sets.upper[1, :2]).all()


def stores(is_summed, hours=240, count=2):
    x, size, mean = cp.Variable(hours), cp.Parameter(), cg.Average(hours)
    loss = cp.Parameter(value=0.01)
    level = cp.cumsum(x - loss) if is_summed else cp.Variable(hours)
    rules = [] if is_summed else [level[0] == x[0] - loss, cp.diff(level) == x[1:] - loss]
    cost = (np.cos(np.arange(hours) / 4) + mean) @ x + 0.01 * cp.sum_squares(level - size)
    rules += [cp.abs(x) <= size, level >= 0, level <= 4 * size]
    group = cg.Population(x, cost, rules, {size: 1 + np.arange(count)}, name="stores")
    return cg.Game([group], [mean <= 0.5]), group, loss


@pytest.mark.parametrize("concept", ["nash", "social"])
def test_a_long_running_total_is_a_level(concept, tmp_path):
    (game, group, loss), (plain, _, plain_loss) = stores(True), stores(False)
    eq, wanted = game.solve(concept), plain.solve(concept)
    assert game._model.programs[0].own == 2 * group.strategy.size
    assert_allclose(eq[group], wanted["stores"], atol=1e-4)
    assert_allclose(eq.costs(group), wanted.costs("stores"), rtol=1e-5)
    assert game.verify(eq).ok
    assert game.verify({group: eq[group]}, concept).ok
    assert not game.verify({group: 0.9 * eq[group]}, concept).ok
    eq.save(tmp_path / "stores.npz")
    assert game.solve(concept, start=cg.load(tmp_path / "stores.npz")).converged
    slopes = game.derivative(eq, loss).aggregate, plain.derivative(wanted, plain_loss).aggregate
    assert_allclose(*slopes, atol=1e-3)


def test_a_start_serves_each_form_of_a_running_total():
    game, group, _ = stores(True)
    first = game.solve("wardrop")
    typed = game.solve("wardrop", solver="OSQP", start=first)
    assert_allclose(game.solve("wardrop", start=typed)[group], first[group], atol=1e-4)


def test_stores_without_losses_are_not_taken_for_traffic():
    hours, size = 24, cp.Parameter()
    x, level, mean = cp.Variable(hours), cp.Variable(hours + 1, nonneg=True), cg.Average(hours)
    rules = [cp.abs(x) <= size, level <= 4 * size, level[0] == 0, cp.diff(level) == x]
    cost = (np.cos(np.arange(hours) / 4) + mean) @ x + cp.sum_squares(x)
    game = cg.Game([cg.Population(x, cost, rules, {size: np.linspace(1, 2, 40)})])
    eq = game.solve("nash")
    assert eq.method == "interior"
    assert_allclose(eq.aggregate, game.solve("nash", method="paths").aggregate, atol=1e-5)


def test_daily_quotas_are_not_taken_for_traffic():
    x, need, mean = cp.Variable(240, nonneg=True), cp.Parameter(), cg.Average(240)
    by_day = cp.sum(cp.reshape(x, (10, 24), order="C"), axis=1)
    needs = np.linspace(1, 2, 20)
    group = cg.Population(x, mean @ x, [by_day == need], {need: needs})
    eq = cg.Game([group]).solve("nash")
    assert eq.method != "paths"
    assert_allclose(eq[group], np.outer(needs / 24, np.ones(240)), atol=1e-5)
