"""Whether the total cost of all agents has a direction of negative curvature."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array, Matrices, agent_sum, finite
from cvxgame._base.entries import Entries
from cvxgame._compile.batch import AgentBatch, BatchData
from cvxgame._compile.graph import Scope
from cvxgame._compile.program import Program
from cvxgame._convexity.tangents import along, is_confined, tangents
from cvxgame._solvers.convexity import curves_down, inverse_root, negative_pivots

_TOTAL_TOLERANCE = 1e-6  # the elimination divides by it, so its square must exceed rounding
_GIVE = 1e-8  # in the aggregate's definition, whose rows may depend on each other


@dataclass(frozen=True, eq=False)
class CurvatureSample:
    """Some agents of a group at some point, who stand for `represented` agents."""

    scope: Scope
    batch: BatchData
    represented: int

    @property
    def program(self) -> Program:
        return self.batch.program

    @property
    def count(self) -> int:
        return len(self.batch)

    @property
    def places(self) -> Array:
        """The positions of each agent's s in the vector of shared variables."""
        size = self.program.s.size
        return np.asarray(self.batch.data.get("places", np.arange(size)[None])[:, :size])

    def terms(self, concept: str, as_written: bool, is_tied: bool) -> tuple[Matrices, ...]:
        """D, C, B' and E. If `is_tied`, along the agents' equalities."""
        program = self.program
        if concept == "social":
            own, cross, in_s = (
                t.at(self.scope) for t in program.hessian_terms(concept, as_written)
            )
        else:
            marginal = program.marginal(concept == "nash")
            own, cross = (
                marginal.in_own.at(self.scope).symmetric,
                marginal.in_aggregate.at(self.scope) * 0.5,
            )
            in_s = Matrices.from_diagonal(np.zeros((1, program.s.size)))
        adds = program.effect_matrix.at(self.scope).T
        if is_tied and is_confined(sets := AgentBatch(self.batch).sets):
            basis = tangents(sets)
            own, cross, adds = along(basis, own, basis), along(basis, cross), along(basis, adds)
        return own, cross, adds, in_s


def _placed(matrices: Matrices, factor: float, rows: Array, cols: Array) -> Entries:
    """A copy of the matrix for each row of these places."""
    places = (rows[:, matrices.pattern.rows], cols[:, matrices.pattern.cols])
    return Entries(
        *(part.ravel() for part in np.broadcast_arrays(*places, matrices.values * factor))
    )


def _reach(entries: Entries, vector: Array) -> Array:
    return entries._replace(values=np.abs(entries.values)).times(vector, len(vector))


def total_curves_down(
    points: Sequence[Sequence[CurvatureSample]], as_written: bool = False, concept: str = "social"
) -> bool:
    """Whether the total cost's Hessian, or F's Jacobian, curves down at any of the points."""
    return all(_curves_down(points, concept, as_written, is_tied) for is_tied in (False, True))


def _curves_down(
    points: Sequence[Sequence[CurvatureSample]], concept: str, as_written: bool, is_tied: bool
) -> bool:
    """With ds = B dy it is the form dy'D dy + 2 dy'C ds + ds'E ds, where D is block diagonal.

    It is convex exactly if [D B' C; B 0 -I; C' -I E] has only one negative eigenvalue for each
    entry of s, and this matrix stays sparse when the agents are eliminated first.
    """
    if not points:
        return False
    width = points[0][0].program.wiring.stack_size
    sums = width * len(points)
    parts, size = [], sums  # the entries of s are numbered first, then the agents' variables
    for position, groups in enumerate(points):
        concave = 0.0
        for sample in groups:
            program, each = sample.program, sample.represented / sample.count
            own, cross, adds, in_s = sample.terms(concept, as_written, is_tied)
            # Two of many like agents show both their joint move and a trade between them.
            s_at = width * position + sample.places
            alike = own.is_shared and cross.is_shared and adds.is_shared and len(s_at) == 1
            count = min(sample.count, 2) if alike else sample.count
            y_at = size + np.arange(count * program.y.size).reshape(count, -1)
            size += y_at.size
            if len(s_at) == 1:
                in_s = Matrices(in_s.pattern, agent_sum(in_s.values, sample.count)[None])
            weight = sample.represented / count
            parts.append(
                (
                    _placed(own, weight, y_at, y_at),
                    _placed(cross, weight, y_at, s_at),
                    _placed(adds, weight, y_at, s_at),
                    _placed(in_s, each, s_at, s_at),
                )
            )
            concave += curves_down([own]).mean() * sample.represented
        if concave > width + 0.5:  # so many can trade among themselves and leave s where it is
            return True
    own_, cross_, adds_, in_s_ = (Entries.joined(kind) for kind in zip(*parts, strict=True))
    return _excess_pivots(own_, cross_, adds_, in_s_, sums, size) > 0


def _excess_pivots(
    own: Entries, cross: Entries, adds: Entries, in_s: Entries, sums: int, size: int
) -> int:
    undefined = np.zeros(size)
    for entries in (own, cross.T, in_s):
        undefined[entries.rows[~np.isfinite(entries.values)]] = 1.0
    moves = (undefined + _reach(adds, undefined) == 0) * 1.0
    own, cross, in_s = (e._replace(values=finite(e.values)) for e in (own, cross, in_s))
    s_moves = _reach(adds.T, moves)
    pull = _reach(cross.T, moves) + _reach(in_s, s_moves)
    unit = moves * inverse_root(_reach(own, moves) + _reach(cross, s_moves) + _reach(adds, pull))
    unit[:sums] = np.sqrt(np.bincount(adds.cols, (adds.values * unit[adds.rows]) ** 2, sums))

    def scaled(entries: Entries) -> Entries:
        return entries._replace(values=entries.values * unit[entries.rows] * unit[entries.cols])

    agents, ties = np.arange(sums, size), size + np.arange(sums)
    shares = adds.values * unit[adds.rows] * inverse_root(unit[adds.cols] ** 2)
    sides = [
        scaled(cross),
        Entries(adds.rows, size + adds.cols, shares),
        Entries(ties, ties - size, -np.ones(sums)),
    ]
    shifts = np.r_[np.full(len(agents), _TOTAL_TOLERANCE), np.full(sums, -_GIVE)]
    diagonal = Entries(np.r_[agents, ties], np.r_[agents, ties], shifts)
    whole = Entries.joined(
        [scaled(own), scaled(in_s), diagonal, *sides, *(side.T for side in sides)]
    )
    order = size + sums
    places = ((whole.rows - sums) % order, (whole.cols - sums) % order)  # s goes last
    matrix = sp.csc_array((whole.values, places), shape=(order, order))
    return int(negative_pivots(matrix, "NATURAL").sum()) - sums
