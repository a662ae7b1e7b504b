"""Markets from the economics literature. The defaults are their published data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

import cvxgame as cg

from ._arrays import Floats, as_floats, one_each

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Leadership", "cournot", "river_basin", "stackelberg"]

_Cost = Callable[[Any, Any], Any]  # of a firm's output and the total


def cournot(
    unit_cost: ArrayLike = (10, 8, 6, 4, 2),
    supply_elasticity: ArrayLike = (1.2, 1.1, 1.0, 0.9, 0.8),
    *,
    scale: ArrayLike = 5,
    demand: float = 5000,
    demand_elasticity: float = 1.1,
    cap: float | None = None,
) -> cg.Game:
    """Firms choose outputs x >= 0 and sell at the price (demand / S)^(1 / demand_elasticity).

    S is the total output. A firm's marginal cost is unit_cost + (x / scale)^(1 / supply_elasticity)
    and it minimizes cost less revenue. "nash" is Cournot competition; "wardrop" is price taking.

    The agents are "firm 1", "firm 2", ..., one for each unit cost, and the constraint S <= cap
    is "cap". The defaults are those of Murphy, Sherali and Soyster.
    """
    costs = _firms_costs(unit_cost, supply_elasticity, scale, demand, demand_elasticity)
    total = cg.Total()
    agents = [_firm(number, cost, total) for number, cost in enumerate(costs, start=1)]
    if cap is None:
        return cg.Game(agents)
    return cg.Game(agents, coupling={"cap": total <= one_each(cap, 1, "cap", positive=True)[0]})


@dataclass(frozen=True, eq=False)
class Leadership:
    """Each firm's output and profit: a row for Cournot competition, and one with a leader."""

    outputs: Floats
    profits: Floats
    leader: int
    design: cg.Design

    def draw(self) -> Figure:
        from matplotlib.figure import Figure

        figure, firms = (
            Figure(figsize=(9, 4), layout="constrained"),
            1 + np.arange(len(self.outputs.T)),
        )
        panels = {"Output": self.outputs, "Profit": self.profits}
        for axes, (name, (before, after)) in zip(
            figure.subplots(1, 2), panels.items(), strict=True
        ):
            axes.bar(firms - 0.2, before, 0.4, color="C1", label="Cournot")
            axes.bar(firms + 0.2, after, 0.4, color="C0", label=f"Firm {self.leader} leads")
            axes.set(xlabel="Firm", ylabel=name, xticks=firms)
        figure.legend(
            *axes.get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False
        )
        return figure


def stackelberg(
    unit_cost: ArrayLike = (10, 8, 6, 4, 2),
    supply_elasticity: ArrayLike = (1.2, 1.1, 1.0, 0.9, 0.8),
    *,
    leader: int = 1,
    most: float = 150,
    scale: ArrayLike = 5,
    demand: float = 5000,
    demand_elasticity: float = 1.1,
    **options: Any,
) -> Leadership:
    """The market of `cournot`, in which firm `leader` first commits to an output of at most `most`.

    The others then play Cournot. `options` go to `Game.design`.
    """
    costs = _firms_costs(unit_cost, supply_elasticity, scale, demand, demand_elasticity)
    numbers = range(1, len(costs) + 1)
    if leader not in numbers or len(costs) < 2:
        raise cg.ModelError(f"The leader must be one of two or more firms, from 1 to {len(costs)}.")
    everyone, others, output = cg.Total(), cg.Total(), cp.Parameter(name="output", nonneg=True)
    before = cg.Game(_firm(k, costs[k - 1], everyone) for k in numbers).solve("nash")
    followers = [_firm(k, costs[k - 1], others + output) for k in numbers if k != leader]
    output.value = max(before[f"firm {leader}"], 0.0)
    limit = output <= one_each(most, 1, "most", positive=True)[0]
    cost = costs[leader - 1](output, others + output)
    design = cg.Game(followers).design(cost, output, [limit], **options)
    found = [[(eq[name], -eq.costs(name)) for name in eq.names] for eq in (before, design.eq)]
    found[1].insert(leader - 1, (design[output], np.array(-design.value)))
    outputs, profits = np.moveaxis(np.array(found), 2, 0)
    return Leadership(outputs, profits, leader, design)


def _firm(number: int, cost: _Cost, total: Any) -> cg.Agent:
    x = cp.Variable(name="output")
    return cg.Agent(x, cost(x, total), [x >= 0], name=f"firm {number}")


def _firms_costs(
    unit_cost: ArrayLike,
    supply_elasticity: ArrayLike,
    scale: ArrayLike,
    demand: float,
    demand_elasticity: float,
) -> list[_Cost]:
    firms = as_floats(unit_cost, "unit_cost").size
    unit_costs = one_each(unit_cost, firms, "unit_cost")
    betas = one_each(supply_elasticity, firms, "supply_elasticity", positive=True)
    scales = one_each(scale, firms, "scale", positive=True)
    (size,) = one_each(demand, 1, "demand", positive=True)
    (gamma,) = one_each(demand_elasticity, 1, "demand_elasticity", positive=True)

    def cost(c: float, beta: float, k: float, x: Any, total: Any) -> Any:
        production = c * x + beta / (1 + beta) * k * cg.power(x / k, 1 + 1 / beta)
        return production - cg.power(size / total, 1 / gamma) * x

    return [partial(cost, *own) for own in zip(unit_costs, betas, scales, strict=True)]


def river_basin(
    linear_cost: ArrayLike = (0.1, 0.12, 0.15),
    quadratic_cost: ArrayLike = (0.01, 0.05, 0.01),
    pollution: ArrayLike = ((3.25, 1.25, 4.125), (2.2915, 1.5625, 2.8125)),
    *,
    limit: ArrayLike = 100,
    top_price: float = 3,
    price_slope: float = 0.01,
    weight: ArrayLike | None = None,
) -> cg.Game:
    """The "firms" on a river choose outputs x >= 0, and share limits on what they pollute.

    With S the total output, each minimizes

        (linear_cost + quadratic_cost x) x - (top_price - price_slope S) x

    `pollution` has a row for each monitoring station, with what a unit of each firm's output
    adds there. The multipliers of "station 1", "station 2", ... are the taxes on pollution that
    keep to `limit`. A firm with `weight` r pays 1/r of them. The defaults are those of Haurie
    and Krawczyk.
    """
    size = as_floats(linear_cost, "linear_cost").size
    stations = np.atleast_2d(as_floats(pollution, "pollution"))
    limits = one_each(limit, len(stations), "limit")
    (top,), (slope,) = one_each(top_price, 1, "top_price"), one_each(price_slope, 1, "price_slope")

    total, x = cg.Total(), cp.Variable(name="output")
    c1, c2 = cp.Parameter(name="linear_cost"), cp.Parameter(name="quadratic_cost", nonneg=True)
    adds = [cp.Parameter(name=f"pollution_{k + 1}") for k in range(len(stations))]
    firms = cg.Population(
        x,
        cost=c1 * x + c2 * cp.square(x) - (top - slope * total) * x,
        constraints=[x >= 0],
        data={
            c1: one_each(linear_cost, size, "linear_cost"),
            c2: one_each(quadratic_cost, size, "quadratic_cost"),
            **{
                add: one_each(row, size, "Each row of pollution")
                for add, row in zip(adds, stations, strict=True)
            },
        },
        name="firms",
        weight=weight,
    )
    coupling = {f"station {k + 1}": firms.sum(add * x) <= limits[k] for k, add in enumerate(adds)}
    return cg.Game([firms], coupling=coupling)
