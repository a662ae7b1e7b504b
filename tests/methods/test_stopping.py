"""Stops are tested by what gets done after them, and not by the clock."""

import itertools
import os
import signal
import threading
import time
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from cvxgame.models import route
from numpy.testing import assert_allclose

import cvxgame as cg
from cvxgame import _coordinator
from cvxgame._base import child, memory, stopping
from cvxgame._executors.threads import ThreadExecutor
from cvxgame._solvers import engines

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals")
pytestmark = pytest.mark.filterwarnings("ignore::cvxgame.ConvergenceWarning")


@pytest.fixture
def ctrl_c():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield partial(os.kill, os.getpid(), signal.SIGINT)
    signal.signal(signal.SIGINT, before)


def ramped(size, needs_clarabel=False):
    sigma, x, need = cg.Average(24, name="mean"), cp.Variable(24), cp.Parameter()
    limits = [x >= 0, cp.sum(x) >= need, cp.abs(cp.diff(x)) <= 0.3]
    limits += [cp.exp(x[0]) + x[1] <= 9] * needs_clarabel
    cost = (np.arange(24) / 9 + sigma) @ x + cp.sum_squares(x)
    cars = cg.Population(x, cost, limits, {need: np.linspace(2, 8, size)}, name="cars")
    return cg.Game([cars], {"cap": sigma <= 0.5})


@posix
def test_ctrl_c_reaches_batches_at_work_in_threads(ctrl_c):
    def endless(presses):
        presses and ctrl_c()
        while True:
            stopping.checkpoint()
            time.sleep(0.01)

    with pytest.raises(KeyboardInterrupt):
        ThreadExecutor([False, True], endless, threads=2)


@pytest.mark.parametrize("run", [stopping.aside, child.apart])
def test_native_code_is_not_waited_for(run):
    release = threading.Event()
    call = release.wait if run is stopping.aside else partial(time.sleep, 1e6)
    with pytest.raises(stopping.OutOfTime):
        stopping.within(0.01, partial(run, call))
    release.set()


def test_a_solve_in_another_process_gives_the_same_answer(monkeypatch):
    game = ramped(3, needs_clarabel=True)
    expected = game.solve("nash", method="newton")["cars"]
    calls = iter([child.apart])
    monkeypatch.setattr(engines, "_LONG_SET_UP", 600)
    monkeypatch.setattr(engines, "apart", lambda run: next(calls, stopping.aside)(run))
    assert_allclose(game.solve("nash", method="central")["cars"], expected, atol=1e-6)
    assert next(calls, None) is None


def test_clarabel_stops_in_the_middle_of_a_solve(monkeypatch):
    asked = []

    def is_due():
        asked.append(True)
        stopping._watches.get()[0].halt()
        return True

    monkeypatch.setattr(engines, "is_due", is_due)
    eq = ramped(60, needs_clarabel=True).solve("nash", method="central")
    assert (eq.status, len(asked)) == ("time_limit reached", 1)


def test_a_run_without_time_for_a_start_has_no_numbers(monkeypatch, tmp_path):
    monkeypatch.setattr(_coordinator, "_GRACE", 0.0)
    game = ramped(3)
    with pytest.warns(cg.ConvergenceWarning, match="no start was found in time"):
        eq = game.solve("nash", time_limit=1e-9)
    assert (eq.converged, eq.status, eq["cars"].shape) == (False, "time_limit reached", (3, 24))
    eq.save(tmp_path / "result.npz")
    for found in (eq, cg.load(tmp_path / "result.npz")):
        assert np.isnan([found["cars"][0], found["mean"], found.multiplier("cap")]).all()
    assert "time_limit reached" in repr(eq)
    assert game.solve("nash", start=eq).converged


@posix
@pytest.mark.parametrize("backend", ["compiled", "cvxpy"])
def test_ctrl_c_that_osqp_catches_is_passed_on(monkeypatch, backend):
    import osqp

    def interrupted(self, *args, solve=osqp.OSQP.solve, **options):
        result = solve(self, *args, **options)
        result.info.status, result.info.status_val = "interrupted", osqp.SolverStatus.OSQP_SIGINT
        return result

    monkeypatch.setattr(osqp.OSQP, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        ramped(2).project("cars", np.zeros((2, 24)), solver="OSQP", backend=backend)


@posix
def test_ctrl_c_still_works_after_osqp_in_threads(ctrl_c):
    ramped(900).solve("nash", solver="OSQP", max_iters=1)
    with pytest.raises(KeyboardInterrupt):
        ctrl_c()
        time.sleep(1)


def test_a_game_that_cannot_fit_is_refused_with_an_estimate(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 2e9)
    sigma, x = cg.Average(), cp.Variable()
    game = cg.Game([cg.Population(x, (x - 3) ** 2 + sigma * x, size=10**9)])
    with pytest.raises(cg.GameError, match=r"at least 56.0 GB.* may have 2.0 GB.*Dask") as error:
        game.solve("nash")
    assert isinstance(error.value, MemoryError)


@pytest.mark.parametrize(("method", "places"), [("newton", range(12, 36)), ("paths", range(5, 14))])
def test_a_stop_anywhere_gives_one_whole_point(monkeypatch, method, places):
    town = route.generate_town(2)
    game = route.RouteChoice(town, route.random_drivers(town, 3), peak=9).game
    seconds_left = stopping.seconds_left

    def stopped_at(look):
        looks = itertools.count()

        def left():
            if next(looks) == look:
                stopping._watches.get()[0].halt()
            return seconds_left()

        monkeypatch.setattr(stopping, "seconds_left", left)
        return game.solve("wardrop", method=method)

    for look in places:
        eq = stopped_at(look)
        assert eq.status == "time_limit reached"
        assert_allclose(eq["drivers"].mean(axis=0), eq.aggregate, atol=1e-12)
