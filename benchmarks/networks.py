"""Road networks: cvxgame beside AequilibraE and a hand-written Clarabel solve.

    python benchmarks/networks.py DATA_DIR

DATA_DIR holds `tntp/` and `oldenburg/` (see docs/performance.md). Times run from data in memory to
the answer, so they include building the model; only Clarabel is timed on its solve alone.
The exit status is 1 if a run of cvxgame does not converge, or disagrees with the central solve.
"""

import argparse
import importlib.util
import logging
import os
import sys
import time
import warnings
from contextlib import redirect_stderr, redirect_stdout
from importlib.metadata import version
from pathlib import Path

import cvxpy as cp
import networkx as nx
import numpy as np
from cvxgame.models import route, traffic

NETWORKS = [
    "Braess",
    "SiouxFalls",
    "friedrichshain-center",
    "Anaheim",
    "Barcelona",
    "ChicagoSketch",
    "berlin-center",
]
WEIGHTS = {"ChicagoSketch": {"toll_weight": 0.02, "length_weight": 0.04}}  # as published
KINDS = ["net", "trips", "flow"]
DISTRICT = (4700, 5300, 4600, 5400)
CAPACITY, PEAK, SMOOTHING = 0.004, 30.0, 0.12
ROUGH_GAP = 1e-4
"""The relative gap at which planners usually stop."""
MOST_PEER_LINKS = 10_000
"""On a larger network, AequilibraE runs only to the rough gap."""
AGREEMENT = 1e-4
"""The largest difference in an edge's share of drivers at which two answers agree."""


def timed(function, *arguments):
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def table(title, *names):
    print(f"\n## {title}\n")
    row(*names)
    row(*["---"] * len(names))


def assign(network, trips, weights, options, rounds=None):
    model = traffic.Assignment(network, trips, **weights)
    limits = {"max_iters": rounds, "time_limit": options.time_limit}
    return model, model.game.solve("wardrop", tol=options.tol, **limits)


def seconds_to_rough_gap(network, trips, weights, options):
    """With the fewest rounds that reach it."""
    for rounds in range(1, options.iterations):
        (model, eq), seconds = timed(quietly, assign, network, trips, weights, options, rounds)
        if abs(model.relative_gap(eq)) <= ROUGH_GAP:
            return seconds
    return np.inf


def aequilibrae(network, trips, weights, iterations, gap):
    """Volumes by bi-conjugate Frank-Wolfe, with its iterations and its own relative gap."""
    import pandas as pd
    from aequilibrae.matrix import from_dict
    from aequilibrae.routing import Network
    from aequilibrae.traffic import TrafficAssignment, TrafficClass
    from aequilibrae.traffic.vdf import bpr

    ids = np.arange(1, len(network) + 1)
    links = pd.DataFrame(
        {
            "link_id": ids,
            "a_node": network.tails,
            "b_node": network.heads,
            "direction": 1,
            "modes": "c",
            "capacity": network.capacity,
            "b": network.b,
            "charge": weights.get("toll_weight", 0) * network.toll
            + weights.get("length_weight", 0) * network.length,
            # It refuses times of 0, and powers below 1 even where b = 0.
            "free_time": np.maximum(network.free_time, 1e-9),
            "power": np.where(network.b > 0, network.power, 1.0),
        }
    )
    first_thru = network.first_thru_node or 1
    zones = np.union1d(list(trips), np.arange(1, first_thru))
    demand = np.zeros((len(zones), len(zones)))
    demand[tuple(np.searchsorted(zones, list(trips)).T)] = list(trips.values())
    cars = TrafficClass(
        mode="c",
        cost="free_time",
        fixed_cost_field="charge" if weights else None,
        demand=from_dict({"trips": demand}, zones),
        graph_options={"block_centroid_flows": first_thru > 1},
    )
    assignment = TrafficAssignment(
        network=Network(links, centroids=zones),
        classes=[cars],
        time_field="free_time",
        capacity_field="capacity",
        vdf=bpr,
        name_mapping={"alpha": "b", "beta": "power"},
        algorithm="bfw",
    )
    volume = assignment.execute(max_iterations=iterations, rgap=gap)["PCE_tot"]
    volume = volume.reindex(ids).fillna(0.0).to_numpy()
    return volume, assignment.assignment.iter, assignment.assignment.rgap


def quietly(function, *arguments):
    with (
        open(os.devnull, "w") as null,
        redirect_stdout(null),
        redirect_stderr(null),
        warnings.catch_warnings(action="ignore"),
    ):
        return function(*arguments)


def errors(model, volume, best):
    """Against the best-known flows. Volumes are unique only where the time rises with them."""
    if best is None:
        return "", ""
    network = model.network
    unique = network.free_time * network.b * network.power > 0
    objective = model.objective(volume) / model.objective(best) - 1
    return f"{abs(volume - best)[unique].max():.2g}", f"{objective:.1e}"


def traffic_assignment(options):
    with_peer = options.iterations > 0 and importlib.util.find_spec("aequilibrae") is not None
    if with_peer:
        os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"
        logging.disable(logging.CRITICAL)
        quietly(importlib.import_module, "aequilibrae.traffic")
    names = ["Rounds", "Relative gap", "Objective", "Largest volume error", "Objective error"]
    table("Traffic assignment", "Network", "Tool", "Seconds", *names)
    passed, rough = True, []
    for name in options.networks:
        net, demand, flow = (options.data / "tntp" / f"{name}_{kind}.tntp" for kind in KINDS)
        network = traffic.read_network(net)
        given = network, traffic.read_trips(demand, network), WEIGHTS.get(name, {})
        best = traffic.read_flows(flow, network) if flow.exists() else None
        (model, eq), seconds = timed(assign, *given, options)
        passed &= eq.converged
        tool = f"cvxgame, {eq.method}" + ("" if eq.converged else " (NOT CONVERGED)")
        runs = [(tool, seconds, eq.aggregate, eq.iterations, model.relative_gap(eq))]
        if with_peer and len(network) <= MOST_PEER_LINKS:
            found, seconds = timed(quietly, aequilibrae, *given, options.iterations, 1e-10)
            runs.append((f"AequilibraE {version('aequilibrae')}", seconds, *found))
        for tool, seconds, volume, rounds, gap in runs:
            figures = f"{gap:.1e}", f"{model.objective(volume):,.4f}", *errors(model, volume, best)
            row(name, tool, f"{seconds:.2f}", rounds, *figures)
        if with_peer:
            theirs = timed(quietly, aequilibrae, *given, options.iterations, ROUGH_GAP)[1]
            rough.append((name, seconds_to_rough_gap(*given, options), theirs))
    if with_peer:
        table(f"Seconds to a gap of {ROUGH_GAP:g}", "Network", "cvxgame", "AequilibraE", "Ratio")
        for name, ours, theirs in rough:
            row(name, f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.1f}")
    else:
        print("\nAequilibraE was not run: it is not installed, or --iterations is 0.")
    return passed


def choose_routes(graph, drivers, concept, options, caps=None):
    queues = {"capacity": CAPACITY, "peak": PEAK, "smoothing": SMOOTHING}
    model = route.RouteChoice(graph, drivers, caps=caps, **queues)
    return model, model.game.solve(concept, tol=options.tol, time_limit=options.time_limit)


def central(graph, model, drivers, own_slope, options):
    """Every driver's flows from one convex program, with Clarabel's seconds and status.

    It minimizes the drivers' own terms plus M times the integral of the travel time. That is the
    Wardrop equilibrium. The Nash game has no such potential, but it has once the slope of each
    driver's own effect on the queues is known, and `own_slope` supplies that.
    """
    count, edges = model.preferred.shape
    nodes = list(graph)
    directed = nx.MultiDiGraph(model.edges)
    incidence = nx.incidence_matrix(directed, nodes, model.edges, oriented=True).tocsr()
    ends = np.zeros((len(nodes), count))
    ends[[nodes.index(node) for node in drivers.origins], range(count)] = -1
    ends[[nodes.index(node) for node in drivers.destinations], range(count)] = 1
    gamma = np.asarray(drivers.gamma)

    x = cp.Variable((edges, count))
    # How far each share is into the smoothed band, and past it, in widths of the band.
    into, past = cp.Variable(edges, bounds=[0, 1]), cp.Variable(edges, nonneg=True)
    queues = cp.sum(into**3) / 3 + cp.sum(past) + cp.sum_squares(past)
    own = cp.sum(cp.multiply((gamma + own_slope[:, None]) / 2, cp.square(x)))
    own += cp.sum(cp.multiply(model.free_time[:, None] - gamma * model.preferred.T, x))
    band = CAPACITY * PEAK - SMOOTHING + 2 * SMOOTHING * (into + past)
    problem = cp.Problem(
        cp.Minimize(own + count * SMOOTHING**2 / CAPACITY * queues),
        # One node's balance follows from the others'.
        [x >= 0, x <= 1, incidence[1:] @ x == ends[1:], cp.sum(x, axis=1) <= count * band],
    )
    problem.solve("CLARABEL", direct_solve_method=options.factorization)
    return x.value.T, problem.solver_stats.solve_time, problem.status


def halving_cap(graph, model, eq):
    """On the busiest edge that has a detour."""
    bridges = set(map(frozenset, nx.bridges(graph)))
    k = next(k for k in np.argsort(-eq.aggregate) if frozenset(model.edges[k][:2]) not in bridges)
    return {model.edges[k]: eq.aggregate[k] / 2}


def route_choice(options):
    files = [options.data / "oldenburg" / f"OL.{kind}" for kind in ("cnode", "cedge", "classes")]
    graph = route.read_roads(*files, crop=DISTRICT)
    names = ["cvxgame (s)", "Method", "Clarabel (s)", "Status", "Largest share difference", "Agree"]
    names.append("With a cap (s)")
    table("Route choice in the Oldenburg district", "Drivers", "Concept", *names)
    passed = True
    for count in options.drivers:
        drivers = route.random_drivers(graph, count)
        for concept in options.concepts:
            (model, eq), seconds = timed(choose_routes, graph, drivers, concept, options)
            into_band = (eq.aggregate - CAPACITY * PEAK + SMOOTHING) / (2 * SMOOTHING)
            own_slope = np.clip(into_band, 0, 1) / (2 * CAPACITY * count) * (concept == "nash")
            flows, peer_seconds, status = central(graph, model, drivers, own_slope, options)
            difference = abs(flows.mean(axis=0) - eq.aggregate).max()
            agree = eq.converged and difference <= AGREEMENT
            passed &= agree
            ours = f"{seconds:.2f}", eq.method + ("" if eq.converged else " (NOT CONVERGED)")
            theirs = f"{peer_seconds:.2f}", status
            cap = halving_cap(graph, model, eq)
            (_, capped), seconds = timed(choose_routes, graph, drivers, concept, options, cap)
            passed &= capped.converged
            agreement = f"{difference:.1e}", "yes" if agree else "NO"
            row(count, concept, *ours, *theirs, *agreement, f"{seconds:.2f}")
    if "nash" in options.concepts:
        print("\nFor Nash, the central solve is given the queues' slopes at cvxgame's answer.")
    return passed


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("data", type=Path, metavar="DATA_DIR")
    add("--networks", nargs="*", default=NETWORKS, help="TNTP names; none skips the table")
    add("--drivers", nargs="*", type=int, default=[60, 1200], help="none skips the table")
    add("--concepts", nargs="+", choices=["wardrop", "nash"], default=["wardrop", "nash"])
    add("--iterations", type=int, default=500, help="AequilibraE's limit; 0 leaves it out")
    add("--factorization", choices=["qdldl", "faer", "auto"], default="qdldl", help="Clarabel's")
    add("--tol", type=float, default=1e-6, help="cvxgame's")
    add("--time-limit", type=float, default=600.0, help="cvxgame's, for each solve")
    options = parser.parse_args()
    if not options.data.is_dir():
        parser.error(f"{options.data} is not a directory")
    # Lazy imports are loaded before any clock starts, as AequilibraE's are.
    town = route.generate_town()
    choose_routes(town, route.random_drivers(town, 10), "wardrop", options)
    passed = traffic_assignment(options) if options.networks else True
    if options.drivers:
        passed &= route_choice(options)
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
