"""A spanning forest of each agent's working arcs: its cycles, potentials and tree flows."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree

from cvxgame._base.arrays import Array, Sparse
from cvxgame._solvers.network import Network


class Forest:
    """All agents' networks side by side. Nodes and arcs are numbered across the agents."""

    def __init__(self, network: Network, working: Array, preference: Array) -> None:
        self._shape = (len(working), network.nodes)
        self._size = working.size
        arcs = np.flatnonzero(working)
        arcs = arcs[np.argsort(-preference.ravel()[arcs], kind="stable")]
        agent, arc = np.divmod(arcs, working.shape[1])
        tails, heads = (
            agent * network.nodes + ends[arc] for ends in (network.tails, network.heads)
        )
        root = len(working) * network.nodes
        low, high = np.minimum(tails, heads), np.maximum(tails, heads)
        distinct = np.unique(low * root + high, return_index=True)[1]
        distinct = distinct[low[distinct] < high[distinct]]
        graph = _graph(distinct + 1.0, low[distinct], high[distinct], root + 1)
        chosen = minimum_spanning_tree(graph).data.astype(int) - 1
        labels = connected_components(graph, directed=False)[1][:root]
        tops = np.unique(labels, return_index=True)[1]
        ends = np.r_[low[chosen], tops], np.r_[high[chosen], np.full(len(tops), root)]
        joined = _graph(np.ones(len(ends[0])), *ends, root + 1)
        self._parent = breadth_first_order(joined, root, directed=False)[1].astype(np.intp)
        self._parent[root] = root
        points_down = self._parent[heads[chosen]] == tails[chosen]
        child = np.where(points_down, heads[chosen], tails[chosen])
        self._arc, self._sign = np.zeros(root + 1, dtype=int), np.zeros(root + 1)
        self._arc[child], self._sign[child] = arcs[chosen], np.where(points_down, 1.0, -1.0)
        self._depth = self._accumulated(np.abs(self._sign))
        closing = np.delete(np.arange(len(arcs)), chosen)
        self._closing = arcs[closing], tails[closing], heads[closing]

    def potentials(self, costs: Array) -> Array:
        """Labels that rise by its cost along each arc of the forest."""
        rises = np.where(self._sign != 0, self._sign * costs.ravel()[self._arc], 0.0)
        return self._accumulated(rises)[:-1].reshape(self._shape)

    def flows(self, demand: Array) -> Array:
        """The flows on the forest that meet the demand, as far as each tree's demands balance."""
        below, flows = np.r_[demand.ravel(), 0.0], np.zeros(self._size)
        order = np.flatnonzero(self._sign)
        order = order[np.argsort(-self._depth[order], kind="stable")]
        for level in np.split(order, np.flatnonzero(np.diff(self._depth[order])) + 1):
            np.add.at(below, self._parent[level], below[level])
        flows[self._arc[order]] = self._sign[order] * below[order]
        return flows.reshape(len(demand), -1)

    def cycles(self) -> Sparse:
        """One column for each working arc outside the forest: the cycle that it closes."""
        arcs, tail, head = self._closing
        cycle = np.arange(len(arcs))
        rows, cols, signs = [arcs], [cycle], [np.ones(len(arcs))]
        while (is_open := tail != head).any():
            tail, head, cycle = tail[is_open], head[is_open], cycle[is_open]
            from_tail = self._depth[tail] >= self._depth[head]
            node = np.where(from_tail, tail, head)
            rows.append(self._arc[node])
            cols.append(cycle)
            signs.append(np.where(from_tail, 1.0, -1.0) * self._sign[node])
            above = self._parent[node]
            tail, head = np.where(from_tail, above, tail), np.where(from_tail, head, above)
        places = (np.concatenate(rows), np.concatenate(cols))
        return sp.csr_array((np.concatenate(signs), places), shape=(self._size, len(arcs)))

    def _accumulated(self, values: Array) -> Array:
        """Each node's sum of values up to the root, by doubling the jumps."""
        above = self._parent
        while (above != above[-1]).any():
            values, above = values + values[above], above[above]
        return values


def _graph(weights: Array, first: Array, second: Array, size: int) -> Sparse:
    return sp.csr_array((weights, (first.astype(np.int32), second.astype(np.int32))), (size, size))
