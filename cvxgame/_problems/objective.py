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
from functools import partial

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import ROUNDING, Array, Sparse, spread
from cvxgame._base.errors import MethodError
from cvxgame._model.conduct import conduct_parameters
from cvxgame._model.describe import Describer
from cvxgame._model.symbols import Constraint, Expression, Shared, own_variables
from cvxgame._problems import ridges
from cvxgame._problems.blocks import Block
from cvxgame._problems.convex import (
    Rewrite,
    convex_sum,
    convex_terms,
    squares,
    total,
)
from cvxgame._problems.everyone import entries_of
from cvxgame._problems.exact import ExactCones
from cvxgame._problems.expansion import Expansion, Layout, flat, parts
from cvxgame._problems.linear import picking
from cvxgame._problems.ridges import NoIntegral, Ridge, is_close

_DEPENDENT = 1e-11  # relative: a smaller eigenvalue shows sums that follow from the others
_MOST_DENSE = 3_000  # variables in a quadratic that is convex only over all agents together


class _Cost:
    """Some agents' costs, sorted into their own terms and their coefficients on the price.

    Each Nash agent has its own copy of the shared variables, so that their own effects stay apart.
    """

    def __init__(self, block: Block, stack: Expression, concept: str, freeze: Rewrite) -> None:
        self.block, self.layout, self._freeze = block, Layout(block.variables), freeze
        for parameter in conduct_parameters(block.group._conduct) if concept == "nash" else ():
            if parameter not in block.group._data:
                freeze(parameter)  # whose present value the potential is built for
        if concept == "nash" and not any(shares.any() for shares in block.conducts.values()):
            concept = "wardrop"
        self.places = spread(block.places, len(block.weights))
        self.is_apart = concept == "nash" and self.places.size > 0
        shape = stack.shape if self.places.shape == (1, stack.size) else self.places.size
        self._symbol = symbol = Shared(shape, stack.name()) if self.is_apart else stack
        self.typed: list[Expression] = []  # terms that go into the potential as they are
        whole = Expansion(Layout([*block.variables, symbol]))
        weights = np.ones(len(block.weights)) if concept == "social" else block.weights
        self.terms = block.cost_terms(weights, partial(entries_of, symbol), self.is_apart)
        for term in self.terms:
            if self._is_own(term) or (concept == "social" and ExactCones()(term).is_convex()):
                self.typed.append(term)
            else:
                whole.add(freeze(term))
        self.priced = [term for term in whole.quadratic_terms if not self._is_own(term)]
        mine, theirs = slice(self.layout.size), slice(self.layout.size, None)
        self.own = Expansion(self.layout)
        self.own.constant, self.own.linear = whole.constant, whole.linear[mine]
        self.own.add_quadratic(whole.quadratic[mine, mine])
        self.own.gross, self.own.quadratic_terms = whole.gross[mine], whole.quadratic_terms
        self.slope = 2 * whole.quadratic[mine, theirs]  # the cost holds y'(slope)sigma
        # of sigma
        self.level, self.aggregate_quadratic = whole.linear[theirs], whole.quadratic[theirs, theirs]
        self.prices: list[tuple[Ridge, Sparse, Expression]] = []  # y'(matrix)f(u), and its term
        for atom, weights in whole.atoms.items():
            if self._is_own(atom) or concept == "social":
                self.own.atoms[atom] = weights
            elif own_variables(atom) or concept == "nash":
                raise _no_potential(block, atom, concept)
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
            raise _no_potential(block, product.origin, concept)

    def count_own_effect(self, adds: Sparse) -> None:
        """`adds` maps the variables to the stack. Afterwards, no agent has a copy of it."""
        count, size = len(self.places), adds.shape[0]
        owners = np.concatenate(
            [np.arange(v.size) // (v.size // count) for v in self.layout.variables]
        )
        # An entry of an agent's copy moves with what that agent adds at its place.
        added = sp.coo_array(adds)
        observed = (self.places + size * np.arange(count)[:, None]).ravel()
        keys, slots = np.unique(
            np.r_[observed, added.row + size * owners[added.col]], return_inverse=True
        )
        values, view = added.data.copy(), self.block.group._view
        for symbol in self.block.group._conduct:
            is_its = np.isin(added.row, view.places[0, view.entries[symbol]])
            values[is_its] *= self.block.conducts[symbol][owners[added.col[is_its]]]
        moved = sp.csr_array(
            (values, (slots[len(observed) :], added.col)), (len(keys), len(owners))
        )
        counted, observing = moved[slots[: len(observed)]], picking(self.places.ravel(), size)
        self.own.add_quadratic(self.slope @ counted / 2)
        self.own.linear = self.own.linear + counted.T @ self.level
        self.slope = (self.slope + 2 * counted.T @ self.aggregate_quadratic) @ observing

    def convex(self) -> Expression:
        with self.block.blamed():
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
            raise _no_integral(self.block, term) from None
        for ridge in found:
            is_power = (ridge.kind == "power") | (ridge.factor == 0)
            straight, level = (ridge.factor * (is_power & (ridge.p == p)) for p in (1, 0))
            self.slope = self.slope + matrix @ sp.diags_array(straight) @ ridge.matrix
            self.own.linear = self.own.linear + matrix @ (straight * ridge.offset + level)
            curved = matrix @ sp.diags_array(ridge.factor - straight - level)
            if curved.count_nonzero() and concept == "nash":
                raise _no_potential(self.block, term, concept)
            if curved.count_nonzero():
                self.prices.append((ridge, curved, term))


class Objective:
    """`expression` is the potential, in the blocks' variables and the stack `symbol`."""

    def __init__(
        self,
        blocks: Sequence[Block],
        symbol: Expression,
        added: Sequence[Expression],
        share: float,
        concept: str,
        freeze: Rewrite,
    ) -> None:
        self._symbol, self._share, self._concept = symbol, share, concept
        self._costs = [_Cost(block, symbol, concept, freeze) for block in blocks]
        self.constraints: list[Constraint] = []
        self.clipped: list[Expression] = []  # the closed form is exact where these are not negative
        has_prices = any(
            c.prices
            or c.slope.count_nonzero()
            or c.aggregate_quadratic.count_nonzero()
            or c.level.any()
            for c in self._costs
        )
        if not has_prices:
            self.expression = total([cost.convex() for cost in self._costs])
            return
        strategies = [parts(freeze(x), c.layout) for x, c in zip(added, self._costs, strict=True)]
        self._adds = sp.hstack([found.matrix for found in strategies], format="csr")
        self._origin = share * np.sum([found.offset for found in strategies], axis=0)
        for cost, strategy in zip(self._costs, strategies, strict=True):
            if cost.is_apart:
                cost.count_own_effect(share * strategy.matrix)
        kinds = dict.fromkeys(ridge.kind for cost in self._costs for ridge, _, _ in cost.prices)
        self.expression = total([*map(self._curved_price, kinds), self._quadratic_part()])

    def _curved_price(self, kind: str) -> Expression:
        """Each distinct function of the aggregate must be paid on just what moves its argument."""
        each = [[price for price in cost.prices if price[0].kind == kind] for cost in self._costs]
        ridge = Ridge.joined([ridge for prices in each for ridge, _, _ in prices])
        blocks = [
            sp.hstack([sp.csr_array((cost.layout.size, 0)), *(matrix for _, matrix, _ in prices)])
            for cost, prices in zip(self._costs, each, strict=True)
        ]
        firsts, sets = ridge.distinct()
        paid = sp.block_diag(blocks, format="csr") @ picking(sets, len(firsts))
        block, term = next((c.block, p[0][2]) for c, p in zip(self._costs, each, strict=True) if p)
        ridge = ridge.rows(firsts)
        moved = sp.csr_array((ridge.matrix @ self._adds).T)
        lengths = moved.multiply(moved).sum(axis=0)
        weights = paid.multiply(moved).sum(axis=0) / np.where(lengths > 0, lengths, 1.0)
        if not is_close(paid, moved @ sp.diags_array(weights)):
            raise _not_shared(block, [term])
        ridge = replace(ridge, factor=weights / self._share).rows(np.flatnonzero(weights))
        s, origin = flat(self._symbol), self._origin if self._concept == "social" else None
        try:
            value, rules = (
                ridges.integral(ridge, s) if origin is None else ridges.spending(ridge, s, origin)
            )
        except NoIntegral:
            raise _no_integral(block, term) from None
        self.constraints += rules
        self.clipped += ridges.clipped_arguments(ridge, s, origin)
        return value

    def _quadratic_part(self) -> Expression:
        """Agent by agent if that is convex, and else over all variables at once."""
        costs, origin, is_total = self._costs, self._origin, self._concept == "social"
        first = next((cost for cost in costs if cost.priced), costs[0])
        origins = first.own.quadratic_terms or first.terms
        slopes = sp.vstack([cost.slope for cost in costs], format="csr")
        for cost in costs:
            cost.own.linear = cost.own.linear + cost.slope @ origin
        price, is_shared = self._shared_price(slopes)
        if not is_total and not (is_shared and is_close(price, price.T)):
            raise _not_shared(first.block, first.priced or origins)
        z, width = flat(self._symbol) - origin if origin.any() else flat(self._symbol), len(origin)
        aggregate_quadratic, found = sp.csr_array((width, width)), []
        if is_total:  # with the terms in the aggregate alone
            aggregate_quadratic, level = (
                sum((c.aggregate_quadratic for c in costs), aggregate_quadratic),
                np.sum([c.level for c in costs], axis=0),
            )
            found.append(
                (level + 2 * aggregate_quadratic @ origin) @ z
                + (level + aggregate_quadratic @ origin) @ origin
            )
        factor = (1.0 if is_total else 0.5) / self._share
        try:
            if not is_shared:
                raise _not_shared(first.block, first.priced or origins)
            matrix = factor * (price + price.T) / 2
            gross = np.abs(matrix.diagonal()) + np.abs(aggregate_quadratic.diagonal())
            with first.block.blamed():
                found += squares(matrix + aggregate_quadratic, gross, z, origins)
            return total(found + [cost.convex() for cost in costs])
        except MethodError:
            if self._adds.shape[1] > _MOST_DENSE:
                raise
        adds = self._share * self._adds
        with first.block.blamed():
            return total(
                found
                + self._all_at_once(
                    factor * self._share * slopes @ adds + adds.T @ aggregate_quadratic @ adds
                )
            )

    def _shared_price(self, slopes: Sparse) -> tuple[Sparse, bool]:
        """The C for which S'C z is nearest to each agent's slope times z, and if it is equal."""
        gram = sp.csr_array(self._adds @ self._adds.T)
        # In units of what each entry of the stack adds up, as Averages and Totals differ by M.
        unit = sp.diags_array(np.where((size := gram.diagonal()) > 0, size, np.inf) ** -0.5)
        adds, gram = unit @ self._adds, sp.csr_array(unit @ gram @ unit)
        scaled = slopes @ sp.diags_array(np.sqrt(size))
        if np.count_nonzero(gram.data) == np.count_nonzero(size):
            price = sp.csr_array(adds @ scaled)
        else:
            inverse = np.linalg.pinv(gram.toarray(), _DEPENDENT, hermitian=True)
            scaled = scaled @ _without_noise(gram @ inverse)
            price = _without_noise(inverse @ (adds @ scaled))
        return sp.csr_array(unit @ price @ unit), is_close(scaled, adds.T @ price)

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


def _without_noise(matrix: Array) -> Sparse:
    return sp.csr_array(matrix * (np.abs(matrix) > ROUNDING * np.abs(matrix).max(initial=0.0)))


def _named(block: Block, terms: Sequence[Expression]) -> str:
    texts = list(dict.fromkeys(map(Describer(terms), terms)))[:3]
    return f"{block.label}: " + " with ".join(f"`{text}`" for text in texts)


def _no_potential(block: Block, term: Expression, concept: str) -> MethodError:
    needs = {
        "nash": "A Nash equilibrium needs a price that is affine, symmetric and the same for all",
        "wardrop": "A cost may meet the aggregate only in a price times the strategy",
        "social": "A term must be a price times the strategy, or convex by CVXPY's rules",
    }
    return MethodError(
        f"{_named(block, [term])} has no potential in closed form. {needs[concept]}."
    )


def _no_integral(block: Block, term: Expression) -> MethodError:
    return MethodError(
        f"{_named(block, [term])} has a price whose integral, or for 'social' whose product with "
        "the aggregate, has no form within CVXPY's DCP rules. "
        "Write it as a sum of rising terms: powers, roots, `cp.exp`, `cp.log`, reciprocals and "
        "powers of `cp.pos`, each of an affine function of the aggregate."
    )


def _not_shared(block: Block, terms: Sequence[Expression]) -> MethodError:
    return MethodError(
        f"{_named(block, terms)} has no potential in closed form: the price differs by agent or by "
        "weight, or its Jacobian is not symmetric."
    )
