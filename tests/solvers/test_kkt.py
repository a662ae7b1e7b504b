"""The KKT solver against NumPy's dense solve, with agents of several sizes and patterns."""

import numpy as np
import pytest
import scipy.sparse as sp

from cvxgame._base.entries import Entries
from cvxgame._solvers.kkt import KKTSystem
from cvxgame._solvers.kkt.blocks import Blocks, pivot_shifts


def saddle(rng, variables, rows, is_symmetric):
    """A sparse KKT matrix without its diagonal, the diagonal, and the signs of its pivots."""
    half = np.triu(rng.normal(size=(variables,) * 2) * (rng.random((variables,) * 2) < 0.3), 1)
    curvature = half + half.T * (1 if is_symmetric else -0.5)
    normals = rng.normal(size=(rows, variables)) * (rng.random((rows, variables)) < 0.5)
    matrix = np.block([[curvature, normals.T], [normals, np.zeros((rows, rows))]])
    diagonal = np.r_[1 + 2 * np.abs(half + half.T).sum(axis=1), -rng.uniform(0.1, 1, rows)]
    return matrix, diagonal, np.sign(diagonal)


def entries(matrix):
    return Entries.of(sp.csr_array(matrix))


@pytest.mark.parametrize("is_symmetric", [True, False])
@pytest.mark.parametrize("variables", [12, 450])
def test_a_sparse_solve_and_its_transpose_match_a_dense_one(variables, is_symmetric):
    rng = np.random.default_rng(variables)
    matrix, diagonal, signs = saddle(rng, variables, variables // 3, is_symmetric)
    system, rhs = KKTSystem(signs), rng.normal(size=len(signs))
    system.factor(entries(matrix), diagonal, is_symmetric)
    whole = matrix + np.diag(diagonal + pivot_shifts(signs, system.shifts))
    np.testing.assert_allclose(system.solve(rhs), np.linalg.solve(whole, rhs), atol=1e-11)
    expected = np.linalg.solve(whole.T, rhs)
    np.testing.assert_allclose(system.solve_transposed(rhs), expected, atol=1e-11)


@pytest.mark.parametrize("is_symmetric", [True, False])
@pytest.mark.parametrize("density", [0.01, 0.3, 1.0])
def test_blocks_give_the_schur_complement_and_each_agents_part(density, is_symmetric):
    """Some patterns fill more than a pack, and some have one agent."""
    rng, width, shifts = np.random.default_rng(1), 40, (1e-10, 1e-9)
    kinds = [saddle(rng, 2 + k, k // 2, is_symmetric) for k in range(6)]
    chosen = rng.permutation([0] * 19 + [1] * 8 + [2] * 3 + [3, 4, 5])
    agents = [(kinds[k], rng.uniform(0.5, 2)) for k in chosen]
    matrix = sp.block_diag([kind[0] * scale for kind, scale in agents]).toarray()
    diagonal = np.concatenate([kind[1] * scale for kind, scale in agents])
    owners = np.repeat(np.arange(len(agents)), [len(kind[1]) for kind, _ in agents])
    size, signs = len(owners), np.sign(diagonal)
    inputs, outputs = rng.normal(size=(2, size, width)) * (rng.random((2, size, width)) < density)

    blocks = Blocks(owners, signs, entries(matrix))
    blocks.set_matrix(entries(matrix).values, is_symmetric)
    blocks.set_border(entries(inputs), entries(outputs.T), width)
    pattern = blocks.schur_pattern()
    pattern.sort_indices()
    blocks.set_diagonal(diagonal)
    values = blocks.factor(shifts, pattern)
    found = sp.csr_array((values, pattern.indices, pattern.indptr), pattern.shape).toarray().T
    inverse = np.linalg.inv(matrix + np.diag(diagonal + pivot_shifts(signs, shifts)))
    np.testing.assert_allclose(found, outputs.T @ inverse @ inputs, atol=1e-11)

    rhs, shared = rng.normal(size=size), rng.normal(size=width)
    blocks.begin(rhs.copy())
    np.testing.assert_allclose(blocks.condense(), outputs.T @ inverse @ rhs, atol=1e-11)
    assert blocks.substitute(shared, True).error < 1e-11
    np.testing.assert_allclose(blocks.solution, inverse @ (rhs - inputs @ shared), atol=1e-11)
