"""All agents written out in CVXPY: their variables, their sets, and the aggregate they make."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array
from cvxgame._base.errors import MethodError
from cvxgame._model import atoms
from cvxgame._model.declaration import Declaration
from cvxgame._model.groups import Group, Population
from cvxgame._model.symbols import Constraint, Expression, Shared
from cvxgame._problems.convex import convex_constraint
from cvxgame._problems.expansion import flat
from cvxgame._problems.member import Member, members
from cvxgame._problems.parameters import Freezer
from cvxgame._problems.solving import flat_values

# Up to these, CVXPY compiles and solves the problem in seconds, so that checks may use it unasked.
_QUICK_NODES, _QUICK_VARIABLES = 10_000, 100_000


class Everyone:
    def __init__(self, declaration: Declaration) -> None:
        self._declaration, self._freeze = declaration, Freezer()
        self._members: dict[Group, list[Member]] = {}
        for group, name in zip(declaration.groups, declaration.names, strict=True):
            self._members[group] = members(group, name, range(group.size))
        self._everyone = everyone = [member for each in self._members.values() for member in each]
        stack, only = declaration.stack, declaration.aggregate
        is_alone = only is not None and len(stack.counts) == 1
        self._stack = Shared(stack.size or (), "aggregates")
        if only is not None and is_alone:
            self._stack = Shared(only.shape, declaration.describe(only))
        self._aggregates: dict[Expression, Expression] = {
            s: self._part(np.r_[stack.entries[s]], s) for s in stack.aggregates
        }
        self.aggregate = self._aggregates.get(only)
        self._own: list[Constraint] = []
        for member in everyone:
            suffix = f"_{member.index}" if isinstance(member.group, Population) else ""
            view, places = member.group._view, member.group._view.places_of(member.index)
            heard = {symbol: self._part(places[at], symbol) for symbol, at in view.entries.items()}
            member.copy_variables(None, suffix, heard)
            with member.blamed():
                own = (member(c) for c in member.group.constraints if all(a.size for a in c.args))
                self._own += [convex_constraint(constraint, self._freeze) for constraint in own]
        self._share = share = stack.share(only) if is_alone else 1.0
        self._parts = [self._added(member, share) for member in everyone] if stack.size else []
        self._adding_up = [self._stack / share == added_up(self._parts)] if self._parts else []

    def _values(self, group: Group, expressions: list[Expression]) -> Array:
        """After a solve, some expressions of a group, in one flat row for each agent."""
        return np.array([flat_values(map(m, expressions)) for m in self._members[group]])

    def _part(self, places: Array, symbol: Expression) -> Expression:
        """Those entries of the stacked aggregate, in the symbol's shape."""
        part, first = self._stack, int(places[0])
        if not np.array_equal(places, first + np.arange(len(places))):
            part = flat(part)[places]
        elif len(places) < part.size:
            part = part[first : first + len(places)] if symbol.shape else part[first]
        return _in_shape(part, symbol.shape)

    def _added(self, member: Member, share: float) -> Expression:
        """What the agent adds to the stacked aggregate, over that share."""
        view, stack, found = member.group._view, self._stack, []
        for symbol, term in view.terms.items():
            added, places = member(term), view.places_of(member.index)[view.entries[symbol]]
            if len(self._declaration.stack.counts) > 1:
                shares = np.full(len(places), view.shares[symbol] / share)
                at = (places, np.arange(len(places)))
                added = sp.csr_array((shares, at), (stack.size, len(places))) @ flat(added)
            found.append(_in_shape(added, stack.shape))
        return added_up(found) if found else cp.Constant(np.zeros(stack.shape))


def check_quick(declaration: Declaration) -> None:
    """MethodError if CVXPY would take long over all agents."""
    nodes = variables = 0
    for group in declaration.groups:
        parts = [group.strategy, group.cost, *group.constraints]
        nodes += group.size * sum(1 for part in parts for _ in atoms.nodes(part))
        variables += group.size * sum(variable.size for variable in group._variables)
    if nodes > _QUICK_NODES or variables > _QUICK_VARIABLES:
        raise MethodError("The game is too large for CVXPY to compile and solve in seconds.")


def _in_shape(expression: Expression, shape: tuple[int, ...]) -> Expression:
    return expression if expression.shape == shape else cp.reshape(expression, shape, order="C")


def added_up(terms: list[Expression]) -> Expression:
    return atoms.ADD(terms) if len(terms) > 1 else terms[0]
