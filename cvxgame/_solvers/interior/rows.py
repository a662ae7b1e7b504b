"""A batch's sets as rows in cones, and their place in each agent's matrix K.

Arrays here have a column for each agent, so that NumPy's and Numba's loops run across agents.
"""

from typing import NamedTuple

import numpy as np

from cvxgame._base.arrays import Array, Matrices, Pattern, join
from cvxgame._base.sets import Cones, Sets
from cvxgame._solvers.interior.cones import Orthant, SecondOrder
from cvxgame._solvers.interior.symbolic import Layout, Symbolic, analyse

# Their product exceeds rounding, as a factorization without pivots needs. The first is far below
# the curvature of a Nash agent among a million, and the second only slows an equality a little.
PRIMAL_SHIFT, DUAL_SHIFT = 1e-9, 1e-7
_FIXED = 1e-12  # bounds that are this near are equal


def has_known_cones(cones: Cones) -> bool:
    return sum(cones.sections) == cones.linear + sum(cones.second_order)


def times(matrices: Matrices, columns: Array) -> Array:
    return matrices.times(columns.T).T


class Rows:
    """G y + s = `limits`: the `bounds`, then the `others`: inequalities, cones and equalities.

    The first `b` rows are bounds, and the first `m` have slacks. y is in the given `unit`.
    """

    def __init__(self, sets: Sets, unit: float) -> None:
        self._sets, self._unit = sets, unit
        self._read_bounds()
        self._read_others(sets)

    def box(self) -> tuple[Array, Array]:
        sets, unit = self._sets, self._unit
        return np.divide(sets.lower.T, unit, order="C"), np.divide(sets.upper.T, unit, order="C")

    def times(self, y: Array) -> Array:
        found = np.empty((len(self.limits), y.shape[1]))
        found[: self.b], found[self.b :] = times(self.bounds, y), times(self.others, y)
        found[: self.b] *= self.is_on
        return found

    def pull(self, duals: Array) -> Array:
        """G'z."""
        on_bounds = times(self.bounds.T, duals[: self.b] * self.is_on)
        return np.asarray(on_bounds + times(self.others.T, duals[self.b :]))

    def _read_bounds(self) -> None:
        """A bound that an agent lacks says 0 <= 1, and so do those of a fixed variable."""
        lower, upper = np.broadcast_arrays(*self.box())
        is_free = upper - lower > _FIXED
        has = [np.isfinite(bound) & is_free for bound in (lower, upper)]
        self.below, self.above = (np.flatnonzero(mask.any(axis=1)) for mask in has)
        cols = np.r_[self.below, self.above]
        self.b, signs = len(cols), np.repeat([-1.0, 1.0], [len(self.below), len(self.above)])
        self.bounds = Matrices(
            Pattern(np.arange(self.b), cols, (self.b, len(is_free))), signs[None]
        )
        is_on = np.concatenate([has[0][self.below], has[1][self.above]])
        limits = np.concatenate([-lower[self.below], upper[self.above]])
        self.limits = np.where(is_on, limits, 1.0)
        self.is_on, self.is_free = _shared(is_on), _shared(is_free)

    def _read_others(self, sets: Sets) -> None:
        """Linear rows get unit size, and the rows of a cone one factor."""
        cones, sizes = sets.cones, np.array(sets.cones.second_order, dtype=int)
        by_size = np.argsort(np.repeat(sizes, sizes), kind="stable")
        order = np.r_[cones.zero : cones.linear, cones.linear + by_size, : cones.zero].astype(int)
        rows, rhs = sets.matrix.of_rows(order), sets.rhs[:, order] / self._unit
        norms, first = rows.row_norms(), cones.nonneg
        self.orthant, self.second_order = Orthant(slice(0, self.b + first)), []
        for size, degree in zip(*np.unique(sizes, return_counts=True), strict=True):
            self.second_order.append(SecondOrder(self.b + first, int(degree), int(size)))
            mine = slice(first, first := first + int(size * degree))
            each = norms[:, mine].reshape(len(norms), degree, size).max(axis=2)
            norms[:, mine] = each.repeat(size, axis=1)
        factors = 1 / np.where(norms > 0, norms, 1.0)
        rhs = rhs * factors
        if not (is_finite := np.isfinite(rhs)).all():  # such a row says 0 <= 1
            factors, rhs = factors * is_finite, np.where(is_finite, rhs, np.sign(rhs))
        self.others, self.m = rows.rows_scaled(factors), self.b + first
        self.of_cones = self.others.of_rows(np.arange(cones.nonneg, first))
        self.limits = np.ascontiguousarray(join([self.limits.T, rhs]).T)
        self.cones: list[Orthant | SecondOrder] = [self.orthant, *self.second_order]


class Arrangement(NamedTuple):
    """`own` has each agent's diagonal of K, its cones' `vectors`, its `hessian`, and its rows."""

    symbolic: Symbolic
    layout: Layout
    own: Array
    vectors: slice
    hessian: slice


def arrange(rows: Rows, hessian: Pattern, is_symmetric: bool, count: int) -> Arrangement:
    others, (height, n) = rows.others, rows.others.shape
    vectors, size, kinds = np.zeros((2, 0), dtype=int), n + height, [np.ones(n), -np.ones(height)]
    for cones in rows.second_order:
        inside = np.tile(n - rows.b + np.arange(cones.rows.start, cones.rows.stop), 2)
        vectors = np.c_[vectors, [size + np.arange(2 * cones.degree).repeat(cones.size), inside]]
        kinds.append(np.repeat([1.0, -1.0], cones.degree))
        size += 2 * cones.degree
    signs = np.concatenate(kinds)
    parts = [
        np.tile(np.arange(size), (2, 1)),
        vectors,
        np.array([hessian.rows, hessian.cols]),
        np.array([n + others.pattern.rows, others.pattern.cols]),
    ]
    ends, given = np.cumsum([part.shape[1] for part in parts]), np.concatenate(parts, axis=1)
    mirrored = np.r_[ends[0] : ends[1], ends[2] : ends[3]]
    places, sources = np.c_[given, given[::-1, mirrored]], np.r_[: ends[3], mirrored]
    symbolic = analyse(places[0], places[1], size, is_symmetric)

    own = np.zeros((ends[2 if others.is_shared else 3], count))
    own[n + height : size] = signs[n + height :, None]
    if not others.is_shared:
        own[ends[2] :] = others.values.T
    is_own, is_kept = sources < len(own), symbolic.entries >= 0
    shifts = np.repeat([PRIMAL_SHIFT, DUAL_SHIFT, 0.0], [n, height, size - n - height])
    shared, least, common = np.zeros(symbolic.slots), np.empty(size), is_kept & ~is_own
    shared[symbolic.place] = shifts * signs
    shared[symbolic.entries[common]] = others.values[0, sources[common] - ends[2]]
    least[symbolic.place] = np.maximum(shifts, PRIMAL_SHIFT) * signs
    layout = Layout(shared, symbolic.entries[is_kept & is_own], sources[is_kept & is_own], least)
    return Arrangement(symbolic, layout, own, slice(ends[0], ends[1]), slice(ends[1], ends[2]))


def _shared(mask: Array) -> Array:
    """As a factor, with one column if all agents agree."""
    return (mask[:, :1] if (mask == mask[:, :1]).all() else mask) * 1.0
