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
    """For the result of a solve to `tol`."""
    return min(max(_LEEWAY * tol, CERTIFICATE_TOL), 0.5)


@dataclass(frozen=True, repr=False)
class Certificate:
    """An independent check of some strategies. It is true in a condition only if `ok`.

    `violation` is in the units of its constraint, and `epsilon` and `gap` in those of the costs.
    `relative_violation` and `residual` have no units; `ok` holds both to `tol`.
    """

    ok: bool
    concept: str
    tol: float
    agents: int
    violation: float  # the most by which any constraint fails
    relative_violation: float
    worst_constraint: str | None
    epsilon: float  # the most that one agent gains by a feasible deviation
    epsilon_is_exact: bool  # otherwise an upper bound, or a figure that assumes convexity
    epsilon_agent: str | None
    gap: float  # an upper bound on the variational inequality's gap function
    residual: float  # the longest projected gradient step of any agent, relative to its size
    worst_agent: str | None
    reason: str | None  # why the point is not accepted
    rechecked: int = 0  # how many agents were checked again through CVXPY alone
    convexity: str = "sampled"  # of each agent's cost in its own variables; or "proved", "refuted"
    variational: bool = True  # whether all agents had to be content with the same multipliers

    @property
    def sampled(self) -> bool:
        """Whether only some agents were checked. All of them are, in a game of any size."""
        return False

    def __bool__(self) -> bool:
        return self.ok

    def to_frame(self) -> pd.DataFrame:
        """One row with a column for each field, so that certificates stack with `pd.concat`."""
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
