"""A search of all agents' networks, on sparse rows. The loop is in `tree_loops.py`."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array, Sparse
from cvxgame._base.stopping import checkpoint
from cvxgame._solvers.flows import tree_loops as loops
from cvxgame._solvers.flows.tree_loops import (
    CYCLE_COUNT,
    DONE,
    Agents,
    FoundCycles,
    Graph,
    Rows,
    Work,
)
from cvxgame._solvers.native.lanes import as_indices

_AT_ONCE = 2_000_000  # arcs of all agents between looks at the clock: about a tenth of a second


class Searched(NamedTuple):
    """The result of a search.

    `flows` lists the arcs that carry flow or lie on a cycle, and the other fields are indexed by
    its entries.
    """

    flows: Sparse
    widths: Array
    reduced_costs: Array
    cycles: Sparse  # a row for each


def graph_of(tails: Array, heads: Array, nodes: int) -> Graph:
    ends = np.concatenate([2 * tails, 2 * heads + 1])
    order = np.argsort(ends, kind="stable")
    starts = np.searchsorted(ends[order], np.arange(2 * nodes + 1))
    return Graph(*map(as_indices, (tails, heads, starts[::2], starts[1::2], order % len(tails))))


def as_rows(matrix: Sparse) -> Rows:
    values = np.ascontiguousarray(matrix.data, float)
    return Rows(as_indices(matrix.indptr), as_indices(matrix.indices), values)


def potentials(graph: Graph, agents: Agents) -> Array:
    """Labels of the nodes that rise by its cost along each arc of an agent's tree."""
    return _run(graph, agents, loops.LABELS, 0).labels.reshape(len(agents.dust), -1)


def search(graph: Graph, agents: Agents, loads: bool = False) -> Searched:
    """If it `loads`, the flows are those that meet the demands on the trees."""
    room = 2 * (len(agents.costs) + len(graph.tails))
    found = _run(graph, agents, loops.LOADS if loads else loops.CYCLES, room)
    flows = _as_matrix(found.flows, len(agents.dust), len(graph.tails))
    cycles = _as_matrix(found.cycles, int(found.counts[CYCLE_COUNT]), flows.nnz)
    return Searched(flows, found.widths[: flows.nnz], found.reduced[: flows.nnz], cycles)


def _run(graph: Graph, agents: Agents, purpose: int, room: int) -> FoundCycles:
    count, arcs, nodes = len(agents.dust), len(graph.tails), len(graph.middles)
    by_arc = (*np.zeros((3, arcs)), np.zeros(arcs, np.int32))
    work = Work(*by_arc, *np.zeros((3, nodes + 1)), *np.zeros((8, nodes + 1), np.int32))
    labels = np.zeros(count * nodes * (purpose == loops.LABELS))
    flows, cycles = _empty_rows(count, room), _empty_rows(room // 2, room)
    found = FoundCycles(
        np.zeros(2, np.int32), flows, np.empty(room), np.empty(room), cycles, labels
    )
    while (first := int(found.counts[DONE])) < count:
        checkpoint()
        last = min(first + max(_AT_ONCE // arcs, 1), count)
        given = (graph, agents, work, found, first, last, purpose)
        if purpose == loops.LABELS:
            loops.search.run(count * arcs, *given)
        else:
            loops.search(*given)
        if found.counts[DONE] < last:
            is_short = found.flows.starts[found.counts[DONE]] + arcs > len(found.widths)
            found = _doubled(found, is_short)
    return found


def _empty_rows(height: int, room: int) -> Rows:
    return Rows(np.zeros(height + 1, np.int32), np.empty(room, np.int32), np.empty(room))


def _doubled(found: FoundCycles, for_flows: bool) -> FoundCycles:
    def longer(values: Array) -> Array:
        more = np.empty(2 * len(values), values.dtype)
        more[: len(values)] = values
        return more

    if not for_flows:
        return found._replace(cycles=Rows(*map(longer, found.cycles)))
    flows = Rows(found.flows.starts, *map(longer, found.flows[1:]))
    return found._replace(flows=flows, widths=longer(found.widths), reduced=longer(found.reduced))


def _as_matrix(rows: Rows, height: int, width: int) -> Sparse:
    size = rows.starts[height]
    parts = (rows.values[:size].copy(), rows.places[:size].copy(), rows.starts[: height + 1].copy())
    return sp.csr_array(parts, (height, width))
