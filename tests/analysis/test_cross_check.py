import cvxpy as cp
import numpy as np
import pytest

import cvxgame as cg

SIZE = 4


def commons(curvature=1.0):
    """Each agent's x is 1 / (curvature + k): k = 1 + 1/M for Nash, 1 for Wardrop, 2 for social."""
    sigma, x = cg.Average(), cp.Variable(bounds=[0, 2])
    return cg.Game([cg.Population(x, curvature / 2 * x**2 + (sigma - 1) * x, size=SIZE)])


def test_every_method_meets_the_central_solution():
    table = commons().cross_check("wardrop")
    assert len(table) == 6
    assert table.converged.all()
    assert list(table.index[table.reference]) == ["potential_problem"]
    assert table.distance.max() < 1e-4


def test_methods_that_do_not_apply_are_named_with_the_reason():
    table = commons().cross_check("nash", step="theory")
    assert "optimal_response" not in table.index
    assert "Wardrop" in table.attrs["skipped"]["optimal_response"]
    assert table.converged.all()


def test_a_run_that_stops_short_is_shown_as_such():
    table = commons().cross_check("wardrop", step=1e-3, max_iters=50)
    row = table.loc["asymmetric_projection"]
    assert not row.converged and row.rounds == 50
    assert row.distance > 0.1


def test_bad_options_are_raised():
    with pytest.raises(cg.ModelError, match="every method"):
        commons().cross_check("nash", method="newton")
    for call in (lambda **o: commons().cross_check("nash", **o), commons().compare):
        with pytest.raises(cg.ModelError, match="tol"):
            call(tol=-1)
        with pytest.raises(cg.ModelError, match="GUROBI"):
            call(solver="GUROBI")


def test_concepts_side_by_side():
    table = commons().compare(tol=1e-9)
    x = 1 / (1 + np.array([1 + 1 / SIZE, 1, 2]))
    costs = SIZE * (1.5 * x**2 - x)
    assert list(table.index) == ["nash", "wardrop", "social"]
    np.testing.assert_allclose(table.total_cost, costs, atol=1e-7)
    np.testing.assert_allclose(table.excess_cost, costs - costs[2], atol=1e-7)
    np.testing.assert_allclose(table.aggregate_distance, abs(x - x[0]), atol=1e-7)
    np.testing.assert_allclose(table.distance, abs(x - x[0]) * SIZE**0.5, atol=1e-7)
    # L2 / (alpha sqrt(M)) with L2 = R L_p = 2 and Nash's alpha = 1 + 1/M.
    assert table.distance_bound["wardrop"] == pytest.approx(2 / (1.25 * 2))
    assert table.distance_bound.drop("wardrop").isna().all()


def test_a_concept_that_the_method_cannot_solve_is_left_out():
    table = commons().compare(method="optimal_response")
    assert "nash" in table.attrs["skipped"]
    assert np.isnan(table.distance["wardrop"])
