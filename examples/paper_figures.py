"""Draw every figure of the paper, and save the numbers behind each.

    python examples/paper_figures.py [--quick] [--out DIR] [--oldenburg DIR] [FIGURE ...]

docs/paper.md sets the results beside the paper's.
"""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from cvxgame.models import ev, route
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from tqdm import tqdm

import cvxgame as cg

CAP = 0.5  # kW per vehicle, as in the data of the paper's Figure 1
DRIVERS = 60
DISTRICT = (4700, 5300, 4600, 5400)  # the paper's 175 nodes, in the public file's coordinates
# Constant steps, as in the paper, which states no values. The marginal cost has the Lipschitz
# constant 1.1, and the dual step is this one divided by M, the squared norm of a row of A.
DUAL_STEP = 0.5
ALGORITHMS: dict[str, dict[str, Any]] = {
    "Algorithm 1": {"method": "optimal_response", "inner_weight": "harmonic"},
    "Algorithm 2": {"method": "asymmetric_projection", "step": 0.9},
}

Drawn = tuple[Figure, pd.DataFrame]


@dataclass
class Setting:
    quick: bool
    roads: Any

    def choose(self, quick: Sequence[int], full: Sequence[int]) -> Iterable[int]:
        return tqdm(quick if self.quick else full, unit="size", leave=False, disable=None)

    def route_choice(self, size: int, **options: Any) -> route.RouteChoice:
        return route.RouteChoice(self.roads, route.random_drivers(self.roads, size), **options)

    @cached_property
    def rush_hour(self) -> tuple[route.RouteChoice, cg.Equilibrium]:
        model = self.route_choice(DRIVERS)
        return model, model.game.solve("wardrop")


def valley_filling(setting: Setting) -> Drawn:
    eq = ev.charging_game(ev.generate_fleet(100), cap=CAP).solve("nash")
    table = pd.DataFrame({"base": ev.BASE_LOAD, "charge": eq.aggregate, "toll": eq.toll("cars")[0]})
    night = table.rename_axis("hour").iloc[np.arange(20, 37) % 24]
    figure, (load, toll) = panels(2)
    hours = np.arange(len(night))
    load.plot(hours, night.base + night.charge, "o-", label="base load + mean charge")
    load.plot(hours, night.base, color="black", label="base load")
    load.plot(hours, night.base + CAP, "--", color="gray", label=f"base load + cap of {CAP} kW")
    toll.bar(hours, night.toll, color="C2")
    toll.set_xticks(hours[::2], [f"{hour:02}:00" for hour in night.index[::2]])
    toll.set(xlabel="Time of day", ylabel="Penalty price ($/kWh)")
    label(load, "Demand per vehicle (kW)", "Nash equilibrium of 100 vehicles")
    return figure, night


def charging_distance(setting: Setting) -> Drawn:
    rows = {}
    for size in setting.choose([10, 50, 200, 800], [10, 25, *range(50, 801, 50)]):
        game = ev.charging_game(ev.generate_fleet(size), cap=CAP)
        nash, wardrop, report = game.solve("nash"), game.solve("wardrop"), game.analyze()
        rows[size] = {
            "distance": np.linalg.norm((nash["cars"] - wardrop["cars"]).mean(axis=0)),
            "distance_bound": report.aggregate_distance_bound,
            "epsilon": game.verify(wardrop, "nash").epsilon,
            "epsilon_bound": report.epsilon_bound,
        }
    return against_size(rows, "vehicles", r"$\|\sigma_N - \sigma_W\|$ (kW)", r"\$")


def update_counts(setting: Setting) -> Drawn:
    rows = []
    for size in setting.choose([50, 200], range(50, 201, 10)):
        for seed in range(2 if setting.quick else 10):
            game = ev.charging_game(ev.generate_fleet(size, seed=seed), cost="quadratic", cap=CAP)
            # The stopping rule watches the multiplier, which for a cap on the total is the toll.
            (mean,) = game.coupling[0].variables()
            game = cg.Game(game.groups, [size * mean <= size * CAP])
            exact = game.solve("wardrop")["cars"]
            for name, options in ALGORITHMS.items():
                with warnings.catch_warnings():
                    # The paper's rule may stop short of the residual test, so measure the error.
                    warnings.simplefilter("ignore", cg.ConvergenceWarning)
                    eq = game.solve(
                        "wardrop", stop="change", tol=1e-4, dual_step=DUAL_STEP / size, **options
                    )
                error = np.abs(eq["cars"] - exact).max()
                rows.append((name, size, eq.primal_updates, eq.dual_updates, error))
    runs = pd.DataFrame(rows, columns=["algorithm", "M", "primal", "dual", "error"])
    table = runs.groupby(["algorithm", "M"]).agg(
        primal=("primal", "mean"),
        primal_std=("primal", "std"),
        dual=("dual", "mean"),
        dual_std=("dual", "std"),
        largest_error=("error", "max"),
    )
    figure, (primal, dual) = panels(2)
    for ax, kind in ((primal, "primal"), (dual, "dual")):
        for name in ALGORITHMS:
            part = table.xs(name)
            ax.errorbar(part.index, part[kind], part[f"{kind}_std"], fmt="o-", label=name)
        ax.set_ylim(bottom=0)
    label(primal, "Primal updates", f"Mean and standard deviation of {seed + 1} fleets")
    dual.set(xlabel="Number of vehicles M", ylabel="Dual updates")
    return figure, table


def travel_time(setting: Setting) -> Drawn:
    capacity, peak, smoothing, free = 0.004, 30.0, 0.06, 5.0
    share = np.linspace(0, 0.25, 26)
    smooth = route.travel_time(share, free, capacity=capacity, peak=peak, smoothing=smoothing)
    kinked = free + np.maximum(share - capacity * peak, 0) / (2 * capacity)
    figure, (ax,) = panels(1)
    ax.plot(share, kinked, "--", color="black", label="piecewise affine")
    ax.plot(share, smooth, label="smoothed")
    marks = {r"$fh-\Delta$": -smoothing, "$fh$": 0.0, r"$fh+\Delta$": smoothing}
    ticks = capacity * peak + np.array([*marks.values()])
    ax.set_xticks([0, *ticks], ["0", *(f"{m}\n{t:g}" for m, t in zip(marks, ticks, strict=True))])
    ax.set_xlabel(r"Share of drivers on the edge, $\sigma$")
    label(ax, "Travel time (s)", f"f = {capacity} per second, h = {peak:g} s")
    return figure, pd.DataFrame({"kinked": kinked, "smooth": smooth}, pd.Index(share, name="share"))


def queue_map(setting: Setting) -> Drawn:
    model, eq = setting.rush_hour
    return model.draw(eq), model.edge_table(eq).nlargest(10, "queue_seconds").rename_axis("edge")


def capped_edge(setting: Setting) -> Drawn:
    """As in the paper, one busy edge is held to three tenths of its traffic."""
    model, free = setting.rush_hour
    before = model.edge_table(free)
    edge = next(k for k in before.share.sort_values().index[::-1] if has_detour(model, k))
    capped = setting.route_choice(DRIVERS, caps={model.edges[edge]: 0.3 * before.share[edge]})
    eq = capped.game.solve("wardrop")
    after = capped.edge_table(eq)
    shown = [edge, (after.queue_seconds - before.queue_seconds).idxmax()]
    table = pd.concat({"free": before.loc[shown], "capped": after.loc[shown]}, names=["", "edge"])
    return capped.draw(eq, before=free), table


def route_distance(setting: Setting) -> Drawn:
    rows = {}
    for size in setting.choose([10, 30, 100], [10, 25, 50, 100, 200, 400, 800, 1200]):
        game = setting.route_choice(size).game
        nash, wardrop, report = game.solve("nash"), game.solve("wardrop"), game.analyze()
        rows[size] = {
            "distance": np.linalg.norm(nash["drivers"] - wardrop["drivers"]),
            "distance_bound": report.distance_bound,
            "epsilon": game.verify(wardrop, "nash").epsilon,
            "epsilon_bound": report.epsilon_bound,
        }
    return against_size(rows, "drivers", r"$\|x_N - x_W\|$ (probabilities)", "s")


def has_detour(model: route.RouteChoice, edge: int) -> bool:
    others: Any = nx.DiGraph([other[:2] for k, other in enumerate(model.edges) if k != edge])
    return bool(nx.has_path(others, *model.edges[edge][:2]))


def against_size(rows: dict[int, Any], agents: str, distance: str, cost_unit: str) -> Drawn:
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("M")
    figure, (top, bottom) = panels(2)
    for ax, name, source in ((top, "distance", "Theorem 1"), (bottom, "epsilon", "Proposition 2")):
        ax.loglog(table[name], "o-", label="measured")
        ax.loglog(table[f"{name}_bound"], "--", color="black", label=f"bound of {source}")
    top.loglog(table.index, table.index**-0.5, ":", color="gray", label=r"$1/\sqrt{M}$")
    label(top, distance, "Nash against Wardrop")
    label(bottom, rf"Gain $\varepsilon$ from deviating ({cost_unit})", "")
    bottom.set_xlabel(f"Number of {agents} M")
    return figure, table


def panels(count: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(7, 1.4 + 2.1 * count), layout="constrained")
    axes = list(figure.subplots(count, sharex=True, squeeze=False)[:, 0])
    for ax in axes:
        ax.grid(alpha=0.3)
    return figure, axes


def label(ax: Axes, quantity: str, title: str) -> None:
    """The legend goes above the axes, where it hides nothing."""
    ax.set_ylabel(quantity)
    ax.set_title(title, pad=26)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize=9)


FIGURES: list[Callable[[Setting], Drawn]] = [
    valley_filling,
    charging_distance,
    update_counts,
    travel_time,
    queue_map,
    capped_edge,
    route_distance,
]


def read_district(folder: Path | None) -> Any:
    if folder is None:
        return route.generate_town()
    classes = folder / "OL.classes"
    files = folder / "OL.cnode", folder / "OL.cedge", classes if classes.exists() else None
    return route.read_roads(*files, crop=DISTRICT)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Draw the figures of the paper.")
    parser.add_argument("figures", nargs="*", type=int, metavar="FIGURE", help="1 to 7; or all")
    parser.add_argument("--quick", action="store_true", help="fewer sizes and repetitions")
    parser.add_argument("--out", type=Path, default=Path("figures"), metavar="DIR")
    parser.add_argument(
        "--oldenburg",
        type=Path,
        metavar="DIR",
        help="has OL.cnode and OL.cedge; or a generated town",
    )
    args = parser.parse_args(arguments)
    numbers = args.figures or range(1, len(FIGURES) + 1)
    if not all(1 <= number <= len(FIGURES) for number in numbers):
        parser.error(f"the figures are numbered 1 to {len(FIGURES)}")
    try:
        setting = Setting(args.quick, read_district(args.oldenburg))
        args.out.mkdir(parents=True, exist_ok=True)
        with warnings.catch_warnings():
            warnings.simplefilter("error", cg.ConvergenceWarning)  # draw equilibria only
            for number in numbers:
                draw = FIGURES[number - 1]
                stem = args.out / f"paper-{number}-{draw.__name__.replace('_', '-')}"
                print(f"Figure {number} of {len(FIGURES)}: {stem}.png", flush=True)
                figure, table = draw(setting)
                figure.savefig(stem.with_suffix(".png"), dpi=100)
                table.to_csv(stem.with_suffix(".csv"))
                print(table.to_string(float_format="{:.4g}".format), end="\n\n", flush=True)
    except (cg.GameError, cg.ConvergenceWarning, OSError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
