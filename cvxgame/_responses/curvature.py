"""Whether Hessians have a direction of negative curvature, by the signs of sparse pivots.

Each variable is measured against the size of the terms in its own row, so units do not matter,
and terms that cancel leave no false sign.
"""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxgame._arrays import Array, Matrices, Sparse, agent_sum, rows_of, spread
from cvxgame._compile.derivatives import Matrix, gradient, jacobian
from cvxgame._compile.graph import Scope
from cvxgame._compile.program import Program

_OWN_TOLERANCE = 1e-9
_TOTAL_TOLERANCE = 1e-6  # the elimination divides by it, so its square must exceed rounding
_GIVE = 1e-8  # in the aggregate's definition, whose rows may depend on each other

_known: WeakKeyDictionary[Program, dict[tuple[str, bool], tuple[Matrix, ...]]] = WeakKeyDictionary()


def hessian_terms(program: Program, concept: str, as_written: bool = False) -> tuple[Matrix, ...]:
    """Terms that add up to an agent's Hessian; for "social", those in (y, y), (y, s) and (s, s)."""
    as_written = as_written and program.y.size > program.own
    known = _known.setdefault(program, {})
    if (concept, as_written) not in known:
        marginal = program.marginal(concept == "nash", as_written)
        terms = [marginal.in_own]
        if concept == "social":
            in_s = program.externality[1]
            if as_written:
                in_s = jacobian(gradient(program.cost, program.s), program.s)
            terms += [marginal.in_aggregate, in_s]
        elif concept == "nash" and marginal.in_aggregate.values.size:
            terms.append(marginal.in_aggregate @ program.strategy_matrix * program.share)
        known[concept, as_written] = tuple(terms)
    return known[concept, as_written]


def are_constant(terms: Sequence[Matrix]) -> bool:
    return all(term.values.inputs.isdisjoint({"y", "s"}) for term in terms)


def negative_pivots(matrix: Sparse, order: str = "MMD_AT_PLUS_A") -> Array:
    """Marks as many rows of a symmetric matrix as it has negative eigenvalues, block by block."""
    factor = splu(
        sp.csc_array(matrix), order, 0.0, relax=1, panel_size=1, options={"SymmetricMode": True}
    )
    return np.asarray(factor.U.diagonal()[factor.perm_c] < 0)


def curves_down(terms: Sequence[Matrices]) -> Array:
    """For each agent, whether the sum of the terms is not positive semidefinite.

    A variable whose row is not finite is held still.
    """
    total = reduce(operator.add, terms)
    if len(terms) == 1 and total.pattern.is_diagonal:
        return np.asarray((total.values < 0).any(axis=1))
    # Mostly by the diagonal, since the rest of a row may be in other variables' units.
    sizes = reduce(operator.add, (np.abs(t.diagonal()) + 1e-6 * t.row_norms() for t in terms))
    found: Array = (2 * total.diagonal() + _OWN_TOLERANCE * sizes < total.row_norms()).any(axis=1)
    suspects = np.flatnonzero(found)
    if suspects.size and not total.pattern.is_diagonal:
        unit = _inverse_root(rows_of(sizes, suspects))
        factors = unit[:, total.pattern.rows] * unit[:, total.pattern.cols]
        scaled = Matrices(total.pattern, _finite(total.values[suspects]) * factors)
        blocks = scaled.tiled(len(suspects), down=True, across=True)
        pivots = negative_pivots(blocks + _OWN_TOLERANCE * sp.eye_array(blocks.shape[0]))
        found[suspects] = pivots.reshape(len(suspects), -1).any(axis=1)
    return found


@dataclass(frozen=True, eq=False)
class Sample:
    """`count` agents of a group at some point, who stand for `represented` agents."""

    program: Program
    scope: Scope
    count: int
    represented: int


class _Entries(NamedTuple):
    rows: Array
    cols: Array
    values: Array

    @staticmethod
    def of(matrices: Matrices, factor: float, rows: Array, cols: Array) -> _Entries:
        """A copy of the matrix at each of the given corners."""
        i, j = matrices.pattern.rows + rows[:, None], matrices.pattern.cols + cols[:, None]
        return _Entries(i.ravel(), j.ravel(), spread(matrices.values * factor, len(rows)).ravel())

    @property
    def T(self) -> _Entries:
        return _Entries(self.cols, self.rows, self.values)

    def reach(self, vector: Array) -> Array:
        """The magnitudes times a vector."""
        return np.bincount(self.rows, np.abs(self.values) * vector[self.cols], len(vector))


def total_curves_down(points: Sequence[Sequence[Sample]], as_written: bool = False) -> bool:
    """Whether the total cost's Hessian has a negative eigenvalue at any of the points.

    With ds = B dy it is the form dy'D dy + 2 dy'C ds + ds'E ds, where D is block diagonal. That is
    convex exactly if [D B' C; B 0 -I; C' -I E] has only one negative eigenvalue for each entry
    of s, and this matrix stays sparse when the agents are eliminated first.
    """
    if not points:
        return False
    width = points[0][0].program.s.size
    sums = width * len(points)
    parts, size = [], sums  # the entries of s are numbered first, then the agents' variables
    for position, groups in enumerate(points):
        concave = 0.0
        for sample in groups:
            program, each = sample.program, sample.represented / sample.count
            own, cross, in_s = (
                term.at(sample.scope) for term in hessian_terms(program, "social", as_written)
            )
            adds = (program.strategy_matrix.at(sample.scope) * program.share).T if width else cross
            # Two of many like agents show both their joint move and a trade between them.
            alike = own.is_shared and cross.is_shared and adds.is_shared
            count = min(sample.count, 2) if alike else sample.count
            y_at, s_at = size + program.y.size * np.arange(count), np.full(count, width * position)
            size += count * program.y.size
            summed = Matrices(in_s.pattern, agent_sum(in_s.values, sample.count)[None])
            weight = sample.represented / count
            parts.append(
                (
                    _Entries.of(own, weight, y_at, y_at),
                    _Entries.of(cross, weight, y_at, s_at),
                    _Entries.of(adds, weight, y_at, s_at),
                    _Entries.of(summed, each, s_at[:1], s_at[:1]),
                )
            )
            concave += curves_down([own]).mean() * sample.represented
        if concave > width + 0.5:  # so many can trade among themselves and leave s where it is
            return True
    own_, cross_, adds_, in_s_ = (_joined(kind) for kind in zip(*parts, strict=True))
    return _excess_pivots(own_, cross_, adds_, in_s_, sums, size) > 0


def _excess_pivots(
    own: _Entries, cross: _Entries, adds: _Entries, in_s: _Entries, sums: int, size: int
) -> int:
    undefined = np.zeros(size)
    for entries in (own, cross.T, in_s):
        undefined[entries.rows[~np.isfinite(entries.values)]] = 1.0
    moves = (undefined + adds.reach(undefined) == 0) * 1.0
    own, cross, in_s = (e._replace(values=_finite(e.values)) for e in (own, cross, in_s))
    s_moves = adds.T.reach(moves)
    pull = cross.T.reach(moves) + in_s.reach(s_moves)
    unit = moves * _inverse_root(own.reach(moves) + cross.reach(s_moves) + adds.reach(pull))
    unit[:sums] = np.sqrt(np.bincount(adds.cols, (adds.values * unit[adds.rows]) ** 2, sums))

    def scaled(entries: _Entries) -> _Entries:
        return entries._replace(values=entries.values * unit[entries.rows] * unit[entries.cols])

    agents, ties = np.arange(sums, size), size + np.arange(sums)
    shares = adds.values * unit[adds.rows] * _inverse_root(unit[adds.cols] ** 2)
    sides = [
        scaled(cross),
        _Entries(adds.rows, size + adds.cols, shares),
        _Entries(ties, ties - size, -np.ones(sums)),
    ]
    shifts = np.r_[np.full(len(agents), _TOTAL_TOLERANCE), np.full(sums, -_GIVE)]
    diagonal = _Entries(np.r_[agents, ties], np.r_[agents, ties], shifts)
    whole = _joined([scaled(own), scaled(in_s), diagonal, *sides, *(side.T for side in sides)])
    order = size + sums
    places = ((whole.rows - sums) % order, (whole.cols - sums) % order)  # s goes last
    matrix = sp.csc_array((whole.values, places), shape=(order, order))
    return int(negative_pivots(matrix, "NATURAL").sum()) - sums


def _joined(parts: Sequence[_Entries]) -> _Entries:
    return _Entries(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


def _inverse_root(sizes: Array) -> Array:
    """Zero where a size is zero or not finite."""
    return np.asarray(np.where(sizes > 0, sizes, np.inf) ** -0.5)
