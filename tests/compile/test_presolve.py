"""Variables that the constraints leave one value are fixed, and no others."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxgame as cg
from cvxgame._compile.batch import AgentBatch

SETS = {
    "no demand": (lambda x, room: [x >= 0, cp.sum(x) == room], [0, 0]),
    "no budget": (lambda x, room: [x >= 0, x[0] + 3 * x[1] <= room], [0, 0]),
    "a need for everything": (lambda x, room: [x <= 2, cp.sum(x) >= 4 - room], [2, 2]),
    "no radius": (lambda x, room: [cp.norm(x - np.array([1, 2])) <= room], [1, 2]),
}


@pytest.mark.parametrize("name", SETS)
def test_a_set_of_one_point_becomes_bounds(name):
    (constraints, point), x, room = SETS[name], cp.Variable(2), cp.Parameter()
    pair = cg.Population(x, -cp.sum(cp.sqrt(x)), constraints(x, room), {room: [0, 1e-3]})
    sets = AgentBatch(cg.Game([pair])._model.instance("nash").batches[0]).sets
    assert_allclose([sets.lower[0, :2], sets.upper[0, :2]], [point, point], atol=1e-15)
    assert (sets.lower[1, :2] < sets.upper[1, :2]).all()
