"""Put the minimum of the potential to the agents, who measure its residual.

The first candidate is the plain solve of `potential_problem`. Quadratic models of the compiled
costs refine it where a conic solver has too few digits, and stand in where there is no closed form.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxgame._arrays import Array, largest
from cvxgame._errors import MethodError
from cvxgame._methods.options import Options, Stop
from cvxgame._problems.potential import Minimum, quick_potential
from cvxgame._responses.crowd import Crowd, State

_REFINED = 1e-3  # of the strategies' size: a longer move is more than a conic solver's error


def potential(crowd: Crowd, state: State, options: Options) -> Iterator[State]:
    from cvxgame._methods.potential import potential_steps

    crowd.measure()
    start, remark = None, ""
    try:
        start, duals = _closed_form(crowd, options.solver)
    except MethodError as reason:
        remark = f" by quadratic models of the compiled costs, not by `potential_problem`. {reason}"
    else:
        yield from _confirmed(crowd, start, duals, options.tol)
    for points, duals in potential_steps(crowd.instance, options.solver, options.tol, start):
        for found in _confirmed(crowd, points, duals, options.tol):
            # Far from CVXPY's answer the compiler is on its own, so the certificate must agree.
            is_far = start is not None and _is_far(crowd, start, points)
            yield replace(
                found,
                remark=remark,
                seen=replace(found.seen, is_rough=found.seen.is_rough or is_far),
            )
    raise Stop("the central solver could not reach `tol`")


def _closed_form(crowd: Crowd, solver: str | None) -> tuple[list[Array], Array]:
    model, coupling = crowd.instance.model, crowd.instance.model.coupling
    if any(
        len(low.variables) > len(g._variables)
        for g, low in zip(model.groups, model.lowered, strict=False)
    ):
        raise MethodError("The compiler has variables that the CVXPY problem lacks.")
    problem = quick_potential(model.declaration, crowd.instance.concept)
    minimum = Minimum(problem, solver, crowd.deadline - time.perf_counter())
    values = [minimum.values(group, group._variables) for group in model.groups]
    values += [minimum.of_sums(list(coupling.copies))[None]] if coupling.copies else []
    crowd.place(values, 1.0, roughly=False, near_zero=crowd.near_zero)
    blocks, duals = crowd.blocks(), np.zeros(coupling.size)
    points = [
        np.concatenate([block.trial for block in blocks if block.agents.roster.group == position])
        for position in range(len(values))
    ]
    multipliers = dict(zip(coupling.constraints, minimum.multipliers(), strict=True))
    for link in coupling.links:
        if (multiplier := multipliers.get(link.constraint)) is not None:
            duals[link.rows] = np.ravel(multiplier)
    return points, duals


def _confirmed(crowd: Crowd, points: list[Array], duals: Array, tol: float) -> Iterator[State]:
    crowd.count_pass()
    duals = crowd.admissible(duals)
    rows = [
        points[part.group][part.indices.start : part.indices.stop] for part in crowd.fleet.parts
    ]
    placed = crowd.assess(crowd.adopt([(y, None) for y in rows]), duals)
    if placed is None:
        return
    yield placed
    crowd.measure()
    # A response that stays put is what shows the point to be optimal.
    has_room = crowd.excess(placed.total) < -tol * crowd.row_sizes(placed.seen)
    duals = np.where(has_room & ~crowd.instance.is_equality, 0.0, duals)
    reply = crowd.respond(np.zeros(crowd.width), duals, 1.0)
    yield crowd.assess(reply, duals, placed.signal) or placed
    crowd.accept()


def _is_far(crowd: Crowd, start: list[Array], points: list[Array]) -> bool:
    for roster, first, last in zip(crowd.instance.players, start, points, strict=False):
        own = slice(roster.program.own)
        if largest(last[:, own] - first[:, own]) > _REFINED * max(
            largest(last[:, own]), roster.scale
        ):
            return True
    return False
