"""Validate the strategies that a caller gives for some groups."""

from collections.abc import Iterable
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array
from cvxgame._base.errors import ModelError
from cvxgame._base.sparse_rows import SparseRows, stored
from cvxgame._model.data import as_numbers, listed
from cvxgame._model.declaration import Declaration
from cvxgame._model.groups import Population


def by_position(game: Declaration, items: Iterable[tuple[Any, Any]]) -> dict[int, Any]:
    """From pairs of a group, or its name, and what is given for it."""
    found: dict[int, Any] = {}
    for group, item in items:
        position = game.position(group)
        if position in found:
            raise ModelError(f"The strategies of {game.names[position]} are given twice.")
        found[position] = item
    return found


def strategy_rows(game: Declaration, position: int, given: Any) -> Array | SparseRows:
    """A group's strategies, with one flat row for each agent."""
    group, what = (
        game.groups[position],
        f"The strategies of {game.names[position]}",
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
