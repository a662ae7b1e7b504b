"""One group, as the theory sees it: its variables, their ranges and bounds on its matrices."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxgame._analysis.boxes import bounding_box
from cvxgame._base.arrays import Array, Matrices, agent_sum
from cvxgame._base.errors import InfeasibleError
from cvxgame._compile import graph
from cvxgame._compile.batch import AgentBatch, BatchData
from cvxgame._compile.derivatives import Matrix, jacobian
from cvxgame._compile.graph import Node
from cvxgame._compile.intervals import Enclosure, Interval, has_kinks

_NO_EIGENVALUE = 1e-13  # relative size under which an eigenvalue counts as zero
_BATCH_ENTRIES = 1_000_000
_MOST_DENSE_WORK = 4e9
_OVERLAP = 1e-9  # relative: by more than this, propagated bounds do not cross through rounding


@dataclass(frozen=True)
class Extent:
    variables: Interval  # holds every agent's y
    strategies: Interval  # holds every agent's strategy
    total: Interval  # holds the sum of the strategies
    radius: float  # no strategy is longer


@dataclass(frozen=True)
class Range:
    """No eigenvalue of a matrix's symmetric part is below `least`, and its norm is below `norm`."""

    least: float
    norm: float


class GroupFacts:
    def __init__(self, batch: BatchData) -> None:
        self.batch, self.program, self.count = batch, batch.program, len(batch)
        # The operators act on these entries of y. The others follow from the constraints.
        self.entries = np.flatnonzero(self.program.proximal_mask[: self.program.own])

    @cached_property
    def is_lifted(self) -> bool:
        """Whether the compiled cost has variables that stand for atoms."""
        slopes = jacobian(self.program.smooth, self.program.y)
        return bool((slopes.pattern.cols >= self.program.own).any())

    def varies(self, node: Node) -> bool:
        return self.count > 1 and not node.inputs.isdisjoint(self.batch.data)

    def batches(self, width: int) -> Iterator[AgentBatch]:
        """All agents, few enough at a time for `width` numbers each."""
        size = max(_BATCH_ENTRIES // max(width, 1), 1) if self.batch.data else self.count
        return (AgentBatch(part) for part in self.batch.split(size))

    def batches_for(self, node: Node) -> Iterator[AgentBatch]:
        """Batches that cover the values that `node` takes."""
        if self.varies(node):
            return self.batches(max(node.size, self.program.y.size))
        return iter([AgentBatch(self.batch.part(slice(1)))])

    def folded(self, node: Node) -> Node:
        """The graph with constants in place of the parameters that all agents share."""
        leaves = AgentBatch(self.batch.part(slice(1))).scope.leaves
        fixed = [name for name in leaves if self.count == 1 or name not in self.batch.data]
        return graph.substitute(node, {name: graph.constant(leaves[name]) for name in fixed})

    @cached_property
    def extent(self) -> Extent:
        variables, strategies, radius = [], [], 0.0
        total = np.zeros((2, 1, self.program.strategy.size))
        for agents in self.batches(self.program.y.size):
            box = bounding_box(agents.sets, self.entries)
            empty = (box.low - box.high > _OVERLAP * self.batch.scale).any(axis=1)
            if empty.any():
                raise InfeasibleError(
                    f"{agents.label(int(empty.argmax()))} has no feasible strategy, so there is "
                    "nothing to analyze. `game.solve` names the constraints that conflict."
                )
            strategy = Enclosure(agents.scope, {"y": box})(self.program.strategy)
            variables.append(_hull([box]))
            strategies.append(_hull([strategy]))
            for side, end in zip(total, strategy, strict=True):
                side += agent_sum(end, agents.count)
            radius = max(radius, float(np.linalg.norm(strategy.magnitude, axis=1).max()))
        return Extent(_hull(variables), _hull(strategies), Interval(*total), radius)

    @cached_property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.extent.variables.magnitude[:, self.entries]).all())

    @cached_property
    def strategy_norm(self) -> float:
        """The most that a strategy moves per unit of the variables."""
        matrix = self.program.strategy_matrix
        return self.range_of(matrix, None, np.arange(matrix.pattern.shape[0]), self.entries).norm

    def enclosures(self, node: Node, aggregate: Interval | None) -> Iterator[Interval]:
        """Bounds on a node for each batch of agents, over their sets and the aggregate's box."""
        boxes = {} if aggregate is None else {"s": aggregate}
        if "y" in node.inputs:
            boxes["y"] = self.extent.variables
        return (Enclosure(agents.scope, boxes)(node) for agents in self.batches_for(node))

    def range_of(
        self, matrix: Matrix, aggregate: Interval | None, rows: Array, cols: Array
    ) -> Range:
        """Bounds on a part of each agent's matrix."""
        work = max(len(rows), len(cols)) ** 3 * (self.count if self.varies(matrix.values) else 1)
        ranges = [
            matrix_range(
                *(part(Matrices(matrix.pattern, end), rows, cols) for end in values),
                dense=work <= _MOST_DENSE_WORK,
            )
            for values in self.enclosures(matrix.values, aggregate)
        ]
        return Range(min(r.least for r in ranges), max(r.norm for r in ranges))

    def curvature(self, aggregate: Interval) -> Range:
        """Bounds on the cost's Hessian in the agent's own variables, at a fixed aggregate."""
        program, own = self.program, self.entries
        least, norm = -np.inf, np.inf
        if not has_kinks(program.cost, {"y"}):
            written = self.range_of(program.marginal(False, True).in_own, aggregate, own, own)
            least, norm = written.least, written.norm
        signs = (bound for s in program.signs for bound in self.enclosures(s.values, aggregate))
        is_convex = self.is_lifted and all((bound.low >= 0).all() for bound in signs)
        if is_convex and not has_kinks(program.smooth, {"y"}):
            # The atoms are convex by CVXPY's rules, so they can only add to the rest's curvature.
            hessian = program.marginal(False).in_own
            atoms = np.arange(program.own, program.y.size)
            apart = self.range_of(hessian, aggregate, own, atoms).norm == 0
            if apart and self.range_of(hessian, aggregate, atoms, atoms).least >= 0:
                least = max(least, self.range_of(hessian, aggregate, own, own).least)
        return Range(least, norm)


def part(matrices: Matrices, rows: Array, cols: Array) -> Matrices:
    return matrices.of_rows(rows).T.of_rows(cols).T


def matrix_range(low: Matrices, high: Matrices, *, dense: bool) -> Range:
    """Bounds for all matrices between `low` and `high`: by Gershgorin's discs, then by Weyl."""
    pattern, square = low.pattern, low.shape[0] == low.shape[1]
    if low.is_empty:
        return Range(0.0, 0.0)
    sizes = Matrices(pattern, Interval(low.values, high.values).magnitude)
    if np.isnan(sizes.values).any():
        return Range(-np.inf, np.inf)
    norm = float(np.sqrt(sizes.row_norms().max(axis=1) * sizes.T.row_norms().max(axis=1)).max())
    least = -norm
    if square:
        off = Matrices(pattern, np.where(pattern.rows == pattern.cols, 0.0, sizes.values))
        least = float((low.diagonal() - (off.row_norms() + off.T.row_norms()) / 2).min())
    lone = len({*pattern.rows.tolist()}) == len({*pattern.cols.tolist()}) == len(pattern.rows)
    if dense and np.isfinite(norm) and not (pattern.is_diagonal or (lone and not square)):
        middle = Matrices(pattern, (low.values + high.values) / 2).dense()
        reach = Matrices(pattern, (high.values - low.values) / 2).dense()
        slack = np.linalg.norm(reach, 2, axis=(1, 2)) if reach.any() else 0.0
        norm = min(norm, float((np.linalg.norm(middle, 2, axis=(1, 2)) + slack).max()))
        if square:
            lowest = np.linalg.eigvalsh(middle + middle.mT)[:, 0] / 2
            least = max(least, float((lowest - slack).min()))
    return Range(snapped(least, norm), norm)


def snapped(value: float, scale: float) -> float:
    """Zero, if the value is rounding error beside the scale."""
    return 0.0 if np.isfinite(scale) and abs(value) <= _NO_EIGENVALUE * scale else value


def _hull(boxes: list[Interval]) -> Interval:
    low = np.min([box.low.min(axis=0) for box in boxes], axis=0)
    return Interval(low[None], np.max([box.high.max(axis=0) for box in boxes], axis=0)[None])
