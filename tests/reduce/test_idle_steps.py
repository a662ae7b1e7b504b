"""Agents who are absent for most steps, against CVXPY's potential over the whole horizon."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import cvxgame as cg

STEPS, COUNT = 60, 14
RANDOM = np.random.default_rng(0)
RATES = np.zeros((COUNT, STEPS))
for row, start in zip(RATES[:-1], [0, 54, *RANDOM.integers(0, 54, COUNT - 3)], strict=True):
    row[start : start + 6] = RANDOM.uniform(2, 3, 6)  # the last vehicle never comes
RATES[3, 20:23] = 1.0  # a second stay
NEEDS, BASE = 0.3 * RATES.sum(axis=1), 2 + np.cos(np.arange(STEPS) / 3)
FEEDERS = np.arange(COUNT) % 2


def declare(own=lambda x, rate: (0, []), shared=lambda cars, x, total, on: [], **options):
    x, total = cp.Variable(STEPS, nonneg=True, name="x"), cg.Total(STEPS)
    rate, need, on = cp.Parameter(STEPS), cp.Parameter(), cp.Parameter()
    cost, rules = own(x, rate)
    cars = cg.Population(
        x,
        (BASE + 0.1 * total) @ x + 0.2 * cp.sum_squares(x) + cost,
        [x <= rate, cp.sum(x) >= need, *rules],
        {rate: sp.csr_array(RATES), need: options.pop("needs", NEEDS), on: FEEDERS},
        name="cars",
        **options,
    )
    return cg.Game([cars], [total <= 3.5, *shared(cars, x, total, on)])


def assert_right(game, concept="nash", **options):
    eq, whole = game.solve(concept, **options), game.solve(concept, method="potential")
    assert game.verify(eq).ok
    for group in game.groups:
        assert_allclose(eq[group], whole[group], atol=2e-5)
        assert_allclose(eq.costs(group), whole.costs(group), atol=2e-4)
    return eq, whole


OWN = {
    "nothing": lambda x, rate: (0, []),
    "ramp": lambda x, rate: (0, [cp.abs(cp.diff(x)) <= 1.2]),
    "bends": lambda x, rate: (cp.sum_squares(cp.diff(x, 2)), []),
    "ends": lambda x, rate: (cp.square(cp.diff(x)[-1]) + 2 * cp.cumsum(x)[0], [x[-1] <= 0.5]),
    "cone": lambda x, rate: (0, [cp.norm(x) <= 3]),
    "peak": lambda x, rate: (cp.max(x), [x <= 2]),
    "wish": lambda x, rate: (cp.sum_squares(x - rate / 2) + cp.norm1(x - rate / 3), []),
    "entropy": lambda x, rate: (-cp.sum(cp.entr(x)), []),
    "running total": lambda x, rate: (-3 * cp.sum(x), [cp.cumsum(x) <= 7]),
    "final total": lambda x, rate: (-3 * cp.sum(x), [cp.cumsum(x)[-1] <= 7, cp.diff(x) <= 2]),
    "a term that idle steps add to": lambda x, rate: (cp.sum_squares(x - 1), []),
    "a limit that varies outside": lambda x, rate: (0, [x <= BASE + 1]),
    "one entry": lambda x, rate: (x[2] ** 2, []),
    "a matrix": lambda x, rate: (0, [np.tri(STEPS)[::9] @ x <= 7]),
}


@pytest.mark.parametrize("name", OWN)
def test_own_terms(name):
    assert assert_right(declare(OWN[name]))[0].method == "interior"


def test_sparse_data_that_fix_nothing():
    x, wish = cp.Variable(STEPS), cp.Parameter(STEPS)
    cost = cp.sum_squares(x - wish) + BASE @ x
    crowd = cg.Population(x, cost, data={wish: sp.csr_array(RATES)})
    assert_allclose(cg.Game([crowd]).solve("nash")[crowd], RATES - BASE / 2, atol=1e-6)


SHARED = {
    "feeders": lambda cars, x, total, on: [cars.sum(on * x) <= 1.4, cars.sum((1 - on) * x) <= 2.5],
    "a budget": lambda cars, x, total, on: [
        cars.sum(on * cp.sum(x[:30])) >= 25,
        BASE @ total >= 150,
    ],
    "an equality": lambda cars, x, total, on: [total[56:58] == 1.5],
}


@pytest.mark.parametrize("concept", ["nash", "wardrop", "social"])
@pytest.mark.parametrize("name", SHARED)
def test_coupling_and_its_tolls_at_every_step(name, concept):
    game = declare(shared=SHARED[name])
    eq, whole = assert_right(game, concept)
    assert eq.multipliers[1].any()
    assert_allclose(eq.toll("cars"), whole.toll("cars"), atol=1e-4)


@pytest.mark.parametrize(
    "options",
    [{"method": "central"}, {"method": "interior"}, {"solver": "CLARABEL"}, {"solver": "OSQP"}],
)
def test_with_weights_by_other_means(options):
    game = declare(shared=SHARED["feeders"], weight=1 + FEEDERS)
    eq, whole = game.solve("nash", **options), game.solve("nash", method="extragradient", tol=1e-8)
    assert_allclose(eq["cars"], whole["cars"], atol=2e-5)
    assert_allclose(eq.toll("cars"), whole.toll("cars"), atol=1e-4)


def test_both_directions_beside_a_plant_that_is_always_there():
    up, down, rate = (
        cp.Variable(STEPS, nonneg=True),
        cp.Variable(STEPS, nonneg=True),
        cp.Parameter(STEPS),
    )
    output, total = cp.Variable(STEPS, bounds=[0, 1]), cg.Total(STEPS)
    cost = (BASE + total) @ (up - down) + 0.1 * (cp.sum_squares(up) + cp.sum_squares(down))
    own = [up + down <= rate, cp.sum(0.9 * up - down) == 0]
    cars = cg.Population(up - down, cost, own, {rate: sp.coo_matrix(RATES)})
    game = cg.Game([cars, cg.Agent(-output, cp.sum_squares(output) - (BASE + total) @ output)])
    eq, whole = assert_right(game)
    assert_allclose(eq[down], whole[down], atol=2e-5)


def test_a_changed_parameter_and_a_warm_start():
    tariff = cp.Parameter(STEPS, value=0 * BASE)
    game = declare(lambda x, rate: (tariff @ x, []))
    first = game.solve("nash")
    assert game.solve("nash", start=first).iterations <= 2
    tariff.value = -BASE
    assert np.abs(assert_right(game, start=first)[0].aggregate - first.aggregate).max() > 0.1


def test_the_certificate_sees_inside_and_outside_the_stays():
    game = declare()
    right = game.solve("nash")["cars"]
    assert game.verify({"cars": right}, "nash").ok
    assert game.verify({"cars": sp.csr_array(right)}, "nash").ok
    shifted, stray = right.copy(), right.copy()
    shifted[0, :6], stray[0, 40] = NEEDS[0] / 6, 0.1
    assert "not stationary" in game.verify({"cars": shifted}, "nash").reason
    assert "x <= <param 1>" in game.verify({"cars": stray}, "nash").reason


def test_a_sparse_result_is_saved_whole(tmp_path):
    game = declare(shared=SHARED["feeders"])
    eq = game.solve("nash")
    eq.save(tmp_path / "result.npz")
    loaded = cg.load(tmp_path / "result.npz")
    assert_array_equal(loaded["x"], eq.to_sparse("cars").toarray())
    assert_array_equal(loaded.toll("cars"), eq.toll("cars"))
    assert game.verify(loaded).ok and loaded.to_frame().shape == (COUNT, STEPS + 1)


def test_faults_are_told_in_the_modelers_words():
    with pytest.raises(cg.InfeasibleError, match=r"cars\[13\].*`sum\(x\) >= <param 2>`"):
        declare(needs=NEEDS + 1).solve("nash")
    with pytest.raises(cg.InfeasibleError, match=r"total <= 0\.5"):
        declare(shared=lambda cars, x, total, on: [total <= 0.5]).solve("nash")
    x, rate = cp.Variable(STEPS), cp.Parameter(STEPS)
    with pytest.raises(cg.ModelError, match="is NaN for agent 3"):
        cg.Population(x, 0, [x <= rate], {rate: sp.csr_array(np.where(RATES == 1, np.nan, RATES))})


def test_twenty_thousand_prices_and_newton_leaves_them_to_the_presolve():
    """Each vehicle has two steps to itself, and evens out their marginal costs."""
    count, x, total = 5_000, cp.Variable(10_000), cg.Total(10_000)
    rate, base = cp.Parameter(10_000), np.tile([1.0, 2.0], count)
    rates = sp.csr_array((np.full(2 * count, 9.0), np.arange(2 * count), 2 * np.arange(count + 1)))
    cars = cg.Population(x, (base + total) @ x, [x >= 0, x <= rate, cp.sum(x) >= 3], {rate: rates})
    game = cg.Game([cars], [total <= 1.6])
    with pytest.warns(UserWarning, match="'newton' gave up .most variables are fixed"):
        eq = game.solve("nash", method="newton")
    assert eq.method == "interior" and eq.converged
    assert_allclose(eq.aggregate, np.tile([1.6, 1.4], count), atol=1e-5)
    assert_allclose(eq.multiplier(0), np.tile([0.6, 0.0], count), atol=1e-4)


def test_a_warm_start_drops_the_tolls_of_steps_that_all_have_left():
    x, present, total = cp.Variable(STEPS), cp.Parameter(STEPS), cg.Total(STEPS)
    stays = [np.tile(np.arange(STEPS) // 4 == k, (COUNT, 1)) * 1.0 for k in (2, 9)]
    cost = cp.sum_squares(x) + (total / COUNT - 5) @ x
    cars = cg.Population(x, cost, [x >= 0, x <= 3 * present], {present: sp.csr_array(stays[0])})
    before = (game := cg.Game([cars], [total <= COUNT])).solve("wardrop")
    cars.update({present: sp.csr_array(stays[1])})
    assert_allclose(game.solve("wardrop", start=before).multiplier(0), 2 * stays[1][0], atol=1e-5)
