"""Costs whose constant Hessians show, before any solve, that they are not convex."""

from collections.abc import Sequence

import numpy as np

from cvxgame._base.errors import ModelError
from cvxgame._compile.batch import AgentBatch, BatchData
from cvxgame._compile.derivatives import Matrix
from cvxgame._compile.model import Instance
from cvxgame._convexity.curvature import CurvatureSample, total_curves_down
from cvxgame._convexity.proof import follows_dcp, is_constant
from cvxgame._convexity.rows import refuse_nonconvex_rows
from cvxgame._convexity.sampling import (
    CHUNK,
    standing_for,
)
from cvxgame._convexity.tangents import curves_down_within
from cvxgame._solvers.convexity import curves_down

# Budgets, in entries of the agents' Hessians or variables.
_SCANNED = 30_000_000  # a pass over diagonals
_FACTORED = 200_000  # factored at once
_CONFINED = 100  # agents of one Hessian, whose equalities may differ
_AT_HAND = 10  # times as many, if the data need not be computed first


def refuse_nonconvex(instance: Instance) -> None:
    """Raise ModelError where a constant Hessian proves that a cost is not convex.

    Do so too for a constraint that depends on others, and is not convex for its agent.
    """
    concept = instance.concept
    with np.errstate(all="ignore"):
        if concept == "social":
            if not any(map(_has_dependent_equalities, instance.players)):
                _refuse_total(instance)
            return
        for group, batch in zip(instance.model.groups, instance.players, strict=True):
            if not _has_dependent_equalities(batch):
                refuse_nonconvex_group(batch, concept)
            if batch.program.dependent.size and not follows_dcp(group, concept):
                refuse_nonconvex_rows(batch, concept)


def _has_dependent_equalities(batch: BatchData) -> bool:
    """Then a cost need only be convex along those, which the certificate checks."""
    return any(part.is_equality and part.states for part in batch.program.dependent.parts)


def refuse_nonconvex_group(batch: BatchData, concept: str) -> None:
    program = batch.program
    if not is_constant(terms := program.hessian_terms(concept)):
        return
    who = _first_nonconvex(batch, terms)
    # An atom such as exp(x) may make up for a concave square, so only the cost as written proves.
    if who and is_constant(program.hessian_terms(concept, as_written=True)):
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


def _first_nonconvex(batch: BatchData, terms: Sequence[Matrix]) -> str | None:
    entries = sum(term.values.size for term in terms)
    if not entries:
        return None
    whole, batch = batch, batch.reading(term.values for term in terms)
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
    if not all(is_constant(program.hessian_terms("social")) for program in programs):
        return
    if not total_curves_down([constant_samples(instance)[0]]):
        return
    if all(is_constant(p.hessian_terms("social", as_written=True)) for p in programs):
        costs = "; ".join(f"{p.name}: `{p.cost_text}`" for p in programs[:3])
        raise ModelError(
            f"The total cost is not convex ({costs}{'; ...' * (len(programs) > 3)}), so a point "
            "that no small change improves need not be the social optimum. Prices that fall with "
            "the aggregate, or that differ by agent, cause this unless the agents' own costs curve "
            'up enough. "nash" and "wardrop" may still apply.'
        )


def constant_samples(instance: Instance) -> tuple[list[CurvatureSample], bool]:
    """Samples of each group's constant Hessians, and whether they cover every agent's data."""
    groups, is_whole = [], True
    for batch in instance.players:
        terms = (*batch.program.hessian_terms("social"), batch.program.effect_matrix)
        read = batch.reading(term.values for term in terms)
        most = max(_FACTORED // sum(term.values.size + 1 for term in terms) if read.data else 2, 2)
        sample = standing_for(batch, most)
        groups.append(
            CurvatureSample(AgentBatch(read.sample(len(sample))).scope, sample, len(batch))
        )
        is_whole = is_whole and (len(sample) == len(batch) or not read.data)
    return groups, is_whole
