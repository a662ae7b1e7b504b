"""Multipliers of nonlinear coupling constraints, at points and prices that are planted."""

import cvxpy as cp
import numpy as np
import pytest

import cvxgame as cg
from cvxgame import Total

UNITS = [(1.0, 1.0), (1e-6, 1e6), (1e6, 1e-6), (1e6, 1e6)]


def multipliers(constraints, total, point, price):
    """One agent, whose marginal cost at the point is minus the price."""
    x, point, price = cp.Variable(total.shape), np.asarray(point), np.asarray(price)
    weight = np.abs(price).max() / np.abs(point).max() or 1.0
    cost = weight * cp.sum_squares(x - point) - cp.sum(cp.multiply(price, x))
    return cg.Game([cg.Agent(x, cost)], constraints).solve("nash", tol=1e-8).multipliers


def assert_close(found, expected):
    assert len(found) == len(expected)
    for mine, wanted in zip(found, map(np.asarray, expected), strict=True):
        assert mine.shape == wanted.shape
        np.testing.assert_allclose(mine, wanted, rtol=0, atol=1e-6 * np.abs(wanted).max())


@pytest.mark.parametrize(("amount", "money"), UNITS)
def test_a_ball_has_the_multiplier_of_its_spelling(amount, money):
    total, point = Total(2), amount * np.array([3.0, 4.0])
    price, radius = money / amount * np.array([6.0, 8.0]), cp.Parameter(value=5 * amount)
    for constraint, expected in [
        (cp.norm(total) <= radius, 10 / amount),
        (radius >= cp.norm(total), 10 / amount),
        (cp.SOC(radius, total), 10 / amount),
        (cp.NonNeg(2 * radius - 2 * cp.norm(total)), 5 / amount),
        (cp.sum_squares(total) <= radius**2, 1 / amount**2),
    ]:
        found = multipliers([total <= 9 * amount, constraint], total, point, price)
        assert_close(found[1:], [np.full(constraint.shape, money * expected)])


@pytest.mark.parametrize(("amount", "money"), UNITS)
def test_entries_keep_their_places_and_slack_ones_are_free(amount, money):
    total, point = Total((2, 3)), amount * np.arange(1.0, 7).reshape(2, 3)
    wanted = money / amount**2 * np.array([[1.0, 0, 2], [0, 3, 0]])
    limits = point**2 * np.where(wanted > 0, 1, 1.01)
    loose = cp.square(total) <= 1.001 * limits
    found = multipliers([loose, cp.square(total) <= limits], total, point, 2 * point * wanted)
    assert_close(found, [np.zeros((2, 3)), wanted])


@pytest.mark.parametrize(("amount", "money"), UNITS)
@pytest.mark.parametrize("error", [0.0, 1e-9])
def test_kinks(amount, money, error):
    total, toll = Total(3), money / amount
    point = amount * (np.array([2.0, 2.0, 0.0]) + error * np.array([1, -2, 1]))
    peak, norm = cp.max(total) <= 2 * amount, cp.norm1(total) <= 4 * amount
    assert_close(multipliers([peak], total, point, toll * np.array([1, 2, 0])), [3 * toll])
    assert_close(multipliers([norm], total, point, toll * np.array([2, 2, -1])), [2 * toll])
    ball = cp.sum_squares(total - amount * np.array([1, 2, 0])) <= amount**2
    found = multipliers([ball, norm], total, point, toll * np.array([5, 2, 0.5]))
    assert_close(found, [1.5 * toll / amount, 2 * toll])


@pytest.mark.parametrize(("amount", "money"), UNITS)
def test_a_semidefinite_constraint_has_a_matrix(amount, money):
    total, top = Total((2, 2)), np.outer([0.6, 0.8], [0.6, 0.8])
    point, price = amount * (top + 0.3 * (np.eye(2) - top)), 4 * money / amount * top
    assert_close(multipliers([total << amount * np.eye(2)], total, point, price), [price])


@pytest.mark.parametrize(("amount", "money"), [(1.0, 1.0), (1e-2, 1e6), (1e2, 1e-6)])
def test_exponential_and_power_cones_have_a_vector_in_the_dual_cone(amount, money):
    total = Total(3)
    for cone, point, normal in [
        (cp.ExpCone(total[0], total[1], total[2]), [2, 1, np.e**2], [-1, 1, np.e**-2]),
        (cp.PowCone3D(total[0], total[1], total[2], 0.5), [1, 4, 2], [1, 0.25, -1]),
    ]:
        dual = money / amount * np.array(normal)
        (found,) = multipliers([cone], total, amount * np.array(point), -dual)
        assert_close([found.ravel()], [dual])


def test_several_sums_in_different_units():
    x, total = cp.Variable(), Total()
    group = cg.Population(x, cp.square(x - 0.5) - 10 * x, size=2)
    watts = group.sum(1e9 * x)
    constraints = [
        cp.square(total) + cp.square(watts / 1e9) <= 2,
        cp.abs(total - 1) + watts / 1e9 <= 1,
    ]
    first, second = cg.Game([group], constraints).solve("nash").multipliers
    # Both sums are 1, and the price is 10. At the kink, the second may tilt either way.
    assert min(first, second) >= 0
    assert 4 * first - 1e-5 <= 10 <= 4 * first + 2 * second + 1e-5


def test_a_constraint_with_room_has_none():
    total = Total(2)
    for price in ([0, 0], [1e-14, -1e-14]):
        assert multipliers([cp.norm(total) <= 9], total, [3, 4], price) == (0,)
