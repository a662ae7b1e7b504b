"""Distinguish an agent whose cost is unbounded below from a run that has merely diverged."""

import numpy as np

from cvxgame._base.arrays import Array, largest, row_largest
from cvxgame._compile.batch import AgentBatch

FAR, FARTHER = 1e4, 1e9  # of the first guess at a strategy's size: suspicious, and beyond any data
_ON_RAY = 1e-2  # of the largest variable: a smaller one is not running off
_DRIFT = 1e-3  # of the way gone: by this a ray may miss a constraint that it runs along
_FALLING = 1e-9  # of its terms: a slope that is negative beyond rounding


def runaway(
    agents: AgentBatch, y: Array, start: Array, latest: Array, duals: Array, concept: str
) -> str | None:
    """An agent that has gone far, may go on for ever, and gains whether or not others follow.

    `start` and `latest` are the run's first aggregate and its last.
    """
    program = agents.program
    sizes = row_largest(y[:, : program.own])[:, 0]
    growths = sizes / agents.scales[:, 0]
    far = np.array([growths.argmax()])
    if growths[far[0]] < FAR:
        return None
    # What has stayed small is left where it is.
    y = y[far]
    ray = np.where(np.abs(y) > _ON_RAY * sizes[far[0]], y, 0.0) * (np.arange(y.size) < program.own)
    scope, beyond = agents.scope_of(far), y + FARTHER * ray
    for _, excess, is_equality in program.excesses:
        values = scope.at(y=beyond)(excess)
        if not largest(values if is_equality else np.maximum(values, 0.0)) <= _DRIFT * largest(
            beyond
        ):
            return None
    rows = agents.coupling_matrix.of_agents(far)
    marginal = program.marginal(concept != "wardrop", as_written=True).value
    start, latest = (agents.in_aggregate.pick(s, far)[0] for s in (start, latest))
    own_effect, duals = (
        scope.at(y=beyond)(program.effect)[0],
        agents.in_coupling.pick(duals, far)[0],
    )
    counted = 0.0 if concept == "wardrop" else scope(program.conduct)[0]
    aggregates = [start + own_effect, start + counted * own_effect]
    for s in (*aggregates, latest * FARTHER):
        terms = (scope.at(y=beyond, s=s[None])(marginal) + rows.T.times(duals[None])) * ray
        if not terms.sum() < -_FALLING * np.abs(terms).sum():
            return None
    return agents.label(int(far[0]))
