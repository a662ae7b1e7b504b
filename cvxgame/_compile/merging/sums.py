"""Recognize sums over agents of one form in the coupling constraints."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgame._compile.merging.forms import form_of
from cvxgame._compile.merging.rivals import AgentEntries, coefficients
from cvxgame._model import atom_types, atoms
from cvxgame._model.groups import Group
from cvxgame._model.substitution import Substitution, is_fixed
from cvxgame._model.symbols import Constraint, Expression
from cvxgame._problems.slopes import is_weighted_sum


@dataclass(frozen=True, eq=False)
class Summed:
    """A sum over agents that was found in an expression.

    `whole` equals `rest` plus, for each agent, either a term of a common form or a matrix times the
    agent's variables.
    """

    whole: Expression
    rest: list[Expression]
    terms: Sequence[Expression] = ()
    entries: AgentEntries | None = None


def find_sums(agents: Sequence[Group], coupling: Sequence[Constraint]) -> list[Summed]:
    owners = {v: k for k, agent in enumerate(agents) for v in agent._variables}
    found: dict[Expression, Summed] = {}
    at_zero = Substitution({variable: cp.Constant(np.zeros(variable.shape)) for variable in owners})

    def owner(term: Expression) -> int | None:
        each = {owners.get(variable) for variable in term.variables()}
        return each.pop() if len(each) == 1 else None

    def is_affine(part: Expression) -> bool:
        """Whether an expression is affine, with numbers and not parameters as coefficients."""
        if not part.args or is_fixed(part):
            return not isinstance(part, cp.Parameter)
        return is_weighted_sum(part) and all(map(is_affine, part.args))

    def visit(part: Expression | Constraint) -> None:
        if part in found or owners.keys().isdisjoint(part.variables()):
            return
        if like := _like_terms(part, agents, owner):
            rest = [term for term in _summands(part) if owner(term) is None]
            if all(owners.keys().isdisjoint(term.variables()) for term in rest):
                found[part] = Summed(part, rest, like)
                return
        if isinstance(part, cp.Expression) and is_affine(part):
            found[part] = Summed(part, [at_zero(part)], entries=_entries(part, agents, owners))
            return
        for arg in part.args:
            visit(arg)

    for constraint in coupling:
        visit(constraint)
    return list(found.values())


def _entries(
    affine: Expression, agents: Sequence[Group], owners: dict[Expression, int]
) -> AgentEntries:
    used = np.unique([owners[v] for v in affine.variables() if v in owners])
    variables = [variable for k in used for variable in agents[k]._variables]
    matrix = sp.coo_array(coefficients(affine, variables)[0])
    agent, col = np.divmod(matrix.col, matrix.shape[1] // len(used))
    return AgentEntries(used[agent], matrix.row, col, matrix.data)


def _like_terms(
    part: Expression | Constraint,
    agents: Sequence[Group],
    owner: Callable[[Expression], int | None],
) -> list[Expression]:
    """The terms of a sum, if it has one for each agent and all have one form."""
    own = sorted(
        ((k, t) for t in _summands(part) if (k := owner(t)) is not None), key=lambda p: p[0]
    )
    if [k for k, _ in own] != list(range(len(agents))):
        return []
    return [t for _, t in own] if len({form_of(agents[k], [t]) for k, t in own}) == 1 else []


def _summands(part: Expression | Constraint) -> list[Expression]:
    """The terms of a sum that is written with `+`, or as `cp.sum` of a stack."""
    if type(part) is atoms.ADD:
        return list(part.args)
    if (
        type(part) is atom_types.Sum
        and type(stack := part.args[0]) in atoms.STACKS
        and not part.keepdims
    ):
        rows = [row.args[0] if type(row) is atom_types.reshape else row for row in stack.args]
        is_whole = part.size == 1 or (part.axis == 0 and type(stack) is atoms.STACKS[2])
        if is_whole and all(row.shape == part.shape for row in rows):
            return rows
    return []
