"""Multipliers of the coupling under which every agent is stationary, if there are any."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxgame._arrays import Array, Matrices
from cvxgame._certify.block import Piece
from cvxgame._certify.frame import least_moves, problems
from cvxgame._certify.panel import Panel
from cvxgame._certify.stationarity import Standing
from cvxgame._sets import Sets
from cvxgame._solvers.exact import solve_exactly
from cvxgame._solvers.joint import joint_set
from cvxgame._solvers.problems import Status

_FIRST = 3_000  # variables in the first central problem
_LARGEST = 60_000
_MOST_ROUNDS = 12
_EXACT_GAP = 10_000  # variables in a game whose gap is worth one linear program


@dataclass(frozen=True, eq=False)
class Tolled:
    duals: Array
    standing: Standing

    @property
    def residual(self) -> float:
        return float(self.standing.residual.max())


def best_tolls(panel: Panel, hint: Array | None) -> Tolled:
    """Multipliers that suit a few agents usually suit all. Agents that object join those few."""

    def tried(duals: Array) -> Tolled:
        duals = panel.admissible(duals)
        return Tolled(duals, panel.stand(duals))

    if not panel.binding.any():
        return tried(np.zeros(len(panel.binding)))
    best = None if hint is None else tried(hint)
    if best is not None and best.residual <= panel.tol:
        return best
    few = min(max(int(_FIRST / panel.widths.mean()), 4), panel.count)
    chosen = np.unique(np.linspace(0, panel.count - 1, few).round().astype(int))
    for _ in range(_MOST_ROUNDS):
        duals = _central_duals(panel, chosen)
        found = tried(np.zeros(len(panel.binding)) if duals is None else duals)
        best = found if best is None or found.residual < best.residual else best
        residuals = found.standing.residual[: panel.count].copy()
        # Tolls that were fitted to these very agents fail them, so more agents cannot help.
        hopeless = residuals[chosen].max() > panel.tol
        residuals[chosen] = 0.0
        objecting = np.flatnonzero(residuals > panel.tol)
        if hopeless or not objecting.size or panel.widths[chosen].sum() > _LARGEST:
            break
        objecting = objecting[np.argsort(-residuals[objecting])]
        half = max(len(chosen) // 4, 2)  # the loudest, and a spread of the others
        chosen = np.union1d(
            chosen, np.r_[objecting[:half], objecting[:: 1 + len(objecting) // half]]
        )
    assert best is not None
    return best


def gap(panel: Panel, tolled: Tolled, tighten: bool) -> float:
    """By weak duality: the agents' gaps under the tolls, plus what is charged for unused room."""
    gaps = tolled.standing.gap
    # The operator must follow all agents' moves, which may add up to more than its own length.
    stretch = np.max(panel.row_reach / np.maximum(panel.row_sizes, 1e-300), initial=1.0)
    bound = float(gaps[: panel.count].sum() + stretch * gaps[panel.count :].sum())
    bound += unused_room(panel, tolled.duals)
    if not (tighten and np.isfinite(bound) and panel.widths.sum() <= _EXACT_GAP):
        return bound
    pieces = panel.pieces(np.arange(panel.count))
    rows = np.flatnonzero(np.isfinite(panel.room))
    sets = coupled(panel, pieces, rows, panel.room[rows])
    own = [np.arange(p.slopes.shape[1]) + np.zeros(p.slopes.shape) < p.own for p in pieces]
    kept = np.where(in_a_row(own), 0.0, in_a_row([piece.stakes for piece in pieces]))
    if panel.operator is not None:
        own[-1][:] = False
    box, slopes = np.where(in_a_row(own), 1.0, np.inf), in_a_row([p.slopes for p in pieces])
    moves, status = least_moves(Matrices.from_diagonal(kept), slopes, sets.within(-box, box))
    value = -float(np.vdot(slopes + kept * moves / 2, moves))
    return max(value, 0.0) if status[0] == Status.SOLVED else bound


def unused_room(panel: Panel, duals: Array) -> float:
    return float(duals[panel.binding] @ panel.room[panel.binding])


def coupled(panel: Panel, pieces: Sequence[Piece], rows: Array, room: Array) -> Sets:
    """The moves of all these agents together that add at most `room` to some coupling rows."""
    sets = joint_set([(piece.sets, len(piece.slopes)) for piece in pieces])
    return sets.with_rows(_across(pieces, rows), room[None], panel.instance.is_equality[rows])


def in_a_row(arrays: Sequence[Array]) -> Array:
    return np.concatenate([array.ravel() for array in arrays])[None]


def _across(pieces: Sequence[Piece], rows: Array) -> Matrices:
    blocks = [
        p.coupling.of_rows(rows).tiled(len(p.slopes), down=False, across=True) for p in pieces
    ]
    return Matrices.of(sp.hstack(blocks))


def _central_duals(panel: Panel, chosen: Array) -> Array | None:
    """The multipliers of the chosen agents' joint projected step, which keeps binding rows."""
    pieces, rows = panel.pieces(chosen), np.flatnonzero(panel.binding)
    sets = coupled(panel, pieces, rows, np.zeros(len(rows)))
    slopes, stakes = (in_a_row([getattr(p, name) for p in pieces]) for name in ("slopes", "stakes"))
    answers = solve_exactly(problems(Matrices.from_diagonal(stakes), slopes, sets))
    if answers.status[0] != Status.SOLVED:
        return None
    # For a solver the rows are: the equalities given last, the others, bounds, then inequalities.
    equal = panel.instance.is_equality[rows]
    bounds = int(np.isfinite(sets.lower).sum() + np.isfinite(sets.upper).sum())
    places = np.zeros(len(rows), dtype=int)
    places[equal] = np.arange(equal.sum())
    places[~equal] = sets.cones.zero + bounds + np.arange((~equal).sum())
    norms = _across(pieces, rows).row_norms()[0]
    duals = np.zeros(len(panel.binding))
    duals[rows] = answers.duals[0, places] / np.where(norms > 0, norms, np.inf)
    return duals
