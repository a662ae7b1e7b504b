"""Devices with a ramp limit, a battery or a cone, beside the best solve by hand.

Each case runs in a process of its own (see device_games.py). The exit status is 1 if cvxgame is not
certified, or disagrees with its peer.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import cvxpy as cp
import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks.tables import print_table, seconds

AGREEMENT = 1e-3  # in the mean, for a peer at its default tolerances
CENTRAL = 1000  # agents in the comparison of potentials
QUADRATIC = "PIQP" if "PIQP" in cp.installed_solvers() else "CLARABEL"
PEERS = {"ramp": QUADRATIC, "battery": QUADRATIC, "cone": "CLARABEL"}


def case(environment=None, **given):
    command = [sys.executable, "-m", "benchmarks.device_games", json.dumps(given)]
    found = json.loads(subprocess.check_output(command, cwd=sys.path[0], env=environment))
    if not found.get("certified", True):
        sys.exit(f"Not certified: {given}")
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="100 agents only")
    is_quick = parser.parse_args().quick
    if not is_quick:
        case(tool="cvxgame", kind="ramp", size=1000)  # fills the cache of compiled loops
    sizes, rows, plain = [100] if is_quick else [100, 1000, 10_000], [], {}
    for kind, tool in PEERS.items():
        for size in sizes:
            ours, peer = (case(tool=which, kind=kind, size=size) for which in ("cvxgame", tool))
            if np.abs(np.subtract(ours["aggregate"], peer["aggregate"])).max() > AGREEMENT:
                sys.exit(f"{tool} disagrees on {size} agents of the {kind} game.")
            plain[kind], ratio = ours["seconds"], f"{peer['seconds'] / ours['seconds']:.2g}"
            times = [seconds(ours["seconds"]), seconds(ours["again"]) if ours["again"] else ""]
            times += [f"{seconds(peer['seconds'])}, {tool}", ratio]
            rows.append(
                [kind, f"{size:,}", ours["method"], *times, seconds(ours["verify_seconds"])]
            )
    header = ["Game", "Agents", "Method", "cvxgame", "Again", "By hand"]
    header += ["By hand / cvxgame", "verify"]
    print_table("Devices", header, rows)

    rows, size = [], sizes[0] if is_quick else CENTRAL
    for kind, tool in dict.fromkeys([*((kind, "CLARABEL") for kind in PEERS), *PEERS.items()]):
        ours, peer = (case(tool=tool, kind=kind, size=size, is_by_hand=b) for b in (False, True))
        if np.abs(np.subtract(ours["aggregate"], peer["aggregate"])).max() > AGREEMENT:
            sys.exit(f"The potentials of the {kind} game disagree.")
        ratio = f"{ours['seconds'] / peer['seconds']:.2g}"
        rows.append([kind, tool, seconds(ours["seconds"]), seconds(peer["seconds"]), ratio])
    header = ["Game", "Solver", "`potential_problem`", "By hand", "Ratio"]
    print_table(f"The centralized optimum of {size:,} agents", header, rows)

    changes = {"no wear": {"has_wear": False}, "square-root price": {"price": "sqrt"}}
    cases = [(kind, name, change) for kind in PEERS for name, change in changes.items()]
    cases += [] if is_quick else [("battery", "100,000 agents", {"size": 100_000})]
    rows = []
    for kind, name, change in cases:
        found = case(**{"tool": "cvxgame", "kind": kind, "size": sizes[-1], **change})
        measured = [f"{found['seconds'] / plain[kind]:.2g}", f"{found['bytes'] / 1e9:.2f} GB"]
        rows.append([kind, name, seconds(found["seconds"]), *measured])
    header = ["Game", "Change", "cvxgame", "Over the plain game", "Peak memory"]
    print_table(f"The same with one change, from {sizes[-1]:,} agents", header, rows)

    sweeps([100] if is_quick else [100, 2000], 3 if is_quick else 50)
    if not is_quick:
        with tempfile.TemporaryDirectory() as empty:
            given = {"tool": "cvxgame", "kind": "ramp", "size": sizes[-1]}
            runs = [case(os.environ | {"NUMBA_CACHE_DIR": empty}, **given) for _ in range(2)]
        header = ["Game", "With an empty cache", "In the next process"]
        print_table("The first run", header, [["ramp", *(seconds(r["seconds"]) for r in runs)]])


def sweeps(sizes, caps):
    rows = []
    for size in sizes:
        given = {"kind": "battery", "size": size, "caps": caps if size == sizes[0] else caps // 5}
        warm, cold = (case(tool="cvxgame", is_warm=is_warm, **given) for is_warm in (True, False))
        peer = case(tool=QUADRATIC, **given)
        if np.abs(np.subtract(warm["aggregate"], peer["aggregate"])).max() > AGREEMENT:
            sys.exit(f"{QUADRATIC} disagrees on the sweep over {size} batteries.")
        ours = [f"{seconds(each['seconds'])}, {each['rounds']:.1f} rounds" for each in (warm, cold)]
        rows.append([f"{size:,}", given["caps"], *ours, f"{seconds(peer['seconds'])}, {QUADRATIC}"])
    header = ["Batteries", "Caps", "With `start=`", "Without", "One parametrized problem"]
    print_table("A sweep of the cap", header, rows)


if __name__ == "__main__":
    main()
