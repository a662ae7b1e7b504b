"""Prove that the coupling constraints are infeasible, by a Farkas certificate.

The certificate is a vector of tolls lambda with lambda'(A y - b) > 0 for all y in the agents' sets.
An *escape* is the agents' attempt to minimize that toll payment, whatever their own costs.
"""

import numpy as np

from cvxgame._agents.oracle import AgentOracle
from cvxgame._agents.residual import Iterate
from cvxgame._agents.responder import Unsolved
from cvxgame._agents.solver import BatchSolver
from cvxgame._base.arrays import Array, largest
from cvxgame._base.errors import InfeasibleError
from cvxgame._compile.model import Instance

_RADIUS = 1e4  # strategy sizes within which infeasibility is shown
_MOST_TRIES, _MOST_ROWS = 150, 1_000  # each try is a pass, and a dense fit over all rows
_NOISE, _MET = 1e-9, 1e-8  # relative: a solver's error, and a violation that it may explain
_KEPT = 1e-2  # of the violation: what the best escape must leave, or it may only be cut short
_BLAMED = 1e-3  # of the largest toll: a row with less is not named
_PERCENT = 100


def unmet_coupling(instance: Instance, weights: Array, least: float) -> InfeasibleError:
    """The error for rows whose weighted relative violations add up to `least` or more."""
    text = instance.model.coupling.text_of(np.flatnonzero(weights > _BLAMED * weights.max()))
    return InfeasibleError(
        f"The coupling constraint {text} cannot be met: every choice that the agents' own "
        f"constraints allow misses it, by {_PERCENT * least / weights.sum():.3g}% or more. "
        "Loosen it."
    )


def refuse_infeasible(oracle: AgentOracle, iterate: Iterate, direction: Array) -> Array | None:
    """Try one direction of tolls. If they can be escaped, returns A y - b at the escape."""
    sizes, excess = oracle.row_sizes(iterate.assessment), oracle.excess(iterate.total)
    reach = iterate.assessment.row_reach[oracle.aggregate_size :]
    is_hopeless = (reach == 0) & (np.abs(oracle.instance.admissible(excess)) > _NOISE * sizes)
    direction = oracle.instance.admissible(
        excess * is_hopeless / sizes**2 if is_hopeless.any() else direction
    )
    direction *= np.abs(direction) * sizes > _NOISE * largest(direction * sizes)
    shortfall = float(direction @ excess)
    if not shortfall > 0:
        return None
    distance = shortfall / (float(np.abs(direction) @ reach) or np.inf)
    weight = (_RADIUS * max(distance, 1.0)) ** 2 * oracle.instance.model.size / shortfall
    oracle.count_pass()
    try:
        escape = oracle.excess(oracle.executor.total(BatchSolver.escape, weight * direction).total)
    except Unsolved:
        return None
    least, weights = float(direction @ escape), np.abs(direction) * sizes
    # A solver's error grows with the distance gone, which is large where tolls are next to nothing.
    gone = max(largest(escape / np.maximum(reach, sizes)), 1.0)
    noise = _NOISE * gone * float(np.abs(direction) @ np.maximum(reach, sizes))
    if max(_KEPT * shortfall, noise) < least <= shortfall + noise:
        raise unmet_coupling(oracle.instance, weights, least)
    return escape


def search_infeasible(oracle: AgentOracle, iterate: Iterate) -> None:
    """Look for such tolls. The least violation among mixes of past escapes is the next try."""
    from scipy.optimize import nnls

    sizes = oracle.row_sizes(iterate.assessment)
    if not 0 < len(sizes) <= _MOST_ROWS:
        return
    units = np.maximum(sizes, iterate.assessment.row_reach[oracle.aggregate_size :])
    points = [oracle.excess(iterate.total) / units]
    slacks = np.eye(len(units))[:, ~oracle.instance.is_equality]
    for _ in range(_MOST_TRIES):
        # The last row asks that the shares of the mix add up to one.
        columns = np.block([[np.array(points).T, slacks], [np.ones(len(points)), 0 * slacks[0]]])
        columns /= np.linalg.norm(columns, axis=0)
        try:
            shares = nnls(columns, np.r_[0 * units, 1.0])[0]
        except RuntimeError:
            return
        violation = columns[:-1] @ shares
        if largest(violation) < _MET:
            return
        escape = refuse_infeasible(oracle, iterate, violation / units)
        if escape is None:
            return
        points.append(escape / units)
