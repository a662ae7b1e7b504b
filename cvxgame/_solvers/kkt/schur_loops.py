"""The compiled loop that adds up the agents' Schur complement V inv(K) U.

It takes one agent at a time, and three vectors hold a *panel* of that agent's ports. For each
panel, z solves K'z = V'. Only the nodes with an entry in U or V count, and those above them in the
elimination tree. These are *reached*, and the factors' entries between them are their *links*.
"""

from typing import NamedTuple

from cvxgame._solvers.kkt.block_loops import Packed, Ports
from cvxgame._solvers.native.lanes import (
    LANES,
    Indices,
    Numbers,
    Vectors,
    filled,
    subroutine,
    vectors_at,
)
from cvxgame._solvers.native.loop import Loop

VECTORS = 3  # in a panel, which then holds the hours of a day
PANEL = VECTORS * LANES


class Sum(NamedTuple):
    """The transposed Schur complement, by rows. The values have a panel's room to spare."""

    starts: Indices
    cols: Indices
    values: Numbers


class PackWorkspace(NamedTuple):
    """The work arrays for one pack's part of the Schur complement."""

    is_reached: Indices  # for each node
    reached: Indices
    links: Indices  # as positions among the factors' entries
    ports: Indices  # of the panel
    hints: Indices  # for each of those, where it lay in the last row of the sum
    z: Vectors  # a panel for each node
    product: Vectors  # a panel of one row of U'z


@Loop
def add_schur_complement(packed: Packed, total: Sum, room: PackWorkspace) -> None:
    outputs = packed.outputs
    for pack in range(len(packed.counts)):
        count, links = _find_reach(packed, pack, room)
        for lane in range(packed.counts[pack]):
            seat = pack * LANES + lane
            e, end = outputs.starts[seat], outputs.starts[seat + 1]
            while e < end:
                for i in range(count):
                    for w in range(VECTORS):
                        room.z[room.reached[i] * VECTORS + w] = 0.0
                width = 0
                while e < end:
                    if width == 0 or outputs.ports[e] != room.ports[width - 1]:
                        if width == PANEL:
                            break
                        room.ports[width] = outputs.ports[e]
                        width += 1
                    vector, place = (width - 1) // LANES, (width - 1) % LANES
                    room.z[outputs.nodes[e] * VECTORS + vector, place] += outputs.values[e]
                    e += 1
                _solve_panel(packed, packed.first_rows[pack], lane, count, links, room)
                _add_products(packed.inputs, seat, width, total, room)


@subroutine
def _find_reach(packed: Packed, pack: int, room: PackWorkspace) -> tuple[int, int]:
    """List the pack's reached nodes and their links. Returns how many there are."""
    first, factors = packed.first_rows[pack], packed.factors
    size = packed.first_rows[pack + 1] - first
    for k in range(size):
        room.is_reached[k] = 0
    for side in (packed.inputs, packed.outputs):
        for e in range(side.starts[pack * LANES], side.starts[(pack + 1) * LANES]):
            room.is_reached[side.nodes[e]] = 1
    count = links = 0
    for e in range(factors.starts[first], factors.starts[first + size]):
        room.links[links] = e
        links += room.is_reached[factors.cols[e]]
        room.is_reached[factors.rows[e]] |= room.is_reached[factors.cols[e]]
    for k in range(size):
        room.reached[count] = k
        count += room.is_reached[k]
    return count, links


@subroutine
def _solve_panel(
    packed: Packed, first: int, lane: int, count: int, links: int, room: PackWorkspace
) -> None:
    _, rows, cols, lower, upper, inverse = packed.factors
    for link in range(links):
        e = room.links[link]
        _subtract(room.z, rows[e], upper[e, lane], cols[e])
    for i in range(count):
        k = room.reached[i]
        entry = inverse[first + k, lane]
        for w in range(VECTORS):
            room.z[k * VECTORS + w] *= entry
    for link in range(links - 1, -1, -1):
        e = room.links[link]
        _subtract(room.z, cols[e], lower[e, lane], rows[e])


@subroutine
def _subtract(z: Vectors, node: int, multiple: float, other: int) -> None:
    for w in range(VECTORS):
        z[node * VECTORS + w] -= multiple * z[other * VECTORS + w]


@subroutine
def _add_products(inputs: Ports, seat: int, width: int, total: Sum, room: PackWorkspace) -> None:
    """Add U'z. Consecutive ports are consecutive in the sum too, so they are added as vectors."""
    is_run = room.ports[width - 1] - room.ports[0] == width - 1
    e, end = inputs.starts[seat], inputs.starts[seat + 1]
    while e < end:
        row, low, middle, high = inputs.ports[e], filled(0.0), filled(0.0), filled(0.0)
        while e < end and inputs.ports[e] == row:
            k, entry = inputs.nodes[e] * VECTORS, inputs.values[e]
            low += entry * room.z[k]
            middle += entry * room.z[k + 1]
            high += entry * room.z[k + 2]
            e += 1
        if is_run:
            start = _position(total, row, 0, room)
            vectors_at(total.values, start)[0] += low
            vectors_at(total.values, start + LANES)[0] += middle
            vectors_at(total.values, start + 2 * LANES)[0] += high
        else:
            room.product[0], room.product[1], room.product[2] = low, middle, high
            for k in range(width):
                total.values[_position(total, row, k, room)] += room.product[k // LANES, k % LANES]


@subroutine
def _position(total: Sum, row: int, k: int, room: PackWorkspace) -> int:
    """The position of the panel's port k in a row.

    It tries the position in the previous row, then that in a row without gaps, and then bisection.
    """
    start, last, port = total.starts[row], total.starts[row + 1] - 1, room.ports[k]
    found: int = min(last, start + room.hints[k])
    if total.cols[found] != port:
        low = start
        found = high = min(last, start + port - total.cols[start])
        while total.cols[found] != port:
            if total.cols[found] < port:
                low = found + 1
            else:
                high = found - 1
            found = (low + high) >> 1
        room.hints[k] = found - start
    return found
