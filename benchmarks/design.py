"""Gradients beside solves, designs of a tariff and of tolls, and a leader beside NashOpt's.

The exit status is 1 if a derivative disagrees with differences, or a design misses its optimum.
"""

import argparse
import importlib.util
import sys
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np
from cvxgame.models import ev, traffic

import cvxgame as cg

ROOT = Path(__file__).resolve().parents[1]
sys.path[:0] = [str(ROOT), str(ROOT / "tests" / "support")]

import differences  # noqa: E402

from benchmarks import charging, device_games  # noqa: E402
from benchmarks.beyond import timed  # noqa: E402
from benchmarks.tables import print_table, seconds  # noqa: E402

AGREEMENT, NEAR_OPTIMUM = 1e-4, 1e-3


def gradient(name, game):
    """Of the total cost, in all data. Neither time has the compiling."""
    (group,), eq = game.groups, game.solve("nash")
    solve = timed(lambda: game.solve("nash"))[0]
    took = timed(lambda: game.gradient(eq, group.sum(group.cost)))[0]
    return [f"A gradient, {group.size:,} {name}", seconds(took), f"A solve: {seconds(solve)}"]


def tariff(size):
    took, found = timed(lambda: ev.design_tariff(ev.generate_fleet(size)), repeats=1)
    peaks = [(found.base_load + eq.aggregate).max() for eq in (found.before, found.design.eq)]
    result = f"{len(found.design.history)} solves; peak {peaks[0]:.2f} to {peaks[1]:.2f} kW"
    return [f"A tariff for {size:,} vehicles", seconds(took), result]


def tolls(folder):
    files = (folder / f"SiouxFalls_{kind}.tntp" for kind in ("net", "trips"))
    model = traffic.Assignment(traffic.read_network(next(files)), traffic.read_trips(next(files)))
    took, found = timed(model.design_tolls, repeats=1)
    least = model.game.solve("social").total_cost
    before, after = found.before.total_cost / least - 1, found.design.value / least - 1
    if after > NEAR_OPTIMUM:
        sys.exit(f"The tolls leave the total time {after:.2%} above the optimum.")
    solves = len(found.design.history)
    result = f"{solves} solves; from {before:.2%} over the optimum to {after:z.4%}"
    rows = [["Tolls on all 76 links of Sioux Falls", seconds(took), result]]
    charged = cp.Parameter(len(model.network), nonneg=True, value=np.zeros(len(model.network)))
    given = (model._declare(charged), model._times() @ model._volume, charged)
    for starts in (1, 5):
        run = partial(cg.Game.design, *given, concept="wardrop", starts=starts)
        took, design = timed(run, repeats=1)
        result = f"{len(design.history)} solves; {design.value / least - 1:.3%} over"
        rows.append([f"The same from no tolls, `starts={starts}`", seconds(took), result])
    return rows


def leader():
    """MacMPEC's `stackelberg1`, whose optimum is -9800 / 3."""

    def ours():
        x, y = cp.Parameter(value=0.0), cp.Variable(nonneg=True)
        game = cg.Game([cg.Agent(y, y**2 + x * y / 2 - 100 * y)])
        return game.design(x**2 / 2 + x * y / 2 - 95 * x, x, [x >= 0, x <= 200]).value

    def theirs():
        from nashopt import ParametricGNEP

        costs = [lambda y, x: y[0] ** 2 + x[0] * y[0] / 2 - 100 * y[0]]
        game = ParametricGNEP([1], f=costs, lb=np.zeros(1), npar=1)
        given = (
            lambda y, x: x[0] ** 2 / 2 + x[0] * y[0] / 2 - 95 * x[0],
            np.zeros(1),
            np.full(1, 200.0),
        )
        return float(game.solve(*given, verbose=False).J)

    (took, value), beside = timed(ours, repeats=3), ""
    if importlib.util.find_spec("nashopt"):
        peer, found = timed(theirs, repeats=3)
        beside = f". NashOpt: {seconds(peer)}, off by {abs(found * 3 / 9800 + 1):.0e}"
    return [
        "A leader and a follower",
        seconds(took),
        f"Off by {abs(value * 3 / 9800 + 1):.0e}{beside}",
    ]


def random_games(seeds):
    errors, kinks = np.array([differences.random_error(seed) for seed in seeds]).T
    if (worst := errors[kinks == 0].max()) > AGREEMENT:
        sys.exit(
            f"Derivatives differ from differences: seeds {np.array(seeds)[errors > AGREEMENT]}."
        )
    result = f"{int(kinks.sum())} at a kink; the rest within {worst:.0e} of differences"
    return [f"{len(seeds)} random games", "", result]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tenth of the agents and games")
    parser.add_argument("--data", type=Path, help="a folder that has tntp/")
    parser.add_argument("--games", type=int, default=200, help="random ones")
    options = parser.parse_args()
    size = 1000 if options.quick else 10_000
    rows = [gradient("vehicles", charging.declare(ev.generate_fleet(size)))]
    for kind in ("ramp", "battery", "cone"):
        rows.append(
            gradient(f"devices: {kind}", device_games.declare(kind, device_games.draw(size)))
        )
    rows += [tariff(size), leader()]
    if options.data and not options.quick:
        rows.extend(tolls(next((options.data / "tntp").rglob("SiouxFalls_net.tntp")).parent))
    if count := options.games // (10 if options.quick else 1):
        rows.append(random_games(range(1000, 1000 + count)))
    print_table("Derivatives and design", ["Case", "Time", "Result"], rows)


if __name__ == "__main__":
    main()
