"""How an expression depends on an agent's own variables."""

import math

import cvxpy as cp
import numpy as np

from cvxgame._compile.rules import FUNCTIONS
from cvxgame._compile.translate import is_squared_norm
from cvxgame._model import atom_types, atoms
from cvxgame._model.atoms import LINEAR, PRODUCTS, exponent
from cvxgame._model.symbols import Expression, Shared

_SMOOTH = {
    *FUNCTIONS, *LINEAR, *PRODUCTS, *atoms.GEO_MEANS, *atoms.POWERS, atoms.DIVIDE,
    atom_types.MatrixFrac, atom_types.Prod, atom_types.QuadForm, atom_types.cumprod,
    atom_types.entr, atoms.HUBER, atom_types.kl_div, atom_types.log_det, atom_types.log_sum_exp,
    atom_types.quad_over_lin, atom_types.rel_entr, atom_types.tr_inv, atom_types.xexp,
    atoms.ProductOfPowers,
} - {atom_types.abs}  # fmt: skip
_EXPONENTIAL = (atom_types.exp, atom_types.log_sum_exp, atom_types.logistic, atom_types.xexp)
SECOND_ORDER_POWERS = (2, 0.5, -1)


def degree(expression: Expression, shared_too: bool = False) -> float:
    """The degree as a polynomial in the own variables, infinite for any other function."""
    if isinstance(expression, cp.Variable):
        return 1 if shared_too or not isinstance(expression, Shared) else 0
    if is_squared_norm(expression):
        return 2 * degree(expression.args[0].args[0], shared_too)
    degrees = [degree(arg, shared_too) for arg in expression.args]
    if not any(degrees) or exponent(expression) == 0:
        return 0
    kind = type(expression)
    if kind in LINEAR:
        return max(degrees)
    if kind in PRODUCTS:
        return sum(degrees)
    if kind is atoms.DIVIDE and not degrees[1]:
        return degrees[0]
    if kind in (atom_types.quad_over_lin, atom_types.QuadForm) and not degrees[1]:
        return 2 * degrees[0]
    power = exponent(expression)
    return power * degrees[0] if power in (1, 2) and power is not None else math.inf


def is_weighted_sum(atom: Expression) -> bool:
    """Whether the atom is linear in those arguments that hold own variables."""
    if type(atom) in LINEAR or exponent(atom) == 1:
        return True
    if type(atom) is atoms.DIVIDE:
        return not degree(atom.args[1])
    return type(atom) in PRODUCTS and not all(degree(arg) for arg in atom.args)


def has_product(expression: Expression) -> bool:
    """Whether own variables are multiplied with each other anywhere in the expression."""
    here = type(expression) in PRODUCTS and not is_weighted_sum(expression)
    return here or any(has_product(arg) for arg in expression.args)


def is_square(atom: Expression) -> bool:
    return exponent(atom) == 2 or (
        type(atom) is atom_types.quad_over_lin and not degree(atom.args[1])
    )


def uses_aggregate(expression: Expression) -> bool:
    return any(isinstance(variable, Shared) for variable in expression.variables())


def is_smooth(expression: Expression) -> bool:
    """Whether the expression is continuously differentiable wherever own variables enter."""
    if degree(expression) <= 2:
        return True
    if type(expression) not in _SMOOTH:
        return False
    args = list(expression.args)
    if flattens_kink(expression):
        args = [*args[0].args, *args[1:]]
    return all(is_smooth(arg) for arg in args)


def flattens_kink(atom: Expression) -> bool:
    """Whether it is flat at zero, where its first argument has a kink, as in `pos(x)**2`."""
    is_flat = is_square(atom) or type(atom) is atoms.HUBER or (exponent(atom) or 0) > 1
    return is_flat and _has_kink_at_zero(atom.args[0])


def has_kinked_price(cost: Expression) -> bool:
    """Whether some function of the aggregate in it, such as a norm, has a kink."""

    def is_bent(atom: Expression) -> bool:
        is_root = 0 < (exponent(atom) or 0) < 1 and degree(atom.args[0], shared_too=True) > 1
        return bool(atom.args) and (is_root or type(atom) not in _SMOOTH)

    return any(map(uses_aggregate, filter(is_bent, atoms.nodes(cost))))


def is_steep(cost: Expression) -> bool:
    """Whether it holds a logarithm, a root or a pole in the own variables."""

    def has_edge(atom: Expression) -> bool:
        if type(atom) is atoms.DIVIDE:
            return degree(atom.args[1]) > 0
        return (atoms.is_steep_at_edge(atom) and degree(atom) > 0) or has_variable_exponent(atom)

    return any(map(has_edge, atoms.nodes(cost)))


def needs_cones(term: Expression) -> bool:
    """Whether a term of a cost, itself no weighted sum, is bounded and not differentiated."""
    if degree(term) <= 2:
        return False
    if uses_aggregate(term):
        return not is_smooth(term)
    if is_square_of_convex(term) or is_plain_huber(term) or not is_smooth(term):
        return True
    return bool(term.is_dcp()) and not any(map(has_variable_exponent, atoms.nodes(term)))


def needs_other_cones(atom: Expression) -> bool:
    """Whether this is a smooth atom that CVXPY writes with exponential or power cones."""
    if type(atom) in atoms.POWERS:
        return exponent(atom) not in (None, *SECOND_ORDER_POWERS)
    return type(atom) in (
        *atoms.LOGARITHMIC,
        *_EXPONENTIAL,
        atom_types.GeoMean,
        atoms.ProductOfPowers,
    )


def has_other_cones(part: Expression) -> bool:
    return any(needs_other_cones(atom) and degree(atom) for atom in atoms.nodes(part))


def bounded_part(cost: Expression) -> Expression:
    """The cost with zero in place of all that is differentiated."""
    if degree(cost) <= 2 or not (is_weighted_sum(cost) or needs_cones(cost)):
        return cp.Constant(np.zeros(cost.shape))
    if not is_weighted_sum(cost):
        return cost
    is_sum = type(cost) in LINEAR
    return atoms.with_args(cost, [bounded_part(a) if is_sum or degree(a) else a for a in cost.args])


def implies_bound(atom: Expression) -> bool:
    """Whether CVXPY holds the base of this power at zero or above, though the formula need not."""
    power = exponent(atom) or 0.0
    return power > 1 and power % 2 != 0 and bool(atom.variables()) and not atom.args[0].is_nonneg()


def is_square_of_convex(term: Expression) -> bool:
    first = term.args[0]
    return is_square(term) and not is_squared_norm(term) and first.is_convex() and first.is_nonneg()


def is_plain_huber(term: Expression) -> bool:
    return type(term) is atoms.HUBER and degree(term.args[0]) == 1


def has_variable_exponent(atom: Expression) -> bool:
    return type(atom) in atoms.POWERS and exponent(atom) is None and degree(atom) > 0


def pieces(low: Expression, high: Expression, shared_too: bool = False) -> list[Expression]:
    """Expressions that are all at most zero just when `low <= high`.

    A bound on a maximum is a bound on each piece, which needs no further variable. So
    `abs(x) <= 1` stays a box, and a ramp limit stays two rows.
    """
    below, above = type(low), type(high)
    is_low_affine, is_high_affine = (degree(side, shared_too) <= 1 for side in (low, high))
    if not is_low_affine and is_high_affine:
        entrywise = below in (atom_types.abs, atom_types.maximum)
        if entrywise or (
            below in (atom_types.norm_inf, atom_types.max) and low.size == 1 == high.size
        ):
            if below in (atom_types.max, atom_types.maximum):
                return [piece for arg in low.args for piece in pieces(arg, high, shared_too)]
            if degree(low.args[0], shared_too) <= 1:
                return [low.args[0] - high, -low.args[0] - high]
    is_least = above is atom_types.minimum or (
        above is atom_types.min and low.size == 1 == high.size
    )
    if is_least and not is_high_affine and is_low_affine:
        return [piece for arg in high.args for piece in pieces(low, arg, shared_too)]
    return [low - high]


def _has_kink_at_zero(atom: Expression) -> bool:
    if type(atom) in (atom_types.maximum, atom_types.minimum):
        return len(atom.args) == 2 and any(arg.is_zero() for arg in atom.args)
    return type(atom) in (atom_types.abs, *atoms.PNORMS)
