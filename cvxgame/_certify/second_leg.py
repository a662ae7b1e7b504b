"""The independent CVXPY check of a certificate.

The certificate's claims are passed as plain numbers to `_problems.recheck`, which uses no code of
the compiler.
"""

import numpy as np

from cvxgame._base.arrays import Array, spread
from cvxgame._base.sparse_rows import dense_rows
from cvxgame._certify.batch import BatchVerifier
from cvxgame._certify.tolls import Tolled
from cvxgame._certify.verifier import Verifier
from cvxgame._compile.batch import AgentBatch
from cvxgame._compile.coupling import COUPLING_AGENT
from cvxgame._model.groups import Agent
from cvxgame._problems.declared import DeclaredAgents, Solved
from cvxgame._problems.recheck import Claim, Claims, Recheck

_MOST_GROUPS = 8  # of which one agent each is checked, besides the worst
_FEWEST = 3  # agents in all: each costs CVXPY some milliseconds


def cvxpy_check(verifier: Verifier, tolled: Tolled) -> tuple[int, str | None]:
    """Run the check. Returns the number of agents checked, and the fault found, if any."""
    model, stationarity = verifier.instance.model, tolled.stationarity
    tolls = model.coupling.tolls(tolled.duals, verifier.tol * verifier.row_sizes)
    instance, unit = verifier.instance, verifier.instance.aggregate_unit
    strategies, values = verifier.point.strategies, verifier.values()
    values = [b.as_declared(y) for b, y in zip(instance.players, values, strict=True)]
    externality = None if verifier.externality is None else verifier.externality / unit
    claims = Claims(instance.concept, verifier.tol, values, verifier.s * unit, tolls, externality)
    chosen, agents = _chosen(verifier, tolled), []
    answers = verifier.executor.each(BatchVerifier.claims, verifier.split(chosen))
    gaps = iter(stationarity.gap[chosen])
    for part, own in zip(verifier.executor.parts, answers, strict=True):
        group, k = model.groups[part.group], part.group
        # The cost of a lowered atom is only as exact as the solve that chose its variables.
        is_as_written = not model.lowered[k].has_new_variables
        for index, lengths, cost in own:
            place = (group, model.names[k], index, values[k][index], lengths, next(gaps))
            agents.append(Claim(*place, strategies[k][index], cost if is_as_written else None))
    if verifier.coupling_agent is not None and model.coupling.agent is not None:
        ((_, lengths, _),) = verifier.coupling_agent.claims(np.arange(1))
        sums = instance.batches[-1].as_declared(verifier.coupling_agent.values())[0]
        agents.append(
            Claim(model.coupling.agent, COUPLING_AGENT, 0, sums, lengths, stationarity.gap[-1])
        )
    recheck = Recheck(model.declaration, claims)
    # A deviation pays for the coupling by common tolls. In the social optimum, it could also break
    # the dependent rows of others.
    deviates = tolled.are_common and not (instance.concept == "social" and model.is_generalized)
    fault = recheck.refutation(agents, strategies, verifier.violation.absolute, deviates)
    return recheck.count, fault


def declared_fault(verifier: Verifier) -> str | None:
    """Compare `Agent`s and merged groups with their declarations. Returns the first fault."""
    instance, model = verifier.instance, verifier.instance.model
    merged = model.merging.members if model.merging else [[k] for k in range(len(model.groups))]
    mine = [k for k, g in enumerate(model.groups) if g._is_merged or isinstance(g, Agent)]
    if not mine:
        return None
    solved, values = [], verifier.values()
    for k in mine:
        agents, own = AgentBatch(instance.players[k]), dense_rows(values[k])
        costs = spread(agents.at(agents.padded(own), verifier.s)(agents.program.cost), len(own))
        known = None if model.lowered[k].has_new_variables else costs[:, 0]
        solved.append(Solved(model.groups[k], merged[k], agents.batch.as_declared(own), known))
    point = (verifier.s * instance.aggregate_unit, verifier.violation.absolute, verifier.tol)
    return next(DeclaredAgents(model.declared, model.declaration, *point).faults(solved), None)


def _chosen(verifier: Verifier, tolled: Tolled) -> Array:
    """The agents with the longest step and the largest gain, and others from across the groups."""
    stationarity, random = tolled.stationarity, np.random.default_rng(0)
    worst = {
        int(values[: verifier.count].argmax())
        for values in (stationarity.residual, stationarity.gain)
    }
    ends = np.cumsum([0, *(len(batch) for batch in verifier.instance.players)])
    groups = random.permutation(len(ends) - 1)[:_MOST_GROUPS]
    chosen = worst | {int(random.integers(ends[k], ends[k + 1])) for k in groups}
    while len(chosen) < min(_FEWEST, verifier.count):
        chosen.add(int(random.integers(verifier.count)))
    return np.array(sorted(chosen))
