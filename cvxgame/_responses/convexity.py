"""Whether a stationary point is an answer, which it is where costs are convex.

Quadratic costs are settled before a solve. Others can only be examined at sampled points, after it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cvxgame._arrays import Array, Matrices, spread
from cvxgame._compile.agents import Agents, Roster
from cvxgame._compile.derivatives import Matrix
from cvxgame._compile.model import Instance
from cvxgame._errors import ModelError
from cvxgame._responses.curvature import (
    Sample,
    are_constant,
    curves_down,
    hessian_terms,
    total_curves_down,
)
from cvxgame._responses.deviations import Allowed, Standing, nearby
from cvxgame._responses.domain import denominators, is_astride, is_defined, sides
from cvxgame._responses.sampling import (
    CHUNK,
    aggregate,
    coupling_load,
    feasible,
    has_lazy_data,
    padded,
    reading,
    sampled,
)

# Budgets, in entries of the agents' Hessians or variables.
_SCANNED = 30_000_000  # a pass over diagonals
_FACTORED = 200_000


def refuse_nonconvex(instance: Instance) -> None:
    """Raise ModelError where a constant Hessian proves that a cost is not convex."""
    with np.errstate(all="ignore"):
        if instance.concept == "social":
            _refuse_total(instance)
        else:
            for roster in instance.players:
                refuse_nonconvex_group(roster, instance.concept)


def refuse_nonconvex_group(roster: Roster, concept: str) -> None:
    program = roster.program
    if not are_constant(terms := hessian_terms(program, concept)):
        return
    who = _first_nonconvex(roster, terms)
    # An atom such as exp(x) may make up for a concave square, so only the cost as written proves.
    if who and are_constant(hessian_terms(program, concept, as_written=True)):
        alone = hessian_terms(program, "wardrop")
        through_price = concept == "nash" and not _first_nonconvex(roster, alone)
        cause = (
            " once its effect on the aggregate is counted, as a Nash equilibrium does. Check that "
            'the price rises with the aggregate, or solve for "wardrop"'
            if through_price
            else ". Check the signs of its squares and products; to maximize a payoff, give its "
            "negative as the cost"
        )
        raise ModelError(
            f"{who}: the cost `{program.cost_text}` is not convex in the agent's own "
            f"variables{cause}."
        )


def convexity_doubt(instance: Instance, values: Sequence[Array], duals: Array) -> str | None:
    """Why the stationary point `values` may not be an answer, or None if nothing speaks against it.

    `values` has the modeler's variables of each player, and `duals` the coupling rows' multipliers.
    """
    with np.errstate(all="ignore"):
        if doubt := _pole_doubt(instance, values):
            return doubt
        if instance.concept == "social":
            return _total_doubt(instance, values)
        return _agent_doubt(instance, values, duals)


def _pole_doubt(instance: Instance, values: Sequence[Array]) -> str | None:
    s = None
    for roster, own in zip(instance.players, values, strict=True):
        if not denominators(roster.program).size:
            continue
        s = aggregate(instance, values) if s is None else s
        agents, y = sampled(roster, own, ())
        if is_astride(agents, instance.model.size, y, s):
            return (
                f"the cost of {roster.program.name} is not convex here, because a denominator in "
                f"`{roster.program.cost_text}` has passed through zero"
            )
    return None


def _first_nonconvex(roster: Roster, terms: Sequence[Matrix]) -> str | None:
    entries = sum(term.values.size for term in terms)
    if not entries:
        return None
    roster = reading(roster, (term.values for term in terms))
    is_cheap = all(t.pattern.is_diagonal for t in terms) and not has_lazy_data(roster)
    budget = _SCANNED if is_cheap else _FACTORED * (1 if has_lazy_data(roster) else 10)
    sample = roster.sample(max(budget // entries, 2) if roster.data else 1)
    for part in sample.split(max(CHUNK // entries, 1)):
        agents = Agents(part)
        found = curves_down([term.at(agents.scope) for term in terms])
        if found.any():
            return agents.label(int(found.argmax())) if roster.data else roster.program.name
    return None


def _refuse_total(instance: Instance) -> None:
    programs = [roster.program for roster in instance.players]
    if not all(are_constant(hessian_terms(program, "social")) for program in programs):
        return
    if not total_curves_down([_constant_samples(instance)]):
        return
    if all(are_constant(hessian_terms(p, "social", as_written=True)) for p in programs):
        costs = "; ".join(f"{p.name}: `{p.cost_text}`" for p in programs[:3])
        raise ModelError(
            f"The total cost is not convex ({costs}{'; ...' * (len(programs) > 3)}), so a point "
            "that no small change improves need not be the social optimum. Prices that fall with "
            "the aggregate, or that differ by agent, cause this unless the agents' own costs curve "
            'up enough. "nash" and "wardrop" may still apply.'
        )


def _constant_samples(instance: Instance) -> list[Sample]:
    groups = []
    for roster in instance.players:
        terms = (*hessian_terms(roster.program, "social"), roster.program.strategy_matrix)
        roster = reading(roster, (term.values for term in terms))
        most = _FACTORED // sum(term.values.size + 1 for term in terms) if roster.data else 2
        agents = Agents(roster.sample(max(most, 2)))
        groups.append(Sample(roster.program, agents.scope, agents.count, len(roster)))
    return groups


def _agent_doubt(instance: Instance, values: Sequence[Array], duals: Array) -> str | None:
    s = slack = None
    for roster, own in zip(instance.players, values, strict=True):
        program = roster.program
        terms = hessian_terms(program, instance.concept)
        if are_constant(terms) and (
            program.y.size == program.own or not _first_nonconvex(roster, terms)
        ):
            continue
        s = aggregate(instance, values) if s is None else s
        agents, y = sampled(roster, own, terms)
        standing = Standing(agents, instance.concept, y, s, np.zeros((1, y.shape[1])))
        if not (suspects := standing.suspects()).size:
            continue
        slack = instance.bound - coupling_load(instance, values) if slack is None else slack
        matrix = agents.coupling_matrix
        rows = np.arange(instance.model.coupling.first_copy_row)
        equal, affine = instance.is_equality[rows], matrix.of_rows(rows)
        room = affine.times(y) + np.where(equal, 0.0, np.maximum(slack[rows], 0.0))
        sets = agents.sets.with_rows(affine, room, equal) if rows.size else agents.sets
        standing = replace(standing, tolls=matrix.T.times(duals[None]))
        found = standing.best_deviation(suspects, sets, _curved_test(instance, matrix, slack))
        if found is not None:
            return (
                f"the cost `{program.cost_text}` is not convex, and {agents.label(found[0])} can "
                f"lower it by {found[1]:.3g} with another strategy, so this point is stationary "
                "but not an equilibrium"
            )
    return None


def _curved_test(instance: Instance, matrix: Matrices, slack: Array) -> Allowed | None:
    """Whether moves of single agents keep to the nonlinear coupling constraints."""
    if len(instance.rosters) == len(instance.players):
        return None
    operator, first = Agents(instance.rosters[-1]), instance.model.coupling.first_copy_row

    def excesses(sums: Array) -> Array:
        scope = operator.at(padded(sums, operator.roster))
        return np.hstack([spread(scope(n), len(sums)) for _, n, _ in operator.program.excesses])

    def allowed(who: Array, moves: Array) -> Array:
        moved = matrix.of_agents(who).times(moves)[:, first:] - slack[first:]
        limit = np.maximum(excesses(-slack[None, first:]), 0.0)
        return np.asarray((excesses(moved) <= limit).all(axis=1))

    return allowed


def _total_doubt(instance: Instance, values: Sequence[Array]) -> str | None:
    terms = [hessian_terms(roster.program, "social") for roster in instance.players]
    if all(map(are_constant, terms)) and (
        all(r.program.y.size == r.program.own for r in instance.players)
        or not total_curves_down([_constant_samples(instance)])
    ):
        return None
    samples = [sampled(*each) for each in zip(instance.players, values, terms, strict=True)]
    points = [nearby(y, agents.sets, agents.roster.scale) for agents, y in samples]
    if not total_curves_down(_defined(instance, samples, points)):
        return None
    # Those points only kept to the bounds, and what is not feasible does not count.
    allowed = _defined(instance, samples, feasible(instance, samples, points))
    if not total_curves_down(allowed, as_written=True):
        return None
    return "the total cost is not convex, so this point may be a local optimum only"


def _defined(
    instance: Instance, samples: Sequence[tuple[Agents, Array]], points: Sequence[Array]
) -> list[list[Sample]]:
    """The points at which all costs are defined. The first is the solution."""
    found, homes = [], None
    for point in zip(*points, strict=True):
        members = list(zip(instance.players, (a for a, _ in samples), point, strict=True))
        s = np.zeros(instance.width)
        for roster, agents, y in members if instance.width else ():
            s += agents.strategies(y).mean(axis=0) * (len(roster) * roster.program.share)
        groups = [
            Sample(roster.program, agents.at(agents.tightened(y), s), agents.count, len(roster))
            for roster, agents, y in members
        ]
        homes = homes or [sides(sample.program, sample.scope) for sample in groups]
        if all(is_defined(c.program, c.scope, h).all() for c, h in zip(groups, homes, strict=True)):
            found.append(groups)
    return found
