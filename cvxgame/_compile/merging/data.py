"""The data of a merged population: the constants and parameters in which its members differ."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array, spread
from cvxgame._base.sparse_rows import compact
from cvxgame._model import atoms
from cvxgame._model.declaration import present_value
from cvxgame._model.groups import Group
from cvxgame._model.internals import wraps
from cvxgame._model.symbols import Expression

# Entries in the copies of a population's matrix, one for each agent. With more, its own compiling
# takes less time than the loss of a shared matrix.
_MOST_COPIED = 5_000
_MOST_DATA = 20_000_000  # numbers, in a constant that differs by agent


class TooMuchData(Exception):
    """Raised when merging this many members would need too much data for each of them."""


class MergedData(Mapping[Expression, Any]):
    """Maps each placeholder parameter of a merged population to a row for each agent.

    The members' parameters and data are read anew each time, so the rows are never out of date.
    """

    def __init__(self, members: Sequence[Group], names: Sequence[str]) -> None:
        self._members, self._names = members, names
        self._sizes = [member.size for member in members]
        self.fixed: dict[Expression, Any] = {}
        self.sources: dict[Expression, Sequence[Expression]] = {}  # each member's parameter

    def __getitem__(self, stand_in: Expression) -> Any:
        if stand_in in self.fixed:
            return self.fixed[stand_in]
        each = zip(self._members, self._names, self.sources[stand_in], strict=True)
        return compact(np.asfortranarray(np.vstack([_present_rows(*member) for member in each])))

    def __contains__(self, stand_in: object) -> bool:
        return stand_in in self.fixed or stand_in in self.sources

    def __iter__(self) -> Iterator[Expression]:
        return iter([*self.fixed, *self.sources])

    def __len__(self) -> int:
        return len(self.fixed) + len(self.sources)

    def for_rows(self, rows: Array, name: str) -> Expression:
        """A constant if all members have the same row, and else a stand-in for those rows."""
        if (rows == rows[0]).all():
            return cp.Constant(rows[0])
        if sum(self._sizes) * rows[0].size > _MOST_DATA:
            raise TooMuchData
        signs = {"nonneg": True} if rows.min() >= 0 else {"nonpos": bool(rows.max() <= 0)}
        stand_in = cp.Parameter(rows.shape[1:], name, **signs)
        flat = np.repeat(rows.reshape(len(rows), -1), self._sizes, axis=0)
        self.fixed[stand_in] = compact(np.asfortranarray(flat))
        return stand_in

    def for_parameters(self, parameters: Sequence[Expression], name: str) -> Expression:
        first = parameters[0]
        stand_in = cp.Parameter(first.shape, name, **first.attributes)
        self.sources[stand_in] = parameters
        return stand_in

    def for_constants(self, constants: Sequence[Expression], name: str) -> Any:
        """A matrix has data only for the entries that any member uses, and so stays sparse."""
        shape, first = constants[0].shape, atoms.dense(constants[0].value)
        if all(np.array_equal(atoms.dense(c.value), first) for c in constants[1:]):
            return constants[0]
        if len(constants) * first.size > _MOST_DATA:
            raise TooMuchData
        rows = np.array([atoms.dense(constant.value) for constant in constants])
        if len(shape) != 2:
            return self.for_rows(rows, name)
        used = np.flatnonzero(rows.any(axis=0))
        if (max(self._sizes) - 1) * len(used) > _MOST_COPIED:
            raise TooMuchData
        stand_in = self.for_rows(rows.reshape(len(rows), -1)[:, used], name)
        spreading = sp.csr_array(
            (np.ones(len(used)), (used, np.arange(len(used)))), (first.size, len(used))
        )
        matrix = cp.reshape(spreading @ stand_in, shape, order="C")
        if shape[0] != shape[1] or not np.array_equal(rows, rows.transpose(0, 2, 1)):
            return matrix
        is_psd = all(c.is_psd() for c in constants)
        return wraps.psd_wrap(matrix) if is_psd else wraps.symmetric_wrap(matrix)


def _present_rows(member: Group, name: str, parameter: Expression) -> Array:
    if parameter in member._data:
        return np.asarray(member._data[parameter], dtype=float)
    what = f"{name}: the parameter `{member._describe.name(parameter)}`"
    return spread(present_value(parameter, what).reshape(1, -1), member.size)
