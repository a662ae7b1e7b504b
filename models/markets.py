"""Two markets from the economics literature. The defaults are their published data."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

import cvxgame as cg

from ._arrays import as_floats, one_each

__all__ = ["cournot", "river_basin"]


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
    firms = as_floats(unit_cost, "unit_cost").size
    unit_costs = one_each(unit_cost, firms, "unit_cost")
    betas = one_each(supply_elasticity, firms, "supply_elasticity", positive=True)
    scales = one_each(scale, firms, "scale", positive=True)
    (size,) = one_each(demand, 1, "demand", positive=True)
    (gamma,) = one_each(demand_elasticity, 1, "demand_elasticity", positive=True)

    total = cg.Total()
    price = cg.power(size / total, 1 / gamma)
    agents = []
    for firm, (c, beta, k) in enumerate(zip(unit_costs, betas, scales, strict=True), start=1):
        x = cp.Variable(name="output")
        production = c * x + beta / (1 + beta) * k * cg.power(x / k, 1 + 1 / beta)
        agents.append(cg.Agent(x, production - price * x, [x >= 0], name=f"firm {firm}"))
    if cap is None:
        return cg.Game(agents)
    return cg.Game(agents, coupling={"cap": total <= one_each(cap, 1, "cap", positive=True)[0]})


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
