"""The origin: where a stock stands while the agent does nothing.

A level of 1e9 that falls by 1 is measured from there, so that its size hides no error in the flow.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxgame._base.arrays import ROUNDING, Array, Matrices, finite, join, largest, spread
from cvxgame._compile.graph import Scope
from cvxgame._compile.scaling.sample import Sample
from cvxgame._compile.scaling.units import ALIKE

_CORRECTIONS = 3  # of a least-squares fit, whose normal equations lose half of the digits


def stock_entries(sample: Sample) -> Array:
    """The variables that can meet their own equations alone, with the strategy at rest.

    Where two can, as a level and a spill may, the one that stays the larger is the stock.
    """
    program, found = sample.program, np.zeros(sample.program.own, dtype=bool)
    if not program.has_private_freedom:
        return found
    candidates = []
    for slot in program.slots:
        entries = np.zeros(program.own, dtype=bool)
        entries[slot.entries] = True
        origin, missed = _fitted(sample, entries)
        if ALIKE * missed < largest(origin):
            candidates.append((float(np.abs(origin).sum()), entries))
    matrix, taken = _equations(sample)[0], np.zeros(0, dtype=int)
    for _, entries in sorted(candidates, key=lambda candidate: -candidate[0]):
        rows = matrix.pattern.rows[np.isin(matrix.pattern.cols, np.flatnonzero(entries))]
        if not np.isin(rows, taken).any():
            found, taken = found | entries, np.r_[taken, rows]
    return found


def origins(sample: Sample, entries: Array) -> Array:
    return _fitted(sample, entries)[0] if entries.any() else sample.origin


def _equations(sample: Sample) -> tuple[Matrices, Array]:
    """The equalities, and that the strategy stays as it is at zero."""
    sets, strategy = sample.sets, sample.program.strategy_matrix.at(Scope(sample.leaves))
    zero, (height, width) = sets.cones.zero, strategy.shape
    parts = [(sets.matrix.of_rows(np.arange(zero)), 0, 0), (strategy, zero, 0)]
    rhs = join([sets.rhs[:, :zero], np.zeros((1, height))])
    return Matrices.assemble(parts, (zero + height, width)), finite(rhs)


def _fitted(sample: Sample, entries: Array) -> tuple[Array, float]:
    """These entries within their bounds, with all others zero; and by what the equations fail."""
    (matrix, rhs), cols = _equations(sample), np.flatnonzero(entries)
    lower, upper = sample.sets.lower[:, cols], sample.sets.upper[:, cols]
    matrix = matrix.T.of_rows(cols).T
    norms = finite(matrix.row_norms())
    factors = 1 / np.where(norms > 0, norms, np.inf)
    matrix, rhs = (
        Matrices(matrix.pattern, finite(matrix.values)).rows_scaled(factors),
        rhs * factors,
    )
    count = max(len(part) for part in (lower, upper, matrix.values, rhs))
    point = spread(finite(np.clip(0.0, lower, upper)), count).copy()
    if rhs.any() or point.any():
        free = matrix * np.asarray((lower < upper).any(axis=0))[matrix.pattern.cols]
        blocks = len(free.values)
        tiled = free.tiled(blocks, down=True, across=True)
        normal = splu(sp.csc_array(tiled.T @ tiled + ROUNDING * sp.eye_array(tiled.shape[1])))
        for _ in range(_CORRECTIONS):
            pull = spread(free.T.times(rhs - matrix.times(point)), count)
            point += normal.solve(pull.reshape(count // blocks, -1).T).T.reshape(point.shape)
    origin = np.zeros((count, len(entries)))
    origin[:, cols] = finite(np.clip(point, lower, upper))
    return origin, largest(rhs - matrix.times(point))
