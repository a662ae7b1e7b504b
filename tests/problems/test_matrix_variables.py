"""A population's expressions with a leading axis of agents, and the potentials made of them."""

import cvxpy as cp
import large_games
import numpy as np
import pytest
from atom_forms import FORMS, Views
from numpy.testing import assert_allclose

import cvxgame as cg
from cvxgame._problems.blocks import Crowd
from cvxgame._problems.evaluation import Evaluation
from cvxgame._problems.exact import ExactCones

TIGHT = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)
RANDOM = np.random.default_rng(0)


@pytest.mark.filterwarnings("ignore:conv is deprecated")
@pytest.mark.parametrize("name", [name for name in FORMS if not name.startswith("quantum")])
def test_every_atom_keeps_its_values_and_its_curvature(name):
    x, rows = cp.Variable(6), RANDOM.uniform(0.2, 1, (3, 6))
    for atom in (form(Views(x)) for form in FORMS[name]):
        group = cg.Population(x, cp.sum(atom), size=3)
        if not Crowd.suits(group):
            assert name in ("perspective", "suppfunc", "indicator")
            continue
        crowd = Crowd(group, "crowd", lambda _: None)
        given = {p: p.value for p in atom.parameters()}
        lifted = crowd.rows(atom)
        expected = [Evaluation({x: row, **given})(atom).ravel() for row in rows]
        assert_allclose(
            Evaluation({crowd.variables[0]: rows, **given})(lifted), expected, 1e-9, 1e-12
        )
        typed, lifted = ExactCones()(atom), ExactCones()(lifted)
        assert lifted.is_convex() >= typed.is_convex() and lifted.is_concave() >= typed.is_concave()


def assert_as_solved(game, concept):
    potential, eq = game.potential_problem(concept), game.solve(concept)
    potential.problem.solve("CLARABEL", **TIGHT)
    for group in game.groups:
        assert_allclose(potential[group].value, eq[group], atol=1e-4)
    return potential


def test_a_population_has_one_matrix_for_each_variable_at_any_size():
    x, wish, mean = cp.Variable(), cp.Parameter(), cg.Average()
    wishes = np.linspace(1, 2, 20_000)
    crowd = cg.Population(x, (x - wish) ** 2 + mean * x, [x >= 0], {wish: wishes})
    potential = cg.Game([crowd]).potential_problem("wardrop")
    assert sorted(v.size for v in potential.problem.variables()) == [1, 20_000]
    potential.problem.solve("CLARABEL")
    assert_allclose(potential[x].value, wishes - 0.5, atol=1e-4)


OWN = {
    "a matrix as data": lambda x, a, m: (cp.sum_squares(m @ cp.vec(x, order="C") - a), []),
    "a quadratic form as data": lambda x, a, m: (
        cp.quad_form(x[0], cp.psd_wrap((m.T @ m)[:2, :2])),
        [],
    ),
    "norms along an axis": lambda x, a, m: (cp.norm1(x[1]), [cp.norm(x, axis=0) <= a]),
    "an atom that loops": lambda x, a, m: (a * cp.pnorm(x[0], 3), [cp.sigma_max(x) <= a]),
    "a cone": lambda x, a, m: (0, [cp.SOC(a, x[:, 0])]),
    "a product that is convex": lambda x, a, m: (0, [x[0, 0] * (x[0, 0] + a) <= 0.3]),
}


@pytest.mark.parametrize("name", OWN)
def test_matrix_strategies_with_own_terms(name):
    x, a, m = cp.Variable((2, 2)), cp.Parameter(nonneg=True), cp.Parameter((3, 4))
    cost, rules = OWN[name](x, a, m)
    cost += cp.sum_squares(x - 1) + cp.sum(cp.multiply(cg.Average((2, 2)), x))
    data = {a: RANDOM.uniform(0.3, 1, 5), m: RANDOM.normal(size=(5, 3, 4))}
    used = {p for part in [cost, *rules] for p in part.parameters()}
    crowd = cg.Population(x, cost, rules, {p: rows for p, rows in data.items() if p in used})
    assert_as_solved(cg.Game([crowd], [crowd.sum(x[0]) <= 1.5]), "nash")


@pytest.mark.parametrize("concept", ["nash", "wardrop", "social"])
def test_several_aggregates_with_conduct_and_zones(concept):
    power, fuel = cg.Total(2), cg.Average()
    x, zone, wish = cp.Variable(nonneg=True), cp.Parameter(2), cp.Parameter()
    data = {zone: np.eye(2)[np.arange(300) % 2], wish: RANDOM.uniform(1, 3, 300)}
    cost = (x - wish) ** 2 + (zone @ power / 100 + 0.5 * fuel) * x + 0.1 * (fuel - wish)
    adds = {power: zone * x, fuel: x}
    homes = cg.Population(x, cost, data=data, adds=adds, conduct=RANDOM.random(300))
    y = cp.Variable(2)
    plant = cg.Agent(y, cp.sum_squares(y - 9) + power @ y / 100, adds={power: y}, conduct=0.5)
    potential = assert_as_solved(cg.Game([homes, plant], [fuel <= 0.9]), concept)
    assert len(potential.problem.variables()) == 3


def test_a_curved_price_in_each_zone():
    load, x, zone = cg.Total(3), cp.Variable(nonneg=True), cp.Parameter(3)
    cost = (x - 3) ** 2 + cp.sqrt(1 + zone @ load) * x
    homes = cg.Population(
        x, cost, data={zone: np.eye(3)[np.arange(250) % 7 % 3]}, adds={load: zone * x}
    )
    assert_as_solved(cg.Game([homes]), "wardrop")


@pytest.mark.parametrize("count", [2, 500])
def test_the_refusal_names_the_price_and_not_an_own_term(count):
    v, total = cp.Variable(4, name="v"), cg.Total(4)
    cost = cp.cumsum(total) @ v - (5 - v) @ v
    with pytest.raises(cg.MethodError, match=r"cumsum\(total\).*not symmetric"):
        cg.Game([cg.Population(v, cost, size=count)]).potential_problem("nash")


def test_one_price_of_many_differs():
    x, slope = cp.Variable(), cp.Parameter(name="slope")
    slopes = np.where(np.arange(500) == 333, 2.0, 1.0)
    crowd = cg.Population(x, x**2 + slope * cg.Average() * x, data={slope: slopes})
    with pytest.raises(cg.MethodError, match=r"slope \* average.*a price that differs"):
        cg.Game([crowd]).potential_problem("wardrop")


@pytest.mark.parametrize("seed", range(6))
def test_large_games_agree_with_their_potentials_by_hand(seed):
    built = large_games.draw(seed).build()
    assert built.error(built.game.solve(built.drawn.concept)) < large_games.WRONG
