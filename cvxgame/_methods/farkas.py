"""Show that the coupling cannot be met: by tolls that agents cannot escape, whatever it costs."""

from __future__ import annotations

import numpy as np

from cvxgame._arrays import Array, largest
from cvxgame._errors import InfeasibleError
from cvxgame._responses.crowd import Crowd, State
from cvxgame._responses.responder import Unsolved

_RADIUS = 1e4  # strategy sizes within which infeasibility is shown
_MOST_TRIES, _MOST_ROWS = 150, 1_000


def refuse_infeasible(crowd: Crowd, state: State, direction: Array) -> Array | None:
    """Try one direction of tolls. If they can be escaped, returns A y - b at the escape."""
    sizes, excess = crowd.row_sizes(state.seen), crowd.excess(state.total)
    reach = state.seen.row_reach[crowd.width :]
    is_hopeless = (reach == 0) & (np.abs(crowd.admissible(excess)) > 1e-9 * sizes)
    direction = crowd.admissible(
        excess * is_hopeless / sizes**2 if is_hopeless.any() else direction
    )
    direction *= np.abs(direction) * sizes > 1e-9 * largest(direction * sizes)
    shortfall = float(direction @ excess)
    if not shortfall > 0:
        return None
    distance = shortfall / (float(np.abs(direction) @ reach) or np.inf)
    weight = (_RADIUS * max(distance, 1.0)) ** 2 * crowd.instance.model.size / shortfall
    crowd.count_pass()
    try:
        escape = crowd.excess(crowd.fleet.total("push", weight * direction).total)
    except Unsolved:
        return None
    least, weights = float(direction @ escape), np.abs(direction) * sizes
    # A solver's error grows with the distance gone, which is large where tolls are next to nothing.
    gone = max(largest(escape / np.maximum(reach, sizes)), 1.0)
    noise = 1e-9 * gone * float(np.abs(direction) @ np.maximum(reach, sizes))
    if max(1e-2 * shortfall, noise) < least <= shortfall + noise:
        text = crowd.instance.model.coupling.text_of(np.flatnonzero(weights > 1e-3 * weights.max()))
        percent = 100 * least / weights.sum()
        raise InfeasibleError(
            f"The coupling constraint {text} cannot be met: every choice that the agents' own "
            f"constraints allow misses it, by {percent:.3g}% or more. Loosen it."
        )
    return escape


def search_infeasible(crowd: Crowd, state: State) -> None:
    """Look for such tolls. The least violation among mixes of past escapes is the next try."""
    from scipy.optimize import nnls

    sizes = crowd.row_sizes(state.seen)
    if not 0 < len(sizes) <= _MOST_ROWS:
        return
    units = np.maximum(sizes, state.seen.row_reach[crowd.width :])
    points = [crowd.excess(state.total) / units]
    slacks = np.eye(len(units))[:, ~crowd.instance.is_equality]
    for _ in range(_MOST_TRIES):
        # The last row asks that the shares of the mix add up to one.
        columns = np.block([[np.array(points).T, slacks], [np.ones(len(points)), 0 * slacks[0]]])
        columns /= np.linalg.norm(columns, axis=0)
        try:
            shares = nnls(columns, np.r_[0 * units, 1.0])[0]
        except RuntimeError:
            return
        violation = columns[:-1] @ shares
        if largest(violation) < 1e-8:
            return
        escape = refuse_infeasible(crowd, state, violation / units)
        if escape is None:
            return
        points.append(escape / units)
