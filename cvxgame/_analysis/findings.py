"""What `game.analyze()` returns, and how it prints."""

from __future__ import annotations

import html
import itertools
import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    import pandas as pd

Status = Literal["proved", "estimated", "unknown"]

_KEY = (
    "Proved: holds on all of the agents' sets, up to rounding, if the game is feasible. "
    "Estimated: seen at sampled points, and no guarantee."
)
_COLORS = {"proved": "#1a7f37", "estimated": "#b26a00", "unknown": "#808080"}
_LINE = 98  # characters


@dataclass(frozen=True)
class Statement:
    topic: str
    status: Status
    text: str


@dataclass(frozen=True)
class OperatorReport:
    """What is proved of the Nash or the Wardrop operator. The rest is None."""

    alpha: float | None
    """The monotonicity constant: positive if strongly monotone, negative if not monotone."""
    lipschitz: float | None
    exact: bool
    """Whether these two are the Jacobian's own values. Otherwise they are valid bounds."""
    integrable: bool | None
    """Whether the operator is the gradient of a potential."""
    step_bound: float | None
    """Theorem 3: "asymmetric_projection" converges with any smaller step."""
    unique: Literal["equilibrium", "aggregate"] | None
    """What is known to be unique among variational equilibria."""
    guaranteed: tuple[str, ...]
    """The methods that converge with `step="theory"`."""


@dataclass(frozen=True, repr=False)
class TheoryReport:
    """Which of the paper's guarantees hold for a game. A member is None unless it is proved."""

    title: str
    nash: OperatorReport
    wardrop: OperatorReport
    dual_step_bound: float | None
    """Theorem 2: the bound on the step of "optimal_response"."""
    epsilon_bound: float | None
    """Proposition 2: the most that one agent gains by leaving a Wardrop equilibrium."""
    distance_bound: float | None
    """Theorem 1: on the distance between all Nash strategies and all Wardrop strategies."""
    aggregate_distance_bound: float | None
    """Theorem 1: on the distance between their aggregates."""
    price_condition: bool | None
    """Corollary 1: whether a separable price bends little enough for any number of agents."""
    population_bound: float | None
    """Corollary 2: the Nash operator is strongly monotone with more agents than this."""
    unique_multipliers: bool | None
    """Proposition 4, for the equilibrium that was passed."""
    statements: tuple[Statement, ...]

    def to_frame(self) -> pd.DataFrame:
        """One row for each statement."""
        import pandas as pd

        return pd.DataFrame([vars(statement) for statement in self.statements])

    def __repr__(self) -> str:
        lines = [self.title]
        for topic, statements in itertools.groupby(self.statements, lambda s: s.topic):
            lines += ["", topic]
            for statement in statements:
                lead = f"  {statement.status:<11}"
                lines += textwrap.wrap(
                    statement.text, _LINE, initial_indent=lead, subsequent_indent=" " * len(lead)
                )
        return "\n".join([*lines, "", *textwrap.wrap(_KEY, _LINE)])

    def _repr_html_(self) -> str:
        rows, left = [], "text-align:left"
        for topic, statements in itertools.groupby(self.statements, lambda s: s.topic):
            rows.append(f'<tr><th colspan="2" style="{left}">{html.escape(topic)}</th></tr>')
            rows += [
                f'<tr><td style="{left};color:{_COLORS[s.status]}">{s.status}</td>'
                f'<td style="{left}">{html.escape(s.text)}</td></tr>'
                for s in statements
            ]
        return (
            f"<p><b>{html.escape(self.title)}</b></p><table>{''.join(rows)}</table>"
            f"<p><small>{html.escape(_KEY)}</small></p>"
        )
