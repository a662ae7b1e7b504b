"""Agents' optimality conditions, checked by arithmetic alone. See docs/verification.md.

An agent's set is `lower <= y <= upper` with `slack = rhs - A y` in a cone. For multipliers z in the
dual cone, the conditions are: the slack is in the cone, it is complementary to z, and the *reduced
cost* g + A'z points out of the bounds. Any z gives valid bounds, so no source of one is trusted.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxgame._base.arrays import TINY, Array, clip, join, row_dot, row_largest, spread
from cvxgame._base.sets import Cones, Sets
from cvxgame._certify.sizes import IDLE, reach_of

REACH = 100.0  # in lengths: how far an agent may follow a gradient that is within the tolerance


@dataclass(eq=False)
class Stationarity:
    """Measures of each agent's distance from optimality, with one entry for each agent.

    `gap` and `gain` are upper bounds, in units of the weighted cost with tolls.
    """

    residual: Array
    gap: Array  # what linearized costs promise within one length
    gain: Array  # the same within `reach`
    reach: Array  # the longest move that counts as a deviation

    @staticmethod
    def unknown(count: int) -> Stationarity:
        return Stationarity(*np.full((4, count), np.inf))

    @staticmethod
    def joined(parts: list[Stationarity]) -> Stationarity:
        return Stationarity(*np.concatenate([list(vars(part).values()) for part in parts], axis=1))

    def put(self, agents: Array, other: Stationarity) -> None:
        for name, values in vars(self).items():
            values[agents] = getattr(other, name)


def conditions(
    sets: Sets, y: Array, gradient: Array, z: Array, cost_scales: Array, lengths: Array, tol: float
) -> Stationarity:
    """The residual is the largest relative error in any of the conditions.

    `cost_scales` has a column for each of the modeler's variables. A reduced cost over its scale is
    the move that it asks for, in `lengths`. Any further variable only stands for an atom, and its
    reduced cost is held against the terms that add up to it.
    """
    count, own = cost_scales.shape
    z, least = _in_dual_cone(z, sets.cones), cost_scales.min(axis=1, keepdims=True)
    pull = spread(gradient + sets.matrix.T.times(z), count) * -lengths
    if own < y.shape[1]:
        terms = (np.abs(gradient) + sets.matrix.T.magnitudes.times(np.abs(z))) * lengths
        cost_scales = join([cost_scales, np.maximum(terms[:, own:], IDLE * least)])
    lower, upper = ((bound - y) / lengths for bound in (sets.lower, sets.upper))
    moves = pull / cost_scales
    errors, paid = _complementarity(sets, y, z, lengths, least)
    residual = np.maximum(row_largest(clip(moves, lower, upper, moves)), errors)[:, 0]
    return bounded(residual, paid, pull, lower, upper, tol)


def bounded(
    residual: Array, base: Array, pull: Array, lower: Array, upper: Array, tol: float
) -> Stationarity:
    """Bound each agent's gap and gain, given that no move u gains more than base + pull @ u."""
    residual = np.where(np.isnan(residual), np.inf, residual)
    reach = np.where(residual <= tol, REACH, np.inf)
    moves = np.sign(pull)
    far = moves * REACH if (residual <= tol).all() else np.where(moves, moves * reach[:, None], 0.0)
    gap, gain = (base + row_dot(pull, clip(u, lower, upper, u)) for u in (moves, far))
    gap, gain = (np.where(np.isnan(bound), np.inf, bound.clip(0.0)) for bound in (gap, gain))
    return Stationarity(residual, gap, gain, reach)


def _complementarity(
    sets: Sets, y: Array, z: Array, lengths: Array, least_cost_scale: Array
) -> tuple[Array, Array]:
    """Each agent's largest error in a row or a cone, and what its multipliers pay for slack.

    A slack is measured by its row's reach, and a multiplier by the moves that it holds back.
    """
    zero, linear = sets.cones.zero, sets.cones.linear
    slack = spread(sets.rhs - sets.matrix.times(y), len(z))
    reach = np.maximum(reach_of(sets.matrix, lengths), TINY)
    rows = slice(zero, linear)
    room = np.where(z[:, rows] > 0, slack[:, rows].clip(0.0), 0.0)
    unmet = np.minimum(room / reach[:, rows], z[:, rows] * reach[:, rows] / least_cost_scale)
    errors = [np.abs(slack[:, :zero]) / reach[:, :zero], unmet]
    errors.append((-slack[:, rows]).clip(0.0) / reach[:, rows])
    paid = row_dot(z[:, rows], room)
    if sets.cones.second_order:
        (s0, s1), (z0, z1) = (_split(part, sets.cones) for part in (slack, z))
        sizes = _norms(reach[:, linear:], sets.cones) + TINY
        # The Jordan product of a slack and a multiplier vanishes if they are complementary.
        inner = np.add.reduceat(slack[:, linear:] * z[:, linear:], _heads(sets.cones), axis=1)
        widths = sets.cones.second_order
        outer = _norms(np.repeat(z0, widths, 1) * s1 + np.repeat(s0, widths, 1) * z1, sets.cones)
        unmet = np.maximum(np.abs(inner), outer) / np.maximum(z0, TINY) / sizes
        errors.append(np.minimum(unmet, z0 * sizes / least_cost_scale))
        errors.append((_norms(s1, sets.cones) - s0).clip(0.0) / sizes)
        paid = paid + inner.clip(0.0).sum(axis=1)
    return row_largest(join(errors)), paid


def _in_dual_cone(z: Array, cones: Cones) -> Array:
    z, rows = np.array(z), slice(cones.zero, cones.linear)
    z[:, rows] = z[:, rows].clip(0.0)
    if cones.second_order:
        head, tail = _split(z, cones)
        z[:, cones.linear + _heads(cones)] = np.maximum(head, _norms(tail, cones))
    return z


def _heads(cones: Cones) -> Array:
    return np.asarray(np.cumsum(cones.second_order) - cones.second_order)


def _split(rows: Array, cones: Cones) -> tuple[Array, Array]:
    """The first entry of each second-order cone, and the cones' rows with zeros in their place."""
    tail = np.array(rows[:, cones.linear :])
    head, tail[:, _heads(cones)] = tail[:, _heads(cones)], 0.0
    return head, tail


def _norms(rows: Array, cones: Cones) -> Array:
    return np.asarray(np.sqrt(np.add.reduceat(rows**2, _heads(cones), axis=1)))
