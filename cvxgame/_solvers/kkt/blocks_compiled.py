"""The loops of the block back end, on packs of agents. Importing this module loads Numba.

K is factored as L D U, with L and the transpose of U unit lower triangular. Both are stored by
rows, in one pattern, and are one array if K is symmetric. The `factors` are that pattern's starts
and columns, the values of L and of U, and the inverse of D. Any other sparse matrix is a tuple of
its rows' starts, its columns and its values, and its entries at one place add up. `matrix` is the
lower triangle of K, and `transposed` that of K'. The values of K and of the factors have a lane for
each agent of a pack.

`rows` has the rows of K that the packs' rows and lanes hold. A *seat* is a lane of a pack. The
`inputs` and `outputs` are the entries of U and V seat by seat: the seats' starts, then each
entry's position among its pack's rows and lanes, its port, and its value.
"""

import numpy as np

from cvxgame._base.arrays import Array
from cvxgame._solvers.kkt.vectors import (
    LANES,
    aligned,
    clear,
    copy,
    multiply,
    set_inverse,
    set_product,
    subtract_multiple,
    subtract_product,
    subtract_run,
)
from cvxgame._solvers.lanes import compiled, signed, subroutine

Parts = tuple[Array, ...]

_PANEL = 3  # vectors of right-hand sides that are solved at once, which hold the hours of a day
_ONE = np.uint32(1)


@compiled
def pattern_of_factors(matrix: Parts, transposed: Parts) -> tuple[Array, Array]:
    """Row k of L has the nodes on the paths from K's entries to k in the elimination tree."""
    size, count = len(matrix[0]) - 1, 0
    starts, cols = np.zeros(size + 1, np.int32), np.empty(size, np.int32)
    parent, visited = np.full(size, -1, np.int32), np.full(size, -1, np.int32)
    for k in range(size):
        visited[k] = k
        if count + k > len(cols):
            larger = np.empty(2 * len(cols), np.int32)
            for e in range(count):
                larger[e] = cols[e]
            cols = larger
        for side in (matrix, transposed):
            for e in range(side[0][k], side[0][k + 1]):
                j = np.int64(side[1][e])
                while j < k and visited[j] != k:
                    visited[j], cols[count] = k, j
                    count += 1
                    if parent[j] < 0:
                        parent[j] = k
                    j = parent[j]
        starts[k + 1] = count
    return starts, cols[:count]


@compiled
def factor(
    matrix: Parts, transposed: Parts, is_symmetric: bool, diagonal: Array, shifts: Array,
    rows: Array, first_rows: Array, factors: Parts,
) -> None:  # fmt: skip
    """One row of L and one column of U at a time, each by a sparse triangular solve."""
    starts, cols, lower, upper, inverse = factors
    longest = _longest(first_rows)
    row, pivots = aligned(longest), aligned(longest)  # of L D, and of K
    column = row if is_symmetric else aligned(longest)  # of D U
    for k in range(longest):
        clear(row, k)
        clear(column, k)
    for pack in range(len(first_rows) - 1):
        first, last = first_rows[pack], first_rows[pack + 1]
        _gather(diagonal, shifts, 1.0, rows, first, last, pivots)
        for k in range(first, last):
            for e in range(matrix[0][k], matrix[0][k + 1]):
                subtract_multiple(row, matrix[1][e] - first, matrix[2], e, -1.0)
            if not is_symmetric:
                for e in range(transposed[0][k], transposed[0][k + 1]):
                    subtract_multiple(column, transposed[1][e] - first, transposed[2], e, -1.0)
            for e in range(starts[k], starts[k + 1]):
                j = cols[e]
                for f in range(starts[j], starts[j + _ONE]):
                    subtract_product(row, j - first, row, cols[f] - first, upper, f)
                set_product(lower, e, row, j - first, inverse, j)
                if not is_symmetric:
                    for f in range(starts[j], starts[j + _ONE]):
                        subtract_product(column, j - first, column, cols[f] - first, lower, f)
                    set_product(upper, e, column, j - first, inverse, j)
                subtract_product(row, k - first, row, j - first, upper, e)
            subtract_multiple(row, k - first, pivots, k - first, -1.0)
            # In exact arithmetic a pivot is at least its shift, and has the same sign.
            set_inverse(inverse, k, row, k - first, shifts[k])
            clear(row, k - first)
            for e in range(starts[k], starts[k + 1]):
                clear(row, cols[e] - first)
                clear(column, cols[e] - first)


@compiled
def solve(
    factors: Parts, matrix: Parts, transposed: Parts, diagonal: Array, shifts: Array, rows: Array,
    first_rows: Array, inputs: Parts, outputs: Parts, rhs: Array, v: Array, x: Array,
    pushed: Array, measures: bool,
) -> None:  # fmt: skip
    """Solve K x = rhs - U v, and add V x to `pushed`. An empty v, x or `pushed` is left out.

    If it `measures`, `rhs` becomes the residual. A pack's work is done while it is in the cache.
    """
    starts, cols, lower, upper, inverse = factors
    longest = _longest(first_rows)
    given, forward, found = aligned(longest), aligned(longest), aligned(longest)
    for pack in range(len(first_rows) - 1):
        first, last, seat = first_rows[pack], first_rows[pack + 1], pack * LANES
        _gather(rhs, shifts, 0.0, rows, first, last, given)
        if len(v):
            for e in range(inputs[0][seat], inputs[0][seat + LANES]):
                given[inputs[1][e]] -= inputs[3][e] * v[inputs[2][e]]
        for k in range(first, last):
            copy(forward, k - first, given, k - first)
            for e in range(starts[k], starts[k + 1]):
                subtract_product(forward, k - first, lower, e, forward, cols[e] - first)
            set_product(found, k - first, forward, k - first, inverse, k)
        for k in range(last - 1, first, -1):
            for e in range(starts[k], starts[k + 1]):
                subtract_product(found, cols[e] - first, upper, e, found, k - first)
        if len(x):
            _scatter(found, rows, first, last, x)
        if len(pushed):
            for e in range(outputs[0][seat], outputs[0][seat + LANES]):
                pushed[outputs[2][e]] += outputs[3][e] * found[outputs[1][e]]
        if measures:
            _gather(diagonal, shifts, 1.0, rows, first, last, forward)
            for k in range(first, last):
                subtract_product(given, k - first, forward, k - first, found, k - first)
                for e in range(matrix[0][k], matrix[0][k + 1]):
                    subtract_product(given, k - first, matrix[2], e, found, matrix[1][e] - first)
                for e in range(transposed[0][k], transposed[0][k + 1]):
                    if transposed[1][e] < k:
                        j = transposed[1][e] - first
                        subtract_product(given, j, transposed[2], e, found, k - first)
            _scatter(given, rows, first, last, rhs)


@subroutine
def _gather(
    source: Array, shifts: Array, share: float, rows: Array, first: int, last: int, target: Array
) -> None:
    """A pack's entries of the source, plus that share of their shifts."""
    for k in range(np.uint64(first), np.uint64(last)):
        at, shift = (k - np.uint64(first)) * np.uint64(LANES), share * shifts[k]
        for lane in range(np.uint64(LANES)):
            target[at + lane] = source[rows[k, lane]] + shift


@subroutine
def _scatter(source: Array, rows: Array, first: int, last: int, target: Array) -> None:
    """The lanes go backward, so that an agent's own lane overwrites those that repeat it."""
    for k in range(np.uint64(first), np.uint64(last)):
        at = (k - np.uint64(first)) * np.uint64(LANES)
        for lane in range(LANES - 1, -1, -1):
            target[rows[k, lane]] = source[at + np.uint64(lane)]


@compiled
def add_schur_complement(
    factors: Parts, first_rows: Array, inputs: Parts, outputs: Parts, ports: Parts, pattern: Parts,
    values: Array,
) -> None:  # fmt: skip
    """Add the transpose of V inv(K) U to the values of a pattern.

    `ports` has the rows of V that each seat touches. For a panel of these, z solves K'z = V', and
    the lanes hold ports. Only the rows of z with an entry in U or V count, and those above them in
    the elimination tree. `links` are the entries of the factors between such rows.
    """
    starts, cols, lower, upper, inverse = factors
    longest, width = _longest(first_rows), _PANEL * LANES
    z, counts = aligned(longest * _PANEL), np.empty(longest, np.bool_)
    reached, slot = np.empty(longest, np.uint32), np.empty(len(pattern[0]), np.uint32)
    links = np.empty((len(cols), 3), np.uint32)
    for pack in range(len(first_rows) - 1):
        first, last, seat = first_rows[pack], first_rows[pack + 1], pack * LANES
        for k in range(last - first):
            counts[k] = False
        for side in (inputs, outputs):
            for e in range(side[0][seat], side[0][seat + LANES]):
                counts[side[1][e] // LANES] = True
        count = link_count = 0
        for k in range(last - first):
            for e in range(starts[first + k], starts[first + k + 1]):
                if counts[cols[e] - first]:
                    links[link_count, 0], links[link_count, 1] = k, cols[e] - first
                    links[link_count, 2] = e
                    counts[k], link_count = True, link_count + 1
            reached[count] = k
            count += counts[k]
        for lane in range(LANES):
            mine = seat + lane
            start, stop = signed(ports[0][mine]), signed(ports[0][mine + 1])
            for begin in range(start, stop, width):
                end = min(begin + width, stop)
                for w in range(end - begin):
                    slot[ports[1][begin + w]] = w
                for i in range(count):
                    for w in range(_PANEL):
                        clear(z, reached[i] * _PANEL + w)
                for e in range(outputs[0][mine], outputs[0][mine + 1]):
                    port = outputs[2][e]
                    if port >= ports[1][begin] and port <= ports[1][end - 1]:
                        z[np.uint64(outputs[1][e] // LANES * width + slot[port])] += outputs[3][e]
                for i in range(link_count):
                    k, j, entry = links[i, 0], links[i, 1], upper[links[i, 2] * LANES + lane]
                    for w in range(_PANEL):
                        subtract_multiple(z, k * _PANEL + w, z, j * _PANEL + w, entry)
                for i in range(count):
                    k, entry = reached[i], inverse[np.uint64((first + reached[i]) * LANES + lane)]
                    for w in range(_PANEL):
                        multiply(z, k * _PANEL + w, entry)
                for i in range(link_count - 1, -1, -1):
                    k, j, entry = links[i, 0], links[i, 1], lower[links[i, 2] * LANES + lane]
                    for w in range(_PANEL):
                        subtract_multiple(z, j * _PANEL + w, z, k * _PANEL + w, entry)
                _add_products(inputs, mine, z, ports[1], begin, end, pattern, values)


@subroutine
def _add_products(
    inputs: Parts, seat: int, z: Array, ports: Array, begin: int, end: int, pattern: Parts,
    values: Array,
) -> None:  # fmt: skip
    """Add U'z. Consecutive ports are consecutive in the pattern too, so they are added as a run."""
    run = begin
    while run < end:
        length = 1
        while run + length < end and ports[run + length] == ports[run] + length:
            length += 1
        whole = np.uint64(length - length % LANES)
        for e in range(inputs[0][seat], inputs[0][seat + 1]):
            at = np.uint64(inputs[1][e] // LANES * (_PANEL * LANES) + run - begin)
            target, entry = _slot_of(pattern, inputs[2][e], ports[run]), inputs[3][e]
            for w in range(0, _PANEL * LANES, LANES):
                if w < length - LANES + 1:
                    subtract_run(values, np.int64(target) + w, z, np.int64(at) + w, -entry)
            for w in range(whole, np.uint64(length)):
                values[target + w] += entry * z[at + w]
        run += length


@subroutine
def _slot_of(pattern: Parts, row: np.uint32, col: np.uint32) -> np.uint64:
    """By bisection, after a first look at where the entry is if the row has no gaps."""
    low, high = np.int64(pattern[0][row]), np.int64(pattern[0][row + _ONE]) - 1
    high = middle = min(high, low + np.int64(col) - np.int64(pattern[1][low]))
    while pattern[1][middle] != col:
        if pattern[1][middle] < col:
            low = middle + 1
        else:
            high = middle - 1
        middle = (low + high) // 2
    return np.uint64(middle)


@subroutine
def _longest(first_rows: Array) -> int:
    found = 0
    for pack in range(len(first_rows) - 1):
        found = max(found, first_rows[pack + 1] - first_rows[pack])
    return found
