"""What a Dask cluster costs and gains, on worker processes of this machine.

Prints the traffic of a round, the speed of two workers against one, the cost of one call, and an
estimate for 100 million agents that is made from those measurements.
"""

import argparse
import math
import os
import sys
import time
from contextlib import closing, contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
from cvxgame.models.ev import charging_game, generate_fleet
from distributed import Client, LocalCluster

import cvxgame as cg
from cvxgame._agents import oracle
from cvxgame._executors import cluster as _cluster

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks.charging import CAP, HOURS, declare
from benchmarks.tables import print_table, seconds

BATCHES = 4
TARGET = 100_000_000


@contextmanager
def workers(count):
    """A client of single-threaded workers that have already loaded the libraries."""
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs=quiet,
            memory_limit=0,
            silence_logs=50,
        ) as cluster,
        Client(cluster, direct_to_workers=True) as client,
    ):
        game(2_000 * count).solve("nash", client=client)
        declare(generate_fleet(2_000 * count), battery=True).solve("nash", client=client)
        yield client


def game(size):
    return charging_game(generate_fleet(size), cap=CAP)


class Meter:
    """Counts the bytes of every request and answer, and the time spent waiting for answers."""

    def __init__(self):
        self.calls = self.sent = self.received = self.batches = 0
        self.waited = 0.0

    @contextmanager
    def running(self):
        exchange, wait = _cluster.ClusterExecutor._exchange, _cluster.ClusterExecutor._wait

        def exchanging(executor, method, args):
            self.calls, self.batches = self.calls + 1, len(executor.parts)
            self.sent += sum(len(request) for given in args for request in given)
            return exchange(executor, method, args)

        def waiting(executor, pending):
            started = time.perf_counter()
            answer = wait(executor, pending)
            self.waited += time.perf_counter() - started
            self.received += len(answer)
            return answer

        with mock.patch.multiple(_cluster.ClusterExecutor, _exchange=exchanging, _wait=waiting):
            yield self


def metered(problem, client):
    """The rounds of a solve, without the setup before them and the gathering after them."""

    def end(coordinator, _):  # the last round would also gather the result
        coordinator._status = "converged"

    with cg.Coordinator(problem, "nash", client=client) as coordinator:
        with Meter().running() as meter, mock.patch.object(cg.Coordinator, "_conclude", end):
            started = time.perf_counter()
            rounds = list(coordinator)
            meter.seconds = time.perf_counter() - started
        meter.rounds, meter.passes = len(rounds), rounds[-1].primal_updates
        meter.memory = memory(client)
        if not coordinator.result().converged:
            raise RuntimeError("a run did not converge")
    return meter


def memory(client):
    return sum(client.run(lambda: psutil.Process().memory_info().rss).values())


def traffic(client, sizes):
    def in_equal_batches(batch, *_):
        return list(batch.split(math.ceil(len(batch) / BATCHES)))

    rows = []
    for size in sizes:
        with mock.patch.object(oracle, "_parts", in_equal_batches):
            meter = metered(game(size), client)
        each = [f"{total / meter.passes:,.0f}" for total in (meter.sent, meter.received)]
        per_round = f"{(meter.sent + meter.received) / meter.rounds:,.0f}"
        rows.append([f"{size:,}", meter.batches, meter.rounds, meter.passes, *each, per_round])
    header = ["Agents", "Batches", "Rounds", "Passes", "Bytes out a pass", "Bytes back a pass"]
    print_table("Traffic: EV Nash on two workers", [*header, "Bytes a round"], rows)


def latency(client, calls=200):
    parts = list(game(10)._model.instance("nash").batches[0].split(5))
    rows = []
    for route, direct in (("Through the scheduler", False), ("`direct_to_workers=True`", True)):
        client.direct_to_workers = direct
        with closing(_cluster.ClusterExecutor(parts, lambda part: part, client)) as executor:
            started = time.perf_counter()
            for _ in range(calls):
                executor.call(type(parts[0]).__len__)
            rows.append([route, f"{1e3 * (time.perf_counter() - started) / calls:.1f} ms"])
    print_table("One empty call to two workers", ["Route", "Time"], rows)


def timed(problem, client):
    started = time.perf_counter()
    eq = problem.solve("nash", client=client)
    if not eq.converged:
        raise RuntimeError(f"a run did not converge: {eq.status}")
    return time.perf_counter() - started, eq.aggregate


def estimate(meter, size, idle_memory):
    """`meter` is from one single-threaded worker. The coordinator pays that much for each one."""
    growth = TARGET / size
    work, central = meter.waited * growth, meter.seconds - meter.waited
    per_agent = (meter.memory - idle_memory) / size
    measured = [
        ["Agents, batches", f"{size:,}, {meter.batches}"],
        ["Rounds, passes over the agents", f"{meter.rounds}, {meter.passes}"],
        ["Worker time an agent and pass", f"{1e6 * meter.waited / size / meter.passes:.2f} µs"],
        [
            "Coordinator time a worker and pass",
            f"{1e6 * central / meter.passes:.0f} µs",
        ],
        ["Bytes back a worker and pass", f"{meter.received / meter.passes:,.0f}"],
        ["Worker memory an agent", f"{per_agent:,.0f} bytes"],
    ]
    print_table("Costs of EV Nash on one worker", ["Measured", "Value"], measured)
    rows = [
        [
            f"{cores:,}",
            seconds(work / cores),
            seconds(central * cores),
            seconds(work / cores + central * cores),
            f"{per_agent * TARGET / cores / 1e9:,.2f} GB",
        ]
        for cores in (64, 256, 1024)
    ]
    header = ["Worker cores", "Workers", "Coordinator", "All rounds", "Memory a core"]
    print_table("Estimate, not a measurement: EV Nash with 100 million agents", header, rows)
    print(
        "It assumes as many passes as above, one worker for each core and a network that is "
        "no limit. Setting up and gathering are left out; the strategies gathered at the end come "
        f"to {8 * HOURS * TARGET / 1e9:.1f} GB."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    quick = parser.parse_args().quick
    sizes = (1_000, 4_000) if quick else (1_000, 10_000, 100_000)
    large, batteries = (10_000, 120) if quick else (200_000, 10_000)
    cases = {
        f"{batteries:,} vehicles with a ramp limit and a state of charge": declare(
            generate_fleet(batteries), battery=True
        ),
        f"{large:,} vehicles solved in closed form": game(large),
    }
    print(f"{os.cpu_count()} cores, shared by the coordinator, the scheduler and the workers")
    with workers(1) as client:
        idle = memory(client)
        meter = metered(game(large), client)
        one = [timed(problem, client) for problem in cases.values()]
    with workers(2) as client:
        traffic(client, sizes)
        two = [timed(problem, client) for problem in cases.values()]
        latency(client)
    local = [timed(problem, None) for problem in cases.values()]
    rows = []
    for name, here, first, second in zip(cases, local, one, two, strict=True):
        gap = max(np.abs(run[1] - here[1]).max() for run in (first, second))
        times = [seconds(run[0]) for run in (here, first, second)]
        rows.append([name, *times, f"{first[0] / second[0]:.2f}", f"{gap:.0e} kW"])
    header = ["Game", "No cluster", "One worker", "Two workers", "Gain of two over one"]
    print_table("Speed: a whole solve", [*header, "Largest gap in the aggregate"], rows)
    estimate(meter, large, idle)


if __name__ == "__main__":
    main()
