"""An agent's *dependent rows*: those of its constraints that hold aggregates or rivals.

    g(y, s) <= 0,   or   g(y, s) == 0,   with the multipliers z.

They are no part of the agent's fixed set. A solve makes z a variable of the agent, and the
certificate replaces the rows by their tangents. See docs/generalized.md.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxgame._base.arrays import Array
from cvxgame._compile import graph
from cvxgame._compile.graph import Node


@dataclass(frozen=True)
class Dependent:
    """The rows of one constraint, or those that tie an atom's argument to its copy."""

    excess: Node
    is_equality: bool
    text: str
    states: str | None  # the key of the comparison whose excess this is; None for a copy


@dataclass(frozen=True, eq=False)
class DependentRows:
    parts: tuple[Dependent, ...] = ()

    @cached_property
    def excess(self) -> Node:
        """g."""
        return graph.concatenate([part.excess for part in self.parts])

    @property
    def size(self) -> int:
        return self.excess.size

    @cached_property
    def part_of(self) -> Array:
        """For each row, the position of its part."""
        return np.repeat(np.arange(len(self.parts)), [part.excess.size for part in self.parts])

    @cached_property
    def is_equality(self) -> Array:
        return np.array([part.is_equality for part in self.parts], dtype=bool)[self.part_of]

    def mapped(self, function: Callable[[Node], Node]) -> DependentRows:
        return DependentRows(tuple(replace(p, excess=function(p.excess)) for p in self.parts))

    def dual_value(self, z: Array, name: str, shape: tuple[int, ...]) -> Array:
        """A comparison's multiplier for each agent, which is the sum over its pieces."""
        size, total = int(np.prod(shape)), np.zeros((len(z), *shape))
        for position, part in enumerate(self.parts):
            if part.states == name:
                mine = z[:, self.part_of == position]
                total += mine.reshape(len(z), size, -1).sum(axis=2).reshape(total.shape)
        return total
