"""Shared states, of which several Agents have a copy.

This module checks that the copies must agree, and expresses each state as a formula in the
controls.

The copies agree if the equalities that all owners have in common determine the state. Two rows are
the same equality if their values at some random points are proportional.
"""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import maximum_bipartite_matching

from cvxgame._base.arrays import Array, Sparse, spread
from cvxgame._base.errors import ModelError
from cvxgame._compile import graph
from cvxgame._compile.derivatives import jacobian
from cvxgame._compile.graph import Scope
from cvxgame._compile.translate import Translator, key
from cvxgame._model import atoms
from cvxgame._model.data import listed
from cvxgame._model.declaration import Declaration
from cvxgame._model.groups import Group
from cvxgame._model.ownership import unclear_owner
from cvxgame._model.substitution import Substitution
from cvxgame._model.symbols import Constraint, Expression, GroupSum
from cvxgame._problems.expansion import Layout, flat
from cvxgame._solvers.kkt.sparse import pivoted_factors

_POINTS = 3
_SAME_ROW = 1e-9  # relative: between the ratios of two rows' values
_ZERO_PIVOT = 1e-12  # in rows of unit size
_MOST_DENSE = 3_000  # entries of a state, whose dense matrices take about a second


class SharedStates:
    """Checks and eliminates a game's shared states.

    Raises ModelError unless the constraints force the copies of each state to agree.
    """

    def __init__(self, declaration: Declaration) -> None:
        self._declaration, owners = declaration, declaration.shared_states
        self._equations = [
            _Equations(declaration, groups, [v for v in owners if set(groups) <= set(owners[v])])
            for groups in dict.fromkeys(map(tuple, owners.values()))
        ]

    def check(self) -> None:
        """Again at the parameters' present values, if those are coefficients of a state."""
        if not all(each.is_fixed for each in self._equations):
            SharedStates(self._declaration)

    def eliminated(self, constraint: Constraint, text: str) -> Constraint:
        """A coupling constraint in what moves the states, so that every owner pays for it."""
        used = set(constraint.variables())
        swaps: dict[Expression, Expression] = {}
        for each in self._equations:
            if not used.isdisjoint(each.states):
                swaps |= each.solved(f"The coupling constraint {text}")
        return Substitution(swaps)(constraint) if swaps else constraint


class _Equations:
    def __init__(
        self, game: Declaration, owners: Sequence[Group], states: list[Expression]
    ) -> None:
        self.states, self._layout = states, Layout(states)
        self._excesses, *others = (_equalities(group, states) for group in owners)
        scope = _random_scope([*self._excesses, *(e for each in others for e in each)])
        mine, *theirs = (
            graph.concatenate(list(map(Translator(), e))) for e in [self._excesses, *others]
        )
        slopes = [jacobian(mine, graph.leaf(key(v), v.size)) for v in states]
        self.is_fixed = all(slope.values.is_constant for slope in slopes)
        self._matrix = sp.hstack([slope.at(scope).first for slope in slopes], format="csr")
        ratios = [_ratios(scope(node)) for node in (mine, *theirs)]
        common = np.flatnonzero(
            np.all([_is_among(ratios[0], other) for other in ratios[1:]], axis=0)
        )
        if (rows := _determining(self._matrix[common])) is not None:
            self._rows = common[rows]
            return
        names = [game.names[game.position(group)] for group in owners]
        state = next(game.describe(v) for v in states if len(game.shared_states[v]) == len(owners))
        if not common.size:
            more = " If it is one state that all of them move, give all the same equalities for it."
            raise unclear_owner(state, names, more)
        raise ModelError(
            f"`{state}` is a state that {listed(np.array(names))} share, but the equalities that "
            "they all have do not determine it. Give each of them the whole dynamics, with the "
            "initial state. If one Agent chooses it, put it in that Agent's strategy."
        )

    def solved(self, what: str) -> dict[Expression, Expression]:
        """Each state as an affine expression of the other variables."""
        at_zero = Substitution({state: cp.Constant(np.zeros(state.shape)) for state in self.states})
        rest = cp.hstack([flat(at_zero(excess)) for excess in self._excesses])
        has_sums = any(isinstance(variable, GroupSum) for variable in rest.variables())
        is_plain = self.is_fixed and rest.is_affine() and not has_sums
        if not (is_plain and len(self._rows) == self._layout.size <= _MOST_DENSE):
            raise ModelError(
                f"{what} uses a shared state. That needs affine dynamics with numbers as the "
                f"state's coefficients, no `group.sum` in them, and at most {_MOST_DENSE:,} "
                "entries. Write the state there as an expression of the controls."
            )
        weights = np.zeros((self._layout.size, rest.size))
        weights[:, self._rows] = -np.linalg.inv(self._matrix[self._rows].toarray())
        return {
            state: cp.reshape(sp.csr_array(weights[at]) @ rest, state.shape, order="C")
            for state, at in self._layout.entries.items()
        }


def _equalities(group: Group, states: list[Expression]) -> list[Expression]:
    """The group's equalities in the `states`, as typed, with no symbols for rivals."""
    each = (c.expr for c in group._declared.constraints if type(c) in atoms.EQUALITIES)
    return [excess for excess in each if not set(states).isdisjoint(excess.variables())]


def _random_scope(parts: Sequence[Expression]) -> Scope:
    random, leaves = np.random.default_rng(0), {}
    for leaf in (leaf for part in parts for leaf in (*part.variables(), *part.parameters())):
        if isinstance(leaf, cp.Parameter) and leaf.value is not None:
            leaves[key(leaf)] = atoms.dense(leaf.value).reshape(1, -1)
        else:
            leaves[key(leaf)] = random.uniform(1, 2, (_POINTS, leaf.size))
    return Scope(leaves)


def _ratios(values: Array) -> Array:
    """For each row a number that no factor changes, not even -1."""
    first, second, third = spread(values, _POINTS)
    with np.errstate(all="ignore"):
        return np.asarray((second - first) / (third - first) + np.arctan(first / (third - first)))


def _is_among(numbers: Array, others: Array) -> Array:
    others = np.sort(others)
    places = np.searchsorted(others, numbers)
    nearest = others[np.clip([places - 1, places], 0, len(others) - 1)]
    return np.asarray(np.isclose(nearest, numbers, _SAME_ROW, _SAME_ROW).any(axis=0))


def _determining(matrix: Sparse) -> Array | None:
    """Rows that give the matrix full column rank: as few as it has columns, if that is easy."""
    matrix = sp.csr_array(matrix, copy=True)
    matrix.eliminate_zeros()
    if (rows := maximum_bipartite_matching(matrix, perm_type="row")).min() < 0:
        return None
    sizes = abs(matrix).sum(axis=1)
    matrix = sp.diags_array(1 / np.where(sizes > 0, sizes, 1.0)) @ matrix
    try:
        if np.abs(pivoted_factors(matrix[rows]).U.diagonal()).min() > _ZERO_PIVOT:
            return np.asarray(rows)
    except np.linalg.LinAlgError:
        pass
    height, width = matrix.shape
    is_full = width < height <= _MOST_DENSE and np.linalg.matrix_rank(matrix.toarray()) == width
    return np.arange(height) if is_full else None
