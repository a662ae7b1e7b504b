"""A run that stops short names a cause that is true."""

import clarabel
import cvxpy as cp
import numpy as np
import pytest

import cvxgame as cg
from cvxgame import _coordinator


def short_run(slopes, monkeypatch):
    monkeypatch.setattr(_coordinator, "_MANY_ROUNDS", 3)
    x = cp.Variable(2, bounds=[-9, 9])
    cost = cp.sum_squares(x - np.array([1, 2])) + (np.array(slopes) @ cg.Total(2)) @ x
    with pytest.warns(cg.ConvergenceWarning):
        game = cg.Game([cg.Population(x, cost, size=3)])
        return game.solve("wardrop", method="extragradient", step=1e-6).status


@pytest.mark.parametrize("slopes", [[[2, 1], [1, 2]], [[0, 5], [-5, 0]]])
def test_monotonicity_is_not_blamed_in_a_monotone_game(slopes, monkeypatch):
    status = short_run(slopes, monkeypatch)
    assert "not be monotone" not in status and "a step that is too small" in status


def test_it_is_in_another(monkeypatch):
    assert "may not be monotone" in short_run([[0, 9], [1, 0]], monkeypatch)


class PanicException(BaseException):
    """Like Rust's, which has no importable class."""


@pytest.mark.parametrize("method", ["newton", "central", "potential"])
@pytest.mark.parametrize("failing", [0, 3])
def test_a_panic_in_clarabel_is_a_failed_solve(method, failing, monkeypatch):
    made, real = [], clarabel.DefaultSolver

    class Panicking:
        def __init__(self, *given):
            self._solver = real(*given)

        def __getattr__(self, name):
            return getattr(self._solver, name)

        def solve(self):
            made.append(self)
            if len(made) == failing + 1:
                raise PanicException("attempt to divide by zero")
            return self._solver.solve()

    x = cp.Variable(2)
    crowd = cg.Population(x, (cg.Total(2) - np.array([30, 40])) @ x, [cp.norm(x) <= 1], size=5)
    game = cg.Game([crowd])
    monkeypatch.setattr(clarabel, "DefaultSolver", Panicking)
    eq = game.solve("wardrop", method=method)
    assert made
    np.testing.assert_allclose(eq.aggregate, [3, 4], atol=1e-5)
