"""Atoms in forms whose cones CVXPY gets exactly right, with the domains that cvxgame gives them."""

from fractions import Fraction
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array
from cvxgame._model import atom_types, atoms
from cvxgame._model.substitution import Substitution, is_fixed
from cvxgame._model.symbols import Constraint, Expression
from cvxgame._problems.expansion import flat

# Up to this numerator and denominator, a few second-order cones state a power exactly. More
# solvers have those than have power cones.
_SIMPLE_FRACTION = 8


def exact_power(base: Expression, exponent: float) -> Expression:
    """CVXPY's default would round the exponent, and keep a sixth power's base from below zero."""
    if exponent == 0:  # whose cone has the wrong shape
        return cp.Constant(np.ones(base.shape))
    fraction = Fraction(exponent).limit_denominator(_SIMPLE_FRACTION)
    is_simple = float(fraction) == exponent and abs(fraction.numerator) <= _SIMPLE_FRACTION
    if exponent > 0 and exponent % 2 == 0 and np.log2(exponent) % 1:
        base = base if base.is_nonneg() else cp.abs(base)
    return cp.power(base, exponent, approx=is_simple)


def entrywise_power(base: Expression, exponents: Array) -> Expression:
    """A flat base, with one exponent for each entry."""
    distinct = np.unique(exponents)
    if len(distinct) == 1:
        return exact_power(base, float(distinct[0]))
    groups = [np.flatnonzero(exponents == exponent) for exponent in distinct]
    powers = [exact_power(base[at], float(p)) for at, p in zip(groups, distinct, strict=True)]
    back = sp.eye_array(base.size, format="csc")[:, np.concatenate(groups)]
    return back @ cp.hstack(powers)


class ExactCones(Substitution):
    def _rebuilt(self, part: Expression | Constraint) -> Any:
        power = atoms.log_power(part)
        if power and power.is_plain and is_fixed(power.exponent):
            exponents = np.broadcast_to(atoms.dense(power.exponent.value), part.shape).ravel()
            found = entrywise_power(flat(self(power.base)), exponents)
            return found if part.ndim == 1 else cp.reshape(found, part.shape, order="C")
        found = super()._rebuilt(part)
        if type(found) is atom_types.PowerApprox and atoms.exponent(found) not in (
            None,
            -1,
            0.5,
            1,
            2,
        ):
            return exact_power(found.args[0], float(found.p.value))
        if type(found) in (
            atom_types.real,
            atom_types.imag,
        ):  # CVXPY takes these only beside complex numbers
            return found.args[0] if type(found) is atom_types.real else 0 * found.args[0]
        return atoms.with_args(found, found.args) if atoms.loses_dimensions(found) else found
