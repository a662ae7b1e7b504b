"""Projections on exponential and power cones, against CVXPY and against differences."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from cvxgame._solvers.projections import on_exponential, on_power

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # as their caller does
POINTS = np.random.default_rng(0).normal(size=(60, 3))
CONES = {
    "exponential": (on_exponential, lambda p: cp.ExpCone(*p.T)),
    "power": (lambda v: on_power(np.full(len(v), 0.3), v), lambda p: cp.PowCone3D(*p.T, 0.3)),
}


@pytest.mark.parametrize("name", CONES)
def test_the_point_is_the_nearest(name):
    project, cone = CONES[name]
    nearest = cp.Variable(POINTS.shape)
    cp.Problem(cp.Minimize(cp.sum_squares(nearest - POINTS)), [cone(nearest)]).solve(
        cp.SCS, eps=1e-9
    )
    assert_allclose(project(POINTS).point, nearest.value, atol=1e-6)


@pytest.mark.parametrize("name", CONES)
def test_the_gives_are_the_derivative(name):
    project, step = CONES[name][0], 1e-6
    found = project(POINTS)
    for k in range(3):
        direction = found.directions[:, k]
        ahead, behind = (project(POINTS + h * direction).point for h in (step, -step))
        kept = 1 - 1 / (1 + found.gives[:, [k]])
        assert_allclose((ahead - behind) / (2 * step), kept * direction, atol=1e-4)
