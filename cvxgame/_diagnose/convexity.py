"""Whether a stationary point is an answer, which it is where costs are convex.

Quadratic costs are settled before a solve. Others can only be examined at sampled points, after it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cvxgame._base.arrays import Array, Matrices, spread
from cvxgame._base.errors import ModelError
from cvxgame._compile.batch import AgentBatch, BatchData
from cvxgame._compile.derivatives import Matrix
from cvxgame._compile.domain import denominators, is_astride, is_defined, sides
from cvxgame._compile.model import Instance
from cvxgame._diagnose.curvature import Sample, total_curves_down
from cvxgame._diagnose.deviations import Allowed, DeviationSearch, nearby
from cvxgame._diagnose.sampling import (
    CHUNK,
    feasible,
    reading,
    sampled,
    standing_for,
)
from cvxgame._diagnose.tangents import curves_down_within
from cvxgame._solvers.convexity import curves_down

# Budgets, in entries of the agents' Hessians or variables.
_SCANNED = 30_000_000  # a pass over diagonals
_FACTORED = 200_000  # factored at once
_CONFINED = 100  # agents of one Hessian, whose equalities may differ
_AT_HAND = 10  # times as many, if the data need not be computed first


def refuse_nonconvex(instance: Instance) -> None:
    """Raise ModelError where a constant Hessian proves that a cost is not convex."""
    with np.errstate(all="ignore"):
        if instance.concept == "social":
            _refuse_total(instance)
        else:
            for batch in instance.players:
                refuse_nonconvex_group(batch, instance.concept)


def refuse_nonconvex_group(batch: BatchData, concept: str) -> None:
    program = batch.program
    if not _are_constant(terms := program.hessian_terms(concept)):
        return
    who = _first_nonconvex(batch, terms)
    # An atom such as exp(x) may make up for a concave square, so only the cost as written proves.
    if who and _are_constant(program.hessian_terms(concept, as_written=True)):
        alone = program.hessian_terms("wardrop")
        through_price = concept == "nash" and not _first_nonconvex(batch, alone)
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


def convexity_doubt(
    instance: Instance, values: Sequence[Array], s: Array, slack: Array, duals: Array
) -> str | None:
    """Why the stationary point `values` may not be an answer, or None if nothing speaks against it.

    `values` has the modeler's variables of each group, then of the coupling agent. They make the
    aggregate s, and leave the coupling rows their `slack`.
    """
    with np.errstate(all="ignore"):
        for batch, own in zip(instance.players, values, strict=False):
            has_poles = denominators(batch.program).size
            if has_poles and is_astride(*sampled(batch, own, ()), s):
                return (
                    f"the cost of {batch.program.name} is not convex here, because a denominator "
                    f"in `{batch.program.cost_text}` has passed through zero"
                )
        if instance.concept == "social":
            return _total_doubt(instance, values)
        return _agent_doubt(instance, values, s, slack, duals)


def seems_monotone(instance: Instance, values: Sequence[Array]) -> bool:
    """Whether F's Jacobian has no negative curvature at these variables, or at points nearby."""
    each = zip(instance.players, values, strict=False)
    with np.errstate(all="ignore"):
        samples = [sampled(b, own, b.program.hessian_terms("social")) for b, own in each]
        points = [nearby(y, agents.sets, agents.scales) for agents, y in samples]
        defined = _defined(instance, samples, points)
        return bool(defined) and not total_curves_down(defined, concept=instance.concept)


def _are_constant(terms: Sequence[Matrix]) -> bool:
    return all(term.values.inputs.isdisjoint({"y", "s"}) for term in terms)


def _first_nonconvex(batch: BatchData, terms: Sequence[Matrix]) -> str | None:
    entries = sum(term.values.size for term in terms)
    if not entries:
        return None
    whole, batch = batch, reading(batch, (term.values for term in terms))
    is_cheap = all(t.pattern.is_diagonal for t in terms) and batch.is_at_hand
    budget = _SCANNED if is_cheap else _FACTORED * (_AT_HAND if batch.is_at_hand else 1)
    sample = batch.sample(max(budget // entries, 2) if batch.data else 1)
    for part in sample.split(max(CHUNK // entries, 1)):
        agents = AgentBatch(part)
        found = curves_down([term.at(agents.scope) for term in terms])
        if found.any():
            span = slice(part.indices.start, part.indices.stop, part.indices.step)
            agents = AgentBatch(whole.part(span) if batch.data else whole.sample(_CONFINED))
            found = curves_down_within([term.at(agents.scope) for term in terms], agents.sets)
        if found.any():
            return agents.label(int(found.argmax())) if batch.data else batch.program.name
    return None


def _refuse_total(instance: Instance) -> None:
    programs = [batch.program for batch in instance.players]
    if not all(_are_constant(program.hessian_terms("social")) for program in programs):
        return
    if not total_curves_down([_constant_samples(instance)]):
        return
    if all(_are_constant(p.hessian_terms("social", as_written=True)) for p in programs):
        costs = "; ".join(f"{p.name}: `{p.cost_text}`" for p in programs[:3])
        raise ModelError(
            f"The total cost is not convex ({costs}{'; ...' * (len(programs) > 3)}), so a point "
            "that no small change improves need not be the social optimum. Prices that fall with "
            "the aggregate, or that differ by agent, cause this unless the agents' own costs curve "
            'up enough. "nash" and "wardrop" may still apply.'
        )


def _constant_samples(instance: Instance) -> list[Sample]:
    groups = []
    for batch in instance.players:
        terms = (*batch.program.hessian_terms("social"), batch.program.effect_matrix)
        read = reading(batch, (term.values for term in terms))
        most = max(_FACTORED // sum(term.values.size + 1 for term in terms) if read.data else 2, 2)
        sample = standing_for(batch, most)
        groups.append(Sample(AgentBatch(read.sample(len(sample))).scope, sample, len(batch)))
    return groups


def _agent_doubt(
    instance: Instance, values: Sequence[Array], s: Array, slack: Array, duals: Array
) -> str | None:
    for batch, own in zip(instance.players, values, strict=False):
        program = batch.program
        terms = program.hessian_terms(instance.concept)
        if _are_constant(terms) and (
            program.y.size == program.own or not _first_nonconvex(batch, terms)
        ):
            continue
        agents, y = sampled(batch, own, terms)
        search = DeviationSearch(agents, instance.concept, y, s, np.zeros((1, y.shape[1])))
        if not (suspects := search.suspects()).size:
            continue
        matrix = agents.coupling_matrix
        rows = np.arange(instance.model.coupling.first_copy_row)
        equal, affine = instance.is_equality[rows], matrix.of_rows(rows)
        room = affine.times(y) + np.where(equal, 0.0, np.maximum(slack[rows], 0.0))
        sets = agents.sets.with_rows(affine, room, equal) if rows.size else agents.sets
        sums = values[-1][0]
        search = replace(search, tolls=matrix.T.times(duals[None]))
        found = search.best(suspects, sets, _curved_test(instance, matrix, sums))
        if found is not None:
            return (
                f"the cost `{program.cost_text}` is not convex, and {agents.label(found[0])} can "
                f"lower it by {found[1]:.3g} with another strategy, so this point is stationary "
                "but not an equilibrium"
            )
    return None


def _curved_test(instance: Instance, matrix: Matrices, sums: Array) -> Allowed | None:
    """Whether moves of single agents keep to the nonlinear coupling constraints."""
    if len(instance.batches) == len(instance.players):
        return None
    coupling_agent, first = AgentBatch(instance.batches[-1]), instance.model.coupling.first_copy_row

    def excesses(points: Array) -> Array:
        scope = coupling_agent.at(coupling_agent.padded(points))
        return np.hstack(
            [spread(scope(n), len(points)) for _, n, _ in coupling_agent.program.excesses]
        )

    def allowed(who: Array, moves: Array) -> Array:
        moved = matrix.of_agents(who).times(moves)[:, first:] + sums
        limit = np.maximum(excesses(sums[None]), 0.0)
        return np.asarray((excesses(moved) <= limit).all(axis=1))

    return allowed


def _total_doubt(instance: Instance, values: Sequence[Array]) -> str | None:
    terms = [batch.program.hessian_terms("social") for batch in instance.players]
    if all(map(_are_constant, terms)) and (
        all(r.program.y.size == r.program.own for r in instance.players)
        or not total_curves_down([_constant_samples(instance)])
    ):
        return None
    samples = [sampled(*each) for each in zip(instance.players, values, terms, strict=False)]
    points = [nearby(y, agents.sets, agents.scales) for agents, y in samples]
    if not total_curves_down(_defined(instance, samples, points)):
        return None
    # Those points only kept to the bounds, and what is not feasible does not count.
    allowed = _defined(instance, samples, feasible(instance, samples, points))
    if not total_curves_down(allowed, as_written=True):
        return None
    return "the total cost is not convex, so this point may be a local optimum only"


def _defined(
    instance: Instance, samples: Sequence[tuple[AgentBatch, Array]], points: Sequence[Array]
) -> list[list[Sample]]:
    """The points at which all costs are defined. The first is the solution."""
    found, homes = [], None
    for point in zip(*points, strict=True):
        members = list(zip(instance.players, (a for a, _ in samples), point, strict=True))
        s = np.zeros(instance.aggregate_size)
        for batch, agents, y in members if instance.aggregate_size else ():
            s += agents.total_effect(y) * (len(batch) / agents.count)
        groups = [
            Sample(agents.at(agents.tightened(y), s), agents.batch, len(batch))
            for batch, agents, y in members
        ]
        homes = homes or [sides(sample.program, sample.scope) for sample in groups]
        if all(is_defined(c.program, c.scope, h).all() for c, h in zip(groups, homes, strict=True)):
            found.append(groups)
    return found
