"""The least value of each agent's smooth cost over its set, by a damped Newton method.

    d = argmin  g'd + d'(H + shift)d / 2   over the set,       y <- y + t d

The shift makes H convex, and adds a damping that shrinks after each whole step. Armijo's rule
halves t from 1. Every agent has a damping and a t of its own.
"""

from collections.abc import Callable
from typing import Protocol, TypeAlias

import numpy as np

from cvxgame._base.arrays import Array, Matrices, finite, row_dot, row_largest
from cvxgame._solvers.convexity import convexifying_shift
from cvxgame._solvers.problems import RUNAWAY, Status

MOST_STEPS = 200  # Newton's method needs far fewer, unless the cost has no minimum
_MOST_HALVINGS = 60  # which take any step below rounding
_ARMIJO = 1e-4  # the share of the predicted decrease that a step must bring
_LEAST_DAMPING, _MOST_DAMPING = 1e-9, 0.1  # of gradient / length: a step of 1e9 lengths, and of 10
_DAMPING_FACTOR = 10.0
_COST_ROUNDING = 1e-13  # relative: what a sum of many terms can be off by
_AT_REST = 1e-11  # a relative step that rounding explains
_SOLVER_NOISE = 100.0  # times a solver's error: a step that it explains
_WALL = 1e3  # a step may multiply the curvature by this, or models would be too steep to leave

# Takes a curvature, a gradient and a center. Gives minimizers, statuses and relative errors.
ModelSolver: TypeAlias = Callable[[Matrices, Array, Array], tuple[Array, Array, Array]]


class Cost(Protocol):
    """The smooth costs of some agents, each evaluated at its own row of y."""

    @property
    def is_quadratic(self) -> bool: ...

    def value(self, y: Array) -> Array: ...

    def gradient(self, y: Array) -> Array: ...

    def hessian(self, y: Array) -> Matrices: ...

    def is_defined(self, y: Array) -> Array: ...


def minimize(
    cost: Cost,
    y: Array,
    solve: ModelSolver,
    scale: Array | float,
    *,
    is_near: bool,
    is_feasible: bool = True,
    mask: Array | float = 1.0,
    accuracy: float = 0.0,
    most_steps: int = MOST_STEPS,
) -> tuple[Array, Array]:
    """The minimizers from the start y, whose typical size is `scale`, and each agent's status.

    `mask` marks the variables that the cost acts on. With an `accuracy`, an agent is also done
    when a step promises less than that share of its cost's size.
    """
    damping = np.full((len(y), 1), _LEAST_DAMPING if is_near else _MOST_DAMPING)
    status, is_open = np.full(len(y), Status.FAILED.value), np.ones(len(y), dtype=bool)
    size = np.zeros(len(y))
    for _ in range(most_steps):
        gradient, hessian = finite(cost.gradient(y)), cost.hessian(y)
        hessian = Matrices(hessian.pattern, finite(hessian.values))
        length, slope = np.maximum(row_largest(y), scale), row_largest(gradient)
        shift = convexifying_shift(hessian)
        if not cost.is_quadratic:
            shift = shift + damping * (np.where(slope > 0, slope, 1.0) / length + shift)
        if shift.any():
            hessian += Matrices.from_diagonal(shift * mask * np.ones((1, y.shape[1])))
        target, found, error = solve(hessian, gradient, y)
        is_solved = found == Status.SOLVED
        if cost.is_quadratic:
            return np.where(is_solved[:, None], target, y), found
        status[is_open & ~is_solved] = found[is_open & ~is_solved]
        is_open &= is_solved
        step = np.where(is_open[:, None], target - y, 0.0)
        share = _armijo(cost, y, step, gradient, hessian, length) if is_feasible else 1.0
        y = y + share * step
        size = np.maximum(size, (slope * length + row_largest(hessian.values) * length**2)[:, 0])
        moved = row_largest(step * mask / length)[:, 0]
        is_done = moved <= np.maximum(_AT_REST, _SOLVER_NOISE * error)
        is_done |= np.abs(row_dot(gradient, step)) < accuracy * size
        status[is_open & is_done & is_feasible] = Status.SOLVED
        status[is_open & (row_largest(y) > RUNAWAY * scale)[:, 0]] = Status.UNBOUNDED
        is_open, is_feasible = is_open & (status == Status.FAILED), True
        if not is_open.any():
            break
        factor = np.where(share == 1, 1 / _DAMPING_FACTOR, _DAMPING_FACTOR)
        damping = np.clip(damping * factor, _LEAST_DAMPING, _MOST_DAMPING)
    return y, status


def _armijo(
    cost: Cost, y: Array, step: Array, gradient: Array, hessian: Matrices, length: Array
) -> Array:
    """Each agent's t, as a column; 0 if none will do."""
    before, promise = cost.value(y), row_dot(gradient, step)
    rounding = _COST_ROUNDING * (np.abs(before) + row_dot(np.abs(gradient), np.abs(y)))
    steepest = _WALL * (hessian.diagonal() + row_largest(gradient) / length)
    share = np.ones((len(y), 1))
    for _ in range(_MOST_HALVINGS):
        trial = y + share * step
        after, trial_curvatures = cost.gradient(trial), cost.hessian(trial).diagonal()
        is_good = cost.value(trial) - before <= _ARMIJO * share[:, 0] * promise + rounding
        # Where rounding hides the decrease in cost, the derivative at the far end still shows it.
        is_good |= (row_dot(after, step) <= 0) | (row_largest(step / length)[:, 0] <= _AT_REST)
        is_good &= cost.is_defined(trial) & np.isfinite(after).all(axis=1)
        is_good &= ~((trial_curvatures > steepest) & np.isfinite(trial_curvatures)).any(axis=1)
        is_good |= ~step.any(axis=1)
        if is_good.all():
            break
        share[~is_good] /= 2
    return np.asarray(share * is_good[:, None])
