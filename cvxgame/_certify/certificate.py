"""What `verify` returns."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING

from cvxgame._result import display

if TYPE_CHECKING:
    import pandas as pd

_CLAIMS = {
    "nash": "a variational Nash equilibrium",
    "wardrop": "a variational Wardrop equilibrium",
    "social": "a social optimum",
}
CERTIFICATE_TOL = 1e-5
_LEEWAY = 10.0  # over a solve's `tol`, as the two measure sizes differently


def tolerance_after(tol: float) -> float:
    """The tolerance with which to verify the result of a solve to `tol`."""
    return min(max(_LEEWAY * tol, CERTIFICATE_TOL), 0.5)


@dataclass(frozen=True, repr=False)
class Certificate:
    """The verdict of `Game.verify` on some strategies, with the measured errors.

    A certificate is true in a condition if it is `ok`.

    Attributes
    ----------
    ok
        Whether the point is accepted as an equilibrium. This needs `relative_violation` and
        `residual` to be at most `tol`, and `convexity` not to be refuted.
    concept
        The concept that was checked, `"nash"`, `"wardrop"` or `"social"`.
    tol
        The relative tolerance of the check.
    agents
        The number of agents that were checked.
    violation
        The largest violation of any constraint, in that constraint's units.
    relative_violation
        The largest violation relative to its constraint's size.
    worst_constraint
        The constraint with the largest relative violation, or None.
    epsilon
        The most that one agent gains by a feasible deviation, or an upper bound on it, in units of
        cost.
    epsilon_is_exact
        Whether convexity is proved and `epsilon` is the gain itself.
    epsilon_agent
        The agent that gains `epsilon`, or None.
    gap
        An upper bound on the gap function of the variational inequality, in units of cost.
    residual
        The longest projected gradient step of any agent, relative to the size of its strategy. This
        measure of optimality differs from the residual of a solve.
    worst_agent
        The agent with the largest residual, or None.
    reason
        Why the point is not accepted, or None if it is.
    rechecked
        The number of agents that were checked again through CVXPY alone.
    convexity
        What is known of each agent's cost in its own variables, or for `"social"` of the total
        cost. It is `"proved"` convex, `"sampled"` if there is no proof but a search found no better
        strategy, or `"refuted"`.
    variational
        Whether all agents had to have the same multipliers on the coupling.

    Examples
    --------
    >>> from cvxgame.models import markets
    >>> game = markets.river_basin()
    >>> certificate = game.verify(game.solve("nash"))
    >>> bool(certificate), certificate.agents, certificate.convexity
    (True, 3, 'proved')
    """

    ok: bool
    concept: str
    tol: float
    agents: int
    violation: float
    relative_violation: float
    worst_constraint: str | None
    epsilon: float
    epsilon_is_exact: bool
    epsilon_agent: str | None
    gap: float
    residual: float
    worst_agent: str | None
    reason: str | None
    rechecked: int = 0
    convexity: str = "sampled"
    variational: bool = True

    @property
    def sampled(self) -> bool:
        """Whether only some agents were checked. It is always false, in a game of any size."""
        return False

    def __bool__(self) -> bool:
        return self.ok

    def to_frame(self) -> pd.DataFrame:
        """Return a DataFrame of one row, with a column for each field, for use in `pd.concat`."""
        import pandas as pd

        return pd.DataFrame([asdict(self)])

    def __repr__(self) -> str:
        lines = [self._headline, *(f"  {name:<12}{text}" for name, text in self._figures)]
        return "\n".join(lines + ([f"  {self.reason}"] if self.reason else []))

    def _repr_html_(self) -> str:
        rows = self._figures + ([("reason", self.reason)] if self.reason else [])
        return display.panel(self._headline, display.table(rows), ok=self.ok)

    @property
    def _headline(self) -> str:
        verdict = "ok," if self.ok else "NOT verified as"
        agents = f"{self.agents:,} agent{'s' * (self.agents > 1)}"
        claim = _CLAIMS[self.concept].replace("variational ", "variational " * self.variational)
        return f"Certificate: {verdict} {claim} of {agents} (tol {self.tol:g})"

    @property
    def _figures(self) -> list[tuple[str, str]]:
        gain = "exact" if self.epsilon_is_exact else "upper bound"
        gain = "if the costs are convex" if self.convexity == "sampled" else gain
        found = []
        for name, value, notes in (
            ("violation", self.violation, [self.worst_constraint]),
            ("epsilon", self.epsilon, [gain, self.epsilon_agent]),
            ("gap", self.gap, []),
            ("residual", self.residual, [self.worst_agent]),
        ):
            # In an accepted point, the worst place is only where the rounding fell.
            said = ", ".join(note for note in notes if note and (not self.ok or note is gain))
            found.append((name, f"{value + 0.0:.4g}" + (f" ({said})" if said else "")))
        rechecked = f"{self.rechecked} through CVXPY alone"
        return [*found, ("convexity", self.convexity), ("rechecked", rechecked)]
