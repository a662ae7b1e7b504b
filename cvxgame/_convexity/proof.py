"""Proofs that an agent's cost is convex in its own variables. See docs/verification.md.

Convex atoms have become cones. The rest of the cost is convex if, wherever the agent can go, it has
no jump, a positive semidefinite Hessian between its kinks, and only convex kinks. The kink of a
maximum or of an absolute value is convex if the cost does not decrease as that atom rises.

Interval arithmetic encloses the Hessian over a box. Every matrix in that enclosure is semidefinite
if this one is: the lower ends on the diagonal less the radii of their rows, and the midpoints
elsewhere. A constant Hessian has no radii.
"""

from collections.abc import Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxgame._base.arrays import ROUNDING, Array, Matrices, rows_of, spread
from cvxgame._base.sets import Sets
from cvxgame._compile import graph
from cvxgame._compile.batch import AgentBatch
from cvxgame._compile.derivatives import Matrix, adjoints
from cvxgame._compile.graph import Node
from cvxgame._compile.intervals import Enclosure, Interval, has_kinks, implied_box, lacks_slopes
from cvxgame._convexity.rows import row_hessians
from cvxgame._convexity.surroundings import Surroundings
from cvxgame._convexity.tangents import curves_down_within
from cvxgame._model.groups import Group, dependent_constraints
from cvxgame._model.substitution import Substitution
from cvxgame._solvers.convexity import curves_down

# Where a box is cut, as shares of its sides: evenly, and finely toward both ends.
_ENDS = 0.7 ** np.arange(10, 40)
_CUTS = np.unique(np.r_[np.linspace(0, 1, 33), _ENDS, 1 - _ENDS])


def follows_dcp(group: Group, concept: str) -> bool:
    """Whether CVXPY's rules show the agent's problem to be convex, with what it takes as given."""
    moved = {"social": group._view.symbols, "nash": group._view.terms}.get(concept, ())
    given = Substitution({s: cp.Parameter(s.shape) for s in set(group._heard).difference(moved)})
    rules = dependent_constraints(group)
    is_convex = group.cost.is_convex() or given(group.cost).is_convex()
    return bool(is_convex) and all(rule.is_dcp() or given(rule).is_dcp() for rule in rules)


def is_constant(terms: Sequence[Matrix]) -> bool:
    return all(term.values.inputs.isdisjoint({"y", "s"}) for term in terms)


def proved(
    agents: AgentBatch, concept: str, y: Array, around: Surroundings, budget: float
) -> Array:
    """For each agent, whether its problem is proved convex, with the others where they are."""
    program, is_strategic = agents.program, concept == "nash" and agents.program.adds
    leaves = [program.y, program.s][: 1 + is_strategic]
    cost = _Function(
        program.smooth, program.hessian_terms(concept), _kinks_in(program.smooth, leaves)
    )
    found = _is_convex(_Proof(agents, is_strategic, cost, y, around.s), agents.sets, around, budget)
    if not program.dependent.size:
        return found
    # Rows may share an atom, so any kink that an agent can cross counts as concave. The sets are
    # made anew, as the rows' own tangents may have cut them.
    agents, excess = AgentBatch(agents.batch), program.dependent.excess
    kinks = [(side, graph.constant(-1.0)) for side, _ in _kinks_in(graph.total(excess), leaves)]
    rows = _Function(excess, row_hessians(program, is_strategic), kinks)
    return found & _is_convex(_Proof(agents, is_strategic, rows, y, around.s), None, around, budget)


class _Function(NamedTuple):
    node: Node
    hessian: Sequence[Matrix]  # its terms
    kinks: list[tuple[Node, Node]]  # see `_kinks_in`


def _is_convex(proof: "_Proof", within: Sets | None, around: Surroundings, budget: float) -> Array:
    """If the sets `within` are given, only the moves that keep their equalities count.

    One box around all agents is tried first, then each agent's own, and then parts of that. The
    last two are left out if they would take more than `budget` entries.
    """
    agents, y = proof.agents, proof.y
    if proof.is_hopeless:
        return np.zeros(agents.count, dtype=bool)
    own = Interval(agents.sets.lower, agents.sets.upper)
    if proof.is_flat:
        return spread(proof.curves_up(proof.enclosure(own, slice(None)), within), agents.count)
    hull = proof.hull(own)
    if proof.has_convex_kinks(hull).all() and proof.curves_up(hull).all():
        return np.ones(agents.count, dtype=bool)
    if (entries := agents.count * proof.width) > budget:
        return np.zeros(agents.count, dtype=bool)

    box = implied_box(around.with_room(agents, y), agents.count)
    each = proof.enclosure(box, slice(None))
    may_hold = spread(proof.has_convex_kinks(each), agents.count)
    found = may_hold & proof.curves_up(each, within)
    rest = np.flatnonzero(may_hold & ~found)
    if rest.size and proof.is_separable and entries * len(_CUTS) <= budget:
        # Each variable's curvature depends on that variable alone, so all are cut at once.
        low, high = (end[rest] for end in box)
        cuts = low + _CUTS[:, None, None] * (high - low)
        cuts = np.where(np.isfinite(high - low), cuts, np.nan)
        cells = (np.where(np.isnan(c), end, c) for c, end in ((cuts[:-1], low), (cuts[1:], high)))
        box = Interval(*(cell.reshape(-1, y.shape[1]) for cell in cells))
        in_cells = proof.curves_up(proof.enclosure(box, np.tile(rest, len(_CUTS) - 1)))
        found[rest] = spread(in_cells, len(box.low)).reshape(-1, len(rest)).all(axis=0)
    return np.asarray(found)


class _Proof:
    def __init__(
        self, agents: AgentBatch, is_strategic: bool, function: _Function, y: Array, s: Array
    ) -> None:
        program = agents.program
        self.agents, self.y, self._s = agents, y, agents.in_aggregate.pick(s)
        self._is_strategic, (self._node, self._terms, self._kinks) = is_strategic, function
        moving = {"y", "s"} if is_strategic else {"y"}
        self.is_hopeless = lacks_slopes(self._node, moving)
        self.is_flat = not self._kinks and all(
            moving.isdisjoint(t.values.inputs) for t in self._terms
        )
        self.is_separable = all(term.pattern.is_diagonal for term in self._terms)
        self.width = max(program.y.size, *(term.values.size for term in self._terms))

    def enclosure(self, box: Interval, who: Array | slice) -> Enclosure:
        """Interval bounds for the agents `who`, each over its own row of the box."""
        data, y, s = self.agents.scope_of(who), self.y[who], rows_of(self._s, who)
        home = data.at(y=y, s=s)
        if self.is_flat:
            return Enclosure(home, {})
        boxes = {"y": box}
        if self._is_strategic:
            boxes["s"] = self._reached(Enclosure(data, {"move": _less(box, y, y)}), Interval(s, s))
        return Enclosure(home, boxes, keeps_sides=True)

    def hull(self, box: Interval) -> Enclosure:
        """Interval bounds for all agents at once, over the hull of their data and their points."""
        agents, y, s = self.agents, _hull(self.y), _hull(self._s)
        read, leaves = (
            self._node.inputs | agents.program.counted_matrix.values.inputs,
            agents.scope.leaves,
        )
        data = {
            name: _hull(rows) for name, rows in leaves.items() if len(rows) > 1 and name in read
        }
        box = Interval(box.low.min(axis=0, keepdims=True), box.high.max(axis=0, keepdims=True))
        if self._is_strategic:
            s = self._reached(Enclosure(agents.scope, {**data, "move": _less(box, *y)}), s)
        home = agents.at(self.y, self._s)
        boxes = {**data, "y": box, "s": s}
        return Enclosure(home, boxes, keeps_sides=True)

    def has_convex_kinks(self, enclosure: Enclosure) -> Array:
        """Whether each box is free of jumps and of kinks that may be concave."""
        found = np.ones(1, dtype=bool)
        for side, weight in self._kinks:
            low, high = enclosure(side)
            found = found & ((low == high) | (enclosure(weight).low >= 0)).all(axis=1)
        return found

    def curves_up(self, enclosure: Enclosure, sets: Sets | None = None) -> Array:
        """Given the agents' `sets`, only the moves that keep their equalities count."""
        terms, is_known = [], np.ones(1, dtype=bool)
        for term in self._terms:
            low, high = np.broadcast_arrays(*enclosure(term.values))
            is_diagonal = term.pattern.rows == term.pattern.cols
            values = np.where(is_diagonal | (low == high), low, (low + high) / 2)
            radii = Matrices(term.pattern, np.where(is_diagonal, 0.0, (high - low) / 2))
            terms.append(Matrices(term.pattern, values))
            if radii.values.any():
                spans = (radii.row_norms() + radii.T.row_norms()) / 2
                terms.append(Matrices.from_diagonal(-spans))
            is_known = is_known & np.isfinite(values + radii.values).all(axis=1)
        found = curves_down(terms) if sets is None else curves_down_within(terms, sets)
        return np.asarray(is_known & ~found)

    def _reached(self, moves: Enclosure, s: Interval) -> Interval:
        """The aggregate after those moves. An agent who is alone on an entry takes it to zero."""
        program = self.agents.program
        ends = s.plus(moves(program.counted_matrix.times(graph.leaf("move", program.y.size))))
        return Interval(*(np.where(abs(end) <= ROUNDING * s.magnitude, 0.0, end) for end in ends))


def _kinks_in(cost: Node, leaves: Sequence[Node]) -> list[tuple[Node, Node]]:
    """For each kink or jump, a step function that tells its sides apart, and its weight.

    The weight is the cost's derivative in the atom. That of a jump is -1, as it is never convex.
    """
    found: list[tuple[Node, Node]] = []
    if not has_kinks(cost, {leaf.detail for leaf in leaves}):
        return found
    for node, weight in {n: w for leaf in leaves for n, w in adjoints(cost, leaf)}.items():
        if node.op == "greatest":
            runs = np.arange(node.args[0].size) // node.detail.run
            found.append((graph.winners(node.args[0], node.detail), graph.pick(weight, runs)))
        elif node.op == "function" and node.detail == "abs":
            found.append((graph.apply("sign", node.args[0]), weight))
        elif node.op == "function" and node.detail == "sign":
            found.append((node, graph.constant(-1.0)))
    return found


def _hull(rows: Array) -> Interval:
    return Interval(rows.min(axis=0, keepdims=True), rows.max(axis=0, keepdims=True))


def _less(box: Interval, least: Array, most: Array) -> Interval:
    return Interval(box.low - most, box.high - least)
