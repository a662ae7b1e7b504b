"""The compiled search of each agent's network: a spanning tree, its potentials, and its cycles.

An arc is *free* if its flow is off both bounds. The free arcs split the nodes into *components*. In
each, the tree is the one with the most room on its arcs. Shortest paths in the residual network
join the components. Flows are counted from their lower bounds.
"""

from typing import NamedTuple

from cvxgame._solvers.native.lanes import Indices, Numbers, subroutine
from cvxgame._solvers.native.loop import Loop

_INFINITY = float("inf")
_MOST_VISITS = 8  # of a component, on average: only negative cycles ask for more
LOADS, LABELS, CYCLES = range(3)  # what a search is for
DONE, CYCLE_COUNT = range(2)  # the places of the counts in `Found.counts`


class Graph(NamedTuple):
    """A directed network as adjacency lists.

    `ends` lists each node's outgoing arcs, and from `middles` on its incoming ones.
    """

    tails: Indices
    heads: Indices
    starts: Indices
    middles: Indices
    ends: Indices


class Rows(NamedTuple):
    """A sparse row for each agent."""

    starts: Indices
    places: Indices
    values: Numbers


class Agents(NamedTuple):
    common_costs: Numbers  # one row for all agents, or one for each
    common_widths: Numbers  # the upper bounds
    flows: Rows
    costs: Numbers  # of the arcs in `flows`
    widths: Rows  # where an agent's differ from the common ones
    demands: Rows  # by node
    supplies: Numbers  # a width of at least this binds only a circulation
    dust: Numbers  # a flow that counts as zero
    noise: Numbers  # a reduced cost that counts as zero


class Work(NamedTuple):
    """The work arrays for one agent.

    The first four are indexed by arc, and the others by node or component.
    """

    cost: Numbers
    flow: Numbers
    width: Numbers
    mark: Indices
    label: Numbers
    offset: Numbers
    key: Numbers
    component: Indices
    members: Indices
    firsts: Indices
    hook: Indices  # the arc by which a component hangs on another
    into: Indices  # the tree's arc to a node's parent
    depth: Indices
    heap: Indices
    position: Indices  # in the heap, or -1


class FoundCycles(NamedTuple):
    """The output of a search.

    Each cycle lists positions in `flows`, with the sign of a step. Its closing arc comes first.
    """

    counts: Indices
    flows: Rows
    widths: Numbers
    reduced: Numbers  # the reduced costs of the arcs in `flows`
    cycles: Rows
    labels: Numbers


@Loop
def search(
    g: Graph, a: Agents, w: Work, out: FoundCycles, first: int, last: int, purpose: int
) -> None:
    """For the agents from `first` on. It counts those done, as it ends early if `out` is full."""
    arcs, nodes = len(g.tails), len(g.middles)
    for agent in range(first, last):
        row = agent * arcs if len(a.common_costs) > arcs else 0
        for arc in range(arcs):
            w.cost[arc] = a.common_costs[row + arc]
            w.width[arc] = a.common_widths[arc]
            w.flow[arc] = 0.0
            w.mark[arc] = 0
        for k in range(a.widths.starts[agent], a.widths.starts[agent + 1]):
            w.width[a.widths.places[k]] = a.widths.values[k]
        for node in range(nodes):
            w.component[node] = -1
            w.position[node] = -1
            w.depth[node] = 0
        for k in range(a.flows.starts[agent], a.flows.starts[agent + 1]):
            arc = a.flows.places[k]
            w.cost[arc] = a.costs[k]
            if a.flows.values[k] > a.dust[agent]:
                w.flow[arc] = a.flows.values[k]
                w.depth[g.tails[arc]] = 1  # for now, whether any flow touches the node
                w.depth[g.heads[arc]] = 1
        source, most = 0, 0.0
        for k in range(a.demands.starts[agent], a.demands.starts[agent + 1]):
            if a.demands.values[k] < most:
                source, most = a.demands.places[k], a.demands.values[k]

        count = _find_components(g, w, source, a.supplies[agent], a.dust[agent])
        _join_components(g, w, count, a.noise[agent], a.dust[agent])
        _root_trees(g, w, count)
        if purpose == LABELS:
            for node in range(nodes):
                out.labels[agent * nodes + node] = w.label[node]
        else:
            cycles = out.counts[CYCLE_COUNT]
            if purpose == LOADS:
                _load(g, w, a.demands, agent)
            elif not _trace_cycles(g, w, out, a.noise[agent], a.dust[agent]):
                out.counts[CYCLE_COUNT] = cycles
                return
            if not _list_arcs(g, w, out, agent, cycles):
                out.counts[CYCLE_COUNT] = cycles
                return
        out.counts[DONE] = agent + 1


@subroutine
def _lower_key(w: Work, size: int, item: int, key: float) -> int:
    """Put an item into the heap, or move it up. Returns the heap's size."""
    at = w.position[item]
    if at < 0:
        at, size = size, size + 1
    while at > 0:
        above = (at - 1) >> 1
        if w.key[above] <= key:
            break
        w.heap[at], w.key[at] = w.heap[above], w.key[above]
        w.position[w.heap[at]] = at
        at = above
    w.heap[at], w.key[at], w.position[item] = item, key, at
    return size


@subroutine
def _pop(w: Work, size: int) -> int:
    """The item with the least key. `size` is what the heap has left after it."""
    found, item, key, at = w.heap[0], w.heap[size], w.key[size], 0
    while 2 * at + 1 < size:
        below = 2 * at + 1
        if below + 1 < size and w.key[below + 1] < w.key[below]:
            below += 1
        if key <= w.key[below]:
            break
        w.heap[at], w.key[at] = w.heap[below], w.key[below]
        w.position[w.heap[at]] = at
        at = below
    w.heap[at], w.key[at], w.position[item] = item, key, at
    w.position[found] = -1
    return int(found)


@subroutine
def _find_components(g: Graph, w: Work, source: int, supply: float, dust: float) -> int:
    """By Prim's algorithm. It marks the trees' arcs, and labels each tree from its first node."""
    count, listed, nodes = 0, 0, len(g.middles)
    for turn in range(nodes + 1):
        node = source if turn == 0 else turn - 1
        if w.component[node] >= 0:
            continue
        w.firsts[count], w.label[node], size = listed, 0.0, 0
        while True:
            w.component[node], w.members[listed] = count, node
            listed += 1
            for k in range(g.starts[node], g.starts[node + 1] if w.depth[node] else 0):
                arc = g.ends[k]
                other = g.heads[arc] if k < g.middles[node] else g.tails[arc]
                room = w.flow[arc]
                if w.width[arc] < supply:
                    room = min(room, w.width[arc] - room)
                if room > dust and w.component[other] < 0:
                    at = w.position[other]
                    if at < 0 or -room < w.key[at]:
                        size = _lower_key(w, size, other, -room)
                        w.into[other] = arc
            if size == 0:
                break
            size -= 1
            node = _pop(w, size)
            arc = w.into[node]
            w.mark[arc] = 1
            if g.heads[arc] == node:
                w.label[node] = w.label[g.tails[arc]] + w.cost[arc]
            else:
                w.label[node] = w.label[g.heads[arc]] - w.cost[arc]
        count += 1
    w.firsts[count] = listed
    return count


@subroutine
def _parent(g: Graph, w: Work, component: int) -> int:
    arc = w.hook[component]
    if arc < 0:
        return -1
    return int(w.component[g.tails[arc]] + w.component[g.heads[arc]] - component)


@subroutine
def _join_components(g: Graph, w: Work, count: int, noise: float, dust: float) -> None:
    """By Dijkstra's algorithm, which visits a component again if a negative cost lowers it.

    One that cannot be reached begins a tree of its own, with labels above all others.
    """
    for component in range(count):
        w.offset[component] = _INFINITY
        w.hook[component] = -1
        w.into[component] = 0  # for now, whether it has been visited
    visits, highest = _MOST_VISITS * count, 0.0
    for root in range(count):
        if w.offset[root] < _INFINITY:
            continue
        w.offset[root] = highest
        size = _lower_key(w, 0, root, highest)
        while size > 0:
            size -= 1
            here = _pop(w, size)
            w.into[here] = 1
            visits -= 1
            for member in range(w.firsts[here], w.firsts[here + 1]):
                node = w.members[member]
                label = w.offset[here] + w.label[node]
                highest = max(highest, label)
                middle = g.middles[node]
                for k in range(g.starts[node], g.starts[node + 1] if w.depth[node] else middle):
                    arc = g.ends[k]
                    if k < middle:
                        other, reached = g.heads[arc], label + w.cost[arc]
                        has_room = w.width[arc] - w.flow[arc] > dust
                    else:
                        other, reached = g.tails[arc], label - w.cost[arc]
                        has_room = w.flow[arc] > 0
                    there = w.component[other]
                    offset = reached - w.label[other]
                    if not (has_room and there != here and offset < w.offset[there]):
                        continue
                    if w.into[there]:
                        if visits < 0 or offset >= w.offset[there] - noise:
                            continue
                        above = here
                        while above >= 0 and above != there:
                            above = _parent(g, w, above)
                        if above == there:  # the arc closes a cycle of negative cost
                            continue
                    w.offset[there], w.hook[there] = offset, arc
                    at = w.position[there]
                    size = _lower_key(
                        w, size, there, min(reached, w.key[at]) if at >= 0 else reached
                    )


@subroutine
def _root_trees(g: Graph, w: Work, count: int) -> None:
    """Each node's parent, depth and label. `heap` then lists the nodes, parents first."""
    for component in range(count):
        if w.hook[component] >= 0:
            w.mark[w.hook[component]] = 1
    listed, done = 0, 0
    for component in range(count):
        if w.hook[component] >= 0:
            continue
        node = w.members[w.firsts[component]]
        w.heap[listed], w.into[node], w.depth[node] = node, -1, 0
        w.label[node] = w.offset[component]
        listed += 1
        while done < listed:
            node = w.heap[done]
            done += 1
            for k in range(g.starts[node], g.starts[node + 1]):
                arc = g.ends[k]
                if w.mark[arc] and arc != w.into[node]:
                    is_out = k < g.middles[node]
                    other = g.heads[arc] if is_out else g.tails[arc]
                    w.label[other] = w.label[node] + (w.cost[arc] if is_out else -w.cost[arc])
                    w.heap[listed], w.into[other], w.depth[other] = other, arc, w.depth[node] + 1
                    listed += 1


@subroutine
def _load(g: Graph, w: Work, demands: Rows, agent: int) -> None:
    """Put the flows that meet the demands on the tree."""
    nodes = len(g.middles)
    for node in range(nodes):
        w.offset[node] = 0.0
    for k in range(demands.starts[agent], demands.starts[agent + 1]):
        w.offset[demands.places[k]] = demands.values[k]
    for k in range(nodes):
        node = w.heap[nodes - 1 - k]
        arc = w.into[node]
        if arc >= 0:
            w.flow[arc] = w.offset[node] if g.heads[arc] == node else -w.offset[node]
            w.offset[g.tails[arc] + g.heads[arc] - node] += w.offset[node]


@subroutine
def _trace_cycles(g: Graph, w: Work, out: FoundCycles, noise: float, dust: float) -> bool:
    """The cycle of each arc off the tree that has flow, and of the best new arc into each node.

    It marks their arcs with 2, and returns whether they have fitted.
    """
    cycles, count = out.cycles, out.counts[CYCLE_COUNT]
    entry = cycles.starts[count]
    for node in range(len(g.middles)):
        best, least = -1, -noise
        for k in range(g.middles[node], g.starts[node + 1] + 1):
            arc = best  # which has its turn last
            if k < g.starts[node + 1]:
                arc = g.ends[k]
                if arc == w.into[node] or arc == w.into[g.tails[arc]]:
                    continue
                if w.flow[arc] == 0:
                    reduced = w.cost[arc] + w.label[g.tails[arc]] - w.label[node]
                    if reduced < least and w.width[arc] > dust:
                        best, least = arc, reduced
                    continue
            if arc < 0:
                continue
            tail, head, sign = g.tails[arc], node, 1.0
            if count + 2 > len(cycles.starts) or (
                entry + w.depth[tail] + w.depth[head] + 1 > len(cycles.places)
            ):
                return False
            while arc >= 0:
                cycles.places[entry], cycles.values[entry], w.mark[arc] = arc, sign, 2
                entry += 1
                if tail == head:
                    break
                if w.depth[tail] >= w.depth[head]:
                    arc = w.into[tail]
                    if arc >= 0:
                        sign = 1.0 if g.heads[arc] == tail else -1.0
                        tail = g.tails[arc] + g.heads[arc] - tail
                else:
                    arc = w.into[head]
                    sign = -1.0 if g.heads[arc] == head else 1.0
                    head = g.tails[arc] + g.heads[arc] - head
            if tail == head:
                count += 1
                cycles.starts[count] = entry
            else:  # the arc joins two trees
                entry = cycles.starts[count]
    out.counts[CYCLE_COUNT] = count
    return True


@subroutine
def _list_arcs(g: Graph, w: Work, out: FoundCycles, agent: int, first_cycle: int) -> bool:
    """Write out the arcs that carry flow or lie on a cycle. Returns whether there was room."""
    listed = out.flows.starts[agent]
    if listed + len(g.tails) > len(out.flows.places):
        return False
    for arc in range(len(g.tails)):
        if w.flow[arc] != 0 or w.mark[arc] == 2:
            out.flows.places[listed], out.flows.values[listed] = arc, w.flow[arc]
            out.widths[listed] = w.width[arc]
            out.reduced[listed] = w.cost[arc] + w.label[g.tails[arc]] - w.label[g.heads[arc]]
            w.mark[arc] = listed
            listed += 1
    out.flows.starts[agent + 1] = listed
    cycles = out.cycles
    for entry in range(cycles.starts[first_cycle], cycles.starts[out.counts[CYCLE_COUNT]]):
        cycles.places[entry] = w.mark[cycles.places[entry]]
    return True
