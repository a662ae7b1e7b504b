"""All agents in CVXPY: their variables, their sets, and the aggregate that they make."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array
from cvxgame._base.errors import MethodError
from cvxgame._model import atoms
from cvxgame._model.declaration import Declaration
from cvxgame._model.groups import Group
from cvxgame._model.symbols import Constraint, Expression, Shared
from cvxgame._problems.blocks import Alone, Block, Crowd
from cvxgame._problems.expansion import flat
from cvxgame._problems.member import members
from cvxgame._problems.parameters import Freezer
from cvxgame._problems.solving import flat_values


class Limits(NamedTuple):
    """The most variables, and the most agents written out one by one, in one CVXPY problem."""

    variables: int
    written_out: int


# CVXPY's time grows faster than the agents who are written out, and it takes some kilobytes of
# memory for each variable.
LARGEST = Limits(10_000_000, 10_000)
# Up to these, CVXPY compiles and solves the problem in seconds, so that checks may use it unasked.
QUICK = Limits(100_000, 400)


class ProblemTooLarge(MethodError):
    """Raised when a game exceeds the `Limits` of one CVXPY problem."""


class Everyone:
    """The CVXPY variables and constraints of all agents.

    Populations have matrix variables, unless the agents to write out are `chosen`.
    """

    def __init__(
        self,
        declaration: Declaration,
        limits: Limits,
        chosen: Callable[[Group], Array] | None = None,
    ) -> None:
        self._declaration, self._freeze = declaration, Freezer()
        self._limits, self._written_out = limits, 0
        size = sum(g.size * v.size for g in declaration.groups for v in g._variables)
        if size > limits.variables:
            raise ProblemTooLarge(
                f"The game has {size:,} variables, and one CVXPY problem may have at most "
                f"{limits.variables:,} here. Use fewer agents, or `game.verify`."
            )
        self._blocks: dict[Group, list[Block]] = {}
        for group, name in zip(declaration.groups, declaration.names, strict=True):
            if chosen is None and Crowd.suits(group):
                self._blocks[group] = [Crowd(group, name, self._write_out)]
            else:
                indices = np.arange(group.size) if chosen is None else chosen(group)
                self._write_out(len(indices))
                self._blocks[group] = list(map(Alone, members(group, name, indices.tolist())))
        self._everyone = everyone = [block for each in self._blocks.values() for block in each]

        stack, only = declaration.stack, declaration.aggregate
        is_alone = only is not None and len(stack.counts) == 1
        self._stack = Shared(stack.size or (), "aggregates")
        if only is not None and is_alone:
            self._stack = Shared(only.shape, declaration.describe(only))
        self._aggregates: dict[Expression, Expression] = {
            s: entries_of(self._stack, np.r_[stack.entries[s]].reshape(s.shape))
            for s in stack.aggregates
        }
        self.aggregate = self._aggregates.get(only)
        self._own: list[Constraint] = []
        for block in everyone:
            with block.blamed():
                self._own += block.constraints(self._freeze)
        self._share = share = stack.share(only) if is_alone else 1.0
        self._parts = [self._added(block, share) for block in everyone] if stack.size else []
        self._adding_up = [self._stack / share == added_up(self._parts)] if self._parts else []

    def _values(self, group: Group, expressions: list[Expression]) -> Array:
        """After a solve, some expressions of a group, in one flat row for each agent."""
        rows = [
            np.hstack([flat_values([b.rows(e)]).reshape(len(b.weights), -1) for e in expressions])
            for b in self._blocks[group]
        ]
        return np.vstack(rows)

    def _write_out(self, count: int) -> None:
        self._written_out += count
        if self._written_out > (most := self._limits.written_out):
            raise ProblemTooLarge(
                f"One CVXPY problem may have at most {most:,} agents here who are written out one "
                "by one: `Agent`s, and those of a population with an atom that takes no axis of "
                "agents. Use fewer agents, or `game.verify`."
            )

    def _added(self, block: Block, share: float) -> Expression:
        """What the agents add to the stacked aggregate, over that share."""
        view, stack, found = block.group._view, self._stack, []
        for symbol, term in view.terms.items():
            places = block.places[:, view.entries[symbol]]
            added = block.summed(term) if len(places) == 1 else block.rows(term)
            if len(self._declaration.stack.counts) > 1:
                shares = np.full(places.size, view.shares[symbol] / share)
                at = (places.ravel(), np.arange(places.size))
                added = sp.csr_array((shares, at), (stack.size, places.size)) @ flat(added)
            found.append(_in_shape(added, stack.shape))
        return added_up(found) if found else cp.Constant(np.zeros(stack.shape))


def entries_of(vector: Expression, places: Array) -> Expression:
    """The flat entries `places` of a vector, in the shape of `places`."""
    part, first = vector, int(places.flat[0])
    if not np.array_equal(places.ravel(), first + np.arange(places.size)):
        part = flat(part)[places.ravel()]
    elif places.size < part.size:
        part = flat(part)[first : first + places.size] if places.shape else flat(part)[first]
    return _in_shape(part, places.shape)


def _in_shape(expression: Expression, shape: tuple[int, ...]) -> Expression:
    return expression if expression.shape == shape else cp.reshape(expression, shape, order="C")


def added_up(terms: list[Expression]) -> Expression:
    return atoms.ADD(terms) if len(terms) > 1 else terms[0]
