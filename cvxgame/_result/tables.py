"""Parts of a result as pandas tables. `axes` has an entry for each dimension of the value."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxgame._base.arrays import Array
from cvxgame._result.axes import Axis, entry_labels
from cvxgame._result.records import GroupResult

if TYPE_CHECKING:
    import pandas as pd


def group_frame(group: GroupResult, columns: Any, axes: Sequence[Axis | None]) -> pd.DataFrame:
    """Each agent's strategy and cost."""
    import pandas as pd

    telling = [None if axis is None or axis.is_positions else axis for axis in axes]
    labels = [*_columns(group.shape, "x", columns, telling), "cost"]
    rows = np.c_[np.asarray(group.strategies), group.costs]
    return pd.DataFrame(rows, _agents(group), pd.Index(labels, tupleize_cols=False))


def value_frame(
    value: Array,
    population: GroupResult | None,
    name: str,
    columns: Any,
    axes: Sequence[Axis | None],
) -> pd.DataFrame:
    import pandas as pd

    shape = value.shape[population is not None :]
    if columns is None and len(shape) > 1 and any(axes):
        # The rows are the agents, or else the first axis. Each other axis is a level of columns.
        pairs = zip(axes, shape, strict=True)
        levels = [pd.RangeIndex(n) if axis is None else axis.index() for axis, n in pairs]
        index = levels.pop(0) if population is None else _agents(population)
        labels = levels[0] if len(levels) == 1 else pd.MultiIndex.from_product(levels)
    else:
        index = pd.Index([name]) if population is None else _agents(population)
        labels = _columns(shape, name, columns, axes)
    return pd.DataFrame(value.reshape(len(index), -1), index, labels, copy=True)


def _agents(group: GroupResult) -> pd.Index[Any]:
    import pandas as pd

    return pd.Index(list(group.labels) or range(len(group.values)), name="agent")


def _columns(shape: tuple[int, ...], name: str, columns: Any, axes: Sequence[Axis | None]) -> Any:
    if (labels := entry_labels(shape, columns, axes)) is not None:
        return labels
    entries = (",".join(map(str, entry)) for entry in np.ndindex(shape))
    return [f"{name}[{entry}]" if entry else name for entry in entries]
