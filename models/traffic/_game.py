"""Static traffic assignment as a game with one agent for each origin."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

import cvxgame as cg

from .._arrays import Floats, one_each
from .._roads.network import Digraph, check_size, strategies_of
from .._text import FilePath, listed
from ._files import write_flows
from ._links import Network
from ._tolls import Tolls, tolled_links

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_OPTIMAL = 1e-6  # relative: a total cost this near the least is as near as a solve comes


class Assignment:
    """Each origin chooses the flow x of its own trips on every link, to

        minimize    cost(volume) @ x
        subject to  x >= 0,  B x = b,  x = 0 on links out of other zones,

    where the volume is the sum of all origins' flows, B is the incidence matrix and b holds the
    origin's trips. A link's cost is its time + toll_weight * toll + length_weight * length.
    "wardrop" is the user equilibrium, "social" the system optimum, and in "nash" each origin
    routes its trips as one fleet.

    `trips` maps (origin, destination) to a demand. `caps` maps a link (from, to), or a tuple of
    links, to the most vehicles on them. `cap_ratio` caps every link at that multiple of its
    capacity.

    `game` is the game, with the population "origins" and the coupling constraint "caps".
    """

    def __init__(
        self,
        network: Network,
        trips: Mapping[tuple[int, int], float],
        *,
        toll_weight: float = 0.0,
        length_weight: float = 0.0,
        caps: Mapping[Any, float] | None = None,
        cap_ratio: float | None = None,
    ) -> None:
        self.network = network
        self._roads = _digraph(network)
        self._charge = (
            one_each(toll_weight, 1, "The toll weight") * network.toll
            + one_each(length_weight, 1, "The length weight") * network.length
        )
        # A link whose time is constant gets a capacity and a power that keep 0 ** 0 and 0 / 0 out.
        rises = network.free_time * network.b * network.power > 0
        self._empty = network.free_time * (1 + network.b * (network.power == 0)) + self._charge
        self._delay = np.where(rises, network.free_time * network.b, 0.0)
        self._capacity = np.where(rises, network.capacity, 1.0)
        self._power = np.where(rises, network.power, 1.0)

        self._gather(trips)
        self._closed = self._closed_links()
        self._check_reachable()
        self._capped, self._limits = self._roads.cap_rows({} if caps is None else caps)
        self._cap_names = list(caps or {})
        if cap_ratio is not None:
            self._cap_names += [(link,) for link in self._roads.edges]
            ratio = one_each(cap_ratio, 1, "The cap ratio", positive=True)
            self._capped = sp.vstack([self._capped, sp.eye_array(len(network))], format="csr")
            self._limits = np.r_[self._limits, ratio * network.capacity]
        self._volume = cg.Total(len(network), name="volume")
        self.game = self._declare()

    def _declare(self, tolls: Any = 0.0) -> cg.Game:
        incidence = self._roads.incidence()
        nodes, links = incidence.shape
        balance = self._demand.copy()
        balance[np.arange(len(balance)), self._starts] = -self._demand.sum(axis=1)

        volume, x = self._volume, cp.Variable(links, name="x")
        b, closed = cp.Parameter(nodes, name="b"), cp.Parameter(links, nonneg=True, name="closed")
        constraints, data = [x >= 0, incidence @ x == b], {b: balance}
        if self._closed.any():
            constraints.append(cp.multiply(closed, x) <= 0)
            data[closed] = self._closed
        origins = cg.Population(
            x,
            cost=self._costs(tolls) @ x,
            constraints=constraints,
            data=data,
            name="origins",
            labels=self.origins,
        )
        caps = {"caps": self._capped @ volume <= self._limits} if self._limits.size else {}
        return cg.Game([origins], coupling=caps, coords={"link": self._roads.labels()})

    def _costs(self, tolls: Any = 0.0) -> Any:
        congestion = cg.power(self._volume / self._capacity, self._power)
        return self._empty + tolls + cp.multiply(self._delay, congestion)

    def design_tolls(
        self, links: Iterable[Any] | None = None, *, most: float | None = None, **options: Any
    ) -> Tolls:
        """The tolls, in units of time, under which the user equilibrium has the least total cost.

        `links` lists those that may have one, as (from, to); by default all. No toll is negative,
        or above `most`. The optimum is local, so the search begins both with no tolls and with
        the marginal-cost ones, which are best if every link has one. `options` go to `Game.design`.
        """
        where = tolled_links(self._roads, links)
        tolls = cp.Parameter(where.shape[1], "tolls", nonneg=True)
        limit = [] if most is None else [tolls <= one_each(most, 1, "`most`", positive=True)[0]]
        game, total = self._declare(where @ tolls), self._costs() @ self._volume
        before, best = (self.game.solve(concept) for concept in ("wardrop", "social"))
        marginal = where.T @ (self._power * self._congestion(self._checked(best["volume"])))
        designs = []
        for tolls.value in (marginal, 0 * marginal):
            designs.append(game.design(total, tolls, limit, concept="wardrop", **options))
            if designs[-1].value <= (1 + _OPTIMAL) * best.total_cost:
                break
        design = min(designs, key=lambda found: found.value)
        return Tolls(where @ design[tolls], before, design, self._roads, self._congestion)

    def link_costs(self, volume: ArrayLike) -> Floats:
        """Each link's time at these volumes, plus its weighted toll and length."""
        costs: Floats = self._empty + self._congestion(self._checked(volume))
        return costs

    def objective(self, volume: ArrayLike) -> float:
        """Beckmann's function, which the user equilibrium minimizes: the costs' integrals."""
        volume = self._checked(volume)
        return float((self._empty + self._congestion(volume) / (self._power + 1)) @ volume)

    def relative_gap(self, eq: cg.Equilibrium) -> float:
        """The share of all costs that would be saved if every trip took its cheapest path.

        The paths come from Dijkstra's algorithm, not from the solver. Costs include the caps'
        tolls, and for "social" and "nash" they are marginal costs, so each concept gives 0.
        """
        flows = self._flows(eq)
        volume = flows.sum(axis=0)
        slope = self._power * self._congestion(volume) / np.where(volume > 0, volume, 1.0)
        felt = {"wardrop": 0.0, "nash": flows, "social": volume}[eq.concept]
        prices = self.link_costs(volume) + slope * felt + np.maximum(eq.toll("origins"), 0.0)
        paid, wanted = (prices * flows).sum(), self._demand > 0
        least = self._least_costs(prices)[wanted] @ self._demand[wanted]
        return float((paid - least) / paid) if paid else 0.0

    def link_table(self, eq: cg.Equilibrium) -> pd.DataFrame:
        """A row for each link, in the network's order. `cap_toll` is in units of time."""
        import pandas as pd

        volume = self._flows(eq).sum(axis=0)
        costs = self.link_costs(volume)
        return pd.DataFrame({"from": self.network.tails, "to": self.network.heads}).assign(
            volume=volume,
            capacity=self.network.capacity,
            time=costs - self._charge,
            cost=costs,
            cap_toll=eq.toll("origins")[0],
        )

    def trip_table(self, eq: cg.Equilibrium) -> pd.DataFrame:
        """A row for each origin and destination, with the cost of the cheapest path between them.

        `cost` includes the caps' tolls, and at a user equilibrium every used path has it.
        `free_cost` is that on empty roads. With no weights and no caps, both are times.
        """
        import pandas as pd

        costs = self.link_costs(self._flows(eq).sum(axis=0)) + np.maximum(eq.toll("origins"), 0.0)
        pairs = np.nonzero(self._demand)
        return pd.DataFrame(
            {
                "origin": np.array(self.origins)[pairs[0]],
                "destination": np.array(self._roads.nodes)[pairs[1]],
                "demand": self._demand[pairs],
                "cost": self._least_costs(costs)[pairs],
                "free_cost": self._least_costs(self._empty)[pairs],
            }
        )

    def cap_table(self, eq: cg.Equilibrium) -> pd.DataFrame:
        """A row for each of `caps`, and then for each link under `cap_ratio`."""
        import pandas as pd

        volume = self._capped @ self._flows(eq).sum(axis=0)
        tolls = eq.multiplier("caps") if self._cap_names else np.zeros(0)
        return pd.DataFrame(
            {"links": self._cap_names, "cap": self._limits, "volume": volume, "toll": tolls}
        )

    def write_flows(self, eq: cg.Equilibrium, path: FilePath) -> None:
        """Write the volumes and the link costs as a TNTP flow file."""
        volume = self._flows(eq).sum(axis=0)
        write_flows(path, self.network, volume, self.link_costs(volume))

    def draw(
        self, eq: cg.Equilibrium, positions: Mapping[int, tuple[float, float]] | None = None
    ) -> Figure:
        """A map of volumes and delays. Without `positions` the layout is schematic."""
        from .._roads.picture import Panel, draw_map, placed

        volume = self._flows(eq).sum(axis=0)
        title = f"{eq.concept.capitalize()}, {self._demand.sum():,.0f} trips"
        title += "" if eq.converged else " (not converged)"
        return draw_map(
            self._roads,
            None if positions is None else placed(self._roads, positions),
            [Panel(title, self._congestion(volume), volume)],
            colour_label="Delay (the network's unit of time)",
            width_label="{:,g} vehicles",
            marked=eq.toll("origins")[0] > 1e-6 * self.link_costs(volume).mean(),
            marked_label="Tolled by a cap",
        )

    def _flows(self, eq: cg.Equilibrium) -> Floats:
        return strategies_of(eq, "origins", (len(self.origins), len(self.network)))

    def _checked(self, volume: ArrayLike) -> Floats:
        given = np.asarray(volume, dtype=float)
        rounding = (given < 0) & (given > -1e-6 * self._demand.sum())
        return one_each(np.where(rounding, 0.0, given), len(self.network), "The volume")

    def _congestion(self, volume: Floats) -> Floats:
        return self._delay * (volume / self._capacity) ** self._power

    def _gather(self, trips: Mapping[tuple[int, int], float]) -> None:
        """The demand by origin and node. A trip within its zone uses no link."""
        if not isinstance(trips, Mapping) or any(np.shape(pair) != (2,) for pair in trips):
            raise cg.ModelError("`trips` must map (origin, destination) to a demand.")
        demands = one_each(list(trips.values()), len(trips), "The demand")
        moving = {p: d for p, d in zip(trips, demands, strict=True) if d and p[0] != p[1]}
        if not moving:
            raise cg.ModelError("There are no trips between two different nodes.")
        starts = self._roads.locate((pair[0] for pair in moving), "origin")
        ends = self._roads.locate((pair[1] for pair in moving), "destination")
        self._starts, rows = np.unique(starts, return_inverse=True)
        check_size(len(self._starts), len(self.network), "origins")
        self.origins = tuple(self._roads.nodes[start] for start in self._starts)
        self._demand = np.zeros((len(self._starts), len(self._roads.nodes)))
        self._demand[rows, ends] = list(moving.values())

    def _closed_links(self) -> Any:
        """For each origin, the links out of other zones and, if it is a zone, those back in."""
        network, origin = self.network, np.array(self.origins)[:, None]
        first = -np.inf if network.first_thru_node is None else network.first_thru_node
        out_of_others = (network.tails < first) & (network.tails != origin)
        return out_of_others | ((network.heads < first) & (network.heads == origin))

    def _least_costs(self, costs: Floats) -> Floats:
        open_costs = np.where(self._closed, np.inf, costs)
        searches = zip(self._starts, open_costs, strict=True)
        return np.array([self._roads.shortest_paths(*search)[0] for search in searches])

    def _check_reachable(self) -> None:
        stranded = np.argwhere(np.isinf(self._least_costs(self._empty)) & (self._demand > 0))
        if len(stranded):
            pairs = [f"from {self.origins[o]} to {self._roads.nodes[d]}" for o, d in stranded]
            zones = f" (nodes below {self.network.first_thru_node} may not be crossed)"
            raise cg.InfeasibleError(
                f"There are trips {listed(pairs, most=5)}, but no path leads there"
                f"{zones * bool(self._closed.any())}. Add the missing links or remove the trips."
            )


def _digraph(network: Network) -> Digraph:
    """The key of a link counts the earlier links between the same nodes."""
    seen: dict[tuple[int, int], int] = {}
    edges = []
    for ends in zip(network.tails.tolist(), network.heads.tolist(), strict=True):
        seen[ends] = seen.get(ends, -1) + 1
        edges.append((*ends, seen[ends]))
    return Digraph(tuple(np.union1d(network.tails, network.heads).tolist()), tuple(edges))
