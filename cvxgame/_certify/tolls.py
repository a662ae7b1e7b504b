"""Multipliers of the coupling under which every agent is stationary, if there are any."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import TINY, Array, Matrices
from cvxgame._certify.batch import LinearizedAgents
from cvxgame._certify.moves import least_moves, problems
from cvxgame._certify.stationarity import Stationarity
from cvxgame._certify.verifier import Verifier
from cvxgame._solvers.exact import solve_exactly
from cvxgame._solvers.joint import JointSet, in_a_row
from cvxgame._solvers.problems import Status

_FIRST = 3_000  # variables in the first central problem
_FEWEST, _GROWTH = (
    4,
    0.25,
)  # its least number of agents, and the share of them that joins twice over
_LARGEST, _MOST_ROUNDS = 60_000, 12  # variables that take seconds, and the rounds that get there
_LARGEST_SPARSE = 600_000  # the same where agents have windows, and factors stay sparse
_EXACT_GAP = 10_000  # variables in a game whose gap is worth one linear program


@dataclass(frozen=True, eq=False)
class Tolled:
    duals: Array
    stationarity: Stationarity

    @property
    def residual(self) -> float:
        return float(self.stationarity.residual.max())


def best_tolls(verifier: Verifier, hint: Array | None) -> Tolled:
    """Multipliers that suit a few agents usually suit all. Agents that object join those few."""

    def tried(duals: Array) -> Tolled:
        duals = verifier.instance.admissible(duals, has_room=~verifier.binding)
        return Tolled(duals, verifier.stationarity_of(duals))

    if not verifier.binding.any():
        return tried(np.zeros(len(verifier.binding)))
    best = None if hint is None else tried(hint)
    if best is not None and best.residual <= verifier.tol:
        return best
    few = min(max(int(_FIRST / verifier.widths.mean()), _FEWEST), verifier.count)
    if verifier.instance.unpacked and verifier.widths.sum() <= _LARGEST_SPARSE:
        few = verifier.count  # as a few would leave most rows untouched
    chosen = np.unique(np.linspace(0, verifier.count - 1, few).round().astype(int))
    for _ in range(_MOST_ROUNDS):
        duals = _central_duals(verifier, chosen)
        found = tried(np.zeros(len(verifier.binding)) if duals is None else duals)
        best = found if best is None or found.residual < best.residual else best
        residuals = found.stationarity.residual[: verifier.count].copy()
        # Tolls that were fitted to these very agents fail them, so more agents cannot help.
        hopeless = residuals[chosen].max() > verifier.tol
        residuals[chosen] = 0.0
        objecting = np.flatnonzero(residuals > verifier.tol)
        if hopeless or not objecting.size or verifier.widths[chosen].sum() > _LARGEST:
            break
        objecting = objecting[np.argsort(-residuals[objecting])]
        half = max(int(_GROWTH * len(chosen)), 2)  # the loudest, and a spread of the others
        chosen = np.union1d(
            chosen, np.r_[objecting[:half], objecting[:: 1 + len(objecting) // half]]
        )
    assert best is not None
    return best


def gap(verifier: Verifier, tolled: Tolled, tighten: bool) -> float:
    """By weak duality: the agents' gaps under the tolls, plus what is charged for unused room."""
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
    own = [np.arange(p.slopes.shape[1]) + np.zeros(p.slopes.shape) < p.own for p in pieces]
    kept = np.where(in_a_row(own), 0.0, in_a_row([piece.stakes for piece in pieces]))
    if verifier.coupling_agent is not None:
        own[-1][:] = False
    box, slopes = np.where(in_a_row(own), 1.0, np.inf), in_a_row([p.slopes for p in pieces])
    moves, status = least_moves(Matrices.from_diagonal(kept), slopes, sets.within(-box, box))
    value = -float(np.vdot(slopes + kept * moves / 2, moves))
    return max(value, 0.0) if status[0] == Status.SOLVED else bound


def unused_room(verifier: Verifier, duals: Array) -> float:
    return float(duals[verifier.binding] @ verifier.room[verifier.binding])


def coupled(
    verifier: Verifier, pieces: Sequence[LinearizedAgents], rows: Array, room: Array
) -> JointSet:
    """The moves of all these agents together that add at most `room` to some coupling rows."""
    shared = sp.hstack([p.places.side_by_side(p.coupling) for p in pieces], format="csr")[rows]
    groups = [(piece.sets, len(piece.slopes)) for piece in pieces]
    return JointSet(groups, shared, room, verifier.instance.is_equality[rows])


def _central_duals(verifier: Verifier, chosen: Array) -> Array | None:
    """The multipliers of the chosen agents' joint projected step, which keeps binding rows."""
    pieces, rows = verifier.pieces(chosen), np.flatnonzero(verifier.binding)
    joint = coupled(verifier, pieces, rows, np.zeros(len(rows)))
    slopes, stakes = in_a_row([p.slopes for p in pieces]), in_a_row([p.stakes for p in pieces])
    answers = solve_exactly(problems(Matrices.from_diagonal(stakes), slopes, joint.sets))
    if answers.status[0] != Status.SOLVED:
        return None
    duals = np.zeros(len(verifier.binding))
    duals[rows] = joint.split(joint.sets.row_duals(answers.duals)[0])[1]
    return duals
