"""The moves that an agent's equalities leave it. Only along those must its cost be convex."""

from collections.abc import Sequence

import numpy as np

from cvxgame._base.arrays import ROUNDING, Array, Matrices, Pattern, finite
from cvxgame._base.sets import Sets
from cvxgame._solvers.convexity import curves_down

_MOST_DENSE = 1_000  # variables, whose dense matrices take a fraction of a second
_AT_ONCE = 2_000_000  # entries of those


def curves_down_within(terms: Sequence[Matrices], sets: Sets) -> Array:
    """For each agent, whether the sum of the terms curves down along some move that it can make."""
    found = curves_down(terms)
    if not (found.any() and is_confined(sets)):
        return found
    count = max(len(part) for part in (found, sets.matrix.values, sets.lower, sets.upper))
    found = np.broadcast_to(found, count).copy()
    suspects, most = np.flatnonzero(found), max(_AT_ONCE // sets.matrix.shape[1] ** 2, 1)
    for who in np.split(suspects, np.arange(most, len(suspects), most)):
        basis = tangents(sets.of_agents(who))
        found[who] = curves_down([along(basis, term.of_agents(who), basis) for term in terms])
    return found


def is_confined(sets: Sets) -> bool:
    has_equalities = sets.cones.zero or (sets.lower == sets.upper).any()
    return bool(has_equalities and sets.matrix.shape[1] <= _MOST_DENSE)


def tangents(sets: Sets) -> Array:
    """For each agent, the projector on those moves."""
    is_free = (sets.lower < sets.upper)[:, None, :]
    rows = finite(sets.matrix.of_rows(np.arange(sets.cones.zero)).dense()) * is_free
    norms = np.linalg.norm(rows, axis=2, keepdims=True)
    rows = rows / np.where(norms > 0, norms, 1.0)
    projector = np.eye(rows.shape[2]) * is_free - np.linalg.pinv(rows, rtol=ROUNDING) @ rows
    return np.asarray(projector * (np.abs(projector) > ROUNDING))


def along(left: Array, term: Matrices, right: Array | None = None) -> Matrices:
    """The product, with zero where its terms cancel."""
    middle = finite(term.dense())
    right = np.eye(term.shape[1]) if right is None else right
    product, gross = left @ middle @ right, np.abs(left) @ np.abs(middle) @ np.abs(right)
    product *= np.abs(product) > ROUNDING * gross
    rows, cols = np.nonzero(product.any(axis=0))
    return Matrices(Pattern(rows, cols, product.shape[1:]), product[:, rows, cols])
