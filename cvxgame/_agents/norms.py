"""Norms of a batch's Jacobians, from which the first-order methods choose their step sizes."""

import numpy as np

from cvxgame._agents.linearization import Linearization
from cvxgame._agents.sums import Norms
from cvxgame._base.arrays import Array, Matrices, Pattern, agent_sum, largest, row_largest, rows_of
from cvxgame._base.settings import RESIDUAL
from cvxgame._compile.batch import AgentBatch

_SAMPLED = 16  # agents, whose Jacobians stand for the batch's
_LINEAR = 0.1  # of gradient / size: the curvature given to a linear cost, so a step is ten sizes
_FAINT = 1e-3  # of gradient / size: less curvature than this would let a step go too far


def typical_curvature(agents: AgentBatch, here: Linearization, size: float) -> float:
    """The curvature that an agent meets when all move alike, or 0 if nothing costs anything."""
    few = slice(None, None, -(-agents.count // _SAMPLED))
    together = agents.program.wiring.together
    curvatures = np.abs(here.in_own.of_agents(few).diagonal())
    curvatures = curvatures + here.in_aggregate.of_agents(few).row_norms() * together
    slopes = np.abs(rows_of(here.marginal, few)) / size
    linear = float(row_largest(slopes).mean())
    if not curvatures.any():
        return _LINEAR * linear
    # Weighted by use: a road that nobody takes has next to no slope, and says nothing of the rest.
    use = here.y[few] ** 2 * (curvatures > 0)
    typical = (
        (curvatures * use).sum() / use.sum() if use.any() else np.median(curvatures[curvatures > 0])
    )
    return max(float(typical), _FAINT * linear)


def softening(agents: AgentBatch, here: Linearization) -> Array | None:
    """The share of each agent's curvature that resists a move that all agents make together.

    It is small where agents follow the aggregate.
    """
    slopes, program = here.in_aggregate, agents.program
    if slopes.is_empty or here.in_own.is_empty or slopes.values.min() >= 0:
        return None
    terms, width = program.terms_matrix.at(agents.scope), here.y.shape[1]
    places = (
        terms.pattern.rows * width + terms.pattern.cols,
        slopes.pattern.cols * width + slopes.pattern.rows,
    )
    _, mine, theirs = np.intersect1d(*places, return_indices=True)
    products = terms.values[:, mine] * slopes.values[:, theirs]
    each = Pattern(terms.pattern.cols[mine], np.arange(len(mine)), (width, len(mine)))
    followed = Matrices(each, products).times(np.ones((1, len(mine))))
    own = here.in_own.diagonal()
    left = 1 + followed * program.wiring.together / np.where(own > 0, own, np.inf)
    return np.asarray(np.clip(np.abs(left), RESIDUAL.least_left, 1.0))


def step_norms(agents: AgentBatch, here: Linearization, curvature_scale: float) -> Norms:
    count = agents.count
    across = agents.coupling_matrix.tiled(count, down=False, across=True)
    of_aggregate = _squared_norms(agents.effect_matrix)
    return Norms(
        own=largest(_squared_norms(here.in_own)) ** 0.5 / curvature_scale,
        in_aggregate=float(agent_sum(_squared_norms(here.in_aggregate), count)[0])
        / curvature_scale,
        of_aggregate=float(agent_sum(of_aggregate, count)[0]) / curvature_scale,
        overlap=across @ across.T / curvature_scale,
        softness=_softness(agents, here) * curvature_scale,
    )


def _squared_norms(matrices: Matrices) -> Array:
    """A bound on each spectral norm's square: the largest row sum times the largest column sum."""
    return np.asarray(row_largest(matrices.row_norms()) * row_largest(matrices.T.row_norms()))


def _softness(agents: AgentBatch, here: Linearization) -> float:
    program = agents.program
    least = here.in_own.diagonal()[:, np.unique(program.contribution_matrix.pattern.cols)]
    if not least.size or least.min() > 0:
        return float(1 / least.min(initial=np.inf))
    is_hidden = not program.form.cones.is_polyhedral or here.in_own.values.any()
    return 0.0 if is_hidden else np.inf
