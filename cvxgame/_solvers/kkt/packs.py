"""Agents whose blocks of K have one pattern, in packs of `LANES`. Importing this loads Numba.

A pack is analysed once, and its agents are factored side by side in the lanes of a vector. A pack
that is not full repeats its last agent, so an agent whose pattern is unique costs no more
operations than a full pack does.
"""

from typing import NamedTuple

import numpy as np

from cvxgame._base.arrays import Array, ranges
from cvxgame._base.entries import Entries
from cvxgame._solvers.kkt.sparse import minimum_degree_order
from cvxgame._solvers.kkt.vectors import LANES
from cvxgame._solvers.lanes import compiled

_MIXER = np.uint64(0x9E3779B97F4A7C15)  # an odd number whose multiples spread over all 64 bits
_HALF = np.uint64(32)  # of those bits


class Packs(NamedTuple):
    """The packs' blocks make one block diagonal matrix, whose rows are in the order of elimination.

    Arrays with a column for each lane tell where that lane's number comes from.
    """

    first_rows: Array  # of each pack, and then the number of all rows
    rows: Array  # of K
    pattern: Entries  # whose values are positions among K's entries
    seats: Array  # for each row of K, its pack times `LANES`, plus its lane
    positions: Array  # for each row of K, its row within its pack times `LANES`, plus its lane


def packed(matrix: Entries, owners: Array) -> Packs:
    """`owners` has the agent of each row of K."""
    count, owners = int(owners.max()) + 1, owners.astype(np.uint32)
    matrix = Entries(matrix.rows.astype(np.uint32), matrix.cols.astype(np.uint32), matrix.values)
    sizes, local, by_agent = _grouped(owners, count)
    lengths, _, entries_by_agent = _grouped(owners.take(matrix.rows), count)
    checksums = _checksums(matrix.rows, matrix.cols, owners, local, sizes)
    _, examples, kinds, members = np.unique(checksums, True, True, True)

    # Each kind's agents fill its packs in their order.
    ends, packs = np.cumsum(members), -(-members // LANES)
    kind = np.repeat(np.arange(len(packs)), packs)
    within = ranges(0 * packs, packs)[:, None] * LANES + np.arange(LANES)
    wanted, last = (ends - members)[kind, None] + within, ends[kind, None] - 1
    agents = np.argsort(kinds, kind="stable")[np.minimum(wanted, last)]

    def pattern_of(chosen: Array) -> tuple[Entries, Array]:
        """Of these agents' blocks one after the other, and the first row of each."""
        firsts = np.cumsum(np.r_[0, sizes[chosen]])
        entries = entries_by_agent[ranges((np.cumsum(lengths) - lengths)[chosen], lengths[chosen])]
        offsets = np.repeat(firsts[:-1], lengths[chosen])
        rows, cols = (local[side[entries]] + offsets for side in (matrix.rows, matrix.cols))
        return Entries(rows, cols, entries), firsts

    pattern, firsts = pattern_of(examples)
    order = minimum_degree_order(pattern, int(firsts[-1]))
    block = np.repeat(np.arange(len(examples)), sizes[examples])
    order = order[np.argsort(block[order], kind="stable")] - firsts[block]

    leaders = agents[:, 0]
    pattern, first_rows = pattern_of(leaders)
    order = order[ranges(firsts[kind], sizes[leaders])]
    place = np.empty(len(order), dtype=np.int32)
    place[order + np.repeat(first_rows[:-1], sizes[leaders])] = np.arange(len(order))
    rows = _in_lanes(by_agent, sizes, agents, order)
    sources = _in_lanes(entries_by_agent, lengths, agents, ranges(0 * leaders, lengths[leaders]))
    pattern = Entries(place[pattern.rows], place[pattern.cols], sources)
    seats = np.empty(count, np.int32)
    seats[agents[wanted <= last]] = np.flatnonzero(wanted <= last)
    seats = seats.take(owners)
    within = place - np.repeat(first_rows[:-1], sizes[leaders]).astype(np.int32)
    positions = within.take(first_rows.take(seats // LANES) + local) * LANES + seats % LANES
    return Packs(first_rows, rows, pattern, seats, positions.view(np.uint32))


def _in_lanes(by_agent: Array, counts: Array, agents: Array, positions: Array) -> Array:
    """For each pack, its agents' items at the positions that are given for that pack."""
    firsts = (np.cumsum(counts) - counts).astype(np.int32)[agents]
    places = np.repeat(firsts, counts[agents[:, 0]], axis=0)
    places += positions[:, None]
    return by_agent.take(places)


@compiled
def _grouped(owners: Array, count: int) -> tuple[Array, Array, Array]:
    """Each owner's number of items, each item's position among its owner's, and all by owner."""
    sizes, local = np.zeros(count, np.int64), np.empty(len(owners), np.int32)
    for item in range(len(owners)):
        local[item] = sizes[owners[item]]
        sizes[owners[item]] += 1
    firsts, by_owner = np.zeros(count, np.int64), np.empty(len(owners), np.uint32)
    for owner in range(1, count):
        firsts[owner] = firsts[owner - 1] + sizes[owner - 1]
    for item in range(len(owners)):
        by_owner[firsts[owners[item]] + local[item]] = item
    return sizes, local, by_owner


@compiled
def _checksums(rows: Array, cols: Array, owners: Array, local: Array, sizes: Array) -> Array:
    """Of each agent's size and its entries' places in their order, in 64 bits.

    A false match would show as a residual that iterative refinement cannot remove.
    """
    found = np.empty(len(sizes), np.uint64)
    for agent in range(len(sizes)):
        found[agent] = np.uint64(sizes[agent]) * _MIXER
    for e in range(len(rows)):
        place = (np.uint64(local[rows[e]]) << _HALF) + np.uint64(local[cols[e]] + 1)
        mixed = (found[owners[rows[e]]] ^ place) * _MIXER
        found[owners[rows[e]]] = mixed ^ (mixed >> _HALF)
    return found
