"""The derivative of an equilibrium in one parameter."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxgame._base.arrays import Array, Matrices, spread
from cvxgame._base.errors import GameError, NotInResult
from cvxgame._compile.derivatives import jacobian
from cvxgame._design.active import ZERO
from cvxgame._design.kinks import Pieces
from cvxgame._design.linearized import Linearized
from cvxgame._design.multipliers import Linear, multiplier_slopes
from cvxgame._design.piece import Move
from cvxgame._model.groups import Group, Population
from cvxgame._model.symbols import Aggregate, Expression
from cvxgame._result.equilibrium import Equilibrium

ONE_SIDED = "one-sided: a constraint holds with no multiplier"


class Derivative:
    """Of an equilibrium in a parameter. Each array has the value's shape, then the parameter's.

    Index it as a result. What is not unique raises GameError. At a kink `is_smooth` is false, and
    the numbers are for a rise of each entry, or for a fall where the equilibrium cannot follow one.
    """

    is_smooth: bool
    status: str

    def __init__(self, at: Linearized, eq: Equilibrium, parameter: Expression) -> None:
        self._at, self._eq, self._parameter = at, eq, parameter
        self._game, pieces = at.instance.model.declared, Pieces(at, parameter)
        self._free, self._sizes = pieces.loose.free_move, pieces.loose.move_sizes
        moves, self.is_smooth, first = [], True, at.first_coupling_row
        for entry in range(parameter.size):
            move, is_smooth = pieces.sides(entry)
            if move is None:
                where = f" (entry {entry})" * (parameter.size > 1)
                raise GameError(
                    f"The equilibrium has no derivative in `{self._game.describe(parameter)}`"
                    f"{where}: any change makes it jump between tied choices, leaves no feasible "
                    "point, or gives weight to a term whose slope is infinite. Add a small "
                    "quadratic cost or weight, or leave out a constraint that repeats."
                )
            moves.append(move._replace(z=move.z[first:]))
            self.is_smooth &= is_smooth
        self._moves = Move(*(np.array(side) for side in zip(*moves, strict=True)))
        self.status = "smooth" if self.is_smooth else ONE_SIDED
        # While the parameters have the result's values.
        self._multipliers = [_attempted(at, eq, k) for k in range(len(eq.multipliers))]

    @property
    def aggregate(self) -> Array | None:
        """Of the game's Average or Total, or None unless it has just one."""
        symbol = self._game.aggregate
        return None if symbol is None else self[symbol]

    def __getitem__(self, key: Any) -> Array:
        game = self._game
        if isinstance(key, Group) or (isinstance(key, str) and key in game.names):
            return self._of_agents(game.position(key), None)
        known = [*game.stack.aggregates, *game.owners]
        found = [v for v in known if v is key or (isinstance(key, str) and game.describe(v) == key)]
        if len(found) != 1:
            shown = game.describe(key) if isinstance(key, cp.Expression) else key
            raise NotInResult(f"`{shown}` is not one group, variable or aggregate of this game.")
        if not isinstance(symbol := found[0], Aggregate):
            return self._of_agents(game.position(game.owners[symbol]), symbol)
        at = game.stack.entries[symbol]
        if self._free is not None:
            self._require_unique(self._free.s[at], self._sizes.s[at], f"`{game.describe(symbol)}`")
        return self._shaped(
            self._moves.s[:, at] * self._at.instance.aggregate_unit[at], symbol.shape
        )

    def multiplier(self, constraint: Any) -> Array:
        """Give the constraint, its name, or its position in the coupling."""
        position = self._eq._position(constraint)
        if isinstance(linear := self._multipliers[position], GameError):
            raise linear
        if self._free is not None:
            free, size = (
                on_y @ move.y + on_z @ move.z
                for on_y, on_z, move in (
                    (linear.on_y, linear.on_z, self._free),
                    (abs(linear.on_y), abs(linear.on_z), self._sizes),
                )
            )
            self._require_unique(
                free, size, f"The multiplier of {self._game.coupling_texts[position]}"
            )
        on_z = linear.on_z[:, self._at.first_coupling_row :]
        rows = linear.on_y @ self._moves.y.T + on_z @ self._moves.z.T
        rows = rows + linear.direct.get(self._parameter, 0.0)
        return self._shaped(rows.T, self._eq.multipliers[position].shape)

    def __repr__(self) -> str:
        return f"Derivative in {self._game.describe(self._parameter)}: {self.status}"

    def _of_agents(self, position: int, variable: Expression | None) -> Array:
        group, at = self._game.groups[position], self._at
        batch, who = at.instance.model.place_of(position)
        agents, scope = at.batches[batch], at.scopes[batch]
        program, span = agents.program, slice(at.starts[batch], at.starts[batch + 1])
        matrix, shape, what = (
            agents.strategy_matrix.of_agents(who),
            group.strategy.shape,
            "strategy",
        )
        if variable is not None:
            slot = program.slots[[v is variable for v in group._variables].index(True)]
            units = Matrices.from_diagonal(agents.padded(agents.batch.shared["unit"]))
            matrix, shape = units.of_rows(np.r_[slot.entries]), variable.shape
            what = f"`{self._game.describe(variable)}`"

        def read(matrices: Matrices, y: Array) -> Array:
            return spread(matrices.times(y[span].reshape(agents.count, -1)[who]), group.size)

        if self._free is not None:
            free, size = read(matrix, self._free.y), read(matrix.magnitudes, self._sizes.y)
            self._require_unique(free, size, f"The {what} of {self._game.names[position]}")
        rows = np.array([read(matrix, y) for y in self._moves.y])
        if variable is None:
            (direct,) = at.game_wide(
                batch, self._parameter, lambda leaf: [jacobian(program.strategy, leaf).at(scope)]
            )
            rows = rows + (
                0.0 if direct.is_empty else direct.of_agents(who).dense().transpose(2, 0, 1)
            )
        return self._shaped(rows, (group.size, *shape) if isinstance(group, Population) else shape)

    def _shaped(self, rows: Array, shape: tuple[int, ...]) -> Array:
        """From a row for each entry of the parameter."""
        return np.asarray(np.moveaxis(rows, 0, -1).reshape((*shape, *self._parameter.shape)) + 0.0)

    @staticmethod
    def _require_unique(free: Array, size: Array, what: str) -> None:
        if (np.abs(free) > ZERO * size).any():
            raise GameError(
                f"{what} is not unique at this equilibrium, and so has no derivative. Ask for what "
                "is, such as an aggregate or the gradient of a total cost; or add a small "
                "quadratic cost, and leave out constraints that repeat."
            )


def _attempted(at: Linearized, eq: Equilibrium, position: int) -> Linear | GameError:
    try:
        return multiplier_slopes(at, eq, position)
    except GameError as error:
        return error
