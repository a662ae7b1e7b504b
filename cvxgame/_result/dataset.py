"""A result as an xarray Dataset. Only `to_xarray` imports this module."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cvxgame._base.arrays import Array
from cvxgame._base.errors import GameError, ModelError
from cvxgame._base.sparse_rows import SparseRows
from cvxgame._result.axes import Axis, as_index, axes_of, refuse_equal_lengths, refuse_unfitting
from cvxgame._result.records import AggregateResult, ConstraintResult, GroupResult


class MissingXarray(GameError, ImportError):
    pass


try:
    import xarray as xr
    from xarray.backends import BackendArray
    from xarray.core import indexing
except ImportError as error:
    raise MissingXarray(
        "`to_xarray` needs xarray. Install it with `pip install xarray`, or use `to_frame`."
    ) from error


class _Item(NamedTuple):
    name: str
    full_name: str  # for when another item or an axis has that name
    shape: tuple[int, ...]  # without the agents
    values: Any
    population: str | None = None
    meaning: str | None = None


def to_dataset(
    groups: Sequence[GroupResult],
    aggregates: Sequence[AggregateResult],
    constraints: Sequence[ConstraintResult],
    axes: Sequence[Axis],
    given: Mapping[str, Any],
) -> xr.Dataset:
    items = [item for group in groups for item in _variables(group)]
    items += [_Item(a.name, f"{a.name}_aggregate", a.value.shape, a.value) for a in aggregates]
    for k, constraint in enumerate(constraints):
        name, value = constraint.name or f"multiplier_{k}", constraint.multiplier
        meaning = f"multiplier of {constraint.text}"
        items.append(_Item(name, f"{name}_multiplier", value.shape, value, None, meaning))
    agents = {g.name: list(g.labels) or range(len(g.values)) for g in groups if g.is_population}
    labels = {name: as_index(each, f"`{name}`") for name, each in given.items()}
    for name in labels.keys() & agents.keys():
        if len(labels[name]) != len(agents[name]):
            raise ModelError(
                f"`{name}` has {len(labels[name]):,} labels, but that population has "
                f"{len(agents[name]):,} agents. Give one label for each."
            )
    lengths = {name: len(index) for name, index in labels.items() if name not in agents}
    refuse_equal_lengths(lengths)
    refuse_unfitting(lengths, (item.shape for item in items))
    named = {length: name for name, length in lengths.items()}
    kept = [axis for axis in axes if axis.name not in {*labels, *agents} and len(axis) not in named]
    for axis in kept:
        labels[axis.name], lengths[axis.name] = axis.index(), len(axis)

    counts, found = Counter([*agents, *lengths, *(item.name for item in items)]), {}
    for item in items:
        name = item.name if counts[item.name] == 1 else item.full_name
        while name in found or name in agents or name in lengths:
            name += "_"
        dims = [item.population] * (item.population is not None)
        for k, known in enumerate(axes_of(item.shape, kept, item.name)):
            if (length := item.shape[k]) in named and item.shape.count(length) > 1:
                raise ModelError(
                    f"`{name}` has shape {item.shape}, so it is ambiguous which of its axes "
                    f"`{named[length]}` is for. Leave that keyword out, and name the axes with the "
                    "Dataset's `rename` and `assign_coords`."
                )
            dims.append(named.get(length, f"{name}_dim_{k}") if known is None else known.name)
        found[name] = xr.Variable(dims, item.values, {"long_name": item.meaning or name})
    coords = {name: np.asarray(each) for name, each in agents.items()}
    return xr.Dataset(found, coords | {name: (name, index) for name, index in labels.items()})


def _variables(group: GroupResult) -> Iterator[_Item]:
    """Yield the group's named variables, or its strategy if none has a name."""
    parts = [(p.name, p.shape, group.values, p.entries) for p in group.places if p.name]
    for name, shape, rows, entries in parts or [("", group.shape, group.strategies, slice(None))]:
        if isinstance(rows, SparseRows) and group.is_population:
            values: Any = indexing.LazilyIndexedArray(_LazyRows(rows, entries, shape))
        else:
            values = group.shaped(np.asarray(rows)[:, entries], shape)
        full_name = f"{group.name}_{name or 'strategy'}"
        population = group.name if group.is_population else None
        yield _Item(name or full_name, full_name, shape, values, population)


class _LazyRows(BackendArray):
    """Sparse rows, of which only the agents that are selected become dense."""

    def __init__(self, rows: SparseRows, entries: slice, shape: tuple[int, ...]) -> None:
        self._rows, self._entries = rows, entries
        self.shape, self.dtype = (len(rows), *shape), np.dtype(float)

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._selected)

    def _selected(self, key: tuple[Any, ...]) -> Array:
        agents, *others = (np.arange(n)[part] for n, part in zip(self.shape, key, strict=True))
        columns = np.arange(self._rows.shape[1])[self._entries].reshape(self.shape[1:])
        columns = columns[np.ix_(*map(np.atleast_1d, others))].ravel()
        found = self._rows.matrix[np.atleast_1d(agents)][:, columns].toarray()
        found += 0.0 if self._rows.common is None else self._rows.common[columns]
        return np.asarray(found.reshape([len(part) for part in (agents, *others) if part.ndim]))
