"""What the checks against CVXPY cost: the compiler's audit, and the certificate's own.

The README's game is declared, solved and verified with each check on and off, in turns.
"""

import argparse
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import cvxpy as cp
import numpy as np

import cvxgame as cg
from cvxgame._certify import verify
from cvxgame._compile.model import Model

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks.tables import print_table

REPEATS = {1000: 101, 100_000: 15}


def readme_game(size):
    base = 8 + 2 * np.cos((np.arange(24) - 17) * np.pi / 12)
    sigma, x, need = cg.Average(24), cp.Variable(24), cp.Parameter()
    cost, limits = 0.15 * cp.sqrt((base + sigma) / 12) @ x, [x >= 0, x <= 3, cp.sum(x) >= need]
    return cg.Game(
        [cg.Population(x, cost, limits, {need: np.linspace(2, 8, size)})], [sigma <= 0.8]
    )


def run(size, audit, cvxpy_check):
    with ExitStack() as patches:
        if not audit:
            patches.enter_context(mock.patch.object(Model, "_audit", lambda *_: True))
        if not cvxpy_check:
            patches.enter_context(mock.patch.object(verify, "cvxpy_check", lambda *_: (0, None)))
        started = time.perf_counter()
        game = readme_game(size)
        certificate = game.verify(game.solve("nash"))
        seconds = time.perf_counter() - started
    if not certificate.ok or bool(certificate.rechecked) != cvxpy_check:
        sys.exit(f"The game of {size} cars was not certified as asked.")
    return seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="the README's size only")
    rows, switches = [], [(False, False), (True, False), (True, True)]
    for size in [1000] if parser.parse_args().quick else REPEATS:
        times = np.array([[run(size, *on) for on in switches] for _ in range(REPEATS[size])])
        plain, audit, both = np.median(times[:, 0]), *np.median(times[:, 1:] - times[:, :1], axis=0)
        cells = [f"{1000 * seconds:,.0f} ms" for seconds in (plain, audit, both)]
        rows.append([f"{size:,}", *cells, f"{both / plain:.1%}"])
    header = ["Agents", "Without the checks", "The audit adds", "Both add", "Share"]
    print_table("The checks against CVXPY", header, rows)


if __name__ == "__main__":
    main()
