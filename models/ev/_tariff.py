"""A time-of-use tariff that flattens the load of drivers who would rather charge on arrival."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

import cvxgame as cg

from .._arrays import Floats, one_each
from ._base_load import BASE_LOAD
from ._calendar import HOURS
from ._fleet import Fleet
from ._game import base_by_step

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Tariff:
    """The result of `design_tariff`: hourly prices, and the charging without and with them.

    Attributes
    ----------
    prices
        The price per kWh in each of the 24 hours from midnight.
    base_load
        The base load in each hour, in kW per vehicle.
    before
        The equilibrium at a flat price.
    design
        The `Design` that chose the prices. Its `eq` is the equilibrium at them, and its `value` the
        variance of the load.

    Examples
    --------
    >>> import numpy as np
    >>> from cvxgame.models import ev
    >>> tariff = ev.design_tariff(ev.Fleet(np.full((1, 24), 2.0), need=[40]))
    >>> tariff.prices.shape
    (24,)
    >>> tariff.draw().savefig("tariff.png")
    """

    prices: Floats
    base_load: Floats
    before: cg.Equilibrium
    design: cg.Design

    def draw(self) -> Figure:
        """Return a Matplotlib figure of the prices, and of the load without and with them."""
        from matplotlib.figure import Figure

        order, edges = np.roll(np.arange(HOURS), 12), np.arange(HOURS + 1)
        figure = Figure(figsize=(8, 6), layout="constrained")
        load, prices = figure.subplots(2, sharex=True, height_ratios=[3, 2])
        base = self.base_load[order]
        before, after = (base + eq["mean_charge"][order] for eq in (self.before, self.design.eq))
        load.stairs(after, edges, baseline=base, fill=True, alpha=0.7, label="With the tariff")
        load.stairs(before, edges, baseline=None, color="C1", linewidth=2, label="At a flat price")
        load.stairs(base, edges, baseline=None, color="black", label="Base load")
        load.use_sticky_edges = False
        load.set(ylabel="Load\n(kW per vehicle)")
        load.set_title(f"The peak goes from {before.max():.2f} to {after.max():.2f} kW per vehicle")
        prices.stairs(self.prices[order], edges, fill=True, color="C2", label="Tariff")
        prices.set(ylabel="Price per kWh", xlabel="Time of day", xlim=(0, HOURS))
        prices.set_xticks(edges[::3], [f"{(hour + 12) % HOURS:02}:00" for hour in edges[::3]])
        for axes in (load, prices):
            axes.grid(alpha=0.3)
        figure.legend(loc="outside lower center", ncols=4, frameon=False)
        return figure


def design_tariff(
    fleet: Fleet,
    *,
    base_load: ArrayLike = BASE_LOAD,
    mean_price: float = 0.3,
    discomfort: float = 0.05,
    **options: Any,
) -> Tariff:
    r"""Choose the 24 hourly prices that minimize the variance of the load over the day.

    The load is the base load plus the mean charge. At the prices :math:`p`, vehicle :math:`i`
    charges exactly its need, within its rate, so as to minimize

    .. math::

        p^\top x_i + w \lVert x_i - h_i \rVert_2^2.

    Its habit :math:`h_i` is to charge at full power on arrival. No price is negative, and the
    optimum is local.

    Parameters
    ----------
    fleet
        The vehicles, on a repeating day and not on a calendar.
    base_load
        The other demand in each of the 24 hours, in kW per vehicle. By default it is `BASE_LOAD`.
    mean_price
        The most that the prices may be on average.
    discomfort
        The weight :math:`w` on departing from the habit.
    **options
        Options for `Game.design`.

    Returns
    -------
    Tariff
        The prices, and the equilibria at a flat price and at these prices.

    Examples
    --------
    >>> import numpy as np
    >>> from cvxgame.models import ev
    >>> tariff = ev.design_tariff(ev.Fleet(np.full((1, 24), 2.0), need=[40]))
    >>> before, after = tariff.before.aggregate, tariff.design.eq.aggregate
    >>> bool((ev.BASE_LOAD + after).var() < (ev.BASE_LOAD + before).var())
    True
    """
    if fleet.calendar is not None:
        raise cg.ModelError(
            "A time-of-use tariff is for a cyclic day. Read the fleet without dates."
        )
    base = base_by_step(base_load, None)
    (most,) = one_each(mean_price, 1, "The mean price", positive=True)
    (weight,) = one_each(discomfort, 1, "The discomfort", positive=True)
    prices = cp.Parameter(HOURS, "prices", nonneg=True, value=np.full(HOURS, most))
    sigma, x = cg.Average(HOURS, name="mean_charge"), cp.Variable(HOURS, name="x")
    rate, habit = cp.Parameter(HOURS, name="rate"), cp.Parameter(HOURS, name="habit")
    need = cp.Parameter(name="need")
    cars = cg.Population(
        x,
        cost=prices @ x + weight * cp.sum_squares(x - habit),
        constraints=[x >= 0, x <= rate, cp.sum(x) == need],
        data={rate: fleet.rate, need: fleet.need, habit: _on_arrival(fleet)},
        name="cars",
        labels=fleet._ids,
        adds={sigma: x},
    )
    game, level = cg.Game([cars], coords=fleet._coords), base.mean() + fleet.need.mean() / HOURS
    variance = cp.sum_squares(base + sigma - level) / HOURS
    design = game.design(variance, prices, [cp.mean(prices) <= most], **options)
    return Tariff(design[prices], base, game.solve("nash"), design)


def _on_arrival(fleet: Fleet) -> Floats:
    """Each vehicle's power in each hour if it charges at its limit from arrival.

    A stay begins after an hour away. One that fills the day begins at noon.
    """
    is_arrival = (fleet.rate > 0) & (np.roll(fleet.rate, 1, axis=1) == 0)
    first = np.where(is_arrival.any(axis=1), is_arrival.argmax(axis=1), HOURS // 2)
    hours = (first[:, None] + np.arange(HOURS)) % HOURS
    rate, habit = np.take_along_axis(fleet.rate, hours, axis=1), np.zeros(fleet.rate.shape)
    left = fleet.need[:, None] - (rate.cumsum(axis=1) - rate)
    np.put_along_axis(habit, hours, left.clip(0, rate), axis=1)
    return habit
