"""The loop: stepping, counting, stopping and showing progress."""

import _thread
import threading
import time
import warnings
from itertools import islice, pairwise

import numpy as np
import pytest
from charging import charging, exact

import cvxgame as cg

METHODS = ["newton", "optimal_response", "asymmetric_projection", "extragradient"]
NEVER_ENDS = {"method": "extragradient", "step": 1e-9, "max_iters": 10**9}


@pytest.fixture(scope="module")
def game():
    return charging().game


@pytest.mark.parametrize("method", METHODS)
def test_stepping_gives_the_rounds_that_solve_records(game, method):
    coordinator = cg.Coordinator(game, "wardrop", method=method)
    rounds = list(coordinator)
    stepped, solved = coordinator.result(), game.solve("wardrop", method=method)
    assert stepped.converged
    assert all(isinstance(record, cg.Round) for record in rounds)
    assert [r.residual for r in rounds] == [r.residual for r in solved.history]
    np.testing.assert_array_equal(stepped["cars"], solved["cars"])
    assert stepped.iterations == len(rounds)
    assert stepped.residual == rounds[-1].residual <= 1e-6
    np.testing.assert_allclose(rounds[-1].aggregate, stepped["cars"].mean(axis=0), atol=1e-12)
    np.testing.assert_allclose(rounds[-1].multipliers, stepped.multiplier("cap"))
    for before, after in pairwise(rounds):
        assert after.index == before.index + 1
        assert after.primal_updates > before.primal_updates
        assert after.dual_updates >= before.dual_updates
        assert after.seconds >= before.seconds
        assert (after.multipliers >= 0).all()
    assert list(coordinator) == []


def test_updates_are_counted_as_in_the_paper(game):
    def added(method):
        eq = game.solve("wardrop", method=method)
        return eq.primal_updates / eq.dual_updates

    assert added("optimal_response") > 2
    assert 1 <= added("asymmetric_projection") < 1.5
    assert added("extragradient") >= 1


@pytest.mark.filterwarnings("ignore::cvxgame.ConvergenceWarning")
@pytest.mark.parametrize("method", METHODS)
def test_a_run_can_be_paused_looked_at_and_resumed(game, method):
    coordinator = cg.Coordinator(game, "wardrop", method=method)
    assert len(list(islice(coordinator, 2))) == 2
    early = coordinator.result()
    kept = early["cars"].copy()
    assert not early.converged
    final = coordinator.run()
    assert final.converged
    assert early.iterations == 2
    np.testing.assert_array_equal(early["cars"], kept)
    np.testing.assert_allclose(final["cars"], exact("wardrop")[0], atol=1e-4)


@pytest.mark.filterwarnings("ignore::cvxgame.ConvergenceWarning")
def test_a_result_before_the_first_round(game):
    eq = cg.Coordinator(game, "nash", method="extragradient").result()
    assert (eq.converged, eq.iterations, eq["cars"].shape) == (False, 0, (6, 8))


def test_two_coordinators_of_one_game_do_not_meet(game):
    nash, wardrop = (cg.Coordinator(game, c, method="newton") for c in ("nash", "wardrop"))
    list(zip(nash, wardrop, strict=False))
    np.testing.assert_allclose(nash.run()["cars"], exact("nash")[0], atol=1e-4)
    np.testing.assert_allclose(wardrop.run()["cars"], exact("wardrop")[0], atol=1e-4)


def test_a_run_keeps_the_parameter_values_that_it_began_with():
    model = charging()
    coordinator = cg.Coordinator(model.game, "nash", method="newton")
    next(iter(coordinator))
    model.limit.value = 5
    np.testing.assert_allclose(coordinator.run()["cars"], exact("nash")[0], atol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_max_iters_returns_the_last_point_with_one_warning(game, method):
    with pytest.warns(cg.ConvergenceWarning, match="max_iters") as caught:
        eq = game.solve("wardrop", method=method, max_iters=2)
    assert [warning.filename for warning in caught] == [__file__]
    assert (eq.converged, eq.iterations) == (False, 2)
    assert "max_iters" in eq.status
    assert eq.residual > 1e-6
    assert "NOT converged" in str(eq)
    assert not game.verify(eq).ok


def test_time_limit_returns_the_last_point(game):
    with pytest.warns(cg.ConvergenceWarning, match="time.limit"):
        eq = game.solve("nash", time_limit=0.01, **NEVER_ENDS)
    assert not eq.converged
    assert np.isfinite(eq["cars"]).all()


def test_time_spent_between_rounds_is_not_the_solvers(game):
    coordinator = cg.Coordinator(game, "nash", method="newton")
    next(iter(coordinator))
    started = time.perf_counter()
    time.sleep(0.2)
    before, record = coordinator.result().history[-1], next(iter(coordinator))
    assert record.seconds - before.seconds <= time.perf_counter() - started - 0.19


@pytest.mark.parametrize("delay", [0.11, 0.17])
def test_ctrl_c_returns_the_last_whole_round(game, delay):
    coordinator = cg.Coordinator(game, "nash", time_limit=30, **NEVER_ENDS)
    next(iter(coordinator))
    timer = threading.Timer(delay, _thread.interrupt_main)
    with pytest.warns(cg.ConvergenceWarning, match="(?i)interrupt"):
        timer.start()
        try:
            eq = coordinator.run()
        except KeyboardInterrupt:
            pytest.fail("Ctrl-C lost the last point")
        finally:
            timer.cancel()
    assert not eq.converged
    np.testing.assert_allclose(eq.aggregate, eq["cars"].mean(axis=0), atol=1e-12)
    np.testing.assert_array_equal(eq.aggregate, eq.history[-1].aggregate)


def test_the_papers_stopping_rule_is_not_called_convergence(game):
    with pytest.warns(cg.ConvergenceWarning):
        eq = game.solve("nash", stop="change", tol=1e-4, **NEVER_ENDS)
    assert not eq.converged
    assert eq.iterations < 5


def test_too_long_a_step_is_not_called_convergence(game):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        eq = game.solve("nash", method="asymmetric_projection", step=50, max_iters=200)
    assert not eq.converged
    assert [warning.category for warning in caught] == [cg.ConvergenceWarning]


@pytest.mark.parametrize("solver", [None, "CLARABEL", "OSQP"])
def test_a_solve_is_silent(game, solver, capfd):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        game.solve("nash", solver=solver)
    assert capfd.readouterr() == ("", "")


def test_verbose_shows_progress_and_leaves_standard_output_alone(game, capfd):
    game.solve("nash", method="newton", verbose=True)
    shown = capfd.readouterr()
    assert "residual" in shown.err
    assert shown.out == ""


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "admm"}, "one of .*newton"),
        ({"solver": "SCS"}, "CLARABEL.*OSQP"),
        ({"tol": 0}, "`tol` must be a positive"),
        ({"tol": float("nan")}, "`tol` must be a positive"),
        ({"tol": "1e-6"}, "`tol` must be a positive"),
        ({"max_iters": -1}, "`max_iters`"),
        ({"time_limit": -1}, "`time_limit`"),
        ({"stop": "never"}, "'residual' or 'change'"),
        ({"method": "extragradient", "step": -1}, "`step`"),
        ({"method": "newton", "step": 0.1}, "`step` does not apply"),
        ({"method": "optimal_response", "inner_weight": 2}, "at most 1"),
        ({"start": np.zeros((6, 8))}, "`start`"),
    ],
)
def test_bad_options(game, options, message):
    with pytest.raises(cg.GameError, match=message):
        game.solve("wardrop", **options)


def test_an_unknown_concept(game):
    with pytest.raises(cg.ModelError, match="'nash', 'wardrop' or 'social'"):
        game.solve("stackelberg")


def test_a_start_from_a_game_of_another_size(game):
    eq = game.solve("nash", start=charging(size=3).game.solve("nash"))
    assert eq.aggregate == pytest.approx(game.solve("nash").aggregate, abs=1e-5)
