"""A population's expressions for all its agents at once, in CVXPY.

An expression that differs by agent becomes a matrix, with each agent's entries in one row, in
row-major order. One that all agents share stays as it is until it meets such a matrix.
"""

from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import ROUNDING, Array, Sparse
from cvxgame._model import atom_types, atoms
from cvxgame._model.substitution import Substitution, is_fixed
from cvxgame._model.symbols import Constraint, Expression
from cvxgame._problems.evaluation import Evaluation
from cvxgame._problems.linear import linear_map, pairs, picking, sources, spread_places
from cvxgame._problems.slopes import constants_of, is_weighted_sum

# Atoms that reduce each run of entries to a number, given the atom and a row for each run.
_REDUCTIONS: dict[type, Callable[[Expression, Expression], Expression | None]] = {
    atom_types.max: lambda _, runs: cp.max(runs, axis=1),
    atom_types.min: lambda _, runs: cp.min(runs, axis=1),
    atom_types.norm1: lambda _, runs: cp.norm1(runs, axis=1),
    atom_types.norm_inf: lambda _, runs: cp.norm_inf(runs, axis=1),
    atom_types.log_sum_exp: lambda _, runs: cp.log_sum_exp(runs, axis=1),
    atom_types.sum_largest: lambda atom, runs: cp.sum_largest(runs, atom.k, axis=1),
    atom_types.quad_over_lin: lambda _, runs: cp.sum(cp.square(runs), axis=1),
    **dict.fromkeys(
        atoms.PNORMS, lambda atom, runs: cp.norm(runs, 2, axis=1) if atom.p == 2 else None
    ),
}


class Batching:
    """Rewrites one agent's expressions as matrices for a whole population.

    `rows` has the matrix of each leaf that differs by agent, and `shared` replaces other leaves.

    `looped` gives the matrix of an atom that cannot take an axis of agents.
    """

    def __init__(
        self,
        count: int,
        rows: Mapping[Expression, Expression],
        shared: Mapping[Expression, Expression],
        looped: Callable[[Expression], Expression],
    ) -> None:
        self._count, self._leaves, self._looped = count, frozenset(rows), looped
        self._shared, self._done = Substitution(shared), dict(rows)

    def __call__(self, part: Expression) -> Expression:
        """The matrix, also if all its rows are the same."""
        if part not in self._done:
            found = self._lifted(part) if self._differs(part) else self._tiled(self._shared(part))
            is_constant = found.args and not (found.variables() or found.parameters())
            with np.errstate(all="ignore"):  # folded, so that CVXPY knows its sign
                self._done[part] = cp.Constant(Evaluation({})(found)) if is_constant else found
        return self._done[part]

    def summed(self, part: Expression, weights: Array | None = None) -> Expression:
        """The weighted sum over the agents, in the expression's own shape."""
        if not self._differs(part):
            return (self._count if weights is None else weights.sum()) * self._shared(part)
        found = cp.sum(self(part), axis=0) if weights is None else weights @ self(part)
        return found if found.shape == part.shape else cp.reshape(found, part.shape, order="C")

    def constraint(self, constraint: Constraint) -> Constraint | None:
        """None if its kind cannot take an axis of agents."""
        kind, args = type(constraint), constraint.args
        if kind in atoms.COMPARISONS or kind is cp.ExpCone:
            shape = np.broadcast_shapes(*(arg.shape for arg in args))
            return kind(*(self._spread(arg, shape) for arg in args))
        if kind is cp.SOC and args[1].ndim <= 1:
            return cp.SOC(cp.vec(self(args[0]), order="C"), self(args[1]), axis=1)
        return None

    def _differs(self, part: Expression) -> bool:
        return not self._leaves.isdisjoint([*part.variables(), *part.parameters()])

    def _lifted(self, atom: Expression) -> Expression:
        kind, found = type(atom), None
        if any(map(self._differs, atoms.settings(atom))):
            return self._looped(atom)
        if power := atoms.log_power(atom):  # which is known by this very form
            base, exponent = (self._spread(part, atom.shape) for part in power[:2])
            base = atoms.NONNEG_WRAP(base) if power.is_plain else base
            found = cp.exp(cp.multiply(exponent, cp.log(base)))
        elif atoms.is_elementwise(atom):
            found = atoms.with_args(atom, [self._spread(arg, atom.shape) for arg in atom.args])
        elif kind in atoms.SIGN_WRAPS:
            found = kind(self(atom.args[0]))
        elif kind in atoms.REARRANGEMENTS:
            args = [self(arg) for arg in atom.args]
            found = _columns(cp.hstack(args) if len(args) > 1 else args[0], sources(atom))
        elif kind is atom_types.cumsum and atom.ndim == 1:  # for which CVXPY has a sparse form
            found = cp.cumsum(self(atom.args[0]), axis=1)
        elif kind in atoms.LINEAR or kind in atoms.PRODUCTS:
            found = self._weighted_sum(atom)
        elif kind in _REDUCTIONS:
            found = self._reduced(atom)
        elif kind is atom_types.QuadForm:
            found = self._quadratic_form(*atom.args)
        return self._looped(atom) if found is None else found

    def _weighted_sum(self, atom: Expression) -> Expression | None:
        args = [arg if self._differs(arg) else self._shared(arg) for arg in atom.args]
        moving = [k for k, arg in enumerate(args) if not is_fixed(arg)]
        if len(moving) == 1 and is_weighted_sum(folded := atoms.with_args(atom, args)):
            matrix = linear_map(folded, moving[0], constants_of(folded))
            return self(atom.args[moving[0]]) @ sp.csc_array(matrix.T)
        if type(atom) is not atoms.MATMUL or (terms := pairs(atom)) is None:
            return None
        (left, right), (mine, other) = atom.args, args if self._differs(args[0]) else args[::-1]
        if mine.ndim == 1 and not self._differs(left if mine is right else right):
            product = self(mine) @ (other if mine is left else other.T)
            return cp.reshape(product, (self._count, atom.size), order="C")
        factors = (_columns(self(arg), at) for arg, at in zip(atom.args, terms, strict=False))
        return cp.multiply(*factors) @ sp.csc_array(picking(terms[2], atom.size))

    def _reduced(self, atom: Expression) -> Expression | None:
        arg, *divisor = atom.args
        if divisor and divisor[0].variables():
            return None
        axes = range(arg.ndim) if atom.axis is None else np.atleast_1d(atom.axis).tolist()
        places = np.moveaxis(np.arange(arg.size).reshape(arg.shape), axes, range(-len(axes), 0))
        runs = cp.reshape(_columns(self(arg), places.ravel()), (self._count * atom.size, -1), "C")
        if (found := _REDUCTIONS[type(atom)](atom, runs)) is None:
            return None
        found = cp.reshape(found, (self._count, atom.size), order="C")
        is_one = not divisor or (is_fixed(divisor[0]) and (divisor[0].value == 1).all())
        return found if is_one else found / self._spread(divisor[0], atom.shape)

    def _quadratic_form(self, vector: Expression, matrix: Expression) -> Expression | None:
        """A `quad_form` as weighted squares along eigenvectors, if its matrix is one constant."""
        if self._differs(matrix) or not is_fixed(matrix := self._shared(matrix)):
            return None
        values, vectors = np.linalg.eigh(np.atleast_2d(atoms.dense(matrix.value)))
        values = np.where(np.abs(values) > ROUNDING * np.abs(values).max(), values, 0.0)
        return cp.square(self(vector) @ vectors) @ values[:, None]

    def _spread(self, part: Expression, shape: tuple[int, ...]) -> Expression:
        return _columns(self(part), spread_places(part.shape, shape))

    def _tiled(self, shared: Expression) -> Expression:
        if is_fixed(shared):
            return cp.Constant(np.tile(atoms.dense(shared.value).ravel(), (self._count, 1)))
        return np.ones((self._count, 1)) @ cp.reshape(shared, (1, shared.size), order="C")


def _columns(rows: Expression, places: Array) -> Any:
    """The entries `places` of each row, with zero for a place of -1."""
    if places[0] >= 0 and np.array_equal(places, places[0] + np.arange(len(places))):
        found = rows if len(places) == rows.shape[1] else rows[:, places[0] : places[-1] + 1]
    else:
        matrix: Sparse = picking(places, rows.shape[1])
        found = rows @ sp.csc_array(matrix.T)
    if is_fixed(rows) and found is not rows:
        return cp.Constant(np.where(places >= 0, atoms.dense(rows.value)[:, places], 0.0))
    return found
