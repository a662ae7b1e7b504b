"""A feasible point inside the domain of every cost, found by one CVXPY problem over all agents.

    maximize t  subject to  each agent's own constraints,  t <= 1,  r >= t |r(0)|  for each room r.

A room is what must stay positive: the argument of a logarithm or root, or a denominator with the
sign that it has at zero. Rooms that are not concave are left out, and r(0) = 0 counts as 1.
"""

from collections.abc import Iterator
from functools import partial

import cvxpy as cp
import numpy as np

from cvxgame._base.arrays import Array
from cvxgame._base.errors import MethodError
from cvxgame._model import atoms
from cvxgame._model.declaration import Declaration
from cvxgame._model.substitution import Substitution
from cvxgame._model.symbols import Expression
from cvxgame._problems.convex import total
from cvxgame._problems.everyone import QUICK, Everyone, entries_of
from cvxgame._problems.solving import solve_once


def point_inside(declaration: Declaration) -> list[Array] | None:
    """Each group's variables. None if there is no such point, or the game is too large."""
    try:
        written = Everyone(declaration, QUICK, lambda group: np.arange(group.size))
    except MethodError:
        return None
    t, freeze = cp.Variable(), written._freeze
    constraints = [*written._own, *written._adding_up, t <= 1]
    for agent in written._everyone:
        constraints += [0 * cp.sum(variable) <= 1 for variable in agent.variables]
        cost = total(agent.cost_terms(np.ones(1), partial(entries_of, written._stack)))
        for room, is_denominator in _rooms(freeze(cost)):
            zeros = {v: cp.Constant(np.zeros(v.shape)) for v in room.variables()}
            with np.errstate(all="ignore"):
                size = atoms.dense(Substitution(zeros)(room).value)
            size = np.where(np.isfinite(size) & (size != 0), size, 1.0)
            relative = cp.multiply(1 / (size if is_denominator else np.abs(size)), room)
            constraints += [relative >= t] * relative.is_concave()
    problem = cp.Problem(cp.Maximize(t), constraints)
    if problem.is_dcp():
        solve_once(problem)
    if t.value is None or t.value <= 0:
        return None
    return [written._values(group, group._variables) for group in declaration.groups]


def _rooms(cost: Expression) -> Iterator[tuple[Expression, bool]]:
    yield from ((below, True) for below in atoms.denominators(cost) if below.variables())
    for atom in filter(lambda atom: atom.args and atom.variables(), atoms.nodes(cost)):
        if (power := atoms.exponent(atom)) and (power < 0 or power % 1):
            yield atom.args[0], not power % 1
        for limit in atoms.own_domain(atom):
            if type(limit) in atoms.COMPARISONS and type(limit) not in atoms.EQUALITIES:
                yield -atoms.excess_expression(limit), False
