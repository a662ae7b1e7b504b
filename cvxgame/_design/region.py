"""The values that a leader may give its parameters, as a flat vector."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgame._agents.best_response import project
from cvxgame._base.arrays import Array
from cvxgame._base.errors import InfeasibleError, ModelError
from cvxgame._compile.batch import AgentBatch
from cvxgame._compile.derivatives import jacobian
from cvxgame._compile.graph import Scope
from cvxgame._compile.model import Model
from cvxgame._model import internals
from cvxgame._model.declaration import Declaration
from cvxgame._model.describe import Describer
from cvxgame._model.groups import Agent
from cvxgame._model.substitution import Substitution
from cvxgame._model.symbols import Constraint, Expression
from cvxgame._problems.expansion import Layout

_LEADER = "the leader"
_ATTRIBUTES = ("nonneg", "nonpos", "pos", "neg", "bounds", "symmetric", "diag", "PSD", "NSD")
_INSIDE = 1e-9  # relative: a violation that is rounding


class Region:
    """The feasible set of the leader's parameters, compiled as an agent's set.

    Its y has the parameters, and then the variables for polyhedral atoms.
    """

    def __init__(
        self, over: Sequence[Expression], constraints: Sequence[Constraint], say: Describer
    ) -> None:
        self.layout, swaps = Layout(over), {}
        for parameter in over:
            if parameter.attributes["integer"] or parameter.attributes["boolean"]:
                raise ModelError(f"`{say(parameter)}` is an integer. A design takes real numbers.")
            attributes = {name: parameter.attributes[name] for name in _ATTRIBUTES}
            swaps[parameter] = cp.Variable(parameter.shape, say(parameter), **attributes)
        for constraint in constraints:
            if swaps.keys().isdisjoint(constraint.parameters()):
                raise ModelError(
                    f"The constraint `{say(constraint)}` holds no outcome and no parameter of "
                    "`over`, so the design cannot change it. Leave it out, or add its parameter."
                )
        rules, strategy = (
            list(map(Substitution(swaps), constraints)),
            Layout(list(swaps.values())).vector,
        )
        self._model = Model(Declaration([Agent(strategy, 0.0, rules, _LEADER)]))
        self._whole = AgentBatch(self._model.instance("wardrop", rescales=False).batches[0])
        is_flat = [isinstance(r, internals.Inequality) and r.expr.is_pwl() for r in rules]
        is_flat = [
            flat or type(r) is internals.Equality for flat, r in zip(is_flat, rules, strict=True)
        ]
        self._flat = self._whole
        if not self._whole.sets.cones.is_polyhedral:
            plain = [rule for rule, flat in zip(rules, is_flat, strict=True) if flat]
            model = Model(Declaration([Agent(strategy, 0.0, plain, _LEADER)]))
            self._flat = AgentBatch(model.instance("wardrop", rescales=False).batches[0])
        self.size, sets = self.layout.size, self._flat.sets
        self.lower, self.upper = sets.lower[0], sets.upper[0]

    def values(self, point: Array) -> dict[Expression, Array]:
        return {p: point[at].reshape(p.shape).copy() for p, at in self.layout.entries.items()}

    def nearest(self, point: Array) -> Array:
        if self.holds(point):
            return point
        try:
            return project(self._model, _LEADER, point, None, None)
        except InfeasibleError as error:
            conflict = str(error).split(": ", 1)[-1]
            raise InfeasibleError(f"No parameters meet the constraints: {conflict}") from None

    def holds(self, point: Array) -> bool:
        scope, allowed = self._at(point), _INSIDE * (np.abs(point).max() or 1.0)
        return all(
            ((np.abs(scope(node)) if is_equality else scope(node)) <= allowed).all()
            for _, node, is_equality in self._whole.program.excesses
        )

    def lifted(self, point: Array) -> Array:
        return np.asarray(np.nan_to_num(self._flat.lifted(point[None])[0]))

    def constraints(self, units: Array) -> list[dict[str, Any]]:
        """For SLSQP, in y over those units."""
        sets, found, program = self._flat.sets, [], self._whole.program
        matrix, rhs = sets.matrix.dense()[0] * units, sets.rhs[0]
        for kind, rows in (("eq", sets.cones.kinds == 0), ("ineq", sets.cones.kinds == 1)):
            if (rows := rows & np.isfinite(rhs) & matrix.any(axis=1)).any():
                norms = np.abs(matrix[rows]).max(axis=1)
                a, b = matrix[rows] / norms[:, None], rhs[rows] / norms
                found.append(
                    {"type": kind, "fun": lambda u, a=a, b=b: b - a @ u, "jac": lambda _, a=a: -a}
                )
        if self._flat is self._whole:
            return found
        curved = [node for _, node, is_equality in program.excesses if not is_equality]

        def room(u: Array) -> Array:
            scope = self._at((u * units)[: self.size])
            excess: Array = np.concatenate([scope(node)[0] for node in curved])
            return np.where(np.isfinite(excess), -excess, -np.sign(np.nan_to_num(excess, nan=1.0)))

        matrices = [jacobian(node, program.y) for node in curved]

        def slopes(u: Array) -> Array:
            scope = self._at((u * units)[: self.size])
            own = np.vstack([matrix.at(scope).dense()[0, :, : self.size] for matrix in matrices])
            return np.asarray(
                -np.pad(np.nan_to_num(own), [(0, 0), (0, len(u) - self.size)]) * units
            )

        return [*found, {"type": "ineq", "fun": room, "jac": slopes}]

    def _at(self, point: Array) -> Scope:
        return self._whole.at(self._whole.padded(point[None]))
