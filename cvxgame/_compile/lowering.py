"""Prepare one agent's problem for the compiler.

Terms are rewritten to DCP form, and the variables and constraints that atoms imply are made
explicit.

Some atoms are no function of their arguments alone. A perspective holds an expression, and a
support function or an indicator holds constraints. CVXPY's own canonicalization turns each into
new variables and constraints on them, which become the agent's private ones. So does a long
running total, whose matrix would be half full.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cache
from operator import is_not
from typing import Any

import cvxpy as cp

from cvxgame._base.errors import ModelError
from cvxgame._compile.recurrences import find_recurrence
from cvxgame._compile.respelling import Assumption, rewritten_to_dcp
from cvxgame._compile.structure import bounded_part, degree, uses_aggregate
from cvxgame._model import atom_types, atoms
from cvxgame._model.describe import Describer
from cvxgame._model.groups import Group, attribute_constraints
from cvxgame._model.internals import CANON_METHODS, SolverInfo
from cvxgame._model.symbols import Constraint, Expression, own_variables

# The cones in which CVXPY may describe the set of a support function.
_CONES = SolverInfo(cp.CLARABEL, frozenset({cp.Zero, cp.NonNeg, *atoms.CONES}))


@dataclass(frozen=True)
class Lowered:
    """One agent's variables, cost and constraints. The user's variables come first."""

    variables: list[Expression]
    cost: Expression
    constraints: list[Constraint]  # with those that the variables' attributes stand for
    texts: list[str]  # of the constraints
    declared: list[Constraint]  # what has become of each of the group's own, even an empty one
    has_new_variables: bool
    is_rewritten_to_dcp: bool  # also if it only has new states
    assumed: list[Assumption] | None  # by its rewritten terms, or None if it has none


def lower(group: Group, name: str, rewrites_to_dcp: bool, adds_states: bool = True) -> Lowered:
    """The coupling agent gets no states, as all its variables must be copies of sums."""
    say = group._describe
    added: list[tuple[Constraint, str]] = []

    def visit(part: Any) -> Any:
        if not any(_needs_lowering(node) for node in atoms.nodes(part)):
            return part
        args = [visit(arg) for arg in part.args]
        if not _needs_lowering(part):
            return atoms.with_args(part, args)
        _check(part, f"{name}: `{say(part)}`")
        value, constraints = CANON_METHODS[type(part)](part, args, solver_context=_CONES)
        level = cp.Variable()
        added.extend((constraint, say(part)) for constraint in [*constraints, level == value])
        # The extreme of one entry is that entry, but has a curvature, so that signs get checked.
        return (atom_types.max if part.is_convex() else atom_types.min)(level)

    typed = [visit(part) for part in [group.cost, *group.constraints]]
    spelled = typed
    if rewrites_to_dcp and adds_states:
        spelled = _with_states(typed, added, say)
    stated, assumed = spelled, list[Assumption]()
    cost, *constraints = spelled = [
        rewritten_to_dcp(p, assumed) if rewrites_to_dcp else p for p in stated
    ]
    written = [*zip(constraints, map(say, group.constraints), strict=True), *added]
    written += _edges([bounded_part(cost), *constraints], say)
    new = [variable for constraint, _ in added for variable in own_variables(constraint)]
    variables = list(dict.fromkeys([*group._variables, *new]))
    written += [(c, say(c)) for variable in variables for c in attribute_constraints(variable)]
    written = [(c, text) for c, text in written if all(arg.size for arg in c.args)]
    is_rewritten_to_dcp, has_new_terms = (any(map(is_not, spelled, old)) for old in (typed, stated))
    kept, texts = [c for c, _ in written], [text for _, text in written]
    return Lowered(
        variables,
        cost,
        kept,
        texts,
        constraints,
        bool(added),
        is_rewritten_to_dcp,
        assumed if has_new_terms else None,
    )


def _with_states(
    parts: list[Any], added: list[tuple[Constraint, str]], say: Describer
) -> list[Any]:
    """Replace running totals by states, in the constraints and in the cost's convex atoms.

    Elsewhere in the cost, a product with a state could lose its convexity.
    """
    states: dict[Hashable, Expression] = {}
    recurrence_of = cache(find_recurrence)

    def visit(part: Any, may_change: bool) -> Any:
        if not any(map(recurrence_of, atoms.nodes(part))):
            return part
        if not (may_change and (recurrence := recurrence_of(part))):
            may_change = may_change or (
                degree(part) > 1 and not uses_aggregate(part) and part.is_convex()
            )
            return atoms.with_args(part, [visit(arg, may_change) for arg in part.args])
        if (name := recurrence.name) not in states:
            states[name] = cp.Variable(part.shape, say(part))
            added.append((recurrence.of(states[name], visit(recurrence.steps, True)), say(part)))
        return states[name]

    cost, *constraints = parts
    return [visit(cost, False), *(visit(constraint, True) for constraint in constraints)]


def _edges(parts: list[Any], say: Describer) -> list[tuple[Constraint, str]]:
    """The edges of domains. Cones keep to those up to a solver's error, and bounds exactly."""
    steep = filter(atoms.is_steep_at_edge, (atom for part in parts for atom in atoms.nodes(part)))
    edges = {
        arg: -1 if type(atom) is atom_types.log1p else 0 for atom in steep for arg in atom.args
    }
    found = []
    for arg, edge in edges.items():
        is_stacked = type(arg) in atoms.STACKS
        for u in arg.args if is_stacked else [arg]:
            if degree(u) == 1 and not (uses_aggregate(u) or u.is_nonneg()):
                found.append(u >= edge)
    return [(constraint, say(constraint)) for constraint in found]


def refuse_lowering(part: Expression | Constraint, what: str) -> None:
    if any(_needs_lowering(node) for node in atoms.nodes(part)):
        raise ModelError(
            f"{what} is not supported: a perspective, a support function, an indicator or a "
            "`dotsort` with a parameter may stand in an agent's own cost or constraints only. "
            "Bound it there by a private variable, and use that variable here."
        )


def _needs_lowering(atom: Expression) -> bool:
    if type(atom) is atom_types.dotsort:  # a parameter cannot be replaced by a variable there
        vector, weights = atom.args
        return bool(weights.parameters() and own_variables(vector))
    return type(atom) in atoms.HOLDERS


def _check(atom: Expression, what: str) -> None:
    if len(own_variables(atom)) < len(atom.variables()):
        fault = "the aggregate in it. Use it of the agent's own variables only"
    elif type(atom) is atoms.PERSPECTIVE and atom.f.parameters():
        fault = "a parameter in it, as CVXPY would fix its value. Use numbers there"
    elif not (atom.is_convex() or atom.is_concave()):
        fault = "an argument that breaks CVXPY's rules. Make the argument affine"
    else:
        return
    raise ModelError(f"{what} is not supported with {fault}.")
