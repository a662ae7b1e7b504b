"""Agents whose blocks of K have one pattern, in packs of `LANES`.

A pack's agents are factored side by side in the lanes of a vector. A pack that is not full repeats
its last agent, so an agent whose pattern is unique costs no more operations than a full pack does.
"""

from typing import NamedTuple

import numpy as np

from cvxgame._base.arrays import Array, ranges
from cvxgame._base.entries import Entries
from cvxgame._solvers.kkt.sparse import minimum_degree_order
from cvxgame._solvers.native.lanes import LANES, Indices, as_indices, subroutine
from cvxgame._solvers.native.loop import Loop

_MIXER = 0x1E3779B97F4A7C15  # an odd number whose multiples spread over all 64 bits
_HALF = 32  # of those bits


class Packs(NamedTuple):
    """The assignment of agents to packs.

    A pack's rows are its *nodes*, in the order of elimination.

    Arrays with a column for each lane tell where that lane's number comes from.
    """

    first_rows: Array  # of each pack, and then the number of all rows
    agents: Array  # of each pack
    counts: Array  # of each pack's agents, without those that repeat
    rows: Array  # of K, for each node of each pack
    nodes: Array  # for each row of K, its node within its pack
    seats: Array  # and its agent's pack times `LANES`, plus its lane
    # The packs' entries. Rows count through all packs, and columns within one. The values are
    # positions among K's entries.
    pattern: Entries
    factor_starts: Array  # the pattern of L, by rows, and numbered likewise
    factor_nodes: Array


class Groups(NamedTuple):
    """Items in the order of their keys. Those with one key keep their order."""

    starts: Indices  # of each key's items, and then the number of all
    items: Indices

    @staticmethod
    def of(keys: Array, count: int) -> "Groups":
        found = Groups(np.zeros(count + 2, np.int32), np.empty(len(keys), np.int32))
        _counting_sort(as_indices(keys), *found)
        return Groups(found.starts[:-1], found.items)

    @property
    def sizes(self) -> Array:
        return np.diff(self.starts)


def packed(matrix: Entries, owners: Array, labels: Array) -> Packs:
    """`owners` has the agent of each row of K. The rows of one node have the same label too."""
    count, owners = int(owners.max()) + 1, as_indices(owners)
    by_agent, entries = Groups.of(owners, count), Groups.of(owners.take(matrix.rows), count)
    local, checksums = np.empty(len(owners), np.int32), np.empty(count, np.int64)
    places = as_indices(matrix.rows), as_indices(matrix.cols)
    _checksums(by_agent, entries, as_indices(labels), *places, local, checksums.view(np.int32))
    _, examples, kinds, members = np.unique(checksums, True, True, True)

    # Each kind's agents fill its packs in their order.
    ends, packs = np.cumsum(members), -(-members // LANES)
    kind = np.repeat(np.arange(len(packs)), packs)
    wanted = (
        (ends - members)[kind, None] + ranges(0 * packs, packs)[:, None] * LANES + np.arange(LANES)
    )
    agents = np.argsort(kinds, kind="stable")[np.minimum(wanted, ends[kind, None] - 1)]

    # The symbolic analysis is of one example of each kind, with their blocks along one diagonal.
    sizes, lengths = by_agent.sizes[examples], entries.sizes[examples]
    firsts, first_entries = np.cumsum(sizes) - sizes, np.cumsum(lengths) - lengths
    chosen, offsets = (
        entries.items[ranges(entries.starts[examples], lengths)],
        np.repeat(firsts, lengths),
    )
    rows, cols = (local[side[chosen]] + offsets for side in (matrix.rows, matrix.cols))
    order = minimum_degree_order(Entries(rows, cols, chosen), int(sizes.sum()))
    block_firsts = np.repeat(firsts, sizes)
    order = order[np.argsort(block_firsts[order], kind="stable")]
    place = np.argsort(order)
    rows, cols = place[rows], place[cols]
    factor_starts, factor_cols = _pattern_of_factors(rows, cols, len(order))
    factor_nodes = factor_cols - block_firsts[factor_cols]

    # Every pack gets a copy of its kind's analysis.
    first_rows = np.cumsum(np.r_[0, sizes[kind]])
    of_rows, of_entries = (
        ranges(firsts[kind], sizes[kind]),
        ranges(first_entries[kind], lengths[kind]),
    )
    within = (np.arange(len(chosen)) - np.repeat(first_entries, lengths))[of_entries]
    pattern = Entries(
        (rows - offsets)[of_entries] + np.repeat(first_rows[:-1], lengths[kind]),
        (cols - offsets)[of_entries],
        _in_lanes(entries, agents, within),
    )
    fill = np.diff(factor_starts)[of_rows]
    is_seated, seats = wanted < ends[kind, None], np.empty(count, np.int32)
    seats[agents[is_seated]] = np.flatnonzero(is_seated)
    return Packs(
        as_indices(first_rows),
        as_indices(agents),
        as_indices(is_seated.sum(axis=1)),
        _in_lanes(by_agent, agents, (order - block_firsts)[of_rows]),
        as_indices(place - block_firsts).take(as_indices(firsts[kinds]).take(owners) + local),
        seats.take(owners),
        pattern,
        as_indices(np.cumsum(np.r_[0, fill])),
        as_indices(factor_nodes[ranges(factor_starts[of_rows], fill)]),
    )


def _in_lanes(groups: Groups, agents: Array, positions: Array) -> Array:
    """For each pack, its agents' items at the positions that are given for that pack."""
    places = np.repeat(groups.starts[agents], groups.sizes[agents[:, 0]], axis=0)
    places += as_indices(positions)[:, None]
    return np.asarray(groups.items.take(places))


def _pattern_of_factors(rows: Array, cols: Array, size: int) -> tuple[Array, Array]:
    """The starts of the rows of L, and their sorted columns. A first pass only counts those."""
    by_row, starts = Groups.of(np.maximum(rows, cols), size), np.zeros(size + 1, np.int32)
    given = by_row.starts, as_indices(np.minimum(rows, cols)[by_row.items])
    _walk_elimination_tree(*given, *_unvisited(size), starts, starts[:0])
    found = np.empty(starts[-1], np.int32)
    _walk_elimination_tree(*given, *_unvisited(size), starts, found)
    return starts, found[np.lexsort((found, np.repeat(np.arange(size), np.diff(starts))))]


def _unvisited(size: int) -> tuple[Array, Array]:
    return np.full(size, -1, np.int32), np.full(size, -1, np.int32)


@Loop
def _walk_elimination_tree(
    starts: Indices,
    cols: Indices,
    parents: Indices,
    visited: Indices,
    found_starts: Indices,
    found: Indices,
) -> None:
    """Row k of L has the nodes on the paths from K's entries to k in the elimination tree."""
    count = 0
    for k in range(len(parents)):
        for e in range(starts[k], starts[k + 1]):
            j = cols[e]
            while j < k and visited[j] != k:
                if len(found):
                    found[count] = j
                if parents[j] < 0:
                    parents[j] = k
                visited[j], j, count = k, parents[j], count + 1
        found_starts[k + 1] = count


@Loop
def _counting_sort(keys: Indices, starts: Indices, items: Indices) -> None:
    """`starts` are zeros, two more than there are keys. The last is left over."""
    for item in range(len(keys)):
        starts[keys[item] + 2] += 1
    for key in range(2, len(starts)):
        starts[key] += starts[key - 1]
    for item in range(len(keys)):
        items[starts[keys[item] + 1]] = item
        starts[keys[item] + 1] += 1


@Loop
def _checksums(
    by_agent: Groups, entries: Groups, labels: Indices, rows: Indices, cols: Indices,
    local: Indices, halves: Indices,
) -> None:  # fmt: skip
    """A 64-bit hash of each agent's labels and sparsity pattern, stored as two halves.

    `local` gets each row's position among its agent's. A false match would show as a residual that
    no step removes.
    """
    (row_starts, own_rows), (entry_starts, own_entries) = by_agent, entries
    for agent in range(len(row_starts) - 1):
        found = 1
        for k in range(row_starts[agent], row_starts[agent + 1]):
            local[own_rows[k]] = k - row_starts[agent]
            found = _mixed(found, -2 - labels[own_rows[k]])
        for k in range(entry_starts[agent], entry_starts[agent + 1]):
            e = own_entries[k]
            found = _mixed(found, (local[rows[e]] << _HALF) + local[cols[e]])
        halves[2 * agent], halves[2 * agent + 1] = found, found >> _HALF


@subroutine
def _mixed(checksum: int, number: int) -> int:
    found = (checksum + number) * _MIXER
    return found + (found >> _HALF) + 1
