"""Flow that circles at no cost is taken out, and no other."""

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxgame as cg

pytestmark = pytest.mark.usefixtures("no_handover")

# From 0 to 3, over the two-way connectors 0-1 and 2-3. 1, 4 and 5 are a free loop.
LINKS = [(0, 1), (1, 0), (1, 2), (2, 3), (3, 2), (1, 4), (4, 5), (5, 1)]
INCIDENCE = nx.incidence_matrix(nx.DiGraph(LINKS), range(6), LINKS, oriented=True)
IS_ROAD = np.eye(8)[2]


def travellers(more=lambda x: [], bonus=0.0):
    x, demand = cp.Variable(8, nonneg=True), cp.Parameter()
    own = [INCIDENCE @ x == demand * np.array([-1, 0, 0, 1, 0, 0]), *more(x)]
    cost = cp.multiply(IS_ROAD, 1 + cg.Total(8)) @ x - bonus * x[6]
    return cg.Game([cg.Population(x, cost, own, {demand: [3, 7]})])


@pytest.mark.parametrize(
    "method", ["newton", "interior", "central", "paths", "potential", "extragradient"]
)
def test_no_method_returns_a_free_cycle(method):
    eq = travellers().solve("wardrop", method=method)
    assert_allclose(eq.aggregate, [10, 0, 10, 10, 0, 0, 0, 0], atol=1e-4)


def test_nor_under_other_limits():
    eq = travellers(lambda x: [x <= 50, x[0] + 2 * x[5] <= 90]).solve("nash")
    assert_allclose(eq.aggregate, [10, 0, 10, 10, 0, 0, 0, 0], atol=1e-4)


def test_a_cycle_that_pays_or_is_required_stays():
    paying = travellers(lambda x: [x[6] <= 2], bonus=1.0).solve("wardrop")
    assert_allclose(paying.aggregate, [10, 0, 10, 10, 0, 4, 4, 4], atol=1e-4)
    required = travellers(lambda x: [x[6] >= 2]).solve("wardrop")
    assert_allclose(required.aggregate, [10, 0, 10, 10, 0, 4, 4, 4], atol=1e-4)
