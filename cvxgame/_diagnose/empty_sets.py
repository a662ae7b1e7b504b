"""Say which agents have an empty set, and which of their constraints conflict."""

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
    """Carries the parts of its message, so that the errors of several batches can be joined."""

    def __init__(self, conflict: str, agents: Array, among: int | None) -> None:
        super().__init__(conflict, agents, among)
        self.conflict, self.agents, self.among = conflict, agents, among

    def __str__(self) -> str:
        if self.among is None:
            return with_naming_hint(self.conflict)
        verb = "is" if len(self.agents) == 1 else "are"
        count = f"{len(self.agents):,} of {self.among:,} agents"
        return with_naming_hint(f"{self.conflict} {count} {verb} affected: {listed(self.agents)}.")


def refuse_empty(agents: AgentBatch, indices: Array) -> NoReturn:
    """`indices` are the positions in `agents` of those without a feasible strategy."""
    program, first = agents.program, int(indices[0])
    scope = agents.scope_of(np.array([first]))
    texts = list(dict.fromkeys(rows.text for rows in program.form.rows if rows.text))
    dropped: list[str] = []
    for text in (
        texts if len(texts) <= _MOST_TRIED else ()
    ):  # what can go leaves a smallest conflict
        if _is_empty(program.form.at(scope, [*dropped, text]), agents.batch.scale):
            dropped.append(text)
    needed = [text for text in texts if text not in dropped][:SHOWN]
    needed += [rows.text for rows in program.form.rows if rows.kind == "cone"]
    needed = list(dict.fromkeys(part for text in needed for part in text.split("`, `")))
    needed = list(dict.fromkeys(f"`{text.strip('`')}`" for text in needed if text))
    values = [
        f"{label.split('`')[1]} = {scope.leaves[leaf][0, 0]:g}"
        for leaf, (label, _) in agents.batch.checks.items()
        if scope.leaves[leaf].size == 1 and any(label.split("`")[1] in text for text in needed)
    ]
    conflict = " and ".join(needed) + (" conflict" if len(needed) > 1 else " cannot hold")
    conflict += f" ({', '.join(values)})." if values and not program.is_merged else "."
    conflict = f"{agents.label(first)} has no feasible strategy: {conflict}"
    if program.is_merged or not program.is_population:
        raise EmptySets(conflict, indices, None)
    who = np.asarray(agents.batch.indices)[indices]
    names = np.array(program.labels, dtype=object)[who] if program.labels else who
    raise EmptySets(conflict, names, program.count)


def _is_empty(sets: Sets, scale: float) -> bool:
    if (kernel := kernel_for(sets, 1)) is not None:
        return bool(kernel.is_empty()[0])
    origin = np.zeros((1, sets.matrix.shape[1]))
    problems = Problems(Matrices.from_diagonal(origin + 1.0), origin, origin, sets, scale)
    return bool(solve_exactly(problems).status[0] == Status.INFEASIBLE)
