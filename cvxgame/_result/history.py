"""The record of a run."""

from __future__ import annotations

from dataclasses import dataclass, field
from math import nan
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxgame._base.arrays import Array

if TYPE_CHECKING:
    import pandas as pd


class Frozen:
    """Makes a dataclass's arrays read-only, also after unpickling."""

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()


@dataclass(frozen=True, eq=False)
class Round(Frozen):
    """One round of a method. The counts and the time are totals so far."""

    index: int
    residual: float
    aggregate: Array | None
    multipliers: Array  # of all coupling rows, flat
    primal_updates: int
    dual_updates: int
    seconds: float
    # The parts of the residual, which is the largest of them.
    optimality: float = nan
    mispricing: float = nan
    inconsistency: float = nan
    infeasibility: float = nan
    step_length: float = nan  # the share of the method's step that was taken
    _weights: tuple[tuple[str, float], ...] = field(default=(), repr=False)

    @property
    def weights(self) -> dict[str, float]:
        """The method's own, such as a proximal weight or a step size."""
        return dict(self._weights)

    def _numbers(self) -> dict[str, float]:
        held = {name: getattr(self, name) for name in self.__dataclass_fields__}
        others = ("aggregate", "multipliers", "_weights")
        return {name: value for name, value in held.items() if name not in others} | self.weights


class History(tuple[Round, ...]):
    __slots__ = ()

    def to_frame(self) -> pd.DataFrame:
        """A row for each round, with a column for each number in it and for each weight."""
        import pandas as pd

        columns = None if self else list(Round(0, nan, None, np.zeros(0), 0, 0, nan)._numbers())
        return pd.DataFrame([record._numbers() for record in self], columns=columns).set_index(
            "index"
        )
