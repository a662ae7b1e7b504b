"""Rewrite costs and constraints so that their form does not depend on who the rivals are.

Each maximal affine expression that contains a rival becomes own @ y + observed @ s + offset, where
s is the vector of shared variables. Agents on a graph then have one form, and differ only in those
matrices.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array, Sparse, merge_places
from cvxgame._model import atoms
from cvxgame._model.groups import Group, with_bounds
from cvxgame._model.stack import Stack
from cvxgame._model.symbols import Constraint, Expression, Rival, Shared, shared_variables
from cvxgame._problems.evaluation import Evaluation
from cvxgame._problems.expansion import Layout, parts
from cvxgame._problems.slopes import is_weighted_sum, weighted_terms

StandIn = Callable[[Array], Expression]  # for a row of numbers from each agent


class AgentEntries(NamedTuple):
    """The nonzero entries of one sparse matrix for each agent."""

    agents: Array
    rows: Array
    cols: Array
    values: Array

    @staticmethod
    def of(matrices: Sequence[Sparse]) -> "AgentEntries":
        agents = np.repeat(np.arange(len(matrices)), [matrix.nnz for matrix in matrices])
        sides = zip(*((m.row, m.col, m.data) for m in matrices), strict=True)
        return AgentEntries(agents, *map(np.concatenate, sides))

    def times(self, vector: Expression, shape: tuple[int, int], stand_in: StandIn) -> list[Any]:
        """The product, unless it is zero, for so many agents and rows."""
        if not self.values.size:
            return []
        pattern, slots = merge_places(self.rows, self.cols, (shape[1], vector.size))
        data = np.zeros((shape[0], len(pattern.rows)))
        data[self.agents, slots] = self.values
        return [pattern.row_adder @ cp.multiply(stand_in(data), vector[pattern.cols])]


class RivalExpression(Shared):
    """A placeholder for an affine `expression` that contains rivals.

    The columns of `observed` belong to the entries `places` of the vector of shared variables.
    """

    def __init__(self, expression: Expression, own: Layout, stack: Stack) -> None:
        super().__init__(expression.shape)
        self.expression = expression
        rivals = [v for v in expression.variables() if isinstance(v, Rival)]
        matrix, self.offset = coefficients(expression, [*own.variables, *rivals])
        self.own, observed = (
            sp.coo_array(matrix[:, : own.size]),
            sp.coo_array(matrix[:, own.size :]),
        )
        used, cols = np.unique(observed.col, return_inverse=True)
        self.observed = sp.coo_array(
            (observed.data, (observed.row, cols)), (expression.size, len(used))
        )
        entries = [range(stack.size)[stack.entries[rival]] for rival in rivals]
        self.places = np.concatenate(entries)[used]


def coefficients(affine: Expression, variables: Sequence[Expression]) -> tuple[Sparse, Array]:
    """An affine expression's matrix and offset, by rows or by columns, whichever is faster."""
    used = affine.variables()
    if affine.size > len(used):
        found = parts(affine, Layout(variables))
        return sp.csc_array(found.matrix), found.offset
    rows = (weighted_terms(affine, row.reshape(affine.shape)) for row in np.eye(affine.size))
    zeros = {variable: np.zeros(variable.shape) for variable in [*variables, *used]}
    matrix = [np.concatenate([row.get(v, zeros[v]).ravel() for v in variables]) for row in rows]
    return np.array(matrix), Evaluation(zeros)(affine).ravel()


def gathered(agent: Group, stack: Stack) -> list[Any]:
    """The agent's cost and constraints, with a `RivalExpression` for each term in rivals."""
    typed = [agent.cost, *with_bounds(agent)]
    if not any(isinstance(symbol, Rival) for symbol in agent._view.symbols):
        return typed
    own, kinds, done = Layout(agent._variables), {}, {}

    def kind(part: Expression) -> tuple[bool, bool]:
        """Whether it has a rival, and whether it is affine with numbers for its coefficients."""
        if part not in kinds and not part.args:
            is_own = isinstance(part, cp.Constant) or part in own.entries
            kinds[part] = isinstance(part, Rival), is_own or isinstance(part, Rival)
        elif part not in kinds:
            has_rival, is_affine = zip(*map(kind, part.args), strict=True)
            kinds[part] = any(has_rival), all(is_affine) and _is_weighted_sum(part)
        return kinds[part]

    def visit(part: Expression) -> Expression:
        if part not in done:
            done[part] = rewritten(part) if kind(part)[0] else part
        return done[part]

    def rewritten(part: Expression) -> Expression:
        if kind(part)[1]:
            return RivalExpression(part, own, stack)
        joined = [arg for arg in part.args if all(kind(arg))]
        if type(part) is not atoms.ADD or len(joined) < 2:
            return atoms.with_args(part, [visit(arg) for arg in part.args])
        rest = [visit(arg) for arg in part.args if not all(kind(arg))]
        return atoms.ADD([*rest, RivalExpression(atoms.ADD(joined), own, stack)])

    return list(map(visit, typed))


def _is_weighted_sum(part: Expression | Constraint) -> bool:
    return isinstance(part, cp.Expression) and is_weighted_sum(part)


def observed_places(parts: Sequence[Any]) -> list[int]:
    """The entries of the stack that gathered parts use, in the order of their first use."""
    each = (v.places.tolist() for v in shared_variables(parts) if isinstance(v, RivalExpression))
    return list(dict.fromkeys(place for places in each for place in places))


def common_form(
    each: Sequence[RivalExpression], own: Expression, window: Any, stand_in: StandIn
) -> Expression:
    """One expression for all agents, in their variables `own` and their `Window`."""
    cols = []
    for found, places in zip(each, window.places, strict=True):
        order = np.argsort(places, kind="stable")
        cols.append(order[np.searchsorted(places[order], found.places)][found.observed.col])
    observed = AgentEntries.of([found.observed for found in each])._replace(
        cols=np.concatenate(cols)
    )
    shape, offsets = (len(each), each[0].size), np.array([found.offset for found in each])
    terms = observed.times(window, shape, stand_in)
    terms += AgentEntries.of([found.own for found in each]).times(own, shape, stand_in)
    terms += [stand_in(offsets)] if offsets.any() or not terms else []
    return cp.reshape(sum(terms[1:], terms[0]), each[0].shape, order="C")
