"""One agent's response and projection as CVXPY problems, and the back end that runs on them."""

import cvxpy as cp
import numpy as np
import pytest
from charging import charging, exact
from numpy.testing import assert_allclose

import cvxgame as cg

TIGHT = {"solver": "CLARABEL", "tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
WISHES = np.array([[1.0, 2.0], [3.0, -1.0], [0.5, 0.5]])


def shoppers(price=lambda sigma: sigma):
    """The response is wish - (price + toll) / 2, within [0, 2]."""
    x, sigma, wish = cp.Variable(2, name="x"), cg.Average(2), cp.Parameter(2)
    cost = cp.sum_squares(x - wish) + price(sigma) @ x
    group = cg.Population(x, cost, [x >= 0, x <= 2], {wish: WISHES}, name="shoppers")
    return cg.Game([group]), group


@pytest.mark.parametrize("solver", ["CLARABEL", "OSQP", "SCS", "HIGHS"])
def test_a_response_is_a_problem_in_the_groups_own_variables(solver):
    game, group = shoppers()
    for agent, wish in enumerate(WISHES):
        problem = game.response_problem(group, agent, aggregate=[1, 0], toll=[-0.5, 0.4])
        assert type(problem) is cp.Problem and problem.variables() == [group.strategy]
        problem.solve(solver=solver)
        best = np.clip(wish - [0.25, 0.2], 0, 2)
        assert_allclose(group.strategy.value, best, atol=1e-4)
        assert problem.value == pytest.approx(((best - wish) ** 2).sum() + best @ [0.5, 0.4], 1e-3)


def test_a_problem_can_be_printed_and_added_to():
    game, group = shoppers()
    problem, x = game.response_problem("shoppers", -3, aggregate=[0, 0]), group.strategy
    assert "x <= 2" in str(problem)
    cp.Problem(problem.objective, [*problem.constraints, cp.sum(x) <= 1]).solve(**TIGHT)
    assert_allclose(x.value, [0, 1], atol=1e-5)


@pytest.mark.parametrize("price", [lambda s: s, cp.sqrt, lambda s: 1 / (5 - s), cp.exp])
def test_the_aggregate_and_toll_may_be_parameters_of_a_dpp_problem(price):
    game, group = shoppers(price)
    aggregate, toll = cp.Parameter(2), cp.Parameter(2)
    problem = game.response_problem(group, aggregate=aggregate, toll=toll)
    assert problem.is_dpp()
    for aggregate.value, toll.value in np.random.default_rng(0).uniform(0, 0.5, (3, 2, 2)):
        problem.solve(**TIGHT)
        paid = price(cp.Constant(aggregate.value)).value + toll.value
        assert_allclose(group.strategy.value, np.clip(WISHES[0] - paid / 2, 0, 2), atol=1e-6)


def test_a_projection():
    x, radius, point = cp.Variable(2), cp.Parameter(), cp.Parameter(2, value=np.array([3.0, 4.0]))
    game = cg.Game([cg.Population(x, 0, [cp.norm(x) <= radius], {radius: [1, 10]})])
    for agent, given, nearest in [(0, [3, 4], [0.6, 0.8]), (1, point, [3, 4])]:
        game.projection_problem("population", given, agent).solve(**TIGHT)
        assert_allclose(x.value, nearest, atol=1e-5)


def test_a_quotient_by_the_aggregate_is_dpp():
    x = cp.Variable()
    agent = cg.Agent(x, (x - 1) ** 2 + x / (4 - cg.Total()))
    problem = cg.Game([agent]).response_problem(agent, aggregate=cp.Parameter(value=3.0))
    problem.solve(**TIGHT, enforce_dpp=True)
    assert x.value == pytest.approx(0.5)


def logit():
    x = cp.Variable(3)
    cost = (np.array([1, 2, 3]) + cg.Average(3)) @ x - cp.sum(cp.entr(x))
    return cg.Game([cg.Population(x, cost, [cp.sum(x) == 1], size=2)])


@pytest.mark.parametrize("backend", ["compiled", "cvxpy"])
def test_a_projection_keeps_to_the_domain_of_the_cost(backend):
    assert_allclose(
        logit().project("population", [2, 0, -1], backend=backend)[0], [1, 0, 0], atol=1e-6
    )


@pytest.mark.parametrize("method", ["optimal_response", "asymmetric_projection"])
def test_the_back_end_with_entropy_and_like_agents(method):
    shares = logit().solve("wardrop", method=method, backend="cvxpy", tol=1e-5).aggregate
    weights = np.exp(-np.array([1, 2, 3]) - shares)
    assert_allclose(shares, weights / weights.sum(), atol=1e-4)


def test_bounds_that_differ_by_agent():
    most = cp.Parameter()
    x = cp.Variable(2, bounds=[0, most])
    game = cg.Game([cg.Population(x, -cp.sum(x), data={most: [1, 3]})])
    game.response_problem("population", 1).solve(**TIGHT)
    assert_allclose(x.value, [3, 3], atol=1e-6)


TWIST = np.array([[1, 1], [-1, 1]])
# Each is least at x = 1 when the aggregate is 1.
QUADRATICS = {
    "a price that rises with the purchase": lambda x, s: cp.sum(cp.multiply(x, s - 5 + 2 * x)),
    "a matrix that is not symmetric": lambda x, s: x @ (TWIST @ (2 * x) - 4 * s),
    "a concave part": lambda x, s: 3 * cp.sum_squares(x) - cp.sum_squares(x + 2 * s),
    "the aggregate as a weight": lambda x, s: 2 * s[0] * cp.sum_squares(x - 1),
}


@pytest.mark.parametrize("as_parameter", [False, True])
@pytest.mark.parametrize("name", QUADRATICS)
def test_a_convex_quadratic_is_rewritten(name, as_parameter):
    write, x = QUADRATICS[name], cp.Variable(2)
    agent = cg.Agent(x, write(x, cg.Total(2)))
    ones = cp.Parameter(2, value=np.ones(2)) if as_parameter else np.ones(2)
    problem = cg.Game([agent]).response_problem(agent, aggregate=ones)
    problem.solve(**TIGHT)
    assert_allclose(x.value, 1, atol=1e-6)
    assert problem.value == pytest.approx(write(cp.Constant(x.value), np.ones(2)).value, abs=1e-8)


@pytest.mark.parametrize(
    ("write", "said"),
    [
        (lambda x: x @ cp.log(x), r"`x @ log\(x\)`.*cp.entr"),
        (lambda x: cp.sum(x / (2 - x)), r"`x / \(2 - x\)`.*cp.inv_pos"),
        (lambda x: cp.sqrt(cp.sum_squares(x) + 1), r"`sqrt\(.*cp.norm"),
        (lambda x: cp.sum(cp.log(1 + cp.exp(x))), r"cp.logistic"),
        (lambda x: x[0] * x[1], "quadratic in `x.0. . x.1.` is not convex"),
    ],
)
def test_a_term_without_a_dcp_form_is_named_with_a_spelling(write, said):
    x = cp.Variable(2, name="x")
    agent = cg.Agent(x, write(x), [x >= 0.1, x <= 1], name="ann")
    with pytest.raises(cg.MethodError, match=f"ann: .*{said}"):
        cg.Game([agent]).response_problem(agent)


def test_the_games_parameters_stay_parameters():
    x, wish, most = cp.Variable(), cp.Parameter(value=1.0), cp.Parameter(value=5.0)
    agent = cg.Agent(x, (x - wish) ** 2, [x <= most])
    problem = cg.Game([agent]).response_problem(agent)
    wish.value, most.value = 9.0, 4.0
    problem.solve(**TIGHT)
    assert x.value == pytest.approx(4)


def test_a_rewritten_problem_refuses_a_parameter_that_has_changed():
    x, slope = cp.Variable(), cp.Parameter(name="slope", value=2.0)
    agent = cg.Agent(x, x * (slope * x - 4))
    problem = cg.Game([agent]).response_problem(agent)
    problem.solve(**TIGHT)
    assert x.value == pytest.approx(1)
    slope.value = 1.0
    with pytest.raises(cg.ModelError, match="`slope` has changed"):
        problem.solve()


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ({"agent": 3, "aggregate": [0, 0]}, "numbered 0 to 2"),
        ({"agent": 0.5, "aggregate": [0, 0]}, "numbered 0 to 2"),
        ({}, "needs an aggregate"),
        ({"aggregate": cp.Parameter(3)}, r"shape \(2,\)"),
        ({"aggregate": cp.Variable(2)}, "numbers or a `cp.Parameter`"),
        ({"aggregate": [0, 0], "toll": [1, 2, 3, 4]}, "shape"),
    ],
)
def test_bad_requests(arguments, said):
    game, group = shoppers()
    with pytest.raises(cg.ModelError, match=said):
        game.response_problem(group, **arguments)


@pytest.mark.parametrize("battery", [False, True])
@pytest.mark.parametrize("solver", [None, "OSQP"])
def test_both_back_ends_respond_and_project_alike(battery, solver):
    model, random = charging(size=3, battery=battery), np.random.default_rng(0)
    aggregate, each = random.uniform(0, 1, 8), random.normal(size=(3, 8))
    literal = {"backend": "cvxpy", "solver": solver}
    for ask, given in [
        (model.game.best_response, (aggregate, each)),
        (model.game.project, (each,)),
    ]:
        assert_allclose(ask("cars", *given, **literal), ask("cars", *given), atol=1e-6)
    assert model.x.value is None


@pytest.fixture
def solves(monkeypatch):
    """The solver of each call to `Problem.solve`."""
    called, solve = [], cp.Problem.solve

    def counted(problem, solver, **options):
        called.append(solver)
        return solve(problem, solver, **options)

    monkeypatch.setattr(cp.Problem, "solve", counted)
    return called


@pytest.mark.parametrize(
    ("concept", "method", "solver"),
    [
        ("wardrop", "optimal_response", "CLARABEL"),
        ("wardrop", "asymmetric_projection", "OSQP"),
        ("nash", "asymmetric_projection", "CLARABEL"),
        ("nash", "extragradient", "SCS"),
        ("social", "auto", "CLARABEL"),
    ],
)
def test_the_papers_methods_run_on_problem_solve(concept, method, solver, solves):
    shape = {"size": 2, "hours": 4, "stiffness": 2.0, "limit": 0.2}
    model = charging(**shape)
    eq = model.game.solve(concept, method=method, backend="cvxpy", solver=solver)
    assert eq.converged and solves.count(solver) >= 2 * eq.primal_updates
    strategies, toll = exact(concept, **shape)
    assert toll.max() > 0.01
    assert_allclose(eq["cars"], strategies, atol=1e-4)
    assert_allclose(eq.toll("cars")[0], toll, atol=1e-3)


@pytest.mark.parametrize("method", ["optimal_response", "extragradient"])
def test_the_back_end_with_a_kink_a_cone_a_private_variable_and_weights(method):
    x, spare, total = cp.Variable(2), cp.Variable(), cg.Total(2)
    cost = cp.sum_squares(x - np.array([2, 0.1])) + cp.norm1(x) / 2 + total @ x / 4 + spare**2
    pair = cg.Population(x, cost, [cp.norm(x) <= 0.5 + spare], size=2, weight=[1, 2])
    game = cg.Game([pair], [total[0] <= 1.2])
    eq = game.solve("wardrop", method=method, backend="cvxpy", tol=1e-5)
    assert eq.converged
    assert_allclose(eq[pair], game.solve("wardrop")[pair], atol=1e-3)


def test_what_the_back_end_refuses():
    game, group = shoppers()
    with pytest.raises(cg.MethodError, match="no responses or projections"):
        game.solve("nash", method="newton", backend="cvxpy")
    with pytest.raises(cg.ModelError, match="'compiled' or 'cvxpy'"):
        game.project(group, 0, backend="jax")
    with pytest.raises(cg.ModelError, match="NO_SUCH"):
        cg.Coordinator(game, "nash", backend="cvxpy", solver="NO_SUCH")
    x, need = cp.Variable(2), cp.Parameter()
    round_ones = cg.Population(x, 0, [cp.norm(x) <= 1, x >= need], {need: [0, 5]}, name="cars")
    with pytest.raises(cg.MethodError, match="OSQP does not take"):
        cg.Game([round_ones]).project("cars", 0, backend="cvxpy", solver="OSQP")
    with pytest.raises(cg.InfeasibleError, match=r"cars\[1\]"):
        cg.Game([round_ones]).solve("nash", backend="cvxpy")
