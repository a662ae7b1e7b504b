"""What a design returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import cvxpy as cp

from cvxgame._base.arrays import Array
from cvxgame._base.errors import NotInResult
from cvxgame._model.identity import has_tag
from cvxgame._result import display
from cvxgame._result.display import brief
from cvxgame._result.equilibrium import Equilibrium
from cvxgame._result.history import Frozen

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Trial(Frozen):
    """One solve of the game. `value` is NaN where it gave no equilibrium, and `status` says why."""

    start: int
    parameters: Array  # all of them, flat
    value: float
    status: str
    seconds: float


class Trials(tuple[Trial, ...]):
    __slots__ = ()

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame([vars(trial) for trial in self]).rename_axis("trial")


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """The best parameters that were seen, and their verified equilibrium `eq`.

    Index it by a parameter or its name. If `converged`, they are a local optimum.
    """

    value: float
    eq: Equilibrium
    converged: bool
    status: str
    history: Trials
    _values: Mapping[tuple[str, str], Array]  # by tag and name

    def __getitem__(self, key: Any) -> Array:
        for (tag, name), value in self._values.items():
            if has_tag(key, tag) if isinstance(key, cp.Parameter) else str(key) == name:
                return value.copy()
        names = ", ".join(name for _, name in self._values)
        raise NotInResult(f"{key!r} is not a parameter of this design, which chose {names}.")

    def __repr__(self) -> str:
        lines = (f"  {name:<11} {text}" for name, text in self._figures)
        return "\n".join([f"Design: {self.status}", *lines])

    def _repr_html_(self) -> str:
        parts = (display.table(self._figures), self.eq._repr_html_())
        return display.panel(f"Design: {self.status}", *parts, ok=self.converged)

    @property
    def _figures(self) -> list[tuple[str, str]]:
        return [
            ("value", f"{self.value:.6g}"),
            ("solves", f"{len(self.history):,}, in {self.history[-1].seconds:.3g} s"),
            *((name, brief(value)) for (_, name), value in self._values.items()),
        ]
