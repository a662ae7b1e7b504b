"""Conduct by aggregate and as a parameter, and costs that no agent bears."""

import cvxpy as cp
import pytest

import cvxgame as cg


def market(conduct=None, count=2):
    """Each firm sells 12 / (2 + count + conduct)."""
    total, x = cg.Total(), cp.Variable(nonneg=True)
    firms = cg.Population(x, x**2 - (12 - total) * x, size=count, conduct=conduct)
    return cg.Game([firms], externality=-(total**2) / 2), total, x


def test_conduct_by_aggregate():
    power, heat, a, b = cg.Total(), cg.Total(), cp.Variable(), cp.Variable()
    cost, adds = (power - 12) * a + (heat - 9) * b + b**2 / 2, {power: a, heat: b}
    firms = cg.Population(cp.hstack([a, b]), cost, size=2, adds=adds, conduct={heat: 0})
    assert cg.Game([firms]).solve("nash")[firms][0] == pytest.approx([4, 3])


def test_conduct_as_a_parameter_has_a_derivative():
    theta = cp.Parameter(value=0.0)
    game, total, _ = market(theta)
    for theta.value in (0.25, 0.5):
        eq = game.solve("nash")
        assert eq[total] == pytest.approx(24 / (4 + theta.value))
        assert game.gradient(eq, total)[theta] == pytest.approx(-24 / (4 + theta.value) ** 2)
    theta.value = 1.5
    with pytest.raises(cg.ModelError, match=r"must lie in \[0, 1\]"):
        game.solve("nash")


def test_only_welfare_counts_the_externality():
    game, total, x = market()
    assert game.solve("nash")[x] == pytest.approx([2.4, 2.4])
    best = game.solve("social")
    assert best[total] == pytest.approx(6)
    assert game.verify({game.groups[0]: [3, 3]}, "social").ok
    assert game.price_of_anarchy("nash") == pytest.approx(36 / 34.56)
    assert game.price_of_anarchy("wardrop") == pytest.approx(1)
    assert game.potential_problem("social").problem.solve() == pytest.approx(-36)
    assert game.compare().loc["social"]["total_cost"] == pytest.approx(-36)
    assert cg.Game(game.groups).solve("social")[total] == pytest.approx(4)  # the cartel


@pytest.mark.parametrize("make", [lambda s, x: "smoke", lambda s, x: s * [1, 2], lambda s, x: x])
def test_a_bad_externality_is_refused(make):
    game, total, x = market()
    with pytest.raises(cg.ModelError, match="externality"):
        cg.Game(game.groups, externality=make(total, x))
