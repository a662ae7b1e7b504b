"""One group's optimality conditions as graphs, for their Jacobians in the parameters."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from cvxgame._compile import graph
from cvxgame._compile.derivatives import Matrix, jacobian
from cvxgame._compile.graph import Node
from cvxgame._compile.program import Program

_known: WeakKeyDictionary[Program, dict[str, "Conditions"]] = WeakKeyDictionary()


class Nodes(NamedTuple):
    """The graphs of one group's optimality conditions.

    Their leaves are y, s, the multipliers `z` and `duals`, and the `externality`.
    """

    stationarity: Node
    slack: Node  # of the own rows
    coupling: Node
    effect: Node
    externality: Node


class Conditions:
    def __init__(self, program: Program, concept: str) -> None:
        rows, y, s = program.form.rows, program.y, program.s
        heights = np.cumsum([0, *(part.rhs.size for part in rows)])
        z, duals = graph.leaf("z", int(heights[-1])), graph.leaf("duals", program.coupling.size)
        gradient_terms = [
            program.marginal(concept == "nash").value,
            program.coupling_matrix.T.times(duals),
        ]
        for part, first, last in zip(rows, heights, heights[1:], strict=False):
            gradient_terms.append(part.matrix.T.times(graph.pick(z, np.arange(first, last))))
        externality = graph.zeros(s.size)
        if concept == "social":
            gradient_terms.append(program.effect_matrix.T.times(graph.leaf("externality", s.size)))
            externality = program.externality[0]
        slack = graph.concatenate([part.rhs - part.matrix.times(y) for part in rows])
        self.nodes = Nodes(
            graph.add(gradient_terms), slack, program.coupling, program.effect, externality
        )
        self._as_written = program.marginal(concept == "nash", as_written=True).value
        self._slopes: dict[str, list[Matrix]] = {}
        self._written_slopes: dict[str, Matrix] = {}

    @staticmethod
    def of(program: Program, concept: str) -> "Conditions":
        known = _known.setdefault(program, {})
        if concept not in known:
            known[concept] = Conditions(program, concept)
        return known[concept]

    def slopes(self, leaf: Node) -> list[Matrix]:
        """The Jacobian of each of the `nodes` in a leaf."""
        if leaf.detail not in self._slopes:
            self._slopes[leaf.detail] = [jacobian(node, leaf) for node in self.nodes]
        return self._slopes[leaf.detail]

    def written_slopes(self, leaf: Node) -> Matrix:
        """The Jacobian in a leaf of the cost's gradient as written, without epigraph variables."""
        if leaf.detail not in self._written_slopes:
            self._written_slopes[leaf.detail] = jacobian(self._as_written, leaf)
        return self._written_slopes[leaf.detail]
