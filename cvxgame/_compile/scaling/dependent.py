"""Scaling for constraints that depend on others: a typical aggregate, and multipliers' units."""

from collections.abc import Sequence

import numpy as np

from cvxgame._base.arrays import Array, Matrices, finite, row_largest, spread
from cvxgame._compile.batch import AgentBatch, BatchData
from cvxgame._compile.scaling.sizes import medians

_SAMPLED = 100  # agents, who stand for a group whose data are not at hand


def with_typical_aggregate(batches: Sequence[BatchData]) -> list[BatchData]:
    """The batches with the aggregate that they make if all variables have their typical size."""
    s = np.zeros(batches[0].program.wiring.stack_size)
    for batch in batches:
        agents = AgentBatch(batch if batch.has_windows else batch.sample(_SAMPLED))
        s += agents.total_effect(typical_point(agents)) * (len(batch) / agents.count)
    found = [batch.observing(finite(s)) for batch in batches]
    return [b.with_leaves(typical=b.leaf("observed")) for b in found]


def multiplier_units(batch: BatchData, concept: str) -> Array:
    """For each agent and row, the multiplier that balances the agent's marginal cost.

    It is divided by the agent's scale, so that a multiplier is stored at the size of a strategy.
    A row whose limit is infinite gets zero, which takes it out of the game.
    """
    batch = batch.with_leaves(multiplier_unit=np.zeros((1, batch.program.dependent.size)))
    if not batch.program.dependent.size:
        return batch.shared["multiplier_unit"]
    agents = AgentBatch(batch if batch.is_at_hand else batch.sample(_SAMPLED))
    program, scales = agents.program, agents.scales
    y = agents.tightened(typical_point(agents))
    scope = agents.at(np.where(np.isfinite(y), y, scales))
    marginal, observed = program.marginal(concept == "nash"), np.abs(scope.leaves["s"])
    gradient_scales = np.abs(finite(scope(marginal.value)))
    gradient_scales = gradient_scales + _magnitudes(marginal.in_own.at(scope)).row_norms() * scales
    gradient_scales = row_largest(
        gradient_scales + _magnitudes(marginal.in_aggregate.at(scope)).times(observed)
    )

    in_own, in_aggregate = (_magnitudes(m.at(scope)) for m in program.dependent_slopes)
    slopes = in_own.row_norms()
    if concept != "wardrop":
        effect = _magnitudes(agents.effect_matrix).row_norms()
        slopes = slopes + in_aggregate.times(effect)
    slopes = np.where(slopes > 0, slopes, in_aggregate.times(observed) / scales)
    units = (
        np.where(gradient_scales > 0, gradient_scales, 1.0)
        / np.where(slopes > 0, slopes, 1.0)
        / scales
    )
    if not batch.is_at_hand:
        return np.asarray(np.exp2(np.round(np.log2(medians(units.T))))[None])
    units = np.exp2(np.round(np.log2(units))) * (scope(program.dependent.excess) != -np.inf)
    return np.asarray(units[:1] if (units == units[0]).all() else spread(units, len(batch)))


def typical_point(agents: AgentBatch) -> Array:
    """Within the bounds, and with unequal entries, so that no difference cancels."""
    tilt = np.random.default_rng(0).uniform(0.75, 1.25, agents.program.y.size)
    sets = agents.program.form.at(agents.scope)
    middle = finite((sets.lower + sets.upper) / 2)
    y = np.clip(agents.scales * tilt, sets.lower, sets.upper)
    is_on_bound = (y == sets.lower) | (y == sets.upper)
    return spread(
        np.where(is_on_bound & np.isfinite(sets.upper - sets.lower), middle, y), agents.count
    )


def _magnitudes(matrix: Matrices) -> Matrices:
    return Matrices(matrix.pattern, np.abs(finite(matrix.values)))
