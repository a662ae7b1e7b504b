"""The linear model of the agents' cost gradients near a point (y0, s0).

The model is F + H (y - y0) + D (s - s0), where y is an agent's variables and s the aggregate. F is
the pseudo-gradient, called `marginal` in the code, and H and D are its Jacobians in y and s.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import (
    Array,
    Matrices,
    Pattern,
    Sparse,
    finite,
    largest,
    row_largest,
    rows_of,
)
from cvxgame._base.settings import RESIDUAL
from cvxgame._compile.batch import AgentBatch
from cvxgame._compile.derivatives import Matrix
from cvxgame._compile.domain import Side, denominators, home_sides, sides
from cvxgame._compile.graph import Scope
from cvxgame._solvers.convexity import convexifying_shift

_MANY = 500  # agents, from which a shared D is worth looking for, among about so many
# A move relative to an agent's size, and by what a derivative may exceed its secant, as the moves
# of several variables can cancel there.
_SHORT_WAY, _OVER_SECANT = 1e-2, 100.0
_OVER_HALVING = 10.0  # of what halving the aggregate does to a price: more than a power explains
_HAIR = 1e-9  # a relative move that the default tolerance cannot see
_CANCELLED = 1e-14  # of the largest term: what rounding leaves of sums of some hundred
_ALIKE = 1e-3  # a relative error in D that costs Newton's method no round


@dataclass(frozen=True, eq=False)
class Externality:
    """The gradient of the total cost in the aggregate, and the Jacobian of that gradient."""

    price: Array
    slope: Sparse


@dataclass(frozen=True, eq=False)
class Linearization:
    serial: int
    y: Array
    s: Array
    observed: Array  # as rows: each agent's part of s
    marginal: Array
    in_own: Matrices
    in_aggregate: Matrices

    @cached_property
    def lift(self) -> Array:
        """The addition to H's diagonal that makes it semidefinite. The residual allows for it."""
        shift = convexifying_shift(self.in_own.symmetric)
        if not shift.any():
            return np.zeros((1, 1))
        if self.in_own.pattern.is_diagonal:
            return np.maximum(-self.in_own.diagonal(), 0.0)
        return np.asarray(shift * (self.in_own.symmetric.row_norms() > 0))

    @cached_property
    def convex(self) -> Matrices:
        return self.in_own + Matrices.from_diagonal(self.lift) if self.lift.any() else self.in_own


class Linearizer:
    def __init__(self, agents: AgentBatch, concept: str) -> None:
        self._agents = agents
        self._marginal = agents.program.marginal(concept == "nash")
        self._in_aggregate: Matrix | None = None
        self._sides: Array = np.zeros((1, 1))
        self._first = agents.scope_of(np.zeros(1, dtype=int))

    def keep_sides(self, start: Array, side: Side) -> None:
        """Stay on one side of each pole."""
        self._sides = home_sides(self._agents, start, side)

    def at(
        self, serial: int, y: Array, s: Array, externality: Externality | None
    ) -> Linearization | None:
        """The linearization at (y, s), or None if a gradient is undefined there."""
        scope = self._agents.at(y, s)
        marginal = self._agents.slopes(self._marginal.value, scope)
        if not np.isfinite(marginal.sum()):  # a variable that cannot move may have any gradient
            sets = self._agents.sets
            marginal = np.where((sets.lower == sets.upper) & np.isinf(marginal), 0.0, marginal)
            if not np.isfinite(marginal.sum()):
                return None
        if (sides(self._agents.program, scope) * self._sides < 0).any():
            return None
        if self._in_aggregate is None:
            self._in_aggregate = self._cheapest_slope(scope)
        in_own = self._finite(self._marginal.in_own, scope)
        in_aggregate = self._finite(self._in_aggregate, scope)
        if externality is not None and self._agents.program.adds:
            spreading = self._agents.effect_matrix.T
            imposed = spreading.times(self._agents.in_aggregate.pick(externality.price))
            # In a zero-sum game the two cancel, and what rounding leaves must not pass for a cost.
            marginal = marginal + imposed
            marginal = marginal * (np.abs(marginal) > _CANCELLED * row_largest(imposed))
            in_aggregate = in_aggregate + self._product(spreading, externality.slope)
        return Linearization(serial, y, s, scope.leaves["s"], marginal, in_own, in_aggregate)

    def steepness(self, here: Linearization, sizes: Array, error: Array) -> tuple[Array, Array]:
        """H's diagonal, and the error in the marginal cost, as they hold beyond a hair's breadth.

        Beside an infinite slope, as of x log(x) at zero, the curvature lasts no way at all. And a
        large error there may be gone after a move that no one could see.
        """
        diagonal, node = here.in_own.diagonal(), self._marginal.value
        is_steep = self.is_curved and row_largest(diagonal) * sizes > row_largest(here.marginal)
        if not np.any(is_steep):
            return diagonal, error
        there = self._agents.at(here.y, here.observed)(node)

        def change(move: Array) -> Array:
            return np.asarray(self._agents.at(here.y + move, here.observed)(node) - there)

        way = _SHORT_WAY * sizes * np.random.default_rng(0).uniform(0.5, 1.5, here.y.shape[1])
        diagonal = np.fmin(
            diagonal, _OVER_SECANT * np.fmin(abs(change(way)), abs(change(-way))) / way
        )
        side, hair = np.sign(error), _HAIR * sizes
        mended = -side * change(np.maximum(-side * hair, self._agents.sets.lower - here.y))
        # Only what the curvature would not explain, as the residual allows for that anyway.
        is_mended = (mended >= np.abs(error)) & (mended > _OVER_SECANT * diagonal * hair)
        return diagonal, np.where(is_mended, diagonal * hair, error)

    def congestion(self, here: Linearization) -> Array:
        """The aggregate's effect on each agent's prices. Near a pole, D overstates it."""
        found = row_largest(here.in_aggregate.magnitudes.times(np.abs(here.observed)))
        if not denominators(self._agents.program).size:
            return found
        whole, half = (
            self._agents.at(here.y, here.observed * k)(self._marginal.value) for k in (1, 0.5)
        )
        return np.asarray(np.fmin(found, _OVER_HALVING * row_largest(whole - half)))

    @property
    def is_curved(self) -> bool:
        """Whether H changes with y."""
        return "y" in self._marginal.in_own.values.inputs

    def is_defined(self, y: Array, s: Array) -> bool:
        """A quick test, of the first agent alone if all depend on the same shared variables."""
        program = self._agents.program
        if program.is_quadratic:
            return True
        if self._agents.has_windows:
            scope, home = self._agents.at(y, s), self._sides
        else:
            scope, home = self._first.at(y=y[:1], s=s[None]), self._sides[:1]
        is_across = (sides(program, scope) * home < 0).any()
        return bool(np.isfinite(scope(self._marginal.value)).all() and not is_across)

    def externality(self, y: Array, s: Array) -> tuple[Array, Sparse, Sparse]:
        """Sums of the cost's first and second derivatives in s, and of B D."""
        agents, (first, second) = self._agents, self._agents.program.externality
        scope = agents.at(y, s)
        imposed = agents.in_aggregate.total(scope(first))
        slopes = self.price_slopes(self._finite(self._marginal.in_aggregate, scope))
        return imposed, agents.in_aggregate.square_total(self._finite(second, scope)), slopes

    def price_slopes(self, in_aggregate: Matrices) -> Sparse:
        """The sum of B D, where B maps y to the aggregate.

        If D = B'P, this sum determines the price's Jacobian P.
        """
        agents, places = self._agents, self._agents.in_aggregate
        effect = agents.effect_matrix
        if not agents.program.adds:
            return sp.csr_array((places.size, places.size))
        if effect.is_shared and not agents.has_windows:
            return effect.first @ in_aggregate.total(agents.count)
        if effect.pattern.is_full_diagonal:
            return places.square_total(in_aggregate.rows_scaled(effect.values))
        return places.side_by_side(effect) @ places.side_by_side(in_aggregate.T).T

    def _product(self, spreading: Matrices, slope: Sparse) -> Matrices:
        """B' times the price's Jacobian, within each agent's window."""
        places, cols = self._agents.in_aggregate, spreading.pattern.cols
        if spreading.is_shared and places.index is None:
            return Matrices.of(spreading.first @ slope)
        used = np.unique(cols)
        full = spreading.T.of_rows(used).T.dense() @ places.block(slope, used)
        rows, cols = np.nonzero(full.any(axis=0))
        return Matrices(Pattern(rows, cols, full.shape[1:]), full[:, rows, cols])

    def _cheapest_slope(self, scope: Scope) -> Matrix:
        """The Jacobian D, shared by all agents if their own effects barely change it."""
        exact = self._marginal.in_aggregate
        if self._agents.program.count < _MANY or "y" not in exact.values.inputs:
            return exact
        shared = self._agents.program.marginal(False).in_aggregate
        few = slice(None, None, self._agents.count // _MANY + 1)
        scope = self._agents.scope_of(few).at(
            **{k: rows_of(v, few) for k, v in scope.leaves.items()}
        )
        values = shared.at(scope)
        difference = exact.at(scope) + values * -1.0
        close = largest(difference.values) <= _ALIKE * largest(values.values)
        return shared if values.is_shared and len(scope.leaves["y"]) > 1 and close else exact

    def _finite(self, slopes: Matrix, scope: Scope) -> Matrices:
        """Replace an infinite derivative by a nearby one, or by zero if it cannot be reached."""
        values = scope(slopes.values)
        if slopes is self._marginal.in_own and not np.isfinite(values.sum()):
            moves, pattern = self._agents.sets.lower < self._agents.sets.upper, slopes.pattern
            values = np.where(moves[:, pattern.rows] & moves[:, pattern.cols], values, 0.0)
        if not np.isfinite(values.sum()):
            y, s, scale = scope.leaves["y"], scope.leaves["s"], self._agents.batch.scale
            nearby = self._agents.at(
                y + RESIDUAL.negligible * scale, s + RESIDUAL.negligible * (largest(s) or scale)
            )
            values = np.where(np.isfinite(values), values, finite(nearby(slopes.values)))
        return Matrices(slopes.pattern, values)
