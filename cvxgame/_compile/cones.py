"""A group's constraints in conic form, as CVXPY compiles them for Clarabel."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array, Matrices, Sparse, join, spread
from cvxgame._base.sets import Cones, Sets
from cvxgame._compile import graph
from cvxgame._compile.derivatives import Matrix, jacobian
from cvxgame._compile.epigraph import StandIn
from cvxgame._compile.graph import Node, Scope
from cvxgame._model.symbols import Constraint


@dataclass(frozen=True)
class ConeRows:
    """The rows `rhs - matrix @ y` that one constraint puts in one kind of cone."""

    kind: str
    matrix: Matrix
    rhs: Node
    text: str
    states: str | None  # the key of the comparison whose excess these rows are

    @cached_property
    def is_bound(self) -> bool:
        rows = self.matrix.pattern.rows
        return self.kind != "cone" and np.array_equal(rows, np.arange(self.rhs.size))


_Limits = tuple[Array, Array]  # some variables, and a row of their bounds for each agent or for all


@dataclass(frozen=True)
class Argument:
    """A constraint's excess, a piece of that, or a cone's argument, as it enters the rows."""

    states: str  # the constraint's key
    shape: tuple[int, ...]
    columns: Array  # of each entry, in the `coefficients` of the form


@dataclass(frozen=True)
class ConeForm:
    rows: tuple[ConeRows, ...]
    cones: Cones
    size: int
    arguments: tuple[Argument, ...] = ()
    coefficients: Sparse = None  # of those arguments in minus each row
    _fixed: dict[frozenset[str], Matrices] = field(default_factory=dict)  # by what is left out

    def at(self, scope: Scope, without: Collection[str] = ()) -> Sets:
        """The agents' sets, leaving out the linear rows of the constraints in `without`."""
        limits: tuple[list[_Limits], list[_Limits]] = [], []  # from below, and from above
        matrices, rhs = [(Matrices.of(sp.csr_array((0, self.size))), 0, 0)], [np.zeros((1, 0))]
        heights = {"zero": 0, "nonneg": 0, "cone": 0}
        for rows in self.rows:
            if rows.kind != "cone" and rows.text in without:
                continue
            matrix, limit = rows.matrix.at(scope), scope(rows.rhs)
            if rows.is_bound:
                for sign in (1.0, -1.0) if rows.kind == "zero" else (1.0,):
                    _add_limits(*limits, matrix * sign, limit if sign > 0 else -limit)
            else:
                matrices.append((matrix, sum(heights.values()), 0))
                rhs.append(limit)
                heights[rows.kind] += matrix.shape[0]
        lower = _tightest(np.maximum, np.full((1, self.size), -np.inf), limits[0])
        upper = _tightest(np.minimum, np.full((1, self.size), np.inf), limits[1])
        if (stacked := self._fixed.get(frozenset(without))) is None:
            stacked = Matrices.assemble(matrices, (sum(heights.values()), self.size))
            if all(rows.is_bound or rows.matrix.values.is_constant for rows in self.rows):
                self._fixed[frozenset(without)] = stacked
        cones = replace(self.cones, zero=heights["zero"], nonneg=heights["nonneg"])
        return Sets(lower, upper, stacked, join(rhs), cones)

    def with_bound_multipliers(
        self, scope: Scope, z: Array, y: Array, costs: Array, near: Array
    ) -> Array:
        """The multipliers of all `rows`, from the z of those in the sets and the reduced costs.

        A variable's reduced cost goes to the first bound that is `near` it and can balance it.
        """
        found, first, costs = [np.zeros((len(y), 0))], 0, np.array(costs)
        for rows in self.rows:
            if not rows.is_bound:
                found.append(z[:, first : (first := first + rows.rhs.size)])
                continue
            slopes, cols = scope(rows.matrix.values), rows.matrix.pattern.cols
            takes = (slopes != 0) & (costs[:, cols] != 0)
            if rows.kind == "nonneg":
                slack = scope(rows.rhs) - slopes * y[:, cols]
                takes &= (slack <= np.abs(slopes) * near[:, cols]) & (costs[:, cols] * slopes < 0)
            agents, entries = np.nonzero(takes)
            firsts = np.unique(agents * self.size + cols[entries], return_index=True)[1]
            agents, entries = agents[firsts], entries[firsts]
            found.append(np.zeros(takes.shape))
            found[-1][agents, entries] = (-costs[:, cols] / slopes)[agents, entries]
            costs[agents, cols[entries]] = 0.0
        return np.hstack(found)

    def dual_values(self, z: Array, constraint: tuple[str, tuple[int, ...] | None]) -> list[Array]:
        """A constraint's dual variables as CVXPY has them, with a leading axis of agents.

        The constraint is given by its key, and by its shape if it is a comparison. A comparison has
        one, which is the sum over its pieces. A cone has one for each argument.
        """
        name, shape = constraint
        mine = [argument for argument in self.arguments if argument.states == name]
        parts = [(z @ self.coefficients[:, a.columns]).reshape(len(z), *a.shape) for a in mine]
        if shape is None:
            return [-part for part in parts]
        size, total = int(np.prod(shape)), np.zeros((len(z), *shape))
        for part in parts:
            total += part.reshape(len(z), size, -1).sum(axis=2).reshape(total.shape)
        return [total]


class ConicProblem:
    """A group's constraints over placeholder variables, canonicalized by CVXPY.

    `extra` counts the variables that CVXPY adds.
    """

    def __init__(self, constraints: list[Constraint], stand_ins: list[StandIn]) -> None:
        self._stand_ins = stand_ins
        self._cones, self.extra = Cones(), 0
        self._rhs: Array = np.zeros(0)
        if not constraints:
            return
        data = cp.Problem(cp.Minimize(0), constraints).get_problem_data(cp.CLARABEL)[0]
        dims = data["dims"]
        self._cones = Cones(
            dims.zero,
            dims.nonneg,
            tuple(dims.soc),
            tuple(dims.psd),
            dims.exp,
            tuple(map(float, dims.p3d)),
            tuple(tuple(map(float, weights)) for weights in dims.pnd),
        )
        self._matrix, self._rhs = sp.csr_array(data["A"]), data["b"]
        starts = data["param_prob"].var_id_to_col
        self._source = np.full(self._matrix.shape[1], len(stand_ins))
        self._entry = np.zeros(self._matrix.shape[1], dtype=int)
        self._columns: dict[int, Array] = {}  # of each stand-in's entries, in row-major order
        for position, stand_in in enumerate(stand_ins):
            variable = stand_in.variable
            if variable.id in starts:
                cols = slice(starts[variable.id], starts[variable.id] + variable.size)
                self._source[cols] = position
                self._entry[cols] = np.arange(variable.size).reshape(variable.shape).ravel("F")
                self._columns[position] = cols.start + np.argsort(self._entry[cols])
        added = self._source == len(stand_ins)
        self.extra = int(added.sum())
        self._entry[added] = np.arange(self.extra)

    def form(self, y: Node, leaves: Mapping[str, Node], extra: Node) -> ConeForm:
        """The rows in terms of `y`, given where each leaf and CVXPY's own variables lie in it."""
        if not self._rhs.size:
            return ConeForm((), self._cones, y.size)
        nodes = [graph.substitute(stand_in.node, leaves) for stand_in in self._stand_ins] + [extra]
        texts = [stand_in.text for stand_in in self._stand_ins] + [""]
        states = [stand_in.states for stand_in in self._stand_ins] + [None]
        entries = self._matrix.tocoo()
        origin = np.full(len(self._rhs), len(self._stand_ins))
        np.minimum.at(origin, entries.row, self._source[entries.col])
        zero, linear = self._cones.zero, self._cones.linear
        sections = [
            (kind, rows[origin[rows] == source], texts[source], states[source])
            for kind, rows in (("zero", np.arange(zero)), ("nonneg", np.arange(zero, linear)))
            for source in np.unique(origin[rows])
        ]
        if linear < len(self._rhs):
            involved = dict.fromkeys(texts[source] for source in origin[linear:] if texts[source])
            sections.append(("cone", np.arange(linear, len(self._rhs)), ", ".join(involved), None))
        found = []
        for kind, rows, text, stated in sections:
            slack = self._slack(rows, nodes)
            at_zero = graph.substitute(slack, {y.detail: graph.zeros(y.size)})
            found.append(ConeRows(kind, jacobian(slack, y) * -1.0, at_zero, text, stated))
        order = np.concatenate([rows for _, rows, _, _ in sections])
        arguments = tuple(
            Argument(each.states, each.variable.shape, self._columns[position])
            for position, each in enumerate(self._stand_ins)
            if each.states is not None
        )
        return ConeForm(tuple(found), self._cones, y.size, arguments, self._matrix[order])

    def _slack(self, rows: Array, nodes: list[Node]) -> Node:
        entries = self._matrix[rows].tocoo()
        terms = [graph.constant(self._rhs[rows])]
        for source in np.unique(self._source[entries.col]):
            mine = self._source[entries.col] == source
            places = (entries.row[mine], self._entry[entries.col[mine]])
            matrix = sp.csr_array((-entries.data[mine], places), (len(rows), nodes[source].size))
            terms.append(graph.linear(matrix, nodes[source]))
        return graph.add(terms)


def _add_limits(below: list[_Limits], above: list[_Limits], matrix: Matrices, rhs: Array) -> None:
    """The bounds that rows `a * y[col] <= rhs` state."""
    slope, cols = matrix.values, matrix.pattern.cols
    with np.errstate(all="ignore"):
        limit = rhs if (slope == 1).all() else rhs / slope
    if not slope.all():  # 0 <= rhs bounds nothing, or leaves no room at all
        limit = np.where(slope == 0, np.where(rhs < 0, -np.inf, np.inf), limit)
    for limits, is_mine, far in ((above, slope >= 0, np.inf), (below, slope < 0, -np.inf)):
        if is_mine.any():
            limits.append((cols, limit if is_mine.all() else np.where(is_mine, limit, far)))


def _tightest(tighter: np.ufunc, far: Array, limits: list[_Limits]) -> Array:
    """The tightest of the `limits` on each variable.

    Limits that all agents share are applied first, so that the rows for each agent are allocated
    only once.
    """
    bound = far
    if len(limits) == 1 and np.array_equal(limits[0][0], np.arange(far.shape[1])):
        return limits[0][1]  # data need no copy
    for cols, limit in sorted(limits, key=lambda each: len(each[1])):
        if len(limit) > len(bound):
            bound = spread(bound, len(limit)).copy("F")
        if len(cols) and np.array_equal(
            cols, cols[0] + np.arange(len(cols))
        ):  # a view needs no copy
            tighter(part := bound[:, cols[0] : cols[-1] + 1], limit, out=part)
        elif len(np.unique(cols)) == len(cols):
            bound[:, cols] = tighter(bound[:, cols], limit)
        else:
            tighter.at(bound.T, cols, limit.T)
    return bound
