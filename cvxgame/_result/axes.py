"""Labels for the entries along an axis, such as time stamps.

An axis is known by its length, unless `dims` says which axes a named part of the game has.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxgame._base.arrays import Array
from cvxgame._base.errors import ModelError
from cvxgame._model.declaration import Declaration
from cvxgame._model.describe import has_name
from cvxgame._result.history import Frozen

if TYPE_CHECKING:
    import pandas as pd

_PLAIN = "biufmMU"  # the kinds of arrays that a file can hold without pickle


@dataclass(frozen=True, eq=False)
class Axis(Frozen):
    """The name and the labels of one axis. Times with a `zone` are held in UTC."""

    name: str
    labels: Array
    zone: str | None = None
    places: tuple[tuple[str, int], ...] = ()  # from `dims`: a part's name, and which of its axes

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def is_positions(self) -> bool:
        return self.labels.dtype.kind in "iu" and np.array_equal(self.labels, range(len(self)))

    def index(self) -> pd.Index[Any]:
        import pandas as pd

        if self.zone is None:
            return pd.Index(self.labels, name=self.name)
        return pd.DatetimeIndex(self.labels, tz="UTC", name=self.name).tz_convert(self.zone)


def as_index(labels: Any, what: str) -> pd.Index[Any]:
    import pandas as pd

    if isinstance(labels, pd.Index):
        return labels
    is_list = isinstance(labels, Iterable) and not isinstance(labels, str | bytes | set)
    if not is_list or getattr(labels, "ndim", 1) != 1:
        raise ModelError(f"{what} must be a flat list with a label for each entry, not {labels!r}.")
    values = labels if hasattr(labels, "dtype") else list(labels)
    index: pd.Index[Any] = pd.Index(values, tupleize_cols=False)
    return index


def axes_of(shape: tuple[int, ...], axes: Sequence[Axis], name: str | None) -> list[Axis | None]:
    """The axis for each dimension of a value. It is None where the length leaves that in doubt."""
    found = []
    for k, length in enumerate(shape):
        fitting = [axis for axis in axes if len(axis) == length]
        stated = [axis for axis in fitting if (name, k) in axis.places]
        is_clear = len(fitting) == shape.count(length) == 1
        found.append(stated[0] if stated else fitting[0] if is_clear else None)
    return found


def entry_labels(
    shape: tuple[int, ...], columns: Any, axes: Sequence[Axis | None]
) -> pd.Index[Any] | None:
    """Labels for a value's flat entries: `columns` if given, or else those of a vector's axis."""
    if columns is None:
        return axes[0].index() if len(axes) == 1 and axes[0] else None
    if len(index := as_index(columns, "`columns`")) != (size := int(np.prod(shape))):
        raise ModelError(
            f"`columns` has {len(index):,} labels, but the value has {size:,} entries, in the "
            f"shape {shape}. Give one label for each entry, row by row, or ask for a slice of that "
            "length."
        )
    return index


def as_axes(coords: Any) -> tuple[Axis, ...]:
    if not isinstance(coords, Mapping) or not all(isinstance(name, str) for name in coords):
        raise ModelError('`coords` must map names to labels, as in `{"time": stamps}`.')
    return tuple(_as_axis(name, labels) for name, labels in coords.items())


def placed(axes: Sequence[Axis], name: str, shape: tuple[int, ...], dims: Any) -> tuple[Axis, ...]:
    """The axes, with a note on each of those that `dims` lists for the part of that name."""
    lengths = {axis.name: len(axis) for axis in axes}
    names = list(dims) if isinstance(dims, list | tuple) else [dims]
    if not all(isinstance(each, str) and each in lengths for each in names):
        raise ModelError(
            f"`dims` gives `{name}` the axes {dims!r}, but the game's `coords` are "
            f"{', '.join(lengths) or 'none'}. Use those names, or add to `coords`."
        )
    if (given := tuple(lengths[each] for each in names)) != shape or len(set(names)) < len(names):
        raise ModelError(
            f"`dims` gives `{name}` the axes {dims!r} of the lengths {given}, but its shape is "
            f"{shape}. List a different axis for each dimension, in order, without the agents."
        )
    notes = {each: ((name, k),) for k, each in enumerate(names)}
    return tuple(replace(axis, places=notes.get(axis.name, ()) + axis.places) for axis in axes)


def refuse_equal_lengths(lengths: Mapping[str, int]) -> None:
    for length, count in Counter(lengths.values()).items():
        if count > 1:
            first, second, *_ = (name for name in lengths if lengths[name] == length)
            raise ModelError(
                f"`{first}` and `{second}` both have {length:,} labels, so it is ambiguous which "
                "axes each is for. Give both as the Game's `coords`, and say where they belong "
                f'in its `dims`, as in `dims={{"x": [{first!r}, {second!r}]}}`.'
            )


def refuse_unfitting(lengths: Mapping[str, int], shapes: Iterable[tuple[int, ...]]) -> None:
    known = sorted({length for shape in shapes for length in shape})
    for name, length in lengths.items():
        if length not in known:
            raise ModelError(
                f"`{name}` has {length:,} labels, but no axis has that length. Give one label for "
                f"each entry: the lengths are {', '.join(map(str, known)) or 'none'}. Agents take "
                "their names from a Population's `labels`."
            )


def for_game(axes: tuple[Axis, ...], dims: Any, game: Declaration) -> tuple[Axis, ...]:
    """The axes, checked against the game's shapes, with the places that `dims` gives them."""
    if not isinstance(dims, Mapping):
        raise ModelError('`dims` must map names to axes, as in `{"load": ["bus", "time"]}`.')
    if not (axes or dims):
        return axes
    lengths = {axis.name: len(axis) for axis in axes}
    if not dims:
        refuse_equal_lengths(lengths)
    leaves = [*game.owners, *game.stack.aggregates]
    parts = [*(group.strategy for group in game.groups), *leaves, *game.coupling]
    refuse_unfitting(lengths, (part.shape for part in parts))
    named = [(leaf.name(), leaf) for leaf in leaves if has_name(leaf)]
    named += [(n, c) for n, c in zip(game.coupling_names, game.coupling, strict=True) if n]
    for name, each in dims.items():
        if not (shapes := {part.shape for known, part in named if known == name}):
            raise ModelError(
                f"`dims` has the key {name!r}, which is not the name of a variable, an aggregate "
                "or a coupling constraint of this game. Give that part a name, and use it."
            )
        for shape in shapes:
            axes = placed(axes, name, shape, each)
    return axes


def _as_axis(name: str, labels: Any) -> Axis:
    """Make an Axis, in which labels other than numbers, times and text become text."""
    if type(labels) is np.ndarray and labels.ndim == 1 and labels.dtype.kind in _PLAIN:
        return Axis(name, labels.copy())  # without the time that loading pandas takes
    import pandas as pd

    index = as_index(labels, f"`coords[{name!r}]`")
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        zone = str(index.tz)
        try:
            index.tz_convert(zone)
        except (KeyError, ValueError):  # a zone that has no name
            zone = "UTC"
        return Axis(name, np.array(index.tz_convert(None)), zone)
    values = np.array(index)
    return Axis(name, values if values.dtype.kind in _PLAIN else np.array(list(map(str, index))))
