"""CVXPY's atoms and constraints, sorted by what they do.

Each is matched by its exact class, as in `type(atom) in LINEAR`. A subclass, or another class of
the same name, may mean something else.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array
from cvxgame._model import atom_types, internals
from cvxgame._model.internals import Elementwise, Equality, Inequality, indicator, wraps
from cvxgame._model.symbols import Constraint, Expression

ADD, NEGATE = atom_types.AddExpression, atom_types.NegExpression
DIVIDE, MATMUL = atom_types.DivExpression, atom_types.MulExpression
INDICATOR, SUPPORT_FUNCTION, NONNEG_WRAP = indicator, atom_types.SuppFuncAtom, wraps.nonneg_wrap
HUBER, PERSPECTIVE = atom_types.huber, atom_types.perspective
HOLDERS = (PERSPECTIVE, SUPPORT_FUNCTION, INDICATOR)  # of parts besides their arguments
INDEXING = (atom_types.index, atom_types.special_index)
STACKS = (atom_types.Concatenate, atom_types.Hstack, atom_types.Vstack)
BROADCASTS = (atom_types.Promote, atom_types.broadcast_to)
SIGN_WRAPS = (wraps.nonneg_wrap, wraps.nonpos_wrap)
WRAPS = (
    atom_types.conj, atom_types.real, wraps.hermitian_wrap, wraps.nonneg_wrap, wraps.nonpos_wrap,
    wraps.nsd_wrap, wraps.psd_wrap, wraps.skew_symmetric_wrap, wraps.symmetric_wrap,
)  # fmt: skip
# Each entry of the result is an entry of an argument, or zero.
REARRANGEMENTS = (
    *INDEXING, *BROADCASTS, *WRAPS, *STACKS, atom_types.diag_mat, atom_types.diag_vec,
    atom_types.reshape, atom_types.transpose, atom_types.upper_tri,
)  # fmt: skip
LINEAR = (
    *REARRANGEMENTS,
    ADD,
    NEGATE,
    atom_types.Sum,
    atom_types.Trace,
    atom_types.cumsum,
    atom_types.imag,
)  # in all arguments
PRODUCTS = (
    atom_types.multiply,
    MATMUL,
    atom_types.kron,
    atom_types.conv,
    atom_types.convolve,
)  # linear in each of two
POWERS = (atom_types.Power, atom_types.PowerApprox)
PNORMS = (atom_types.Pnorm, atom_types.PnormApprox)
GEO_MEANS = (atom_types.GeoMean, atom_types.GeoMeanApprox)

INEQUALITY, EQUALITY = Inequality, Equality
EQUALITIES = (Equality, cp.Zero)
COMPARISONS = (*EQUALITIES, Inequality, cp.NonPos, cp.NonNeg)
POWER_CONES = (cp.PowCone3D, cp.PowCone3DApprox)
CONES = (cp.SOC, cp.PSD, cp.ExpCone, *POWER_CONES, cp.PowConeND)
LOGARITHMIC = (
    atom_types.entr,
    atom_types.kl_div,
    atom_types.log,
    atom_types.log1p,
    atom_types.rel_entr,
)


class RootOfSquares(Elementwise):  # type: ignore[misc]
    """The square root of a quadratic that is a sum of squares, which is a norm."""

    def numeric(self, values: list[Array]) -> Array:
        return np.asarray(np.sqrt(np.maximum(values[0], 0.0)))

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def is_atom_convex(self) -> bool:
        return True

    def is_atom_concave(self) -> bool:
        return False

    def is_incr(self, idx: int) -> bool:
        return True

    def is_decr(self, idx: int) -> bool:
        return False

    def _grad(self, values: list[Array]) -> list[None]:
        return [None]


class ProductOfPowers(internals.Atom):  # type: ignore[misc]
    """prod(u ** p) of two vectors. It is concave if p >= 0 and sum(p) <= 1, which data decide."""

    def numeric(self, values: list[Array]) -> Array:
        return np.asarray(np.prod(np.maximum(values[0], 0.0) ** values[1]))

    def shape_from_args(self) -> tuple[int, ...]:
        return ()

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def is_atom_convex(self) -> bool:
        return False

    def is_atom_concave(self) -> bool:
        return True

    def is_incr(self, idx: int) -> bool:
        return idx == 0

    def is_decr(self, idx: int) -> bool:
        return False

    def _domain(self) -> list[Constraint]:
        return [self.args[0] >= 0]

    def _grad(self, values: list[Array]) -> list[None]:
        return [None, None]


class LogPower(NamedTuple):
    """exp(exponent * log(base)). From `cg.power` it is a plain power, with that domain."""

    base: Expression
    exponent: Expression
    is_plain: bool


def is_elementwise(atom: Expression) -> bool:
    return isinstance(atom, Elementwise) or type(atom) in (ADD, NEGATE, DIVIDE, atom_types.multiply)


def exponent(atom: Expression) -> float | None:
    """The exponent of a power, where it is a fixed number."""
    return float(atom.p.value) if type(atom) in POWERS and isinstance(atom.p, cp.Constant) else None


def is_steep_at_edge(atom: Expression) -> bool:
    """Whether an atom's derivative is infinite at the edge of its domain."""
    if type(atom) in GEO_MEANS:
        return len(atom.w) > 1
    if type(atom) in PNORMS:
        return bool(atom.p < 1)
    return type(atom) in (*LOGARITHMIC, ProductOfPowers) or (exponent(atom) or 1) < 1


def log_power(atom: Expression) -> LogPower | None:
    if type(atom) is atom_types.exp and type(product := atom.args[0]) is atom_types.multiply:
        for logarithm, power in (product.args, product.args[::-1]):
            if type(logarithm) is atom_types.log and not power.variables():
                base = logarithm.args[0]
                is_plain = type(base) is NONNEG_WRAP
                return LogPower(base.args[0] if is_plain else base, power, is_plain)
    return None


def denominators(cost: Expression) -> list[Expression]:
    found = []
    for node in nodes(cost):
        if type(node) is DIVIDE:
            found.append(node.args[1])
        elif (power := log_power(node)) and (power.exponent.value < 0).any():
            found.append(power.base)
    return found


def excess_expression(comparison: Constraint) -> Expression:
    """What must not be positive, or for an equality must be zero."""
    return -comparison.expr if type(comparison) is cp.NonNeg else comparison.expr


def own_domain(atom: Expression) -> list[Constraint]:
    """CVXPY's constraints on the variables in this atom's arguments, apart from those of powers.

    Arithmetic shows the domain of a power: a whole one is a polynomial, as in CVXPY's `.value`.
    """
    if type(atom) is INDICATOR:
        return list(atom.args)
    if type(atom) in POWERS or not isinstance(atom, internals.Atom):
        return []
    return [constraint for constraint in internals.domain(atom) if constraint.variables()]


def parameters(part: Expression | Constraint) -> list[Expression]:
    """CVXPY's own list leaves out those in the argument of a support function."""
    inner = (node for node in nodes(part) if type(node) is cp.Parameter)
    return list(dict.fromkeys([*part.parameters(), *inner]))


def settings(atom: Expression) -> list[Expression]:
    """What an atom takes besides its arguments, and may be a parameter."""
    return [atom.p] if type(atom) in POWERS else [atom.M] if type(atom) is HUBER else []


def with_args(part: Expression | Constraint, args: list[Any]) -> Any:
    """Rebuild an atom or constraint with other arguments. Unlike a `copy`, it gets a new id."""
    if isinstance(part, cp.Constraint):
        return type(part)(*args, *part.get_data()[:-1])
    if type(part) is SUPPORT_FUNCTION:
        return internals.support_function(part)(*args)
    if type(part) is INDICATOR:
        return indicator(args, part.err_tol)
    if loses_dimensions(part):
        return cp.reshape(type(part)(*args, axis=part.axis), part.shape, order="F")
    return part.copy(args)


def loses_dimensions(atom: Expression) -> bool:
    """CVXPY's copies and cones of two norms drop `keepdims`, and so broadcast wrongly."""
    return type(atom) in (atom_types.norm1, atom_types.norm_inf) and bool(atom.keepdims)


def like(arg: Expression, stand_in: Expression) -> Expression:
    """The stand-in, known to be symmetric or not negative if the argument is, as atoms may ask."""
    if arg.ndim == 2 and arg.size > 1 and arg.is_symmetric():
        return wraps.symmetric_wrap(stand_in)
    return wraps.nonneg_wrap(stand_in) if arg.is_nonneg() else stand_in


def nodes(part: Expression | Constraint) -> Iterator[Expression]:
    """Everything in the tree once, parents first."""
    waiting, seen = [part], set()
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            yield node
            waiting += node.args[::-1]


def dense(value: Any) -> Array:
    is_sparse = not isinstance(value, np.ndarray) and sp.issparse(value)
    return np.asarray(value.toarray() if is_sparse else value, dtype=float)
