"""A game as one CVXPY problem, whose minimum is its equilibrium."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array, largest
from cvxgame._base.errors import MethodError, NotInResult
from cvxgame._model import atoms
from cvxgame._model.declaration import Declaration, check_concept
from cvxgame._model.groups import Group, Population
from cvxgame._model.substitution import Substitution
from cvxgame._model.symbols import Aggregate, Constraint, Expression, Shared
from cvxgame._problems.convex import convex_constraint, total
from cvxgame._problems.expansion import flat
from cvxgame._problems.member import Member, members
from cvxgame._problems.objective import Objective
from cvxgame._problems.parameters import Freezer, Lifter
from cvxgame._problems.solving import flat_values, solve_tightly
from cvxgame._problems.spellings import NoConvexForm

MOST_AGENTS = 10_000  # each has expressions of its own, and CVXPY's time grows faster than they do
# Up to these, CVXPY compiles and solves the problem in seconds, so that checks may use it unasked.
_QUICK_NODES, _QUICK_VARIABLES = 10_000, 100_000
_BELOW_ZERO = 1e-6  # relative: what a conic solver's error cannot explain


class Potential:
    """`problem` is a `cp.Problem` whose minimum is the equilibrium.

    `potential[group]`, `potential[variable]` and `aggregate` are CVXPY expressions, shaped as on
    a result. The coupling constraints come last in `problem.constraints`, in their order.
    """

    problem: Any
    aggregate: Expression | None

    def __init__(self, declaration: Declaration, concept: str) -> None:
        check_concept(concept)
        if declaration.size > MOST_AGENTS:
            raise MethodError(
                f"`potential_problem` writes out every agent, and takes at most {MOST_AGENTS:,}; "
                f"this game has {declaration.size:,}. Use fewer agents, or `game.verify`."
            )
        self._declaration, self._concept, freeze = declaration, concept, Freezer()
        self._members: dict[Group, list[Member]] = {}
        for group, name in zip(declaration.groups, declaration.names, strict=True):
            self._members[group] = members(group, name, range(group.size))
        everyone = [member for each in self._members.values() for member in each]
        stack, only = declaration.stack, declaration.aggregate
        is_alone = only is not None and len(stack.counts) == 1
        self._stack = Shared(stack.size or (), "aggregates")
        if only is not None and is_alone:
            self._stack = Shared(only.shape, declaration.describe(only))
        self._aggregates: dict[Expression, Expression] = {
            s: self._part(np.r_[stack.entries[s]], s) for s in stack.aggregates
        }
        self.aggregate, constraints = self._aggregates.get(only), []
        for member in everyone:
            suffix = f"_{member.index}" if isinstance(member.group, Population) else ""
            view, places = member.group._view, member.group._view.places_of(member.index)
            heard = {symbol: self._part(places[at], symbol) for symbol, at in view.entries.items()}
            member.copy_variables(None, suffix, heard)
            with member.blamed():
                own = (member(c) for c in member.group.constraints if all(a.size for a in c.args))
                constraints += [convex_constraint(constraint, freeze) for constraint in own]
        # An agent that is alone bears all of its effect on the aggregate.
        if concept == "nash" and len(everyone) == 1 == everyone[0].weight == everyone[0].conduct:
            concept = "social"
        share = stack.share(only) if is_alone else 1.0
        added = [self._added(member, share) for member in everyone] if stack.size else []
        objective = Objective(everyone, self._stack, added, share, concept, freeze)
        constraints += objective.constraints
        if added:
            constraints.append(self._stack / share == _sum(added))
        self._sums = self._stand_for_symbols()
        self._clipped = objective.clipped
        constraints += self._coupling(freeze)
        lift = Lifter()
        used = {v for part in [objective.expression, *constraints] for v in part.variables()}
        idle = [0 * cp.sum(v) for member in everyone for v in member.variables if v not in used]
        goal = total([lift(objective.expression), *idle, *freeze.watch()])
        self.problem = cp.Problem(cp.Minimize(goal), [lift(c) for c in constraints])

    def __getitem__(self, key: Any) -> Expression:
        declaration = self._declaration
        if isinstance(key, Aggregate) and (key in self._aggregates or self.aggregate is not None):
            return self._aggregates.get(key, self.aggregate)
        if isinstance(key, Group) or (isinstance(key, str) and key in declaration.names):
            group = declaration.groups[declaration.position(key)]
            return self._stacked(group, group.strategy)
        owners = declaration.owners
        found = [v for v in owners if v is key or (isinstance(key, str) and v.name() == key)]
        for symbol in self._aggregates if isinstance(key, str) and not found else ():
            if declaration.describe(symbol) == key:
                return self._aggregates[symbol]
        if len(found) != 1:
            raise NotInResult(
                f"{key!r} is not one group or variable of this game, whose groups are "
                f"{', '.join(declaration.names)}."
            )
        return self._stacked(owners[found[0]], found[0])

    def __repr__(self) -> str:
        return f"Potential(concept={self._concept!r}, size={self._declaration.size})"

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
        return _sum(found) if found else cp.Constant(np.zeros(stack.shape))

    def _stacked(self, group: Group, expression: Expression) -> Expression:
        each = [member(expression) for member in self._members[group]]
        if not isinstance(group, Population):
            return each[0]
        if expression.ndim <= 1:
            return cp.vstack(each) if expression.ndim else cp.hstack(each)
        rows = cp.vstack([cp.vec(part, order="C") for part in each])
        return cp.reshape(rows, (group.size, *expression.shape), order="C")

    def _stand_for_symbols(self) -> dict[Expression, Expression]:
        """What each variable of the coupling is in this problem."""
        declaration = self._declaration
        found = dict(self._aggregates)
        for group, each in self._members.items():
            found.update((s, _sum([m(s.term) for m in each])) for s in declaration.sums(group))
            if not isinstance(group, Population):
                found.update(zip(group._variables, each[0].variables, strict=True))
        return found

    def _coupling(self, freeze: Freezer) -> list[Constraint]:
        found = []
        for constraint, text in zip(
            self._declaration.coupling, self._declaration.coupling_texts, strict=True
        ):
            try:
                found.append(convex_constraint(Substitution(self._sums)(constraint), freeze))
            except NoConvexForm as error:
                raise MethodError(f"The coupling constraint {text}: {error}") from None
        return found


class Minimum:
    """The plain solve of a potential. It raises MethodError unless that ends at an equilibrium."""

    def __init__(self, potential: Potential, solver: str | None) -> None:
        self._potential = potential
        status = solve_tightly(potential.problem, solver)
        if status != cp.OPTIMAL:
            raise MethodError(f"CVXPY's solve ended as {status}.")
        for argument in (np.asarray(u.value) for u in potential._clipped):
            if argument.min() < -_BELOW_ZERO * max(largest(argument), 1.0):
                raise MethodError("The minimum lies below zero, where the potential is not convex.")

    def values(self, group: Group, expressions: list[Expression]) -> Array:
        """Of some expressions of a group, in one flat row for each agent."""
        return np.array([flat_values(map(m, expressions)) for m in self._potential._members[group]])

    def of_sums(self, symbols: list[Expression]) -> Array:
        return flat_values(self._potential._sums[symbol] for symbol in symbols)

    def multipliers(self) -> list[Any]:
        """CVXPY's dual value of each coupling constraint."""
        constraints, count = (
            self._potential.problem.constraints,
            len(self._potential._declaration.coupling),
        )
        return [constraint.dual_value for constraint in constraints[len(constraints) - count :]]


def quick_potential(declaration: Declaration, concept: str) -> Potential:
    """The potential, or MethodError also if CVXPY would take long over it."""
    nodes = variables = 0
    for group in declaration.groups:
        parts = [group.strategy, group.cost, *group.constraints]
        nodes += group.size * sum(1 for part in parts for _ in atoms.nodes(part))
        variables += group.size * sum(variable.size for variable in group._variables)
    if nodes > _QUICK_NODES or variables > _QUICK_VARIABLES:
        raise MethodError("The game is too large for CVXPY to compile and solve in seconds.")
    return Potential(declaration, concept)


def _in_shape(expression: Expression, shape: tuple[int, ...]) -> Expression:
    return expression if expression.shape == shape else cp.reshape(expression, shape, order="C")


def _sum(terms: list[Expression]) -> Expression:
    return atoms.ADD(terms) if len(terms) > 1 else terms[0]
