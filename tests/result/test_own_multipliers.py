"""An agent's own multipliers, against the dual values of its problem in CVXPY."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import cvxgame as cg
from cvxgame._methods import multipliers

STEPS, COUNT = 6, 5
TIGHT = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12)

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

# Each takes the strategy, a private variable and a number between 1 and 2. With random costs their
# active rows are independent, so the multipliers are unique.
RULES = {
    "box and sum": lambda x, u, a: [x >= 0, x <= a, cp.sum(x) >= 2.3 * a],
    "two limits on a sum": lambda x, u, a: [2 * cp.sum(x) <= 3 * a, -cp.sum(x) <= a, x >= -0.4],
    "equality": lambda x, u, a: [cp.sum(x) == a, x[0] - 2 * x[1] == 3, -2 * x[2] == a],
    "ramp": lambda x, u, a: [cp.abs(cp.diff(x)) <= 0.3 * a, cp.max(x) <= 0.9 * a],
    "matrix": lambda x, u, a: [cp.reshape(x, (2, 3), "C") <= np.arange(6).reshape(2, 3) / 4 - a],
    "pieces": lambda x, u, a: [cp.maximum(x, cp.sum(u) / 9) <= a * np.linspace(0.3, 1, STEPS)],
    "store": lambda x, u, a: [u[0] == a, u[1:] == 0.9 * u[:-1] + x[1:], u <= 2.1, u >= 0.4],
    "chain": lambda x, u, a: [u[0] == x[0], u[1:] == 0.8 * u[:-1] + 1, u[-1] <= 3.1 + a / 10],
    "norms": lambda x, u, a: [cp.norm(x) <= a, cp.sum_squares(x[:2] - 0.2) <= 0.1 * a],
    "one-norm": lambda x, u, a: [cp.norm1(x) <= a, cp.NonNeg(x[0] + 0.1)],
    "second-order cone": lambda x, u, a: [cp.SOC(a - x[0], x[1:])],
    "logarithm": lambda x, u, a: [cp.sum(cp.log(x + 2)) >= 3 + a],
    "exponential cone": lambda x, u, a: [cp.ExpCone(x[0] + a, 1 + 0 * x[1], x[2])],
    "semidefinite": lambda x, u, a: [cp.bmat([[x[0], x[1] + a], [x[1] + a, x[2]]]) >> 0],
}


def drawn(seed, count=COUNT):
    random = np.random.default_rng(seed)
    return random.uniform(1, 2, count), random.normal(0, 2, (count, STEPS))


def cost_of(x, wish, price):
    return cp.sum_squares(x - wish) + price @ x


def declare(name, seed, count=COUNT, **options):
    x, u, total = cp.Variable(STEPS), cp.Variable(STEPS), cg.Total(STEPS)
    a, wish = cp.Parameter(), cp.Parameter(STEPS)
    rules, data = RULES[name](x, u, a), dict(zip((a, wish), drawn(seed, count), strict=True))
    group = cg.Population(x, cost_of(x, wish, total / count), rules, data, name="g", **options)
    return cg.Game([group], [cp.sum(total) <= 2.9 * count * 1.5]), rules


def by_cvxpy(name, eq, concept, seed, agent, count=COUNT):
    """The dual values of one agent's problem at the equilibrium, with its toll."""
    (a, wish), x, mine = (rows[agent] for rows in drawn(seed, count)), cp.Variable(STEPS), eq["g"]
    rules, others = RULES[name](x, cp.Variable(STEPS), a), eq.aggregate - mine[agent]
    cost = cost_of(x, wish, eq.aggregate / count)
    if concept != "wardrop":
        cost = cost_of(x, wish, others / count * (1 + (concept == "social")))
        cost += cp.sum_squares(x) / count
    cp.Problem(cp.Minimize(cost + eq.toll("g")[agent] @ x), rules).solve(cp.CLARABEL, **TIGHT)
    return [rule.dual_value for rule in rules]


def assert_agrees(eq, rules, agent, expected):
    for rule, wanted in zip(rules, expected, strict=True):
        found = eq.multiplier(rule)
        pairs = zip(found, wanted, strict=True) if isinstance(wanted, list) else [(found, wanted)]
        for mine, theirs in pairs:
            assert_allclose(mine[agent].ravel(), np.ravel(theirs), atol=5e-4, err_msg=str(rule))
        assert isinstance(wanted, list) or found.shape[1:] == rule.shape


@pytest.mark.parametrize("method", ["newton", "central"])
@pytest.mark.parametrize("name", RULES)
def test_they_are_cvxpys_dual_values(name, method):
    seed = list(RULES).index(name)
    concept = ("nash", "wardrop", "social")[seed % 3]
    game, rules = declare(name, seed, weight=np.linspace(1, 3, COUNT))
    eq = game.solve(concept, method=method)
    assert (eq.method, eq.converged) == (method, True)
    for agent in range(COUNT):
        assert_agrees(eq, rules, agent, by_cvxpy(name, eq, concept, seed, agent))
    assert any(np.any(eq.multiplier(rule)[-1]) or np.any(eq.multiplier(rule)[0]) for rule in rules)


@pytest.mark.parametrize("method", ["newton", "interior"])
@pytest.mark.parametrize("name", ["box and sum", "store", "norms"])
def test_in_a_large_population(name, method):
    game, rules = declare(name, 7, count=400)
    eq = game.solve("nash", method=method)
    for agent in (0, 199, 399):
        assert_agrees(eq, rules, agent, by_cvxpy(name, eq, "nash", 7, agent, count=400))


@pytest.mark.parametrize("method", ["newton", "interior"])
def test_rows_that_the_presolve_removes_balance_the_gradient(method):
    """In idle steps the multipliers are not unique, but they must meet the KKT conditions."""
    steps, random = 60, np.random.default_rng(0)
    first = random.integers(0, 50, (12, 1))
    rates = 2.0 * ((np.arange(steps) >= first) & (np.arange(steps) < first + 9))
    up, down, level = cp.Variable(steps), cp.Variable(steps), cp.Variable(steps + 1)
    rate, total, base = cp.Parameter(steps), cg.Total(steps), random.uniform(-1, 3, steps)
    rules = [up >= 0, down >= 0, up + down <= rate, level >= 1, level <= 6, level[0] == 5]
    rules += [level[1:] == 0.99 * level[:-1] + up - down, level[-1] >= 3]
    cost = (base + 0.1 * total) @ (up - down) + cp.sum_squares(up) + cp.sum_squares(down)
    cars = cg.Population(up - down, cost, rules, {rate: sp.csr_array(rates)})
    eq = cg.Game([cars]).solve("wardrop", method=method)

    no_up, no_down, plug, low, high, begin, flow, end = map(eq.multiplier, rules)
    price = base + 0.1 * eq.aggregate
    assert_allclose(price + 2 * eq[up] - no_up + plug - flow, 0, atol=1e-5)
    assert_allclose(-price + 2 * eq[down] - no_down + plug + flow, 0, atol=1e-5)
    of_level = high - low + np.c_[begin, flow] - np.c_[0.99 * flow, end]
    assert_allclose(of_level, 0, atol=1e-5)
    slacks = [eq[up], eq[down], rates - eq[up] - eq[down], eq[level] - 1, 6 - eq[level]]
    for multiplier, slack in zip((no_up, no_down, plug, low, high), slacks, strict=True):
        assert multiplier.min() >= 0 and np.abs(multiplier * slack).max() < 1e-5
    assert end.max() > 0.1


def firms(count):
    """Each would make 10, and its capacity k is worth 2 (10 - k) a unit."""
    outputs = [cp.Variable() for _ in range(count)]
    limits = [output <= k + 1 for k, output in enumerate(outputs)]
    agents = [cg.Agent(q, cp.square(q - 10), [c]) for q, c in zip(outputs, limits, strict=True)]
    return cg.Game(agents), limits


@pytest.mark.parametrize("count", [2, 8])
def test_agents_made_in_a_loop(count):
    game, limits = firms(count)
    eq = game.solve("nash")
    assert_allclose([eq.multiplier(c) for c in limits], 2 * (9 - np.arange(count)), rtol=1e-6)
    assert eq.multiplier(limits[0]).shape == ()


def test_files_and_copies_hold_them(tmp_path):
    game, rules = declare("second-order cone", 0)
    eq = game.solve("nash")
    eq.save(tmp_path / "result.npz")
    loaded, wanted = cg.load(tmp_path / "result.npz"), eq.multiplier(rules[0])[1]
    assert_array_equal(loaded.multiplier(0, "g")[1], wanted)
    assert_array_equal(loaded.multiplier(rules[0], game.groups[0])[1], wanted)
    assert_array_equal(pickle.loads(pickle.dumps(eq)).multiplier(rules[0])[1], wanted)
    assert_array_equal(copy.deepcopy(eq).multiplier(rules[0])[1], wanted)
    assert not wanted.flags.writeable


def test_a_very_large_group_is_saved_with_them_once_they_were_asked_for(tmp_path, monkeypatch):
    monkeypatch.setattr(multipliers, "_MOST_SAVED", 0)
    game, limits = firms(2)
    (eq := game.solve("nash")).save(tmp_path / "result.npz")
    with pytest.raises(cg.ModelError, match="ask for one of them before you save"):
        cg.load(tmp_path / "result.npz").multiplier(0, eq.names[0])
    eq.multiplier(limits[0])
    eq.save(tmp_path / "result.npz")
    assert cg.load(tmp_path / "result.npz").multiplier(0, eq.names[0]) == pytest.approx(18)


def test_they_are_those_of_the_solve_after_a_parameter_has_changed():
    x, limit = cp.Variable(), cp.Parameter(value=1.0)
    rule = x <= limit
    eq = cg.Game([cg.Agent(x, cp.square(x - 3), [rule])]).solve("nash")
    limit.value = 2.0
    assert eq.multiplier(rule) == pytest.approx(4)


def test_a_constraint_of_two_groups_needs_the_group():
    x, y, rule = cp.Variable(), cp.Variable(), cp.Parameter(value=0.0) <= 1
    groups = [cg.Agent(x, cp.square(x), [rule]), cg.Agent(y, cp.square(y), [rule])]
    eq = cg.Game(groups).solve("nash")
    assert eq.multiplier(rule, groups[1]) == 0
    with pytest.raises(cg.ModelError, match=r"eq\.multiplier\(constraint, group\)"):
        eq.multiplier(rule)
    with pytest.raises(cg.ModelError, match="not one of the own constraints"):
        eq.multiplier(x <= 2, groups[0])
