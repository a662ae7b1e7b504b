"""Choose the origin of each stock variable: its level when the agent does nothing.

A level of 1e9 that changes by 1 is measured from that origin, so that its size hides no error in
the flow.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxgame._base.arrays import ROUNDING, Array, Matrices, Sparse, finite, join, largest, spread
from cvxgame._compile.batch import AgentBatch
from cvxgame._compile.derivatives import jacobian
from cvxgame._compile.graph import Scope
from cvxgame._compile.scaling.sample import Sample
from cvxgame._compile.scaling.sizes import guess_sizes, medians
from cvxgame._compile.scaling.units import ALIKE

_CORRECTIONS = 3  # of a least-squares fit, whose normal equations lose half of the digits


def from_origins(samples: Sequence[Sample], coupling: Sparse) -> list[Sample]:
    """A constant beside a variable may be a stock, as in `stock - left`, or not, as in `base + x`.

    It is one if the agent stays near the point at which the two cancel.
    """
    trials = [_cancelling(sample) for sample in samples]
    has_rivals = not all(sample.is_added.all() for sample in samples)
    observes = has_rivals and any(trials) and all(sample.batch.is_at_hand for sample in samples)
    if observes:
        sums = _sums(
            [[*options, s][0] for options, s in zip(trials, samples, strict=True)], coupling
        )
        trials = [[trial.observing(sums) for trial in options] for options in trials]
    found = []
    for sample, options in zip(samples, trials, strict=True):
        near = (t for t in options if ALIKE * medians(guess_sizes(t)) < largest(t.origin))
        if (moved := next(near, None)) is None and sample.program.has_private_freedom:
            moved = sample.moved(origins(sample, _stock_entries(sample)))
        found.append(sample if moved is None else moved)
    if observes and any(sample.zeroed is not None for sample in found):
        sums = _sums(found, coupling)
        return [sample.observing(sums) for sample in found]
    return found


def _cancelling(sample: Sample) -> list[Sample]:
    """Copies of the sample, at each origin that makes the strategy or an added term zero."""
    program, found = sample.program, []
    at_zero = Scope(sample.leaves).at(y=np.zeros((1, program.y.size)))
    for node in dict.fromkeys([program.strategy, program.terms, program.coupling]):
        if at_zero(node).any():
            trial = replace(sample, zeroed=node)
            found.append(trial.moved(origins(trial, _stock_entries(trial))))
    return [trial for trial in found if trial.origin.any()]


def _sums(samples: Sequence[Sample], coupling: Sparse) -> Array:
    """The aggregate and the coupling rows, while all agents are at their origins."""
    total = np.zeros(coupling.shape[1])
    for sample in samples:
        agents = AgentBatch(sample.batch)
        entries = np.asarray(sample.origin.any(axis=0))
        origin = origins(sample.of(np.arange(agents.count)), entries)
        total += agents.terms.total(agents.padded(origin)) + agents.in_shared.total(agents.offsets)
    return np.concatenate([total[: samples[0].program.wiring.stack_size], coupling @ total])


def _stock_entries(sample: Sample) -> Array:
    """The variables that can meet their own equations alone, with the strategy at rest.

    Where two can, as a level and a spill may, the one that stays the larger is the stock.
    """
    program, found = sample.program, np.zeros(sample.program.own, dtype=bool)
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
    """The equalities, and that what is `zeroed` is so, or else the strategy stays as at y = 0."""
    sets, program, scope = sample.sets, sample.program, Scope(sample.leaves)
    node = sample.zeroed
    strategy = (program.strategy_matrix if node is None else jacobian(node, program.y)).at(scope)
    zero, (height, width) = sets.cones.zero, strategy.shape
    at_zero = scope.at(y=np.zeros((1, width)))
    offset = np.zeros((1, height)) if node is None else at_zero(node)
    parts = [(sets.matrix.of_rows(np.arange(zero)), 0, 0), (strategy, zero, 0)]
    rhs = join([sets.rhs[:, :zero], -offset])
    return Matrices.assemble(parts, (zero + height, width)), finite(rhs)


def _fitted(sample: Sample, entries: Array) -> tuple[Array, float]:
    """Fit `entries` to the equations, with all others zero.

    Returns the point, clipped to its bounds, and the error of the fit.
    """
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
