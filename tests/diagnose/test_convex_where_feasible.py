"""A cost need only be convex along the moves that its agent can make."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxgame as cg


@pytest.mark.parametrize("concept", ["nash", "social"])
def test_a_saddle_is_convex_along_one_line_and_not_along_another(concept):
    def tied(slope):
        x = cp.Variable(2, bounds=[-9, 9])
        cost = x[0] * x[1] - 8 * x[0] + cg.Total() * x[0] / 1e9
        return cg.Game([cg.Population(x[0], cost, [x[1] == slope * x[0]], size=2)])

    assert_allclose(tied(2).solve(concept).aggregate, 4, rtol=1e-6)
    with pytest.raises(cg.ModelError, match="not convex"):
        tied(-2).solve(concept)


def test_a_fixed_variable_may_have_any_curvature():
    x = cp.Variable(2)
    agent = cg.Agent(x, cp.square(x[0] - 1) - 3 * cp.square(x[1]) + x[0] * x[1], [x[1] == 1])
    assert_allclose(cg.Game([agent]).solve("nash")[agent], [0.5, 1], atol=1e-6)


def test_a_cost_that_is_not_quadratic_is_sampled_along_the_equalities():
    x = cp.Variable(2)
    agent = cg.Agent(x, cp.exp(x[0]) * x[1] - 4 * x[0], [x[1] == 2])
    assert_allclose(cg.Game([agent]).solve("nash")[agent], [np.log(2), 2], atol=1e-6)


@pytest.mark.parametrize(("concept", "factor"), [("wardrop", 2), ("nash", 3), ("social", 4)])
def test_a_trace_is_convex_within_symmetric_matrices(concept, factor):
    """By symmetry, factor X + B = inv(X), and so for each eigenvalue of B."""
    x, base = cp.Variable((2, 2), PSD=True), np.array([[2.0, 1.0], [1.0, 3.0]])
    pair = cg.Population(x, cp.trace((cg.Total((2, 2)) + base) @ x) - cp.log_det(x), size=2)
    game, (b, vectors) = cg.Game([pair]), np.linalg.eigh(base)
    eq, roots = game.solve(concept), (np.sqrt(b**2 + 4 * factor) - b) / (2 * factor)
    assert game.verify(eq).ok
    assert_allclose(eq[pair][0], vectors * roots @ vectors.T, atol=1e-5)
