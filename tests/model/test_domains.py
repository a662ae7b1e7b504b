"""An atom keeps CVXPY's domain wherever it stands, and is known by its class."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxgame as cg

OF_THE_AGGREGATE = {
    "geo_mean": cp.geo_mean,
    "harmonic_mean": cp.harmonic_mean,
    "pnorm": lambda s: cp.pnorm(s, -2),
    "inv_prod": lambda s: -cp.inv_prod(s),
    "quad_over_lin": lambda s: -cp.quad_over_lin(s[0], s[1]),
    "inv_pos": lambda s: -cp.sum(cp.inv_pos(s)),
    "log_det": lambda s: cp.log_det(cp.diag(s)),
}


@pytest.mark.parametrize("name", OF_THE_AGGREGATE)
def test_no_answer_lies_outside_the_domain_of_a_price(name):
    """Each formula has a value where both entries are negative, as the constraints demand."""
    x = cp.Variable(2)
    cost = cp.sum_squares(x + 2) - OF_THE_AGGREGATE[name](cg.Average(2)) * cp.sum(x) / 10
    with pytest.raises(cg.ModelError, match=r"undefined|domain|finite"):
        cg.Game([cg.Population(x, cost, [x <= -1], size=2)]).solve("wardrop")


def alone(write, constraint=lambda x: x <= 9):
    x = cp.Variable(name="x")
    agent = cg.Agent(x, (x + 2) ** 2 + write(x), [constraint(x)], name="ann")
    return cg.Game([agent]), agent


@pytest.mark.parametrize(
    "declare",
    [
        lambda: alone(lambda x: x**3),
        lambda: alone(lambda x: x**1.5),
        lambda: alone(lambda x: 0, lambda x: x**3 <= 1),
    ],
)
def test_an_odd_power_holds_its_base_at_zero_and_says_so(declare):
    game, agent = declare()
    with pytest.warns(UserWarning, match=r"ann: `power\(x, .*\)` implies `x >= 0`"):
        eq = game.solve("nash")
    assert eq.converged and eq[agent] == pytest.approx(0, abs=1e-5)
    game.response_problem(agent).solve()
    assert agent.strategy.value == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("power", [4, 6])
def test_an_even_power_does_not(power):
    game, agent = alone(lambda x: 2 / power * x**power)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert game.solve("nash")[agent] == pytest.approx(-1, abs=1e-5)
    game.response_problem(agent).solve()
    assert agent.strategy.value == pytest.approx(-1, abs=1e-3)


@pytest.mark.parametrize(
    "declare",
    [
        lambda: alone(lambda x: x**3, lambda x: x >= 0),
        lambda: alone(lambda x: x**3 - 9 * x),
        lambda: alone(lambda x: cp.abs(x) ** 3),
    ],
)
def test_a_bound_that_decides_nothing_gives_no_warning(declare):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert declare()[0].solve("nash").converged


def test_an_odd_power_of_the_aggregate_is_a_polynomial_and_says_so():
    x = cp.Variable()
    crowd = cg.Population(x, (x + 2) ** 2 / 2 + cg.Average() ** 3 * x, size=2)
    with pytest.warns(UserWarning, match="negative base"):
        assert_allclose(cg.Game([crowd]).solve("wardrop")[crowd], -1, atol=1e-5)


class exp(cp.exp):
    """Another package's atom, with the name and the parent of one of CVXPY's."""

    def numeric(self, values):
        return np.exp(2 * values[0])


def test_an_atom_is_known_by_its_class():
    x = cp.Variable()
    crowd = cg.Population(x, (x - 1) ** 2 / 2 + exp(cg.Average() + 1) * x / np.e**2, size=2)
    eq = cg.Game([crowd]).solve("wardrop")
    assert eq.aggregate - 1 + np.exp(2 * eq.aggregate) == pytest.approx(0, abs=1e-5)
    with pytest.raises(cg.ModelError, match=r"`exp\(<var 1>\)`, which is not supported"):
        cg.Game([cg.Agent(x, -x, [exp(x) <= 2])])
