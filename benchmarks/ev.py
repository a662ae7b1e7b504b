"""The EV game (24 hours, a binding cap) in cvxgame, by hand in CVXPY, and in NashOpt.

Each case runs in a process of its own (see charging.py). The exit status is 1 if cvxgame fails,
is not certified, or disagrees with a tight central solve.
"""

import argparse
import importlib.util
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import cvxpy as cp
import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks.tables import print_table, seconds

SOLVERS = [name for name in ("CLARABEL", "OSQP", "PIQP") if name in cp.installed_solvers()]
AGREEMENT = 1e-3  # kW in the mean charge, for peers at their default tolerances
EXACTNESS = 1e-4  # kW in any strategy, for a tight solve


class Bench:
    def __init__(self, options):
        self.options = options
        self.faults = []

    def case(self, limit=None, **case):
        """The measurements, or a few words on why there are none."""
        command = [sys.executable, "-m", "benchmarks.charging", json.dumps(case)]
        try:
            run = subprocess.run(
                command, capture_output=True, text=True, timeout=limit, cwd=sys.path[0]
            )
        except subprocess.TimeoutExpired:
            return f"over {limit:g} s"
        if run.returncode:
            print(case, *run.stderr.splitlines()[-1:], file=sys.stderr)
            return "failed"
        return json.loads(run.stdout.splitlines()[-1])

    def ours(self, size, **case):
        found = self.case(tool="cvxgame", size=size, **case)
        if isinstance(found, str):
            sys.exit(f"cvxgame failed on {size:,} agents with {case}.")
        for wanted in ("converged", "binds", "certified"):
            self.expect(found.get(wanted, True), f"{size:,} agents, {case}: `{wanted}` is false")
        return found

    def expect(self, holds, fault):
        if not holds:
            self.faults.append(fault)

    def beside(self, title, sizes, tools, limit, **case):
        """A peer is left out of larger sizes once it is bound to overrun the limit."""
        rows, too_slow = [], set()
        for size, following in zip(sizes, [*sizes[1:], 0], strict=True):
            ours, cells, times, gaps = self.ours(size, **case), [], [], []
            for tool in tools:
                peer = (
                    "not run"
                    if tool in too_slow
                    else self.case(limit, tool=tool, size=size, **case)
                )
                if peer == "failed":  # a modeler would try other units
                    peer = self.case(limit, tool=tool, size=size, in_means=True, **case)
                if isinstance(peer, str):
                    too_slow.add(tool)
                    cells.append(peer)
                    continue
                if peer["seconds"] * (following / size) ** 1.5 > limit:
                    too_slow.add(tool)
                gap = difference(ours, peer, "aggregate")
                cells.append(seconds(peer["seconds"]) + f" (off by {gap:.0e})" * (gap > AGREEMENT))
                gaps.append(gap)
                times += [peer["seconds"]] * (gap <= AGREEMENT)
            self.expect(times or not gaps, f"{title}, {size:,} agents: no peer agrees")
            ratio = f"{min(times) / ours['seconds']:.3g}" if times else "-"
            gap = f"{min(gaps):.0e}" if gaps else "-"
            cells = [seconds(ours["again"]) if ours["again"] else "", ours["method"], *cells]
            rows.append([f"{size:,}", seconds(ours["seconds"]), *cells, ratio, gap])
        last = ["Fastest peer / cvxgame", "Mean charge differs by (kW)"]
        print_table(title, ["Agents", "cvxgame", "Again", "Method", *tools, *last], rows)

    def central(self):
        sizes = [100, 1000] if self.options.quick else [100, 1000, 10_000, 100_000]
        title = "Nash, affine price, beside one vectorized CVXPY problem"
        self.beside(title, sizes, SOLVERS, self.options.peer_limit)

    def battery(self):
        sizes = [50] if self.options.quick else [1000]
        title = "The same with a ramp limit and a state of charge"
        self.beside(title, sizes, SOLVERS, self.options.peer_limit / 2, battery=True)

    def nashopt(self):
        if importlib.util.find_spec("nashopt") is None:
            print("\nNashOpt is not installed, so it is left out.")
            return
        sizes, title = [10] if self.options.quick else [100], "Nash, affine price, beside NashOpt"
        self.beside(f"{title} (DR-DAQP)", sizes, ["NashOpt"], self.options.peer_limit)

    def scale(self):
        rows = []
        for concept in ("nash", "wardrop"):
            before = None
            for size in [100, 1000] if self.options.quick else [100, 10_000, 100_000, 1_000_000]:
                found = self.ours(size, concept=concept, price="sqrt", verify=True)
                growth = f"{found['seconds'] / before:.1f}" if before else "-"
                before = found["seconds"]
                memory, check = f"{found['bytes'] / 1e9:.2f} GB", seconds(found["verify_seconds"])
                rows.append(
                    [concept, f"{size:,}", seconds(before), growth, found["passes"], memory, check]
                )
        header = [
            "Concept",
            "Agents",
            "Time",
            "Time / row above",
            "Passes",
            "Peak memory",
            "verify",
        ]
        print_table("Square-root price", header, rows)

    def accuracy(self):
        exact = self.case(tool="CLARABEL", size=100, tight=True)
        found = {"cvxgame": self.ours(100)} | {s: self.case(tool=s, size=100) for s in SOLVERS}
        errors = {
            tool: difference(each, exact, "strategies")
            for tool, each in found.items()
            if not isinstance(each, str)
        }
        self.expect(errors["cvxgame"] <= EXACTNESS, "Nash strategies of 100 agents are not exact")
        print_table(
            "Nash strategies of 100 agents at default tolerances, against Clarabel at 1e-13",
            ["Tool", "Largest error (kW)"],
            [(tool, f"{error:.0e}") for tool, error in errors.items()],
        )

    def command(self):
        charges, rows = self.options.charges, []
        files = [[str(charges), *cap] for cap in ([], ["--cap", "1.0"])] if charges else []
        for arguments in [[], *files]:
            with tempfile.TemporaryDirectory() as empty:
                started = time.perf_counter()
                run = subprocess.run(
                    [sys.executable, "-m", "cvxgame", "ev", *arguments, "--concept=nash", "--json"],
                    capture_output=True,
                    text=True,
                    env={**os.environ, "NUMBA_CACHE_DIR": empty},
                )
                elapsed = time.perf_counter() - started
            shown = " ".join(["cvxgame ev", *(Path(word).name for word in arguments)])
            self.expect(run.returncode == 0, f"{shown}: {run.stderr.strip()}")
            if run.returncode == 0:
                rows.append(
                    [f"`{shown}`", f"{json.loads(run.stdout)['agents']:,}", seconds(elapsed)]
                )
        title = "The whole process for Nash, with its certificate and an empty cache of loops"
        print_table(title, ["Command", "Agents", "Time"], rows)


def difference(first, second, what):
    return float(np.abs(np.subtract(first[what], second[what])).max())


def main():
    tables = ["central", "battery", "nashopt", "scale", "accuracy", "command"]
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=tables, default=tables, help="the tables to print")
    add("--quick", action="store_true", help="small sizes only")
    add("--charges", type=Path, metavar="FILE", help="real charges, to time `cvxgame ev` on")
    add("--peer-limit", type=float, default=180, metavar="SECONDS", help="default: 180")
    options = parser.parse_args()
    bench = Bench(options)
    if not options.quick and {"central", "scale"} & set(options.only):
        bench.ours(200_000)  # fills the cache of compiled loops
    for table in options.only:
        getattr(bench, table)()
    for fault in bench.faults:
        print(f"FAULT: {fault}", file=sys.stderr)
    return int(bool(bench.faults))


if __name__ == "__main__":
    sys.exit(main())
