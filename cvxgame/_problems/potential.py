"""A game as one CVXPY problem, whose minimum is its equilibrium."""

from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgame._base.arrays import Array, largest
from cvxgame._base.errors import MethodError, NotInResult
from cvxgame._model.declaration import Declaration, check_concept
from cvxgame._model.groups import Group, Population, dependent_constraints
from cvxgame._model.substitution import Substitution
from cvxgame._model.symbols import Aggregate, Constraint, Expression
from cvxgame._problems.blocks import Crowd
from cvxgame._problems.convex import convex_constraint, total
from cvxgame._problems.everyone import (
    LARGEST,
    QUICK,
    Everyone,
    Limits,
    ProblemTooLarge,
    added_up,
    entries_of,
)
from cvxgame._problems.expansion import flat
from cvxgame._problems.objective import Objective
from cvxgame._problems.parameters import Freezer, Lifter
from cvxgame._problems.solving import flat_values, solve_tightly
from cvxgame._problems.spellings import NoConvexForm

_FEW = 200  # agents of a population, whom it takes seconds to write out
_SHOWN = 10  # agents of a larger one, who are written out to name a fault
_BELOW_ZERO = 1e-6  # relative: what a conic solver's error cannot explain


class Potential(Everyone):
    """A game written as one CVXPY problem, from `Game.potential_problem`.

    Index it by a group, a variable, an aggregate or the name of one. That gives a CVXPY expression
    in the shape that an `Equilibrium` gives, which has a `value` once the problem is solved.

    Attributes
    ----------
    problem
        A `cp.Problem` whose minimizer is the equilibrium. Its last constraints are the coupling
        constraints, in their order.
    aggregate
        The expression for the game's `Average` or `Total`, or None unless it has just one.

    Examples
    --------
    >>> from cvxgame.models import markets
    >>> game = markets.river_basin()
    >>> potential = game.potential_problem("nash")
    >>> _ = potential.problem.solve("CLARABEL")
    >>> round(float(potential.aggregate.value), 1)
    39.9
    >>> round(float(potential.problem.constraints[-2].dual_value), 2)  # of "station 1"
    0.57
    """

    problem: Any
    aggregate: Expression | None

    def __init__(self, declaration: Declaration, concept: str, limits: Limits = LARGEST) -> None:
        check_concept(concept)
        self._concept = concept
        for group, name in zip(declaration.groups, declaration.names, strict=True):
            for rule in dependent_constraints(group) if concept != "social" else ():
                raise MethodError(
                    f"{name}: `{declaration.describe(rule)}` depends on other agents but binds "
                    "this one alone, so the game has no potential. Check the answer with "
                    "`game.verify` or `response_problem`."
                )
        try:
            self._build(declaration, limits, None)
            return
        except MethodError as error:
            if isinstance(error, ProblemTooLarge) or not any(map(Crowd.suits, declaration.groups)):
                raise
        # Written out, each agent has signs of its own, and a fault reads as the modeler typed it.
        self._build(declaration, limits, _few)
        if large := [g for g in declaration.groups if g.size > _FEW]:
            raise MethodError(
                f"{declaration.names[declaration.position(large[0])]}: the cost "
                f"`{declaration.describe(large[0].cost)}` has no potential in closed form for all "
                "agents. Check their data for a price that differs, or a weight of the wrong sign."
            )

    def _build(
        self, declaration: Declaration, limits: Limits, chosen: Callable[[Group], Array] | None
    ) -> None:
        super().__init__(declaration, limits, chosen)
        concept, everyone, freeze = self._concept, self._everyone, self._freeze
        # An agent that is alone bears all of its effect on the aggregate.
        is_alone = declaration.size == 1 == everyone[0].weights
        if concept == "nash" and is_alone and not everyone[0].group._conduct:
            concept = "social"
        objective = Objective(everyone, self._stack, self._parts, self._share, concept, freeze)
        constraints = [*self._own, *objective.constraints, *self._adding_up]
        for block in everyone:
            with block.blamed():
                rules = block.dependent(partial(entries_of, self._stack))
                constraints += [convex_constraint(rule, freeze) for rule in rules]
        self._sums = self._stand_for_symbols()
        self._clipped = objective.clipped
        constraints += self._coupling(freeze)
        lift = Lifter()
        used = {v for part in [objective.expression, *constraints] for v in part.variables()}
        idle = [0 * cp.sum(v) for block in everyone for v in block.variables if v not in used]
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

    def _stacked(self, group: Group, expression: Expression) -> Expression:
        each = [block.rows(expression) for block in self._blocks[group]]
        if not isinstance(group, Population):
            return each[0]
        rows = each[0] if len(each) == 1 else cp.hstack([flat(part) for part in each])
        shape = (group.size, *expression.shape)
        return rows if rows.shape == shape else cp.reshape(rows, shape, order="C")

    def _stand_for_symbols(self) -> dict[Expression, Expression]:
        """Map each symbol in the coupling constraints to its expression in this problem."""
        declaration = self._declaration
        found = dict(self._aggregates)
        for group, each in self._blocks.items():
            found.update(
                (s, added_up([b.summed(s.term) for b in each])) for s in declaration.sums(group)
            )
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
    """CVXPY's solution of a potential. It raises MethodError unless that is an equilibrium."""

    def __init__(self, potential: Potential, solver: str | None) -> None:
        self._potential = potential
        status = solve_tightly(potential.problem, solver)
        if status != cp.OPTIMAL:
            raise MethodError(f"CVXPY's solve ended as {status}.")
        for argument in (np.asarray(u.value) for u in potential._clipped):
            if argument.min() < -_BELOW_ZERO * max(largest(argument), 1.0):
                raise MethodError("The minimum lies below zero, where the potential is not convex.")

    def values(self, group: Group, expressions: list[Expression]) -> Array:
        return self._potential._values(group, expressions)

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
    return Potential(declaration, concept, QUICK)


def _few(group: Group) -> Array:
    """All agents of a small group, and some of a large one."""
    return np.arange(group.size)[:: 1 if group.size <= _FEW else group.size // _SHOWN]
