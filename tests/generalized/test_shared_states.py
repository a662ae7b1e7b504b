"""Open-loop dynamic games, against the same games with their states substituted by hand."""

import cvxpy as cp
import numpy as np
import pytest
from generalized import TIGHT

import cvxgame as cg

STEPS, DECAY, FIRST = 6, 0.9, 4.0
# The states after each step are FREE + FORCED @ (the sum of the controls).
FORCED = np.tril(DECAY ** np.subtract.outer(np.arange(STEPS), np.arange(STEPS)))
FREE = FIRST * DECAY ** np.arange(1, STEPS + 1)


def plant(weights, efforts=(1, 1), floor=None):
    u, x = [cp.Variable(STEPS) for _ in weights], cp.Variable(STEPS + 1, name="x")
    dynamics = [x[0] == FIRST, x[1:] == DECAY * x[:-1] + sum(u)]
    costs = (
        q * cp.sum_squares(x[1:]) + r * cp.sum_squares(own)
        for own, q, r in zip(u, weights, efforts, strict=True)
    )
    agents = [cg.Agent(own, cost, dynamics) for own, cost in zip(u, costs, strict=True)]
    return cg.Game(agents, [] if floor is None else [x >= floor]), x, dynamics


def open_loop(weights, efforts):
    """Each control is -q / r FORCED' x."""
    gain = sum(q / r for q, r in zip(weights, efforts, strict=True))
    return np.linalg.solve(np.eye(STEPS) + gain * FORCED @ FORCED.T, FREE)


@pytest.mark.parametrize("efforts", [(1, 1), (0.5, 3)])
def test_open_loop_nash(efforts):
    game, x, dynamics = plant((1, 4), efforts)
    eq, states = game.solve("nash"), open_loop((1, 4), efforts)
    assert eq[x] == pytest.approx([FIRST, *states], abs=1e-6)
    costate = eq.multiplier(dynamics[1], game.groups[1])
    assert costate == pytest.approx(-8 * FORCED.T @ states, abs=1e-5)
    assert game.verify({agent: eq[agent] for agent in game.groups}, "nash").ok
    assert not game.verify({agent: 1.01 * eq[agent] for agent in game.groups}, "nash").ok


def test_the_social_optimum_of_one_plant():
    game, x, _ = plant((1, 4))
    assert game.solve("social")[x][1:] == pytest.approx(open_loop((5, 5), (1, 1)), abs=1e-6)


def test_a_zero_sum_game():
    u, w, x = cp.Variable(STEPS), cp.Variable(STEPS), cp.Variable(STEPS + 1)
    dynamics = [x[0] == FIRST, x[1:] == DECAY * x[:-1] + u + w]
    payoff = cp.sum_squares(x[1:]) + cp.sum_squares(u) - 30 * cp.sum_squares(w)
    game = cg.Game([cg.Agent(u, payoff, dynamics), cg.Agent(w, -payoff, dynamics)])
    assert game.solve("nash")[x][1:] == pytest.approx(open_loop((1, -1), (1, 30)), abs=1e-6)


def test_every_owner_pays_for_coupling_on_the_state():
    """With equal weights on the state, the game has a potential."""
    game, x, _ = plant((1, 1), (1, 2), floor=0.5)
    u = cp.Variable((2, STEPS))
    states = FREE + FORCED @ cp.sum(u, axis=0)
    potential = cp.sum_squares(states) + cp.sum_squares(u[0]) + 2 * cp.sum_squares(u[1])
    cp.Problem(cp.Minimize(potential), [floor := states >= 0.5]).solve(**TIGHT)
    eq = game.solve("nash")
    assert eq[x][1:] == pytest.approx(states.value, abs=1e-5)
    assert eq.multiplier(game.coupling[0])[1:] == pytest.approx(floor.dual_value, abs=1e-4)


def test_dynamics_that_each_agent_types_anew():
    u, w, x = (cp.Variable() for _ in range(3))
    first = cg.Agent(u, x**2 + u**2, [x == 3 + u + w])
    second = cg.Agent(w, 4 * x**2 + w**2, [2 * (u + w) + 6 == 2 * x])
    assert cg.Game([first, second]).solve("nash")[x] == pytest.approx(0.5)


def test_a_state_that_the_equalities_leave_open_is_refused():
    u, w, x = cp.Variable(2), cp.Variable(2), cp.Variable(3, name="x")
    dynamics = [x[1:] == x[:-1] + u + w]
    agents = [cg.Agent(own, cp.sum_squares(x) + cp.sum_squares(own), dynamics) for own in (u, w)]
    with pytest.raises(cg.ModelError, match=r"`x` is a state .* do not determine it"):
        cg.Game(agents)


@pytest.mark.parametrize(
    "limits", [lambda own, t: [], lambda own, t: [t >= own], lambda own, t: [t == own]]
)
def test_a_variable_with_no_clear_owner_is_refused(limits):
    u, w, t = cp.Variable(), cp.Variable(), cp.Variable(name="t")
    with pytest.raises(cg.ModelError, match=r"`t` belongs to both .* owner is unclear"):
        cg.Game([cg.Agent(own, (own - t) ** 2, limits(own, t)) for own in (u, w)])


def test_a_rivals_private_variable_is_held_fixed():
    u, w, p, q = (cp.Variable() for _ in range(4))
    first = cg.Agent(u, u**2 + (p - q) ** 2, [p == u])
    second = cg.Agent(w, w**2 + (p - q) ** 2, [q == 3 + w])
    eq = cg.Game([first, second]).solve("nash")
    assert [eq[v] for v in (u, w, p, q)] == pytest.approx([1, -1, 1, 2])
