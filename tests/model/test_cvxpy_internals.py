"""What cvxgame assumes of CVXPY's private names, so that a new release fails here first."""

import ast
import re
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import cvxgame as cg
from cvxgame._model import atom_types, internals

SOURCES = sorted((Path(__file__).parents[2] / "cvxgame").rglob("*.py"))
x = cp.Variable(3)


def test_only_one_module_imports_from_inside_cvxpy():
    inside = re.compile(r"^\s*(?:from cvxpy\b|import cvxpy\.)|cp\.(?:atoms|constraints)\.", re.M)
    assert [path.name for path in SOURCES if inside.search(path.read_text())] == ["internals.py"]


def test_no_atom_is_compared_with_a_name_that_may_become_a_function():
    for path in SOURCES:
        nodes = list(ast.walk(ast.parse(path.read_text())))
        called = {node.func for node in nodes if isinstance(node, ast.Call)}
        names = {
            node.attr
            for node in nodes
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "cp"
            if node not in called
        }
        assert not [n for n in names if isinstance(getattr(atom_types, n, None), type)], path


def test_each_instance_is_of_the_atom_that_its_name_says():
    found = {n: kind for n, kind in vars(atom_types).items() if isinstance(kind, type)}
    for name, kind in (found | atom_types.NLP).items():
        assert kind.__name__.lower() in (name.lower(), f"{name}atom")


def test_the_classes():
    assert isinstance(cp.exp(x), internals.Elementwise)
    assert isinstance(cp.sum(x), internals.Atom)
    assert (type(x <= 1), type(x == 1)) == (internals.Inequality, internals.Equality)
    assert internals.indicator([x >= 0]).is_convex()
    assert internals.wraps.nonneg_wrap(x).is_nonneg()
    inner = cp.Problem(cp.Minimize(cp.sum_squares(x - cp.Variable(3))))
    assert type(cp.transforms.partial_optimize.partial_optimize(inner, [x])) is (
        internals.PartialProblem
    )


def test_an_atoms_cone():
    context = internals.SolverInfo(cp.CLARABEL, frozenset({cp.NonNeg}))
    level, rows = internals.CANON_METHODS[atom_types.abs](cp.abs(x), [x], solver_context=context)
    assert cp.Problem(cp.Minimize(cp.sum(level)), [*rows, x == -2]).solve() == pytest.approx(6)


def test_the_domain_is_the_atoms_own():
    assert len(internals.domain(cp.log(cp.sqrt(x)))) == 1


def test_settings_tell_atoms_apart_but_not_their_instances():
    first, second, other = (internals.held_settings(cp.sum_largest(x, k)) for k in (1, 1, 2))
    assert first == second != other
    assert internals.held_settings(x <= 1) == internals.held_settings(x <= 2)


def test_the_weighted_entries_of_a_geometric_mean():
    assert np.arange(3)[internals.weighted_entries(cp.geo_mean(x, [1, 0, 2]))].tolist() == [0, 2]


def test_the_support_function_of_an_atom():
    function = cp.suppfunc(x, [x <= 1])
    assert internals.support_function(function(cp.Variable(3))) is function


def test_a_parameters_stored_value():
    assert internals.stored_value(cp.Parameter(value=2.0)) == 2
    assert internals.stored_value(cp.Parameter()) is None


def test_osqps_own_result():
    (problem := cp.Problem(cp.Minimize(cp.sum_squares(x - 1)))).solve("OSQP")
    assert internals.take_osqp_result(problem).info.status == "solved"
    assert internals.take_osqp_result(problem) is None


def test_a_strategy_without_entries_is_refused():
    with pytest.raises(cg.ModelError, match="no entries"):
        cg.Agent(cp.Variable(0), 0)
