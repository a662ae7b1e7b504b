"""Whether a game has a potential, which it has where the Jacobian of F is symmetric.

That Jacobian is `own + cross @ adds`, where `adds` maps all variables to the aggregate.
"""

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array
from cvxgame._base.errors import MethodError
from cvxgame._compile.batch import AgentBatch
from cvxgame._compile.model import Instance

_MOST_VARIABLES = 2_000_000  # in one central problem, which then takes some gigabytes
_MULTIPLES = (1.0, 0.1, 10.0, 1e-3, 1e3, -1.0)  # of the variables' size, as prices have corners
_ASYMMETRY = 1e-9  # relative to the terms that make up an entry: more than rounding
_OWN_SHARE = 1e-4  # of an own Hessian in those terms: it is symmetric but for its rounding


def check_potential(instance: Instance) -> None:
    """Raise MethodError, with the reason, unless the game has a potential."""
    if (variables := sum(batch.variables for batch in instance.batches)) > _MOST_VARIABLES:
        raise MethodError(
            f'Method "potential" solves one central problem, of at most {_MOST_VARIABLES:,} '
            f'variables, and this game has {variables:,}. Use method="auto".'
        )
    if instance.concept == "social" or not instance.aggregate_size:
        return
    groups, random = [AgentBatch(batch) for batch in instance.players], np.random.default_rng(0)
    for multiple in _MULTIPLES[:1] if instance.model.is_quadratic else _MULTIPLES:
        with np.errstate(all="ignore"):
            points = [_scattered(agents, multiple, random) for agents in groups]
            agent = _asymmetric_agent(instance, groups, points, random)
        if agent is not None:
            raise MethodError(
                f'Method "potential" does not apply: {_reason(instance)}. The effect of others on '
                f"the marginal cost of {agent} is not the same as its effect on theirs, so the "
                'game has no potential. Use method="auto".'
            )


def _scattered(agents: AgentBatch, multiple: float, random: np.random.Generator) -> Array:
    """Within the bounds, and off their corners, where all agents would be alike."""
    lower, upper, size = agents.sets.lower, agents.sets.upper, multiple * agents.batch.scale
    shape = (agents.count, agents.program.y.size)
    point = np.clip(2 * size * random.random(shape), lower, upper)
    inward = np.minimum(upper - lower, abs(size)) * random.random(shape)
    return np.asarray(
        point + np.where(point == lower, inward, np.where(point == upper, -inward, 0))
    )


def _asymmetric_agent(
    instance: Instance, groups: list[AgentBatch], points: list[Array], random: np.random.Generator
) -> str | None:
    pairs = list(zip(groups, points, strict=True))
    s = np.sum([agents.total_effect(y) for agents, y in pairs], axis=0)
    owns, crosses = [], []
    for agents, y in pairs:
        marginal, scope = agents.program.marginal(instance.concept == "nash"), agents.at(y, s)
        if not np.isfinite(scope(agents.program.smooth)).all():
            return None
        owns.append(marginal.in_own.at(scope).tiled(agents.count, down=True, across=True))
        crosses.append(agents.in_aggregate.side_by_side(marginal.in_aggregate.at(scope).T).T)
    own, cross = sp.block_diag(owns, format="csr"), sp.vstack(crosses, format="csr")
    adds = sp.hstack([a.in_aggregate.side_by_side(a.effect_matrix) for a in groups], format="csr")
    probe = np.concatenate([a.batch.scale * random.random(y.size) for a, y in pairs])
    gap = (own - own.T) @ probe + cross @ (adds @ probe) - adds.T @ (cross.T @ probe)
    size = abs(cross) @ (abs(adds) @ probe) + abs(adds.T) @ (abs(cross.T) @ probe)
    is_wrong = np.abs(gap) > _ASYMMETRY * (size + _OWN_SHARE * (abs(own) @ probe))
    parts = np.split(is_wrong, np.cumsum([y.size for y in points]))
    for agents, wrong in zip(groups, parts, strict=False):
        # An agent alone with the aggregate has a symmetric Hessian, whatever rounding says.
        if wrong.any() and cross.nnz:
            return agents.label(int(wrong.argmax()) // agents.program.y.size)
    return None


def _reason(instance: Instance) -> str:
    weights = [batch.data.get("weight", batch.shared["weight"]) for batch in instance.players]
    if np.ptp(np.concatenate(weights)) > 0:
        return "the agents' weights differ, so they feel the same price unequally"
    if instance.model.stack.has_rivals:
        return "the Jacobian of the pseudo-gradient is not symmetric between rivals"
    if instance.concept == "nash" and not instance.model.is_quadratic:
        return "a Nash equilibrium needs a price that is affine, symmetric and the same for all"
    return "the price differs by agent, or its Jacobian is not symmetric"
