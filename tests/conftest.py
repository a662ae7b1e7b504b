import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of real data, which is no part of the repository."""
    folder = os.environ.get("CVXGAME_DATA")
    if not folder:
        pytest.skip("needs the real data: set CVXGAME_DATA to its folder")
    if not Path(folder).is_dir():
        pytest.fail(f"CVXGAME_DATA is {folder}, which is not a folder")
    return Path(folder).resolve()
