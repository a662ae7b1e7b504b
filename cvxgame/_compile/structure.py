"""How an expression depends on an agent's own variables."""

from __future__ import annotations

import math

import cvxpy as cp

from cvxgame._compile.graph import FUNCTIONS
from cvxgame._compile.translate import PRODUCTS, exponent, is_linear, is_squared_norm, kind
from cvxgame._symbols import Expression, Shared

_SMOOTH = {*FUNCTIONS, *PRODUCTS} - {"abs", "sign"} | {
    "DivExpression", "GeoMean", "MatrixFrac", "Power", "Prod", "QuadForm", "cumprod", "entr",
    "huber", "kl_div", "log_det", "log_sum_exp", "quad_over_lin", "rel_entr", "tr_inv", "xexp",
}  # fmt: skip


def degree(expression: Expression, shared_too: bool = False) -> float:
    """The degree as a polynomial in the own variables, infinite for any other function."""
    if isinstance(expression, cp.Variable):
        return 1 if shared_too or not isinstance(expression, Shared) else 0
    if is_squared_norm(expression):
        return 2 * degree(expression.args[0].args[0], shared_too)
    degrees = [degree(arg, shared_too) for arg in expression.args]
    if not any(degrees):
        return 0
    name = kind(expression)
    if is_linear(expression):
        return max(degrees)
    if name in PRODUCTS:
        return sum(degrees)
    if name == "DivExpression" and not degrees[1]:
        return degrees[0]
    if name in ("quad_over_lin", "QuadForm") and not degrees[1]:
        return 2 * degrees[0]
    power = exponent(expression)
    return power * degrees[0] if power in (1, 2) and power is not None else math.inf


def is_weighted_sum(atom: Expression) -> bool:
    """Whether the atom is linear in those arguments that hold own variables."""
    if is_linear(atom) or exponent(atom) == 1:
        return True
    if kind(atom) == "DivExpression":
        return not degree(atom.args[1])
    return kind(atom) in PRODUCTS and not all(degree(arg) for arg in atom.args)


def has_product(expression: Expression) -> bool:
    """Whether own variables are multiplied with each other anywhere in the expression."""
    here = kind(expression) in PRODUCTS and not is_weighted_sum(expression)
    return here or any(has_product(arg) for arg in expression.args)


def is_square(atom: Expression) -> bool:
    return exponent(atom) == 2 or (kind(atom) == "quad_over_lin" and not degree(atom.args[1]))


def uses_aggregate(expression: Expression) -> bool:
    return any(isinstance(variable, Shared) for variable in expression.variables())


def is_smooth(expression: Expression) -> bool:
    """Whether the expression is continuously differentiable wherever own variables enter."""
    if degree(expression) <= 2:
        return True
    if not (is_linear(expression) or kind(expression) in _SMOOTH):
        return False
    args = list(expression.args)
    flat_at_zero = is_square(expression) or kind(expression) == "huber"
    if (flat_at_zero or (exponent(expression) or 0) > 1) and _has_kink_at_zero(args[0]):
        args = [*args[0].args, *args[1:]]
    return all(is_smooth(arg) for arg in args)


def pieces(low: Expression, high: Expression) -> list[Expression]:
    """Expressions that are all at most zero just when `low <= high`.

    A bound on a maximum is a bound on each piece, which needs no further variable. So
    `abs(x) <= 1` stays a box, and a ramp limit stays two rows.
    """
    below, above = kind(low), kind(high)
    if degree(low) > 1 and degree(high) <= 1:
        entrywise = below in ("abs", "maximum")
        if entrywise or (below in ("norm_inf", "max") and low.size == 1 == high.size):
            if below in ("max", "maximum"):
                return [piece for arg in low.args for piece in pieces(arg, high)]
            if degree(low.args[0]) <= 1:
                return [low.args[0] - high, -low.args[0] - high]
    is_least = above == "minimum" or (above == "min" and low.size == 1 == high.size)
    if is_least and degree(high) > 1 and degree(low) <= 1:
        return [piece for arg in high.args for piece in pieces(low, arg)]
    return [low - high]


def _has_kink_at_zero(atom: Expression) -> bool:
    if kind(atom) in ("maximum", "minimum"):
        return len(atom.args) == 2 and any(arg.is_zero() for arg in atom.args)
    return kind(atom) in ("abs", "Pnorm")
