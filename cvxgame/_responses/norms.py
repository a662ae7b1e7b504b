"""Norms of a block's slopes, from which the first-order methods size their steps."""

from __future__ import annotations

import numpy as np

from cvxgame._arrays import Array, Matrices, agent_sum, largest, row_largest
from cvxgame._compile.agents import Agents
from cvxgame._responses.local import Local
from cvxgame._responses.sums import Bounds


def bounds(agents: Agents, local: Local, stiffness: float) -> Bounds:
    count, program = agents.count, agents.program
    across = agents.coupling_matrix.tiled(count, down=False, across=True)
    moving = _squared_norms(agents.strategy_matrix) * program.share**2
    return Bounds(
        own=largest(_squared_norms(local.in_own)) ** 0.5 / stiffness,
        feeling=float(agent_sum(_squared_norms(local.in_aggregate), count)[0]) / stiffness,
        moving=float(agent_sum(moving, count)[0]) / stiffness,
        overlap=across @ across.T / stiffness,
        softness=_softness(agents, local) * stiffness,
    )


def _squared_norms(matrices: Matrices) -> Array:
    """A bound on each spectral norm's square: the largest row sum times the largest column sum."""
    return np.asarray(row_largest(matrices.row_norms()) * row_largest(matrices.T.row_norms()))


def _softness(agents: Agents, local: Local) -> float:
    program = agents.program
    least = local.in_own.diagonal()[:, np.unique(program.contribution_matrix.pattern.cols)]
    if not least.size or least.min() > 0:
        return float(1 / least.min(initial=np.inf))
    is_hidden = not program.form.cones.is_polyhedral or local.in_own.values.any()
    return 0.0 if is_hidden else np.inf
