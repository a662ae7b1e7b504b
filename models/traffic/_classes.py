"""Classes of vehicles, and each one's trips on a network."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, dijkstra

import cvxgame as cg

from .._arrays import Flags, Floats, one_each
from .._roads.network import Digraph, check_size
from .._roads.uses import allows
from .._text import listed
from ._links import Network

_AT_ONCE = 2_000_000  # distances, from several origins to all nodes


@dataclass(frozen=True, eq=False)
class VehicleClass:
    """Vehicles that have their own trips and costs, and share the roads with other classes.

    All arguments but `trips` are given by keyword.

    Attributes
    ----------
    trips
        A dict from `(origin, destination)` to the number of vehicles.
    car_equivalents
        The volume that one vehicle adds to a link.
    toll_weight
        The time that a unit of toll is worth. By default it is that of the `Assignment`.
    length_weight
        The time that a unit of length is worth. By default it is that of the `Assignment`.
    banned
        The links that the class may not use, each as `(from, to)` or `(from, to, key)`. The key
        numbers parallel links from 0. By default there are none.

    Examples
    --------
    >>> from cvxgame.models import traffic
    >>> network = traffic.Network([1, 1], [2, 2], 10, free_time=[1, 2], b=1, power=1)
    >>> trucks = traffic.VehicleClass({(1, 2): 4}, car_equivalents=2.5, banned=[(1, 2, 0)])
    >>> model = traffic.Assignment(network, classes={"trucks": trucks})
    >>> float(model.game.solve("wardrop")["volume"][1].round(2))
    10.0
    """

    trips: Mapping[tuple[int, int], float]
    _: KW_ONLY
    car_equivalents: float = 1.0
    toll_weight: float | None = None
    length_weight: float | None = None
    banned: Iterable[tuple[int, ...]] = ()


def link_charges(network: Network, toll_weight: Any, length_weight: Any) -> Floats:
    tolls = one_each(toll_weight, 1, "The toll weight") * network.toll
    return tolls + one_each(length_weight, 1, "The length weight") * network.length


class Demand:
    """One class on a network. `trips` has a row for each origin, and a column for each node.

    Messages name the class if it `is_named`.
    """

    def __init__(
        self,
        name: str,
        given: VehicleClass,
        network: Network,
        roads: Digraph,
        weights: tuple[float, float],
        is_named: bool,
    ) -> None:
        self.name, self._roads, self._network = name, roads, network
        self._whose = f" of the class {name!r}" * is_named
        what = f"The car equivalents{self._whose}"
        (self.size,) = one_each(given.car_equivalents, 1, what, positive=True)
        own = zip((given.toll_weight, given.length_weight), weights, strict=True)
        self.charges = link_charges(network, *(common if w is None else w for w, common in own))
        self.is_banned = np.zeros(len(network), dtype=bool)
        if network._uses is not None:
            self.is_banned = ~allows(network._uses, name)
        for link in _as_links(given.banned):
            self.is_banned[roads.positions(link, "ban")] = True
        self._is_zone = network._is_zone(np.array(roads.nodes))
        self._gather(given.trips)
        self._check_reachable()

    def balance(self) -> Any:
        """Each origin's inflow less outflow at each node."""
        places = (np.arange(len(self._starts)), self._starts)
        return self.trips - sp.csr_array((self.trips.sum(axis=1), places), self.trips.shape)

    def closed_links(self) -> Flags:
        """For each origin, the links out of other zones and, if it is a zone, those back in."""
        tails, heads, origins = self._roads.tails, self._roads.heads, self._starts[:, None]
        out_of_others = self._is_zone[tails] & (tails != origins)
        return np.asarray(out_of_others | (self._is_zone[heads] & (heads == origins)))

    def least_costs(self, costs: Floats, origins: slice = slice(None)) -> Floats:
        """The cost of the cheapest path for each entry of `trips`, in the rows of `origins`."""
        graph, starts = self._graph(costs)
        starts, trips, found = starts[origins], self.trips[origins], []
        step = _AT_ONCE // len(self._roads.nodes) + 1
        for first in range(0, len(starts), step):
            wanted = trips[first : first + step].tocoo()
            found.append(dijkstra(graph, indices=starts[first : first + step])[wanted.coords])
        return np.concatenate(found)

    def pairs(self) -> tuple[Any, Any]:
        """The origin and the destination of each entry of `trips`."""
        rows, cols = self.trips.tocoo().coords
        return np.array(self.origins)[rows], np.array(self._roads.nodes)[cols]

    def _graph(self, costs: Floats) -> tuple[Any, Any]:
        """The links that the class may use, and the node at which each origin's trips set out."""
        roads, nodes = self._roads, len(self._roads.nodes)
        # The links out of a zone begin at a copy of it, from which only its own trips set out.
        copies = np.arange(nodes) + nodes * self._is_zone
        pairs = copies[roads.tails] * 2 * nodes + roads.heads
        usable = np.flatnonzero(~self.is_banned)
        usable = usable[np.lexsort((costs[usable], pairs[usable]))]
        kept = usable[np.unique(pairs[usable], return_index=True)[1]]  # the cheapest if parallel
        ends = copies[roads.tails[kept]].astype(np.int32), roads.heads[kept].astype(np.int32)
        return sp.csr_array((costs[kept], ends), (2 * nodes, 2 * nodes)), copies[self._starts]

    def _is_stranded(self) -> Flags:
        """For each entry of `trips`, whether no path leads there."""
        graph, starts = self._graph(np.ones(len(self._network)))
        each = zip(starts, np.split(self.trips.indices, self.trips.indptr[1:-1]), strict=True)
        return np.concatenate([breadth_first_order(graph, at)[1][ends] < 0 for at, ends in each])

    def _gather(self, trips: Any) -> None:
        """Set `origins` and `trips`, leaving out trips within a zone, which use no link."""
        is_pair = (isinstance(pair, tuple) and len(pair) == 2 for pair in trips)
        if not isinstance(trips, Mapping) or not all(is_pair):
            raise cg.ModelError(f"`trips`{self._whose} must map (origin, destination) to a demand.")
        demands = one_each(list(trips.values()), len(trips), f"The demand{self._whose}").tolist()
        moving = {p: d for p, d in zip(trips, demands, strict=True) if d and p[0] != p[1]}
        if not moving:
            raise cg.ModelError(f"There are no trips{self._whose} between two different nodes.")
        starts = self._roads.locate((pair[0] for pair in moving), "origin")
        ends = self._roads.locate((pair[1] for pair in moving), "destination")
        self._starts, rows = np.unique(starts, return_inverse=True)
        check_size(len(self._starts), len(self._network), "origins")
        self.origins = tuple(self._roads.nodes[start] for start in self._starts)
        shape = (len(self._starts), len(self._roads.nodes))
        self.trips = sp.csr_array((list(moving.values()), (rows, ends)), shape)

    def _check_reachable(self) -> None:
        if (is_stranded := self._is_stranded()).any():
            ends = zip(*(nodes[is_stranded] for nodes in self.pairs()), strict=True)
            pairs = [
                f"from {self._network._named(o)} to {self._network._named(d)}" for o, d in ends
            ]
            first = self._network.first_thru_node
            rule = "centroids" if first is None else f"nodes below {first}"
            rules = [f"{rule} may not be crossed"] * bool(self._is_zone.any())
            rules += [f"{self.is_banned.sum():,} of the links are banned"] * bool(
                self.is_banned.any()
            )
            why = f" ({listed(rules)})" if rules else ""
            raise cg.InfeasibleError(
                f"There are trips{self._whose} {listed(pairs, most=5)}, but no path leads there"
                f"{why}. Add the missing links or remove the trips."
            )


def _as_links(banned: Any) -> list[tuple[int, ...]]:
    links = list(banned) if isinstance(banned, Iterable) else [banned]
    if not all(isinstance(link, tuple | list | np.ndarray) for link in links):
        raise cg.ModelError("`banned` must list links as (from, to), such as `[(1, 2), (3, 4)]`.")
    return list(map(tuple, links))
