"""Draw base load, charging, cap and toll by hour."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

import cvxgame as cg

from .._arrays import Floats, one_each
from ._base_load import BASE_LOAD
from ._calendar import HOURS
from ._fleet import Fleet, on_arrival
from ._game import base_by_step, mean_cap

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ON_ARRIVAL: dict[str, Any] = {"color": "C1", "baseline": None, "zorder": 2}
_EQUILIBRIUM: dict[str, Any] = {"color": "C0", "fill": True, "alpha": 0.7}
_CAP: dict[str, Any] = {"color": "C3", "linestyle": "--", "baseline": None}
_MOST_DAYS = 16  # that one axis can show step by step: two weeks, and the stays that outlast them


def draw_load(
    eq: cg.Equilibrium, *, base_load: ArrayLike = BASE_LOAD, cap: ArrayLike | None = None
) -> Figure:
    """Draw the base load, the charging and the toll over a repeating day.

    The day runs from noon to noon, so that the night is in one piece. The toll is the mean over the
    vehicles, whose tolls differ only where feeders are capped.

    Parameters
    ----------
    eq
        A result of `charging_game`, for a fleet that has no calendar.
    base_load
        The base load that the game was given. By default it is `BASE_LOAD`.
    cap
        The game's limit on the mean charge, as one number or 24. By default none is drawn.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, in the manner of the paper's Figure 1.

    Examples
    --------
    >>> from cvxgame.models import ev
    >>> eq = ev.charging_game(ev.generate_fleet(10), cap=0.5).solve("nash")
    >>> len(ev.draw_load(eq, cap=0.5).axes)
    3
    """
    from matplotlib.figure import Figure

    if np.asarray(eq.aggregate).size != HOURS:
        raise cg.ModelError("This result is not of a cyclic day. Draw it with `draw_calendar`.")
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
    load.set_title(_title(eq))
    charging.set(ylabel="Charging\n(kW per vehicle)")
    tolls.set(ylabel="Toll\n(price per kWh)", xlabel="Time of day", xlim=(0, HOURS))
    tolls.set_ylim(0, max(1.1 * toll.max(), 1e-3))
    tolls.set_xticks(edges[::3], [f"{(hour + 12) % HOURS:02}:00" for hour in edges[::3]])
    for axes in (load, charging, tolls):
        axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


def draw_calendar(
    eq: cg.Equilibrium,
    fleet: Fleet,
    *,
    base_load: ArrayLike = BASE_LOAD,
    cap: ArrayLike | None = None,
    site_cap: ArrayLike | None = None,
) -> Figure:
    """Draw the charging on a calendar, in equilibrium and at full power on arrival.

    For more than 16 days, the figure shows each day's peak, and below that the week in which
    charging on arrival peaks.

    Parameters
    ----------
    eq
        A result of `charging_game` for this fleet.
    fleet
        The vehicles, which must have a calendar.
    base_load
        The base load that the game was given. By default it is `BASE_LOAD`.
    cap
        The game's limit on the mean charge. By default none is drawn.
    site_cap
        The game's limit on the total charge. By default none is drawn.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, with the base load and any cap's toll below the charging.

    Examples
    --------
    >>> import pandas as pd
    >>> from cvxgame.models import ev
    >>> row = {"start": "2023-05-01 18:00", "end": "2023-05-02 06:00", "kWh": 20}
    >>> fleet = ev.read_charges(pd.DataFrame([row]), step=60).fleet
    >>> eq = ev.charging_game(fleet, site_cap=2).solve("nash")
    >>> len(ev.draw_calendar(eq, fleet, site_cap=2).axes)
    3
    """
    from matplotlib.dates import ConciseDateFormatter
    from matplotlib.figure import Figure

    if (calendar := fleet.calendar) is None or np.asarray(eq.aggregate).size != len(calendar):
        raise cg.ModelError("`draw_calendar` needs a fleet on a calendar, and that fleet's result.")
    most, a_day = mean_cap(fleet, cap, site_cap), 60 * HOURS // calendar.step_minutes
    at_once, total = on_arrival(fleet), np.asarray(eq.aggregate) * len(fleet)
    lines: list[tuple[Floats, dict[str, Any]]] = [
        (
            at_once,
            _ON_ARRIVAL | {"label": f"At full power on arrival, peak {at_once.max():,.1f} kW"},
        ),
        (total, _EQUILIBRIUM | {"label": f"Equilibrium, peak {total.max():,.1f} kW"}),
        *([] if most is None else [(most * len(fleet), _CAP | {"label": "Cap"})]),
    ]
    edges = np.maximum.accumulate(calendar._edges)  # the clock may go back
    is_long, first, last = len(calendar) > _MOST_DAYS * a_day, 0, len(calendar)

    figure = Figure(figsize=(9, 7 + 2 * is_long), layout="constrained")
    heights = [2] * is_long + [3, 1.2] + [1.2] * (most is not None)
    panels = figure.subplots(len(heights), height_ratios=heights)
    if is_long:
        days = np.arange(0, len(calendar), a_day)
        for kw, style in lines:
            panels[0].stairs(
                np.maximum.reduceat(kw, days), edges[np.r_[days, -1]], **style | {"label": None}
            )
        panels[0].set(ylabel="Each day's peak\n(kW)", xlim=(edges[0], edges[-1]), ylim=0)
        first = int(np.clip(at_once.argmax() // a_day - 3, 0, len(days) - 7)) * a_day
        last = min(first + 7 * a_day, last)
    (charging, load, *tolls), edges = panels[int(is_long) :], edges[first : last + 1]
    for kw, style in lines:
        charging.stairs(kw[first:last], edges, **style)
    charging.set(ylabel="Charging (kW)", ylim=0, title="The week of the peak on arrival" * is_long)
    base = base_by_step(base_load, calendar)[first:last]
    load.stairs(base, edges, baseline=None, color="black")
    load.set(ylabel="Base load\n(kW per vehicle)")
    for axes in tolls:
        toll = eq.multiplier("cap")[first:last] / (len(fleet) * calendar._hours)
        axes.stairs(toll, edges, fill=True, color="C2")
        axes.set(ylabel="The cap's toll\n(price per kWh)", ylim=(0, max(1.1 * toll.max(), 1e-3)))
    for axes in (charging, load, *tolls):
        axes.set_xlim(edges[0], edges[-1])
    for axes in panels:
        formatter: Any = ConciseDateFormatter
        axes.xaxis.set_major_formatter(formatter(axes.xaxis.get_major_locator()))
        axes.grid(alpha=0.3)
    figure.suptitle(_title(eq))
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def _title(eq: cg.Equilibrium) -> str:
    what = "optimum" if eq.concept == "social" else "equilibrium"
    title = f"{eq.concept.capitalize()} {what}, fleet of {len(eq.costs('cars')):,}"
    return title + " (NOT converged)" * (not eq.converged)
