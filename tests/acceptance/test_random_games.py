"""Seeded monotone games against their planted equilibria."""

import cvxpy as cp
import numpy as np
import pytest
from random_games import WRONG, draw


def plain(seed):
    return draw(seed, beyond=False)


def solve_and_check(planted, **changes):
    built = planted.build(**changes)
    eq = built.game.solve(planted.concept)
    assert eq.converged, planted
    assert built.error(eq) < WRONG, (str(planted), built.errors(eq))
    return built, eq


@pytest.mark.parametrize("seed", range(24))
def test_the_planted_equilibrium_is_found_and_certified(seed):
    built, eq = solve_and_check(draw(seed))
    assert built.game.verify(eq).ok


@pytest.mark.parametrize("seed", range(100, 103))
def test_the_order_of_agents_and_constraints_changes_nothing(seed):
    solve_and_check(draw(seed), permuted=True)


@pytest.mark.parametrize("seed", [s for s in range(200, 220) if 1 < len(draw(s).x) <= 8][:4])
def test_splitting_populations_into_agents_changes_nothing(seed):
    solve_and_check(draw(seed), split=True)


@pytest.mark.parametrize("seed", range(300, 303))
def test_units_change_neither_the_answer_nor_much_the_rounds(seed):
    planted = draw(seed)
    rounds = solve_and_check(planted)[1].iterations
    for unit, money in [(1e-6, 1), (1e6, 1e-6), (1, 1e6)]:
        eq = solve_and_check(planted, unit=unit, money=money)[1]
        assert eq.iterations <= 2 * rounds + 5


@pytest.mark.parametrize(
    ("seed", "unit", "money"),
    [
        pytest.param(22459, 1e6, 1e-5, id="slopes that cancel in the audit"),
        pytest.param(30173, 1e3, 1e3, id="a huge exponential in the audit"),
        pytest.param(30675, 1e-6, 1e-3, id="coupling rows that are nearly parallel"),
        pytest.param(30765, 10.0, 1e4, id="an idle group that can meet a floor"),
        pytest.param(41423, 1e-4, 1.0, id="a cost that falls for ever outside the box"),
        pytest.param(51831, 100.0, 0.01, id="a marginal cost of rounding at zero"),
    ],
)
def test_games_that_are_easily_misjudged(seed, unit, money):
    solve_and_check(plain(seed), permuted=True, unit=unit, money=money)


def variational_gap(planted, point):
    """By plain CVXPY, with the aggregate's part of each marginal cost from finite differences."""
    size, n = point.shape
    agents = [
        (crowd, {name: rows[k] for name, rows in planted.data(crowd, 1.0).items()}, weight)
        for crowd in planted.crowds
        for k, weight in enumerate(crowd.weights)
    ]

    def shared(agent, x, average):
        cost = planted.shared_cost(cp.Constant(x), cp.Constant(average), agents[agent][1])
        return cp.Expression.cast_to_const(cost).value

    def felt(agent, step):
        average = point.mean(axis=0) + (planted.concept != "wardrop") * step / size
        counted = range(size) if planted.concept == "social" else [agent]
        return sum(shared(k, point[k] + (k == agent) * step, average) for k in counted)

    objective, constraints, xs = 0, [], []
    for k, (crowd, data, weight) in enumerate(agents):
        x, cost, own = planted.own_problem(crowd, data, 1.0)
        slope = np.array([felt(k, h) - felt(k, -h) for h in 1e-5 * np.eye(n)]) / 2e-5
        objective += weight * (cost + slope @ x)
        constraints += [*own, cp.abs(x - point[k]) <= 1]
        xs.append(x)

    def over(term):
        return sum(term(xs[k], agents[k][1], 1.0) for k in range(len(planted.crowds[0].x)))

    constraints += [link.write(sum(xs) / size, over, 1.0) for link in planted.links]
    stay = [cp.abs(cp.vstack(xs) - point) <= 1e-7]
    here, best = (
        cp.Problem(cp.Minimize(objective), constraints + more).solve(cp.CLARABEL)
        for more in (stay, [])
    )
    return abs(here - best)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("seed", [s for s in range(40) if len(draw(s).x) <= 3][:6])
def test_the_generator_plants_an_equilibrium(seed):
    planted = plain(seed)
    assert variational_gap(planted, planted.x) < 1e-5
    assert variational_gap(planted, planted.x + 0.1) > 1e-4
