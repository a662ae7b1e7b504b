"""Hand the certificate's claims, as plain numbers, to a check that has no code of the compiler."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cvxgame._arrays import Array
from cvxgame._certify.panel import Panel
from cvxgame._certify.tolls import Tolled
from cvxgame._compile.coupling import OPERATOR
from cvxgame._problems.recheck import Claim, Claims, Recheck

_MOST_GROUPS = 8  # of which one agent each is checked, besides the worst
_FEWEST = 3  # agents in all: each costs CVXPY some milliseconds


def second_leg(
    panel: Panel, tolled: Tolled, strategies: Sequence[Array], values: Sequence[Array]
) -> tuple[int, str | None]:
    """How many agents were checked again, and what was found wrong."""
    model, standing = panel.instance.model, tolled.standing
    tolls = model.coupling.tolls(tolled.duals, panel.tol * panel.row_sizes)
    claims = Claims(panel.instance.concept, panel.tol, values, panel.s, tolls, panel.externality)
    chosen, agents = _chosen(panel, tolled), []
    answers = panel.fleet.each("claims", [(who,) for who in panel.split(chosen)])
    gaps = iter(standing.gap[chosen])
    for part, own in zip(panel.fleet.parts, answers, strict=True):
        group, k = model.groups[part.group], part.group
        # The cost of a lowered atom is only as exact as the solve that chose its variables.
        is_as_written = len(model.lowered[k].variables) == len(group._variables)
        for index, lengths, cost in own:
            place = (group, model.names[k], index, values[k][index], lengths, next(gaps))
            agents.append(Claim(*place, strategies[k][index], cost if is_as_written else None))
    if panel.operator is not None and model.coupling.operator is not None:
        ((_, lengths, _),) = panel.operator.claims(np.arange(1))
        sums = panel.operator.values()[0]
        agents.append(Claim(model.coupling.operator, OPERATOR, 0, sums, lengths, standing.gap[-1]))
    recheck = Recheck(model.declaration, claims)
    fault = recheck.refutation(agents, strategies, panel.violation.absolute)
    return recheck.count, fault


def _chosen(panel: Panel, tolled: Tolled) -> Array:
    """The agents with the longest step and the largest gain, and others from across the groups."""
    standing, random = tolled.standing, np.random.default_rng(0)
    worst = {int(values[: panel.count].argmax()) for values in (standing.residual, standing.gain)}
    ends = np.cumsum([0, *(len(roster) for roster in panel.instance.players)])
    groups = random.permutation(len(ends) - 1)[:_MOST_GROUPS]
    chosen = worst | {int(random.integers(ends[k], ends[k + 1])) for k in groups}
    while len(chosen) < min(_FEWEST, panel.count):
        chosen.add(int(random.integers(panel.count)))
    return np.array(sorted(chosen))
