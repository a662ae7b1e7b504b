"""Say which agents have an empty set, and which of their constraints conflict."""

from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from cvxgame._base.arrays import Array, Matrices
from cvxgame._base.errors import SHOWN, InfeasibleError, with_naming_hint
from cvxgame._base.sets import Sets
from cvxgame._compile.batch import AgentBatch
from cvxgame._model.data import listed
from cvxgame._solvers.exact import solve_exactly
from cvxgame._solvers.kernels import kernel_for
from cvxgame._solvers.problems import Problems, Status

_MOST_TRIED = 60  # constraints, each of which costs a solve to leave out


class EmptySets(InfeasibleError):
    """The error for agents without a feasible strategy.

    It carries the parts of its message, so that the errors of several batches can be joined.
    """

    def __init__(self, conflict: str, agents: Array, among: int | None) -> None:
        super().__init__(conflict, agents, among)
        self.conflict, self.agents, self.among = conflict, agents, among

    def __str__(self) -> str:
        if self.among is None:
            return with_naming_hint(self.conflict)
        verb = "is" if len(self.agents) == 1 else "are"
        count = f"{len(self.agents):,} of {self.among:,} agents"
        return with_naming_hint(f"{self.conflict} {count} {verb} affected: {listed(self.agents)}.")


def refuse_groups(errors: Sequence[tuple[int, EmptySets]], players: int) -> None:
    """Raise the errors of the first group that has any, as one. The coupling agent comes last."""
    for group, first in sorted(errors, key=lambda pair: pair[0]):
        if group >= players:
            conflict = first.conflict.split(": ", 1)[1]
            raise InfeasibleError(f"The coupling cannot be met: {conflict}")
        agents = np.concatenate([error.agents for k, error in errors if k == group])
        raise InfeasibleError(str(EmptySets(first.conflict, agents, first.among)))


def confirmed_empty(agents: AgentBatch, suspects: Array) -> EmptySets | None:
    """The error for these agents, if a solver agrees that the first one's set is empty."""
    is_empty = _is_empty(agents.sets.of_agents(suspects[:1]), agents.batch.scale)
    return _described(agents, suspects) if is_empty else None


def refuse_empty(agents: AgentBatch, indices: Array) -> NoReturn:
    """`indices` are the positions in `agents` of those without a feasible strategy."""
    raise _described(agents, indices)


def _described(agents: AgentBatch, indices: Array) -> EmptySets:
    program, first = agents.program, int(indices[0])
    scope = agents.scope_of(np.array([first]))
    texts = list(dict.fromkeys(rows.text for rows in program.form.rows if rows.text))
    dropped: list[str] = []
    for text in (
        texts if len(texts) <= _MOST_TRIED else ()
    ):  # what can go leaves a smallest conflict
        if _is_empty(program.form.at(scope, [*dropped, text]), agents.batch.scale):
            dropped.append(text)
    needed = [text for text in texts if text not in dropped]
    # The equations of a state bear the name of its running total, which a constraint shows anyway.
    shown = " ".join(text for text in needed if "=" in text)
    needed = [text for text in needed if "=" in text or text.strip("`") not in shown][:SHOWN]
    needed += [rows.text for rows in program.form.rows if rows.kind == "cone"]
    needed = list(dict.fromkeys(part for text in needed for part in text.split("`, `")))
    needed = list(dict.fromkeys(f"`{text.strip('`')}`" for text in needed if text))
    values = [
        f"{label.split('`')[1]} = {scope.leaves[leaf][0, 0]:g}"
        for leaf, (label, _) in agents.batch.checks.items()
        if scope.leaves[leaf].size == 1 and any(label.split("`")[1] in text for text in needed)
    ]
    conflict = " and ".join(needed) + (" conflict" if len(needed) > 1 else " cannot hold")
    conflict += f" ({', '.join(values)})." if values else "."
    conflict = f"{agents.label(first)} has no feasible strategy: {conflict}"
    if not program.is_population:
        return EmptySets(conflict, indices, None)
    who = np.asarray(agents.batch.indices)[indices]
    names = np.array(program.labels, dtype=object)[who] if program.labels else who
    return EmptySets(conflict, names, program.count)


def _is_empty(sets: Sets, scale: float) -> bool:
    if (kernel := kernel_for(sets, 1)) is not None:
        return bool(kernel.is_empty()[0])
    origin = np.zeros((1, sets.matrix.shape[1]))
    problems = Problems(Matrices.from_diagonal(origin + 1.0), origin, origin, sets, scale)
    return bool(solve_exactly(problems).status[0] == Status.INFEASIBLE)
