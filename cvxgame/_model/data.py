"""Checks on the numbers that a modeler supplies."""

import numbers
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array
from cvxgame._base.errors import SHOWN, ModelError
from cvxgame._base.sparse_rows import LONG, SparseRows, compact, stored


def is_lazy(values: Any) -> bool:
    """Whether these are a Dask array, which only the block that needs a slice computes."""
    return hasattr(values, "compute") and hasattr(values, "chunks")


def as_numbers(values: Any, what: str, order: Literal["C", "F"] = "C") -> Array:
    """A float copy of an array, list or pandas object."""
    try:
        if np.ma.is_masked(values):
            values = values.astype(float).filled(np.nan)
        raw = np.asarray(values.toarray() if sp.issparse(values) else values)
        if raw.dtype.kind in "cmM":
            raise TypeError(f"they are of type {raw.dtype}")
        return np.array(raw, dtype=float, order=order)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"{what} must be real numbers in rows of equal length, with none missing ({error})."
        ) from error


def agent_rows(values: Any, shape: tuple[int, ...], what: str) -> Any:
    """The values as one flat row for each agent."""
    size = int(np.prod(shape))
    if len(shape) == 1 and (sparse := _if_sparse(values, size, what)) is not None:
        return sparse
    rows = values if is_lazy(values) else as_numbers(values, what, "F")
    if not rows.ndim or not (rows.shape[1:] == shape or size == 1 == np.prod(rows.shape[1:])):
        wanted = ", ".join(["agents", *map(str, shape)]) + ("" if shape else ",")
        raise ModelError(
            f"{what} has shape {rows.shape}, but needs shape ({wanted}): one row for each agent. "
            "For a value that all agents share, set the parameter's `.value` instead."
        )
    if np.isnan(rows.shape[0]):
        raise ModelError(f"{what} has an unknown length: call `compute_chunk_sizes()` on it.")
    return rows.reshape(rows.shape[0], size)


def _if_sparse(values: Any, width: int, what: str) -> SparseRows | None:
    """Long rows that are mostly zero are kept without their zeros."""
    is_array = type(values) is np.ndarray and values.dtype.kind in "fiub"
    if not (is_array or sp.issparse(values)) or values.shape[1:] != (width,) or width < LONG:
        return None
    if not is_array:
        matrix = sp.csr_array(values, copy=True)
        matrix.sum_duplicates()
    elif isinstance(found := compact(values), SparseRows):
        matrix = found.matrix
    else:
        return None
    matrix.data = as_numbers(matrix.data, what)
    matrix.eliminate_zeros()
    return SparseRows(matrix)


def check_rows(
    rows: Array | SparseRows, what: str, sign: int, indices: Sequence[Any] | None = None
) -> None:
    """Refuse NaN, and values against a parameter's declared sign. `indices` name the agents."""
    values = stored(rows)
    if not values.size or (not np.isnan(values.min()) and not sign):
        return
    faults = [(np.isnan(values), "is NaN", "Fill in or drop those rows")]
    if sign:
        word = "negative" if sign > 0 else "positive"
        faults.append((sign * values < 0, f"is {word}, against its declared sign,", "Correct it"))
    for wrong, fault, remedy in faults:
        if isinstance(rows, SparseRows):
            agents = np.unique(rows.matrix.tocoo().row[wrong])
        else:
            agents = np.flatnonzero(wrong.any(axis=1))
        if agents.size:
            agents = np.asarray(indices, dtype=object)[agents] if indices else agents
            raise ModelError(f"{what} {fault} for agent {listed(agents)}. {remedy}.")


def as_labels(labels: Any, what: str) -> tuple[str | int, ...]:
    """Whole numbers stay numbers, and all else becomes text."""
    if isinstance(labels, str | bytes | set) or not isinstance(labels, Iterable):
        raise ModelError(f"{what} must be a list with a name for each agent, not {labels!r}.")
    found = tuple(int(n) if isinstance(n, numbers.Integral) else str(n) for n in labels)
    if len(set(map(str, found))) < len(found):
        label, count = Counter(map(str, found)).most_common(1)[0]
        raise ModelError(f"{what} has {label!r} {count} times. Give each agent a name of its own.")
    return found


def listed(agents: Array) -> str:
    shown = ", ".join(map(str, agents[:SHOWN]))
    return shown if len(agents) <= SHOWN else f"{shown} and {len(agents) - SHOWN:,} more"
