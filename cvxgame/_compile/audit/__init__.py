"""Check the compiler's output against CVXPY's own values, before the first solve.

A few agents are placed at a few random points. Values must agree up to rounding, gradients must
explain the change in CVXPY's values over a short step, and a point outside CVXPY's domain must be
undefined or excluded.
"""

import numpy as np

from cvxgame._base.arrays import Sparse
from cvxgame._base.errors import ModelError
from cvxgame._compile.audit.costs import check_cost
from cvxgame._compile.audit.coupling import check_contribution, check_limits
from cvxgame._compile.audit.probe import Probe
from cvxgame._compile.audit.sets import check_cones, check_constraints, check_none_is_dropped
from cvxgame._compile.batch import AgentBatch, BatchData
from cvxgame._compile.coupling import Coupling
from cvxgame._compile.lowering import Lowered
from cvxgame._model.groups import Group
from cvxgame._problems.evaluation import domain

__all__ = ["audit_group", "check_limits"]

_AGENTS = 2  # of each group
# Multiples of the variables' typical size. The first agent takes both near ones, and the far ones
# until its cost has been seen inside its domain and outside. The others show how data is read.
_NEAR, _FAR = (1.0, -1.0), (1e-2, -1e2, 1e2, 1e-4)


def audit_group(
    group: Group, lowered: Lowered, batch: BatchData, coupling: Coupling, matrix: Sparse
) -> bool:
    """False if the data is bad, which a solve will report. `matrix` is the coupling's."""
    sample, random = batch.sample(_AGENTS), np.random.default_rng(0)
    for row, alone in enumerate(sample.split(1)):
        agent = AgentBatch(alone)
        try:
            sets = agent.sets
        except ModelError:
            return False
        probe = Probe(group, lowered, agent, random)
        has_edge = not row and domain(probe.own(lowered.cost))
        unseen, near = {True, False} if has_edge else {True}, _NEAR[: 1 if row else None]
        for multiple in (*near, *_FAR):
            if multiple in _FAR and not unseen:
                break
            scope, at = probe.at(*probe.draw(multiple, is_mixed=multiple == -1))
            if multiple in near:
                check_constraints(probe, scope, at)
                check_contribution(probe, coupling, matrix, scope, at)
            if multiple == -1:
                check_none_is_dropped(probe)
                check_cones(probe, sets, scope)
            unseen.discard(check_cost(probe, scope, at))
    return True
