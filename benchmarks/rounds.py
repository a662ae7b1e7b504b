"""A round of projections in cvxgame, beside a loop of parametrized `Problem.solve` calls.

Both run the same rounds of the asymmetric projection method on the quadratic EV game: each agent
projects onto its own set through the named solver. Compilation is left out on both sides.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
from cvxgame.models.ev import BASE_LOAD, charging_game, generate_fleet

import cvxgame as cg

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks.tables import print_table

AGREEMENT = 5e-3  # kW; the loop's solvers run at their default tolerances


def by_loop(fleet, solver):
    """A function that projects one point for each agent."""
    x, point, rate, need = cp.Variable(24), cp.Parameter(24), cp.Parameter(24), cp.Parameter()
    limits = [x >= 0, x <= rate, cp.sum(x) >= need]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - point)), limits)

    def project(points):
        found = []
        for point.value, rate.value, need.value in zip(points, fleet.rate, fleet.need, strict=True):
            problem.solve(solver)
            found.append(x.value)
        return np.array(found)

    return project


def compare(fleet, solver, rounds):
    game, project = charging_game(fleet, cost="quadratic", cap=0.5), by_loop(fleet, solver)
    coordinator = cg.Coordinator(game, "wardrop", method="asymmetric_projection", solver=solver)
    steps, ours, theirs, gap = iter(coordinator), [], [], 0.0
    last = next(steps)
    for _ in range(rounds):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cg.ConvergenceWarning)
            eq = coordinator.result()
        points = eq["cars"] - 0.5 * (0.1 * eq["cars"] + BASE_LOAD + eq.aggregate + eq.toll("cars"))
        started = time.perf_counter()
        record = next(steps)
        ours.append((time.perf_counter() - started) / (record.primal_updates - last.primal_updates))
        last, started = record, time.perf_counter()
        projected = project(points)
        theirs.append(time.perf_counter() - started)
        gap = max(gap, np.abs(game.project("cars", points, solver=solver) - projected).max())
    return np.median(ours), np.median(theirs), gap


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--agents", type=int, default=200)
    parser.add_argument("--quick", action="store_true", help="3 rounds in place of 9")
    options = parser.parse_args()
    fleet = generate_fleet(options.agents)
    found = {name: compare(fleet, name, 3 if options.quick else 9) for name in ("CLARABEL", "OSQP")}
    print_table(
        f"One round over {options.agents:,} agents (median)",
        ["Solver", "cvxgame", "Loop of `Problem.solve`", "Ratio", "Projections differ by (kW)"],
        [
            (
                name,
                f"{1e3 * ours:.1f} ms",
                f"{1e3 * loop:.0f} ms",
                f"{loop / ours:.1f}",
                f"{gap:.0e}",
            )
            for name, (ours, loop, gap) in found.items()
        ],
    )
    return int(any(gap > AGREEMENT for *_, gap in found.values()))


if __name__ == "__main__":
    sys.exit(main())
