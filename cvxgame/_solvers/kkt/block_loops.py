"""Compiled loops that factor the agents' blocks and solve with them, a pack at a time.

The symbols K, U, V, x and v are those of `system.py`. A row of a pack's block is a *node*. Nodes
are in the order of elimination, and count from zero in each pack. Arrays over all packs have a row
for each node of each pack.
"""

from typing import NamedTuple

from cvxgame._solvers.native.lanes import (
    LANES,
    Indices,
    Numbers,
    Vector,
    Vectors,
    maximum,
    subroutine,
    where,
)
from cvxgame._solvers.native.loop import Loop


class Triangle(NamedTuple):
    """The lower triangles of the packs' blocks, by rows. Entries at one place add up."""

    starts: Indices
    rows: Indices  # each entry's nodes
    cols: Indices
    values: Vectors


class Factors(NamedTuple):
    """K = L D R. L and the transpose of R are unit lower triangular, and have one pattern."""

    starts: Indices
    rows: Indices
    cols: Indices
    lower: Vectors  # L
    upper: Vectors  # the transpose of R, which is the same array if K is symmetric
    inverse: Vectors  # of D


class Ports(NamedTuple):
    """The entries of U, or of the transpose of V: seat by seat, and sorted by their ports.

    An agent's *seat* is its pack times `LANES`, plus its lane.
    """

    starts: Indices
    nodes: Indices
    ports: Indices  # the places in v
    values: Numbers


class Packed(NamedTuple):
    """The agents' part of a KKT system."""

    first_rows: Indices  # of each pack, and then the number of all rows
    counts: Indices  # of each pack's agents. Further lanes repeat its last one.
    shifts: Numbers  # of the pivots, with their signs
    diagonal: Vectors  # what K has on its diagonal besides `matrix` and the shifts
    matrix: Triangle
    transposed: Triangle  # of K'
    factors: Factors
    inputs: Ports
    outputs: Ports


class Solve(NamedTuple):
    """One pass of a solve with K x = r - U v, where r is `residual`. It adds V x to `pushed`.

    Empty arrays are left out. If there is a `solution`, x is added to it, or at first replaces it.
    If there are `errors`, the residual is brought up to date.
    """

    v: Numbers
    pushed: Numbers
    residual: Vectors
    solution: Vectors
    is_first: bool
    errors: Vectors  # one vector, with the largest residual in each lane
    given: Vectors  # room for a pack's right-hand side
    found: Vectors  # and for its x


@Loop
def factor(packed: Packed, is_symmetric: bool, row: Vectors, column: Vectors) -> None:
    """One row of L and one column of R at a time, each by a sparse triangular solve.

    `row` and `column` are zeros. They hold that row of L D, and that column of D R.
    """
    starts, _, cols, lower, upper, inverse = packed.factors
    for pack in range(len(packed.counts)):
        first = packed.first_rows[pack]
        for k in range(first, packed.first_rows[pack + 1]):
            _eliminate(packed.matrix, packed.factors, first, k, row, lower, upper)
            shift = packed.shifts[k]
            pivot = row[k - first] + (packed.diagonal[k] + shift)
            if not is_symmetric:
                _eliminate(packed.transposed, packed.factors, first, k, column, upper, lower)
            for e in range(starts[k], starts[k + 1]):
                pivot -= row[cols[e]] * upper[e]
                row[cols[e]] = column[cols[e]] = 0.0
            row[k - first] = column[k - first] = 0.0
            # In exact arithmetic a pivot is at least its shift, and has the same sign.
            inverse[k] = 1 / where(pivot * shift > shift * shift, pivot, shift)


@subroutine
def _eliminate(
    matrix: Triangle,
    factors: Factors,
    first: int,
    k: int,
    work: Vectors,
    own: Vectors,
    other: Vectors,
) -> None:
    """Row k of one factor, from the earlier rows of the other."""
    for e in range(matrix.starts[k], matrix.starts[k + 1]):
        work[matrix.cols[e]] += matrix.values[e]
    for e in range(factors.starts[k], factors.starts[k + 1]):
        j = factors.cols[e]
        entry = work[j]
        for f in range(factors.starts[first + j], factors.starts[first + j + 1]):
            entry -= work[factors.cols[f]] * other[f]
        work[j], own[e] = entry, entry * factors.inverse[first + j]


@Loop
def solve(packed: Packed, task: Solve) -> None:
    for pack in range(len(packed.counts)):
        first = packed.first_rows[pack]
        for k in range(first, packed.first_rows[pack + 1]):
            task.given[k - first] = task.residual[k]
        solve_pack(packed, pack, task)


@subroutine
def solve_pack(packed: Packed, pack: int, task: Solve) -> None:
    """`task.given` has the pack's r. All its work is done while it is in the cache."""
    first, last = packed.first_rows[pack], packed.first_rows[pack + 1]
    starts, rows, cols, lower, upper, inverse = packed.factors
    given, found = task.given, task.found
    inputs, outputs = packed.inputs, packed.outputs
    for lane in range(LANES if len(task.v) else 0):
        seat = pack * LANES + min(lane, packed.counts[pack] - 1)
        for e in range(inputs.starts[seat], inputs.starts[seat + 1]):
            given[inputs.nodes[e], lane] -= inputs.values[e] * task.v[inputs.ports[e]]
    for k in range(last - first):
        found[k] = given[k]
    for e in range(starts[first], starts[last]):
        found[rows[e]] -= lower[e] * found[cols[e]]
    for k in range(first, last):
        found[k - first] *= inverse[k]
    for e in range(starts[last] - 1, starts[first] - 1, -1):
        found[cols[e]] -= upper[e] * found[rows[e]]
    for lane in range(packed.counts[pack] if len(task.pushed) else 0):
        seat = pack * LANES + lane
        for e in range(outputs.starts[seat], outputs.starts[seat + 1]):
            task.pushed[outputs.ports[e]] += outputs.values[e] * found[outputs.nodes[e], lane]
    for k in range(first, last if len(task.solution) else first):
        task.solution[k] = (
            found[k - first] if task.is_first else found[k - first] + task.solution[k]
        )
    if len(task.errors):
        _update_residual(packed, first, last, task)


@subroutine
def _update_residual(packed: Packed, first: int, last: int, task: Solve) -> None:
    matrix, transposed, left, found = packed.matrix, packed.transposed, task.given, task.found
    for e in range(matrix.starts[first], matrix.starts[last]):
        left[matrix.rows[e]] -= matrix.values[e] * found[matrix.cols[e]]
    for e in range(transposed.starts[first], transposed.starts[last]):
        if transposed.cols[e] != transposed.rows[e]:
            left[transposed.cols[e]] -= transposed.values[e] * found[transposed.rows[e]]
    error = task.errors[0]
    for k in range(first, last):
        entry = left[k - first] - (packed.diagonal[k] + packed.shifts[k]) * found[k - first]
        task.residual[k], error = entry, larger_magnitude(error, entry)
    task.errors[0] = error


@subroutine
def larger_magnitude(largest: Vector, value: Vector) -> Vector:
    """A running maximum, which is NaN from the first value on that is not finite."""
    return maximum(abs(value), largest) + 0.0 * value
