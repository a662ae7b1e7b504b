"""Exact constants of any quadratic game: with rivals, several aggregates or a conduct.

The pseudo-gradient has the constant Jacobian diag(H_i) + D B, where D holds the marginal costs'
Jacobians in the stacked aggregate, and B what the agents add to it.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import ArpackError, LinearOperator, aslinearoperator, eigsh

from cvxgame._analysis.constants import SPECTRUM, Constants, exact_constants
from cvxgame._analysis.facts import Facts
from cvxgame._analysis.members import snapped
from cvxgame._base.arrays import ROUNDING, largest
from cvxgame._compile.batch import AgentBatch

_MOST_DENSE = 1_000  # variables, whose dense spectrum takes a fraction of a second
_MOST_VARIABLES = 200_000  # on which Lanczos's method takes some seconds
_MOST_RESTARTS = 500  # of that method


def quadratic_constants(facts: Facts, strategic: bool) -> Constants | None:
    """None unless the game is quadratic, and small enough for its spectrum to be found."""
    if not facts.is_quadratic:
        return None
    # The formula for kinds of agents needs all of them to depend on all shared variables.
    has_windows = any(member.batch.has_windows for member in facts.members)
    if not has_windows and (found := exact_constants(facts, strategic)) is not None:
        return found
    size = sum(member.count * len(member.entries) for member in facts.members)
    if not 0 < size <= _MOST_VARIABLES:
        return None
    jacobian = _jacobian(facts, strategic)
    probe = np.random.default_rng(0).normal(size=size)
    forward, back = jacobian @ probe, jacobian.T @ probe
    if not np.isfinite(forward).all():
        return None
    try:
        norm = float(np.sqrt(_largest_eigenvalue(jacobian.T @ jacobian)))
        # The shift makes the wanted eigenvalue large, as Lanczos's accuracy is relative.
        shifted = aslinearoperator(sp.eye_array(size)) * (2 * norm) - (jacobian + jacobian.T) * 0.5
        least = 2 * norm - _largest_eigenvalue(shifted) if norm else 0.0
    except ArpackError:
        return None
    is_symmetric = largest(forward - back) <= ROUNDING * largest(forward)
    return Constants(snapped(least, norm), norm, is_symmetric, True, SPECTRUM)


def _jacobian(facts: Facts, strategic: bool) -> LinearOperator:
    own, observed, added = [], [], []
    for member in facts.members:
        agents, marginal = AgentBatch(member.batch), member.program.marginal(strategic)
        places, width = agents.in_aggregate, member.program.y.size
        kept = (width * np.arange(agents.count)[:, None] + member.entries).ravel()
        blocks = marginal.in_own.at(agents.scope).tiled(agents.count, down=True, across=True)
        own.append(sp.csr_array(blocks)[kept][:, kept])
        observed.append(
            sp.csc_array(places.side_by_side(marginal.in_aggregate.at(agents.scope).T))[:, kept]
        )
        added.append(sp.csc_array(places.side_by_side(agents.effect_matrix))[:, kept])
    sides = (sp.block_diag(own, format="csr"), sp.hstack(observed).T, sp.hstack(added))
    blocks, slopes, effects = map(aslinearoperator, sides)
    return blocks + slopes @ effects


def _largest_eigenvalue(symmetric: LinearOperator) -> float:
    if (size := symmetric.shape[0]) <= _MOST_DENSE:
        return float(np.linalg.eigvalsh(symmetric @ np.eye(size))[-1])
    start = np.random.default_rng(0).normal(size=size)
    return float(eigsh(symmetric, 1, which="LA", v0=start, maxiter=_MOST_RESTARTS)[0][0])
