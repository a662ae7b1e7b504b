"""One-sided derivatives, where some constraints hold with no multiplier.

Such a weak row may come loose, or gain a multiplier. Which it does is a complementarity problem,
solved by pivoting from one piece to the next.
"""

import numpy as np

from cvxgame._base.arrays import Array, largest
from cvxgame._design.active import FOREIGN, ZERO
from cvxgame._design.linearized import Linearized, Push
from cvxgame._design.piece import Move, Piece
from cvxgame._model.symbols import Expression

SAME = 1e-4  # relative: two derivatives that a solve's own error could set apart
_MOST_PIVOTS, _BLOCK_PIVOTS = 25, 6  # after the latter, one row at a time, which cannot cycle
_MOST_EXCHANGES = 6  # of one multiplier for others, among rows that depend on each other
_MOST_KEPT = 8  # pieces, each with its factors


class Pieces:
    def __init__(self, at: Linearized, parameter: Expression) -> None:
        self.at, self.count = at, at.weak.shape[0]
        self._parameter, self.slopes = parameter, at.slopes(parameter)
        self.loose = Piece(at, np.zeros(0, dtype=int))
        self._known: dict[bytes, Piece] = {}
        self._rows = at.weak @ at.matrix
        self._sizes = abs(self._rows) @ at.lengths

    def holding(self, held: Array) -> Piece:
        if not held.any():
            return self.loose
        if (name := held.tobytes()) not in self._known:
            self._known = dict(list(self._known.items())[1 - _MOST_KEPT :])
            self._known[name] = Piece(self.at, np.flatnonzero(held))
        return self._known[name]

    def sides(self, entry: int) -> tuple[Move | None, bool]:
        """The right derivative in that entry, or else the left one; and whether both agree."""
        push = self.slopes.column(entry)
        if np.isnan(push.stationarity).any():
            return None, False
        move = self.follow(self.loose, push)
        if move is not None and largest(self._opening(move, push)) <= SAME * self._size(move, push):
            return move, True
        # Tied agents have many weak rows. If holding all changes nothing, none of them matters.
        if move is not None and self.loose.free_move is not None:
            held = self.follow(self.holding(np.ones(self.count, dtype=bool)), push)
            if held is not None and self.agree(move, held):
                return move, True
        rise, fall = self._one_side(entry, 1.0), self._one_side(entry, -1.0)
        fall = fall and Move(*(-part for part in fall))
        return rise or fall, bool(rise and fall and self.agree(rise, fall))

    def follow(self, piece: Piece, push: Push) -> Move | None:
        """None if that piece does not go on in this direction."""
        if piece.conflict is not None:
            missed = sum(w @ part for w, part in zip(piece.conflict, push, strict=True))
            gross = [size * part for size, part in zip(piece.weight_sizes, push, strict=True)]
            if abs(missed) > ZERO * np.linalg.norm(np.concatenate(gross)):
                return None
        return piece.forward(push)

    def agree(self, first: Move, second: Move) -> bool:
        """In all that is unique: the variables, the coupling's multipliers and the aggregates."""
        free, sizes = self.loose.free_move, self.loose.move_sizes
        gaps, moves = [], []
        for k, (a, b, size) in enumerate(zip(first, second, sizes, strict=True)):
            counts = np.ones(len(a), dtype=bool) if free is None else np.abs(free[k]) <= ZERO * size
            counts[: self.at.first_coupling_row * (k == 1)] = False
            gaps.append(largest((a - b)[counts] / size[counts]))
            moves.append(largest(a[counts] / size[counts]))
        return max(gaps) <= SAME * max(*moves, ZERO * largest(first.y / sizes.y))

    def _one_side(self, entry: int, sign: float, exchanges: int = _MOST_EXCHANGES) -> Move | None:
        held, push = np.zeros(self.count, dtype=bool), self.slopes.column(entry, sign)
        multipliers = abs(self.at.weak) @ self.loose.move_sizes.z
        for pivot in range(_MOST_PIVOTS):
            piece = self.holding(held)
            # Where the piece ends, its shifted solution still points to the rows that must change.
            move = self.follow(piece, push)
            tried = move or piece.forward(push)
            signs = np.where(held, self.at.weak @ tried.z / multipliers, self._opening(tried, push))
            wrong = np.flatnonzero(signs < -SAME * self._size(tried, push))
            if not wrong.size:
                forced = largest(tried.z / self.loose.move_sizes.z) * FOREIGN > self._size(
                    tried, push
                )
                if move or not (forced and exchanges):
                    return move
                if (at := self.at.with_multipliers_moved(tried.z)) is None:
                    return None
                return Pieces(at, self._parameter)._one_side(entry, sign, exchanges - 1)
            held[wrong if pivot < _BLOCK_PIVOTS else wrong[0]] ^= True
        return None

    def _opening(self, move: Move, push: Push) -> Array:
        """The relative change in each weak row's slack."""
        change = self.at.weak @ push.slack - self._rows @ move.y
        return np.asarray(change / np.where(self._sizes > 0, self._sizes, np.inf))

    def _size(self, move: Move, push: Push) -> float:
        """The relative size of a move, or if it is zero, of one that the push could have made."""
        pushed = largest(push.stationarity / self.at.gradient_scales)
        loosened = self.at.weak @ push.slack / np.where(self._sizes > 0, self._sizes, np.inf)
        return max(largest(move.y / self.at.lengths), SAME * max(pushed, largest(loosened)))
