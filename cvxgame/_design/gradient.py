"""An outcome's gradient in all parameters, by one solve of the transposed system."""

from collections.abc import Sequence
from functools import cached_property

import cvxpy as cp
import numpy as np

from cvxgame._base.arrays import Array, largest
from cvxgame._base.errors import GameError
from cvxgame._compile.outcome import Outcome, Slopes
from cvxgame._design.active import ZERO
from cvxgame._design.derivative import ONE_SIDED
from cvxgame._design.kinks import SAME
from cvxgame._design.linearized import Push
from cvxgame._design.multipliers import multiplier_slopes
from cvxgame._design.piece import Move, Piece
from cvxgame._model.symbols import Aggregate, Expression, Multiplier
from cvxgame._result.equilibrium import Equilibrium


def not_unique() -> GameError:
    return GameError(
        "The outcome is not unique: it differs between the equilibria at these parameters, and so "
        "has no gradient. Write it in what is unique, such as the aggregates, or add a small "
        "quadratic cost."
    )


class Adjoint:
    """The adjoint solve for one entry of an outcome, on one smooth piece of the solution map."""

    def __init__(self, piece: Piece, eq: Equilibrium, outcome: Outcome, entry: int = 0) -> None:
        self._piece, self._at, self._game = piece, piece.at, piece.at.instance.model.declared
        self._direct = outcome.slopes(eq, np.eye(1, outcome.size, entry))
        self._slopes = self._in_moves(eq, self._direct)
        if not all(np.isfinite(part).all() for part in self._slopes):
            raise GameError(
                "The outcome has no finite gradient here. Look for a root or a logarithm."
            )
        if (free := self._piece.free_move) is not None:
            sizes = np.concatenate(self._slopes) * np.concatenate(self._piece.move_sizes)
            if abs(np.concatenate(self._slopes) @ np.concatenate(free)) > ZERO * np.linalg.norm(
                sizes
            ):
                raise not_unique()
        self._weights = self._piece.backward(self._slopes)

    def gradient(self, parameter: Expression, is_strict: bool = True) -> Array:
        """If `is_strict`, NaN in an entry that the equilibrium cannot follow by itself."""
        at, conflict = self._at, self._piece.conflict if is_strict else None
        *data, shared = at.pulled(self._weights, parameter)
        owners = [group for group in self._game.groups if parameter in group._data]
        data = [
            r + self._direct.get((parameter, g), 0.0) for r, g in zip(data, owners, strict=True)
        ]
        rows = np.vstack([*data, shared + self._direct.get((parameter, None), 0.0)])
        if conflict is not None:
            missed = np.vstack(at.pulled(conflict, parameter))
            gross = np.vstack(at.pulled(self._piece.weight_sizes, parameter, gross=True))
            rows[np.abs(missed) > ZERO * gross] = np.nan
        if not data:
            return np.asarray(rows.reshape(parameter.shape) + 0.0)
        is_also_shared = parameter in set(self._game.parameters)
        return np.asarray(
            rows[: None if is_also_shared else -1].reshape(-1, *parameter.shape) + 0.0
        )

    def is_smooth(self, parameters: Sequence[Expression]) -> bool:
        """Whether the gradient is the same with all weak rows held."""
        at, count = self._at, self._at.weak.shape[0]
        if not count:
            return True
        held = Piece(at, np.arange(count)).backward(self._slopes)
        gaps = Push(*(a - b for a, b in zip(self._weights, held, strict=True)))
        gross = Push(*(np.abs(a) + np.abs(b) for a, b in zip(self._weights, held, strict=True)))
        return all(
            largest(gap) <= SAME * largest(size)
            for p in parameters
            for gap, size in zip(at.pulled(gaps, p), at.pulled(gross, p, gross=True), strict=True)
        )

    def _in_moves(self, eq: Equilibrium, slopes: Slopes) -> Move:
        """What goes through a nonlinear constraint's multiplier joins the direct derivatives."""
        at, game = self._at, self._game
        y, z, s = np.zeros(len(at.lengths)), np.zeros(at.matrix.shape[0]), np.zeros(at.s.size)
        for (leaf, owner), rows in list(slopes.items()):
            if isinstance(leaf, Aggregate):
                s[game.stack.entries[leaf]] += rows[0]
            elif isinstance(leaf, Multiplier):
                linear = multiplier_slopes(at, eq, game.coupling_position(leaf.constraint))
                y, z = y + rows[0] @ linear.on_y, z + rows[0] @ linear.on_z
                for parameter, matrix in linear.direct.items():
                    slopes[parameter, None] = slopes.get((parameter, None), 0.0) + rows @ matrix
            elif owner is not None and not isinstance(leaf, cp.Parameter):
                mine, unit = at.of_variable(y, leaf, owner)
                mine += rows * unit
        return Move(y, z, s * at.instance.aggregate_unit)


class Gradient(dict[Expression, Array]):
    """A dictionary from each parameter to the gradient of an outcome in that parameter.

    The gradient in a population's data has a row for each agent. At a kink of the solution map,
    `is_smooth` is false, and the gradient is for the side on which active constraints with a zero
    multiplier become slack. An entry is NaN if a change in it alone leaves no nearby equilibrium.
    """

    def __init__(self, adjoint: Adjoint, shared: Sequence[Expression], data: Sequence[Expression]):
        super().__init__((p, adjoint.gradient(p)) for p in dict.fromkeys([*shared, *data]))
        self._adjoint, self._shared = adjoint, shared or data

    @cached_property
    def is_smooth(self) -> bool:
        """In the game-wide parameters, or if there are none, in the data."""
        with np.errstate(all="ignore"):
            return self._adjoint.is_smooth(self._shared)

    @property
    def status(self) -> str:
        text = "smooth" if self.is_smooth else ONE_SIDED
        if any(np.isnan(rows).any() for rows in self.values()):
            text += "; NaN where a change of that entry alone would break a tie or a balance"
            text += ", or meet an infinite derivative"
        return text
