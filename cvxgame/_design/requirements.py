"""A design's constraints on outcomes, as rows `excess <= 0` or `excess == 0`."""

from collections.abc import Sequence
from functools import reduce
from operator import add

import numpy as np

from cvxgame._base.arrays import Array
from cvxgame._base.errors import ModelError
from cvxgame._compile.outcome import Outcome
from cvxgame._compile.structure import pieces
from cvxgame._model import atom_types, atoms
from cvxgame._model.declaration import Declaration
from cvxgame._model.symbols import Constraint
from cvxgame._result.equilibrium import Equilibrium


class Requirements:
    """The rows of a design's constraints on outcomes.

    A limit on a maximum has a row for each piece, so that the optimizer meets no kink there.
    """

    def __init__(self, game: Declaration, constraints: Sequence[Constraint]) -> None:
        self.outcomes: list[Outcome] = []
        self._gross: list[Outcome] = []
        self._texts, is_equality = [], []
        for constraint in constraints:
            kind, text = type(constraint), game.describe(constraint)
            if kind not in atoms.COMPARISONS:
                raise ModelError(
                    f"The constraint `{text}` holds an outcome, and so must be a comparison. Write "
                    "the cone with an atom, as in `cp.norm(load) <= limit`."
                )
            is_split = kind is atoms.INEQUALITY
            whole, low, high = (
                atoms.excess_expression(constraint),
                constraint.args[0],
                constraint.args[-1],
            )
            for piece in pieces(low, high, shared_too=True) if is_split else [whole]:
                terms = piece.args if type(piece) is atoms.ADD else [piece]
                self.outcomes.append(Outcome.of(game, piece))
                self._gross.append(Outcome.of(game, reduce(add, map(atom_types.abs, terms))))
                self._texts.append(text)
                is_equality.append(kind in atoms.EQUALITIES)
        self._sizes = [outcome.size for outcome in self.outcomes]
        self.is_equality = np.repeat(np.array(is_equality, dtype=bool), self._sizes)

    def excess(self, eq: Equilibrium) -> Array:
        return _joined(self.outcomes, eq)

    def gross(self, eq: Equilibrium) -> Array:
        """The sum of the magnitudes of each row's terms."""
        return _joined(self._gross, eq)

    def shortfall(self, excess: Array) -> Array:
        """With its sign, by how much each row fails."""
        return np.where(self.is_equality, excess, np.maximum(excess, 0.0))

    def text_of(self, row: int) -> str:
        return self._texts[int(np.searchsorted(np.cumsum(self._sizes), row, side="right"))]


def _joined(outcomes: Sequence[Outcome], eq: Equilibrium) -> Array:
    return np.concatenate([np.zeros(0), *(outcome.value(eq).ravel() for outcome in outcomes)])
