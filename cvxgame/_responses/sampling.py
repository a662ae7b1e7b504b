"""Samples of a game's agents and points, and sums over all agents, with little data in hand."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxgame._arrays import Array, Matrices, agent_sum, largest, rows_of, spread
from cvxgame._compile.agents import Agents, Roster
from cvxgame._compile.derivatives import Matrix
from cvxgame._compile.graph import Node
from cvxgame._compile.model import Instance
from cvxgame._data import is_lazy
from cvxgame._solvers.engines import run_clarabel
from cvxgame._solvers.joint import joint_set
from cvxgame._solvers.problems import Problems, Status

_SAMPLED = 10_000  # entries of variables or Hessians, at each of a dozen points
CHUNK = 250_000  # entries held at once


def feasible(
    instance: Instance, samples: Sequence[tuple[Agents, Array]], points: Sequence[Array]
) -> list[Array]:
    """The points, projected on all constraints of the game that the sampled agents stand for."""
    members = [agents for agents, _ in samples]
    members += [Agents(roster) for roster in instance.rosters[len(members) :]]
    blocks, bound = [], instance.bound
    for roster, agents in zip(instance.rosters, members, strict=True):
        each = len(roster) / agents.count
        blocks.append(agents.coupling_matrix.tiled(agents.count, down=False, across=True) * each)
        bound = bound - agent_sum(agents.contribution[1], agents.count)[instance.width :] * each
    matrix = sp.hstack(blocks, format="csr")
    flat = np.hstack([point.reshape(len(point), -1) for point in points])
    flat = np.pad(flat, [(0, 0), (0, matrix.shape[1] - flat.shape[1])])
    # A sample may miss a limit that the whole game meets.
    load, affine = matrix @ flat[0], np.arange(len(bound)) < instance.model.coupling.first_copy_row
    bound = np.where(affine, np.where(instance.is_equality, load, np.maximum(bound, load)), bound)
    sets = joint_set([(agents.sets, agents.count) for agents in members])
    sets = sets.with_rows(Matrices.of(matrix), bound[None], instance.is_equality)
    own = [np.tile(np.arange(a.program.y.size) < a.program.own, a.count) for a, _ in samples]
    counts = np.pad(np.concatenate(own), (0, flat.shape[1] - sum(map(len, own))))[None] * 1.0
    center = spread(flat[:1], len(flat))
    scale = largest(flat[0]) or instance.rosters[0].scale
    problems = Problems(
        Matrices.from_diagonal(counts), (center - flat) * counts, center, sets, scale
    )
    scaled = problems.scaled()
    found = run_clarabel(scaled, 1e-9)
    moves = (scaled.length * found.u)[1:][found.status[1:] == Status.SOLVED]
    # A little short of the boundary, where a solver's error could leave the set.
    flat = flat[0] + np.concatenate([0 * flat[:1], 0.5 * moves, 0.999 * moves])
    parts = np.split(flat, np.cumsum([y.size for _, y in samples]), axis=1)
    return [part.reshape(-1, *y.shape) for part, (_, y) in zip(parts, samples, strict=False)]


def sampled(roster: Roster, own: Array, terms: Sequence[Matrix]) -> tuple[Agents, Array]:
    entries = max([roster.program.y.size, *(term.values.size for term in terms)])
    agents = Agents(roster.sample(max(_SAMPLED // entries, 4)))
    y = rows_of(own, slice(None, None, agents.roster.indices.step))
    return agents, agents.tightened(padded(y, roster))


def aggregate(instance: Instance, values: Sequence[Array]) -> Array:
    s = np.zeros(instance.width)
    for roster, own in zip(instance.players, values, strict=True) if instance.width else ():
        s += _summed(roster, own, roster.program.strategy, tighten=False) * roster.program.share
    return s


def coupling_load(instance: Instance, values: Sequence[Array]) -> Array:
    """What the players add to each coupling row."""
    load = np.zeros(len(instance.bound))
    for roster, own in zip(instance.players, values, strict=True) if load.size else ():
        load += _summed(roster, own, roster.program.coupling, tighten=True)
    return load


def _summed(roster: Roster, own: Array, node: Node, tighten: bool) -> Array:
    roster = reading(roster, [node, roster.program.tightened] if tighten else [node])
    total = np.zeros(node.size)
    for part in roster.split(max(CHUNK // roster.program.y.size, 1)):
        agents, y = Agents(part), padded(own[part.indices.start : part.indices.stop], roster)
        total += agent_sum(agents.at(agents.tightened(y) if tighten else y)(node), len(part))
    return total


def padded(own: Array, roster: Roster) -> Array:
    missing = roster.program.y.size - own.shape[1]
    return np.hstack([own, np.zeros((len(own), missing))]) if missing else own


def reading(roster: Roster, nodes: Iterable[Node]) -> Roster:
    """The roster with only the data that the nodes read, so that no other is computed."""
    read = frozenset[str]().union(*(node.inputs for node in nodes))
    return replace(roster, data={name: rows for name, rows in roster.data.items() if name in read})


def has_lazy_data(roster: Roster) -> bool:
    return any(is_lazy(rows) for rows in roster.data.values())
