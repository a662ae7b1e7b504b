import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

SCRIPT = Path(__file__).parents[2] / "examples" / "paper_figures.py"


def run(*arguments):
    command = [sys.executable, SCRIPT, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False)


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    folder = tmp_path_factory.mktemp("figures")
    done = run("--quick", "--out", folder)
    assert done.returncode == 0, done.stderr
    assert len(list(folder.glob("*.png"))) == 7
    return lambda number: pd.read_csv(next(folder.glob(f"paper-{number}-*.csv")))


def test_valley_filling_is_the_papers(table):
    night = table(1).set_index("hour")
    published = [0.4015, 0.5001, 0.5000, 0.5000, 0.5000, 0.4019, 0.2055]
    np.testing.assert_allclose(night.charge[list(range(1, 8))], published, atol=0.005)
    assert list(night.toll[night.toll > 1e-9].sort_values().index) == [2, 5, 3, 4]


@pytest.mark.parametrize("number", [2, 7])
def test_distances_are_under_their_bounds_and_fall(table, number):
    rows = table(number)
    for name in ("distance", "epsilon"):
        assert (rows[name] < rows[f"{name}_bound"]).all()
        assert rows[name].is_monotonic_decreasing


def test_each_algorithm_saves_one_kind_of_update(table):
    rows = table(3).set_index(["algorithm", "M"])
    first, second = rows.xs("Algorithm 1"), rows.xs("Algorithm 2")
    assert (first.dual < second.dual).all()
    assert (second.primal < first.primal).all()
    assert rows.largest_error.max() < 1e-2
    for counts in (first.primal, second.primal):
        assert counts.max() < 1.1 * counts.min()


def test_the_cap_moves_the_queue(table):
    free, detour, capped, crowded = table(6).itertuples()
    assert capped.share == pytest.approx(0.3 * free.share, abs=1e-5)
    assert capped.queue_seconds < free.queue_seconds
    assert crowded.queue_seconds > detour.queue_seconds


def test_missing_files_get_a_sentence(tmp_path):
    done = run("--oldenburg", tmp_path, "--out", tmp_path)
    assert done.returncode == 1
    assert "OL.cnode" in done.stderr and "Traceback" not in done.stderr
