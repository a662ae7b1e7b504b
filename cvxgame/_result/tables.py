"""Parts of a result as pandas tables."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxgame._base.arrays import Array
from cvxgame._result.axes import Axis, entry_labels
from cvxgame._result.records import GroupResult

if TYPE_CHECKING:
    import pandas as pd


def group_frame(group: GroupResult, columns: Any, axes: Sequence[Axis]) -> pd.DataFrame:
    """Each agent's strategy and cost."""
    import pandas as pd

    telling = [axis for axis in axes if not axis.is_positions]
    labels = [*_columns(group.shape, "x", columns, telling), "cost"]
    rows = np.c_[np.asarray(group.strategies), group.costs]
    return pd.DataFrame(rows, _agents(group), pd.Index(labels, tupleize_cols=False))


def value_frame(
    value: Array, population: GroupResult | None, name: str, columns: Any, axes: Sequence[Axis]
) -> pd.DataFrame:
    import pandas as pd

    rows = value[None] if population is None else value
    index = pd.Index([name]) if population is None else _agents(population)
    labels = _columns(rows.shape[1:], name, columns, axes)
    return pd.DataFrame(rows.reshape(len(rows), -1), index, labels, copy=True)


def _agents(group: GroupResult) -> pd.Index[Any]:
    import pandas as pd

    return pd.Index(list(group.labels) or range(len(group.values)), name="agent")


def _columns(shape: tuple[int, ...], name: str, columns: Any, axes: Sequence[Axis]) -> Any:
    if (labels := entry_labels(shape, columns, axes)) is not None:
        return labels
    entries = (",".join(map(str, entry)) for entry in np.ndindex(shape))
    return [f"{name}[{entry}]" if entry else name for entry in entries]
