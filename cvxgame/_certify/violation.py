"""Measure the violation of the constraints, in the form in which the user wrote them."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from cvxgame._base.arrays import ROUNDING, TINY, Array, finite, spread
from cvxgame._certify.sizes import IDLE, reach_of
from cvxgame._compile.batch import AgentBatch
from cvxgame._compile.derivatives import Matrix, jacobian
from cvxgame._compile.graph import Node

_OVER_SECANT = 10.0  # a gradient may exceed a random secant by this, as entries cancel there


@dataclass(frozen=True)
class Violation:
    """The largest absolute violation, the largest relative one, and where the latter occurs."""

    absolute: float = 0.0
    relative: float = 0.0
    where: str | None = None

    @staticmethod
    def of(excess: Array, size: Array, place: Callable[[int, int], str]) -> Violation:
        """`place` names a row and a column of `excess`, in which NaN counts as infinite."""
        if np.isnan(most := excess.max(initial=0.0)):
            excess, most = np.where(np.isnan(excess), np.inf, excess), np.inf
        if not most > 0:
            return Violation()
        relative = excess / np.where(
            size > 0, np.minimum(size, 1 / TINY), 0.0
        )  # NaN where there is neither
        row = int(np.nanargmax(np.fmax.reduce(relative, axis=1)))
        col = int(np.nanargmax(relative[row]))
        return Violation(float(most), float(relative[row, col]), place(row, col))


def worst(violations: Iterable[Violation]) -> Violation:
    found = [Violation(), *violations]
    first = max(found, key=lambda violation: violation.relative)
    return Violation(max(v.absolute for v in found), first.relative, first.where)


def own_violation(
    agents: AgentBatch, y: Array, inside: Array, lengths: Array, s_size: Array
) -> Violation:
    """A constraint's size is its change when the variables move by their `lengths`.

    One that depends on others also has the size of its terms in the aggregate, which has `s_size`.
    `inside` is y within its bounds, which stands in where an atom is undefined at y.
    """
    each = zip(agents.program.excesses, agents.program.excess_matrices, strict=True)
    return worst(_one(agents, y, inside, lengths, s_size, *pair) for pair in each)


def _one(
    agents: AgentBatch,
    y: Array,
    inside: Array,
    lengths: Array,
    s_size: Array,
    constraint: tuple[str, Node, bool],
    slopes: Matrix,
) -> Violation:
    text, node, equal = constraint
    excess = agents.at(y)(node)
    if np.isnan(excess).any():
        excess = np.where(np.isnan(excess), agents.at(inside)(node), excess)
    excess = spread(np.abs(excess) if equal else excess, agents.count)
    if excess.max() <= 0:
        return Violation()
    matrix = slopes.at(scope := agents.at(inside))
    size = reach_of(matrix, lengths)
    if "y" in slopes.values.inputs:
        size = _by_secants(agents, inside, lengths, node, size)
    if not (excess <= ROUNDING * size).all():
        # A constraint with a small limit is judged more strictly, by that limit and its terms.
        limit = np.abs(scope(node) - matrix.times(inside))
        terms = np.maximum(limit + matrix.magnitudes.times(np.abs(inside)), IDLE * size)
        size = np.where(limit > ROUNDING * size, np.fmin(size, terms), size)
    if "s" in node.inputs:
        observed = jacobian(node, agents.program.s).at(scope)
        size = finite(size) + finite(reach_of(observed, agents.in_aggregate.pick(s_size)))

    def place(row: int, entry: int) -> str:
        which = f" (entry {entry})" if node.size > 1 else ""
        return f"`{text}`{which} of {agents.label(row)}"

    return Violation.of(excess, size, place)


def _by_secants(agents: AgentBatch, y: Array, lengths: Array, node: Node, size: Array) -> Array:
    """A gradient can be infinite at the edge of a domain, and must not excuse all errors there."""
    move = lengths * np.random.default_rng(0).uniform(0.5, 1.5, (1, y.shape[1]))
    here, ahead, behind = (agents.at(y + step * move)(node) for step in (0.0, 1.0, -1.0))
    size = np.fmin(size, _OVER_SECANT * np.fmax(np.abs(ahead - here), np.abs(behind - here)))
    return np.where(np.isfinite(size), size, 0.0)
