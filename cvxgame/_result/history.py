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
    """The record of one round, or iteration, of a method.

    Attributes
    ----------
    index
        The number of the round, counted from 1.
    residual
        The estimated relative error after the round. It is the largest of `optimality`,
        `mispricing`, `inconsistency` and `infeasibility`.
    aggregate
        The aggregate after the round, or None if the game has none. Several aggregates are in one
        flat array.
    multipliers
        The multipliers that the agents responded to in this round, for all rows of the coupling in
        one flat array.
    primal_updates
        The number of passes over the agents so far.
    dual_updates
        The number of updates of the multipliers so far.
    seconds
        The time taken so far.
    optimality
        The relative error in the agents' optimality conditions.
    mispricing
        The relative error in the agents' gradients that comes from `inconsistency`.
    inconsistency
        The relative difference between the aggregate that the agents responded to and the one that
        their strategies give.
    infeasibility
        The relative error in the coupling constraints.
    step_length
        The fraction of the method's step that was taken. It is 0 if the round found no step.

    Examples
    --------
    >>> from cvxgame.models import markets
    >>> eq = markets.river_basin().solve("nash")
    >>> eq.history[0].index, bool(eq.history[-1].residual <= 1e-6)
    (1, True)
    """

    index: int
    residual: float
    aggregate: Array | None
    multipliers: Array
    primal_updates: int
    dual_updates: int
    seconds: float
    # The parts of the residual, which is the largest of them.
    optimality: float = nan
    mispricing: float = nan
    inconsistency: float = nan
    infeasibility: float = nan
    step_length: float = nan
    _weights: tuple[tuple[str, float], ...] = field(default=(), repr=False)

    @property
    def weights(self) -> dict[str, float]:
        """A dict of the method's own step sizes or proximal weights in this round.

        Depending on the method, its keys are `rho` and `gamma`, `step` and `dual_step`, or
        `inner_weight`.
        """
        return dict(self._weights)

    def _numbers(self) -> dict[str, float]:
        held = {name: getattr(self, name) for name in self.__dataclass_fields__}
        others = ("aggregate", "multipliers", "_weights")
        return {name: value for name, value in held.items() if name not in others} | self.weights


class History(tuple[Round, ...]):
    """The history of an `Equilibrium`, as a tuple with a `Round` for each iteration.

    Examples
    --------
    >>> from cvxgame.models import markets
    >>> eq = markets.river_basin().solve("nash")
    >>> residuals = eq.history.to_frame()["residual"]
    >>> len(residuals) == eq.iterations
    True
    """

    __slots__ = ()

    def to_frame(self) -> pd.DataFrame:
        """Return a DataFrame with a row for each round, and a column for each scalar and weight."""
        import pandas as pd

        columns = None if self else list(Round(0, nan, None, np.zeros(0), 0, 0, nan)._numbers())
        return pd.DataFrame([record._numbers() for record in self], columns=columns).set_index(
            "index"
        )
