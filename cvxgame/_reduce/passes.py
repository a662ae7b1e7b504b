"""The passes of the presolve. Each looks at the numbers of every agent, and at nothing else.

A pass is a reduction in CVXPY's sense. `apply` returns an equivalent set that is simpler.
A pass that removes variables leaves a `substitution`, which takes a point of that set back to the
earlier one. `invert_multipliers` does so for the multipliers z of the rows. For a gradient g, the
*reduced cost* is g + matrix' z. It is what the multipliers of the bounds have to balance, so those
need not be stored.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import ROUNDING, TINY, Array, Sparse, finite
from cvxgame._base.entries import Entries
from cvxgame._base.settings import SETTINGS
from cvxgame._reduce.sparse_set import (
    CONE_HEAD,
    CONE_TAIL,
    EQUALITY,
    INEQUALITY,
    SparseSet,
    largest_by,
    with_values,
)
from cvxgame._reduce.trees import Trees


class Pass:
    """The base class of a presolve pass.

    By default a pass keeps the variables, and only drops rows.

    `costs` has the gradient of each variable if that is constant, and NaN otherwise.
    """

    def __init__(self, before: SparseSet, costs: Array) -> None:
        self.before, self._costs = before, costs
        self.kept: Array | slice = slice(None)  # the variables that remain
        self.rows = np.arange(len(before.rhs))  # the rows that remain
        self.empty = np.zeros(0, dtype=int)  # the agents that were found to have no feasible point
        self.substitution: VariableMap | None = None

    def apply(self) -> SparseSet:
        """The very set that was given, if this pass can do nothing for it."""
        raise NotImplementedError

    def invert_multipliers(self, gradient: Array, z: Array) -> Array:
        found = np.zeros(len(self.before.rhs))
        found[self.rows] = z
        return found


class VariableMap:
    """The map from x to `multiples * x[sources] + offsets`. A source of -1 stands for zero."""

    def __init__(self, sources: Array, multiples: Array, offsets: Array) -> None:
        self.sources, self.multiples, self.offsets = sources, multiples, offsets

    def __call__(self, x: Array) -> Array:
        return np.asarray(self.multiples * np.append(x, 0.0)[self.sources] + self.offsets)

    def after(self, inner: "VariableMap") -> "VariableMap":
        """The composition that applies `inner` first."""
        sources = np.append(inner.sources, np.int32(-1))[self.sources]
        multiples = self.multiples * np.append(inner.multiples, 0.0)[self.sources]
        return VariableMap(sources, multiples, self(inner.offsets))

    def pull_back(self, gradient: Array) -> Array:
        """The gradient in x, from the gradient in the image."""
        return np.bincount(self.sources + 1, self.multiples * gradient, 1)[1:].astype(float)


class RowsToBounds(Pass):
    """Removes the linear rows that bounds can stand for.

    A row with one variable is a bound. A *forcing* row holds only with all its variables at a
    bound, and fixes them there. A *redundant* row holds wherever the bounds do.
    """

    def apply(self) -> SparseSet:
        before, matrix = self.before, self.before.matrix
        is_linear, is_equality = before.kinds <= INEQUALITY, before.kinds == EQUALITY
        least, most = _activities(matrix, before.lower, before.upper)
        sizes = np.abs(before.rhs) + abs(matrix) @ np.ones(matrix.shape[1])
        below, above = before.rhs - least, np.where(is_equality, most - before.rhs, np.inf)
        is_empty = is_linear & (np.minimum(below, above) < -SETTINGS.violation * sizes)
        self.empty = before.row_owners[is_empty]

        is_single = is_linear & (np.diff(matrix.indptr) == 1)
        sides = (below <= SETTINGS.fixed_width * sizes) * 1.0
        sides = np.where(above <= SETTINGS.fixed_width * sizes, -1.0, sides)
        self._sides = sides * (is_linear & ~is_single)  # of forcing rows: 1 at the least activity
        is_redundant = (before.kinds == INEQUALITY) & (most <= before.rhs)
        is_dropped = is_single | (self._sides != 0) | is_redundant | _constant_cones(before)
        self.rows, self._singles = np.flatnonzero(~is_dropped), np.flatnonzero(is_single)
        if not is_dropped.any():
            return before

        lower, upper = before.lower.copy(), before.upper.copy()
        _, cols, slopes = self._forcing()
        upper[cols[slopes > 0]] = before.lower[cols[slopes > 0]]
        lower[cols[slopes < 0]] = before.upper[cols[slopes < 0]]
        cols, slopes, limits = self._single_entries()
        is_both = is_equality[self._singles]
        np.minimum.at(upper, cols, np.where((slopes > 0) | is_both, limits, np.inf))
        np.maximum.at(lower, cols, np.where((slopes < 0) | is_both, limits, -np.inf))
        self._bounds = lower, upper
        return replace(before.with_rows(self.rows), lower=lower, upper=upper)

    def invert_multipliers(self, gradient: Array, z: Array) -> Array:
        """A forcing row gets the least multiplier that presses all its variables on their bounds.

        A row that became a bound takes its variable's reduced cost, if it is the bound that holds.
        """
        found, matrix = super().invert_multipliers(gradient, z), self.before.matrix
        rows, cols, slopes = self._forcing()
        needed = np.zeros(len(found))
        np.maximum.at(needed, rows, -(gradient + matrix.T @ found)[cols] / slopes)
        found += self._sides * needed

        cols, slopes, limits = self._single_entries()
        costs, (lower, upper) = (gradient + matrix.T @ found)[cols], self._bounds
        holds = np.where(costs > 0, limits >= lower[cols], limits <= upper[cols])
        holds = (holds & (costs * slopes < 0)) | (self.before.kinds[self._singles] == EQUALITY)
        takers = np.flatnonzero(holds)[np.unique(cols[holds], return_index=True)[1]]
        found[self._singles[takers]] = -costs[takers] / slopes[takers]
        return found

    def _forcing(self) -> Entries:
        """The entries of the forcing rows, signed so that each row is at its least activity."""
        forcing = np.flatnonzero(self._sides)
        rows, cols, values = Entries.of(self.before.matrix[forcing])
        return Entries(forcing[rows], cols, values * self._sides[forcing[rows]])

    def _single_entries(self) -> tuple[Array, Array, Array]:
        """The variable, the coefficient and the limit of each row with one variable."""
        matrix = self.before.matrix
        first = matrix.indptr[self._singles]
        limits = self.before.rhs[self._singles] / matrix.data[first]
        return matrix.indices[first], matrix.data[first], limits


class FixDominated(Pass):
    """Fixes a variable at a bound if moving toward it neither costs anything nor breaks a row.

    The epigraph variable of an idle step is such a one.
    """

    def apply(self) -> SparseSet:
        before, costs = self.before, self._costs
        if np.isnan(costs).all():
            return before
        rows, cols, values = Entries.of(before.matrix)
        locks_both = before.kinds[rows] != INEQUALITY
        may_fall, may_rise = costs >= 0, costs <= 0
        may_fall[cols[locks_both | (values < 0)]] = False
        may_rise[cols[locks_both | (values > 0)]] = False
        values = np.select(
            [may_fall & may_rise, may_fall, may_rise],
            [np.clip(0.0, before.lower, before.upper), before.lower, before.upper],
            np.inf,
        )
        # Without a cost any feasible value will do, and a far bound would be a poor choice.
        limit = np.where(costs == 0, SETTINGS.largest_multiple, SETTINGS.infinity)
        if not (is_fixed := (np.abs(values) < limit) & (before.lower < before.upper)).any():
            return before
        lower, upper = (np.where(is_fixed, values, b) for b in (before.lower, before.upper))
        return replace(before, lower=lower, upper=upper)


class RemoveFixed(Pass):
    """Removes the variables whose bounds are equal, and reports bounds that cross."""

    def apply(self) -> SparseSet:
        before = self.before
        widths = before.upper - before.lower
        if not (is_fixed := widths <= SETTINGS.fixed_width).any():
            return before
        is_crossed = widths < -SETTINGS.violation * (1 + np.abs(finite(before.lower)))
        self.empty, self.kept = before.owners[is_crossed], np.flatnonzero(~is_fixed)
        values = np.where(is_fixed, before.lower, 0.0)
        sources = np.where(is_fixed, -1, np.cumsum(~is_fixed) - 1).astype(np.int32)
        self.substitution = VariableMap(sources, np.ones(len(sources)), values)
        found = SparseSet(
            before.lower[self.kept],
            before.upper[self.kept],
            before.matrix[:, self.kept],
            before.rhs - before.matrix @ values,
            before.kinds,
            before.owners[self.kept],
            before.row_owners,
            before.count,
        )
        is_zero = (np.diff(found.matrix.indptr) == 0) & (found.rhs == 0)
        self.rows = np.flatnonzero(~(is_zero & (found.kinds == CONE_TAIL)))
        return found.with_rows(self.rows)


class MergePairs(Pass):
    """Uses equalities between two variables to write one as a function of the other.

    Only a variable without a cost is replaced, such as a state in an idle step. The replacements
    form trees, and each variable becomes `multiple * root + offset`. Its bounds go to its root.
    """

    def apply(self) -> SparseSet:
        before, size = self.before, len(self._costs)
        pairs, merged, pivots, others = self._choose_pairs()
        if not pairs.size:
            return before
        values, parents = before.matrix.data, before.matrix.indices.take(others)
        pivots = values.take(pivots)
        formulas = -values.take(others) / pivots, before.rhs.take(pairs) / pivots
        self._trees = trees = Trees(size, merged, parents, *formulas)
        if not trees.is_done.all():
            pairs, merged, pivots = (part[trees.is_done] for part in (pairs, merged, pivots))
        if not pairs.size:
            return before
        self._pairs, self._merged, self._pivots = pairs, merged, pivots
        roots, multiples, offsets = trees.roots, trees.multiples, trees.offsets
        is_root = np.ones(size, dtype=bool)
        is_root[merged] = False
        self.kept = np.flatnonzero(is_root)
        sources = (np.cumsum(is_root, dtype=np.int32) - 1).take(roots)
        self.substitution = VariableMap(sources, multiples, offsets)

        lower, upper = np.full((2, len(self.kept)), [[-np.inf], [np.inf]])
        self._limits = self._root_limits()
        np.fmax.at(lower, sources, self._limits[0])
        np.fmin.at(upper, sources, self._limits[1])
        self._bounds = lower, upper

        self.rows = np.delete(self.rows, pairs)
        rest = before.with_rows(self.rows)
        return replace(
            rest,
            lower=lower,
            upper=upper,
            matrix=_substituted(rest.matrix, self.substitution, len(self.kept)),
            rhs=rest.rhs - rest.matrix @ offsets,
            owners=before.owners[self.kept],
        )

    def invert_multipliers(self, gradient: Array, z: Array) -> Array:
        """The variable whose bound holds the root takes the tree's reduced cost.

        The equalities then balance the replaced variables, which is a triangular system.
        """
        assert self.substitution is not None
        found, matrix = super().invert_multipliers(gradient, z), self.before.matrix
        costs, sources = gradient + matrix.T @ found, self.substitution.sources
        of_trees = self.substitution.pull_back(costs)
        bound = np.where(of_trees > 0, self._bounds[0], self._bounds[1])
        limit = np.where(np.isfinite(bound), bound, np.nan).take(sources)
        own = np.where((of_trees > 0).take(sources), self._limits[0], self._limits[1])
        at_limit = np.flatnonzero(own == limit)
        of_roots = np.full(len(of_trees), -1)
        of_roots[sources[at_limit[::-1]]] = at_limit[::-1]
        holders = of_roots[of_roots >= 0]
        costs[holders] -= of_trees[sources[holders]] / self.substitution.multiples[holders]
        found[self._pairs] = -self._trees.pulled_back(costs).take(self._merged) / self._pivots
        return found

    def _choose_pairs(self) -> tuple[Array, Array, Array, Array]:
        """The rows to use, the variable that each replaces, its entry, and the other entry."""
        before, matrix = self.before, self.before.matrix
        rows = np.flatnonzero((np.diff(matrix.indptr) == 2) & (before.kinds == EQUALITY))
        if not rows.size:
            return rows, rows, rows, rows
        first, magnitudes = matrix.indptr.take(rows).astype(np.intp), np.abs(matrix.data)
        # The larger coefficient is the pivot, so that errors shrink along a chain.
        merits = magnitudes * (self._costs == 0).take(matrix.indices)
        is_second = merits.take(first + 1) >= merits.take(first)
        pivots, others = first + is_second, first + ~is_second
        is_sound = merits.take(pivots) * SETTINGS.largest_multiple >= magnitudes.take(others)
        merged, sound = matrix.indices.take(pivots).astype(np.intp), np.flatnonzero(is_sound)
        chosen = np.full(len(self._costs), -1)
        chosen[merged.take(sound)] = sound  # a variable is replaced by one row only
        is_used = chosen.take(merged) == np.arange(len(rows))
        found = rows, merged, pivots, others
        return (
            found
            if is_used.all()
            else (rows[is_used], merged[is_used], pivots[is_used], others[is_used])
        )

    def _root_limits(self) -> tuple[Array, Array]:
        """The bounds that each variable's own bounds put on its root."""
        assert self.substitution is not None
        multiples, offsets = self.substitution.multiples, self.substitution.offsets
        low, high = ((b - offsets) / multiples for b in (self.before.lower, self.before.upper))
        if not (is_reversed := np.signbit(multiples)).any():
            return low, high
        return np.where(is_reversed, high, low), np.where(is_reversed, low, high)


class Rescale(Pass):
    """Corrects each agent's unit, to at least what its strategy must be and at most what it may.

    The first guess at a unit does not know how few of an agent's variables are left to do the work.
    """

    def __init__(self, before: SparseSet, is_strategy: Array) -> None:
        super().__init__(before, np.zeros(0))
        owners, count, magnitudes = before.owners, before.count, abs(before.matrix)
        unmet = np.where(before.kinds == EQUALITY, np.abs(before.rhs), -before.rhs)
        counts = (before.kinds <= INEQUALITY) & (magnitudes @ ~is_strategy == 0)
        demands = unmet * counts / np.maximum(magnitudes @ np.ones(len(owners)), TINY)
        farthest = np.where(is_strategy, np.maximum(before.upper, -before.lower), 0.0)
        most = largest_by(owners, farthest, count)
        sizes = np.maximum(largest_by(before.row_owners, finite(demands), count), 1.0)
        self.factors = np.exp2(np.round(np.log2(np.where(most > 0, np.minimum(sizes, most), 1.0))))

    def apply(self) -> SparseSet:
        before = self.before
        if (self.factors == 1).all():
            return before
        factors, every = self.factors[before.owners], np.arange(len(before.owners), dtype=np.int32)
        self.substitution = VariableMap(every, factors, np.zeros(len(every)))
        rhs = before.rhs / self.factors[before.row_owners]
        return replace(before, rhs=rhs, lower=before.lower / factors, upper=before.upper / factors)


def _activities(matrix: Sparse, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The least and the most that each row of `matrix @ x` can be within the bounds."""
    is_rising, ones = matrix.data > 0, np.ones(matrix.shape[1])
    ends = lower[matrix.indices] * matrix.data, upper[matrix.indices] * matrix.data
    least, most = (with_values(matrix, np.where(is_rising, *pair)) for pair in (ends, ends[::-1]))
    return least @ ones, most @ ones


def _constant_cones(region: SparseSet) -> Array:
    """The rows of the cones that have no variable left, and that hold."""
    rows, found = np.flatnonzero(region.kinds >= CONE_HEAD), np.zeros(len(region.rhs), dtype=bool)
    is_head, rhs = region.kinds[rows] == CONE_HEAD, region.rhs[rows]
    cone = np.cumsum(is_head) - 1
    is_constant = np.bincount(cone, np.diff(region.matrix.indptr)[rows]) == 0
    tails = np.sqrt(np.bincount(cone, rhs**2 * ~is_head))
    found[rows] = (is_constant & (tails <= rhs[is_head] * (1 + SETTINGS.violation)))[cone]
    return found


def _substituted(matrix: Sparse, substitution: VariableMap, width: int) -> Sparse:
    """The matrix in the new variables. Coefficients that cancel up to rounding become zero."""
    terms = matrix.data * substitution.multiples[matrix.indices]
    # The imaginary part adds up the magnitudes beside the terms themselves.
    parts = (terms + 1j * np.abs(terms), substitution.sources[matrix.indices], matrix.indptr.copy())
    both = sp.csr_array(parts, (matrix.shape[0], width))
    both.sum_duplicates()
    sums = both.data.real
    found = with_values(both, np.where(np.abs(sums) > ROUNDING * both.data.imag, sums, 0.0))
    found.eliminate_zeros()
    return found
