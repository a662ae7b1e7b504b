"""Every atom means what CVXPY says, wherever it stands, or is refused by name."""

import importlib
import pkgutil
import re
import warnings
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from atom_forms import FORMS, Views
from cvxpy.atoms.atom import Atom
from numpy.testing import assert_allclose

import cvxgame as cg
from cvxgame._model.atoms import exponent, nodes

pytestmark = pytest.mark.filterwarnings("ignore:conv is deprecated")

WISH = np.array([0.92, 0.41, 0.73, 0.33, 0.84, 0.62])
CASES = {f"{name}-{k}": form for name, forms in FORMS.items() for k, form in enumerate(forms)}
# Base classes, an atom that only CVXPY's reductions make, and atoms that ask for special variables.
NO_FORM = {
    "AffAtom", "AxisAtom", "BinaryOperator", "Elementwise", "UnaryOperator", "Wrap",
    "SymbolicQuadForm", "LogicExpression", "_NaryLogicExpression", "And", "Not", "Or", "Xor",
    "gmatmul",
}  # fmt: skip
# What CVXPY solves and cvxgame refuses, as docs/modelling.md lists.
OWN_ONLY = {"dotsort-1", "indicator-0", "perspective-0", "suppfunc-0"}
# CVXPY has no exact cone for these, when all numbers are real.
NO_CONE = (cp.real, cp.imag, cp.quantum_rel_entr)


def subclasses(kind):
    return {found for sub in kind.__subclasses__() for found in {sub, *subclasses(sub)}}


def test_the_list_has_every_atom():
    for module in pkgutil.walk_packages(cp.atoms.__path__, "cvxpy.atoms."):
        importlib.import_module(module.name)
    used = {type(n) for form in CASES.values() for n in nodes(form(Views(cp.Variable(6))))}
    classes = {kind for kind in subclasses(Atom) if kind.__module__.startswith("cvxpy.")}
    assert {kind.__name__ for kind in classes - used} == NO_FORM
    exported = {name for name, held in vars(cp.atoms).items() if callable(held)}
    assert not exported - set(FORMS) - NO_FORM - {kind.__name__ for kind in used}


def test_logic_is_refused_for_its_variables():
    on = cp.Variable(2, boolean=True, name="on")
    with pytest.raises(cg.ModelError, match="`on`"):
        cg.Agent(on, cp.sum(cp.logic.And(on, cp.logic.Not(on))))


@pytest.mark.skipif("atan" not in FORMS, reason="the form came with CVXPY 1.10")
def test_the_perspective_of_huber_is_refused_with_a_parameter_as_its_width():
    x, width = cp.Variable(2), cp.Parameter(nonneg=True, value=1.0)
    cost = cp.huber(x[0] - width, width, t=x[1]) + x[1]
    with pytest.raises(cg.ModelError, match="Use numbers"):
        cg.Game([cg.Population(x, cost, data={width: [0.5, 2.0]})])


def test_huber_with_a_width_of_zero_or_infinity_for_one_agent():
    x, width, widths = cp.Variable(), cp.Parameter(nonneg=True), np.full(40, 0.5)
    widths[[7, 13]] = 0.0, np.inf
    cost = (x - 3) ** 2 + cp.huber(cg.Average(), width) * x
    eq = cg.Game([cg.Population(x, cost, data={width: widths})]).solve("wardrop")
    mean = eq.aggregate.item()
    assert mean > 0.5
    assert_allclose(eq["population"][[0, 7, 13]], 3 - np.array([mean - 0.25, 0, mean**2]) / 2)


def test_a_geometric_product_is_refused():
    x = cp.Variable(2, pos=True)
    agent = cg.Agent(x, cp.sum(cp.gmatmul(-np.eye(2), x)) + np.array([1, 4]) @ x)
    with pytest.raises(cg.ModelError, match="`gmatmul"):
        cg.Game([agent])


@pytest.mark.parametrize("norm", [cp.norm1, cp.norm_inf])
def test_a_norm_keeps_its_dimensions_though_cvxpys_cones_do_not(norm):
    x = cp.Variable((2, 1))
    agent = cg.Agent(x, cp.sum_squares(x - 5), [norm(x, axis=1, keepdims=True) <= np.c_[[1, 2]]])
    game = cg.Game([agent])
    eq = game.solve("nash")
    assert_allclose(eq[agent], [[1], [2]], atol=1e-6)
    assert game.verify(eq).ok
    game.response_problem(agent).solve()
    assert_allclose(x.value, [[1], [2]], atol=1e-4)


def scalar(name, x):
    """The atom's entries with unlike weights, and a sign that makes it convex if any does."""
    atom = cp.vec(CASES[name](Views(x)), order="C")
    weights = np.random.default_rng(1).uniform(0.2, 1, atom.shape) / atom.size**0.5
    return cp.sum(cp.multiply(-weights if atom.is_concave() else weights, atom))


@cache
def template(name):
    x = cp.Variable(6)
    return x, scalar(name, x)


def value(name, point):
    x, expression = template(name)
    x.value = point
    for private in set(expression.variables()) - {x}:
        private.value = np.linalg.norm(point)  # where the perspective is least
    return float(expression.value)


def slope(name, point, step=1e-4):
    moves = step * np.eye(6)
    return np.array([value(name, point + m) - value(name, point - m) for m in moves]) / (2 * step)


def by_cvxpy(x, cost, constraints):
    """None if CVXPY does not take the problem."""
    problem = cp.Problem(cp.Minimize(cost), constraints)
    inside = [node for part in [cost, *constraints] for node in nodes(part)]
    if not problem.is_dcp() or any(type(n) in NO_CONE or exponent(n) == 0 for n in inside):
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, ignore_dpp=True)
    assert problem.status.startswith("optimal")
    return x.value.copy()


def solved(name, declare, may_refuse):
    """The Nash equilibrium, which the certificate accepts; or None after a refusal by name."""
    try:
        game = declare()
        eq = game.solve("nash", tol=1e-7)
    except cg.ModelError as error:
        if not may_refuse or "disagree" in str(error):
            raise
        atom = name.partition("-")[0]
        spelled = {"diff_pos": "one_minus_pos", "resolvent": "eye_minus_inv", "divide": " / "}
        spelled |= {"matmul": " @ ", "multiply": r" \* "}
        assert re.search(spelled.get(atom, atom), str(error)), error
        return None
    assert eq.converged, eq.status
    if name.endswith("-0"):  # `converged` includes all of the certificate but CVXPY's own solves
        certificate = game.verify(eq)
        assert certificate.ok, certificate.reason
    return eq[eq.names[0]][0]


def box(x):
    return [x >= 0.2, x <= 1]


@pytest.mark.parametrize("name", CASES)
def test_in_a_price(name):
    x, sigma, weight = cp.Variable(6), cg.Average(6), 0.004

    def declare():
        cost = cp.sum_squares(x - WISH) + weight * scalar(name, sigma) * cp.sum(x)
        return cg.Game([cg.Population(x, cost, box(x), size=2)])

    found = solved(name, declare, name in OWN_ONLY or name.startswith("quantum"))
    if found is not None:
        price = value(name, found) + found.sum() * slope(name, found) / 2
        assert_allclose(2 * (WISH - found) / weight, price, atol=2e-4, rtol=2e-4)


@pytest.mark.parametrize("name", CASES)
def test_in_a_cost(name):
    x, weight = cp.Variable(6), 0.03
    cost = cp.sum_squares(x - WISH) + weight * scalar(name, x)
    expected = by_cvxpy(x, cost, box(x))
    found = solved(
        name, lambda: cg.Game([cg.Population(x, cost, box(x), size=2)]), expected is None
    )
    if expected is not None:
        assert_allclose(found, expected, atol=5e-5)
    elif found is not None:
        assert_allclose(2 * (WISH - found) / weight, slope(name, found), atol=1e-4, rtol=1e-4)


@cache
def limited(name):
    """A level that binds, and CVXPY's answer under it."""
    x, downhill = cp.Variable(6), slope(name, WISH)
    level = value(name, WISH - 0.05 * downhill / (np.abs(downhill).max() or 1))
    return level, by_cvxpy(x, cp.sum_squares(x - WISH), [*box(x), scalar(name, x) <= level])


@pytest.mark.parametrize(
    ("name", "place"),
    [(name, place) for name in CASES for place in ("constraint", "coupling")]
    + [(f"{name}-0", "sum") for name in FORMS],  # which is compiled as an own constraint is
)
def test_in_a_limit(name, place):
    x, sigma = cp.Variable(6), cg.Average(6)
    cost, (level, expected) = cp.sum_squares(x - WISH), limited(name)

    def declare():
        if place == "constraint":
            return cg.Game([cg.Population(x, cost, [*box(x), scalar(name, x) <= level], size=2)])
        group = cg.Population(x, cost, box(x), size=2)
        shared = scalar(name, sigma) if place == "coupling" else group.sum(scalar(name, x)) / 2
        return cg.Game([group], [shared <= level])

    found = solved(name, declare, expected is None or (name in OWN_ONLY and place != "constraint"))
    if found is not None and expected is not None:
        assert_allclose(found, expected, atol=5e-5)
    elif found is not None:  # convex though not DCP: the move from the wish is normal to the limit
        normal = slope(name, found)
        assert value(name, found) == pytest.approx(level, abs=1e-6)
        along = (WISH - found) @ normal / (normal @ normal or 1)
        assert_allclose(WISH - found, along * normal, atol=1e-5)


def test_a_parameter_in_a_support_function():
    x, y, center = cp.Variable(2), cp.Variable(2), cp.Parameter(2, value=[1.0, 2.0])
    game = cg.Game([cg.Agent(x, cp.suppfunc(y, [cp.norm(y) <= 1])(x - center))])
    assert game.solve("nash")[x] == pytest.approx([1, 2], abs=1e-5)
