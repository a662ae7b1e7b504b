"""A group's declaration over a short horizon, for agents that are idle in most of a long one.

Outside its window, an agent's variables and sparse data are zero. The declaration can be shortened
if those entries add nothing to any sum, and are all alike in each constraint. A window includes
some idle entries, which then stand for all.
"""

from collections.abc import Collection
from enum import IntEnum

import cvxpy as cp
import numpy as np

from cvxgame._model import atoms
from cvxgame._model.groups import Group, Population, all_constraints
from cvxgame._model.stack import View
from cvxgame._model.symbols import Constraint, Expression, Shared, Total

_WIDEST_STENCIL = 4  # entries that slices may cut off, as a fourth difference does
_SUMS = (cp.Sum, cp.quad_over_lin, cp.norm1, cp.norm_inf, cp.max, cp.min, *atoms.PNORMS)
_PLAIN_ATTRIBUTES = {"nonneg", "nonpos", "bounds"}


class Outside(IntEnum):
    """What an expression along the horizon is, away from the window."""

    ZERO = 0
    LEVEL = 1  # each of its values there is also that of an idle entry in the window
    VARYING = 2


class NotShortened(Exception):
    """The declaration has a term that does not allow it."""


class Shortened:
    """`sources` maps each new parameter to what it takes entries from: data, or shared values.

    `margin` is the number of idle entries that each end of a stay needs.
    """

    def __init__(
        self,
        group: Group,
        sparse: Collection[Expression],
        horizon: int,
        length: int,
    ) -> None:
        self._long, self._sparse = group, sparse
        self._horizon, self._length = horizon, length
        self._done: dict[Expression, tuple[Expression, Outside]] = {}
        self.sources: dict[Expression, Expression] = {}
        self.margin, view = 0, group._view
        if any(view.terms.get(symbol) is not group.strategy for symbol in view.symbols):
            raise NotShortened
        symbols = tuple(self._visit(symbol)[0] for symbol in view.symbols)
        self.variables = [self._visit(variable)[0] for variable in group._variables]
        strategy, outside = self._visit(group.strategy)
        if outside is not Outside.ZERO or strategy.shape != (length,):
            raise NotShortened
        constraints = [self._constraint(constraint) for constraint in all_constraints(group)]
        self.group = Population(strategy, self._visit(group.cost)[0], constraints, size=group.size)
        self.group._weights, self.group._conduct = group._weights, group._conduct
        self.group._view = View(symbols, dict.fromkeys(symbols, strategy))

    def _constraint(self, constraint: Constraint) -> Constraint:
        args, kinds = zip(*map(self._visit, constraint.args), strict=True)
        if type(constraint) not in atoms.COMPARISONS or Outside.VARYING in kinds:
            raise NotShortened
        return atoms.with_args(constraint, list(args))

    def _visit(self, part: Expression) -> tuple[Expression, Outside]:
        if part not in self._done:
            self._done[part] = self._shortened(part)
        return self._done[part]

    def _shortened(self, part: Expression) -> tuple[Expression, Outside]:
        if part.ndim > 1:
            raise NotShortened
        if not part.variables():
            has_data = not self._long._data.keys().isdisjoint(part.parameters())
            if not part.shape and (not has_data or all(not p.shape for p in part.parameters())):
                return part, Outside.ZERO if part.is_zero() else Outside.LEVEL
            is_source = type(part) not in atoms.BROADCASTS and not (has_data and part.args)
            if is_source and part.shape == (self._horizon,):
                return self._source(part)
        if not part.args:
            return self._variable(part)
        args, kinds = (list(side) for side in zip(*map(self._visit, part.args), strict=True))
        if not any(arg.shape for arg in args) and not part.shape:
            return atoms.with_args(part, args), Outside.LEVEL
        if type(part) in atoms.BROADCASTS and not args[0].shape:
            return cp.promote(args[0], (part.size - self._horizon + self._length,)), kinds[0]
        if type(part) is atoms.INDEXING[0] and part.shape:
            return self._sliced(part, args[0]), kinds[0]
        if type(part) is atoms.INDEXING[0] and kinds[0] is not Outside.VARYING:
            return self._end(part, args[0]), Outside.LEVEL
        if atoms.is_elementwise(part) or type(part) in atoms.WRAPS:
            return atoms.with_args(part, args), _entry_by_entry(part, kinds)
        if type(part) is cp.cumsum and kinds == [Outside.ZERO]:
            self.margin = max(self.margin, 1)
            return cp.cumsum(args[0]), Outside.LEVEL
        is_product = type(part) is atoms.MATMUL and Outside.ZERO in kinds
        is_sum = type(part) in _SUMS and kinds[0] is Outside.ZERO and getattr(part, "p", 1) > 0
        if part.shape or not (is_product or is_sum):
            raise NotShortened
        return atoms.with_args(part, args), Outside.LEVEL

    def _variable(self, leaf: Expression) -> tuple[Expression, Outside]:
        if not isinstance(leaf, cp.Variable) or leaf.shape != (self._horizon,):
            raise NotShortened
        if isinstance(leaf, Shared):
            return Total(self._length, self._long._describe(leaf)), Outside.VARYING
        if not {name for name, value in leaf.attributes.items() if value} <= _PLAIN_ATTRIBUTES:
            raise NotShortened
        return cp.Variable(self._length, self._long._describe(leaf), **_signs(leaf)), Outside.ZERO

    def _source(self, part: Expression) -> tuple[Expression, Outside]:
        if not part.parameters() and not np.ptp(value := atoms.dense(part.value)):
            level = Outside.LEVEL if value[0] else Outside.ZERO
            return cp.Constant(np.full(self._length, value[0])), level
        short = cp.Parameter(self._length, self._long._describe(part), **_signs(part))
        self.sources[short] = part
        return short, Outside.ZERO if any(part is p for p in self._sparse) else Outside.VARYING

    def _sliced(self, part: Expression, arg: Expression) -> Expression:
        (key,), whole = part.key, part.args[0].size
        if key.step != 1 or self._horizon - part.size > _WIDEST_STENCIL:
            raise NotShortened
        self.margin = max(self.margin, self._horizon - part.size)
        return arg[key.start : arg.size - (whole - key.start - part.size)]

    def _end(self, part: Expression, arg: Expression) -> Expression:
        """The first or last entry, such as a final charge. The window's own end is the same."""
        start, whole = part.key[0].start, part.args[0].size
        if start not in (0, whole - 1):
            raise NotShortened
        self.margin = max(self.margin, self._horizon - whole + 1)
        return arg[-1 if start else 0]


def _signs(part: Expression) -> dict[str, bool]:
    return {"nonneg": True} if part.is_nonneg() else {"nonpos": part.is_nonpos()}


def _entry_by_entry(atom: Expression, kinds: list[Outside]) -> Outside:
    if (type(atom) is cp.multiply and Outside.ZERO in kinds) or (
        type(atom) is atoms.DIVIDE and kinds[0] is Outside.ZERO
    ):
        return Outside.ZERO
    if max(kinds) is not Outside.ZERO or any(s.parameters() for s in atoms.settings(atom)):
        return max(*kinds, Outside.LEVEL)
    with np.errstate(all="ignore"):
        at_zero = atom.numeric([np.zeros(1) for _ in kinds])
    return Outside.LEVEL if np.any(at_zero) else Outside.ZERO
