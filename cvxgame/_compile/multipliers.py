"""Multipliers of nonlinear coupling constraints, from the prices of the sums in them.

Agents pay a price for each sum. The coupling agent holds the constraints g(sums) <= 0, and is at
rest where price = sum_k multiplier_k * gradient of g_k.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from cvxgame._base.arrays import Array, Matrices, Pattern, largest
from cvxgame._compile import graph
from cvxgame._compile.batch import AgentBatch
from cvxgame._compile.coupling import COUPLING_AGENT, Coupling
from cvxgame._compile.derivatives import jacobian
from cvxgame._compile.graph import Scope
from cvxgame._compile.model import Model
from cvxgame._compile.translate import Translator, excess, key
from cvxgame._model import atoms
from cvxgame._model.declaration import Declaration
from cvxgame._model.groups import Agent
from cvxgame._model.substitution import Substitution
from cvxgame._model.symbols import Constraint, Expression
from cvxgame._solvers.exact import solve_exactly
from cvxgame._solvers.problems import Problems, Status

_TRIPLES = (cp.ExpCone, *atoms.POWER_CONES)
_CONES = (cp.PSD, *_TRIPLES)  # their multipliers lie in the dual cone
_MOST_DENSE = 250_000  # entries of the gradients
_FITS = 1e-7
_SOLVED = 1e-10  # of a constraint's sides: how exactly a solve meets it
_NEARNESS = (1e-8, 1e-6, 1e-4)  # relative: rooms that count as none, tried until the tolls fit
_ROOMY = 1e-3  # relative: room that no solve mistakes for none
_HOLDING = 0.01  # a curvature that keeps prices that are slightly off from sending the sums far


@dataclass(frozen=True)
class _Sums:
    """All sums in one vector, each divided by its size, and their prices in those units."""

    symbols: list[Expression]
    sizes: list[float]
    point: Array
    prices: Array

    def split(self) -> list[tuple[Expression, float, Array]]:
        ends = np.cumsum([symbol.size for symbol in self.symbols])
        places = np.split(np.arange(len(self.point)), ends[:-1])
        return list(zip(self.symbols, self.sizes, places, strict=True))


def curved_multipliers(
    coupling: Coupling, copies: Mapping[Expression, Array], duals: Array
) -> list[Array]:
    """One multiplier for each of `coupling.curved`, as written.

    A comparison's, or a second-order cone's, has its shape. A semidefinite constraint's is a
    matrix, and an exponential or power cone's has a leading axis for the three arguments.
    """
    if not coupling.curved:
        return []
    values = [np.ravel(copies[total]).astype(float) for total in coupling.copies]
    sizes = [largest(value) or 1.0 for value in values]
    units = np.repeat(sizes, [len(value) for value in values])
    sums = _Sums(
        list(coupling.copies),
        sizes,
        np.concatenate(values) / units,
        duals[coupling.first_copy_row :] * units,
    )
    shapes = [_shape(constraint) for constraint in coupling.curved]
    counts = [int(np.prod(shape)) for shape in shapes]
    if not np.isfinite(sums.point + sums.prices).all():
        flat = np.full(sum(counts), np.nan)
    elif not sums.prices.any():
        flat = np.zeros(sum(counts))
    else:
        with np.errstate(all="ignore"):
            flat = _multipliers(coupling.curved, sums, sum(counts))
    parts = np.split(flat, np.cumsum(counts)[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def _multipliers(constraints: list[Constraint], sums: _Sums, count: int) -> Array:
    point = graph.leaf("sums", len(sums.point))
    translate = Translator(
        {v: graph.pick(point, at) * size for v, size, at in sums.split()}, guards=False
    )
    leaves = {
        key(p): atoms.dense(p.value).reshape(1, -1) for c in constraints for p in c.parameters()
    }
    scope = Scope({**leaves, "sums": sums.point[None]})
    sides = [[translate(arg) for arg in constraint.args] for constraint in constraints]
    fitted = np.full(count, np.nan)
    if not any(type(c) in _CONES for c in constraints) and count * point.size <= _MOST_DENSE:
        excesses = [excess(constraint, translate) for constraint in constraints]
        gradients = jacobian(graph.concatenate(excesses), point).at(scope).dense()[0]
        rounding = [_SOLVED * min(largest(scope(side)) for side in both) for both in sides]
        room = np.concatenate([-scope(e)[0] - r for e, r in zip(excesses, rounding, strict=True)])
        fitted, fits = _least_squares(gradients, room, sums.prices)
        if fits:
            return fitted
    # How much each constraint's sides change when the sums change by their own size.
    slopes = [jacobian(graph.concatenate(both), point).at(scope).row_norms() for both in sides]
    units = [
        largest(slope[np.isfinite(slope)]) or largest(scope(graph.concatenate(both))) or 1.0
        for slope, both in zip(slopes, sides, strict=True)
    ]
    solved = _conic_duals(constraints, sums, units)
    return fitted if solved is None else solved


def _least_squares(gradients: Array, room: Array, prices: Array) -> tuple[Array, bool]:
    """Multipliers on the tightest constraints that explain the prices, and whether they do."""
    from scipy.optimize import nnls

    lengths = np.abs(gradients).sum(axis=1)
    distances = np.where(np.isfinite(lengths) & (lengths > 0), room / lengths, np.inf)
    multipliers, unit = np.zeros(len(room)), float(np.linalg.norm(prices))
    for nearness in _NEARNESS:
        tight = np.flatnonzero(distances <= nearness)
        if tight.size:
            weights, left = nnls(gradients[tight].T / lengths[tight], prices / unit)
            multipliers[tight] = weights * unit / lengths[tight]
            if left <= _FITS:
                return multipliers, True
    return multipliers, bool((room > _ROOMY * lengths).all())


def _conic_duals(constraints: list[Constraint], sums: _Sums, units: list[float]) -> Array | None:
    """Solve the coupling agent's problem with a slack, held at zero, in each constraint.

    The dual of holding it is the multiplier, whichever cones CVXPY makes of the constraint.
    """
    width = len(sums.point)
    counts = [int(np.prod(_shape(constraint))) for constraint in constraints]
    slacks = sum(counts)
    y = cp.Variable(width + slacks)
    swaps = {v: cp.reshape(y[at], v.shape, order="C") * size for v, size, at in sums.split()}
    starts = width + np.cumsum([0, *counts])
    loosened = [
        _loosened(Substitution(swaps)(constraint), y[start : start + count], unit)
        for constraint, start, count, unit in zip(constraints, starts, counts, units, strict=False)
    ]
    batch = (
        Model(Declaration([Agent(y, 0.0, loosened, COUPLING_AGENT)]))
        .instance("wardrop", False)
        .batches[0]
    )
    agents = AgentBatch(replace(batch, shared={**batch.shared, "scale": np.ones((1, 1))}))
    size = agents.program.y.size
    held = Pattern(np.arange(slacks), width + np.arange(slacks), (slacks, size))
    sets = agents.sets.with_rows(
        Matrices(held, np.ones((1, slacks))), np.zeros((1, slacks)), np.ones(slacks, dtype=bool)
    )
    center, gradient, curvature = np.zeros((3, 1, size))
    price_unit = largest(sums.prices)
    center[0, :width], gradient[0, :width] = sums.point, -sums.prices / price_unit
    curvature[0, :width] = _HOLDING
    found = solve_exactly(Problems(Matrices.from_diagonal(curvature), gradient, center, sets, 1.0))
    if found.status[0] != Status.SOLVED:
        return None
    flat = found.duals[0, :slacks] * price_unit / np.repeat(units, counts)
    signed = np.repeat([type(constraint) in _CONES for constraint in constraints], counts)
    return np.asarray(np.where(signed, flat, np.maximum(flat, 0.0)))


def _loosened(constraint: Constraint, slack: Expression, unit: float) -> Constraint:
    slack = cp.reshape(slack, _shape(constraint), order="C")
    args = [arg / unit for arg in constraint.args]
    if type(constraint) in _TRIPLES:
        return constraint.copy([arg + slack[k] for k, arg in enumerate(args)])
    if type(constraint) in (cp.PSD, cp.SOC, cp.NonNeg):
        return constraint.copy([args[0] + slack, *args[1:]])
    return constraint.expr / unit <= slack


def _shape(constraint: Constraint) -> tuple[int, ...]:
    if type(constraint) in _TRIPLES:
        return (3, *constraint.args[0].shape)
    return tuple(constraint.args[0].shape if type(constraint) is cp.SOC else constraint.shape)
