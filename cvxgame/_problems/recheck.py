"""The certificate's second leg: an attempt to refute its claims with CVXPY alone.

The first leg hands over numbers only. For a few agents, and for the coupling, they are held against
the modeler's own expressions.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np

from cvxgame._base.arrays import Array, largest
from cvxgame._base.sparse_rows import stored
from cvxgame._model.declaration import Declaration
from cvxgame._model.groups import Group, Population, all_constraints
from cvxgame._model.symbols import Constraint, Expression
from cvxgame._problems.convex import summands, total
from cvxgame._problems.deviation import Deviation, Effect, probes, size, solve_deviations
from cvxgame._problems.evaluation import Evaluation, Point, domain
from cvxgame._problems.member import Member, members
from cvxgame._problems.parameters import Freezer
from cvxgame._problems.slopes import Weights, gradient
from cvxgame._problems.substitution import Substitution

_FEW = 32  # agents, over whom a sum is evaluated term by term
_LEEWAY = 10.0  # times `tol`, as the two legs measure sizes differently
_LEAST_TOL = 1e-8  # a conic solver resolves no less

Terms = list[tuple[Expression, Point, int]]  # an expression, where, and for how many agents


@dataclass(frozen=True, eq=False)
class Toll:
    """An affine expression of the coupling that is at most zero, and its multiplier."""

    excess: Expression
    multiplier: Array
    text: str
    room: Array | float = np.inf  # the most that the first leg leaves unused under a multiplier


@dataclass(frozen=True, eq=False)
class Claim:
    """Of one agent. Arrays are flat, and may go on past the modeler's own variables."""

    group: Group
    name: str
    index: int
    values: Array
    lengths: Array
    gain: float  # the most by which a move of one length lowers its weighted cost and tolls
    strategy: Array | None = None
    cost: float | None = None


@dataclass(frozen=True, eq=False)
class Claims:
    concept: str
    tol: float
    values: Sequence[Array]  # for each group, a row for each agent
    aggregate: Array
    tolls: Sequence[Toll]
    externality: Array | None = None  # the total cost's slope in the aggregate


class Recheck:
    """`count` says for how many of the game's agents `refutation` has solved the deviation."""

    def __init__(self, declaration: Declaration, claims: Claims) -> None:
        self._declaration, self._claims, self._freeze = declaration, claims, Freezer()
        self._margin = _LEEWAY * max(claims.tol, _LEAST_TOL)
        symbol = declaration.aggregate
        self._given = {} if symbol is None else {symbol: claims.aggregate.reshape(symbol.shape)}
        self.count = 0

    def refutation(
        self, agents: Sequence[Claim], strategies: Sequence[Array], violation: float
    ) -> str | None:
        """What is wrong by CVXPY's reading, if `violation` was claimed to be the largest."""
        if fault := self._aggregate_fault(strategies) or self._coupling_fault(violation):
            return fault
        examined = []
        for claim in agents:
            member = members(claim.group, claim.name, [claim.index])[0]
            deviation = self.deviation(claim, member)
            if fault := self._agent_fault(claim, member, deviation, violation):
                return fault
            examined.append((claim, member.label, deviation))
        fault = None
        solved = solve_deviations([deviation for *_, deviation in examined])
        most = max(deviation.stake for *_, deviation in examined)
        for (claim, label, deviation), is_solved in zip(examined, solved, strict=True):
            if not claim.group.cost.variables():  # all that it pays may be rounding in a toll
                deviation.stake = most
            gain = self.gain(claim, deviation) if is_solved else None
            self.count += gain is not None and claim.group in self._declaration.groups
            fault = fault or (f"{label} lowers its cost and tolls by {gain:.3g}" if gain else None)
        return fault

    def gain(self, claim: Claim, deviation: Deviation) -> float | None:
        return deviation.gain(claim.gain + self._margin * deviation.stake)

    def deviation(
        self, claim: Claim, member: Member, change: Callable[[Expression], Expression] = lambda e: e
    ) -> Deviation:
        group, declaration = claim.group, self._declaration

        def own(part: Expression | Constraint) -> Expression:
            return change(self._freeze(member(part)))

        strategy, cost = own(group.strategy), own(group.cost)
        is_player = group in declaration.groups
        adds = {total: own(total.term) for total in declaration.sums(group)}
        adds.update((variable, variable) for variable in group._variables)
        tolls = [(price, adds[key]) for key, price in self._prices.items() if key in adds]
        point, effect = _point(group, claim.values), None
        if is_player and (symbol := declaration.aggregate) is not None:
            if symbol in self._prices:
                tolls.append(
                    (declaration.share * self._prices[symbol].reshape(strategy.shape), strategy)
                )
            effect = self._effect(cost, point)
        weight = 1.0 if self._claims.concept == "social" else member.weight
        constraints = [own(constraint) for constraint in all_constraints(group)]
        lengths = _point(group, claim.lengths)
        return Deviation(
            strategy,
            cost if weight == 1 else weight * cost,
            tolls,
            constraints,
            point,
            lengths,
            effect,
        )

    def _aggregate_fault(self, strategies: Sequence[Array]) -> str | None:
        if not self._given:
            return None
        share = self._declaration.share
        found = share * np.sum([np.ones(len(rows)) @ rows for rows in strategies], axis=0)
        missed = largest(found - self._claims.aggregate)
        if missed <= self._margin * largest(found):
            return None
        gross = share * sum(
            len(rows) * largest(stored(rows)) for rows in [*strategies, *self._claims.values]
        )
        return (
            None if missed <= self._margin * gross else "the strategies add up to another aggregate"
        )

    def _coupling_fault(self, violation: float) -> str | None:
        declaration, known = self._declaration, self._sums
        here = Evaluation(known)
        nearby = probes(known, {v: np.array(largest(x)) for v, x in known.items()}, {})
        for constraint, text in zip(declaration.coupling, declaration.coupling_texts, strict=True):
            if all(variable in known for variable in constraint.variables()):
                frozen = self._freeze(constraint)
                allowed = violation + self._margin * size(frozen, here, nearby).max(initial=0.0)
                if (here.violation(frozen) > allowed).any():
                    return f"the point breaks the coupling {text}"
        for toll in self._claims.tolls:
            if all(variable in known for variable in toll.excess.variables()):
                room = -here(self._freeze(toll.excess)).ravel()
                if ((toll.multiplier.ravel() != 0) & (room > _LEEWAY * toll.room)).any():
                    return f"the coupling {toll.text} has room, but is paid for"
        return None

    def _agent_fault(
        self, claim: Claim, member: Member, deviation: Deviation, violation: float
    ) -> str | None:
        group, here, say = claim.group, deviation.here, claim.group._describe
        written = all_constraints(group)
        for constraint, frozen, sizes in zip(
            written, deviation.constraints, deviation.sizes, strict=True
        ):
            if (here.violation(frozen) > violation + self._margin * sizes.max()).any():
                return f"{member.label} breaks `{say(constraint)}`"
        for part in [group.cost, *written]:
            for rule in domain(self._freeze(member(part))):
                if here.violation(rule).any() and (
                    here.violation(rule).max()
                    > self._margin * size(rule, here, deviation.probes).max()
                ):
                    return f"{member.label} is outside the domain of `{say(part)}`"
        if claim.strategy is not None:
            strategy = self._freeze(member(group.strategy))
            reach = max(largest(at(strategy)) for at in deviation.probes)
            if (
                largest(here(strategy).ravel() - claim.strategy)
                > violation + self._margin * _LEEWAY * reach
            ):
                return f"the variables of {member.label} make another strategy"
        if claim.cost is not None:
            frozen = self._freeze(member(group.cost))
            cost = here(frozen).item()
            missed = abs(cost - claim.cost) - self._margin * deviation.stake / member.weight
            if missed > 0 and missed > here.noise(lambda at: at(frozen), self._margin):
                what = f"the cost `{say(group.cost)}` of {member.label}"
                return f"{what} is {cost:.6g}, not {claim.cost:.6g}"
        return None

    @cached_property
    def _prices(self) -> Weights:
        """What a unit of each variable in the coupling costs."""
        tolls = [toll for toll in self._claims.tolls if toll.multiplier.any()]
        terms: Weights = {}
        for toll in tolls:
            excess = self._freeze(toll.excess)
            terms[excess] = terms.get(excess, 0.0) + toll.multiplier.reshape(excess.shape)
        at = Evaluation({v: np.zeros(v.shape) for toll in tolls for v in toll.excess.variables()})
        return gradient(terms, at)

    @cached_property
    def _sums(self) -> dict[Expression, Array]:
        """The variables of the coupling, as far as their values are cheap to find."""
        found, declaration = dict(self._given), self._declaration
        for position, group in enumerate(declaration.groups if declaration.coupling else ()):
            if not isinstance(group, Population):
                found.update(_point(group, self._claims.values[position][0]))
            for symbol in declaration.sums(group):
                if terms := self._terms(position, symbol.term):
                    found[symbol] = np.sum(
                        [n * Evaluation(at)(term) for term, at, n in terms], axis=0
                    )
        return found

    def _terms(self, position: int, expression: Expression) -> Terms | None:
        """A sum over a group: by its mean agent where that is exact, or else one by one if few."""
        group, values = self._declaration.groups[position], self._claims.values[position]
        fixed = Substitution({symbol: cp.Parameter(symbol.shape) for symbol in self._given})
        if group._data.keys().isdisjoint(expression.parameters()) and fixed(expression).is_affine():
            mean = np.ones(len(values)) @ values / len(values)
            return [(self._freeze(expression), _point(group, mean), group.size)]
        if group.size > _FEW:
            return None
        everyone = members(group, group.name, range(group.size))
        return [(self._freeze(m(expression)), _point(group, values[m.index]), 1) for m in everyone]

    @cached_property
    def _shared_costs(self) -> Terms | None:
        """The terms of the total cost that hold the aggregate."""
        found: Terms = []
        for position, group in enumerate(self._declaration.groups):
            shared = [
                t for t in summands(group.cost) if not self._given.keys().isdisjoint(t.variables())
            ]
            terms = self._terms(position, total(shared))
            if terms is None or len(found := found + terms) > _FEW:
                return None
        return found

    def _effect(self, cost: Expression, point: Point) -> Effect:
        ((symbol, aggregate),) = self._given.items()
        share = 0.0 if self._claims.concept == "wardrop" else self._declaration.share
        if self._claims.concept != "social":
            return Effect(symbol, aggregate, share)
        others, slope = [*(self._shared_costs or []), (cost, point, -1)], np.zeros(symbol.shape)
        if self._shared_costs is None and self._claims.externality is not None:
            slope = self._claims.externality.reshape(symbol.shape)

        def on_others(moved: Array) -> float:
            values = (n * Evaluation({**at, symbol: moved})(term).item() for term, at, n in others)
            return float(sum(values) + np.vdot(slope, moved - aggregate))

        each = (
            gradient({t: np.full(t.shape, n)}, Evaluation({**at, **self._given}))
            for t, at, n in others
        )
        return Effect(
            symbol, aggregate, share, on_others, sum((g.get(symbol, 0.0) for g in each), slope)
        )


def _point(group: Group, flat: Array) -> dict[Expression, Array]:
    parts = np.split(flat, np.cumsum([variable.size for variable in group._variables]))
    return {v: part.reshape(v.shape) for v, part in zip(group._variables, parts, strict=False)}
