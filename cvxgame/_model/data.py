"""Checks on the numbers that a modeler supplies."""

from typing import Any, Literal

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array
from cvxgame._base.errors import SHOWN, ModelError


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
    rows = values if is_lazy(values) else as_numbers(values, what, "F")
    size = int(np.prod(shape))
    if not rows.ndim or not (rows.shape[1:] == shape or size == 1 == np.prod(rows.shape[1:])):
        wanted = ", ".join(["agents", *map(str, shape)]) + ("" if shape else ",")
        raise ModelError(
            f"{what} has shape {rows.shape}, but needs shape ({wanted}): one row for each agent. "
            "For a value that all agents share, set the parameter's `.value` instead."
        )
    if np.isnan(rows.shape[0]):
        raise ModelError(f"{what} has an unknown length: call `compute_chunk_sizes()` on it.")
    return rows.reshape(rows.shape[0], size)


def check_rows(rows: Array, what: str, sign: int, indices: range | None = None) -> None:
    """Refuse NaN, and values against a parameter's declared sign."""
    if not rows.size or (not np.isnan(rows.min()) and not sign):
        return
    faults = [(np.isnan(rows), "is NaN", "Fill in or drop those rows")]
    if sign:
        word = "negative" if sign > 0 else "positive"
        faults.append((sign * rows < 0, f"is {word}, against its declared sign,", "Correct it"))
    for wrong, fault, remedy in faults:
        agents = np.asarray(indices or range(len(rows)))[wrong.any(axis=1)]
        if agents.size:
            raise ModelError(f"{what} {fault} for agent {listed(agents)}. {remedy}.")


def listed(agents: Array) -> str:
    shown = ", ".join(map(str, agents[:SHOWN]))
    return shown if len(agents) <= SHOWN else f"{shown} and {len(agents) - SHOWN:,} more"
