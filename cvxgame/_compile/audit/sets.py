"""Check the compiled constraints against CVXPY: their violations, and their conic form."""

import numpy as np

from cvxgame._base.arrays import Matrices, largest
from cvxgame._base.sets import Sets
from cvxgame._compile.audit.probe import SAME, Probe, is_far_outside
from cvxgame._compile.graph import Scope
from cvxgame._compile.structure import bounded_part, uses_aggregate
from cvxgame._compile.translate import key
from cvxgame._model import atoms
from cvxgame._model.groups import all_constraints
from cvxgame._problems.evaluation import Evaluation, domain
from cvxgame._solvers.engines import run_clarabel
from cvxgame._solvers.problems import FAR_LIMIT, Problems, Status

_ROOT_OF_ERROR = 0.1  # what a steep root at the edge of its domain can make of a solver's error
_MOST_PROJECTED = 2_000  # variables, up to which a projection is quick


def check_none_is_dropped(probe: Probe) -> None:
    compiled = set(probe.lowered.texts)
    for constraint in all_constraints(probe.group):
        if probe.group._describe(constraint) not in compiled:
            probe.refuse("the constraint", constraint)


def check_constraints(probe: Probe, scope: Scope, at: Evaluation) -> None:
    program, y = probe.program, scope.leaves["y"]
    for position, constraint in enumerate(probe.lowered.constraints):
        if not at.meets(domain(probe.own(constraint))):
            continue
        if position >= len(program.excesses):
            probe.refuse("the constraint", constraint)
        probe.compare("the constraint", constraint, scope(program.excesses[position][1]), at)
        if type(constraint) not in atoms.COMPARISONS:
            continue
        rows = [r for r in program.form.rows if r.states == key(constraint)]
        found = [(r.matrix.at(scope).times(y) - scope(r.rhs))[0] for r in rows]
        dependent = [part for part in program.dependent.parts if part.states == key(constraint)]
        found += [scope(part.excess)[0] for part in dependent]
        kinds = {*(r.kind == "zero" for r in rows), *(part.is_equality for part in dependent)}
        if kinds != {type(constraint) in atoms.EQUALITIES}:
            probe.refuse("the constraint", constraint)
        if len(found) == 1 and found[0].size == constraint.size:
            probe.compare("the constraint", constraint, found[0], at)
        else:  # a bound on a maximum has become a bound on each piece
            probe.compare("the constraint", constraint, np.concatenate(found), at, np.max)


def check_cones(probe: Probe, sets: Sets, scope: Scope) -> None:
    """The nearest point of the compiled set must be one of CVXPY's, and pay its full cost."""
    program, s = probe.program, scope.leaves["s"][0]
    is_plain = program.y.size == program.own and sets.cones.is_polyhedral
    if is_plain or program.y.size > _MOST_PROJECTED or (sets.lower > sets.upper).any():
        return
    start = np.nan_to_num(scope.leaves["y"], posinf=0.0, neginf=0.0)
    start[:, program.own :] -= probe.scale * program.senses  # the bounds, against their cones
    identity = Matrices.from_diagonal(np.ones(start.shape))
    scaled = Problems(identity, 0 * start, start, sets, probe.scale).scaled()
    if scaled.length.item() > FAR_LIMIT * probe.scale:  # an atom's huge value drowns the rest
        return
    found = run_clarabel(scaled, SAME)
    if found.status[0] != Status.SOLVED or found.error[0] > SAME:
        return
    y = np.clip(start + scaled.length * found.u, sets.lower, sets.upper)[0]
    at, far = Evaluation(probe.point(y, s)), Evaluation(probe.point(start[0], s))
    cost = probe.lowered.cost
    fixed = [c for c in probe.lowered.constraints if not uses_aggregate(c)]
    rules = {c: [probe.own(c), *domain(probe.own(c))] for c in fixed}
    rules[cost] = list(domain(probe.own(bounded_part(cost))))
    for part, rule in ((part, rule) for part, own in rules.items() for rule in own):
        reach = max(largest(np.nan_to_num(far(arg), posinf=0, neginf=0)) for arg in rule.args)
        if not uses_aggregate(rule) and is_far_outside(rule, at, reach):
            probe.refuse("the cones of", part)
    # No bound may lie beyond its atom.
    values = probe.data.at(y=y[None], s=s[None])(program.tightened)[0, program.own :]
    beyond = program.senses * (values - y[program.own :])
    if (beyond > _ROOT_OF_ERROR * (np.abs(values) + scaled.length.item())).any():
        probe.refuse("the cones in the constraints or the cost", cost)
