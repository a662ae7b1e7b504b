"""Tell an agent whose cost has no minimum from a run that has merely strayed."""

from __future__ import annotations

import numpy as np

from cvxgame._arrays import Array, largest, row_largest
from cvxgame._compile.agents import Agents
from cvxgame._responses.local import Local

_FAR, _FARTHER = 1e4, 1e9


def runaway(agents: Agents, local: Local, start: Array, duals: Array, concept: str) -> str | None:
    """An agent that has gone far, may go on for ever, and gains whether or not others follow."""
    program = agents.program
    sizes = row_largest(local.y[:, : program.own])[:, 0]
    far = np.array([sizes.argmax()])
    if sizes[far[0]] < _FAR * agents.roster.scale:
        return None
    # What has stayed small is left where it is.
    y = local.y[far]
    ray = np.where(np.abs(y) > 1e-2 * sizes[far[0]], y, 0.0) * (np.arange(y.size) < program.own)
    scope, beyond = agents.scope_of(far), y + _FARTHER * ray
    for _, excess, is_equality in program.excesses:
        values = scope.at(y=beyond)(excess)
        if not largest(values if is_equality else np.maximum(values, 0.0)) <= 1e-3 * largest(
            beyond
        ):
            return None
    rows = agents.coupling_matrix.of_agents(far)
    marginal = program.marginal(concept != "wardrop", as_written=True).value
    own_effect = np.zeros(len(start))
    if program.share:
        own_effect = program.share * scope.at(y=beyond)(program.strategy)[0]
    aggregates = [start + own_effect, start if concept == "wardrop" else start + own_effect]
    for s in (*aggregates, local.s * _FARTHER):
        terms = (scope.at(y=beyond, s=s[None])(marginal) + rows.T.times(duals[None])) * ray
        if not terms.sum() < -1e-9 * np.abs(terms).sum():
            return None
    return agents.label(int(far[0]))
