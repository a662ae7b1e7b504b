"""The constants of quadratic games, against the Jacobian written out in full."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import block_diag

import cvxgame as cg


def quadratic_game(groups, total=False, cap=None):
    """Each group is (Q, C, size); Q and C have a leading axis where agents differ."""
    random = np.random.default_rng(1)
    n = groups[0][0].shape[-1]
    sigma = (cg.Total if total else cg.Average)(n)
    members = []
    for Q, C, size in groups:
        x, c = cp.Variable(n), cp.Parameter(n)
        data = {c: random.normal(size=(size, n)) - 1}
        matrices = []
        for matrix in (Q, C):
            matrices.append(cp.Parameter((n, n)) if matrix.ndim == 3 else matrix)
            if matrix.ndim == 3:
                data[matrices[-1]] = matrix
        cost = x @ (matrices[0] @ x) / 2 + (matrices[1] @ sigma + c) @ x
        members.append(cg.Population(x, cost, [x >= 0, x <= 1], data))
    return cg.Game(members, [] if cap is None else [sigma <= cap])


def jacobians(groups, total=False):
    """Equations (F_W) and (F_N) of the paper for quadratic costs."""
    Qs, Cs = (
        [m for group in groups for m in np.broadcast_to(group[k], (group[2], *group[k].shape[-2:]))]
        for k in (0, 1)
    )
    share = 1 if total else 1 / len(Qs)
    wardrop = block_diag(*Qs) + share * np.tile(np.vstack(Cs), len(Qs))
    return {"wardrop": wardrop, "nash": wardrop + share * block_diag(*[C.T for C in Cs])}


def assert_exact(report, explicit):
    for concept, J in explicit.items():
        found = getattr(report, concept)
        assert found.exact
        assert found.alpha == pytest.approx(np.linalg.eigvalsh(J + J.T)[0] / 2, abs=1e-10)
        assert found.lipschitz == pytest.approx(np.linalg.norm(J, 2), abs=1e-10)
        assert found.integrable is bool(np.allclose(J, J.T, rtol=0, atol=1e-12))


def gram(random, *shape):
    root = random.normal(size=(*shape, shape[-1]))
    return root @ root.mT / shape[-1]


@pytest.mark.parametrize("seed", range(24))
def test_random_games(seed):
    random = np.random.default_rng(seed)
    n, total = int(random.integers(1, 5)), seed % 4 == 3
    shared = gram(random, n) if seed % 2 else random.normal(size=(n, n))
    groups = []
    for size in random.choice([1, 2, 7, 70], random.integers(1, 4)).tolist():
        Q = gram(random, size, n) if random.random() < 0.5 else gram(random, n)
        groups.append((Q, random.normal(size=(size, n, n)) if seed % 6 == 0 else shared, size))
    assert_exact(quadratic_game(groups, total).analyze(), jacobians(groups, total))


def test_many_different_agents_with_flat_directions_are_monotone():
    random = np.random.default_rng(0)
    root = random.normal(size=(150, 3, 1))
    groups = [(root @ root.mT, gram(random, 3), 150)]
    report = quadratic_game(groups).analyze()
    assert_exact(report, jacobians(groups))
    assert report.wardrop.alpha == 0


@pytest.mark.parametrize("slopes", [[1.0, 3.0], [-0.7, 2.0]])
def test_separable_game_with_weights_and_repeated_agents(slopes):
    random = np.random.default_rng(0)
    gammas, weights = random.integers(1, 200, 200) / 50, random.choice([1.0, 2.0], 200)
    sigma, x, gamma = cg.Average(2), cp.Variable(2), cp.Parameter(nonneg=True)
    cost = gamma / 2 * cp.sum_squares(x) + cp.multiply(slopes, sigma) @ x
    game = cg.Game([cg.Population(x, cost, data={gamma: gammas}, weight=weights)])
    explicit = jacobians([(gammas[:, None, None] * np.eye(2), np.diag(slopes), 200)])
    rows = np.repeat(weights, 2)[:, None]
    assert_exact(game.analyze(), {concept: rows * J for concept, J in explicit.items()})


def test_strategy_of_two_variables_and_a_cost_in_the_aggregate_alone():
    sigma, up, down = cg.Average(), cp.Variable(), cp.Variable()
    cost = up**2 + 2 * down**2 + 3 * sigma * (up - down) + 5 * sigma**2
    report = cg.Game([cg.Population(up - down, cost, size=4)]).analyze()
    outer, ones = np.array([[1.0, -1], [-1, 1]]), np.ones((4, 4))
    wardrop = np.kron(np.eye(4), np.diag([2.0, 4])) + 3 / 4 * np.kron(ones, outer)
    nash = wardrop + np.kron(3 / 4 * np.eye(4) + 10 / 16 * ones, outer)
    assert_exact(report, {"wardrop": wardrop, "nash": nash})


def test_a_billion_agents():
    sigma, x = cg.Average(3), cp.Variable(3)
    report = cg.Game([cg.Population(x, 2 * sigma @ x, [x >= 0, x <= 1], size=10**9)]).analyze()
    assert report.nash.alpha == pytest.approx(2e-9, rel=1e-6)
    assert (report.wardrop.alpha, report.wardrop.unique) == (0, "aggregate")
    assert report.epsilon_bound == pytest.approx(2 * 3 * 2 / 1e9)


def test_too_many_different_agents_get_bounds():
    gammas = np.linspace(1, 2, 400_000)
    sigma, x, gamma = cg.Average(), cp.Variable(), cp.Parameter(nonneg=True)
    game = cg.Game([cg.Population(x, gamma / 2 * x**2 + 3 * sigma * x, data={gamma: gammas})])
    found = game.analyze().wardrop
    assert (found.exact, found.alpha, found.lipschitz, found.integrable) == (False, 1, 5, True)


def test_step_bounds_are_the_theorems():
    random = np.random.default_rng(0)
    groups = [(gram(random, 3) + np.eye(3), gram(random, 3), 5)]
    report, norm = quadratic_game(groups, cap=0.3).analyze(), 5**-0.5
    for found in (report.nash, report.wardrop):
        a, L = found.alpha, found.lipschitz
        theorem_3 = (-(L**2) + np.sqrt(L**4 + 4 * a**2 * norm**2)) / (2 * a * norm**2)
        assert found.step_bound == pytest.approx(theorem_3)
    assert report.dual_step_bound == pytest.approx(2 * report.wardrop.alpha / norm**2)
    free = quadratic_game(groups).analyze().nash
    assert free.step_bound == pytest.approx(free.alpha / free.lipschitz**2)


def test_coupling_with_coefficients_by_agent():
    rows = np.random.default_rng(0).normal(size=(6, 2, 3))
    x, A = cp.Variable(3), cp.Parameter((2, 3))
    group = cg.Population(x, cp.sum_squares(x), [x >= 0, x <= 1], {A: rows})
    report = cg.Game([group], [group.sum(A @ x) <= 1]).analyze()
    assert report.dual_step_bound == pytest.approx(4 / np.linalg.norm(np.hstack(rows), 2) ** 2)
    assert (report.epsilon_bound, report.distance_bound) == (0, 0)


@pytest.mark.parametrize(
    ("Q", "C", "holds"),
    [
        (np.eye(2), np.diag([5.0, 1]), True),
        (np.diag([1.0, 9]), np.array([[0, 2.0], [-2, 0]]), True),  # Q - C' inv(Q) C is definite
        (np.eye(2), np.array([[0, 2.0], [-2, 0]]), False),
    ],
)
def test_lemma_4(Q, C, holds):
    report = quadratic_game([(Q, C, 4)], cap=0.3).analyze()
    assert ("optimal_response" in report.wardrop.guaranteed) is holds
    assert "asymmetric_projection" in report.wardrop.guaranteed


@pytest.mark.parametrize("seed", [0, 2])
@pytest.mark.parametrize(
    ("concept", "method"),
    [
        ("wardrop", "optimal_response"),
        ("wardrop", "asymmetric_projection"),
        ("nash", "asymmetric_projection"),
        ("nash", "extragradient"),
    ],
)
def test_the_theorys_step_converges(seed, concept, method):
    random = np.random.default_rng(seed)
    skew = np.triu(random.normal(size=(3, 3))) * 0.2 * (method != "optimal_response")
    groups = [(gram(random, 3) / 3 + np.eye(3), gram(random, 3) / 2 + skew - skew.T, 4)]
    game = quadratic_game(groups, total=seed == 2, cap=0.2)
    assert method in getattr(game.analyze(), concept).guaranteed
    eq, reference = game.solve(concept, method=method, step="theory"), game.solve(concept)
    assert eq.converged
    assert reference.multipliers[0].max() > 0
    np.testing.assert_allclose(eq["population"], reference["population"], atol=1e-4)


def test_no_step_without_a_theorem():
    game = quadratic_game([(np.zeros((2, 2)), np.eye(2), 3)], cap=0.3)
    assert game.analyze().wardrop.step_bound is None
    with pytest.raises(cg.MethodError, match="not strongly monotone"):
        game.solve("wardrop", method="asymmetric_projection", step="theory")
    with pytest.raises(cg.MethodError, match="Nash and Wardrop"):
        game.solve("social", method="extragradient", step="theory")
