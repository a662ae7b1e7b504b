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
    """The record of one solve in the search of `Game.design`.

    Attributes
    ----------
    start
        The number of the search that the solve belongs to.
    parameters
        The values of all chosen parameters, in one flat array.
    value
        The outcome, or NaN if the solve gave no equilibrium.
    status
        How the solve ended, and so why `value` is NaN if it is.
    seconds
        The time since the design began.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import cvxgame as cg
    >>> x, total, tax = cp.Variable(nonneg=True), cg.Total(), cp.Parameter(value=0.0)
    >>> firms = cg.Population(x, (tax + total - 12) * x, size=2)
    >>> design = cg.Game([firms]).design(cp.Maximize(tax * total), tax, [tax <= 10])
    >>> design.history[0].parameters.tolist()
    [0.0]
    """

    start: int
    parameters: Array
    value: float
    status: str
    seconds: float


class Trials(tuple[Trial, ...]):
    """The history of a `Design`, as a tuple with a `Trial` for each solve.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import cvxgame as cg
    >>> x, total, tax = cp.Variable(nonneg=True), cg.Total(), cp.Parameter(value=0.0)
    >>> firms = cg.Population(x, (tax + total - 12) * x, size=2)
    >>> design = cg.Game([firms]).design(cp.Maximize(tax * total), tax, [tax <= 10])
    >>> list(design.history.to_frame().columns)
    ['start', 'parameters', 'value', 'status', 'seconds']
    """

    __slots__ = ()

    def to_frame(self) -> pd.DataFrame:
        """Return a DataFrame with a row for each solve, and a column for each field of `Trial`."""
        import pandas as pd

        return pd.DataFrame([vars(trial) for trial in self]).rename_axis("trial")


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """The best parameters that `Game.design` found, and the equilibrium at them.

    `design[parameter]` or `design["name"]` gives a parameter's best value.

    Attributes
    ----------
    value
        The outcome at the best parameters.
    eq
        The verified equilibrium at the best parameters.
    converged
        Whether the parameters are a local optimum that meets the constraints.
    status
        Why the search ended.
    history
        A tuple with a record for each solve, which has its `start`, flat `parameters`, `value`,
        `status` and `seconds`. `history.to_frame()` gives a DataFrame.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import cvxgame as cg
    >>> x, total, tax = cp.Variable(nonneg=True), cg.Total(), cp.Parameter(value=0.0)
    >>> firms = cg.Population(x, (tax + total - 12) * x, size=2)
    >>> design = cg.Game([firms]).design(cp.Maximize(tax * total), tax, [tax <= 10])
    >>> design.converged, float(design[tax].round(2)), float(design.eq[total].round(2))
    (True, 6.0, 4.0)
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
