"""The one scaling, under which every method and the certificate work. See docs/scaling.md.

    the modeler's variable = origin + unit * y        the aggregate = aggregate_unit * s

Each agent then has a `scale`: a first guess at the size of its y. All four are graph leaves.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cvxgame._base.arrays import Array, Sparse, largest, row_largest
from cvxgame._base.sparse_rows import SparseRows
from cvxgame._compile.batch import AgentBatch, BatchData
from cvxgame._compile.scaling.sample import Sample, outliers
from cvxgame._compile.scaling.sizes import guess_sizes, medians, nearest_limit
from cvxgame._compile.scaling.stocks import from_origins, origins
from cvxgame._compile.scaling.units import ALIKE, aggregate_units, powers_of_two, variable_units

_LIKE_SIZE = 30.0  # an agent within this factor of its group takes the group's scale


def scaled(
    batches: Sequence[BatchData],
    players: int,
    coupling: Sparse,
    bound: Array,
    copies: int,
    moves: bool,
) -> list[BatchData]:
    """The batches with those leaves. The coupling rows from `copies` on tie sums to their copies.

    `coupling` has the rows' coefficients on the shared variables. Unless it `moves` them,
    origins and units stay the modeler's.
    """
    agents, limits = sum(map(len, batches[:players])), _limits(bound, copies)
    samples = [Sample.typical(batch, agents, limits) for batch in batches[:players]]
    unit = None
    if moves:
        unit, samples = aggregate_units(variable_units(from_origins(samples, coupling)))
    shared = np.nan
    if len(batches) > players:
        shared = nearest_limit(Sample.typical(batches[-1], 1, limits))
        shared /= batches[0].program.wiring.together or agents
    samples = [replace(sample, curved_limit=shared) for sample in samples]
    guesses = np.array([medians(guess_sizes(sample)) for sample in samples])
    others = next(size for size in (float(medians(guesses)), shared, 1.0) if size > 0)
    scales = np.where(guesses > 0, guesses, others).tolist()
    found = [_of_players(*each) for each in zip(batches, samples, scales, strict=False)]
    if len(batches) > players:
        found.append(_of_sums(batches[-1], samples, scales, copies, moves))
    return found if unit is None else [b.with_stack_unit(unit) for b in found]


def _limits(bound: Array, copies: int) -> Array:
    return np.where(np.arange(len(bound)) < copies, bound, np.inf)


def _of_players(batch: BatchData, sample: Sample, scale: float) -> BatchData:
    batch = batch.with_leaves(scale=np.full((1, 1), scale), unit=sample.unit)
    if not batch.is_at_hand:
        return batch
    entries = np.asarray(sample.origin.any(axis=0))
    is_in_strategy = (entries & batch.program.is_in_strategy[: len(entries)]).any()
    if is_in_strategy or largest(sample.origin / sample.unit) > ALIKE * scale:
        batch = batch.with_leaves(origin=origins(sample.of(np.arange(len(batch))), entries))
    # Over a long and mostly idle horizon, the presolve finds each agent's size at far less cost.
    is_sparse = any(isinstance(rows, SparseRows) for rows in batch.data.values())
    if is_sparse or not (who := outliers(batch)).size:
        return batch
    own = guess_sizes(sample.of(who).moved(batch.leaves()["origin"], who))
    scales = np.full((len(batch), 1), scale)
    scales[who, 0] = np.where(np.abs(np.log(own / scale)) > np.log(_LIKE_SIZE), own, scale)
    return batch if (scales == scale).all() else batch.with_leaves(scale=scales)


def _of_sums(
    batch: BatchData, samples: Sequence[Sample], scales: Sequence[float], copies: int, moves: bool
) -> BatchData:
    """The coupling agent's variables are copies of sums over the players."""
    reach = np.zeros(batch.program.own)
    for sample, scale in zip(samples, scales, strict=True):
        agents = AgentBatch(
            sample.batch.sample(len(sample)).with_leaves(scale=np.full((1, 1), scale))
        )
        rows, units = agents.coupling_matrix.magnitudes, agents.padded(sample.unit - 1.0) + 1.0
        reach += row_largest(rows.times(units)[:, copies:].T)[:, 0] * scale * len(sample.batch)
    unit = powers_of_two(reach) if moves else np.ones(len(reach))
    return batch.with_leaves(scale=np.full((1, 1), largest(reach / unit) or 1.0), unit=unit[None])
