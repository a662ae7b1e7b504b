"""On real worker processes, bound to loopback."""

import gc
import os
import signal
import socket
import sys
import threading
import time
from contextlib import closing, contextmanager

import cvxpy as cp
import numpy as np
import pytest
from generalized import budgets, peak_charge
from numpy.testing import assert_allclose

import cvxgame as cg
from cvxgame._base import stopping
from cvxgame._executors import cluster as cluster_module
from cvxgame._executors.cluster import ClusterExecutor, connect

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")
da = pytest.importorskip("dask.array")


@contextmanager
def local_cluster(workers):
    with distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        silence_logs=50,
    ) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def cluster():
    with local_cluster(2) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster, set_as_default=False, direct_to_workers=True) as client:
        client.wait_for_workers(2, timeout=60)
        yield client
        assert_released(client)


def assert_released(client):
    def held(dask_worker):
        hosts = sum(type(item).__name__ == "Host" for item in gc.get_objects())
        return hosts + len(dask_worker.state.actors) + len(dask_worker.data)

    deadline = time.monotonic() + 10
    while any(client.run(held).values()):
        assert time.monotonic() < deadline, "the workers still hold agents"
        time.sleep(0.1)


def charging(size, needs=None, wrap=np.asarray):
    random = np.random.default_rng(0)
    x, mean = cp.Variable(24, name="x"), cg.Average(24)
    rate, need = cp.Parameter(24, name="rate"), cp.Parameter(name="need")
    rates = random.uniform(1, 5, (size, 1)) * (random.random((size, 24)) < 0.7)
    data = {rate: wrap(rates), need: wrap(random.uniform(2, 4, size) if needs is None else needs)}
    cost = 0.05 * cp.sum_squares(x) + cp.sqrt(7 + np.cos(np.arange(24) / 4) + mean) @ x
    cars = cg.Population(x, cost, [x >= 0, x <= rate, cp.sum(x) >= need], data, name="cars")
    return cg.Game([cars], [mean <= 0.2])


def balls(names="abc"):
    random, mean, groups = np.random.default_rng(0), cg.Average(3), []
    for name in names:
        x, wish = cp.Variable(3), cp.Parameter(3)
        cost, data = cp.sum_squares(x - wish) + mean @ x, {wish: random.normal(1, 1, (4, 3))}
        groups.append(cg.Population(x, cost, [cp.norm(x) <= 1], data, name=name))
    return cg.Game(groups, [cp.sum(mean) <= 0.5])


def assert_same(found, expected):
    assert found.converged
    assert expected.multipliers[0].max() > 0
    assert_allclose(found.multipliers[0], expected.multipliers[0], rtol=1e-4, atol=1e-6)
    for name in expected.names:
        assert_allclose(found[name], expected[name], atol=1e-5)


def lazily(values):
    return da.from_array(values, chunks=300)


@pytest.mark.parametrize("concept", ["nash", "wardrop", "social"])
def test_charging_matches_one_machine(client, concept):
    game = charging(2000)
    assert_same(game.solve(concept, tol=1e-8, client=client), game.solve(concept, tol=1e-8))


@pytest.mark.parametrize(
    "method", ["auto", "interior", "optimal_response", "asymmetric_projection", "extragradient"]
)
def test_cones_match_one_machine_by_every_decentralized_method(client, method):
    game = balls("ab")
    found = game.solve("wardrop", method=method, client=client)
    assert_same(found, game.solve("wardrop"))
    assert method in ("auto", found.method)


def test_generalized_games_on_workers(client):
    m = budgets(600)
    eq = m.game.solve("wardrop", client=client)
    assert_allclose(eq[m.homes], m.amounts / 2, rtol=1e-5)
    assert m.game.verify(eq, client=client).ok
    m = peak_charge()
    assert_allclose(m.game.solve("nash", client=client)[m.homes], m.central(0.5), atol=1e-5)


def test_the_certificate_runs_on_the_workers(client):
    game = balls()
    eq = game.solve("nash")
    assert game.verify(eq, client=client).ok
    assert not game.verify({name: 0.9 * eq[name] for name in eq.names}, "nash", client=client).ok


def test_lazy_data_is_computed_on_the_workers(client, tmp_path):
    def noted(block):
        (tmp_path / str(os.getpid())).touch()
        return block

    game = charging(2000, wrap=lambda v: lazily(v).map_blocks(noted, meta=v[:0]))
    parts = list(game._model.instance("nash").batches[0].split(500))
    (tmp_path / str(os.getpid())).unlink()  # a few rows were sampled here, for the scale
    with closing(ClusterExecutor(parts, lambda part: part, client)) as executor:
        leaves = executor.call(type(parts[0]).leaves)
    workers = set(map(str, client.run(os.getpid).values()))
    assert {path.name for path in tmp_path.iterdir()} <= workers
    for part, found in zip(parts, leaves, strict=True):
        assert all((found[name] == np.asarray(rows)).all() for name, rows in part.data.items())
    assert_same(game.solve("nash", client=client), charging(2000).solve("nash"))


def test_blocks_keep_their_state_and_their_order(client):
    class Counter:
        def __init__(self, part):
            self.count = part.indices.start

        def add(self, step):
            self.count += step
            return self.count, os.getpid()

    parts = list(charging(50)._model.instance("nash").batches[0].split(10))
    with closing(ClusterExecutor(parts, Counter, client)) as executor:
        _, homes = zip(*executor.call(Counter.add, 1), strict=True)
        counts, later = zip(*executor.each(Counter.add, range(5)), strict=True)
        with pytest.raises(TypeError, match="unsupported operand"):
            executor.call(Counter.add, "one")
    assert counts == (1, 12, 23, 34, 45)
    assert homes == later
    assert set(homes) == set(client.run(os.getpid).values())
    with pytest.raises(cg.GameError, match="closed"):
        executor.call(Counter.add, 1)


@pytest.mark.parametrize(
    ("need", "wrap", "kind"),
    [(999.0, np.asarray, cg.InfeasibleError), (np.nan, lazily, cg.ModelError)],
)
def test_an_agents_error_is_the_same_as_on_one_machine(client, need, wrap, kind):
    needs = np.ones(2000)
    needs[[17, 1888]] = need, 999.0
    game = charging(2000, needs, wrap)
    with pytest.raises(kind, match="17") as here:
        game.solve("nash")
    with pytest.raises(kind) as there:
        game.solve("nash", client=client)
    assert str(there.value) == str(here.value)


def test_an_error_in_lazy_data_arrives(client):
    def unreadable(block, caller=os.getpid()):  # noqa: B008
        if os.getpid() != caller:
            raise FileNotFoundError("rates.parquet")
        return block

    game = charging(10, wrap=lambda v: lazily(v).map_blocks(unreadable, meta=v[:0]))
    with pytest.raises(FileNotFoundError, match=r"rates\.parquet"):
        game.solve("nash", client=client)


@pytest.mark.parametrize("direct", [True, False])
def test_a_worker_that_lacks_a_package(client, direct):
    class Foreign:
        def __reduce__(self):
            return __import__, ("a_package_that_is_not_installed",)

    client.direct_to_workers = direct
    with pytest.raises(cg.GameError, match="Install the same version"):
        ClusterExecutor(balls()._model.instance("nash").batches, Foreign(), client)


def test_ctrl_c_gives_the_last_point(client, monkeypatch):
    coordinator = cg.Coordinator(balls(), "nash", client=client)
    first = next(coordinator)

    def interrupted(self, pending):
        monkeypatch.undo()
        raise KeyboardInterrupt

    monkeypatch.setattr(ClusterExecutor, "_wait", interrupted)
    with pytest.warns(cg.ConvergenceWarning, match="interrupted"):
        eq = coordinator.run()
    assert_allclose(np.mean([eq[name] for name in eq.names], axis=(0, 1)), first.aggregate)


def test_connect_by_address_beside_another_client(cluster, client):
    with connect(cluster.scheduler_address) as other:
        coordinator = cg.Coordinator(balls(), "nash", client=client)
        assert balls().solve("nash", client=other).converged
    assert other.status == "closed"
    assert coordinator.run().converged
    with pytest.raises(cg.GameError, match="closed"):
        ClusterExecutor([], print, other)


@pytest.mark.parametrize(("direct", "wrap"), [(True, np.asarray), (False, lazily)])
def test_a_worker_killed_in_mid_run(client, direct, wrap):
    client.direct_to_workers = direct
    game = charging(2000, wrap=wrap)
    coordinator = cg.Coordinator(game, "nash", client=client, tol=1e-8)
    assert next(coordinator).residual > 1e-4
    victim = next(iter(client.run(os.getpid).values()))
    os.kill(victim, signal.SIGSTOP)  # so that it dies while a call waits for it
    threading.Timer(0.5, os.kill, (victim, signal.SIGKILL)).start()
    assert_same(coordinator.run(), game.solve("nash", tol=1e-8))
    assert victim not in client.run(os.getpid).values()


def test_no_workers_left(cluster, client, monkeypatch):
    monkeypatch.setattr(cluster_module, "WORKER_WAIT", 0.5)
    coordinator = cg.Coordinator(balls(), "nash", client=client)
    next(coordinator)
    try:
        cluster.scale(0)
        while client.nthreads():
            time.sleep(0.05)
        with pytest.raises(cg.GameError, match=r"no workers for 0\.5 seconds"):
            coordinator.run()
    finally:
        cluster.scale(2)


def test_an_unreachable_scheduler(monkeypatch):
    monkeypatch.setattr(cluster_module, "CONNECT_WAIT", 0.3)
    with socket.socket() as taken:
        taken.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{taken.getsockname()[1]}"
        with pytest.raises(cg.GameError, match="No Dask scheduler answered at"), connect(address):
            pass
    assert dask.config.get("scheduler", None) is None


@pytest.mark.parametrize("address", ["", None, "pigeon://127.0.0.1", "tcp://127.0.0.1:port"])
def test_a_malformed_address(address):
    with pytest.raises(cg.ModelError, match="not a scheduler's address"), connect(address):
        pass


def test_what_is_not_a_client():
    with pytest.raises(cg.ModelError, match=r"must be a `distributed\.Client`, not str"):
        ClusterExecutor([], print, "scheduler")


def test_without_dask_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(cg.GameError, match=r"cvxgame\[cluster\]"), connect(""):
        pass


def test_an_adaptive_cluster_is_made_to_scale_up():
    x = cp.Variable()
    group = cg.Population(x, (x - 3) ** 2, size=10)
    with local_cluster(0) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=30)
        assert_allclose(cg.Game([group]).solve("nash", client=client)[group], 3, atol=1e-6)


def test_a_stop_reaches_the_workers(client):
    class Endless:
        def __init__(self, part):
            self.name = part.program.name

        def work(self):
            while True:
                stopping.checkpoint()
                time.sleep(0.01)

        def answer(self):
            return self.name

    x = cp.Variable()
    game = cg.Game([cg.Population(x, x**2, size=2, name="two")])
    with closing(ClusterExecutor(game._model.instance("nash").batches, Endless, client)) as agents:
        with pytest.raises(stopping.OutOfTime):
            stopping.within(0.5, lambda: agents.call(Endless.work))
        assert agents.call(Endless.answer) == ["two"]
