"""Agents' feasible sets and problems as arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from cvxgame._base.arrays import Array, Matrices, Pattern, join, rows_of


@dataclass(frozen=True)
class Cones:
    """A product of cones, in the order of the fields, with Clarabel's conventions."""

    zero: int = 0
    nonneg: int = 0
    second_order: tuple[int, ...] = ()
    semidefinite: tuple[int, ...] = ()
    exponential: int = 0
    power: tuple[float, ...] = ()
    general_power: tuple[tuple[float, ...], ...] = ()

    @staticmethod
    def joined(parts: Sequence[tuple[Cones, int]]) -> Cones:
        """The product of each part taken so many times, with its rows sorted by kind."""
        kinds = ([getattr(cones, f.name) * count for cones, count in parts] for f in fields(Cones))
        return Cones(*(sum(rest, first) for first, *rest in kinds))

    @property
    def linear(self) -> int:
        return self.zero + self.nonneg

    @property
    def sections(self) -> tuple[int, ...]:
        """The number of rows of each kind."""
        return (
            self.zero,
            self.nonneg,
            sum(self.second_order),
            sum(side * (side + 1) // 2 for side in self.semidefinite),
            3 * self.exponential,
            3 * len(self.power),
            sum(len(weights) + 1 for weights in self.general_power),
        )

    @property
    def kinds(self) -> Array:
        """For each row, the position of its kind."""
        return np.repeat(np.arange(len(self.sections)), self.sections)

    @property
    def is_polyhedral(self) -> bool:
        return sum(self.sections) == self.linear


@dataclass(frozen=True, eq=False)
class Sets:
    """For each agent, the y with `lower <= y <= upper` and `rhs - matrix @ y` in the cones."""

    lower: Array
    upper: Array
    matrix: Matrices
    rhs: Array
    cones: Cones

    @staticmethod
    def of_rows(matrix: Matrices, rhs: Array, cones: Cones) -> Sets:
        far = np.full((1, matrix.shape[1]), np.inf)
        return Sets(-far, far, matrix, rhs, cones)

    @staticmethod
    def whole_space(size: int) -> Sets:
        no_rows = Matrices.from_diagonal(np.ones((1, size))).of_rows(np.arange(0))
        return Sets.of_rows(no_rows, np.zeros((1, 0)), Cones())

    def of_agents(self, agents: Array | slice) -> Sets:
        lower, upper, rhs = (rows_of(a, agents) for a in (self.lower, self.upper, self.rhs))
        return Sets(lower, upper, self.matrix.of_agents(agents), rhs, self.cones)

    def within(self, lower: Array, upper: Array) -> Sets:
        lower, upper = np.maximum(self.lower, lower), np.minimum(self.upper, upper)
        return replace(self, lower=lower, upper=upper)

    def with_rows(self, matrix: Matrices, rhs: Array, equal: Array) -> Sets:
        """The sets cut by `matrix @ y <= rhs`, or `==` in the rows marked `equal`."""
        first, second = np.flatnonzero(equal), np.flatnonzero(~equal)
        height, zero = self.matrix.shape[0], self.cones.zero
        stacked = Matrices.assemble(
            [(self.matrix, 0, 0), (matrix, height, 0)], (height + len(equal), matrix.shape[1])
        )
        order = np.r_[height + first, np.arange(zero), height + second, np.arange(zero, height)]
        cones = replace(self.cones, zero=zero + len(first), nonneg=self.cones.nonneg + len(second))
        return Sets(
            self.lower, self.upper, stacked.of_rows(order), join([self.rhs, rhs])[:, order], cones
        )

    @cached_property
    def as_rows(self) -> tuple[Matrices, Array, Cones]:
        """The sets in a solver's form: bounds become rows, and linear rows have unit size."""
        below = np.flatnonzero((self.lower > -np.inf).any(axis=0))
        above = np.flatnonzero((self.upper < np.inf).any(axis=0))
        cols = np.r_[below, above]
        signs = np.r_[-np.ones(len(below)), np.ones(len(above))]
        pattern = Pattern(np.arange(len(cols)), cols, (len(cols), self.matrix.shape[1]))
        limits = join([-self.lower[:, below], self.upper[:, above]])
        cut = self.with_rows(Matrices(pattern, signs[None]), limits, np.zeros(len(cols), bool))
        norms = cut.matrix.row_norms()
        factors = 1 / np.where(norms > 0, norms, 1.0)
        factors[:, cut.cones.linear :] = 1.0
        rhs = cut.rhs * factors
        if not np.isfinite(rhs).all():  # such a row says 0 <= 1, or 0 <= -1
            factors = np.where(np.isfinite(rhs), factors, 0.0)
            rhs = np.where(np.isfinite(rhs), rhs, np.sign(rhs))
        return cut.matrix.rows_scaled(factors), rhs, cut.cones

    def row_duals(self, duals: Array) -> Array:
        """The multipliers of the rows of `matrix`, from those of `as_rows`."""
        zero, norms = self.cones.zero, self.matrix.row_norms()
        norms = np.where(np.arange(norms.shape[1]) < self.cones.linear, norms, 1.0)
        bounds = np.arange(zero, zero + duals.shape[1] - self.matrix.shape[0])
        return np.asarray(np.delete(duals, bounds, axis=1) / np.where(norms > 0, norms, np.inf))
