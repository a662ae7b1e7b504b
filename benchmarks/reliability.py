"""Solve many seeded games from five generators, and count failures and wrong answers.

One plants an equilibrium, and one draws games that are barely well posed, which CVXPY judges. Large
games are judged by their potentials, and games that are not convex by brute force.
Generalized games have a planted equilibrium, and are judged by best responses.
"""

import argparse
import sys
import time
import traceback
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

import cvxgame as cg

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "support"))

import generalized_games
import hard_games
import large_games
import nonconvex_games
import random_games

from benchmarks.tables import print_table


@dataclass
class Outcome:
    note: str = ""
    has_raised: bool = False
    converged: bool = False
    is_wrong: bool = False
    is_rejected: bool = False
    error: float = np.nan
    rounds: int = 0
    seconds: float = 0.0

    @property
    def fault(self):
        faults = {
            "raised": self.has_raised,
            "not converged": not self.converged,
            "WRONG": self.is_wrong,
            "rejected": self.is_rejected,
        }
        return next((name for name, holds in faults.items() if holds), None)


def planted(seed):
    """Every second game is shuffled and put in other units."""
    unit, money = 10.0 ** np.random.default_rng(seed).integers(-6, 7, 2)
    changes = {"permuted": True, "unit": float(unit), "money": float(money)} if seed % 2 else {}
    return random_games.draw(seed), changes, random_games.WRONG


def as_drawn(module, seed):
    return module.draw(seed), {}, module.WRONG


# Each with its number of games, as a share of `--games`.
GENERATORS = {
    "planted": (planted, 0.3),
    "hard": (partial(as_drawn, hard_games), 0.3),
    "large": (partial(as_drawn, large_games), 0.1),
    "nonconvex": (partial(as_drawn, nonconvex_games), 0.3),
    "generalized": (partial(as_drawn, generalized_games), 0.5),
}


def play(generator, seed, method, time_limit):
    drawn, changes, wrong = GENERATORS[generator][0](seed)
    outcome = Outcome()
    started = time.perf_counter()
    try:
        built = drawn.build(**changes)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cg.ConvergenceWarning)
            eq = built.game.solve(drawn.concept, method=method, time_limit=time_limit)
        outcome.seconds = time.perf_counter() - started
        outcome.converged, outcome.rounds = eq.converged, eq.iterations
        outcome.note = f"{eq.method}: {eq.status}"
        if eq.converged:
            outcome.is_rejected, outcome.error = not built.game.verify(eq).ok, built.error(eq)
            outcome.is_wrong = not outcome.error < wrong
    except KeyboardInterrupt:
        raise
    except BaseException as error:  # a crash, even a panic in Rust, must not end the count
        places = [Path(frame.filename).name for frame in traceback.extract_tb(error.__traceback__)]
        outcome.note = f"{type(error).__name__} in {' > '.join(dict.fromkeys(places))}: {error}"
        outcome.has_raised = not isinstance(error, cg.GameError)
    if outcome.fault:
        print(
            f"- {outcome.fault}, error {outcome.error:.1e}, {outcome.rounds} rounds "
            f"({outcome.note[:200]})\n  {generator} {drawn} {changes or ''}",
            flush=True,
        )
    return outcome


def figures(outcomes):
    solved = [outcome for outcome in outcomes if outcome.converged]
    measured = [(o.error, o.rounds, o.seconds) for o in solved] or [(np.nan,) * 3]
    errors, rounds, seconds = np.array(measured).T
    return {
        "Games": f"{len(outcomes):,}",
        "Converged": f"{len(solved):,} ({len(solved) / len(outcomes):.2%})",
        "Converged but wrong": sum(o.is_wrong for o in solved),
        "Converged but rejected by the certificate": sum(o.is_rejected for o in solved),
        "Exceptions that are not cvxgame's": sum(o.has_raised for o in outcomes),
        "Error, median and worst": f"{np.nanmedian(errors):.1e}, {np.nanmax(errors):.1e}",
        "Rounds, median and most": f"{np.median(rounds):.0f}, {rounds.max():.0f}",
        "Seconds, median and most": f"{np.median(seconds):.2f}, {seconds.max():.2f}",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--games", type=int, default=2_000, help="of the first four generators")
    parser.add_argument("--generator", choices=GENERATORS, help="only this one")
    parser.add_argument("--first-seed", type=int, default=800_000, help="debug on lower ones")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--time-limit", type=float, default=30, help="seconds for each game")
    parser.add_argument("--quick", action="store_true", help="30 games")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "geo_mean is being approximated")  # by the judge, exactly
    warnings.filterwarnings("ignore", "No cost uses a Total")  # as drawn, with rivals alone
    count = 20 if options.quick else options.games
    names, outcomes = [options.generator] if options.generator else list(GENERATORS), {}
    with ProcessPoolExecutor(options.jobs) as pool:
        for name in names:
            one = partial(play, name, method=options.method, time_limit=options.time_limit)
            seeds = options.first_seed + np.arange(round(GENERATORS[name][1] * count))
            outcomes[name.capitalize()] = list(pool.map(one, seeds.tolist()))
    everything = [outcome for found in outcomes.values() for outcome in found]
    columns = {name: figures(found) for name, found in {**outcomes, "All": everything}.items()}
    rows = [(name, *(column[name] for column in columns.values())) for name in columns["All"]]
    print_table("Random games", ["Measure", *columns], rows)
    return int(any(o.is_wrong or o.is_rejected or o.has_raised for o in everything))


if __name__ == "__main__":
    sys.exit(main())
