import gc
import os
from pathlib import Path

import pytest

# The test processes already fill the cores, and their BLAS threads would only wait for each other.
os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_collection_finish():
    gc.freeze()  # so that the collector does not go through thousands of tests again and again


@pytest.fixture(autouse=True)
def paths_whatever_is_cached(monkeypatch):
    """Else the method of a small flow game would depend on the tests that ran before."""
    monkeypatch.setattr("cvxgame._methods.choice.loops_are_compiled", lambda: True)


@pytest.fixture(scope="session")
def data():
    """The folder of real data, which is no part of the repository."""
    folder = os.environ.get("CVXGAME_DATA")
    if not folder:
        pytest.skip("needs the real data: set CVXGAME_DATA to its folder")
    if not Path(folder).is_dir():
        pytest.fail(f"CVXGAME_DATA is {folder}, which is not a folder")
    return Path(folder).resolve()


@pytest.fixture(params=["sparse", "blocks"])
def back_end(request, monkeypatch):
    """Each back end of the KKT solver in turn, whatever the game's size."""
    from cvxgame._solvers.kkt import blocks

    for name in ("_WORTH_COMPILING", "_WORTH_USING"):
        monkeypatch.setattr(blocks, name, 1 if request.param == "blocks" else float("inf"))


@pytest.fixture
def no_handover(monkeypatch):
    """Each result must be by the first method that was tried, also if `auto` chose it."""
    from cvxgame import Coordinator

    result = Coordinator.result

    def checked(coordinator):
        assert not coordinator._handovers
        return result(coordinator)

    monkeypatch.setattr(Coordinator, "result", checked)
