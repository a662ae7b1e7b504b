"""The shared factorization against dense solves, and the uncoupled iteration against Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxgame as cg
from cvxgame._base.arrays import Matrices, Pattern
from cvxgame._compile.batch import AgentBatch
from cvxgame._solvers.exact import solve_exactly
from cvxgame._solvers.interior.factors import LevelFactors
from cvxgame._solvers.interior.factors_compiled import LaneFactors
from cvxgame._solvers.interior.symbolic import Layout, TooDense, analyse
from cvxgame._solvers.interior.uncoupled import solve_together
from cvxgame._solvers.problems import Problems

SIZE, COUNT = 14, 70


@pytest.mark.parametrize("is_symmetric", [True, False])
@pytest.mark.parametrize("is_compiled", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_factors_of_quasi_definite_matrices(seed, is_compiled, is_symmetric):
    random = np.random.default_rng(seed)
    mask, signs = random.random((SIZE, SIZE)) < 0.12, random.choice([-1.0, 1.0], SIZE)
    dense = random.uniform(-1, 1, (COUNT, SIZE, SIZE)) * (mask | mask.T)
    dense = (dense + dense.swapaxes(1, 2) * is_symmetric) / 2 + SIZE * np.diag(signs)
    rows, cols = np.nonzero(dense[0])
    symbolic = analyse(rows, cols, SIZE, is_symmetric)
    kept, least = np.flatnonzero(symbolic.entries >= 0), 1e-9 * signs[np.argsort(symbolic.place)]
    layout = Layout(np.zeros(symbolic.slots), symbolic.entries[kept], kept, least)
    found = (LaneFactors if is_compiled else LevelFactors)(symbolic, layout)
    found.factor(dense[:, rows, cols].T.copy())

    inverse, rhs = np.linalg.inv(dense), random.normal(size=(SIZE, COUNT))
    assert_allclose(
        found.solve(rhs, np.empty((9, COUNT))),
        np.einsum("nij,jn->in", inverse, rhs)[:9],
        atol=1e-13,
    )
    pattern = Pattern(np.array([1, 0, 1, 2]), np.array([3, 5, 8, 0]), (3, SIZE))
    shared, own = (Matrices(pattern, random.normal(size=(n, 4))) for n in (1, COUNT))
    for outputs, inputs in ((shared, own), (own, shared)):
        expected = (outputs.dense() @ inverse @ inputs.dense().swapaxes(1, 2)).sum(axis=0)
        assert_allclose(found.between(outputs, inputs), expected, atol=1e-12)


def test_a_dense_pattern_is_refused():
    with pytest.raises(TooDense):
        analyse(*np.nonzero(np.ones((200, 200))), 200, True)


@pytest.mark.parametrize(
    "write",
    [
        lambda x, a: [x >= 0, cp.sum(x) == a, cp.abs(cp.diff(x)) <= 0.3],
        lambda x, a: [cp.norm(x) <= a, cp.norm(x[:2] - 1) <= 1.2, x[4] >= 0],
        lambda x, a: [a * x[0] + x[1] >= 1, x[0] <= 1e9],
    ],
)
def test_uncoupled_problems(write):
    random, x, a = np.random.default_rng(0), cp.Variable(5), cp.Parameter()
    group = cg.Population(x, cp.sum_squares(x), write(x, a), {a: random.uniform(1, 2, COUNT)})
    agents = AgentBatch(cg.Game([group])._model.instance("nash").batches[0])
    shape, is_own = (COUNT, agents.program.y.size), np.arange(agents.program.y.size) < 5
    curvature = Matrices.from_diagonal(random.uniform(0.1, 3, shape) * is_own)
    center, gradient = random.normal(size=shape), random.normal(size=shape) * is_own
    problems = Problems(curvature, gradient, center, agents.sets, 1.0)
    steps, is_exact = solve_together(problems, COUNT)
    assert is_exact.mean() > 0.95
    expected = solve_exactly(problems).y
    assert_allclose((center + steps)[is_exact, :5], expected[is_exact, :5], atol=1e-9)
