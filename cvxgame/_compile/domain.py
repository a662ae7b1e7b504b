"""Where a cost means what the modeler meant: it is finite, and on the same side of each pole."""

from weakref import WeakKeyDictionary

import numpy as np

from cvxgame._base.arrays import Array
from cvxgame._compile import graph
from cvxgame._compile.batch import AgentBatch
from cvxgame._compile.graph import Node, Scope
from cvxgame._compile.program import Program

_JUST_ABOVE_ZERO = 1e-20  # of the variables' size: nearer to zero than any pole that is not there
_known: WeakKeyDictionary[Program, Node] = WeakKeyDictionary()


def sides(program: Program, scope: Scope) -> Array:
    """The sign of each denominator. Past its pole, x / (capacity - total) looks like a bargain."""
    return np.asarray(np.sign(scope(denominators(program))))


def denominators(program: Program) -> Node:
    if program not in _known:
        _known[program] = graph.concatenate(_denominators(program.cost))
    return _known[program]


def zero_sides(agents: AgentBatch, agents_in_game: int) -> Array:
    """The signs just above zero."""
    program = agents.program
    y = np.full((1, program.y.size), _JUST_ABOVE_ZERO * agents.batch.scale)
    s = np.full(program.s.size, y[0, 0] * program.share * agents_in_game)
    return np.asarray(np.nan_to_num(sides(program, agents.at(y, s))))


def is_astride(agents: AgentBatch, y: Array, s: Array, agents_in_game: int) -> bool:
    """Whether some denominators have crossed their pole and others have not."""
    kept = sides(agents.program, agents.at(y, s)) * zero_sides(agents, agents_in_game)
    return bool((kept < 0).any() and (kept > 0).any())


def is_defined(program: Program, scope: Scope, home: Array) -> Array:
    """For each agent, whether its cost is finite and no denominator has left the signs `home`."""
    crossed = (sides(program, scope) * home < 0).any(axis=1)
    return np.asarray(np.isfinite(scope(program.cost)[:, 0]) & ~crossed)


def _denominators(root: Node) -> list[Node]:
    found = []
    for node in graph.dependents(root, {"y", "s"}):
        if node.op == "power":
            base, exponent = node.args
            divides = graph.maximum([-exponent, graph.zeros(1)])
            if not divides.is_zero:
                found.append(base * divides)
    return found
