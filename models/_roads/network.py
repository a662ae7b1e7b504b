"""What both road models need of a directed graph: its incidence, shortest paths and caps."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import dijkstra

from cvxgame import ModelError

from .._arrays import Floats, Ints, one_each

MAX_FLOWS = 100_000_000
"""The most agents times edges. One array of strategies then takes 800 MB."""

Edge = tuple[Any, ...]

_PARTICIPLES = {"cap": "capped", "toll": "tolled", "ban": "banned"}


@dataclass(frozen=True, eq=False)
class Digraph:
    """Labelled nodes, and edges labelled `(from, to)` or `(from, to, key)`, in a fixed order."""

    nodes: tuple[Hashable, ...]
    edges: tuple[Edge, ...]

    @cached_property
    def index(self) -> dict[Hashable, int]:
        return {node: position for position, node in enumerate(self.nodes)}

    @cached_property
    def tails(self) -> Ints:
        return np.array([self.index[edge[0]] for edge in self.edges], dtype=np.int64)

    @cached_property
    def heads(self) -> Ints:
        return np.array([self.index[edge[1]] for edge in self.edges], dtype=np.int64)

    def labels(self) -> NDArray[np.str_]:
        """Each edge as text, such as "3 > 5". One with a key other than 0 ends in that key."""
        keys = (f" ({edge[2]})" if len(edge) > 2 and edge[2] != 0 else "" for edge in self.edges)
        return np.array([f"{e[0]} > {e[1]}{key}" for e, key in zip(self.edges, keys, strict=True)])

    def locate(self, nodes: Iterable[Hashable], role: str) -> Ints:
        try:
            return np.array([self.index[node] for node in nodes], dtype=np.int64)
        except KeyError as error:
            raise ModelError(f"The {role} {error} is not a node of the network.") from None
        except TypeError:
            raise ModelError(f"Each {role} must be the label of a node.") from None

    def incidence(self) -> Any:
        """The paper's B: +1 where an edge enters a node, and -1 where it leaves one."""
        count = len(self.edges)
        places = np.r_[self.heads, self.tails], np.tile(np.arange(count), 2)
        return sp.csr_array((np.repeat([1.0, -1.0], count), places), (len(self.nodes), count))

    def shortest_paths(self, origin: int, costs: Floats) -> tuple[Floats, Ints]:
        """The least cost to each node, and the last edge on the way there (-1 if none).

        An infinite cost closes an edge.
        """
        size = len(self.nodes)
        pairs = self.tails * size + self.heads
        # A sparse matrix would add parallel edges up, so only the cheapest goes in.
        usable = np.flatnonzero(np.isfinite(costs))
        usable = usable[np.lexsort((costs[usable], pairs[usable]))]
        kept = usable[np.unique(pairs[usable], return_index=True)[1]]
        ends = self.tails[kept].astype(np.int32), self.heads[kept].astype(np.int32)
        matrix = sp.csr_array((costs[kept], ends), (size, size))
        least, previous = dijkstra(matrix, indices=origin, return_predecessors=True)
        last = np.full(size, -1)
        on_tree = kept[previous[self.heads[kept]] == self.tails[kept]]
        last[self.heads[on_tree]] = on_tree
        return least, last

    def trace(self, last: Ints, destination: int) -> list[int]:
        """The edges of the path to `destination`, from a result of `shortest_paths`."""
        path = []
        while (edge := int(last[destination])) >= 0:
            path.append(edge)
            destination = self.tails[edge]
        return path[::-1]

    def cap_rows(self, caps: Mapping[Any, float]) -> tuple[Any, Floats]:
        """The matrix whose rows add up the edges under each cap, and the caps."""
        if not isinstance(caps, Mapping):
            raise ModelError("`caps` must map edges to limits, as in `caps={(4, 7): 0.03}`.")
        rows, limits = sp.lil_array((len(caps), len(self.edges))), np.zeros(len(caps))
        for row, (key, limit) in enumerate(caps.items()):
            is_set = (
                isinstance(key, tuple | frozenset)
                and key not in self._named
                and all(isinstance(member, tuple) for member in key)
                and not all(member in self.index for member in key)
            )
            for edge in key if is_set else [key]:
                rows[row, self.positions(edge, "cap")] = 1
            limits[row] = one_each(limit, 1, f"The cap on {key!r}")[0]
        return rows.tocsr(), limits

    @cached_property
    def _named(self) -> dict[Edge, list[int]]:
        """`(from, to)` names all the parallel edges, and `(from, to, key)` one of them."""
        named: dict[Edge, list[int]] = {}
        for position, edge in enumerate(self.edges):
            for name in {edge, edge[:2]}:
                named.setdefault(name, []).append(position)
        return named

    def positions(self, edge: Any, what: str) -> list[int]:
        """The positions of the edges that `edge` names. `what` is "cap", "toll" or "ban"."""
        if edge in self._named:
            return self._named[edge]
        if not isinstance(edge, tuple) or len(edge) not in (2, 3):
            raise ModelError(f"A {what} is on {edge!r}, but an edge is written (from, to).")
        self.locate(edge[:2], f"{_PARTICIPLES[what]} edge's end")
        key = f" with key {edge[2]!r}" if len(edge) == 3 else ""
        raise ModelError(f"There is no edge from {edge[0]!r} to {edge[1]!r}{key} to {what}.")


def check_size(agents: int, edges: int, agent_word: str) -> None:
    if agents * edges > MAX_FLOWS:
        raise ModelError(
            f"{agents:,} {agent_word} on {edges:,} edges make {agents * edges:,} flows, and the "
            f"limit is {MAX_FLOWS:,}. Use fewer {agent_word} or a smaller network."
        )


def strategies_of(eq: Any, group: str, shape: tuple[int, int]) -> Any:
    """A group's flows as a sparse array, without a solver's tiny negative ones."""
    if group not in eq.names or (flows := eq.to_sparse(group)).shape != shape:
        raise ModelError(
            f"This result is not one of this model's game, which has {shape[0]:,} {group} on "
            f"{shape[1]:,} edges."
        )
    return flows.maximum(0.0)
