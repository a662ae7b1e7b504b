"""Whether one agent can do better than a given point, asked of CVXPY.

The agent pays its cost and the tolls, and may move each variable by one length. CVXPY minimizes a
convex model of that: the terms that follow its rules, and the tangent of the rest. The gain is then
measured on the way to that minimum with the modeler's own expressions, so a gain is never made up.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgame._base.arrays import Array, finite, largest
from cvxgame._base.errors import MethodError
from cvxgame._model import atoms
from cvxgame._model.substitution import Substitution
from cvxgame._model.symbols import Constraint, Expression
from cvxgame._problems.agent import inner
from cvxgame._problems.convex import convex_constraint, total, weighted
from cvxgame._problems.evaluation import Evaluation, Point, domain
from cvxgame._problems.expansion import flat
from cvxgame._problems.slopes import Weights, gradient, weighted_terms
from cvxgame._problems.solving import solve_once

_PROBE = 0.2  # of a length: the move over which the sizes of costs and constraints are measured
_SOLVER_ERROR = 1e-7  # relative: a solver's move or violation this small is its own error
_USELESS = 1e-4  # relative: a violation from which a solver's answer says nothing
_SPREAD = 10.0  # a violation is measured over all of a row's variables, and may lie in one
_SHARES = 0.5 ** np.arange(14)  # of the way to the model's minimum
_UNIT = 1000.0  # numbers are scaled by its powers only, as a solver balances smaller factors
_MOST_UNITS = 10  # powers of that unit, beyond which a size is zero or undefined
_DIRECTIONS = ((0.5, 1.5), (-1.5, -0.5), (-1.5, 1.5))  # random ranges, lest moves cancel


@dataclass(frozen=True, eq=False)
class Effect:
    """The shared variables that an agent depends on, its effect on them, and the cost to others."""

    observed: Point
    counted: Mapping[Expression, tuple[float, Expression]]  # terms that it adds, with their shares
    on_others: Callable[[Point], float] = lambda _: 0.0  # given the changes
    slopes_on_others: Point = field(default_factory=dict)


class Deviation:
    """One agent's problem of deviating from a point.

    All expressions are that agent's, with numbers for their parameters.
    """

    def __init__(
        self,
        cost: Expression,
        tolls: Sequence[tuple[Array, Expression]],
        constraints: Sequence[Constraint],
        point: Point,
        lengths: Point,
        effect: Effect,
    ) -> None:
        self._cost, self._tolls = cost, tolls
        self.constraints, self._point, self._lengths = constraints, point, lengths
        self._effect, self._given = effect, effect.observed
        self.here = Evaluation({**point, **self._given})
        self.probes = probes(point, lengths, self._given)
        others_moved = {symbol: value * (1 - _PROBE) for symbol, value in self._given.items()}
        self._nearby = [*self.probes, Evaluation({**point, **others_moved})]
        self.sizes = [size(c, self.here, self._nearby) for c in constraints]
        self.cost_scale = self._cost_scale()

    def problem(self) -> tuple[Expression, list[Constraint]]:
        """The model's objective and constraints, in new variables and in units near one.

        `reach` then has each new variable, flat, with its least and greatest values.
        """
        swaps, constraints, self.reach = {}, [], []
        for variable, value in self._point.items():
            length = self._lengths[variable]
            unit = _unit(length.max() if variable.ndim == 2 and variable.is_symmetric() else length)
            known = ("nonneg", "nonpos", "symmetric")  # atoms may ask for these
            copy = cp.Variable(
                variable.shape,
                **{
                    a: getattr(variable, f"is_{a}")() and variable.size > (a == "symmetric")
                    for a in known
                },
            )
            swaps[variable] = (
                copy if (unit == 1).all() else atoms.like(variable, cp.multiply(unit, copy))
            )
            ends = (((value + side * length) / unit).ravel() for side in (-1, 1))
            self.reach.append((flat(copy), *ends))
        self._moved = moved = Substitution(swaps)
        for constraint, sizes in zip(self.constraints, self.sizes, strict=True):
            rule = convex_constraint(self._as_perceived(constraint), lambda part: part)
            if type(rule) in atoms.COMPARISONS:
                units = _unit(np.maximum(sizes, np.abs(self.here.excess(constraint))))
                if (units != 1).any():
                    excess = cp.multiply(
                        1 / units.reshape(rule.shape), atoms.excess_expression(rule)
                    )
                    rule = excess == 0 if type(rule) in atoms.EQUALITIES else excess <= 0
            if type(rule) is atoms.INEQUALITY:  # which CVXPY would build twice more
                constraints.append(cp.NonNeg(moved(rule.args[1]) - moved(rule.args[0])))
            else:
                constraints.append(moved(rule))
        self._kept, self._slopes = self._model()
        factor = 1 / self.cost_scale
        tangent = [inner(cp.Constant(factor * w), moved(v)) for v, w in self._slopes.items()]
        return total([*tangent, *(factor * moved(term) for term in self._kept)]), constraints

    def gain(self, tolerated: float) -> float | None:
        """After the solve, the gain beyond `tolerated`, or 0. None if the answer is of no use."""
        move = {}
        for variable, value in self._point.items():
            step = atoms.dense(self._moved(variable).value) - value
            move[variable] = step * (np.abs(step) > _SOLVER_ERROR * self._lengths[variable])
        end = self._at(move, 1.0)
        promised = sum(float(self.here(term) - end(term)) for term in self._kept)
        promised -= sum(np.vdot(slope, move[v]) for v, slope in self._slopes.items())
        if promised <= tolerated:
            return 0.0
        # What the solver's violations may be worth. Beside a pole, that is far more than the cost
        # scale.
        slopes, bought = gradient({self._cost: np.ones(self._cost.shape)}, self.here), 0.0
        steepness = sum(np.vdot(np.abs(slopes.get(v, 0 * h)), h) for v, h in self._lengths.items())
        for constraint, sizes in zip(self.constraints, self.sizes, strict=True):
            added = end.violation(constraint) - self.here.violation(constraint)
            worst = largest(np.where(added <= 0, 0.0, added / sizes))
            if not worst <= _USELESS:
                return None
            # A curved set lets a point slide by the root of a violation.
            is_flat = type(constraint) in atoms.COMPARISONS and constraint.expr.is_affine()
            bought += self.cost_scale * (worst / _USELESS**0.5 if is_flat else worst**0.5)
            bought += _SPREAD * steepness * worst
        start = self._value(self.here)
        gains = np.array([start - self._value(self._at(move, share)) for share in _SHARES])
        if np.isnan(gains).all():
            return None
        best = int(np.nanargmax(gains - bought * _SHARES))
        return float(gains[best]) if gains[best] - bought * _SHARES[best] > tolerated else 0.0

    def _as_perceived(self, constraint: Constraint) -> Constraint:
        """With the others held still, and with the agent's own effect as it counts that."""
        observed = {symbol: cp.Constant(value) for symbol, value in self._given.items()}
        if observed.keys().isdisjoint(constraint.variables()):
            return constraint
        for symbol, (share, term) in self._effect.counted.items():
            move = cp.reshape(term - self.here(term), symbol.shape, order="C")
            observed[symbol] = observed[symbol] + share * move
        return Substitution(observed)(constraint)

    def _model(self) -> tuple[list[Expression], Weights]:
        prices = _parts_without(self._cost, self._point)
        frozen = Substitution({price: cp.Constant(self.here(price)) for price in prices})
        kept: list[Expression] = []
        rest: Weights = {}
        for weights, part in [(np.ones(()), frozen(self._cost)), *self._tolls]:
            for term, weight in weighted_terms(part, weights).items():
                try:
                    if term.args and term.is_dcp():
                        kept.append(weighted(weight, term))
                        continue
                except MethodError:
                    pass
                rest[term] = rest.get(term, 0.0) + weight
        if (effect := self._effect).counted:
            own = gradient({self._cost: np.ones(self._cost.shape)}, self.here)
            for symbol, (share, term) in effect.counted.items():
                slope = own.get(symbol, 0.0) + effect.slopes_on_others.get(symbol, 0.0)
                push = share * np.broadcast_to(slope, symbol.shape).reshape(term.shape)
                rest[term] = rest.get(term, 0.0) + push
        return kept, {v: finite(slope) for v, slope in gradient(rest, self.here).items()}

    def _cost_scale(self) -> float:
        """The cost and tolls that ride on a move of one length, by the agent or the aggregate."""
        found = 0.0
        for weights, part in [(1.0, self._cost), *self._tolls]:
            changes = np.array(
                [np.sum(np.abs(weights * (at(part) - self.here(part)))) for at in self._nearby]
            )
            found += largest(changes[np.isfinite(changes)]) / _PROBE
            found += _SOLVER_ERROR * float(np.sum(np.abs(finite(weights * self.here(part)))))
        return found or 1.0

    def _at(self, move: Point, share: float) -> Evaluation:
        point = {
            variable: value + share * move[variable] for variable, value in self._point.items()
        }
        moved, observed = Evaluation(point), dict(self._given)
        for symbol, (part, term) in self._effect.counted.items():
            observed[symbol] = observed[symbol] + part * (moved(term) - self.here(term)).reshape(
                symbol.shape
            )
        return Evaluation(point | observed)

    def _value(self, at: Evaluation) -> float:
        """NaN outside the cost's domain, and past a pole, where a price looks like a bargain."""
        if any((at.violation(c) > self.here.violation(c)).any() for c in domain(self._cost)):
            return np.nan
        if any(
            (at(below) * self.here(below) < 0).any() for below in atoms.denominators(self._cost)
        ):
            return np.nan
        value = sum(np.sum(w * at(part)) for w, part in [(1.0, self._cost), *self._tolls])
        value += self._effect.on_others({v: at(v) - self.here(v) for v in self._effect.counted})
        return float(value) if np.isfinite(value) else np.nan


def solve_deviations(deviations: Sequence[Deviation]) -> list[bool]:
    """Which were solved. CVXPY's time goes by problems and constraints, so all are in one."""
    try:
        objectives, constraints = zip(
            *(deviation.problem() for deviation in deviations), strict=True
        )
        variables, low, high = zip(*(entry for d in deviations for entry in d.reach), strict=True)
        z = cp.hstack(variables)
        rules = [rule for own in constraints for rule in own]
        rooms = [z - np.concatenate(low), np.concatenate(high) - z]
        rooms += [flat(rule.expr) for rule in rules if type(rule) is cp.NonNeg]
        cones = [cp.NonNeg(cp.hstack(rooms)), *(r for r in rules if type(r) is not cp.NonNeg)]
        problem = cp.Problem(cp.Minimize(total(objectives)), cones)
        is_solved = solve_once(problem) in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    except (MethodError, cp.DCPError, AssertionError):  # asserted: a perspective of bare variables
        is_solved = False
    if is_solved or len(deviations) == 1:
        return [is_solved] * len(deviations)
    return [solve_deviations([deviation])[0] for deviation in deviations]


def probes(point: Point, lengths: Point, fixed: Point) -> list[Evaluation]:
    """Points ahead, behind and to one side."""
    random, found = np.random.default_rng(0), []
    for low, high in _DIRECTIONS:
        steps = {v: _PROBE * random.uniform(low, high, v.shape) * lengths[v] for v in point}
        found.append(Evaluation({**fixed, **{v: value + steps[v] for v, value in point.items()}}))
    return found


def size(constraint: Constraint, here: Evaluation, nearby: Sequence[Evaluation]) -> Array:
    """By how much each entry changes over one length, and at least by what rounding could do."""
    changes = np.abs([at.excess(constraint) - here.excess(constraint) for at in nearby])
    sides = (np.nan_to_num(here(arg), posinf=0.0, neginf=0.0) for arg in constraint.args)
    rounding = _SOLVER_ERROR**2 * max(map(largest, sides)) + np.finfo(float).tiny
    return np.asarray(np.where(np.isfinite(changes), changes, 0.0).max(axis=0) / _PROBE + rounding)


def _parts_without(expression: Expression, own: Point) -> list[Expression]:
    """The largest parts that hold variables, but none of `own`."""
    variables = expression.variables()
    if own.keys().isdisjoint(variables):
        return [expression] if variables else []
    return [part for arg in expression.args for part in _parts_without(arg, own)]


def _unit(sizes: Any) -> Array:
    steps = np.round(np.log(sizes) / np.log(_UNIT))
    return np.asarray(_UNIT ** np.where(np.abs(steps) < _MOST_UNITS, steps, 0.0))
