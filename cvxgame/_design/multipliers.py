"""A coupling constraint's multiplier, as a linear function of a move.

That of a nonlinear constraint follows from  price = sum_k multiplier_k * gradient of g_k(sums).
"""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array, Sparse, largest
from cvxgame._base.errors import GameError
from cvxgame._compile import graph
from cvxgame._compile.derivatives import jacobian
from cvxgame._compile.graph import Scope
from cvxgame._compile.translate import Translator, excess, key
from cvxgame._design.active import FOREIGN, ZERO, selection
from cvxgame._design.linearized import Linearized
from cvxgame._model.atoms import dense
from cvxgame._model.symbols import Expression
from cvxgame._result.equilibrium import Equilibrium


@dataclass(frozen=True, eq=False)
class Linear:
    """on_y @ move.y + on_z @ move.z, and a matrix times the change in each parameter."""

    on_y: Sparse
    on_z: Sparse
    direct: dict[Expression, Array] = field(default_factory=dict)


def multiplier_slopes(at: Linearized, eq: Equilibrium, position: int) -> Linear:
    coupling, (height, width) = at.instance.model.coupling, at.matrix.shape
    constraint = coupling.constraints[position]
    rows = [np.r_[link.rows] for link in coupling.links if link.constraint is constraint]
    if not rows:
        return _curved(at, eq, position)
    on_z = sum(selection(at.first_coupling_row + each, height) for each in rows)
    return Linear(sp.csr_array((len(rows[0]), width)), on_z)


def _curved(at: Linearized, eq: Equilibrium, position: int) -> Linear:
    coupling, copier = at.instance.model.coupling, at.batches[-1].batch
    values = copier.as_declared(at.scopes[-1].leaves["y"][:, : copier.program.own])
    sums, ends = graph.leaf("sums", values.size), np.cumsum([v.size for v in coupling.copies])
    places = np.split(np.arange(values.size), ends[:-1])
    leaves = {v: graph.pick(sums, own) for v, own in zip(coupling.copies, places, strict=True)}
    curved = [k for k, c in enumerate(coupling.constraints) if any(c is d for d in coupling.curved)]
    written = [coupling.written[coupling.constraints[k]] for k in curved]
    excesses = [excess(constraint, Translator(leaves, guards=False)) for constraint in written]
    paid = np.concatenate([eq.multipliers[k].ravel() for k in curved])
    parameters = {p for constraint in written for p in constraint.parameters()}
    given = {key(p): dense(p.value).reshape(1, -1) for p in parameters}
    scope, whole = Scope({**given, "sums": values}), graph.concatenate(excesses)
    slopes, prices = jacobian(whole, sums), at.duals[coupling.first_copy_row :]
    gradients = slopes.at(scope).dense()[0]
    is_tight = -scope(whole)[0] <= ZERO * (np.abs(gradients) @ np.abs(values[0]))
    tight = gradients[is_tight]
    fits = len(paid) == whole.size and np.isfinite(tight).all()
    if not fits or largest(tight.T @ paid[is_tight] - prices) > FOREIGN * largest(prices):
        raise GameError(
            f"The multiplier of {coupling.texts[position]} has no derivative here, as a nonlinear "
            "coupling constraint is a cone or has a corner. Use the strategies or an aggregate."
        )
    if tight.size and np.linalg.matrix_rank(tight / abs(tight).max(1)[:, None], ZERO) < len(tight):
        raise GameError(
            f"The multiplier of {coupling.texts[position]} is not unique, as nonlinear coupling "
            "constraints that hold depend on each other. Leave out the one that repeats."
        )
    inverse = np.zeros(gradients.shape)
    inverse[is_tight] = np.linalg.pinv(tight.T)
    inverse = np.split(inverse, np.cumsum([e.size for e in excesses]))[curved.index(position)]
    pull = slopes.T.times(graph.constant(paid))

    def through(leaf: graph.Node) -> Array:
        return np.asarray(-inverse @ np.nan_to_num(jacobian(pull, leaf).at(scope).dense()[0]))

    own, first = np.arange(values.size), at.first_coupling_row + coupling.first_copy_row
    on_sums = sp.csr_array(through(sums) * copier.shared["unit"])
    return Linear(
        on_sums @ selection(at.starts[-2] + own, at.matrix.shape[1]),
        sp.csr_array(inverse) @ selection(first + own, at.matrix.shape[0]),
        {p: through(graph.leaf(key(p), p.size)) for p in parameters},
    )
