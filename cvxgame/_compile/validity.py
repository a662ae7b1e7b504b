"""Check, with every agent's data, that the terms rewritten to DCP form equal those typed."""

from collections.abc import Sequence

import numpy as np

from cvxgame._base.arrays import ROUNDING, finite, row_largest
from cvxgame._base.errors import ModelError
from cvxgame._base.sets import Cones, Sets
from cvxgame._compile import graph
from cvxgame._compile.batch import AgentBatch, BatchData
from cvxgame._compile.derivatives import jacobian
from cvxgame._compile.intervals import Enclosure, implied_box
from cvxgame._compile.respelling import Assumption
from cvxgame._compile.structure import degree
from cvxgame._compile.translate import Translator, excess
from cvxgame._model import atoms
from cvxgame._model.groups import Group, all_constraints
from cvxgame._problems.expansion import Layout

_AT_ONCE = 200_000  # variables, so that lazy or sparse data take little memory


class Validity:
    """The validity check for one group.

    The `assumed` signs must follow from the group's affine constraints as declared.
    """

    def __init__(self, group: Group, assumed: Sequence[Assumption]) -> None:
        self._assumed = assumed
        if not assumed:
            return
        entries = Layout(group._variables).entries
        x = graph.leaf("y", sum(variable.size for variable in group._variables))
        translate = Translator({v: graph.pick(x, np.r_[at]) for v, at in entries.items()}, False)
        rows = [graph.zeros(0)]
        for constraint in all_constraints(group):
            if type(constraint) in atoms.COMPARISONS and degree(constraint.expr) <= 1:
                found = excess(constraint, translate)
                rows += [found, -found] if type(constraint) in atoms.EQUALITIES else [found]
        self._matrix = jacobian(graph.concatenate(rows), x)
        self._rhs = -graph.substitute(graph.concatenate(rows), {"y": graph.zeros(x.size)})
        self._nodes = [translate(each.expression) for each in assumed]

    def holds(self, batch: BatchData) -> bool:
        """The data must also give the new atoms their curvature, and leave their domains room."""
        for part in batch.split_by_variables(_AT_ONCE):
            agents = AgentBatch(part)
            try:
                lower, upper = agents.sets.lower, agents.sets.upper
                # The atoms' coefficients may hold units that follow y, so they need some point.
                agents.check_signs(agents.at(agents.tightened(np.clip(1.0, lower, upper))))
            except ModelError:
                return False
            if (lower > upper).any() or (self._assumed and not self._has_signs(agents)):
                return False
        return True

    def _has_signs(self, agents: AgentBatch) -> bool:
        matrix, rhs = self._matrix.at(agents.scope), agents.scope(self._rhs)
        box = implied_box(Sets.of_rows(matrix, rhs, Cones(nonneg=matrix.shape[0])), agents.count)
        enclosure = Enclosure(agents.scope, {"y": box})
        size = row_largest(finite(box.low))  # of what may cancel
        for each, node in zip(self._assumed, self._nodes, strict=True):
            low, high = enclosure(node)
            if not (low >= -ROUNDING * size if each.is_everywhere else high > 0).all():
                return False
        return True
