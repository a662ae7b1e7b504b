"""Markets from the economics literature, with their published data as the defaults."""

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
    r"""Build a Cournot market, in which firms choose how much of one good to produce.

    With the total output :math:`S`, firm :math:`i` minimizes its cost less its revenue:

    .. math::

        \min_{x_i \ge 0} \; c_i x_i
        + \frac{\beta_i K_i}{1 + \beta_i} \left(\frac{x_i}{K_i}\right)^{1 + 1/\beta_i}
        - \left(\frac{D}{S}\right)^{1/\eta} x_i.

    Its marginal cost is :math:`c_i + (x_i / K_i)^{1/\beta_i}`. The concept `"nash"` is Cournot
    competition, and `"wardrop"` is price taking. The defaults are the five firms of Murphy, Sherali
    and Soyster.

    Parameters
    ----------
    unit_cost
        The cost :math:`c_i` of each firm. Its length sets the number of firms.
    supply_elasticity
        The positive :math:`\beta_i`, as one number or one for each firm.
    scale
        The positive :math:`K_i`, as one number or one for each firm.
    demand
        The demand :math:`D` at a price of 1.
    demand_elasticity
        The positive price elasticity :math:`\eta`.
    cap
        A limit on the total output. By default there is none.

    Returns
    -------
    Game
        A game with the agents `"firm 1"`, `"firm 2"` and so on. With a cap, it has the coupling
        constraint `"cap"`.

    Examples
    --------
    >>> from cvxgame.models import markets
    >>> eq = markets.cournot(cap=75).solve("nash")
    >>> float(eq["firm 1"].round(1)), float(eq.multiplier("cap").round(1))
    (10.4, 27.9)
    """
    costs = _firms_costs(unit_cost, supply_elasticity, scale, demand, demand_elasticity)
    total = cg.Total()
    agents = [_firm(number, cost, total) for number, cost in enumerate(costs, start=1)]
    if cap is None:
        return cg.Game(agents)
    return cg.Game(agents, coupling={"cap": total <= one_each(cap, 1, "cap", positive=True)[0]})


@dataclass(frozen=True, eq=False)
class Leadership:
    """The result of `stackelberg`: a market without and with a leader.

    Attributes
    ----------
    outputs
        Each firm's output. Row 0 is for Cournot competition, and row 1 for the market with a
        leader.
    profits
        Each firm's profit, in the same two rows.
    leader
        The number of the leading firm, counted from 1.
    design
        The `Design` that chose the leader's output. Its `eq` is the followers' equilibrium.

    Examples
    --------
    >>> from cvxgame.models import markets
    >>> found = markets.stackelberg([10, 8, 6], 1.0)
    >>> bool(found.profits[1, 0] > found.profits[0, 0])
    True
    >>> found.draw().savefig("leader.png")
    """

    outputs: Floats
    profits: Floats
    leader: int
    design: cg.Design

    def draw(self) -> Figure:
        """Return a Matplotlib figure of the outputs and profits, without and with the leader."""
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
    """Solve the market of `cournot` with one firm as a Stackelberg leader.

    The leader commits to the output that maximizes its profit, knowing that the other firms will
    then reach a Cournot equilibrium. The optimum is local.

    Parameters
    ----------
    unit_cost
        The constant part of each firm's marginal cost. There must be two or more firms.
    supply_elasticity
        The elasticity of the rest of the marginal cost, as one number or one for each firm.
    leader
        The number of the leading firm, counted from 1.
    most
        The largest output to which the leader may commit.
    scale
        The output at which the marginal cost exceeds `unit_cost` by 1, as one number or one for
        each firm.
    demand
        The demand at a price of 1.
    demand_elasticity
        The positive price elasticity of demand.
    **options
        Options for `Game.design`.

    Returns
    -------
    Leadership
        The outputs and profits, without and with the leader.

    Examples
    --------
    >>> from cvxgame.models import markets
    >>> markets.stackelberg([10, 8, 6], 1.0).profits[:, 0].round().tolist()
    [465.0, 468.0]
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
    r"""Build the river basin game, in which firms share limits on their pollution.

    With the total output :math:`S`, firm :math:`i` minimizes its cost less its revenue:

    .. math::

        \min_{x_i \ge 0} \; (c_i + q_i x_i) x_i - (a - b S) x_i
        \quad \text{subject to} \quad A x \le \ell.

    The multipliers of the shared limits are the pollution taxes that enforce them. The defaults are
    those of Haurie and Krawczyk.

    Parameters
    ----------
    linear_cost
        The coefficient :math:`c_i` of each firm. Its length sets the number of firms.
    quadratic_cost
        The coefficient :math:`q_i`, as one number or one for each firm.
    pollution
        The matrix :math:`A`. It has a row for each monitoring station, with what a unit of each
        firm's output adds there.
    limit
        The limit :math:`\ell`, as one number or one for each station.
    top_price
        The price :math:`a` at zero output.
    price_slope
        The fall :math:`b` in the price for each unit of output.
    weight
        A positive number :math:`r` for each firm, which then pays :math:`1/r` of the taxes. By
        default all pay in full.

    Returns
    -------
    Game
        A game with the population `"firms"`, and the coupling constraints `"station 1"`,
        `"station 2"` and so on.

    Examples
    --------
    >>> from cvxgame.models import markets
    >>> eq = markets.river_basin().solve("nash")
    >>> eq["firms"].round(1).tolist(), float(eq.multiplier("station 1").round(3))
    ([21.1, 16.0, 2.7], 0.574)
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
