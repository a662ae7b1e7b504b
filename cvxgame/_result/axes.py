"""Labels for the entries along an axis, such as time stamps. An axis is known by its length."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxgame._base.arrays import Array
from cvxgame._base.errors import ModelError
from cvxgame._model.declaration import Declaration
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


def entry_labels(
    shape: tuple[int, ...], columns: Any, axes: Sequence[Axis]
) -> pd.Index[Any] | None:
    """Labels for a value's flat entries: `columns` if given, or else the game's for a vector."""
    if columns is None:
        return next((axis.index() for axis in axes if shape == (len(axis),)), None)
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
    axes = tuple(_as_axis(name, labels) for name, labels in coords.items())
    refuse_equal_lengths({axis.name: len(axis) for axis in axes})
    return axes


def refuse_equal_lengths(lengths: Mapping[str, int]) -> None:
    for length, count in Counter(lengths.values()).items():
        if count > 1:
            first, second, *_ = (name for name in lengths if lengths[name] == length)
            raise ModelError(
                f"`{first}` and `{second}` both have {length:,} labels, so it is ambiguous which "
                "axes each is for. Give one of them, and label the other axis in the table itself."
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


def check_axes(axes: Sequence[Axis], game: Declaration) -> None:
    if axes:
        strategies = (group.strategy for group in game.groups)
        parts = [*strategies, *game.owners, *game.stack.aggregates, *game.coupling]
        refuse_unfitting({axis.name: len(axis) for axis in axes}, (part.shape for part in parts))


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
