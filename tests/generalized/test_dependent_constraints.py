"""Own constraints on rivals and aggregates, against closed forms and plain best responses."""

import cvxpy as cp
import generalized_games
import numpy as np
import pytest
from generalized import TIGHT, budgets, largest_gain, looped, one_sided, solve_and_judge

import cvxgame as cg


def test_a_limit_binds_only_its_owner_and_has_its_multiplier():
    m = one_sided()
    eq = m.game.solve("nash")
    assert (eq[m.a], eq[m.b]) == pytest.approx((4.5, 1.5))
    assert eq.multiplier(m.limit) == pytest.approx(10.5 - 4.5 - 2 * 1.5)
    assert m.game.verify(eq).convexity == "proved"


@pytest.mark.parametrize(
    ("point", "is_equilibrium"),
    [((4.5, 1.5), True), ((3, 3), False), ((3.5, 3.5), False), ((4.75, 1), False)],
)
def test_bare_strategies_are_judged_with_the_limit(point, is_equilibrium):
    m = one_sided()
    assert m.game.verify(dict(zip(m.game.groups, point, strict=True)), "nash").ok == is_equilibrium


def test_an_infinite_limit_is_none():
    m = one_sided()
    m.cap.value = np.inf
    assert m.game.solve("nash")[m.b] == pytest.approx(3.5)


@pytest.mark.parametrize(("concept", "own_effect"), [("wardrop", 0), ("nash", 1 / 5)])
def test_a_budget_counts_the_own_effect_as_the_cost_does(concept, own_effect, back_end):
    m = budgets()
    eq, x = m.game.solve(concept), m.amounts / 2
    assert eq[m.homes] == pytest.approx(x)
    assert eq.multiplier(m.limit) == pytest.approx(1 / (1 + x) / (2 + own_effect * x), rel=1e-5)


def test_the_social_optimum_counts_the_effect_on_the_constraints_of_others():
    total, x, want = cg.Total(), cp.Variable(), cp.Parameter()
    wants = np.array([1.0, 2, 4])
    limit = x + cp.square(total) / 10 <= 3
    game = cg.Game([cg.Population(x, (x - want) ** 2, [limit], {want: wants})])
    X = cp.Variable(3)
    rows = X + cp.square(cp.sum(X)) / 10 <= 3
    cp.Problem(cp.Minimize(cp.sum_squares(X - wants)), [rows]).solve(**TIGHT)
    eq, potential = game.solve("social"), game.potential_problem("social")
    assert eq[x] == pytest.approx(X.value, abs=1e-5)
    assert eq.multiplier(limit) == pytest.approx(rows.dual_value, abs=1e-4)
    assert potential.problem.solve() == pytest.approx(eq.total_cost, rel=1e-5)
    assert not game.verify({game.groups[0]: game.solve("nash")[x]}, "social").ok


def test_dependent_constraints_beside_coupling():
    m = budgets()
    cap = m.mean <= 0.8
    eq = cg.Game([m.homes], [cap]).solve("wardrop")
    assert eq[m.mean] == pytest.approx(0.8)
    assert eq[m.homes] == pytest.approx(np.minimum(m.amounts / 1.8, eq[m.homes].max()))
    assert eq.toll(m.homes).max() == pytest.approx(1 / (1 + eq[m.homes].max()))


# The test problems of Facchinei and Kanzow, "Penalty methods for the solution of generalized Nash
# equilibrium problems", 2010.


def test_internet_switching():
    """A.1, whose first user is exempt from the capacity."""
    x = [cp.Variable() for _ in range(10)]
    total = sum(x)
    limits = [[x[0] >= 0.3, x[0] <= 0.5], *([own >= 0.01, total <= 1] for own in x[1:])]
    agents = [cg.Agent(own, own - own / total, c) for own, c in zip(x, limits, strict=True)]
    eq = cg.Game(agents).solve("nash")
    assert [eq[own] for own in x] == pytest.approx([0.3] + [0.069436] * 9, abs=1e-5)


OWN = [[[20, 5, 3], [5, 5, -5], [3, -5, 15]], [[11, -1], [-1, 9]], [[48, 39], [39, 53]]]
CROSS = [
    [[-6, 10, 11, 20], [10, -4, -17, 9], [15, 8, -22, 21]],
    [[20, 1, -3, 12, 1], [10, -4, 8, 16, 21]],
    [[10, -2, 22, 12, 16], [9, 19, 21, -4, 20]],
]
LINEAR = [[1, -1, 1], [1, 0], [-1, 2]]


def three_players(k, x, least=-10, room=5):
    """A.3."""
    a, b, c = x
    others = cp.hstack([each for j, each in enumerate(x) if j != k])
    cost = cp.quad_form(x[k], np.array(OWN[k])) / 2 + x[k] @ (
        np.array(CROSS[k]) @ others + LINEAR[k]
    )
    limits = [
        lambda: [cp.sum(a) <= 20, a[0] + a[1] - a[2] <= b[0] - c[1] + room],
        lambda: [b[0] - b[1] <= a[1] + a[2] - c[0] + 7],
        lambda: [c[1] <= a[0] + a[2] - b[0] + 4],
    ]
    return cost, [*limits[k](), x[k] >= least, x[k] <= 10]


def with_varying_curvature(k, x, room=5):
    """A.4."""
    (cost, limits), (a, b, c) = three_players(k, x, 1, room), x
    more = [
        lambda: b[0] ** 2 * a[0] ** 2 + b[1] ** 2 * a[1] ** 2,
        lambda: c[0] ** 2 * b[0] ** 2,
        lambda: a[0] ** 2 * c[1] ** 2,
    ]
    return cost + more[k]() / 2, limits


def with_curved_constraints(k, x):
    """A.6."""
    (cost, limits), (a, b, c) = with_varying_curvature(k, x, 3.7), x
    more = [
        lambda: a[0] ** 4 + b[0] * a[1] - c[0] <= 2,
        lambda: (b[0] - 2) ** 2 + b[1] ** 2 <= 0.75 + a[0] ** 2,
        lambda: 2 * c[0] ** 2 + (c[1] - 2) ** 2 <= 1.5 + b[0] * c[0],
    ]
    return cost, [*limits, more[k]()]


def test_three_players_reach_the_published_point():
    published = [-0.38046, -0.12267, -0.99322, 0.39034, 1.16385, 0.05039, 0.01757]
    agents = looped(three_players, [3, 2, 2])
    game = cg.Game(agents)
    eq = game.solve("nash", start={a: np.zeros(a.strategy.shape) for a in agents})
    assert np.concatenate([eq[a] for a in agents]) == pytest.approx(published, abs=2e-5)
    found = [[eq[a] for a in agents] for eq in game.equilibria("nash", starts=8)]
    assert len(found) > 1
    assert max(largest_gain(three_players, x) for x in found) < 1e-5


@pytest.mark.parametrize("problem", [with_varying_curvature, with_curved_constraints])
def test_three_players_with_curved_terms(problem):
    assert min(each.min() for each in solve_and_judge(problem, [3, 2, 2])) == pytest.approx(1)


def test_least_power_for_a_rate():
    """The form of A.9, on generated gains."""
    links, carriers = 4, 3
    gains = np.random.default_rng(0).uniform(0.01, 0.1, (links, links, carriers))
    gains[range(links), range(links)] += 1

    def problem(k, p):
        noise = 0.1 + sum(cp.multiply(gains[k, j], p[j]) for j in range(links) if j != k)
        rate = cp.sum(cp.log(1 + cp.multiply(gains[k, k], p[k]) / noise))
        return cp.sum(p[k]), [p[k] >= 0, rate >= 4]

    assert min(each.sum() for each in solve_and_judge(problem, [carriers] * links)) > 0


def test_an_economy_with_firms():
    """The form of A.10: two firms, three consumers who own them, and the auctioneer."""
    random = np.random.default_rng(0)
    bliss, owned = random.uniform(30, 60, (3, 3)), random.uniform(1, 5, (3, 3))

    def problem(k, x):
        made, price = x[0] + x[1], x[5]
        if k < 2:
            return -price @ x[k], [x[k] >= 0, cp.sum_squares(x[k]) <= 10 * (k + 1)]
        if k < 5:
            budget = price @ x[k] <= price @ (owned[k - 2] + made / 3)
            return cp.sum_squares(x[k] - bliss[k - 2]) / 100, [x[k] >= 0, budget]
        return -price @ (sum(x[2:5]) - made - owned.sum(axis=0)), [price >= 0, cp.sum(price) == 1]

    x = solve_and_judge(problem, [3] * 6)
    assert sum(x[2:5]) == pytest.approx(x[0] + x[1] + owned.sum(axis=0), abs=1e-4)


def test_looped_agents_are_compiled_once():
    """Each link needs a signal that is 0.5 times its interference, which has a closed form."""
    gains = np.random.default_rng(0).uniform(0, 0.05, (30, 30)) * (1 - np.eye(30))

    def problem(k, p):
        heard = sum(gains[k, j] * p[j] for j in range(30) if j != k)
        return p[k], [p[k] >= 0, p[k] >= 0.5 * (1 + heard)]

    game = cg.Game(looped(problem, [()] * 30))
    eq = game.solve("nash")
    assert len(game._batched.groups) == 1
    expected = np.linalg.solve(2 * np.eye(30) - gains, np.ones(30))
    assert [eq[agent] for agent in game.groups] == pytest.approx(expected)


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 5, 8, 600_582])
def test_random_games(seed):
    drawn = generalized_games.draw(seed)
    assert drawn.error(drawn.game().solve(drawn.concept)) < generalized_games.WRONG


def test_a_game_without_an_equilibrium_says_so():
    a, b = cp.Variable(bounds=[0, 5]), cp.Variable(bounds=[0, 5])
    game = cg.Game([cg.Agent(a, a, [a >= b + 1]), cg.Agent(b, b, [b >= a + 1])])
    with pytest.warns(cg.ConvergenceWarning, match="no equilibrium was found"):
        assert not game.solve("nash").converged


@pytest.mark.parametrize(
    "limit",
    [
        lambda a, b: a**2 + b >= 1,
        lambda a, b: cp.abs(a - b) >= 1,
        lambda a, b: (1 + b) * a**2 >= 1,
        lambda a, b: a**2 + b**2 == 1,
        lambda a, b: cp.sqrt(a + 3) <= b,
    ],
)
def test_a_constraint_that_is_not_convex_for_its_agent_is_refused(limit):
    a, b = cp.Variable(bounds=[-2, 2]), cp.Variable(bounds=[0, 2])
    with pytest.raises(cg.ModelError, match="convex"):
        cg.Game([cg.Agent(a, a**2, [limit(a, b)]), cg.Agent(b, (b - 0.5) ** 2)]).solve("nash")


@pytest.mark.parametrize(
    "method", ["asymmetric_projection", "extragradient", "optimal_response", "potential", "newton"]
)
def test_methods_that_need_fixed_sets_refuse_by_name(method):
    with pytest.raises(cg.MethodError, match=f"depends on other agents, and method='{method}'"):
        budgets().game.solve("wardrop", method=method)


def test_a_limit_on_the_aggregate_alone_points_at_the_coupling():
    x, mean = cp.Variable(bounds=[0, 3]), cg.Average()
    game = cg.Game([cg.Population(x, (x - 2) ** 2, [mean <= 1], size=3)])
    with pytest.warns(cg.ConvergenceWarning, match=r"`average <= 1`.*move it to `coupling`"):
        assert not game.solve("wardrop").converged
