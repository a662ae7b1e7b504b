"""Say which agents have an empty set, and which of their constraints conflict."""

from __future__ import annotations

from typing import NoReturn

import numpy as np

from cvxgame._arrays import Array, Matrices, spread
from cvxgame._compile.agents import Agents
from cvxgame._data import listed
from cvxgame._errors import InfeasibleError
from cvxgame._responses.box import Box
from cvxgame._sets import Sets
from cvxgame._solvers.exact import solve_exactly
from cvxgame._solvers.problems import Problems, Status


class EmptySets(InfeasibleError):
    """Carries the parts of its message, so that the errors of several blocks can be joined."""

    def __init__(self, conflict: str, agents: Array, among: int | None) -> None:
        super().__init__(conflict, agents, among)
        self.conflict, self.agents, self.among = conflict, agents, among

    def __str__(self) -> str:
        if self.among is None:
            return self.conflict
        verb = "is" if len(self.agents) == 1 else "are"
        count = f"{len(self.agents):,} of {self.among:,} agents"
        return f"{self.conflict} {count} {verb} affected: {listed(self.agents)}."


def refuse_empty(agents: Agents, indices: Array) -> NoReturn:
    """`indices` are the positions in `agents` of those without a feasible strategy."""
    program, first = agents.program, int(indices[0])
    scope = agents.scope_of(np.array([first]))
    texts = list(dict.fromkeys(rows.text for rows in program.form.rows if rows.text))
    dropped: list[str] = []
    for text in texts if len(texts) <= 60 else ():  # what can go leaves a smallest conflict
        if _is_empty(program.form.at(scope, [*dropped, text]), agents.roster.scale):
            dropped.append(text)
    needed = [text for text in texts if text not in dropped][:8]
    needed += [rows.text for rows in program.form.rows if rows.kind == "cone"]
    needed = list(dict.fromkeys(part for text in needed for part in text.split("`, `")))
    needed = list(dict.fromkeys(f"`{text.strip('`')}`" for text in needed if text))
    values = [
        f"{label.split('`')[1]} = {scope.leaves[leaf][0, 0]:g}"
        for leaf, (label, _) in agents.roster.checks.items()
        if scope.leaves[leaf].size == 1 and any(label.split("`")[1] in text for text in needed)
    ]
    conflict = " and ".join(needed) + (" conflict" if len(needed) > 1 else " cannot hold")
    conflict += f" ({', '.join(values)})." if values else "."
    conflict = f"{agents.label(first)} has no feasible strategy: {conflict}"
    if not program.is_population:
        raise EmptySets(conflict, indices, None)
    raise EmptySets(conflict, np.asarray(agents.roster.indices)[indices], program.count)


def _is_empty(sets: Sets, scale: float) -> bool:
    box = Box.of(sets)
    if box is not None:
        return bool(spread(box.is_empty(), 1)[0])
    origin = np.zeros((1, sets.matrix.shape[1]))
    problems = Problems(Matrices.from_diagonal(origin + 1.0), origin, origin, sets, scale)
    return bool(solve_exactly(problems).status[0] == Status.INFEASIBLE)
