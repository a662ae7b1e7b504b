"""Studies as modelers write them (see study_games.py), beside their potentials by hand.

The exit status is 1 if a run does not converge, or disagrees with its peer.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks.study_games import Aquifer, Cloud, Depot, Feeder, Funds, Grid
from benchmarks.tables import print_table, seconds

AGREEMENT = 1e-3  # of the aggregate's largest entry, as the peers run at their default tolerances
REPEATED = 3.0  # seconds: a quicker case is run twice, so that loading a library does not count
STUDIES = {
    "Vans over a week, with a state of charge": (Depot, 2000, None),
    "The same with `cp.cumsum`": (Depot, 2000, "cumsum"),
    "The same with a slack cone in the coupling": (Depot, 500, "cone"),
    "Homes on a feeder with voltage limits": (Feeder, 300, None),
    "A large feeder": (Feeder, 3000, None),
    "Cournot generators on 30 buses": (Grid, 6, None),
    "Tenants of 200 servers": (Cloud, 2000, None),
    "Farms and towns on an aquifer": (Aquifer, 500, None),
    "Funds with mandates and risk limits": (Funds, 1000, None),
}


def declared(study):
    game, aggregate = study.game()
    eq = game.solve("nash")
    if not eq.converged:
        sys.exit(f"{type(study).__name__} did not converge: {eq.status}")
    return eq[aggregate], eq.method


def by_hand(study):
    problem, aggregate = study.potential()
    problem.solve(solver=study.solver)
    return aggregate.value, study.solver


def timed(solve, study):
    times = []
    while len(times) < 2 and sum(times) < REPEATED:
        start = time.perf_counter()
        found = solve(study)
        times.append(time.perf_counter() - start)
    return min(times), *found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="at most 100 agents")
    parser.add_argument("--only", default="", help="a part of the names of the studies to run")
    options, rows = parser.parse_args(), []
    for name, (kind, count, variant) in STUDIES.items():
        if options.only not in name:
            continue
        study = kind(min(count, 100) if options.quick else count, variant)
        ours, found, method = timed(declared, study)
        theirs, expected, solver = timed(by_hand, study)
        if np.abs(found - expected).max() > AGREEMENT * np.abs(expected).max():
            sys.exit(f"The answers differ: {name}.")
        beside = [f"{seconds(theirs)}, {solver}", f"{theirs / ours:.2g}"]
        rows.append([name, f"{study.count:,}", method, seconds(ours), *beside])
    header = ["Study", "Agents", "Method", "cvxgame", "By hand", "By hand / cvxgame"]
    print_table("Studies", header, rows)


if __name__ == "__main__":
    main()
