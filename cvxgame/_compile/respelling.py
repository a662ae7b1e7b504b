"""Rewrite terms that break CVXPY's DCP rules as typed, using equivalent atoms.

    u log(u / v)  ->  rel_entr        u^a v^b          ->  geo_mean
    1 / u         ->  inv_pos         sqrt(quadratic)  ->  a norm
    (w @ u^r)^q   ->  pnorm

As typed they would be differentiated, and they have no gradient at zero, where answers often lie.
Only the terms of a weighted sum are rewritten, and only where no weight holds the aggregate. The
new atoms may have smaller domains, so `validity.py` checks each agent's set before they are used.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import NamedTuple, TypeAlias

import cvxpy as cp
import numpy as np

from cvxgame._compile.graph import Scope
from cvxgame._compile.structure import (
    degree,
    has_variable_exponent,
    is_weighted_sum,
    uses_aggregate,
)
from cvxgame._compile.translate import Translator, key
from cvxgame._model import atom_types, atoms
from cvxgame._model.symbols import Constraint, Expression

Exponent: TypeAlias = float | Expression

_MOST_FACTORS = 50  # of a product whose exponents are parameters, each of which is a node
_SAME = 1e-12  # relative: two expressions' values, or exponents that add up to one


class Assumption(NamedTuple):
    """A condition under which a rewritten term is valid.

    With `is_everywhere`, `expression` must never be negative. Otherwise it must be positive
    somewhere.
    """

    expression: Expression
    is_everywhere: bool


@dataclass(frozen=True)
class _Product:
    """prod(above) / prod(below) * prod(base^exponent), where only the bases hold own variables."""

    above: tuple[Expression, ...] = ()
    below: tuple[Expression, ...] = ()
    powers: tuple[tuple[Expression, Exponent], ...] = ()
    split: tuple[Expression, ...] = ()  # bases that were typed under one power with others

    def __mul__(self, other: _Product) -> _Product:
        return _Product(*map(add, vars(self).values(), vars(other).values()))

    @property
    def inverse(self) -> _Product:
        return _Product(
            self.below, self.above, tuple((base, -p) for base, p in self.powers), self.split
        )

    @property
    def has_numbers(self) -> bool:
        """Whether all exponents are numbers."""
        return not any(isinstance(p, cp.Expression) for _, p in self.powers)

    def weighted(self, term: Expression) -> Expression:
        return reduce(lambda top, bottom: top / bottom, self.below, _times(term, *self.above))


def rewritten_to_dcp(
    part: Expression | Constraint, assumed: list[Assumption]
) -> Expression | Constraint:
    """Rewrite `part` to DCP form, or return it unchanged if no rule applies.

    The conditions that the rewriting relies on are appended to `assumed`.
    """
    if isinstance(part, cp.Constraint):
        return _in_arguments(part, assumed) if type(part) is atoms.INEQUALITY else part
    if degree(part) <= 2:
        return part
    if is_weighted_sum(part):
        weights = [] if type(part) in atoms.LINEAR else [a for a in part.args if not degree(a)]
        return part if any(map(uses_aggregate, weights)) else _in_arguments(part, assumed)
    if type(part) is atoms.MATMUL and all(arg.ndim == 1 for arg in part.args):
        found = _term(cp.multiply(*part.args), assumed)
        return part if found is None else cp.sum(found)
    found = None if part.is_dcp() else _term(part, assumed)
    if found is None:
        return part
    return found if found.shape == part.shape else cp.broadcast_to(found, part.shape)


def _in_arguments(
    part: Expression | Constraint, assumed: list[Assumption]
) -> Expression | Constraint:
    args = [rewritten_to_dcp(arg, assumed) for arg in part.args]
    is_same = all(new is old for new, old in zip(args, part.args, strict=True))
    return part if is_same else atoms.with_args(part, args)


def _term(expression: Expression, assumed: list[Assumption]) -> Expression | None:
    product = _factors(expression)
    if any(map(uses_aggregate, product.above + product.below)):
        return None
    bases, exponents = zip(*product.powers, strict=True)
    found = None
    if not product.has_numbers:
        found = _product_of_powers(bases, exponents)
    elif exponents == (1, 1):
        found = _times_logarithm(bases[0], bases[1], assumed)
        found = _times_logarithm(bases[1], bases[0], assumed) if found is None else found
    elif any(map(uses_aggregate, bases)):
        return None
    elif exponents == (-1,) and degree(bases[0]) == 1:
        found = cp.inv_pos(bases[0])
        assumed.append(Assumption(bases[0], False))
    elif exponents == (0.5,) and degree(bases[0]) == 2:
        found = _norm(bases[0])
    elif len(bases) == 1 and not bases[0].shape:
        found = _constant_elasticity(bases[0], exponents[0])
    elif len(bases) > 1 and min(exponents) > 0 and sum(exponents) <= 1 + _SAME:
        found = _geometric_mean(bases, exponents) if all(degree(u) == 1 for u in bases) else None
    if found is None:
        return None
    assumed += [Assumption(base, True) for base in product.split]
    return product.weighted(found)


def _factors(expression: Expression) -> _Product:
    kind, args = type(expression), expression.args
    if not degree(expression):
        return _Product(above=(expression,))
    if kind in atoms.BROADCASTS:
        return _factors(args[0])
    if kind is atoms.NEGATE:
        return _Product(above=(cp.Constant(-1.0),)) * _factors(args[0])
    if kind is atom_types.multiply:
        return _factors(args[0]) * _factors(args[1])
    if kind is atoms.DIVIDE:
        return _factors(args[0]) * _factors(args[1]).inverse
    if kind is atom_types.Prod and args[0].ndim == 1:
        return _Product(powers=_entries(args[0]))
    if has_variable_exponent(expression):
        return _Product(powers=((args[0], expression.p),))
    if given := atoms.log_power(expression):
        return _Product(powers=((given.base, given.exponent),))
    if (power := atoms.exponent(expression)) is None:
        return _Product(powers=((expression, 1.0),))
    inner = _factors(args[0])
    is_split = len(inner.powers) > 1 and not inner.above + inner.below
    if not is_split or _is_same(inner.powers[0][0], inner.powers[1][0]):  # sqrt(u * u) is |u|
        return _Product(powers=((args[0], power),))
    # A root of a product is defined where two factors are negative, and a product of roots is not.
    split = tuple(base for base, p in inner.powers if isinstance(p, float) and p % 1 == 0)
    powers = tuple((base, p * power) for base, p in inner.powers)
    return _Product(powers=powers, split=inner.split + split)


def _entries(vector: Expression) -> tuple[tuple[Expression, Exponent], ...]:
    base, exponents, power = vector, np.ones(vector.size), atoms.log_power(vector)
    if (fixed := atoms.exponent(vector)) is not None:
        base, exponents = vector.args[0], fixed * exponents
    elif power and power.base.shape == vector.shape:
        if power.exponent.parameters():
            given = cp.multiply(exponents, power.exponent)
            return tuple((power.base[k], given[k]) for k in range(vector.size))
        base, exponents = power.base, atoms.dense(power.exponent.value) * exponents
    return tuple((base[k], float(p)) for k, p in enumerate(exponents) if p)


def _times_logarithm(
    u: Expression, factor: Expression, assumed: list[Assumption]
) -> Expression | None:
    """u * factor, if the factor is a logarithm of u, or a sum with one."""
    if degree(u) != 1 or uses_aggregate(u):
        return None
    if type(factor) is atoms.ADD:
        pairs = [(cp.multiply(u, term), term) for term in factor.args]
        found = [
            (plain, _term(plain, assumed) if degree(term) > 1 else None) for plain, term in pairs
        ]
        if all(new is None for _, new in found):
            return None
        return atoms.ADD([plain if new is None else new for plain, new in found])
    if type(factor) is not atom_types.log or uses_aggregate(factor):
        return None
    if not (ratio := _factors(factor.args[0])).has_numbers:
        return None
    tops, bottoms = ([base for base, p in ratio.powers if p == side] for side in (1, -1))
    if len(tops) + len(bottoms) < len(ratio.powers) or any(degree(w) > 1 for w in tops + bottoms):
        return None
    if len(tops) == 1 >= len(bottoms) and _is_same(u, tops[0]):
        found = _relative_entropy(u, ratio.above, (*ratio.below, *bottoms))
    elif len(bottoms) == 1 >= len(tops) and _is_same(u, bottoms[0]):
        found = -_relative_entropy(u, ratio.below, (*ratio.above, *tops))
    else:
        return None
    assumed += [Assumption(u, True)] if tops and bottoms else []  # a ratio of negatives is positive
    return found


def _relative_entropy(
    u: Expression, above: tuple[Expression, ...], below: tuple[Expression, ...]
) -> Expression:
    """u log(u prod(above) / prod(below))."""
    top = _times(u, *above)
    return _Product(below=above).weighted(
        cp.rel_entr(top, _times(*below)) if below else -cp.entr(top)
    )


def _geometric_mean(bases: tuple[Expression, ...], exponents: tuple[float, ...]) -> Expression:
    """Decreasing returns are constant ones with a further input that is fixed."""
    shape, rest = np.broadcast_shapes(*(u.shape for u in bases)), 1 - sum(exponents)
    inputs = [*bases, *([cp.Constant(1.0)] if rest > _SAME else [])]
    weights = [*exponents, rest][: len(inputs)]
    if not shape:
        return cp.geo_mean(cp.hstack(inputs), weights, approx=False)
    rows = [cp.vec(cp.multiply(np.ones(shape), u), order="C") for u in inputs]
    return cp.reshape(cp.geo_mean(cp.vstack(rows), weights, approx=False, axis=0), shape, order="C")


def _product_of_powers(
    bases: tuple[Expression, ...], exponents: tuple[Exponent, ...]
) -> Expression | None:
    is_plain = all(not u.shape and degree(u) == 1 and not uses_aggregate(u) for u in bases)
    if not (is_plain and 1 < len(bases) <= _MOST_FACTORS) or any(map(np.shape, exponents)):
        return None
    return atoms.ProductOfPowers(cp.hstack(bases), cp.hstack(exponents))


def _constant_elasticity(total: Expression, outer: float) -> Expression | None:
    """(w @ u^r)^q is pnorm(w^(1/r) u, r)^(r q)."""
    terms = _summands(total)
    if not all(t.has_numbers and len(t.powers) == 1 for t in terms):
        return None
    inner, *others = {t.powers[0][1] for t in terms}
    weights = [t.weighted(cp.Constant(1.0)) for t in terms]
    is_affine = all(degree(t.powers[0][0]) == 1 for t in terms)
    if others or inner >= 1 or not (is_affine and 0 < inner * outer <= 1 + _SAME):
        return None
    scaled = [
        cp.vec(cp.multiply(cp.power(w, 1 / inner, approx=False), t.powers[0][0]), order="C")
        for w, t in zip(weights, terms, strict=True)
    ]
    mean = cp.pnorm(cp.hstack(scaled), inner, approx=False)
    return mean if inner * outer > 1 - _SAME else cp.power(mean, inner * outer, approx=False)


def _summands(total: Expression) -> list[_Product]:
    """The terms of a scalar sum. Each term stands for the sum of its entries."""
    if type(total) is atoms.ADD:
        return [term for arg in total.args for term in _summands(arg)]
    if type(total) is atoms.MATMUL and all(arg.ndim == 1 for arg in total.args):
        return [_factors(cp.multiply(*total.args))]
    is_whole = type(total) is atom_types.Sum and type(total.args[0]) is not atoms.ADD
    return [_factors(total.args[0] if is_whole else total)]


def _norm(quadratic: Expression) -> Expression:
    if type(quadratic) is atom_types.quad_over_lin and not quadratic.shape:
        return cp.norm(cp.vec(quadratic.args[0], order="C")) / cp.sqrt(quadratic.args[1])
    return atoms.RootOfSquares(quadratic)


def _times(*factors: Expression) -> Expression:
    return reduce(atom_types.multiply, factors)


def _is_same(first: Expression, second: Expression) -> bool:
    """Whether two expressions have equal values at a random point.

    Identity would not do, as `x[0]` is a new object each time that it is typed.
    """
    if first is second or first.shape != second.shape:
        return first is second
    random, translate = np.random.default_rng(0), Translator(guards=False)
    leaves = [leaf for e in (first, second) for leaf in (*e.variables(), *e.parameters())]
    scope = Scope({key(leaf): random.uniform(1, 2, (1, leaf.size)) for leaf in leaves})
    return bool(np.allclose(scope(translate(first)), scope(translate(second)), _SAME, 0))
