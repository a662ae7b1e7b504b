"""Draw base load, charging, cap and toll by hour."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

import cvxgame as cg

from .._arrays import one_each
from ._base_load import BASE_LOAD
from ._fleet import HOURS

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw_load(
    eq: cg.Equilibrium, *, base_load: ArrayLike = BASE_LOAD, cap: ArrayLike | None = None
) -> Figure:
    """The paper's Figure 1, for a result of `charging_game` with this base load and cap.

    The day is drawn from noon to noon, so that the night is in one piece. The toll is the
    mean over vehicles, which differ only where feeders are capped.
    """
    from matplotlib.figure import Figure

    order, edges = np.roll(np.arange(HOURS), 12), np.arange(HOURS + 1)
    base, charge = np.asarray(base_load, dtype=float)[order], np.asarray(eq.aggregate)[order]
    toll = eq.toll("cars").mean(axis=0)[order]

    figure = Figure(figsize=(8, 7), layout="constrained")
    load, charging, tolls = figure.subplots(3, sharex=True, height_ratios=[3, 2, 2])
    load.stairs(base + charge, edges, baseline=base, fill=True, color="C0", label="Charging")
    load.stairs(base, edges, baseline=None, color="black", label="Base load")
    load.use_sticky_edges = False
    charging.stairs(charge, edges, fill=True, color="C0")
    if cap is not None:
        limit = one_each(cap, HOURS, "The cap")[order]
        load.stairs(base + limit, edges, baseline=None, color="C3", linestyle="--", label="Cap")
        charging.stairs(limit, edges, baseline=None, color="C3", linestyle="--")
    tolls.stairs(toll, edges, fill=True, color="C2", label="Toll")

    load.set(ylabel="Load\n(kW per vehicle)")
    what = "optimum" if eq.concept == "social" else "equilibrium"
    title = f"{eq.concept.capitalize()} {what}, fleet of {len(eq['cars']):,}"
    load.set_title(title + " (NOT converged)" * (not eq.converged))
    charging.set(ylabel="Charging\n(kW per vehicle)")
    tolls.set(ylabel="Toll\n(price per kWh)", xlabel="Time of day", xlim=(0, HOURS))
    tolls.set_ylim(0, max(1.1 * toll.max(), 1e-3))
    tolls.set_xticks(edges[::3], [f"{(hour + 12) % HOURS:02}:00" for hour in edges[::3]])
    for axes in (load, charging, tolls):
        axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure
