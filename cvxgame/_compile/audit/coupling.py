"""Check the compiled coupling against CVXPY: each row's limit, and each agent's term in it."""

import numpy as np

from cvxgame._base.arrays import Array, Sparse
from cvxgame._base.errors import ModelError
from cvxgame._compile.audit.probe import FAULT, SAME, Probe, differ
from cvxgame._compile.batch import AgentBatch
from cvxgame._compile.coupling import Coupling
from cvxgame._compile.graph import Scope
from cvxgame._model.symbols import Expression, GroupSum
from cvxgame._problems.evaluation import Evaluation, Point, domain
from cvxgame._problems.parameters import Freezer

# A probe this long leaves no trace of an offset in a secant, and a power of two loses no digit.
_FAR_PROBE = 2.0**200


def check_limits(coupling: Coupling, bound: Array) -> None:
    """Every constraint has rows or a coupling agent, and the rows have CVXPY's limits."""
    freeze, linked = Freezer(), {link.constraint for link in coupling.links} | set(coupling.curved)
    texts = dict(zip(coupling.constraints, coupling.texts, strict=True))
    wrong = [text for constraint, text in texts.items() if constraint not in linked]
    for link in coupling.links:
        if _differs(-bound[link.rows], freeze(link.excess), _zeros(link.excess)):
            wrong.append(link.text)
    if wrong:
        raise ModelError(
            f"cvxgame's compiler and CVXPY disagree on the coupling {wrong[0]}. {FAULT}, and "
            "write that another way."
        )


def check_contribution(
    probe: Probe, coupling: Coupling, matrix: Sparse, scope: Scope, at: Evaluation
) -> None:
    """What the agent adds to each row, as the row's change from a point where no one adds.

    The coupling's `matrix` must make the same of what the agent adds to the shared variables.
    """
    rows = scope(probe.program.coupling)[0]
    shared = AgentBatch(probe.batch).in_shared.total(scope(probe.program.shared))
    by_sums, noise = matrix @ shared, SAME * (abs(matrix) @ np.abs(shared))
    for link in coupling.links:
        # Far out, the row's limit leaves no trace in the result.
        far = {v: _FAR_PROBE * _added(probe, v, at) for v in link.excess.variables()}
        excess = probe.freeze(link.excess)
        limit = Evaluation(_zeros(excess))(excess).ravel()
        is_apart = (np.abs(by_sums - rows) > noise)[link.rows].any()
        if is_apart or _differs(_FAR_PROBE * rows[link.rows] + limit, excess, far):
            probe.refuse("this agent's part of the coupling", link.constraint)


def _added(probe: Probe, variable: Expression, at: Evaluation) -> Array:
    shape = variable.shape
    if (term := probe.view.terms.get(variable)) is not None:
        return np.reshape(probe.view.shares[variable] * at(probe.own(term)), shape)
    if isinstance(variable, GroupSum) and variable.group is probe.group._declared:
        term = probe.own(variable.term)
        return at(term) if at.meets(domain(term)) else np.full(term.shape, np.nan)
    return at(variable) if variable in set(probe.group._variables) else np.zeros(shape)


def _zeros(expression: Expression) -> Point:
    return {variable: np.zeros(variable.shape) for variable in expression.variables()}


def _differs(compiled: Array, excess: Expression, point: Point) -> bool:
    at = Evaluation(point)
    return differ(compiled, at(excess).ravel(), lambda: at.noise(lambda e: e(excess), SAME))
