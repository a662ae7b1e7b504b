"""The derivative of an equilibrium in one parameter."""

from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgame._base.arrays import Array
from cvxgame._base.errors import GameError, NotInResult
from cvxgame._compile.outcome import Outcome
from cvxgame._design.active import ZERO
from cvxgame._design.kinks import Pieces
from cvxgame._design.linearized import Linearized
from cvxgame._design.moves import Reading, row_changes
from cvxgame._design.piece import Move
from cvxgame._design.point import at_values
from cvxgame._model.groups import Group
from cvxgame._model.symbols import Expression, Multiplier
from cvxgame._result.equilibrium import Equilibrium

ONE_SIDED = "one-sided: an active constraint has a zero multiplier"


class Derivative:
    """The derivative of an equilibrium with respect to a parameter, from `Game.derivative`.

    Index it as an `Equilibrium`, by a group, a variable, an aggregate, the name of one, or an
    expression. Each array has the value's shape followed by the parameter's. Asking for a quantity
    that is not unique at the equilibrium raises `GameError`.

    Attributes
    ----------
    is_smooth
        Whether the derivative is two-sided. At a kink it is false, and the numbers are for an
        increase of each entry of the parameter, or for a decrease where an increase is impossible.
    status
        `"smooth"`, or the reason why the derivative is one-sided.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import cvxgame as cg
    >>> x, total, tax = cp.Variable(nonneg=True), cg.Total(), cp.Parameter(value=0.0)
    >>> firms = cg.Population(x, (tax + total - 12) * x, size=2)
    >>> game = cg.Game([firms])
    >>> derivative = game.derivative(game.solve("nash"), tax)
    >>> float(derivative[total].round(3)), derivative.is_smooth
    (-0.667, True)
    """

    is_smooth: bool
    status: str

    def __init__(self, at: Linearized, eq: Equilibrium, parameter: Expression) -> None:
        self._at, self._eq, self._parameter = at, eq, parameter
        self._game, pieces = at.instance.model.declared, Pieces(at, parameter)
        self._values = {p: p.value for p in self._game.parameters}
        self._free, self._sizes = pieces.loose.free_move, pieces.loose.move_sizes
        self._pushes, self.is_smooth = pieces.slopes, True
        self._moves: list[Move] = []
        for entry in range(parameter.size):
            move, is_smooth = pieces.sides(entry)
            if move is None:
                where = f" (entry {entry})" * (parameter.size > 1)
                raise GameError(
                    f"The equilibrium has no derivative in `{self._game.describe(parameter)}`"
                    f"{where}: any change makes it jump between tied choices, leaves no feasible "
                    "point, or gives weight to a term whose gradient is infinite. Add a small "
                    "quadratic cost or weight, or leave out a constraint that repeats."
                )
            self._moves.append(move)
            self.is_smooth &= is_smooth
        self.status = "smooth" if self.is_smooth else ONE_SIDED

    @property
    def aggregate(self) -> Array | None:
        """The derivative of the game's `Average` or `Total`, or None unless it has just one."""
        symbol = self._game.aggregate
        return None if symbol is None else self[symbol]

    def __getitem__(self, key: Any) -> Array:
        game = self._game
        if isinstance(key, Group) or (isinstance(key, str) and key in game.names):
            group = game.groups[position := game.position(key)]
            what = f"The strategy of {game.names[position]}"
            return self._of(Outcome(game, group.strategy, group), what)
        if not isinstance(key, cp.Expression):
            known = [*game.stack.aggregates, *game.owners]
            found = [v for v in known if isinstance(key, str) and game.describe(v) == key]
            if len(found) != 1:
                raise NotInResult(f"`{key}` is not one group, variable or aggregate of this game.")
            key = found[0]
        outcome, what = Outcome.of(game, key), f"`{game.describe(key)}`"
        if isinstance(key, cp.Variable) and key in game.owners:
            what = f"The {what} of {game.names[game.position(game.owners[key])]}"
        return self._of(outcome, what)

    def multiplier(self, constraint: Any, group: Group | str | None = None) -> Any:
        """Return the derivative of what `Equilibrium.multiplier` gives for these arguments.

        Parameters
        ----------
        constraint
            A coupling constraint or an agent's own, as the object, its name or its position.
        group
            The group whose own constraint it is, or its name. It is needed if several groups list
            the constraint, or an own constraint is given by position.

        Returns
        -------
        numpy.ndarray
            The derivative. An own constraint that is a cone gives a list with an array for each
            argument.

        Raises
        ------
        GameError
            If the multiplier is not unique.

        Examples
        --------
        >>> import cvxpy as cp
        >>> import cvxgame as cg
        >>> x, total, tax = cp.Variable(nonneg=True), cg.Total(), cp.Parameter(value=0.0)
        >>> firms = cg.Population(x, (tax + total - 12) * x, size=2)
        >>> game = cg.Game([firms], coupling={"cap": total <= 6})
        >>> float(game.derivative(game.solve("nash"), tax).multiplier("cap").round(2))
        -1.0
        """
        if not self._eq._is_coupling(constraint, group):
            owner, position = self._eq._own_position(constraint, group)
            return self._of_own(self._game.position(owner.name), position, owner.is_population)
        position = self._eq._position(constraint)
        symbol = Multiplier(self._game.coupling[position])
        what = f"The multiplier of {self._game.coupling_texts[position]}"
        return self._of(Outcome(self._game, symbol), what)

    def __repr__(self) -> str:
        return f"Derivative in {self._game.describe(self._parameter)}: {self.status}"

    def _of(self, outcome: Outcome, what: str) -> Array:
        with at_values(self._values), np.errstate(all="ignore"):
            reading = Reading(self._at, self._eq, outcome)
            if not reading.is_unique(self._free, self._sizes):
                raise _not_unique(what)
            rows = [reading.of(move, self._parameter, k) for k, move in enumerate(self._moves)]
        return self._shaped(np.array(rows), outcome.shape)

    def _of_own(self, group: int, position: int, is_population: bool) -> Any:
        at, read = self._at, partial(self._at.dual_values, group, position)
        if (free := self._free) is not None:
            changes = read(free.y, row_changes(at, free, None)[1])
            sizes = read(self._sizes.y, self._sizes.z)
            if any((abs(a) > ZERO * abs(b)).any() for a, b in zip(changes, sizes, strict=True)):
                constraint = self._game.groups[group]._declared.constraints[position]
                raise _not_unique(f"The multiplier of `{self._game.describe(constraint)}`")
        each = [
            read(move.y, row_changes(at, move, self._pushes.column(entry))[1])
            for entry, move in enumerate(self._moves)
        ]
        parts = map(np.array, zip(*each, strict=True))
        found = [self._shaped(rows, rows.shape[2 - is_population :]) for rows in parts]
        return found[0] if len(found) == 1 else found

    def _shaped(self, rows: Array, shape: tuple[int, ...]) -> Array:
        """Reshape a row for each entry of the parameter to `shape` followed by the parameter's."""
        return np.asarray(np.moveaxis(rows, 0, -1).reshape((*shape, *self._parameter.shape)) + 0.0)


def _not_unique(what: str) -> GameError:
    return GameError(
        f"{what} is not unique at this equilibrium, and so has no derivative. Ask for what is, "
        "such as an aggregate or the gradient of a total cost; or add a small quadratic cost, and "
        "leave out constraints that repeat."
    )
