"""Costs and constraints within CVXPY's DCP rules.

What follows the rules stays as it was typed. The rest is multiplied out, and its quadratic part is
written as a sum of squares.
"""

from collections.abc import Callable, Sequence

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxgame._base.arrays import Array, Sparse
from cvxgame._model import atoms
from cvxgame._model.describe import Describer
from cvxgame._model.symbols import Constraint, Expression
from cvxgame._problems.exact import ExactCones
from cvxgame._problems.expansion import Expansion, Layout, flat
from cvxgame._problems.spellings import NoConvexForm, not_disciplined

Rewrite = Callable[[Expression], Expression]

_ROUNDING = 1e-10  # an eigenvalue this small, relative to the terms that make it up, is zero


def summands(expression: Expression) -> list[Expression]:
    return list(expression.args) if type(expression) is atoms.ADD else [expression]


def total(terms: Sequence[Expression]) -> Expression:
    """One flat sum. Python's `sum` would copy it for each term."""
    scalars = [term if term.shape == () else cp.sum(term) for term in terms]
    return atoms.ADD(scalars) if len(scalars) > 1 else scalars[0] if scalars else cp.Constant(0.0)


def convex_sum(
    terms: Sequence[Expression], rewrite: Callable[[Sequence[Expression]], list[Expression]]
) -> Expression:
    """`rewrite` gets the terms that break the rules, or all if those alone are not convex."""
    typed = [ExactCones()(term) for term in terms]
    kept = [term for term in typed if term.is_convex()]
    others = [term for term, exact in zip(terms, typed, strict=True) if not exact.is_convex()]
    try:
        return total(kept + rewrite(others))
    except NoConvexForm:
        if not kept:
            raise
    return total(rewrite(terms))


def convex_form(expression: Expression, freeze: Rewrite) -> Expression:
    """A scalar in DCP form. `freeze` puts numbers for the parameters in rewritten terms."""

    def rewrite(terms: Sequence[Expression]) -> list[Expression]:
        if not terms:
            return []
        expansion = Expansion(Layout(expression.variables()))
        for term in terms:
            expansion.add(freeze(term))
        return convex_terms(expansion)

    return convex_sum(summands(expression), rewrite)


def convex_constraint(constraint: Constraint, freeze: Rewrite) -> Constraint:
    if (exact := ExactCones()(constraint)).is_dcp():
        return exact
    if (exact := ExactCones()(freeze(constraint))).is_dcp():
        return exact
    if type(constraint) not in atoms.COMPARISONS or type(constraint) in atoms.EQUALITIES:
        raise not_disciplined(constraint)
    excess = atoms.excess_expression(constraint)
    if excess.shape == ():
        return convex_form(excess, freeze) <= 0
    rows = [convex_form(flat(excess)[entry], freeze) for entry in range(excess.size)]
    return cp.reshape(cp.hstack(rows), excess.shape, order="C") <= 0


def convex_terms(expansion: Expansion) -> list[Expression]:
    for product in expansion.products:
        raise not_disciplined(product.origin)
    z = expansion.layout.vector
    found = [weighted(weights, atom) for atom, weights in expansion.atoms.items()]
    found += squares(expansion.quadratic, expansion.gross, z, expansion.quadratic_terms)
    found += [expansion.linear @ z] if expansion.linear.any() else []
    return found + ([cp.Constant(expansion.constant)] if expansion.constant else [])


def weighted(weights: Array, atom: Expression) -> Expression:
    """sum(weights * atom), if that is convex."""
    power = atoms.log_power(atom)
    if power and power.is_plain:  # its entries may differ in curvature
        exponents = np.broadcast_to(atoms.dense(power.exponent.value), atom.shape).ravel()
        groups = [np.flatnonzero(exponents == p) for p in np.unique(exponents)]
        base, weights = flat(power.base), weights.ravel()
        powers = [cp.power(base[at], exponents[at[0]], approx=False) for at in groups]
        return total([weighted(weights[at], p) for at, p in zip(groups, powers, strict=True)])
    exact = ExactCones()(atom)
    term = weights * exact if atom.shape == () else cp.sum(cp.multiply(weights, exact))
    if not term.is_convex():
        raise not_disciplined(atom)
    return term


def squares(
    matrix: Sparse, gross: Array, z: Expression, origins: Sequence[Expression]
) -> list[Expression]:
    """z'(matrix)z as a sum of squares. `gross` is the size of the terms in its diagonal."""
    if not matrix.count_nonzero():
        return []
    sizes = np.where(gross > 0, gross, abs(matrix).sum(axis=1))
    unit = np.sqrt(np.where(sizes > 0, sizes, 1.0))
    scaled = sp.csr_array(sp.diags_array(1 / unit) @ matrix @ sp.diags_array(1 / unit))
    labels = connected_components(scaled, directed=False)[1]
    sizes, order = np.bincount(labels)[labels], np.argsort(labels, kind="stable")
    values, vectors = [], []
    for size in np.unique(sizes):  # all blocks of one size at once
        tied = order[sizes[order] == size].reshape(-1, size)
        rows, cols = (part.ravel() for part in np.broadcast_arrays(tied[:, :, None], tied[:, None]))
        found, directions = np.linalg.eigh(np.reshape(scaled[rows, cols], (-1, size, size)))
        values.append(found.ravel())
        parts = (directions.swapaxes(1, 2).ravel(), cols, size * np.arange(tied.size + 1))
        vectors.append(sp.csr_array(parts, (tied.size, len(unit))))
    eigenvalues = np.concatenate(values)
    if eigenvalues.min() < -_ROUNDING:
        say = Describer(origins)
        named = " and ".join(f"`{text}`" for text in list(dict.fromkeys(map(say, origins)))[:3])
        raise NoConvexForm(f"the quadratic in {named} is not convex. Check its signs.")
    kept = np.flatnonzero(eigenvalues > _ROUNDING)
    root = sp.diags_array(np.sqrt(eigenvalues[kept])) @ sp.vstack(vectors, format="csr")[kept]
    return [cp.sum_squares((root @ sp.diags_array(unit)) @ z)] if kept.size else []
