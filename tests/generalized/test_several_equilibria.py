"""Guesses, searches for several equilibria, and those that are not variational."""

import cvxpy as cp
import numpy as np
import pytest
from generalized import budgets, harker

import cvxgame as cg


def battle():
    x, y = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
    row = cg.Agent(x, cp.Maximize(x @ np.diag([3, 2]) @ y), [cp.sum(x) == 1], "row")
    column = cg.Agent(y, cp.Maximize(x @ np.diag([2, 3]) @ y), [cp.sum(y) == 1], "column")
    return cg.Game([row, column])


@pytest.mark.parametrize("method", ["auto", "interior"])
@pytest.mark.parametrize("guess", [[0.9, 0.1], [0.1, 0.9]])
def test_a_guess_leads_to_the_equilibrium_near_it(guess, method):
    eq = battle().solve("nash", method=method, start={"row": guess, "column": guess})
    assert eq["row"] == pytest.approx(np.round(guess), abs=1e-6)


@pytest.mark.parametrize("level", [1.0, 4.0])
def test_a_guess_with_dependent_constraints(level):
    """Each must stay above a curve through (1, 1) and (4, 4) of the other's choice."""
    a, b = cp.Variable(bounds=[0, 6]), cp.Variable(bounds=[0, 6])
    agents = [cg.Agent(x, x, [x >= (other**2 + 4) / 5]) for x, other in ((a, b), (b, a))]
    eq = cg.Game(agents).solve("nash", start=dict.fromkeys(agents, 1.1 * level))
    assert eq[a] == pytest.approx(level)


def test_a_start_may_tell_of_some_groups_or_of_other_agents():
    assert battle().solve("nash", start={"row": [1, 0]}).converged
    earlier = budgets(5).game.solve("wardrop")
    assert budgets(9).game.solve("wardrop", start=earlier).aggregate == pytest.approx(1)


@pytest.mark.parametrize("start", [{"row": [1, 0, 0]}, {"nobody": [1, 0]}, [1, 0]])
def test_a_bad_start_is_refused(start):
    with pytest.raises(cg.ModelError, match=r"row|nobody|dict"):
        battle().solve("nash", start=start)


def test_the_mixed_equilibrium_is_found_beside_the_pure_ones():
    found = battle().equilibria("nash")
    assert sorted(eq["row"][0] for eq in found) == pytest.approx([0, 0.6, 1], abs=1e-6)


def test_a_population_with_a_bandwagon_has_three_equilibria():
    mean, x = cg.Average(), cp.Variable(bounds=[0, 1])
    game = cg.Game([cg.Population(x, x**2 / 2 - (2 * mean - 0.4) * x, size=50)])
    found = sorted(eq[mean] for eq in game.equilibria("wardrop"))
    assert found == pytest.approx([0, 0.4, 1], abs=1e-5)


def test_a_unique_equilibrium_is_listed_once():
    assert len(budgets().game.equilibria("wardrop", starts=4)) == 1


@pytest.mark.parametrize(
    ("point", "is_equilibrium", "is_variational"),
    [
        ((5, 9), True, True),
        ((9.5, 5.5), True, False),
        ((7, 8), False, False),
        ((10, 6), False, False),
    ],
)
def test_the_papers_definition(point, is_equilibrium, is_variational):
    game = harker().game
    point = dict(zip(game.groups, point, strict=True))
    assert game.verify(point, "nash", variational=False).ok == is_equilibrium
    assert game.verify(point, "nash").ok == is_variational


def test_equilibria_that_are_not_variational():
    m = harker()
    first, *others = m.game.equilibria("nash", starts=12, variational=False)
    assert (first[m.a], first[m.b]) == pytest.approx((5, 9))
    assert others
    for eq in others:
        assert 9 - 1e-5 < eq[m.a] < 10 + 1e-5
        assert eq[m.b] == pytest.approx(15 - eq[m.a])
        assert eq.toll(m.second) == pytest.approx(24.25 - 2 * eq[m.b] - 1.25 * eq[m.a], abs=1e-4)
        assert m.game.verify(eq, variational=False).ok


@pytest.mark.parametrize("starts", [0, 2.5, True, 10**9])
def test_a_bad_number_of_starts_is_refused(starts):
    with pytest.raises(cg.ModelError, match="`starts` must be a whole number"):
        battle().equilibria("nash", starts=starts)


def test_every_subset_of_three_firms_may_be_the_active_one():
    """Each of k active firms sells 1 / (2k - 1), and the others are priced out."""
    x, total = cp.Variable(nonneg=True), cg.Total()
    firms = cg.Population(x, x**2 / 2 + x * (2 * (total - x) - 1), size=3)
    found = np.array([eq[firms] for eq in cg.Game([firms]).equilibria("nash", starts=40)])
    is_active = found > 1e-3
    assert len(np.unique(is_active, axis=0)) == len(found) == 7
    expected = is_active / (2 * is_active.sum(axis=1, keepdims=True) - 1)
    assert found == pytest.approx(expected, abs=1e-6)
