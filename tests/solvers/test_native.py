"""Compiled loops: that they mean what their Python says, and that their cache can be trusted."""

import os
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from interpreted import interpret_loops

import cvxgame as cg
from cvxgame._solvers.kkt import packs
from cvxgame._solvers.native.loop import Loop

SCRIPT = """
import sys
import numpy as np
from cvxgame._solvers.native.lanes import Vectors, subroutine
from cvxgame._solvers.native.loop import Loop

FACTOR = float(sys.argv[1])

@subroutine
def scaled(row):
    return FACTOR * row

@Loop
def scale(rows: Vectors) -> None:
    for k in range(len(rows)):
        rows[k] = scaled(rows[k])

scale(rows := np.ones((3, 8)))
print(rows.sum(), "numba" in sys.modules)
"""


def run(folder, factor, **environment):
    (folder / "loop.py").write_text(SCRIPT)
    kept = {k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    command = [sys.executable, folder / "loop.py", str(factor)]
    done = subprocess.run(command, env=kept | environment, capture_output=True, text=True)
    assert not done.returncode, done.stderr
    return done.stdout.split()


def test_a_cached_loop_needs_no_numba_unless_it_is_damaged_or_out_of_date(tmp_path):
    assert run(tmp_path, 2) == ["48.0", "True"]
    assert run(tmp_path, 2) == ["48.0", "False"]
    assert run(tmp_path, 3) == ["72.0", "True"]
    (cached,) = tmp_path.glob("__pycache__/*.o")
    cached.write_bytes(cached.read_bytes()[:-100])
    assert run(tmp_path, 3, NUMBA_DISABLE_JIT="1") == ["72.0", "True"]


def test_loops_are_compiled_where_no_cache_can_be_written(tmp_path):
    """Plain files stand where the folders would go, which stops root too."""
    for name in ("__pycache__", "home"):
        (tmp_path / name).touch()
    assert run(tmp_path, 2, HOME=str(tmp_path / "home")) == ["48.0", "True"]


@pytest.mark.parametrize("keys", [np.zeros(4, np.int64), np.zeros(8, np.int32)[::2]])
def test_an_array_of_another_kind_never_reaches_the_machine_code(keys):
    with pytest.raises(TypeError, match="contiguous"):
        packs._counting_sort(keys, np.zeros(3, np.int32), np.zeros(4, np.int32))


@pytest.mark.parametrize("method", ["interior", "newton"])
def test_no_loop_leaves_its_arrays_and_each_agrees_with_its_python(monkeypatch, method):
    """Eleven agents fill one pack and part of another, and their sets differ in size."""
    monkeypatch.setattr("cvxgame._solvers.kkt.blocks._WORTH_USING", 0)
    monkeypatch.setattr("cvxgame._solvers.kernels.box._WORTH_USING", 0)
    monkeypatch.setattr(Loop, "is_compiled", True)
    mean, x, rate = cg.Average(3), cp.Variable(3), cp.Parameter(3)
    rates = np.r_[np.linspace(1, 2, 27).reshape(9, 3), [[0, 2, 2], [0, np.inf, 3]]]
    cost = cp.sqrt(np.array([1, 3, 2]) + mean) @ x + 0.1 * cp.sum_squares(x)
    cars = cg.Population(x, cost, [x >= 0, x <= rate, cp.sum(x) >= 2], {rate: rates})
    game = cg.Game([cars], [mean <= 0.9])
    compiled = game.solve("nash", method=method)
    interpret_loops(monkeypatch)
    interpreted = game.solve("nash", method=method)
    assert interpreted.iterations == compiled.iterations
    np.testing.assert_allclose(interpreted[x], compiled[x], atol=1e-10)
    np.testing.assert_allclose(compiled[x], game.solve("nash", method="central")[x], atol=1e-6)
