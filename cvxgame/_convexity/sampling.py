"""Samples of a game's agents and points, with little data in hand."""

from collections.abc import Sequence

import numpy as np

from cvxgame._base.arrays import Array, Matrices, agent_sum, largest, row_largest, rows_of, spread
from cvxgame._base.sets import Sets
from cvxgame._compile.batch import AgentBatch, BatchData
from cvxgame._compile.derivatives import Matrix
from cvxgame._compile.model import Instance
from cvxgame._solvers.engines import run_clarabel
from cvxgame._solvers.joint import JointSet, side_by_side
from cvxgame._solvers.problems import Problems, Status

_RADII = np.array([0.1, 0.4, 1.0, 3.0, 30.0])  # of sampled moves, in the variables' own size
_SAMPLED = 10_000  # entries of variables or Hessians, at each of a dozen points
CHUNK = 250_000  # entries held at once
_FEWEST = 4  # agents in a sample, however long each is
_ACCURACY, _SHORT = 1e-9, 0.999  # of a projection, and the share of it that is then surely inside


def nearby(y: Array, sets: Sets, scale: Array) -> Array:
    """The point, then pairs of opposite moves from it within the bounds, along a new first axis.

    Agents move much alike, as the aggregate would otherwise stay where it is.
    """
    random = np.random.default_rng(0)
    common = random.uniform(0.3, 1.0, (len(_RADII), 1, y.shape[1]))
    common[1::2] *= random.choice([-1.0, 1.0], common[1::2].shape)
    each = random.uniform(0.5, 1.5, (len(_RADII), len(y), 1)) * np.maximum(row_largest(y), scale)
    moves = _RADII[:, None, None] * common * each
    points: Array = np.concatenate([y[None], y + moves, y - moves])
    return np.clip(points, sets.lower, sets.upper, out=points)


def feasible(
    instance: Instance, samples: Sequence[tuple[AgentBatch, Array]], points: Sequence[Array]
) -> list[Array]:
    """The points, projected on all constraints of the game that the sampled agents stand for."""
    members = [agents for agents, _ in samples]
    members += [AgentBatch(batch) for batch in instance.batches[len(members) :]]
    rows, bound = [], instance.bound
    for batch, agents in zip(instance.batches, members, strict=True):
        each, added = len(batch) / agents.count, agent_sum(agents.contribution[1], agents.count)
        rows.append((agents.coupling_matrix * each, agents.count))
        bound = bound - added[agents.program.s.size :] * each
    matrix = side_by_side(rows)
    flat = np.hstack([point.reshape(len(point), -1) for point in points])
    flat = np.pad(flat, [(0, 0), (0, matrix.shape[1] - flat.shape[1])])
    # A sample may miss a limit that the whole game meets.
    load, affine = matrix @ flat[0], np.arange(len(bound)) < instance.model.coupling.first_copy_row
    bound = np.where(affine, np.where(instance.is_equality, load, np.maximum(bound, load)), bound)
    sets = JointSet([(a.sets, a.count) for a in members], matrix, bound, instance.is_equality).sets
    own = [np.tile(np.arange(a.program.y.size) < a.program.own, a.count) for a, _ in samples]
    counts = np.pad(np.concatenate(own), (0, flat.shape[1] - sum(map(len, own))))[None] * 1.0
    center = spread(flat[:1], len(flat))
    scale = largest(flat[0]) or instance.batches[0].scale
    problems = Problems(
        Matrices.from_diagonal(counts), (center - flat) * counts, center, sets, scale
    )
    scaled = problems.scaled()
    found = run_clarabel(scaled, _ACCURACY)
    moves = (scaled.length * found.u)[1:][found.status[1:] == Status.SOLVED]
    flat = flat[0] + np.concatenate([0 * flat[:1], 0.5 * moves, _SHORT * moves])
    parts = np.split(flat, np.cumsum([y.size for _, y in samples]), axis=1)
    return [part.reshape(-1, *y.shape) for part, (_, y) in zip(parts, samples, strict=False)]


def sampled(
    batch: BatchData, own: Array, terms: Sequence[Matrix], count: int | None = None
) -> tuple[AgentBatch, Array]:
    """Some agents and their y. Unless their `count` is given, it suits the size of the `terms`."""
    entries = max([batch.program.y.size, *(term.values.size for term in terms)])
    agents = AgentBatch(standing_for(batch, count or max(_SAMPLED // entries, _FEWEST)))
    y = np.asarray(rows_of(own, slice(None, None, agents.batch.indices.step)))
    return agents, agents.lifted(y)


def standing_for(batch: BatchData, count: int) -> BatchData:
    """A sample. But where each agent has its own rivals, none can stand for another."""
    return batch if batch.has_windows else batch.sample(count)
