"""Find multipliers of the coupling under which every agent is stationary, if any exist."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import TINY, Array, Matrices, spread
from cvxgame._certify.conditions import Stationarity
from cvxgame._certify.moves import least_moves, problems
from cvxgame._certify.placed import LinearizedAgents
from cvxgame._certify.verifier import Verifier
from cvxgame._solvers.exact import solve_exactly
from cvxgame._solvers.joint import JointSet, in_a_row
from cvxgame._solvers.problems import Status

_FIRST, _FEWEST = 3_000, 4  # variables in the first central problem, and its fewest agents
_GROWTH = 0.25  # the share of those agents that joins in each round, twice over
_LARGEST, _MOST_ROUNDS = 60_000, 12  # variables that take seconds, and the rounds that get there
_EXACT_GAP = 10_000  # variables in a game whose gap is worth one linear program

# Solves the game for the multipliers of its coupling rows, or gives None.
Finder: TypeAlias = Callable[[], Array | None]


@dataclass(frozen=True, eq=False)
class Tolled:
    duals: Array
    stationarity: Stationarity
    are_common: bool = True  # otherwise `duals` is zero, and each agent has multipliers of its own

    @property
    def residual(self) -> float:
        return float(self.stationarity.residual.max())


def best_tolls(verifier: Verifier, solve: Finder | None) -> Tolled:
    """The result's multipliers, or else those of a few agents, or else those of a `solve`."""
    if not verifier.binding.any():
        return _tried(verifier, None)
    tried = [] if verifier.point.duals is None else [_tried(verifier, verifier.point.duals)]
    if tried and tried[0].residual <= verifier.tol:
        return tried[0]
    found, is_conclusive = _from_few_agents(verifier)
    tried += found
    is_feasible = verifier.violation.relative <= verifier.tol
    if not is_conclusive and is_feasible and solve and (duals := solve()) is not None:
        tried.append(_tried(verifier, duals))
    return min(tried or [_tried(verifier, None)], key=lambda each: each.residual)


def own_tolls(verifier: Verifier) -> Tolled:
    """Common multipliers if they are at hand and will do, and else each agent's own."""
    common = _tried(verifier, verifier.point.duals)
    if common.residual <= verifier.tol or not verifier.binding.any():
        return common
    return Tolled(np.zeros(len(verifier.binding)), verifier.stationarity_within_room(), False)


def _tried(verifier: Verifier, duals: Array | None) -> Tolled:
    duals = np.zeros(len(verifier.binding)) if duals is None else verifier.admissible(duals)
    return Tolled(duals, verifier.stationarity_of(duals))


def _from_few_agents(verifier: Verifier) -> tuple[list[Tolled], bool]:
    """Multipliers that suit a few agents usually suit all. Agents that object join those few.

    Also whether that is conclusive. It does not if too many agents would be needed.
    """
    few = min(max(int(_FIRST / verifier.widths.mean()), _FEWEST), verifier.count)
    chosen = np.unique(np.linspace(0, verifier.count - 1, few).round().astype(int))
    tried: list[Tolled] = []
    for _ in range(_MOST_ROUNDS):
        pieces = verifier.pieces(chosen)
        if verifier.widths.sum() > _LARGEST and not _can_price(verifier, pieces):
            break
        tried.append(_tried(verifier, _central_duals(verifier, pieces)))
        residuals = tried[-1].stationarity.residual[: verifier.count].copy()
        # Tolls that were fitted to these very agents fail them, so more agents cannot help.
        is_hopeless = residuals[chosen].max() > verifier.tol
        residuals[chosen] = 0.0
        objecting = np.flatnonzero(residuals > verifier.tol)
        if is_hopeless or not objecting.size:
            return tried, True
        if verifier.widths[chosen].sum() > _LARGEST:
            break
        objecting = objecting[np.argsort(-residuals[objecting])]
        half = max(int(_GROWTH * len(chosen)), 2)  # the loudest, and a spread of the others
        chosen = np.union1d(
            chosen, np.r_[objecting[:half], objecting[:: 1 + len(objecting) // half]]
        )
    return tried, False


def _can_price(verifier: Verifier, pieces: Sequence[LinearizedAgents]) -> bool:
    """Whether these agents have a variable that is not fixed for each binding row."""
    free = (spread(p.sets.lower < p.sets.upper, len(p.gradients)) for p in pieces)
    return bool(sum(map(np.count_nonzero, free)) >= verifier.binding.sum())


def gap(verifier: Verifier, tolled: Tolled, tighten: bool) -> float:
    """Bound the gap by weak duality: the agents' gaps under the tolls, plus the tolls on slack."""
    gaps = tolled.stationarity.gap
    # The coupling agent must follow all moves, which may add up to more than its own length.
    stretch = np.max(verifier.row_reach / np.maximum(verifier.row_sizes, TINY), initial=1.0)
    bound = float(gaps[: verifier.count].sum() + stretch * gaps[verifier.count :].sum())
    bound += unused_room(verifier, tolled.duals)
    if not (tighten and np.isfinite(bound) and verifier.widths.sum() <= _EXACT_GAP):
        return bound
    pieces = verifier.pieces(np.arange(verifier.count))
    rows = np.flatnonzero(np.isfinite(verifier.room))
    sets = coupled(verifier, pieces, rows, verifier.room[rows]).sets
    own = [np.arange(p.gradients.shape[1]) + np.zeros(p.gradients.shape) < p.own for p in pieces]
    kept = np.where(in_a_row(own), 0.0, in_a_row([piece.cost_scales for piece in pieces]))
    if verifier.coupling_agent is not None:
        own[-1][:] = False
    box, gradients = np.where(in_a_row(own), 1.0, np.inf), in_a_row([p.gradients for p in pieces])
    moves, status = least_moves(Matrices.from_diagonal(kept), gradients, sets.within(-box, box))
    value = -float(np.vdot(gradients + kept * moves / 2, moves))
    return max(value, 0.0) if status[0] == Status.SOLVED else bound


def unused_room(verifier: Verifier, duals: Array) -> float:
    return float(duals[verifier.binding] @ verifier.room[verifier.binding])


def coupled(
    verifier: Verifier, pieces: Sequence[LinearizedAgents], rows: Array, room: Array
) -> JointSet:
    """The moves of all these agents together that add at most `room` to some coupling rows."""
    shared = sp.hstack([p.places.side_by_side(p.coupling) for p in pieces], format="csr")[rows]
    groups = [(piece.sets, len(piece.gradients)) for piece in pieces]
    return JointSet(groups, shared, room, verifier.instance.is_equality[rows])


def _central_duals(verifier: Verifier, pieces: Sequence[LinearizedAgents]) -> Array | None:
    """The multipliers of these agents' joint projected step, which keeps the binding rows."""
    rows = np.flatnonzero(verifier.binding)
    joint = coupled(verifier, pieces, rows, np.zeros(len(rows)))
    gradients, cost_scales = (
        in_a_row([p.gradients for p in pieces]),
        in_a_row([p.cost_scales for p in pieces]),
    )
    answers = solve_exactly(problems(Matrices.from_diagonal(cost_scales), gradients, joint.sets))
    if answers.status[0] != Status.SOLVED:
        return None
    duals = np.zeros(len(verifier.binding))
    duals[rows] = joint.split(joint.sets.row_duals(answers.duals)[0])[1]
    return duals
