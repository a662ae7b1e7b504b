"""The loops of the block back end, on packs of agents. Importing this module loads Numba.

K is factored as L D U, with L and the transpose of U unit lower triangular. Both are stored by
rows, in one pattern, and are one array if K is symmetric. The `factors` are that pattern's starts
and columns, the values of L and of U, and the inverse of D. Any other sparse matrix is a tuple of
its rows' starts, its columns and its values, and its entries at one place add up. The values of K
and of the factors, and all vectors in the order of elimination, have a column for each lane.
"""

import numpy as np

from cvxgame._base.arrays import Array
from cvxgame._solvers.kkt.vectors import LANES, set_product, subtract_multiple, subtract_product
from cvxgame._solvers.lanes import compiled

Parts = tuple[Array, ...]

_PANEL = 8  # vectors of right-hand sides that are solved at once, so that they stay in the cache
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
    first_rows: Array, factors: Parts,
) -> None:  # fmt: skip
    """One row of L and one column of U at a time, each by a sparse triangular solve."""
    starts, cols, lower, upper, inverse = factors
    longest = _longest(first_rows)
    row = np.zeros((longest, LANES))  # of L D
    column = row if is_symmetric else np.zeros((longest, LANES))  # of D U
    for pack in range(len(first_rows) - 1):
        first = first_rows[pack]
        for k in range(first, first_rows[pack + 1]):
            for e in range(matrix[0][k], matrix[0][k + 1]):
                if matrix[1][e] <= k:
                    subtract_multiple(row, matrix[1][e] - first, matrix[2], e, -1.0)
            if not is_symmetric:
                for e in range(transposed[0][k], transposed[0][k + 1]):
                    if transposed[1][e] < k:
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
            for lane in range(LANES):
                # In exact arithmetic a pivot is at least its shift, and has the same sign.
                pivot, shift = diagonal[k, lane] + row[k - first, lane], shifts[k]
                inverse[k, lane] = 1 / (pivot if pivot * shift > shift * shift else shift)
                row[k - first, lane] = 0.0
            for e in range(starts[k], starts[k + 1]):
                for lane in range(LANES):
                    row[cols[e] - first, lane] = column[cols[e] - first, lane] = 0.0


@compiled
def solve(factors: Parts, rhs: Array, first_rows: Array, x: Array) -> None:
    """Pack by pack, so that its rows are still in the cache on the way back."""
    starts, cols, lower, upper, inverse = factors
    forward = np.empty((_longest(first_rows), LANES))
    for pack in range(len(first_rows) - 1):
        first, last = first_rows[pack], first_rows[pack + 1]
        for k in range(first, last):
            for lane in range(LANES):
                forward[k - first, lane] = rhs[k, lane]
            for e in range(starts[k], starts[k + 1]):
                subtract_product(forward, k - first, lower, e, forward, cols[e] - first)
            set_product(x, k, forward, k - first, inverse, k)
        for k in range(last - 1, first, -1):
            for e in range(starts[k], starts[k + 1]):
                subtract_product(x, cols[e], upper, e, x, k)


@compiled
def subtract_times(matrix: Parts, diagonal: Array, x: Array, residual: Array) -> None:
    """residual -= K x."""
    for k in range(len(x)):
        subtract_product(residual, k, diagonal, k, x, k)
        for e in range(matrix[0][k], matrix[0][k + 1]):
            subtract_product(residual, k, matrix[2], e, x, matrix[1][e])


@compiled
def add_schur_complement(
    factors: Parts, agents: Array, first_rows: Array, inputs: Parts, outputs: Parts, ports: Parts,
    pattern: Parts, values: Array,
) -> None:  # fmt: skip
    """Add the transpose of V inv(K) U to the values of a pattern.

    The rows of `inputs` and `outputs` are those of the packs, lane by lane. `ports` has the rows of
    V that each agent touches. For a panel of these, z solves K'z = V', and the lanes hold ports.
    """
    starts, cols, lower, upper, inverse = factors
    size = _longest(first_rows) * _PANEL + 1
    forward, z = np.empty(size * LANES), np.empty(size * LANES)
    position, reached = np.empty(size, np.int64), np.empty(size, np.int64)
    slot = np.full(len(pattern[0]), _PANEL * LANES, np.int64)
    for pack in range(len(agents)):
        first, last = first_rows[pack], first_rows[pack + 1]
        # Only rows with an entry in U or V count, and those above them in the elimination tree.
        count = 0
        for k in range(first, last):
            i, j = k * LANES, (k + 1) * LANES
            counts = inputs[0][j] > inputs[0][i] or outputs[0][j] > outputs[0][i]
            for e in range(starts[k], starts[k + 1]):
                counts |= position[cols[e] - first] >= 0
            position[k - first], reached[count] = count if counts else -1, k
            count += counts
        for lane in range(LANES):
            agent = agents[pack, lane]
            if agent < 0:
                break
            for begin in range(ports[0][agent], ports[0][agent + 1], _PANEL * LANES):
                panel = ports[1][begin : min(begin + _PANEL * LANES, ports[0][agent + 1])]
                width = -(-len(panel) // LANES)
                for w in range(len(panel)):
                    slot[panel[w]] = w
                for w in range(np.uint64(count * width * LANES)):
                    forward[w] = z[w] = 0.0
                for row in range(count):
                    at, k = row * width, reached[row]
                    for e in range(outputs[0][k * LANES + lane], outputs[0][k * LANES + lane + 1]):
                        if slot[outputs[1][e]] < len(panel):
                            forward[at * LANES + slot[outputs[1][e]]] += outputs[2][e]
                    for e in range(starts[k], starts[k + 1]):
                        source, entry = position[cols[e] - first] * width, upper[e, lane]
                        for w in range(width if source >= 0 else 0):
                            subtract_multiple(forward, at + w, forward, source + w, entry)
                for row in range(count - 1, -1, -1):
                    at, k = row * width, reached[row]
                    for w in range(width):
                        subtract_multiple(z, at + w, forward, at + w, -inverse[k, lane])
                    for e in range(starts[k], starts[k + 1]):
                        target, entry = position[cols[e] - first] * width, lower[e, lane]
                        for w in range(width if target >= 0 else 0):
                            subtract_multiple(z, target + w, z, at + w, entry)
                _add_products(inputs, reached[:count], lane, z, panel, pattern, values)
                for w in range(len(panel)):
                    slot[panel[w]] = _PANEL * LANES


@compiled
def _add_products(
    inputs: Parts, rows: Array, lane: int, z: Array, panel: Array, pattern: Parts, values: Array
) -> None:
    """Add U'z. Consecutive ports are consecutive in the pattern too, so they are added as a run."""
    run, stride = 0, -(-len(panel) // LANES) * LANES
    while run < len(panel):
        end = run + 1
        while end < len(panel) and panel[end] == panel[end - 1] + _ONE:
            end += 1
        for row in range(len(rows)):
            at, i = np.uint64(row * stride + run), np.uint64(rows[row] * LANES + lane)
            for e in range(inputs[0][i], inputs[0][i + _ONE]):
                target, entry = _slot_of(pattern, inputs[1][e], panel[run]), inputs[2][e]
                for w in range(np.uint64(end - run)):
                    values[target + w] += entry * z[at + w]
        run = end


@compiled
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


@compiled
def _longest(first_rows: Array) -> int:
    found = 0
    for pack in range(len(first_rows) - 1):
        found = max(found, first_rows[pack + 1] - first_rows[pack])
    return found
