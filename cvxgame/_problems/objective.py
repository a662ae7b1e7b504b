"""The potential in closed form.

Agent i, with variables y, adds x = S y + o to the stacked aggregate, and has the cost
f_i(y) + p(sigma)'x. With z = share * sum(S y), the part of the aggregate that the variables make:

    wardrop   sum f_i  +  (the integral of p) / share
    nash      the same for p = C sigma + c, plus share / 2 * sum conduct (S y)'C(S y)
    social    sum f_i  +  p(sigma)'z / share

p must be the same for all agents, once their costs are multiplied by their weights. It is a
symmetric affine map plus ridge functions; for "social" the map need not be symmetric.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Sparse
from cvxgame._base.errors import MethodError
from cvxgame._model.describe import Describer
from cvxgame._model.symbols import Constraint, Expression, own_variables
from cvxgame._problems import ridges
from cvxgame._problems.convex import (
    Rewrite,
    convex_sum,
    convex_terms,
    squares,
    summands,
    total,
)
from cvxgame._problems.exact import ExactCones
from cvxgame._problems.expansion import Expansion, Layout, flat, parts
from cvxgame._problems.member import Member
from cvxgame._problems.ridges import NoIntegral, Ridge, is_close

_MOST_DENSE = 3_000  # variables in a quadratic that is convex only over all agents together


class _Cost:
    """One agent's cost, sorted into its own terms and its slopes in the price."""

    def __init__(self, member: Member, symbol: Expression, concept: str, freeze: Rewrite) -> None:
        self.member, self.layout, self._symbol = member, Layout(member.variables), symbol
        self._freeze = freeze
        self.typed: list[Expression] = []  # terms that go into the potential as they are
        whole = Expansion(Layout([*member.variables, symbol]))
        weight = 1.0 if concept == "social" else member.weight
        concept = "wardrop" if concept == "nash" and not member.conduct else concept
        for term in summands(member(member.group.cost)):
            term = term if weight == 1 else weight * term
            if self._is_own(term) or (concept == "social" and ExactCones()(term).is_convex()):
                self.typed.append(term)
            else:
                whole.add(freeze(term))
        mine, theirs = slice(self.layout.size), slice(self.layout.size, None)
        self.own = Expansion(self.layout)
        self.own.constant, self.own.linear = whole.constant, whole.linear[mine]
        self.own.add_quadratic(whole.quadratic[mine, mine])
        self.own.gross, self.own.quadratic_terms = whole.gross[mine], whole.quadratic_terms
        self.slope = 2 * whole.quadratic[mine, theirs]  # the cost holds y'(slope)sigma
        self.level, self.bend = whole.linear[theirs], whole.quadratic[theirs, theirs]  # of sigma
        self.prices: list[tuple[Ridge, Sparse, Expression]] = []  # y'(matrix)f(u), and its term
        for atom, weights in whole.atoms.items():
            if self._is_own(atom) or concept == "social":
                self.own.atoms[atom] = weights
            elif own_variables(atom) or concept == "nash":
                raise _no_potential(member, atom, concept)
        for product in whole.products:
            if product.left is None and not own_variables(product.right):
                if product.matrix[mine].count_nonzero():
                    self._add_price(product.right, product.matrix[mine], product.origin, concept)
                if not product.matrix[theirs].count_nonzero() or concept == "wardrop":
                    continue
            elif self._is_own(product.origin):
                self.own.products.append(product)
                continue
            elif concept == "wardrop" and not own_variables(product.origin):
                continue
            raise _no_potential(member, product.origin, concept)

    def convex(self) -> Expression:
        with self.member.blamed():
            return convex_sum(self.typed, lambda terms: convex_terms(self.expanded(terms)))

    def expanded(self, terms: Sequence[Expression]) -> Expansion:
        found = self.own.copy()
        for term in terms:
            found.add(self._freeze(term))
        return found

    def _is_own(self, term: Expression) -> bool:
        return self._symbol not in set(term.variables())

    def _add_price(self, atom: Expression, matrix: Sparse, term: Expression, concept: str) -> None:
        try:
            found = ridges.ridges(atom, Layout([self._symbol]))
        except NoIntegral:
            raise _no_integral(self.member, term) from None
        for ridge in found:
            is_power = (ridge.kind == "power") | (ridge.factor == 0)
            straight, level = (ridge.factor * (is_power & (ridge.p == p)) for p in (1, 0))
            self.slope = self.slope + matrix @ sp.diags_array(straight) @ ridge.matrix
            self.own.linear = self.own.linear + matrix @ (straight * ridge.offset + level)
            curved = matrix @ sp.diags_array(ridge.factor - straight - level)
            if curved.count_nonzero() and concept == "nash":
                raise _no_potential(self.member, term, concept)
            if curved.count_nonzero():
                self.prices.append((ridge, curved, term))


class Objective:
    """`expression` is the potential, in the members' variables and the stack `symbol`."""

    def __init__(
        self,
        members: Sequence[Member],
        symbol: Expression,
        added: Sequence[Expression],
        share: float,
        concept: str,
        freeze: Rewrite,
    ) -> None:
        self._symbol, self._share, self._concept = symbol, share, concept
        self._costs = [_Cost(member, symbol, concept, freeze) for member in members]
        self.constraints: list[Constraint] = []
        self.clipped: list[Expression] = []  # the closed form is exact where these are not negative
        has_prices = any(
            c.prices or c.slope.count_nonzero() or c.bend.count_nonzero() or c.level.any()
            for c in self._costs
        )
        if not has_prices:
            self.expression = total([cost.convex() for cost in self._costs])
            return
        strategies = [parts(freeze(x), c.layout) for x, c in zip(added, self._costs, strict=True)]
        self._adds = sp.hstack([found.matrix for found in strategies], format="csr")
        self._origin = share * np.sum([found.offset for found in strategies], axis=0)
        if concept == "nash":
            for cost, strategy in zip(self._costs, strategies, strict=True):
                self._count_own_effect(cost, strategy.matrix)
        self.expression = total([*self._curved_prices(), self._quadratic_part()])

    def _count_own_effect(self, cost: _Cost, strategy: Sparse) -> None:
        counted = self._share * cost.member.conduct * strategy
        cost.own.add_quadratic(cost.slope @ counted / 2)
        cost.own.linear = cost.own.linear + counted.T @ cost.level
        cost.slope = cost.slope + 2 * counted.T @ cost.bend

    def _curved_prices(self) -> list[Expression]:
        examples = {r.signature: (r, c, term) for c in self._costs for r, _, term in c.prices}
        found = []
        for signature, (ridge, cost, term) in examples.items():
            paid = sp.vstack([self._paid(c, signature, len(ridge.p)) for c in self._costs], "csr")
            moved = sp.csr_array((ridge.matrix @ self._adds).T)
            lengths = moved.multiply(moved).sum(axis=0)
            weights = paid.multiply(moved).sum(axis=0) / np.where(lengths > 0, lengths, 1.0)
            if not is_close(paid, moved @ sp.diags_array(weights)):
                raise _not_shared(cost.member, term)
            ridge = replace(ridge, factor=weights / self._share).rows(np.flatnonzero(weights))
            s = flat(self._symbol)
            try:
                is_total = self._concept == "social"
                value, rules = (
                    ridges.spending(ridge, s, self._origin)
                    if is_total
                    else ridges.integral(ridge, s)
                )
            except NoIntegral:
                raise _no_integral(cost.member, term) from None
            found.append(value)
            self.constraints += rules
            self.clipped += ridges.clipped_arguments(ridge, s, self._origin if is_total else None)
        return found

    @staticmethod
    def _paid(cost: _Cost, signature: object, width: int) -> Sparse:
        mine = (matrix for ridge, matrix, _ in cost.prices if ridge.signature == signature)
        return sum(mine, sp.csr_array((cost.layout.size, width)))

    def _quadratic_part(self) -> Expression:
        """Agent by agent if that is convex, and else over all variables at once."""
        costs, origin, is_total = self._costs, self._origin, self._concept == "social"
        origins = costs[0].own.quadratic_terms or [costs[0].member(costs[0].member.group.cost)]
        slopes = sp.vstack([cost.slope for cost in costs], format="csr")
        for cost in costs:
            cost.own.linear = cost.own.linear + cost.slope @ origin
        price, is_shared = self._shared_price(slopes)
        if not is_total and not (is_shared and is_close(price, price.T)):
            raise _not_shared(costs[0].member, origins[-1])
        z, width = flat(self._symbol) - origin if origin.any() else flat(self._symbol), len(origin)
        bend, found = sp.csr_array((width, width)), []
        if is_total:  # with the terms in the aggregate alone
            bend, level = (
                sum((c.bend for c in costs), bend),
                np.sum([c.level for c in costs], axis=0),
            )
            found.append((level + 2 * bend @ origin) @ z + (level + bend @ origin) @ origin)
        factor = (1.0 if is_total else 0.5) / self._share
        try:
            if not is_shared:
                raise _not_shared(costs[0].member, origins[-1])
            matrix = factor * (price + price.T) / 2
            gross = np.abs(matrix.diagonal()) + np.abs(bend.diagonal())
            with costs[0].member.blamed():
                found += squares(matrix + bend, gross, z, origins)
            return total(found + [cost.convex() for cost in costs])
        except MethodError:
            if self._adds.shape[1] > _MOST_DENSE:
                raise
        adds = self._share * self._adds
        with costs[0].member.blamed():
            return total(
                found
                + self._all_at_once(factor * self._share * slopes @ adds + adds.T @ bend @ adds)
            )

    def _shared_price(self, slopes: Sparse) -> tuple[Sparse, bool]:
        """The C for which S'C z is nearest to each agent's slope times z, and if it is equal."""
        gram = sp.csr_array(self._adds @ self._adds.T)
        if np.count_nonzero(gram.data) == np.count_nonzero(diagonal := gram.diagonal()):
            inverse = sp.diags_array(1 / np.where(diagonal > 0, diagonal, np.inf))
        else:
            inverse = sp.csr_array(np.linalg.pinv(gram.toarray(), hermitian=True))
        reached = slopes @ (inverse @ gram)
        price = sp.csr_array(inverse @ (self._adds @ reached))
        return price, is_close(reached, self._adds.T @ price)

    def _all_at_once(self, across: Sparse) -> list[Expression]:
        whole = Expansion(Layout([v for cost in self._costs for v in cost.layout.variables]))
        found, each = [], []
        for cost in self._costs:
            found += [ExactCones()(term) for term in cost.typed if not cost._is_own(term)]
            each.append(cost.expanded([term for term in cost.typed if cost._is_own(term)]))
        whole.quadratic = sp.block_diag([part.quadratic for part in each], format="csr")
        whole.linear = np.concatenate([part.linear for part in each])
        whole.gross = np.concatenate([part.gross for part in each])
        whole.add_quadratic(across)
        whole.quadratic_terms = each[0].quadratic_terms
        for part in each:
            whole.constant += part.constant
            whole.atoms.update((a, whole.atoms.get(a, 0.0) + w) for a, w in part.atoms.items())
            whole.products += part.products
        return found + convex_terms(whole)


def _term(member: Member, term: Expression) -> str:
    return f"{member.label}: `{Describer([term])(term)}`"


def _no_potential(member: Member, term: Expression, concept: str) -> MethodError:
    needs = {
        "nash": "A Nash equilibrium needs a price that is affine, symmetric and the same for all",
        "wardrop": "A cost may meet the aggregate only in a price times the strategy",
        "social": "A term must be a price times the strategy, or convex by CVXPY's rules",
    }
    return MethodError(f"{_term(member, term)} has no potential in closed form. {needs[concept]}.")


def _no_integral(member: Member, term: Expression) -> MethodError:
    return MethodError(
        f"{_term(member, term)} has a price whose integral, or for 'social' whose product with "
        "the aggregate, has no form within CVXPY's DCP rules. "
        "Write it as a sum of rising terms: powers, roots, `cp.exp`, `cp.log`, reciprocals and "
        "powers of `cp.pos`, each of an affine function of the aggregate."
    )


def _not_shared(member: Member, term: Expression) -> MethodError:
    return MethodError(
        f"{_term(member, term)} has no potential in closed form: the price differs by agent or by "
        "weight, or its slopes between entries are not symmetric."
    )
