"""The one kind of problem that agents solve, and its form for a solver."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from cvxgame._base.arrays import Array, Matrices, row_largest, rows_of, spread
from cvxgame._base.sets import Cones, Sets
from cvxgame._base.settings import RESIDUAL

# Relative to the variables' typical size:
FAR_LIMIT = 1e4  # a limit this far away must not set the solver's tolerances
RUNAWAY = 1e13  # a point this large has left rounding no digits of the data
SOLVER_BATCH = 20_000  # variables solved at once, whose factors then fit the cache


class Status(IntEnum):
    SOLVED = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    FAILED = 3
    UNDEFINED = 4


@dataclass(frozen=True, eq=False)
class Problems:
    """For each agent: minimize d'Pd/2 + gradient'd over y in its set, where d = y - center."""

    curvature: Matrices
    gradient: Array
    center: Array
    sets: Sets
    scale: Array | float  # the variables' typical size; as a column if agents differ

    @property
    def count(self) -> int:
        return len(self.center)

    def of_agents(self, agents: Array) -> Problems:
        scale = rows_of(np.atleast_2d(self.scale), agents)
        given = (rows_of(self.gradient, agents), self.center[agents], self.sets.of_agents(agents))
        return Problems(self.curvature.of_agents(agents), *given, scale)

    def scaled(self) -> Scaled:
        matrix, rhs, cones = self.sets.as_rows
        length = row_largest(self.center)
        length = np.where(length > RESIDUAL.negligible * self.scale, length, self.scale)
        # Powers of four leave the data exact, and let agents of like size share one matrix.
        length = np.exp2(2 * np.round(np.log2(length) / 2))
        length = length[:1] if (length == length[0]).all() else length
        cost = np.maximum(
            row_largest(self.gradient) * length, row_largest(self.curvature.values) * length**2
        )
        cost = np.where(cost > 0, cost, 1.0)
        slack = rhs - matrix.times(self.center)
        factors = np.ones((len(length), rhs.shape[1]))
        factors[:, : cones.linear] /= length
        loose = slack[:, cones.zero : cones.linear] / length
        if (loose > FAR_LIMIT).any():
            factors = spread(factors, self.count).copy()
            factors[:, cones.zero : cones.linear] /= np.where(loose > FAR_LIMIT, loose, 1.0)
        return Scaled(
            self.curvature * (length**2 / cost),
            spread(self.gradient * (length / cost), self.count),
            matrix.rows_scaled(factors * length),
            spread(slack * factors, self.count),
            cones,
            length,
            cost,
            factors * cost,
        )


@dataclass(frozen=True, eq=False)
class Scaled:
    """Minimize u'Pu/2 + q'u with b - Au in the cones, in units that make all of it near one."""

    P: Matrices
    q: Array
    A: Matrices
    b: Array
    cones: Cones
    length: Array  # y = center + length * u
    cost: Array
    dual_unit: Array

    @property
    def count(self) -> int:
        return len(self.q)

    def of_agents(self, agents: Array) -> Scaled:
        return replace(
            self,
            P=self.P.of_agents(agents),
            q=self.q[agents],
            A=self.A.of_agents(agents),
            b=self.b[agents],
            length=rows_of(self.length, agents),
            cost=rows_of(self.cost, agents),
            dual_unit=rows_of(self.dual_unit, agents),
        )


@dataclass(eq=False)
class Solutions:
    """Primal and dual points of scaled problems, and how far each may be from optimal."""

    u: Array
    z: Array
    status: Array
    error: Array

    @staticmethod
    def blank(problems: Scaled) -> Solutions:
        status = np.full(problems.count, Status.FAILED.value)
        error = np.full(problems.count, np.inf)
        return Solutions(np.zeros(problems.q.shape), np.zeros(problems.b.shape), status, error)

    def of_agents(self, agents: Array) -> Solutions:
        return Solutions(self.u[agents], self.z[agents], self.status[agents], self.error[agents])

    def put(self, agents: Array, other: Solutions) -> None:
        self.u[agents], self.z[agents] = other.u, other.z
        self.status[agents], self.error[agents] = other.status, other.error
