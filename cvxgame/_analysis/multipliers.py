"""Whether the multipliers of an equilibrium are unique: Proposition 4, for any polyhedral sets.

Two sets of multipliers for the same strategies differ by a d on the tight coupling rows such that,
for every agent, A_i' d is a combination of its active constraints. So d is zero if the directions
in which agents are free to move reach all tight rows. The proposition's vehicle is one such case.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import null_space

from cvxgame._analysis.facts import Facts
from cvxgame._base.arrays import Array, Sparse, agent_sum
from cvxgame._base.sets import Sets
from cvxgame._compile.batch import AgentBatch
from cvxgame._compile.intervals import has_kinks

_NEAR = 1e-4  # relative; to count more constraints as active only makes the test stricter
_MOST_AGENTS = 500  # of each group
_MOST_SIDE = 1_500
_RANK = 1e-7  # a smaller singular value is within the error of a solved point


def is_testable(facts: Facts) -> bool:
    return facts.instance.model.coupling.is_affine and all(
        member.program.y.size == member.program.own
        and not has_kinks(member.program.cost, {"y"})
        and AgentBatch(member.batch.part(slice(1))).sets.cones.is_polyhedral
        for member in facts.members
    )


def tight_rows(facts: Facts, values: Sequence[Array], duals: Array) -> Array:
    bound = facts.instance.bound
    level, size = np.zeros(len(bound)), np.abs(bound)
    for member, y in zip(facts.members, values, strict=True):
        for agents in member.batches(y.shape[1] + len(bound)):
            mine = y[agents.batch.span]
            level += agent_sum(agents.at(mine)(member.program.coupling), agents.count)
            reach = agents.coupling_matrix.row_norms() * member.batch.scale
            size += agent_sum(reach, agents.count)
    near = facts.instance.is_equality | (duals != 0) | (bound - level <= _NEAR * size)
    return np.flatnonzero(near & np.isfinite(bound))


def pins_down(facts: Facts, values: Sequence[Array], tight: Array) -> bool:
    """Whether the agents' free directions determine the multipliers of the tight rows."""
    if len(tight) > _MOST_SIDE:
        return False
    unseen = np.eye(len(tight))  # the differences d that no agent has ruled out yet
    for member, y in zip(facts.members, values, strict=True):
        agents = AgentBatch(member.batch.sample(_MOST_AGENTS))
        rows = agents.coupling_matrix.of_rows(tight)
        for k, index in enumerate(agents.batch.indices):
            if not unseen.shape[1]:
                return True
            one = slice(k, k + 1)
            matrix = rows.of_agents(one).first
            sizes = abs(matrix).sum(axis=1)
            moved = _moved(agents.sets.of_agents(one), y[index], member.batch.scale, matrix)
            if moved.size and sizes.any():
                _, singular, right = np.linalg.svd(moved.T @ unseen / sizes.max())
                unseen = unseen @ right[(singular > _RANK).sum() :].T
    return not unseen.shape[1]


def _moved(sets: Sets, y: Array, scale: float, coupling: Sparse) -> Array:
    """The change of the coupling rows along a basis of the agent's free directions."""
    near = _NEAR * max(scale, np.abs(y).max())
    free = np.flatnonzero((y - sets.lower[0] > near) & (sets.upper[0] - y > near))
    if not 0 < len(free) <= _MOST_SIDE:
        return np.zeros((0, 0))
    matrix = sets.matrix.first
    active = sets.rhs[0] - matrix @ y <= near * abs(matrix).sum(axis=1)
    active[: sets.cones.zero] = True
    normals = matrix[np.flatnonzero(active)][:, free].toarray()
    normals = normals[normals.any(axis=1)]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    basis = null_space(normals) if len(normals) else np.eye(len(free))
    return np.asarray(coupling[:, free] @ basis)
