"""One agent's optimal response and projection.

response:    minimize  J_i(x, aggregate) + toll'x   over the agent's own set
projection:  minimize  |x - point|^2                over the agent's own set
"""

from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp

from cvxgame._model import atoms, internals
from cvxgame._model.substitution import Substitution, is_fixed
from cvxgame._model.symbols import Constraint, Expression, Shared, own_variables
from cvxgame._problems.convex import (
    Rewrite,
    convex_constraint,
    convex_form,
    convex_sum,
    squares,
    summands,
    total,
    weighted,
)
from cvxgame._problems.exact import ExactCones
from cvxgame._problems.expansion import Expansion, Layout, flat
from cvxgame._problems.member import Member
from cvxgame._problems.parameters import Freezer, Lifter, computed
from cvxgame._problems.spellings import NoConvexForm, not_disciplined

Given = Mapping[Expression, Expression]  # what stands for each aggregate or rival


class AgentProblems:
    """Builds one agent's CVXPY problems.

    With `live`, the game's parameters stay parameters. Otherwise their current values are used.
    """

    def __init__(self, member: Member, live: bool) -> None:
        self.member, self._freeze = member, Freezer()
        self._live = live
        if live:
            member.keep_variables()
        else:
            member.copy_variables(self._freeze)
        self.strategy = self._own(member.group.strategy)

    def response(self, aggregate: Given, toll: Expression | None) -> Any:
        charges = [] if toll is None else [inner(toll, self.strategy)]
        return self.problem([self.cost(self.member.group.cost, aggregate), *charges], [], aggregate)

    def projection(self, point: Expression, aggregate: Given) -> Any:
        return self.nearest(cp.sum_squares(self.strategy - point), aggregate)

    def nearest(self, distance: Expression, aggregate: Given | None = None) -> Any:
        """A strategy is one of the agent's only within the domain of its own cost's atoms."""
        cost = ExactCones()(self._own(self.member.group.cost))
        own = (
            n
            for n in atoms.nodes(cost)
            if len(own_variables(n)) == len(n.variables()) and n.is_dcp()
        )
        domains = (internals.domain(n) for n in own if isinstance(n, internals.Atom))
        edges = [c for domain in domains for c in domain if c.variables()]
        return self.problem([distance], [edge for edge in edges if edge.is_dcp()], aggregate)

    def cost(self, expression: Expression, aggregate: Given) -> Expression:
        """Some of the group's cost, at aggregates that are constants or hold parameters."""
        cost = self._own(expression)
        used = {v: aggregate[v] for v in cost.variables() if isinstance(v, Shared)}
        with self.member.blamed():
            if all(map(is_fixed, used.values())):
                return convex_form(Substitution(used)(cost), self._freeze)
            return _convex_for_any(cost, used, self._freeze)

    def problem(
        self,
        terms: Sequence[Expression],
        more: Sequence[Constraint] = (),
        aggregate: Given | None = None,
    ) -> Any:
        """Minimize the sum of the terms over the agent's own set."""
        objective = Lifter()(total(terms))
        constraints = [Lifter()(constraint) for constraint in [*self.constraints(aggregate), *more]]
        used = {v for part in [objective, *constraints] for v in part.variables()}
        # A variable that nothing mentions must still get a value.
        idle = [0 * cp.sum(v) for v in self.member.variables if v not in used]
        extra = [*idle, *(self._freeze.watch() if self._live else [])]
        return cp.Problem(cp.Minimize(total([objective, *extra])), constraints)

    def constraints(self, aggregate: Given | None = None) -> list[Constraint]:
        own = [self._own(constraint) for constraint in self.member.group.constraints]
        own = list(map(Substitution(aggregate), own)) if aggregate else own
        with self.member.blamed():
            return [convex_constraint(c, self._freeze) for c in own if all(a.size for a in c.args)]

    def _own(self, part: Expression | Constraint) -> Any:
        return self.member(part) if self._live else self._freeze(self.member(part))


def inner(left: Expression, right: Expression) -> Expression:
    return left @ right if left.ndim == 1 == right.ndim else cp.sum(cp.multiply(left, right))


def _convex_for_any(cost: Expression, aggregate: Given, freeze: Rewrite) -> Expression:
    """A form that is convex whatever value the aggregate's parameters take."""
    given = Substitution(aggregate)
    originals = {given(term): term for term in summands(cost)}
    own = Layout(own_variables(cost))
    mine, theirs = slice(own.size), slice(own.size, None)

    def rewrite(terms: Sequence[Expression]) -> list[Expression]:
        if not terms:
            return []
        whole = Expansion(Layout([*own.variables, *aggregate]))
        for term in terms:
            whole.add(freeze(originals[term]))
        s, curvature = Layout(list(aggregate.values())).vector, whole.quadratic
        found = squares(curvature[mine, mine], whole.gross[mine], own.vector, whole.quadratic_terms)
        found += [weighted(weights, given(atom)) for atom, weights in whole.atoms.items()]
        price = whole.linear[mine] + 2 * curvature[mine, theirs] @ s
        level = whole.constant + (whole.linear[theirs] + curvature[theirs, theirs] @ s) @ s
        for product in whole.products:
            sides = [
                flat(given(side)) for side in (product.left, product.right) if side is not None
            ]
            if product.left is None and not sides[0].variables():
                price = price + product.matrix[mine] @ sides[0]
                level = level + s @ (product.matrix[theirs] @ sides[0])
            elif product.left is None and not product.matrix[mine].count_nonzero():
                found.append(_signed(product.matrix[theirs].T @ s, sides[0], product.origin))
            elif product.left is not None and not sides[0].variables():
                found.append(_signed(product.matrix.T @ sides[0], sides[1], product.origin))
            elif product.left is not None and not sides[1].variables():
                found.append(_signed(product.matrix @ sides[1], sides[0], product.origin))
            else:
                raise _needs_numbers(product.origin)
        return [*found, price @ own.vector, level]

    return convex_sum([given(term) for term in summands(cost)], rewrite)


def _signed(weights: Expression, atom: Expression, origin: Expression) -> Expression:
    """Weights that follow the aggregate, whose sign is checked when the problem is solved."""
    atom = ExactCones()(atom)
    if not atom.variables():
        return weights @ atom
    if not atom.is_dcp():
        raise not_disciplined(origin)
    return computed(weights, 0 if atom.is_affine() else 1 if atom.is_convex() else -1) @ atom


def _needs_numbers(term: Expression) -> NoConvexForm:
    error = not_disciplined(term)
    if len(own_variables(term)) == len(term.variables()):
        return error
    return NoConvexForm(f"{error} With numbers for the aggregate, a quadratic is rewritten.")
