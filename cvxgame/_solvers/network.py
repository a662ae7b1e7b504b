"""Recognize flow conservation in a compiled set, and search the network for all agents at once."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from cvxgame._base.arrays import LAST_DIGITS, ROUNDING, Array, agent_sum, row_largest
from cvxgame._base.sets import Sets

_BETWEEN_LOOKS = 8  # sweeps, which together cost about as much as a look for cycles


@dataclass(frozen=True, eq=False)
class Network:
    """Inflow less outflow is `demand` at each node. The last node stands for absent rows."""

    tails: Array
    heads: Array
    demand: Array  # one row for each agent

    @staticmethod
    def of(sets: Sets) -> Network | None:
        matrix, (height, width) = sets.matrix, sets.matrix.shape
        if height != sets.cones.zero or height < 2 or not matrix.is_shared:
            return None
        entries = sp.csc_array(matrix.first)
        entries.eliminate_zeros()
        rows, cols = entries.indices, np.repeat(np.arange(width), np.diff(entries.indptr))
        sizes = abs(entries).max(axis=1).toarray()
        is_plain = np.allclose(np.abs(entries.data), sizes[rows], rtol=ROUNDING, atol=0)
        if not is_plain or np.diff(entries.indptr).max() > 2 or not np.isfinite(sets.lower).all():
            return None
        turns = _orientation(rows, cols, entries.data, height)
        if turns is None:
            return None
        factors = turns / np.where(sizes > 0, sizes, 1.0)
        enters = entries.data * factors[rows] > 0
        tails, heads = np.full(width, height), np.full(width, height)
        heads[cols[enters]], tails[cols[~enters]] = rows[enters], rows[~enters]
        demand = sets.rhs * factors
        network = Network(tails, heads, np.c_[demand, -demand.sum(axis=1)])
        # The equations cannot tell the network from its reverse; searches start at the sources.
        ends = [
            agent_sum(np.maximum(side * np.sign(demand), 0), len(demand)).sum() for side in (-1, 1)
        ]
        return Network(heads, tails, -network.demand) if ends[0] > ends[1] else network

    @property
    def nodes(self) -> int:
        return int(self.demand.shape[1])

    def imbalance(self, flows: Array) -> Array:
        """What each node still lacks."""
        return np.asarray(self.demand - (self._incidence @ flows.T).T)

    def inflows(self, flows: Array) -> Array:
        return np.asarray((self._incidence.maximum(0) @ flows.T).T)

    def reach(self, costs: Array, labels: Array, is_pinned: Array) -> tuple[Array, Array, Array]:
        """Shortest paths from the pinned labels; any other label is an upper bound.

        Returns the labels, the arc into each node (-1 for none), and the arcs of cycles of negative
        cost. An agent that has such a cycle gets paths for its costs cut off at zero.
        """
        labels, into = self._dijkstra(np.maximum(costs, 0.0), labels, is_pinned)
        on_cycle = np.zeros(costs.shape, dtype=bool)
        some = np.flatnonzero((costs < 0).any(axis=1))
        if some.size:
            lower, other = labels[some], into[some]
            circling = self._bellman_ford(costs[some], lower, other, is_pinned[some])
            agents, nodes = np.nonzero(circling)
            on_cycle[some[agents], other[agents, nodes]] = True
            is_sound = ~circling.any(axis=1)
            labels[some[is_sound]], into[some[is_sound]] = lower[is_sound], other[is_sound]
        return labels, into, on_cycle

    def _dijkstra(self, costs: Array, labels: Array, is_pinned: Array) -> tuple[Array, Array]:
        """One search over all agents' networks, from a source joined to every pinned node."""
        agents, arcs = np.nonzero(
            (np.isfinite(costs) & ~is_pinned[:, self.heads])[:, self._by_tail]
        )
        arcs, pinned = self._by_tail[arcs], np.flatnonzero(is_pinned)
        tails, heads = (agents * self.nodes + ends[arcs] for ends in (self.tails, self.heads))
        least = np.where(is_pinned, labels, np.inf).min(axis=1, keepdims=True)
        weights = np.r_[costs[agents, arcs], (labels - least).ravel()[pinned]]
        source = labels.size
        starts = np.r_[np.searchsorted(tails, np.arange(source + 1)), len(weights)]
        parts = weights, np.r_[heads, pinned].astype(np.int32), starts.astype(np.int32)
        graph = sp.csr_array(parts, shape=(source + 1, source + 1))
        lengths, before = dijkstra(graph, indices=source, return_predecessors=True)
        taken = np.flatnonzero(before[heads] == tails)
        taken = taken[np.argsort(-weights[taken])]  # of parallel arcs, the cheapest is written last
        into: Array = np.full(source, -1)
        into[heads[taken]] = arcs[taken]
        into = into.reshape(labels.shape)
        return np.where(into >= 0, lengths[:-1].reshape(labels.shape) + least, labels), into

    def _bellman_ford(self, costs: Array, labels: Array, into: Array, is_pinned: Array) -> Array:
        """Lower the labels in place. Returns the nodes on cycles of negative cost."""
        noise = LAST_DIGITS * row_largest(np.where(into >= 0, labels, 0.0))
        circling = np.zeros(labels.shape, dtype=bool)
        has_fallen = np.zeros(labels.shape, dtype=bool)
        agents, arcs = np.nonzero(costs < 0)
        for sweep in range(1, 2 * self.nodes + 2 * _BETWEEN_LOOKS):
            heads = self.heads[arcs]
            offers = labels[agents, self.tails[arcs]] + costs[agents, arcs]
            wins = (offers < labels[agents, heads] - noise[agents, 0]) & ~is_pinned[agents, heads]
            wins = np.flatnonzero(wins)
            if not wins.size:
                break
            wins = wins[np.argsort(-offers[wins])]
            places = agents[wins], heads[wins]
            labels[places], into[places] = offers[wins], arcs[wins]
            has_fallen[:] = False
            has_fallen[places] = True
            if sweep % _BETWEEN_LOOKS == 0:
                circling = self._on_cycles(into)
                has_fallen[circling.any(axis=1)] = False
            agents, arcs = np.nonzero(has_fallen[:, self.tails])
        return circling

    def _on_cycles(self, into: Array) -> Array:
        agents = np.arange(len(into))[:, None]
        above = np.where(into >= 0, self.tails[into], np.arange(self.nodes))
        for _ in range(self.nodes.bit_length()):
            above = above[agents, above]
        is_end = np.zeros(into.shape, dtype=bool)
        is_end[agents, above] = True
        return is_end & (into >= 0)

    def trace(self, into: Array, agents: Array, nodes: Array, marked: Array) -> None:
        """Mark the arcs that lead to these nodes."""
        seen = np.zeros(into.shape, dtype=bool)
        while agents.size:
            arcs = into[agents, nodes]
            goes_on = (arcs >= 0) & ~seen[agents, nodes]
            seen[agents, nodes] = True
            agents, arcs = agents[goes_on], arcs[goes_on]
            marked[agents, arcs], nodes = True, self.tails[arcs]

    @cached_property
    def _incidence(self) -> sp.csr_array:
        arcs = np.arange(len(self.tails))
        places = (np.r_[self.heads, self.tails], np.r_[arcs, arcs])
        return sp.csr_array((np.repeat([1.0, -1.0], len(arcs)), places), (self.nodes, len(arcs)))

    @cached_property
    def _by_tail(self) -> Array:
        return np.argsort(self.tails, kind="stable")


def _orientation(rows: Array, cols: Array, values: Array, height: int) -> Array | None:
    """Signs for the rows that give every arc one end of each sign, if there are any."""
    first = np.flatnonzero(cols[1:] == cols[:-1])
    a, b, alike = rows[first], rows[first + 1], values[first] * values[first + 1] > 0
    # Each row has a plain and a turned copy; an arc joins the copies that may go together.
    places = (np.r_[a, a + height], np.r_[b + height * alike, b + height * ~alike])
    graph = sp.csr_array((np.ones(2 * len(a)), places), shape=(2 * height, 2 * height))
    plain, turned = connected_components(graph, directed=False)[1].reshape(2, height)
    return None if (plain == turned).any() else np.where(plain < turned, 1.0, -1.0)
