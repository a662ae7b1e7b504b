"""The independent CVXPY check: an attempt to refute the certificate's claims with CVXPY alone.

The certificate hands over numbers only. For a few agents, and for the coupling, they are compared
with the user's own expressions.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxgame._base.arrays import ROUNDING, Array, largest
from cvxgame._base.sparse_rows import stored
from cvxgame._model.declaration import Declaration
from cvxgame._model.groups import Group, Population, all_constraints
from cvxgame._model.stack import View
from cvxgame._model.substitution import Substitution
from cvxgame._model.symbols import Constraint, Expression, own_variables
from cvxgame._problems.convex import summands, total
from cvxgame._problems.deviation import Deviation, Effect, probes, size, solve_deviations
from cvxgame._problems.evaluation import Evaluation, Point, domain, point_of
from cvxgame._problems.expansion import Layout
from cvxgame._problems.member import Member, members
from cvxgame._problems.parameters import Freezer
from cvxgame._problems.slopes import Weights, gradient

_FEW = 32  # agents, over whom a sum is evaluated term by term
_LEEWAY = 10.0  # times `tol`, as the two legs measure sizes differently
_LEAST_TOL = 1e-8  # a conic solver resolves no less


class _Term(NamedTuple):
    """An expression at an agent's point, which counts so many times."""

    expression: Expression
    point: Point
    times: int
    view: View
    agent: int = 0

    def at(self, stacked: Array) -> Evaluation:
        return Evaluation({**self.point, **self.view.observed(stacked, self.agent)})


@dataclass(frozen=True, eq=False)
class Toll:
    """An affine expression of the coupling that is at most zero, and its multiplier."""

    excess: Expression
    multiplier: Array
    text: str
    room: Array | float = np.inf  # the most that the first leg leaves unused under a multiplier


@dataclass(frozen=True, eq=False)
class Claim:
    """What the certificate claims about one agent.

    Arrays are flat, and may extend past the user's own variables.
    """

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
    aggregate: Array  # stacked
    tolls: Sequence[Toll]
    externality: Array | None = None  # the total cost's gradient in the aggregate


class Recheck:
    """Tests the certificate's claims.

    `count` is the number of agents whose deviation problems `refutation` has solved.
    """

    def __init__(self, declaration: Declaration, claims: Claims) -> None:
        self._declaration, self._claims, self._freeze = declaration, claims, Freezer()
        self._margin = _LEEWAY * max(claims.tol, _LEAST_TOL)
        self.count = 0

    def refutation(
        self,
        agents: Sequence[Claim],
        strategies: Sequence[Array],
        violation: float,
        deviates: bool = True,
    ) -> str | None:
        """What is wrong by CVXPY's reading, if `violation` was claimed to be the largest.

        Unless it `deviates`, only the values at the point are checked.
        """
        length = min(largest(claim.lengths) for claim in agents)
        if fault := self._aggregate_fault(strategies, length) or self._coupling_fault(violation):
            return fault
        examined = []
        for claim in agents:
            member = members(claim.group, claim.name, [claim.index])[0]
            deviation = self.deviation(claim, member)
            if fault := self._agent_fault(claim, member, deviation, violation):
                return fault
            examined.append((claim, member.label, deviation))
        if not deviates:
            return None
        solved = solve_deviations([deviation for *_, deviation in examined])
        most = max(deviation.cost_scale for *_, deviation in examined)
        for (claim, label, deviation), is_solved in zip(examined, solved, strict=True):
            if not claim.group.cost.variables():  # all that it pays may be rounding in a toll
                deviation.cost_scale = most
            gain = self.gain(claim, deviation) if is_solved else None
            self.count += gain is not None and claim.group in self._declaration.groups
            fault = fault or (f"{label} lowers its cost and tolls by {gain:.3g}" if gain else None)
        return fault

    def gain(self, claim: Claim, deviation: Deviation) -> float | None:
        return deviation.gain(claim.gain + self._margin * deviation.cost_scale)

    def deviation(
        self, claim: Claim, member: Member, change: Callable[[Expression], Expression] = lambda e: e
    ) -> Deviation:
        group, declaration = claim.group, self._declaration

        def own(part: Expression | Constraint) -> Expression:
            return change(self._freeze(member(part)))

        cost, point, view = own(group.cost), point_of(group, claim.values), group._view
        terms = {symbol: (view.shares[symbol], own(term)) for symbol, term in view.terms.items()}
        adds = {total: (1.0, own(total.term)) for total in declaration.sums(group)} | terms
        adds.update((variable, (1.0, variable)) for variable in group._variables)
        tolls = [
            (share * self._prices[key].reshape(term.shape), term)
            for key, (share, term) in adds.items()
            if key in self._prices
        ]
        observed = view.observed(self._claims.aggregate, claim.index)
        counted = {s: (member.conduct(s) * share, term) for s, (share, term) in terms.items()}
        is_nash = self._claims.concept == "nash"
        effect = Effect(observed, {s: pair for s, pair in counted.items() if is_nash and pair[0]})
        if self._claims.concept == "social":
            effect = Effect(
                observed, terms, *self._on_others(_Term(cost, point, -1, view, claim.index))
            )
        elif member.weight != 1:
            cost = member.weight * cost
        constraints = [own(constraint) for constraint in all_constraints(group)]
        return Deviation(cost, tolls, constraints, point, point_of(group, claim.lengths), effect)

    def _aggregate_fault(self, strategies: Sequence[Array], length: float) -> str | None:
        """In each part of the stack for which all terms are cheap to find.

        Terms that are zero may differ by the rounding of an agent's `length`.
        """
        stack, claimed = self._declaration.stack, self._claims.aggregate
        added = [
            (
                group._view.places[:, group._view.entries[symbol]],
                group._view.shares[symbol],
                rows,
                k,
            )
            for k, group in enumerate(self._declaration.groups)
            for symbol, term in group._view.terms.items()
            for rows in [strategies[k] if term is group.strategy else self._added(k, term)]
        ]
        found, gross = np.zeros((2, stack.size))
        for places, share, rows, _ in added:
            np.add.at(
                found, places, share * (rows if len(places) > 1 else np.ones(len(rows)) @ rows)
            )

        def is_wrong(at: slice) -> bool:
            size = max(largest(found[at]), largest(gross[at]))
            return largest(found[at] - claimed[at]) > self._margin * size

        if not any(map(is_wrong, stack.entries.values())):
            return None
        for places, share, rows, k in added:  # whose terms may cancel
            sizes = (len(each) * largest(stored(each)) for each in (rows, self._claims.values[k]))
            rounding = len(rows) * ROUNDING * length / self._margin
            np.add.at(gross, places, share * (sum(sizes) + rounding) / len(places))
        is_other = any(map(is_wrong, stack.entries.values()))
        return "the strategies add up to another aggregate" if is_other else None

    def _added(self, position: int, term: Expression) -> Array:
        """Flat rows that add up to the term's sum over the group, or NaN if that is dear."""
        group, values = self._declaration.groups[position], self._claims.values[position]
        if not term.args and term in (entries := Layout(group._variables).entries):
            return np.asarray(values)[:, entries[term]]
        if (terms := self._terms(position, term)) is None:
            return np.full((1, term.size), np.nan)
        return np.array([t.times * Evaluation(t.point)(t.expression).ravel() for t in terms])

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
                    return f"the coupling {toll.text} is slack, but has a nonzero multiplier"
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
            missed = abs(cost - claim.cost) - self._margin * deviation.cost_scale / member.weight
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
        declaration, stack = self._declaration, self._declaration.stack
        found = {
            s: self._claims.aggregate[stack.entries[s]].reshape(s.shape) for s in stack.aggregates
        }
        for position, group in enumerate(declaration.groups if declaration.coupling else ()):
            if not isinstance(group, Population):
                found.update(point_of(group, self._claims.values[position][0]))
            for symbol in declaration.sums(group):
                if terms := self._terms(position, symbol.term):
                    each = [t.times * Evaluation(t.point)(t.expression) for t in terms]
                    found[symbol] = np.sum(each, axis=0)
        return found

    def _terms(self, position: int, expression: Expression) -> list[_Term] | None:
        """A sum over a group: by its mean agent where that is exact, or else one by one if few."""
        group, values = self._declaration.groups[position], self._claims.values[position]
        view = group._view
        fixed = Substitution({symbol: cp.Parameter(symbol.shape) for symbol in view.symbols})
        is_alike = len(view.places) == 1 and group._data.keys().isdisjoint(expression.parameters())
        if is_alike and fixed(expression).is_affine():
            mean = np.ones(len(values)) @ values / len(values)
            return [_Term(self._freeze(expression), point_of(group, mean), group.size, view)]
        if group.size > _FEW:
            return None
        return [
            _Term(self._freeze(m(expression)), point_of(group, values[m.index]), 1, view, m.index)
            for m in members(group, group.name, range(group.size))
        ]

    @cached_property
    def _shared_costs(self) -> list[_Term] | None:
        """The terms of the total cost that hold the aggregate."""
        found: list[_Term] = []
        for position, group in enumerate(self._declaration.groups):
            shared = [t for t in summands(group.cost) if len(own_variables(t)) < len(t.variables())]
            terms = self._terms(position, total(shared))
            if terms is None or len(found := found + terms) > _FEW:
                return None
        return found

    def _on_others(self, own: _Term) -> tuple[Callable[[Point], float], Point]:
        """What an agent's changes to the stack cost all others, and that cost's gradient."""
        stacked, places = self._claims.aggregate, own.view.places_of(own.agent)
        others, linear = [*(self._shared_costs or []), own], np.zeros(len(stacked))
        if self._shared_costs is None and self._claims.externality is not None:
            linear = self._claims.externality

        def on_others(changes: Point) -> float:
            shift = np.zeros(len(stacked))
            for symbol, change in changes.items():
                shift[places[own.view.entries[symbol]]] = change.ravel()
            values = (t.times * t.at(stacked + shift)(t.expression).item() for t in others)
            return float(sum(values) + linear @ shift)

        slopes = linear.copy()
        for t in others if own.view.terms else ():
            found = gradient({t.expression: np.full(t.expression.shape, t.times)}, t.at(stacked))
            for symbol, at in t.view.entries.items():
                np.add.at(slopes, t.view.places_of(t.agent)[at], np.ravel(found.get(symbol, 0.0)))
        return on_others, own.view.observed(slopes, own.agent)
