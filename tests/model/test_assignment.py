"""An assignment to a group's attributes reaches every game that has the group."""

import pickle

import cvxpy as cp
import pytest
from numpy.testing import assert_allclose

import cvxgame as cg


def pair(**options):
    x = cp.Variable(name="x")
    group = cg.Population(x, (x - 2) ** 2, size=2, name="pair", **options)
    return x, group, cg.Game([group])


def test_a_constraint_that_is_added_later_binds_everywhere():
    x, group, game = pair()
    before, slack = game.solve("nash"), cp.Variable(nonneg=True)
    group.constraints += (limit := x + slack == 1,)
    after = game.solve("nash")
    assert_allclose([before[x + 0], after[x + 0]], [[2, 2], [1, 1]], atol=1e-6)
    assert_allclose(after.multiplier(limit), 2, atol=1e-5)
    assert game.verify(after).ok and not game.verify(before).ok
    assert game.potential_problem("nash").problem.solve() == pytest.approx(2, abs=1e-5)
    assert_allclose(pickle.loads(pickle.dumps(game)).solve("nash")["pair"], 1, atol=1e-6)
    group.cost = (x - 3) ** 2
    with pytest.raises(cg.ModelError, match="updated since"):
        game.gradient(after, group.sum(x))


def test_the_other_attributes():
    x, group, game = pair()
    group.cost = cp.Maximize(-((x - 3) ** 2))
    group.strategy, group.size, group.name = 2 * x, 3, "trio"
    assert_allclose(game.solve("nash")["trio"], [6, 6, 6], atol=1e-6)


def test_one_of_many_agents_of_one_form():
    xs = [cp.Variable() for _ in range(30)]
    game = cg.Game([cg.Agent(x, (x - k) ** 2) for k, x in enumerate(xs)])
    game.solve("nash")
    game.groups[20].constraints = [xs[20] <= 4]
    eq = game.solve("nash")
    assert_allclose([eq[x] for x in xs[19:22]], [19, 4, 21], atol=1e-6)


@pytest.mark.parametrize(
    ("attribute", "value", "words"),
    [
        ("constraints", [True], "not a CVXPY constraint"),
        ("cost", cp.Variable(2), "must be a scalar"),
        ("name", 3, "must be text"),
        ("size", 3, "make a new Population"),
    ],
)
def test_a_refused_assignment_changes_nothing(attribute, value, words):
    _, group, game = pair(weight=[1, 2])
    with pytest.raises(cg.ModelError, match=words):
        setattr(group, attribute, value)
    assert_allclose(game.solve("nash")["pair"], [2, 2], atol=1e-6)


def test_a_variable_in_place_of_its_group_names_the_group():
    x, _, game = pair()
    with pytest.raises(cg.ModelError, match=r"`x` is a variable.*'pair'"):
        game.verify({x: [2, 2]}, "nash")
