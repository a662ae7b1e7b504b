"""The domain of a cost: the points where it is finite and on the intended side of each pole."""

from enum import Enum, auto
from weakref import WeakKeyDictionary

import numpy as np

from cvxgame._base.arrays import ROUNDING, Array
from cvxgame._compile import graph
from cvxgame._compile.batch import AgentBatch
from cvxgame._compile.graph import Node, Scope
from cvxgame._compile.program import Program

_JUST_ABOVE_ZERO = 1e-20  # of the variables' size: nearer to zero than any pole that is not there
_known: WeakKeyDictionary[Program, tuple[Node, Array]] = WeakKeyDictionary()


class Side(Enum):
    """The signs that denominators may keep, in the order in which feasible points are sought.

    After the first, a denominator in an agent's own variables has the sign of its start.
    """

    ZERO = auto()  # all have the signs that they have nearest to zero
    SHARED_ZERO = auto()  # those with the aggregate have
    SHARED_POSITIVE = auto()  # those are positive, as with `inv_pos`
    SHARED_BEYOND = auto()  # those are all past their poles


def sides(program: Program, scope: Scope) -> Array:
    """The sign of each denominator. Past its pole, x / (capacity - total) looks like a bargain."""
    return np.asarray(np.sign(scope(denominators(program))))


def denominators(program: Program) -> Node:
    return _denominators(program)[0]


def home_sides(agents: AgentBatch, start: Array, side: Side) -> Array:
    program, at_zero = agents.program, _zero_sides(agents)
    if side is Side.ZERO or not at_zero.size:
        return at_zero
    shared = {Side.SHARED_ZERO: at_zero, Side.SHARED_BEYOND: -at_zero}.get(side, np.ones(1))
    found = np.nan_to_num(sides(program, agents.at(start, np.zeros((1, program.s.size)))))
    return np.where(_denominators(program)[1], shared, found)


def is_astride(agents: AgentBatch, y: Array, s: Array) -> bool:
    """Whether the aggregate has taken some denominators below zero, and not others."""
    now, is_shared = sides(agents.program, agents.at(y, s)), _denominators(agents.program)[1]
    kept = now * _zero_sides(agents)
    return bool(((kept < 0) & (now < 0) & is_shared).any() and (kept > 0).any())


def is_defined(program: Program, scope: Scope, home: Array) -> Array:
    """For each agent, whether its cost is finite and no denominator has left the signs `home`."""
    crossed = (sides(program, scope) * home < 0).any(axis=1)
    return np.asarray(np.isfinite(scope(program.cost)[:, 0]) & ~crossed)


def _zero_sides(agents: AgentBatch) -> Array:
    """The signs just inside the bounds, nearest to zero. The aggregate is just above zero."""
    program = agents.program
    if not denominators(program).size:
        return np.zeros((1, 0))
    tiny, lower, upper = _JUST_ABOVE_ZERO * agents.batch.scale, agents.sets.lower, agents.sets.upper
    s = np.full((1, program.s.size), tiny * program.wiring.together)
    y = np.full((1, program.y.size), tiny)
    if not _denominators(program)[1].all():
        y = np.minimum(
            np.maximum(y, lower * (1 + ROUNDING)), upper * (1 + ROUNDING) - tiny * (upper == 0)
        )
    return np.asarray(np.nan_to_num(sides(program, agents.at(y, s))))


def _denominators(program: Program) -> tuple[Node, Array]:
    """The cost's denominators in one vector, and a mask of those that contain the aggregate."""
    if program not in _known:
        found = []
        for node in graph.dependents(program.cost, {"y", "s"}):
            if node.op == "power":
                base, exponent = node.args
                divides = graph.maximum([-exponent, graph.zeros(1)])
                found += [] if divides.is_zero else [base * divides]
        is_shared = np.repeat(["s" in n.inputs for n in found], [n.size for n in found])
        _known[program] = graph.concatenate(found), is_shared.astype(bool)
    return _known[program]
