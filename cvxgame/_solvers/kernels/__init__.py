"""Closed-form solvers, called *kernels*, which replace Clarabel for special feasible sets."""

from collections.abc import Callable
from typing import Protocol

from cvxgame._base.arrays import Array, Matrices, Sparse
from cvxgame._base.places import Places
from cvxgame._base.sets import Sets
from cvxgame._solvers.kernels.box import BoxKernel


class Kernel(Protocol):
    """A closed-form solver for the sets of one batch of agents.

    Arrays have a row for each agent, or one row that all share.
    """

    def is_empty(self) -> Array:
        """For each agent, whether its set has no point."""

    def solve(self, diagonal: Array, gradient: Array, center: Array) -> Array:
        """Minimize d'(diagonal)d / 2 + gradient'd, where d = y - center and diagonal > 0."""

    def row_force(self) -> Array:
        """What the multipliers of the rows add to each agent's gradient, at the last solution."""

    def sensitivity(
        self, diagonal: Array, outputs: Matrices, inputs: Matrices, places: Places
    ) -> Array | Sparse:
        """The sum over agents of outputs @ (dy / d gradient) @ inputs, at the last solution.

        It is sparse if each agent has `places` of its own, for both sides.
        """


# Each takes the sets, their number, and the number of variables in their whole group. It gives
# None for sets of another kind.
_KERNELS: list[Callable[[Sets, int, int], Kernel | None]] = [BoxKernel.of]


def kernel_for(sets: Sets, count: int, variables_in_group: int = 0) -> Kernel | None:
    """The first closed-form solver that fits the sets."""
    return next(filter(None, (make(sets, count, variables_in_group) for make in _KERNELS)), None)
