"""Solve many seeded games with planted equilibria, and count failures and wrong answers."""

import argparse
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import cvxgame as cg

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "support"))

from random_games import WRONG, draw

from benchmarks.tables import print_table


@dataclass
class Outcome:
    seed: int
    note: str = ""
    converged: bool = False
    error: float = np.nan
    certified: bool | None = None
    rounds: int = 0
    seconds: float = 0.0

    @property
    def is_wrong(self):
        return self.converged and not self.error < WRONG

    @property
    def is_disputed(self):
        return self.converged and not self.is_wrong and not self.certified


def variation(seed):
    """Every second game is shuffled and put in other units."""
    if seed % 2 == 0:
        return {}
    unit, money = 10.0 ** np.random.default_rng(seed).integers(-6, 7, 2)
    return {"permuted": True, "unit": float(unit), "money": float(money)}


def play(seed, method, time_limit):
    planted, outcome = draw(seed), Outcome(seed)
    started = time.perf_counter()
    try:
        built = planted.build(**variation(seed))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cg.ConvergenceWarning)
            eq = built.game.solve(planted.concept, method=method, time_limit=time_limit)
        outcome.seconds = time.perf_counter() - started
        outcome.converged, outcome.error = eq.converged, built.error(eq)
        outcome.rounds, outcome.note = eq.iterations, f"{eq.method}: {eq.status}"
        if eq.converged:
            outcome.certified = bool(built.game.verify(eq).ok)
    except Exception as error:  # one game's crash is a finding, and must not end the count
        outcome.note = f"{type(error).__name__}: {error}"
    return outcome


def report(outcomes):
    solved = [outcome for outcome in outcomes if outcome.converged]
    rows = [
        ("Games", f"{len(outcomes):,}"),
        ("Converged", f"{len(solved):,} ({len(solved) / len(outcomes):.1%})"),
        (f"Converged but wrong (error over {WRONG:g})", sum(o.is_wrong for o in solved)),
        ("Right but not accepted by the certificate", sum(o.is_disputed for o in solved)),
    ]
    if solved:
        errors, rounds, seconds = np.array([(o.error, o.rounds, o.seconds) for o in solved]).T
        rows += [
            ("Error, median and worst", f"{np.median(errors):.1e}, {errors.max():.1e}"),
            ("Rounds, median and most", f"{np.median(rounds):.0f}, {rounds.max():.0f}"),
            ("Seconds, median and most", f"{np.median(seconds):.2f}, {seconds.max():.2f}"),
        ]
    print_table("Random monotone games", ["Measure", "Value"], rows)
    for o in outcomes:
        if not o.converged or o.is_wrong or o.is_disputed:
            fault = "WRONG" if o.is_wrong else "not certified" if o.converged else "not converged"
            print(f"- {fault}, error {o.error:.1e}, {o.rounds} rounds ({o.note[:300]})")
            print(f"  {draw(o.seed)} {variation(o.seed) or ''}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--games", type=int, help="how many (default: 1,000)")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--time-limit", type=float, default=30, help="seconds for each game")
    parser.add_argument("--quick", action="store_true", help="20 games")
    options = parser.parse_args()
    count = options.games or (20 if options.quick else 1000)
    seeds = range(options.first_seed, options.first_seed + count)
    with ProcessPoolExecutor(options.jobs) as pool:
        outcomes = list(
            pool.map(play, seeds, [options.method] * count, [options.time_limit] * count)
        )
    report(outcomes)
    return int(any(outcome.is_wrong for outcome in outcomes))


if __name__ == "__main__":
    sys.exit(main())
