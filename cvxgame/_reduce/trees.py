"""Variables that are each an affine function of one other, their *parent*. They form trees."""

import numpy as np

from cvxgame._base.arrays import Array
from cvxgame._solvers.native.lanes import Indices, Numbers, as_indices
from cvxgame._solvers.native.loop import Loop

_UNSEEN, _ON_PATH, _DONE = range(3)


class Trees:
    """Each of the `children` is `multiples * parents + offsets`, among so many variables.

    A child that lies on a cycle, or that leads to one, is left as a root of its own.

    Attributes
    ----------
    is_done
        For each child, whether it has reached a root.
    roots, multiples, offsets
        Each variable's formula in its root.
    """

    def __init__(
        self, size: int, children: Array, parents: Array, multiples: Array, offsets: Array
    ) -> None:
        self._parents, self._steps = np.arange(size, dtype=np.int32), np.ones(size)
        self._parents[children], self._steps[children] = parents, multiples
        self.roots, self.multiples = np.arange(size, dtype=np.int32), np.ones(size)
        self.offsets = np.zeros(size)
        self.offsets[children] = offsets
        states, (order, path) = (
            np.full(size, _DONE, np.int32),
            np.empty((2, len(children)), np.int32),
        )
        states[children] = _UNSEEN
        given = (as_indices(children), self._parents, self._steps, states, order, path)
        _follow.run(len(children), *given, self.roots, self.multiples, self.offsets)
        self.is_done = states.take(children) == _DONE
        self.offsets[children[~self.is_done]] = 0.0
        self._order = order[: np.count_nonzero(self.is_done)]

    def pulled_back(self, gradient: Array) -> Array:
        """The gradient in each variable if all its descendants follow it."""
        found = np.array(gradient, dtype=float)
        _add_to_parents.run(len(self._order), self._order, self._parents, self._steps, found)
        return found


@Loop
def _follow(
    children: Indices, parents: Indices, steps: Numbers, states: Indices, order: Indices,
    path: Indices, roots: Indices, multiples: Numbers, offsets: Numbers,
) -> None:  # fmt: skip
    """Climb from each child to a variable that is done, and come back down.

    `order` gets each child after its parent. A path that meets a path has found a cycle.
    """
    count = 0
    for i in range(len(children)):
        k, depth = children[i], 0
        while states[k] == _UNSEEN:
            states[k], path[depth] = _ON_PATH, k
            k, depth = parents[k], depth + 1
        for height in range(depth - 1 if states[k] == _DONE else -1, -1, -1):
            child = path[height]
            roots[child], multiples[child] = roots[k], steps[child] * multiples[k]
            offsets[child] += steps[child] * offsets[k]
            states[child], order[count] = _DONE, child
            k, count = child, count + 1


@Loop
def _add_to_parents(order: Indices, parents: Indices, steps: Numbers, values: Numbers) -> None:
    for i in range(len(order) - 1, -1, -1):
        values[parents[order[i]]] += steps[order[i]] * values[order[i]]
