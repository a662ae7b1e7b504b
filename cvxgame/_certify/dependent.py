"""How the certificate treats an agent's dependent rows g(y, s). See docs/generalized.md.

Under Nash and Wardrop their tangents join the agent's set. A convex row lies above its tangent, so
that set holds the true one, and whoever is optimal in it is optimal in the true one.

In the social optimum each row also binds the others, through its multiplier z. So the cost is the
Lagrangian at a hinted z, and only the complementarity of z is left to check.
"""

import numpy as np

from cvxgame._base.arrays import TINY, Array, Matrices, finite, row_dot, row_largest, spread
from cvxgame._base.sets import Sets
from cvxgame._certify.sizes import reach_of
from cvxgame._compile.batch import AgentBatch


def with_tangents(agents: AgentBatch, y: Array, concept: str, holds_y: bool) -> Sets:
    """The agents' sets, cut by the tangents at y. If it `holds_y`, a broken row is moved to y.

    A row without a finite tangent is left out, which only makes the set larger.
    """
    program, scope, rows = agents.program, agents.at(y), agents.program.dependent
    slopes = program.strategic_slopes if concept == "nash" else program.dependent_slopes[0]
    matrix, slack = slopes.at(scope), -scope(rows.excess)
    if holds_y:
        slack = np.where(rows.is_equality, 0.0, np.maximum(slack, 0.0))
    is_known = np.isfinite(matrix.row_norms() + slack)
    if not is_known.all():
        matrix = Matrices(matrix.pattern, finite(matrix.values)).rows_scaled(is_known * 1.0)
        slack = np.where(is_known, slack, ~rows.is_equality)
    return agents.sets.with_rows(matrix, slack + matrix.times(finite(y)), rows.is_equality)


def complementarity(
    agents: AgentBatch, y: Array, lengths: Array, s_size: Array, cost_scales: Array
) -> tuple[Array, Array]:
    """Each agent's largest error in it, and what its multipliers pay for slack.

    A slack is measured by its row's reach, and a multiplier by the moves that it holds back.
    """
    program, scope = agents.program, agents.at(y)
    in_own, in_aggregate = (slopes.at(scope) for slopes in program.dependent_slopes)
    reach = reach_of(in_own, lengths) + reach_of(in_aggregate, agents.in_aggregate.pick(s_size))
    z = agents.scope.leaves["multipliers"] * ~program.dependent.is_equality
    room = spread(np.where(z > 0, -scope(program.dependent.excess), 0.0).clip(0.0), agents.count)
    errors = np.minimum(room / np.maximum(reach, TINY), z * reach / cost_scales)
    return row_largest(np.where(room > 0, errors, 0.0))[:, 0], row_dot(z, room)
