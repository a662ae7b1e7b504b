"""Whether the shapes and counts in a saved result's header fit its arrays."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from cvxgame._base.sparse_rows import SparseRows
from cvxgame._result.records import GroupResult


def is_consistent(saved: Mapping[str, Any]) -> bool:
    """Whether the saved fields of an `Equilibrium` agree. One of a wrong type may raise."""
    return all(_conditions(saved))


def _conditions(saved: Mapping[str, Any]) -> Iterator[bool]:
    yield saved["concept"] in ("nash", "wardrop", "social") and len(saved["_groups"]) > 0
    yield isinstance(saved["converged"], bool)
    yield all(isinstance(saved[name], str) for name in ("method", "status"))
    yield all(isinstance(saved[name], int | float) for name in ("residual", "seconds"))
    yield _is_numbers(saved["_duals"]) and saved["_duals"].ndim == 1
    for group in (*saved["_groups"], *saved["_auxiliary"]):
        yield from _of_group(group)
    for aggregate in (aggregates := saved.get("_aggregates", ())):
        yield isinstance(aggregate.name, str) and _is_numbers(aggregate.value)
        yield aggregate.limits is None or aggregate.limits.size == 2 * aggregate.value.size
    if saved["aggregate"] is not None:
        yield saved["aggregate"].shape == aggregates[0].value.shape
    for constraint in saved["_constraints"]:
        yield isinstance(constraint.text, str) and _is_numbers(constraint.multiplier)
        for part in (constraint.level, constraint.limit):
            yield part is None or part.size == constraint.multiplier.size
    yield all(axis.labels.ndim == 1 for axis in saved.get("_axes", ()))


def _of_group(group: GroupResult) -> Iterator[bool]:
    count, width = group.values.shape
    yield isinstance(group.name, str) and (count == 1 or group.is_population is True)
    yield all(map(_is_numbers, (group.values, group.strategies, group.tolls, group.costs)))
    size = _size(group.shape)
    yield all(rows.shape in ((count, size), (1, size)) for rows in (group.strategies, group.tolls))
    yield all(each is None or each.size in (count, 1) for each in (group.costs, group.payments))
    yield len(group.labels) in (0, count)
    for place in group.places:
        yield isinstance(place.first, int) and 0 <= place.first <= width - _size(place.shape)
    if isinstance(group.multipliers, tuple):
        yield all(len(part) == count for own in group.multipliers for part in own.parts)


def _size(shape: tuple[int, ...]) -> int:
    if not all(isinstance(length, int) and length >= 0 for length in shape):
        raise ValueError(f"{shape} is no shape")
    return math.prod(shape)


def _is_numbers(array: Any) -> bool:
    if isinstance(array, SparseRows):
        fits = array.common is None or array.common.size == array.shape[1]
        return fits and _is_numbers(array.matrix.data)
    return isinstance(array, np.ndarray) and array.dtype.kind in "fiu"
