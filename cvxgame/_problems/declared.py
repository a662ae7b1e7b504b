"""Compare every `Agent` as declared with the form in which it was solved, by CVXPY alone.

Groups of one form are solved as one population, and their costs may be rewritten to DCP form.
Neither step lies between the modeler's expressions and this check. Of a population that was merged
with others, it takes the first and the last agent, and compares the data of all.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxgame._base.arrays import ROUNDING, Array, largest, rows_of
from cvxgame._model.atoms import dense
from cvxgame._model.conduct import present_shares
from cvxgame._model.declaration import Declaration
from cvxgame._model.groups import Group, agent_name, all_constraints, with_bounds
from cvxgame._model.symbols import Constraint, Expression
from cvxgame._problems.evaluation import Evaluation, point_of

_PROBE = 0.1  # of the variables' size: the move to a second point, at which the forms must agree
_SHAKEN = 100.0  # times an error, as a few random ones may all come out small

Data = Mapping[Expression, Any]
Reading = Callable[[Evaluation], Array]


@dataclass(frozen=True, eq=False)
class Solved:
    """A group that stands for the declared ones at the positions `members`, one after the other."""

    group: Group
    members: Sequence[int]
    values: Array  # of the variables, in the modeler's units
    costs: Array | None  # as compiled, unless the compiler has added variables


class _Agent(NamedTuple):
    group: Group  # as declared
    name: str
    place: int  # in that group
    row: int  # in the group that was solved


class DeclaredAgents:
    """Finds the declared agents that differ from their solved form.

    `stacked` is the aggregate at the point, and `violation` the largest violation that was found
    there.
    """

    def __init__(
        self,
        declared: Declaration,
        solved: Declaration,
        stacked: Array,
        violation: float,
        tol: float,
    ) -> None:
        self._declared, self._solved, self._violation, self._tol = declared, solved, violation, tol
        self._random = np.random.default_rng(0)
        self._stacked, self._probed_stack = stacked, self._probed(stacked)
        self._parameters = {p: dense(p.value) for p in declared.parameters}
        self._at_probe: dict[Expression, Array] = {}  # all that either coupling has in it

    def faults(self, groups: Sequence[Solved]) -> Iterator[str]:
        for solved in groups:
            data, first = dict(solved.group._data), 0
            for position in solved.members:
                member, name = self._declared.groups[position], self._declared.names[position]
                for index in {0, member.size - 1}:
                    agent = _Agent(member, agent_name(member, name, index), index, first + index)
                    yield from self._at_point(solved, agent)
                    if len(solved.members) > 1:
                        yield from self._merged(solved, agent, data)
                span, first = slice(first, first + member.size), first + member.size
                if member.size > 1 and not _has_own_rows(member, solved.group, data, span):
                    yield f"{name} was solved with other data, weights or conduct"
        if self._solved is not self._declared:
            yield from self._coupling()

    def _at_point(self, solved: Solved, one: _Agent) -> Iterator[str]:
        (agent, name, index, row), say = one, self._declared.describe
        values, known = solved.values[row], self._known(agent, agent._data, index)
        here = Evaluation(known | point_of(agent, values) | agent._view.observed(self._stacked, 0))
        allowed = self._violation * (1 + self._tol) + ROUNDING * largest(values)
        for constraint in all_constraints(agent):
            beyond = here.violation(constraint) - allowed
            if (beyond > 0).any() and (beyond > here.noise(_of(constraint), self._tol)).any():
                yield f"{name} breaks `{say(constraint)}`"
        if solved.costs is None or not np.isfinite(cost := here(agent.cost).item()):
            return
        if _differs(here, agent.cost, solved.costs[row], self._tol / _SHAKEN):
            what = f"the cost `{say(agent.cost)}` of {name}"
            yield f"{what} is {cost:.6g}, not {solved.costs[row]:.6g}"

    def _merged(self, solved: Solved, one: _Agent, data: Data) -> Iterator[str]:
        agent, name, index, row = one
        group, values = solved.group, self._probed(solved.values[row])
        own, observed = point_of(agent, values), agent._view.observed(self._probed_stack, 0)
        mine = Evaluation(self._known(agent, agent._data, index) | own | observed)
        observed = group._view.observed(self._probed_stack, row)
        merged = Evaluation(self._known(group, data, row) | point_of(group, values) | observed)
        for part, stand_in in zip(
            _parts(agent, with_bounds(agent)), _parts(group, group.constraints), strict=True
        ):
            if _differs(mine, part, _of(stand_in)(merged), ROUNDING):
                yield f"`{self._declared.describe(part)}` of {name} was solved in a wrong form"
        if not np.array_equal(_roles(agent, index), _roles(group, row)):
            yield f"{name} was solved with another weight, conduct or share"
        self._at_probe |= own
        for totals, at in ((self._declared.sums(agent), mine), (self._solved.sums(group), merged)):
            for total in totals:
                self._at_probe[total] = self._at_probe.get(total, 0.0) + at(total.term)

    def _known(self, group: Group, data: Data, agent: int) -> dict[Expression, Array]:
        """The values of the parameters that one agent of a group reads."""
        terms = [s.term for game in (self._declared, self._solved) for s in game.sums(group)]
        read = (p for part in (*group._parts, *terms) for p in part.parameters())
        own = {p: np.asarray(rows[agent]).reshape(p.shape) for p, rows in data.items()}
        return {p: self._parameters[p] for p in read if p not in own} | own

    def _coupling(self) -> Iterator[str]:
        pairs = zip(self._declared.coupling, self._solved.coupling, strict=True)
        for (constraint, stand_in), text in zip(pairs, self._declared.coupling_texts, strict=True):
            if stand_in is not constraint:
                for variable in (*constraint.variables(), *stand_in.variables()):
                    self._at_probe.setdefault(variable, self._probed(np.ones(variable.shape)))
                at = Evaluation(self._parameters | self._at_probe)
                if _differs(at, constraint, at.excess(stand_in), ROUNDING):
                    yield f"the coupling {text} was solved in a wrong form"

    def _probed(self, values: Array) -> Array:
        """A point nearby at which no entry is zero, so that every coefficient shows."""
        move = _PROBE * (largest(values) or 1.0) * self._random.uniform(0.5, 1.5, values.shape)
        return np.asarray(values + np.copysign(move, values))


def _has_own_rows(member: Group, merged: Group, data: Data, span: slice) -> bool:
    """Whether all that varies among a member's agents in the merged group is the member's own."""
    own = [np.asarray(a) for a in (*member._data.values(), *_behaviour(member))]
    given = (*data.values(), *_behaviour(merged))
    return all(
        (rows == rows[0]).all() or any(np.array_equal(rows, mine) for mine in own)
        for rows in (np.asarray(rows_of(array, span)) for array in given)
    )


def _parts(group: Group, constraints: Sequence[Constraint]) -> list[Expression | Constraint]:
    return [group.strategy, group.cost, *group._view.terms.values(), *constraints]


def _roles(group: Group, row: int) -> Array:
    """The agent's weight and conduct, and where in the stack it adds with which share."""
    view, agent = group._view, slice(row, row + 1)
    found = [rows_of(rows, agent)[0] for rows in _behaviour(group)]
    found += [np.r_[view.shares[s], view.places_of(row)[view.entries[s]]] for s in view.terms]
    return np.concatenate(found)


def _behaviour(group: Group) -> list[Array]:
    """The group's weights, and its conduct on each sum that it adds to, as columns."""
    conducts = [present_shares(group._conduct, s, group._data) for s in group._view.terms]
    return [np.ones((1, 1)) if group._weights is None else group._weights, *conducts]


def _of(part: Expression | Constraint) -> Reading:
    return partial(_value, part)


def _value(part: Expression | Constraint, at: Evaluation) -> Array:
    return at(part).ravel() if isinstance(part, cp.Expression) else at.excess(part)


def _differs(at: Evaluation, part: Expression | Constraint, other: Array, error: float) -> bool:
    """By more than that relative error in every number on the way could explain."""
    found = _value(part, at)
    missed = np.where(found == other, 0.0, np.abs(found - other))
    missed = np.where(np.isnan(found) & np.isnan(other), 0.0, missed)
    if (missed <= error * np.abs(np.nan_to_num(found))).all():
        return False
    return not (missed <= at.noise(_of(part), _SHAKEN * error)).all()
