"""A batch's part in the interior-point method. The symbols are those of docs/interior.md.

The batch keeps its slacks, multipliers and factors. What it returns are sums, as always.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from cvxgame._agents.bands import Signals, banded_sum
from cvxgame._agents.residual import Move
from cvxgame._agents.solver import BatchSolver
from cvxgame._agents.sums import Reply
from cvxgame._base.arrays import (
    Array,
    Matrices,
    Pattern,
    Sparse,
    clip,
    largest,
    row_largest,
    spread,
)
from cvxgame._compile.batch import AgentBatch, BatchData
from cvxgame._compile.domain import Side
from cvxgame._diagnose.empty_sets import EmptySets
from cvxgame._executors.base import WORST
from cvxgame._solvers.interior import conditions_for
from cvxgame._solvers.interior.conditions import inside
from cvxgame._solvers.interior.rows import Rows, arrange, has_known_cones, times
from cvxgame._solvers.interior.symbolic import TooDense

_SOFTEST = 1e-7  # the least relative curvature by which multipliers are weighed against slacks
_BESIDE_EDGES = 1e3  # a curved cost needs so much less of a gap, as its tiny entries settle slowly
_DIGITS = 11  # to which two rows of a matrix agree if one is a multiple of the other


@dataclass(frozen=True, eq=False)
class Begun:
    total: Array
    degree: int  # the number of products s z
    # The ratio of these two is the toll that makes a typical force, for each coupling row.
    pulls: Array
    spans: Array


@dataclass(frozen=True, eq=False)
class Linearized:
    slopes: Array | Sparse  # J: of (sigma, A y) in (u, lambda)
    drift: Array  # the step in (sigma, A y) if those stayed as they are
    gap: float
    residual: float = field(metadata=WORST)
    softness: float = field(metadata=WORST)  # one over a typical own curvature


@dataclass(frozen=True, eq=False)
class Directed:
    fall: float = field(metadata=WORST)  # one over the longest step
    bend: float  # the gap after a step t toward zero is (1 - t) gap + t^2 bend


def shares_factors(batch: BatchData, concept: str) -> bool:
    """Whether one factorization can serve these agents."""
    if not has_known_cones(batch.program.form.cones):
        return False
    pattern = batch.program.marginal(concept == "nash").in_own.pattern
    try:
        with np.errstate(all="ignore"):
            arrange(Rows(AgentBatch(batch.part(slice(1))).sets, 1.0), pattern, True, 1)
    except TooDense:
        return False
    return True


class InteriorSolver(BatchSolver):
    _is_on_path = True

    def place(
        self, values: Array | None, multiple: float, roughly: bool, side: Side
    ) -> Reply | EmptySets:
        """Off the bounds, where slopes can be infinite, and would give no units."""
        found = super().place(values, multiple, roughly, side)
        if isinstance(found, EmptySets) or not roughly:
            return found
        sets, scale = self.agents.sets, self.agents.scales
        return self.adopt((inside(self.trial, sets.lower, sets.upper, scale, self.trial), None))

    def begin(self) -> Begun:
        """From the center, in units of the batch's size and of its typical force."""
        agents, center, size = self.agents, self.prox_center, self._unit
        sample = center.in_own.of_agents(slice(len(agents.batch.first_few())))
        shape = (sample.pattern, sample.symmetric is sample, agents.program.count)
        self._conditions, self._is_new = (
            conditions_for(agents.sets, size, center.y / size, *shape),
            True,
        )
        self._outputs = _distinct_rows(agents.contribution[0])
        if agents.has_windows:
            self._sent = Signals.of(agents.in_sums, self._outputs[1])
        return self._begun(self._moved(), self._conditions.degree * agents.count)

    def linearize(self, duals: Array) -> Linearized:
        """Accept the candidate, and factor each agent's K there."""
        self.accept()
        here, conditions, per_force = self.prox_center, self._conditions, self._unit / self._force
        if self._is_new or not self.agents.program.is_quadratic:
            self._renew_slopes(per_force)
        gradient = np.empty(conditions.y.shape)
        np.divide((here.marginal + self.agents.tolls(duals)).T, self._force, out=gradient)
        residual = largest(conditions.linearize(gradient, self._is_curved and self._is_on_path))
        gap = float(conditions.gaps().sum())
        softness = (_BESIDE_EDGES if self._is_curved else 1.0) / self._weight
        return Linearized(self._slopes() * per_force, self._drift(), gap, residual, softness)

    def correct(self, target: float) -> Array:
        self._conditions.correct(target)
        return self._drift()

    def direct(self, change: Array) -> Directed:
        """Find each agent's step, given the change in (u, lambda)."""
        fall, bend = self._conditions.direct(
            times(self._pushes, self.agents.in_sums.pick(change / self._force).T)
        )
        return Directed(largest(fall), float(bend.sum()))

    def advance(self, length: float) -> Reply:
        self._conditions.advance(length)
        return self._moved()

    def settle(self, change: Array, duals: Array) -> Reply:
        """Take the whole step, to the active set: a response to `duals`, if the rows hold."""
        self.direct(change)
        conditions, toll = self._conditions, self.agents.tolls(duals)
        violations = conditions.settle(self._weights())[:, None] * self._unit
        y, sets = conditions.y.T * self._unit, self.agents.sets
        clip(y, sets.lower, sets.upper, y)  # which scaling may have crossed by rounding

        def implied(_: Array) -> Array:
            met = -(self._force * conditions.rows.pull(conditions.duals).T + toll)
            is_free = conditions.rows.is_free.T
            return met if is_free.all() else np.where(is_free, met, self.candidate.marginal)

        return self.adopt((y, Move(partial(self._step_to, y), implied, 0.0, toll, 0.0, violations)))

    def loosen(self, is_first: bool) -> None:
        """Go just inside the cones from the active set. The first time, remember the point."""
        self._is_on_path = False
        if is_first:
            self._conditions.save()
        self._conditions.split(self._weights(), exactly=False)

    def restore(self) -> Reply:
        self._conditions.restore()
        self._is_on_path = True
        return self._moved()

    @cached_property
    def _unit(self) -> float:
        return self.size

    @cached_property
    def _force(self) -> float:
        """A typical one, at the start."""
        slope = float(row_largest(self.prox_center.marginal).mean())
        return max(self.stiffness * self._unit, slope)

    def _begun(self, reply: Reply, degree: int) -> Begun:
        pulls, spans = (sums[len(self.prox_center.s) :] for sums in self._coefficients)
        return Begun(reply.total, degree, self._force * pulls, spans)

    @cached_property
    def _is_curved(self) -> bool:
        return "y" in self.agents.program.marginal(False).in_own.values.inputs

    def _weights(self) -> Array | float:
        """kappa. A bound has its variable's own curvature, if that is larger and not constant."""
        if not self._is_curved:
            return self._weight
        rows, weights = self._conditions.rows, np.full(self._conditions.s.shape, self._weight)
        own = spread(self.prox_center.in_own.diagonal(), self.agents.count).T[
            rows.bounds.pattern.cols
        ]
        weights[: rows.b] = np.maximum(own * (self._unit / self._force), self._weight)
        return weights

    def _renew_slopes(self, per_force: float) -> None:
        hessian, self._is_new = self.prox_center.in_own * per_force, False
        self._conditions.set_hessian(hessian)
        self._pushes = self._signals()
        self._distinct_inputs = _distinct_rows(self._pushes.T)
        if self.agents.has_windows:
            self._heard = Signals.of(self.agents.in_sums, self._distinct_inputs[1])
        curvatures = hessian.of_agents(slice(1)).diagonal()
        typical = np.median(curvatures[curvatures > 0]) if (curvatures > 0).any() else 1.0
        self._weight = float(np.clip(typical, _SOFTEST, 1.0))

    def _slopes(self) -> Array | Sparse:
        (outputs, to_rows), (inputs, to_signals) = self._outputs, self._distinct_inputs
        if self.agents.has_windows:
            add = partial(self._conditions.scattered_slopes, outputs, inputs)
            return banded_sum(self._sent, self._heard, add)
        return (to_signals @ (to_rows @ self._conditions.slopes(outputs, inputs)).T).T

    def _drift(self) -> Array:
        moves = self._conditions.drift()
        return self._unit * self.agents.in_sums.total_times(self.agents.contribution[0], moves.T)

    def _moved(self) -> Reply:
        return self.adopt((self._conditions.y.T * self._unit, None))


def _distinct_rows(matrices: Matrices) -> tuple[Matrices, Sparse]:
    """Rows of which all are multiples, and those multiples. A cap repeats the aggregate's rows."""
    random, (height, width) = np.random.default_rng(0), matrices.shape
    mixed = random.uniform(1, 2, len(matrices.values)) @ matrices.values
    terms = mixed * random.uniform(1, 2, (2, width))[:, matrices.pattern.cols]
    first, second = (np.bincount(matrices.pattern.rows, row, height) for row in terms)
    used = np.flatnonzero(first)
    _, kept, which = np.unique((second[used] / first[used]).round(_DIGITS), True, True)
    distinct = matrices.of_rows(used[kept])
    units = distinct.row_norms().max(axis=0)  # so that both sides are alike where they can be
    order = np.lexsort((distinct.pattern.cols, distinct.pattern.rows))
    pattern = Pattern(distinct.pattern.rows[order], distinct.pattern.cols[order], distinct.shape)
    multiples = first[used] / first[used[kept]][which] * units[which]
    to_rows = sp.csr_array((multiples, (used, which)), shape=(height, len(kept)))
    return Matrices(pattern, distinct.values[:, order] / units[pattern.rows]), to_rows
