"""Where a cost means what the modeler meant: it is finite, and on the same side of each pole."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np

from cvxgame._arrays import Array, row_largest
from cvxgame._compile import graph
from cvxgame._compile.graph import Node, Scope
from cvxgame._compile.program import Program

_known: WeakKeyDictionary[Program, Node] = WeakKeyDictionary()


def sides(program: Program, scope: Scope) -> Array:
    """The sign of each denominator. Past its pole, x / (capacity - total) looks like a bargain."""
    if program not in _known:
        _known[program] = graph.concatenate(_denominators(program.cost))
    return np.asarray(np.sign(scope(_known[program])))


def is_defined(program: Program, scope: Scope, home: Array) -> Array:
    """For each agent, whether its cost is finite and no denominator has left the signs `home`."""
    crossed = (sides(program, scope) * home < 0).any(axis=1)
    return np.asarray(np.isfinite(scope(program.cost)[:, 0]) & ~crossed)


def lengths(y: Array, scale: float) -> Array:
    """The size of each agent's variables, as a column."""
    return np.maximum(row_largest(y), scale)


def _denominators(root: Node) -> list[Node]:
    found, seen, waiting = [], {root}, [root]
    while waiting:
        node = waiting.pop()
        if node.inputs.isdisjoint({"y", "s"}):
            continue
        if node.op == "power":
            base, exponent = node.args
            divides = graph.maximum([-exponent, graph.zeros(1)])
            if not divides.is_zero:
                found.append(base * divides)
        waiting += [arg for arg in node.args if arg not in seen]
        seen.update(node.args)
    return found
