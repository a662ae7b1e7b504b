"""What an agent's deviation changes in its cost, by CVXPY's values of the cost as typed."""

import numpy as np

from cvxgame._base.arrays import LAST_DIGITS, Array
from cvxgame._model.groups import Group
from cvxgame._problems.evaluation import Evaluation, point_of
from cvxgame._problems.member import members
from cvxgame._problems.parameters import Freezer


def change_in_cost(
    group: Group, name: str, index: int, before: Array, after: Array, stacked: Array, concept: str
) -> tuple[float, float]:
    """The change as the agent's flat variables move, and what rounding could explain of it."""
    member, view, freeze = members(group, name, [index])[0], group._view, Freezer()
    observed = view.observed(stacked, index)
    start, end = point_of(group, before), point_of(group, after)
    moved = dict(observed)
    for symbol, term in view.terms.items() if concept == "nash" else ():
        old, new = (Evaluation(point)(freeze(member(term))) for point in (start, end))
        shift = member.conduct(symbol) * view.shares[symbol] * (new - old)
        moved[symbol] = observed[symbol] + shift.reshape(symbol.shape)
    cost, ends = freeze(member(group.cost)), (Evaluation(start | observed), Evaluation(end | moved))
    noise = sum(np.sum(at.noise(lambda shaken: shaken(cost), LAST_DIGITS)) for at in ends)
    return (ends[1](cost) - ends[0](cost)).item(), float(noise)
