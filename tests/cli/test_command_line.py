import csv
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from cvxgame.models import ev
from numpy.testing import assert_allclose

import cvxgame as cg
from cvxgame.cli._main import main

CHARGES = """id,site,start,end,kwh
=1+1,@north,2024-03-14 22:00,2024-03-15 06:00,16
-2+3,@north,2024-03-14 23:00,2024-03-15 07:00,8
Zoë,south,2024-03-15 08:00,2024-03-15 12:00,4
lost,south,2024-03-15 08:00,,4
"""
TWO_TARGETS = """import cvxpy as cp
import cvxgame as cg

print("declaring")
x, y = cp.Variable(), cp.Variable()
agents = [cg.Agent(x, (x - 1) ** 2, name="../a"), cg.Agent(y, (y - 0.5) ** 2, name="$b^$")]
game = cg.Game(agents, coupling=[x + y <= 1])
if __name__ == "__main__":
    raise SystemExit("run as a script")
"""


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("CVXGAME_DEBUG", raising=False)
    (tmp_path / "charges.csv").write_text(CHARGES, encoding="utf-8")
    (tmp_path / "model.py").write_text(TWO_TARGETS)

    def run(line, *more):
        status = main([*line.split(), *map(str, more)])
        return (status, *capsys.readouterr())

    return run


@pytest.fixture
def solved(run):
    def solved(line, *more):
        status, out, err = run(line, *more, "--json")
        assert status == 0, err
        return json.loads(out)

    return solved


def test_the_default_run_is_figure_1(solved):
    result = solved("ev")
    assert (result["converged"], result["concept"], result["agents"]) == (True, "nash", 100)
    assert result["certificate"]["ok"] is True
    assert {"method", "seconds"} <= result.keys()
    assert_allclose(result["aggregate"][:9], [0, 0.4, 0.5, 0.5, 0.5, 0.5, 0.4, 0.2, 0], atol=0.01)
    assert np.argsort(result["toll"])[::-1][:4].tolist() == [4, 3, 5, 2]


def test_the_summary_says_how_a_file_was_read(run):
    status, out, err = run("ev charges.csv")
    assert (status, err) == (0, "")
    assert "Left out 1 (no end time): line 5." in out
    assert "Delivered 28.0 kWh of the 28.0 kWh needed." in out
    assert "there is no cap" in out


def test_out_writes_tables_whose_ids_stay_text(solved, tmp_path):
    result = solved("ev charges.csv --feeder site --feeder-cap 3 --out a/b")
    folder = tmp_path / "a/b"
    names = ["feeders.csv", "hours.csv", "load.png", "result.npz", "vehicles.csv"]
    assert sorted(path.name for path in folder.iterdir()) == names
    with (folder / "vehicles.csv").open(encoding="utf-8") as file:
        rows = [(row["line"], row["id"], row["feeder"]) for row in csv.DictReader(file)]
    assert rows == [("2", "'=1+1", "'@north"), ("3", "'-2+3", "'@north"), ("4", "Zoë", "south")]
    assert pd.read_csv(folder / "feeders.csv")["charging_kw"].max() == pytest.approx(3, abs=1e-4)
    assert_allclose(pd.read_csv(folder / "hours.csv")["charging_kw"], result["aggregate"], 0, 1e-12)
    assert_allclose(cg.load(folder / "result.npz").aggregate, result["aggregate"])


def test_a_base_load_and_an_hourly_cap_of_ones_own(solved, tmp_path):
    # Ten vehicles fill a flat valley of five hours, in one of which they are capped.
    pd.Series(np.where(np.arange(24) < 5, 10, 90), name="kW").to_csv(tmp_path / "base.csv")
    result = solved(
        "ev --agents 10 --concept wardrop --base-load base.csv --base-total --cap 0.2" + ",9" * 23
    )
    assert_allclose(result["base_load"][4:6], [1, 9])
    assert_allclose(result["aggregate"][:6], [0.2, 0.7, 0.7, 0.7, 0.7, 0], atol=1e-4)


def test_a_failure_to_write_leaves_earlier_files_as_they_were(run, tmp_path, monkeypatch):
    def full_disk(self, path):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(cg.Equilibrium, "save", full_disk)
    (tmp_path / "out").mkdir()
    (tmp_path / "out/hours.csv").write_text("earlier")
    status, _, err = run("ev --agents 3 --out out")
    assert (status, err) == (2, "Cannot write to out: no space left on device.\n")
    assert [path.read_text() for path in (tmp_path / "out").iterdir()] == ["earlier"]


def test_out_never_replaces_an_input(run, tmp_path):
    source = (tmp_path / "charges.csv").rename(tmp_path / "vehicles.csv")
    status, _, err = run("ev vehicles.csv --out .")
    assert status == 2
    assert "would replace an input" in err
    assert source.read_text(encoding="utf-8") == CHARGES


def test_a_run_that_stops_short_has_status_1_and_still_reports(run):
    status, out, err = run("ev --method extragradient --max-iters 2 --json")
    assert status == 1
    assert json.loads(out)["converged"] is False
    assert "did not converge" in err


def test_a_rejected_result_has_status_1(run, monkeypatch):
    verify = cg.Game.verify

    def verify_halves(game, eq, **options):
        return verify(game, {game.groups[0]: eq["cars"] / 2}, "nash", **options)

    monkeypatch.setattr(cg.Game, "verify", verify_halves)
    status, _, err = run("ev --agents 3")
    assert (status, err) == (1, "The certificate does not accept the result.\n")
    assert run("ev --agents 3 --no-verify")[0] == 0


def test_progress_stays_out_of_the_json(run):
    status, out, err = run("ev --agents 3 --verbose --json")
    assert (status, json.loads(out)["agents"]) == (0, 3)
    assert err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("charge", "invalid choice: 'charge'"),
        ("ev --tol nan", "'nan' is not a positive number"),
        ("ev --max-iters 0", "'0' is not a positive whole number"),
        ("ev --agents 0", "from 1 to 10,000,000 vehicles"),
        ("ev --cap 0,5", "one number such as 0.5"),
        ("ev --cap -1", "--cap must be finite and not negative"),
        ("ev --cap 0.05", "cannot be met"),
        ("ev --feeder-cap 5", "needs feeders"),
        ("ev --feeders 2 --feeder-cap 3=5", "No vehicle is on feeder '3'"),
        ("ev --start begin", "--start applies to a file of charges"),
        ("ev charges.csv --seed 0", "--seed applies to a generated fleet"),
        ("ev missing.csv", "Cannot read missing.csv"),
        ("ev --out charges.csv/here", "charges.csv is not a directory"),
        ("solve missing.py", "There is no file missing.py."),
        ("solve charges.csv", "not a Python file"),
    ],
)
def test_an_error_is_a_sentence_and_status_2(run, line, message):
    status, out, err = run(line)
    assert (status, out) == (2, "")
    assert message in err
    assert err.count("\n") == 1


def test_solve_runs_a_modelers_file(solved, tmp_path):
    result = solved("solve model.py --out out")
    assert result["strategies"] == pytest.approx({"../a": 0.75, "$b^$": 0.25}, abs=1e-5)
    assert result["multipliers"] == pytest.approx([0.5], abs=1e-5)
    assert pd.read_csv(tmp_path / "out/strategies__a.csv")["x"][0] == pytest.approx(0.75, 1e-5)
    assert pd.read_csv(tmp_path / "out/multipliers.csv").iloc[0, -1] == pytest.approx(0.5, 1e-5)


def test_solve_finds_modules_beside_the_file(run, tmp_path):
    (tmp_path / "study").mkdir()
    (tmp_path / "study/two_targets_game.py").write_text(TWO_TARGETS)
    (tmp_path / "study/main.py").write_text("from two_targets_game import game")
    status, out, _ = run("solve study/main.py")
    assert status == 0
    assert "../a: 0.75" in out


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("\nx = (", "model.py, line 2: SyntaxError"),
        ("def f():\n    return y\nf()", "model.py, line 2: NameError: name 'y' is not defined"),
        ("import cvxgame\ncvxgame.Agent(1, 2)", "model.py, line 2: agent: the strategy must be"),
        ("raise SystemExit(0)", "model.py exits before"),
        ("game = 3", "must be a `cg.Game`, not int"),
        (TWO_TARGETS.replace("game = ", "market = "), "add `game = market`"),
    ],
    ids=range(6),
)
def test_a_faulty_model_file_is_explained(run, tmp_path, source, message):
    (tmp_path / "model.py").write_text(source)
    status, out, err = run("solve model.py")
    assert (status, out) == (2, "")
    assert message in err


def test_a_scheduler_gives_the_same_result(solved):
    distributed = pytest.importorskip("distributed")
    alone = solved("ev --agents 30")
    with distributed.LocalCluster(
        n_workers=1, processes=False, protocol="tcp://", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        shared = solved("ev --agents 30 --scheduler", cluster.scheduler_address)
        assert cluster.scheduler.n_tasks > 0
    assert_allclose(shared["aggregate"], alone["aggregate"], atol=1e-5)


def test_help_lists_every_command():
    done = subprocess.run([sys.executable, "-m", "cvxgame"], capture_output=True, text=True)
    assert done.returncode == 0
    assert {"ev", "route", "tntp", "solve"} <= set(done.stdout.split())
    assert "Not available" not in done.stdout


def test_a_generated_fleet_loads_no_heavy_library():
    code = "import sys; from cvxgame.cli._main import main; main(['ev']); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "Delivered 300.0 kWh" in done.stdout
    assert not {"pandas", "matplotlib", "networkx", "numba", "dask"} & set(done.stdout.split())


def test_trondheim_meets_a_cap_of_1_kw(data, solved):
    path = data / "ev/norway_trondheim_2021.csv"
    result = solved("ev --concept wardrop --cap 1.0", path)
    assert result["agents"] == 6_827
    assert result["energy_kwh"] == pytest.approx(87_107.3, abs=0.05)
    assert max(result["aggregate"]) == pytest.approx(1, abs=1e-6)
    assert result["certificate"]["ok"]
    assert result["base_load"] == ev.BASE_LOAD.tolist()


def test_trondheim_cannot_meet_a_cap_of_half_a_kw(data, run):
    status, _, err = run("ev --concept wardrop --cap 0.5", data / "ev/norway_trondheim_2021.csv")
    assert status == 2
    assert "cap" in err
    assert "cannot be met" in err
