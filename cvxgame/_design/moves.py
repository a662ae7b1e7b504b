"""What a move of the equilibrium does to outcomes, and to the multipliers of all rows."""

from collections.abc import Callable
from functools import cached_property, partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array
from cvxgame._compile.outcome import Outcome
from cvxgame._design.active import ZERO
from cvxgame._design.linearized import Linearized, Push
from cvxgame._design.multipliers import Linear, multiplier_slopes
from cvxgame._design.piece import Move
from cvxgame._model.groups import Group
from cvxgame._model.symbols import Aggregate, Expression, Multiplier
from cvxgame._result.equilibrium import Equilibrium


class Reading:
    """An outcome as a linear function of moves."""

    def __init__(self, at: Linearized, eq: Equilibrium, outcome: Outcome) -> None:
        self._at, self._eq, self._outcome = at, eq, outcome
        self._game, self._change = at.instance.model.declared, outcome.linearized(eq)
        self._multipliers: dict[Expression, Linear] = {}

    def of(self, move: Move, parameter: Expression, entry: int) -> Array:
        """The outcome's flat derivative in one entry of a parameter, which causes `move`."""

        def changes(leaf: Expression, owner: Group | None) -> Array | None:
            if leaf is parameter and owner is None:
                return np.eye(1, parameter.size, entry)
            found = self._of_leaf(leaf, owner, move)
            if isinstance(leaf, Multiplier) and parameter in (direct := self._linear(leaf).direct):
                return np.asarray(found + direct[parameter][:, entry])
            return found

        return self._change(changes).ravel()

    def is_unique(self, free: Move | None, sizes: Move) -> bool:
        """Whether it stays the same along a `free` move to other equilibria."""
        if free is None:
            return True
        change = self._change(partial(self._of_leaf, move=free))
        size = self._gross(partial(self._of_leaf, move=sizes, gross=True))
        return not (np.abs(change) > ZERO * size).any()

    @cached_property
    def _gross(self) -> Callable[..., Array]:
        return self._outcome.linearized(self._eq, gross=True)

    def _linear(self, leaf: Expression) -> Linear:
        if leaf not in self._multipliers:
            position = self._game.coupling_position(leaf.constraint)
            self._multipliers[leaf] = multiplier_slopes(self._at, self._eq, position)
        return self._multipliers[leaf]

    def _of_leaf(
        self, leaf: Expression, owner: Group | None, move: Move, gross: bool = False
    ) -> Array | None:
        at = self._at
        if isinstance(leaf, cp.Parameter):
            return None
        if isinstance(leaf, Aggregate):
            entries = self._game.stack.entries[leaf]
            return np.asarray(move.s[entries] * at.instance.aggregate_unit[entries])[None]
        if isinstance(leaf, Multiplier):
            linear = self._linear(leaf)
            on_y, on_z = (abs(each) if gross else each for each in (linear.on_y, linear.on_z))
            return np.asarray(on_y @ move.y + on_z @ move.z)[None]
        assert owner is not None
        rows, unit = at.of_variable(move.y, leaf, owner)
        return np.asarray(rows * unit)


def row_changes(at: Linearized, move: Move, push: Push | None) -> tuple[Array, Array]:
    """The change in each row's slack and in its multiplier, under a push or along a free move.

    A move leaves out what a cone's curvature adds, and the multipliers of the bounds that hold.
    Those bounds take up the reduced cost that is left on their variables.
    """
    push = push or Push(0.0, 0.0, 0.0, 0.0)
    slack = push.slack - at.matrix @ move.y
    z = move.z - at.cone_curvature @ slack
    # The Hessian holds the cones' curvature, which z now has.
    reduced_cost = at.hessian @ move.y + at.matrix.T @ (
        z - at.cone_curvature @ (at.matrix @ move.y)
    )
    reduced_cost += at.observed.T @ move.s + push.stationarity
    if at.is_social:
        borne = at.observed @ sp.diags_array(at.orientation)
        reduced_cost += at.added.T @ (
            borne @ move.y + at.externality_hessian @ move.s + push.externality
        )
    z[at.pins] -= reduced_cost[at.pinned] / at.pin_slopes
    return slack, z
