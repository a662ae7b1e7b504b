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
    """One finding of `Game.analyze`, in words.

    Attributes
    ----------
    topic
        The heading under which the finding is printed.
    status
        `"proved"` if it holds on all of the agents' sets, `"estimated"` if it was only seen at
        sampled points, or `"unknown"`.
    text
        The finding.

    Examples
    --------
    >>> from cvxgame.models import markets
    >>> game = markets.river_basin()
    >>> "proved" in {statement.status for statement in game.analyze().statements}
    True
    """

    topic: str
    status: Status
    text: str


@dataclass(frozen=True)
class OperatorReport:
    r"""What `Game.analyze` has proved of the Nash or the Wardrop pseudo-gradient :math:`F`.

    The constants :math:`\alpha` and :math:`L` satisfy, for all feasible :math:`x` and :math:`y`,

    .. math::

        (F(x) - F(y))^\top (x - y) \ge \alpha \lVert x - y \rVert^2, \qquad
        \lVert F(x) - F(y) \rVert \le L \lVert x - y \rVert.

    An attribute is None unless it is proved.

    Attributes
    ----------
    alpha
        The monotonicity constant. It is positive if the operator is strongly monotone, and negative
        if it is not monotone.
    lipschitz
        The Lipschitz constant.
    exact
        Whether `alpha` and `lipschitz` are the Jacobian's own values. Otherwise they are bounds.
    integrable
        Whether the operator is the gradient of a potential.
    step_bound
        The method `"asymmetric_projection"` converges with any step below this.
    unique
        `"equilibrium"` if there is only one variational equilibrium, or `"aggregate"` if all have
        the same aggregate.
    guaranteed
        The methods that converge with `step="theory"`.

    Examples
    --------
    >>> from cvxgame.models import markets
    >>> game = markets.river_basin()
    >>> nash = game.analyze().nash
    >>> bool(nash.alpha > 0), nash.unique
    (True, 'equilibrium')
    """

    alpha: float | None
    lipschitz: float | None
    exact: bool
    integrable: bool | None
    step_bound: float | None
    unique: Literal["equilibrium", "aggregate"] | None
    guaranteed: tuple[str, ...]


@dataclass(frozen=True, repr=False)
class TheoryReport:
    """The guarantees that hold for a game, from `Game.analyze`.

    Print the report to read its findings. An attribute is None unless it is proved. The numbered
    results are those of Paccagnan, Gentile, Parise, Kamgarpour and Lygeros, "Nash and Wardrop
    equilibria in aggregative games with coupling constraints".

    Attributes
    ----------
    title
        A line that describes the game.
    nash
        The `OperatorReport` of the Nash pseudo-gradient.
    wardrop
        The `OperatorReport` of the Wardrop pseudo-gradient.
    dual_step_bound
        The method `"optimal_response"` converges with any step below this (Theorem 2).
    epsilon_bound
        A bound on what one agent gains by deviating from a Wardrop equilibrium (Proposition 2).
    distance_bound
        A bound on the distance between the Nash and the Wardrop strategies of all agents together
        (Theorem 1).
    aggregate_distance_bound
        A bound on the distance between the Nash and the Wardrop aggregate (Theorem 1).
    price_condition
        Whether a separable price has so little curvature that, with convex own costs, the Nash
        operator is strongly monotone for any number of agents (Corollary 1).
    population_bound
        The Nash operator is strongly monotone with more agents than this (Corollary 2).
    unique_multipliers
        Whether the coupling multipliers of the result given to `analyze` are unique (Proposition
        4).
    statements
        All findings in words, as a tuple of `Statement` objects.

    Examples
    --------
    >>> from cvxgame.models import markets
    >>> game = markets.river_basin()
    >>> report = game.analyze()
    >>> report.nash.unique, list(report.to_frame().columns)
    ('equilibrium', ['topic', 'status', 'text'])
    """

    title: str
    nash: OperatorReport
    wardrop: OperatorReport
    dual_step_bound: float | None
    epsilon_bound: float | None
    distance_bound: float | None
    aggregate_distance_bound: float | None
    price_condition: bool | None
    population_bound: float | None
    unique_multipliers: bool | None
    statements: tuple[Statement, ...]

    def to_frame(self) -> pd.DataFrame:
        """Return a DataFrame with the topic, status and text of each statement."""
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
