"""Small generalized games, and best responses by plain CVXPY that judge their results."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np

import cvxgame as cg

TIGHT = {"solver": "CLARABEL", "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


def looped(problem, shapes):
    """The Agents for whom `problem(k, x)` gives the cost and constraints, from all strategies."""
    x = [cp.Variable(shape) for shape in shapes]
    return [cg.Agent(own, *problem(k, x)) for k, own in enumerate(x)]


def largest_gain(problem, strategies):
    """The most that an agent gains by its best response, or by which it breaks a constraint."""
    worst = 0.0
    for k, value in enumerate(strategies):
        own = cp.Variable(np.shape(value))
        cost, constraints = problem(k, [*strategies[:k], own, *strategies[k + 1 :]])
        own.value = value
        paid, broken = cost.value, max(np.max(c.violation()) for c in constraints)
        worst = max(
            worst, broken, paid - cp.Problem(cp.Minimize(cost), constraints).solve("CLARABEL")
        )
    return worst


def solve_and_judge(problem, shapes, **options):
    agents = looped(problem, shapes)
    eq = cg.Game(agents).solve("nash", **options)
    strategies = [eq[agent] for agent in agents]
    assert largest_gain(problem, strategies) < 1e-5
    return strategies


def one_sided():
    """A duopoly in which only the entrant respects the cap: a = 10.5 - cap, b = 2 cap - 10.5."""
    a, b = cp.Variable(nonneg=True, name="a"), cp.Variable(nonneg=True, name="b")
    cap = cp.Parameter(value=6.0, name="cap")
    price, limit = 10.5 - a - b, a + b <= cap
    incumbent = cg.Agent(a, cp.Maximize(a * price), name="incumbent")
    entrant = cg.Agent(b, cp.Maximize(b * price), [limit], name="entrant")
    return SimpleNamespace(game=cg.Game([incumbent, entrant]), **locals())


def budgets(count=5):
    """All spend their budgets, whose mean is 2, at the price `base + mean`."""
    mean, x = cg.Average(name="mean"), cp.Variable(nonneg=True, name="x")
    base, budget = cp.Parameter(value=1.0, name="base"), cp.Parameter(name="budget")
    amounts, limit = np.linspace(1, 3, count), (base + mean) * x <= budget
    homes = cg.Population(x, -cp.log(1 + x), [limit], {budget: amounts}, name="homes")
    return SimpleNamespace(game=cg.Game([homes]), **locals())


def peak_charge(count=6, hours=4):
    """Homes with a charge on the system's peak, and their potential for any such charge."""
    prices, needs = 1 + np.arange(hours) / 10, np.linspace(2, 4, count)
    total, x, need = cg.Total(hours), cp.Variable(hours, nonneg=True), cp.Parameter()
    charge = cp.Parameter(nonneg=True, value=0.5)
    cost = prices @ x + charge * cp.max(total) + cp.sum_squares(x) / 10
    homes = cg.Population(x, cost, [cp.sum(x) == need], {need: needs}, name="homes")

    def central(weight):
        X = cp.Variable((count, hours), nonneg=True)
        load = cp.sum(X, axis=0)
        potential = prices @ load + weight * cp.max(load) + cp.sum_squares(X) / 10
        cp.Problem(cp.Minimize(potential), [cp.sum(X, axis=1) == needs]).solve(**TIGHT)
        return X.value

    return SimpleNamespace(game=cg.Game([homes]), **locals())


def harker():
    """Its equilibria are (5, 9), which is variational, and (t, 15 - t) for t from 9 to 10."""
    a, b = cp.Variable(bounds=[0, 10]), cp.Variable(bounds=[0, 10])
    first = cg.Agent(a, a**2 + 8 / 3 * a * b - 34 * a)
    second = cg.Agent(b, b**2 + 5 / 4 * a * b - 24.25 * b)
    shared = a + b <= 15
    return SimpleNamespace(game=cg.Game([first, second], [shared]), **locals())
