"""Remove flow that circulates at no cost. An equilibrium may contain it, but no user wants it."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxgame._base.arrays import ROUNDING, Array, row_largest
from cvxgame._base.sets import Cones, Sets
from cvxgame._solvers.network import Network


def without_free_cycles(sets: Sets, y: Array, costs: Array) -> Array:
    """y itself, unless the equalities conserve a flow, and some circles where `costs` are zero."""
    is_free = (np.abs(costs) <= ROUNDING * row_largest(costs)) & (y > sets.lower)
    is_free &= sets.lower > -np.inf
    # Less flow must suit the agent's other constraints too.
    rows, cols = sets.matrix.pattern.rows, sets.matrix.pattern.cols
    is_floor = (sets.matrix.values < 0).any(axis=0) & (rows >= sets.cones.zero)
    is_free[:, cols[is_floor | (rows >= sets.cones.linear)]] = False
    if not is_free.any() or (network := Network.of(_conservation(sets))) is None:
        return y
    circling = _circulation(network, np.where(is_free, y - sets.lower, 0.0))
    return np.maximum(y - circling, sets.lower) if circling.any() else y


def flow_network(sets: Sets) -> Network | None:
    """The network whose flow the equalities conserve, if they do."""
    return Network.of(_conservation(sets)) if sets.cones.zero > 1 else None


def has_cycle(network: Network, arcs: Array) -> bool:
    return bool(_on_cycles(network.tails[arcs], network.heads[arcs])[0].any())


def _conservation(sets: Sets) -> Sets:
    zero = sets.cones.zero
    rows, origin = sets.matrix.of_rows(np.arange(zero)), np.zeros((1, sets.matrix.shape[1]))
    return Sets(origin, sets.upper, rows, np.zeros((1, zero)), Cones(zero))


def _circulation(network: Network, flows: Array) -> Array:
    """A part of the flows that is made of cycles, and leaves none behind."""
    is_cyclic = flows.any(axis=0) & (network.tails != network.heads)
    is_cyclic[is_cyclic] = _on_cycles(network.tails[is_cyclic], network.heads[is_cyclic])[0]
    agents, arcs = np.nonzero(flows * is_cyclic)
    tails, heads = (agents * network.nodes + ends[arcs] for ends in (network.tails, network.heads))
    left, found, live = flows[agents, arcs], np.zeros(flows.shape), np.arange(len(arcs))
    while (live := live[_on_cycles(tails[live], heads[live])[0]]).size:
        # With one arc out of each node, cycles do not meet. Each loses its least flow.
        chosen = live[np.unique(tails[live], return_index=True)[1]]
        is_on, cycle = _on_cycles(tails[chosen], heads[chosen])
        least = np.full(cycle.max() + 1, np.inf)
        np.minimum.at(least, cycle[is_on], left[chosen[is_on]])
        left[chosen[is_on]] -= least[cycle[is_on]]
        live = live[left[live] > 0]
    found[agents, arcs] = flows[agents, arcs] - left
    return found


def _on_cycles(tails: Array, heads: Array) -> tuple[Array, Array]:
    """Which arcs lie on a cycle, and the strongly connected part in which each begins."""
    nodes, ends = np.unique([tails, heads], return_inverse=True)
    tails, heads = ends.reshape(2, -1)
    graph = sp.csr_array((np.ones(len(tails)), (tails, heads)), shape=(len(nodes) + 1,) * 2)
    parts = connected_components(graph, connection="strong")[1]
    return parts[tails] == parts[heads], parts[tails]
