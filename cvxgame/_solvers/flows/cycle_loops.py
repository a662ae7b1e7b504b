"""The compiled sweeps over cycles: Gauss-Seidel steps in a linear model of the marginal costs.

A step t around a cycle moves each shared entry's `level` by t times the cycle's `adds`. The entry's
price is the larger of its level and its floor, and the cycle pays `pays` for each unit of it.
"""

from typing import NamedTuple

from cvxgame._solvers.flows.tree_loops import Rows
from cvxgame._solvers.native.lanes import Indices, Numbers, subroutine
from cvxgame._solvers.native.loop import Loop

_INFINITY = float("inf")
_BETWEEN_FULL_SWEEPS = 8  # in which only the cycles that moved in the last full one take steps
WORST, WORK = range(2)  # the places in `report`


class Cycles(NamedTuple):
    arcs: Rows  # with their signs
    adds: Rows
    pays: Numbers  # in the places of `adds`
    costs: Numbers  # of a unit step, at the model's center and without the prices
    curvatures: Numbers  # from the agent's own costs
    scales: Numbers  # by which a cost is judged


class Arcs(NamedTuple):
    flows: Numbers
    widths: Numbers
    centers: Numbers  # the flows at which the model was made
    curvatures: Numbers


class PriceLevels(NamedTuple):
    levels: Numbers
    floors: Numbers


@Loop
def sweep(
    cycles: Cycles,
    arcs: Arcs,
    entries: PriceLevels,
    moving: Indices,
    goal: float,
    budget: float,
    report: Numbers,
) -> None:
    """Until no cycle that can move has a relative cost above the `goal`, or the work is spent."""
    work = 0.0
    while work < budget:
        count, worst = 0, 0.0
        for cycle in range(len(cycles.costs)):
            error = _step(cycles, arcs, entries, cycle, goal)
            if error > 0:
                moving[count], worst = cycle, max(worst, error)
                count += 1
        work += len(cycles.costs)
        report[WORST], report[WORK] = worst, work
        if count == 0 or worst == _INFINITY:
            return
        for _ in range(_BETWEEN_FULL_SWEEPS):
            for k in range(count):
                _step(cycles, arcs, entries, moving[k], goal)
            work += count


@subroutine
def _step(cycles: Cycles, arcs: Arcs, entries: PriceLevels, cycle: int, goal: float) -> float:
    """Newton's step around one cycle, up to the first bound. Returns its relative cost before.

    That is zero if it has not moved, and infinite if nothing stops it.
    """
    first, last = cycles.arcs.starts[cycle], cycles.arcs.starts[cycle + 1]
    start, end = cycles.adds.starts[cycle], cycles.adds.starts[cycle + 1]
    cost, curvature = cycles.costs[cycle], cycles.curvatures[cycle]
    if curvature > 0:
        for k in range(first, last):
            arc = cycles.arcs.places[k]
            moved = arcs.flows[arc] - arcs.centers[arc]
            cost += cycles.arcs.values[k] * arcs.curvatures[arc] * moved
    for k in range(start, end):
        entry = cycles.adds.places[k]
        cost += cycles.pays[k] * max(entries.levels[entry], entries.floors[entry])
    error = abs(cost) / cycles.scales[cycle]
    if not error > goal:
        return 0.0

    way, length = (-1.0 if cost > 0 else 1.0), _INFINITY
    for k in range(first, last):
        arc = cycles.arcs.places[k]
        is_rising = way * cycles.arcs.values[k] > 0
        length = min(length, arcs.widths[arc] - arcs.flows[arc] if is_rising else arcs.flows[arc])
        if length <= 0:
            return 0.0
    # A price that is on its floor adds curvature only beyond the step at which it leaves that.
    later, turn = 0.0, _INFINITY
    for k in range(start, end):
        entry, rate = cycles.adds.places[k], way * cycles.adds.values[k]
        below = entries.floors[entry] - entries.levels[entry]
        if below < 0:
            curvature += cycles.pays[k] * cycles.adds.values[k]
        elif rate > 0:
            later += cycles.pays[k] * cycles.adds.values[k]
            turn = min(turn, below / rate)
    curvature = max(curvature, 0.0)
    if turn < _INFINITY and abs(cost) > curvature * turn and curvature + later > 0:
        length = min(length, turn + (abs(cost) - curvature * turn) / (curvature + later))
    elif curvature > 0:
        length = min(length, abs(cost) / curvature)
    if length == _INFINITY:
        return _INFINITY

    for k in range(first, last):
        arcs.flows[cycles.arcs.places[k]] += way * length * cycles.arcs.values[k]
    for k in range(start, end):
        entries.levels[cycles.adds.places[k]] += way * length * cycles.adds.values[k]
    return float(error)
