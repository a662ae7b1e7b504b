"""By how much the constraints fail, as the modeler wrote them."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from cvxgame._base.arrays import Array, spread
from cvxgame._compile.batch import AgentBatch
from cvxgame._compile.derivatives import jacobian
from cvxgame._compile.graph import Node

_OVER_SECANT = 10.0  # a slope may exceed a random secant by this, as its entries can cancel there


@dataclass(frozen=True)
class Violation:
    """The largest excess, and the largest relative to its constraint's size with its place."""

    absolute: float = 0.0
    relative: float = 0.0
    where: str | None = None

    @staticmethod
    def of(excess: Array, size: Array, place: Callable[[int, int], str]) -> Violation:
        """`place` names a row and a column of `excess`, in which NaN counts as infinite."""
        excess = np.where(np.isnan(excess), np.inf, excess)
        if not (excess > 0).any():
            return Violation()
        relative = np.where(excess > 0, excess / np.where(size > 0, size, 0.0), 0.0)
        row, col = np.unravel_index(relative.argmax(), relative.shape)
        return Violation(float(excess.max()), float(relative[row, col]), place(int(row), int(col)))


def worst(violations: Iterable[Violation]) -> Violation:
    found = [Violation(), *violations]
    first = max(found, key=lambda violation: violation.relative)
    return Violation(max(v.absolute for v in found), first.relative, first.where)


def own_violation(agents: AgentBatch, y: Array, inside: Array, lengths: Array) -> Violation:
    """`inside` is y within its bounds, which stands in where an atom is undefined at y."""
    return worst(_one(agents, y, inside, lengths, *excess) for excess in agents.program.excesses)


def _one(
    agents: AgentBatch, y: Array, inside: Array, lengths: Array, text: str, node: Node, equal: bool
) -> Violation:
    excess = agents.at(y)(node)
    if np.isnan(excess).any():
        excess = np.where(np.isnan(excess), agents.at(inside)(node), excess)
    excess = spread(np.abs(excess) if equal else excess, agents.count)
    failing = np.flatnonzero(~(excess.max(axis=1) <= 0))
    if not failing.size:
        return Violation()
    size = _size(agents, failing, inside[failing], spread(lengths, agents.count)[failing], node)

    def place(row: int, entry: int) -> str:
        which = f" (entry {entry})" if node.size > 1 else ""
        return f"`{text}`{which} of {agents.label(int(failing[row]))}"

    return Violation.of(excess[failing], size, place)


def _size(agents: AgentBatch, who: Array, y: Array, lengths: Array, node: Node) -> Array:
    """How much each excess changes when the variables move by their lengths."""
    scope, slopes = agents.scope_of(who), jacobian(node, agents.program.y)
    size = slopes.at(scope.at(y=y)).magnitudes.times(np.broadcast_to(lengths, y.shape))
    if "y" not in slopes.values.inputs:
        return size
    # A slope can be infinite at the edge of a domain, and must not excuse everything there.
    move = lengths * np.random.default_rng(0).uniform(0.5, 1.5, (1, y.shape[1]))
    here, ahead, behind = (scope.at(y=y + step * move)(node) for step in (0.0, 1.0, -1.0))
    size = np.fmin(size, _OVER_SECANT * np.fmax(np.abs(ahead - here), np.abs(behind - here)))
    return np.where(np.isfinite(size), size, 0.0)
