"""Long horizons and agents made in a loop, beside the solve by hand.

Each case runs in a process of its own (see wide_games.py). The exit status is 1 if cvxgame is not
certified, or disagrees with its peer.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks.devices import AGREEMENT, QUADRATIC
from benchmarks.tables import print_table, seconds
from benchmarks.wide_games import WEEK


def case(**given):
    command = [sys.executable, "-m", "benchmarks.wide_games", json.dumps(given)]
    found = json.loads(subprocess.check_output(command, cwd=sys.path[0]))
    if not found.get("certified", True):
        sys.exit(f"Not certified: {given}")
    return found


def row(name, ours, peer=None, called=""):
    if peer and np.abs(np.subtract(ours["aggregate"], peer["aggregate"])).max() > AGREEMENT:
        sys.exit(f"The answers differ: {name}.")
    measured = [seconds(ours["seconds"]), f"{ours['bytes'] / 1e9:.2f} GB"]
    beside = f"{called}: {seconds(peer['seconds'])}" if peer else ""
    return [name, ours["method"], *measured, seconds(ours["verify_seconds"]), beside]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tenth of the agents")
    parser.add_argument("--charges", type=Path, metavar="FILE", help="real charges, to solve whole")
    options = parser.parse_args()
    size, rows = 500 if options.quick else 5000, []
    for name, given in {
        "A week": {},
        "A month": {"steps": 2880},
        "A week, with a ramp limit": {"ramp": 3.0},
    }.items():
        ours, peer = (
            case(case="calendar", size=size, tool=t, **given) for t in ("cvxgame", QUADRATIC)
        )
        rows.append(row(f"{name}, {size:,} vehicles", ours, peer, f"By hand, {QUADRATIC}"))
    for weeks in (1, 10):
        vehicles = weeks * size // 5
        found = case(case="calendar", steps=weeks * WEEK, size=vehicles, is_sparse=True)
        rows.append(row(f"{7 * weeks} days, {vehicles:,} vehicles, sparse data", found))
    for vans in (size // 10, size):
        rows.append(
            row(f"A week, with a state of charge, {vans:,} vans", case(case="depot", size=vans))
        )
    if options.charges and not options.quick:
        found = case(case="charges", path=str(options.charges.resolve()))
        rows.append(row(f"`{options.charges.name}` in hours, square-root price", found))
    for kind in () if options.quick else ("ramp", "store"):
        rows.append(row(f"8,760 hours, 3 agents, each with a {kind}", case(case=kind)))
    for differ in ("constants", "parameters", "slices"):
        given = {"case": "separate", "size": size // 10, "differ": differ}
        name, peer = f"{size // 10} looped agents with their own {differ}", f"By hand, {QUADRATIC}"
        rows.append(row(name, case(**given), case(tool=QUADRATIC, **given), peer))
    print_table("Wide games", ["Case", "Method", "Solve", "Memory", "verify", "Beside"], rows)


if __name__ == "__main__":
    main()
