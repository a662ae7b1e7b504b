"""The strategies to check, from a result or from a mapping."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array
from cvxgame._base.errors import ModelError
from cvxgame._base.sparse_rows import SparseRows, stored
from cvxgame._compile.batch import BatchData
from cvxgame._compile.model import Instance, Model
from cvxgame._compile.program import Program
from cvxgame._model.data import as_numbers, listed
from cvxgame._model.groups import Group, Population
from cvxgame._model.identity import tags
from cvxgame._reduce.reduced import Solution
from cvxgame._result.equilibrium import Equilibrium

_BATCH = 100_000  # variables, whose dozen arrays fit the cache


@dataclass(frozen=True, eq=False)
class Point:
    """One flat row for each agent of each group. Only the strategies are taken on trust."""

    strategies: list[Any]  # arrays, or `SparseRows`
    values: list[Any]  # a hint at all the modeler's variables
    duals: Array | None  # a hint at the coupling rows' multipliers
    # Hints at the own multipliers, for the programs that a solve worked on.
    solutions: Mapping[Program, Sequence[Solution]] = field(default_factory=dict)

    def scaled(self, instance: Instance) -> "Point":
        pairs = zip(instance.players, self.values, strict=True)
        return replace(self, values=[None if v is None else b.as_scaled(v) for b, v in pairs])

    def parts(self, batch: BatchData) -> list[BatchData]:
        """The group in the solve's own chunks, if that was of this form of it."""
        mine = [batch.part(each.span) for each in self.solutions.get(batch.program, ())]
        return mine or list(batch.split_by_variables(_BATCH))

    def solution(self, part: BatchData) -> Solution | None:
        return self._by_place.get((part.program, part.span.start))

    @cached_property
    def _by_place(self) -> dict[tuple[Program, int], Solution]:
        return {(p, each.span.start): each for p, kept in self.solutions.items() for each in kept}


def read_point(model: Model, point: Any) -> Point:
    if isinstance(point, Equilibrium):
        return _from_result(model, point)
    if not isinstance(point, Mapping):
        raise ModelError(
            "`verify` takes a result, or a mapping such as "
            f"{{{model.declared.names[0]!r}: strategies}}, not a {type(point).__name__}."
        )
    given = _in_order(model, list(point.items()))
    strategies = model.stacked([_rows(model, k, rows) for k, rows in enumerate(given)])
    return Point(strategies, [None] * len(strategies), None)


def _from_result(model: Model, result: Equilibrium) -> Point:
    # A result from a file, or from a game that was declared again, is known by its names.
    known: dict[str | None, Group] = {mine: g for g in model.declared.groups for mine in tags(g)}
    groups = _in_order(model, [(known.get(g.token, g.name), g) for g in result._groups])
    strategies = model.stacked([_rows(model, k, g.strategies) for k, g in enumerate(groups)])
    values = [
        rows if rows is not None and rows.shape == (program.count, program.own) else None
        for rows, program in zip(
            model.stacked([g.values for g in groups]), model.programs, strict=False
        )
    ]
    duals = np.asarray(result._duals, dtype=float)
    usable = duals.shape == (model.coupling.size,) and np.isfinite(duals).all()
    return Point(strategies, values, duals if usable else None, result._solutions)


def _in_order(model: Model, items: list[tuple[Any, Any]]) -> list[Any]:
    found: dict[int, Any] = {}
    for group, item in items:
        position = model.declared.position(group)
        if position in found:
            raise ModelError(f"The strategies of {model.declared.names[position]} are given twice.")
        found[position] = item
    missing = [name for position, name in enumerate(model.declared.names) if position not in found]
    if missing:
        raise ModelError(
            f"There are no strategies for {listed(np.array(missing))}. Give those of every group."
        )
    return [found[position] for position in range(len(found))]


def _rows(model: Model, position: int, given: Any) -> Array | SparseRows:
    group, what = (
        model.declared.groups[position],
        f"The strategies of {model.declared.names[position]}",
    )
    count, shape, size = group.size, group.strategy.shape, group.strategy.size
    is_population = isinstance(group, Population)
    if sp.issparse(given):
        matrix = sp.csr_array(given, copy=True)
        matrix.sum_duplicates()
        given = SparseRows(matrix) if matrix.dtype == float and matrix.ndim == 2 else given
    is_whole = isinstance(given, SparseRows) and given.shape == (count, size)
    if is_whole and np.isfinite(stored(given)).all():
        return cast(SparseRows, given)
    columns = list(getattr(given, "columns", ()))
    if len(columns) == size + 1 and columns[-1] == "cost":  # as `to_frame` writes them
        given = given.iloc[:, :-1]
    is_ready = type(given) is np.ndarray and given.dtype == float
    rows: Array = given if is_ready else as_numbers(given, what)
    fitting = [(count, *shape), (count, size), *([(count,)] if size == 1 else [])]
    if count == 1:
        fitting += [shape, (size,), *([()] if size == 1 else [])]
    if rows.shape not in fitting:
        wanted = f"{(count, *shape)}: one row for each agent" if is_population else shape
        raise ModelError(f"{what} have shape {rows.shape}, but need shape {wanted}.")
    rows = rows.reshape(count, size)
    if not np.isfinite(rows).all():
        agents = np.flatnonzero(~np.isfinite(rows).all(axis=1))
        where = f" for agent {listed(agents)}" if is_population else ""
        raise ModelError(f"{what} hold NaN or infinity{where}. Give finite numbers.")
    return rows
