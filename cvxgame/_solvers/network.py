"""Recognize flow conservation in a compiled set."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxgame._base.arrays import ROUNDING, Array, agent_sum
from cvxgame._base.sets import Sets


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
        return np.asarray(self.demand - (self.incidence @ flows.T).T)

    @cached_property
    def incidence(self) -> sp.csr_array:
        arcs = np.arange(len(self.tails))
        places = (np.r_[self.heads, self.tails], np.r_[arcs, arcs])
        return sp.csr_array((np.repeat([1.0, -1.0], len(arcs)), places), (self.nodes, len(arcs)))


def _orientation(rows: Array, cols: Array, values: Array, height: int) -> Array | None:
    """Signs for the rows that give every arc one end of each sign, if there are any."""
    first = np.flatnonzero(cols[1:] == cols[:-1])
    a, b, alike = rows[first], rows[first + 1], values[first] * values[first + 1] > 0
    # Each row has a plain and a turned copy; an arc joins the copies that may go together.
    places = (np.r_[a, a + height], np.r_[b + height * alike, b + height * ~alike])
    graph = sp.csr_array((np.ones(2 * len(a)), places), shape=(2 * height, 2 * height))
    plain, turned = connected_components(graph, directed=False)[1].reshape(2, height)
    return None if (plain == turned).any() else np.where(plain < turned, 1.0, -1.0)
