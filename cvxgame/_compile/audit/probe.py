"""Evaluate one agent at chosen points, both through the compiler and through CVXPY."""

from collections.abc import Callable
from typing import NoReturn

import cvxpy as cp
import numpy as np

from cvxgame._base.arrays import Array, largest
from cvxgame._base.errors import ModelError
from cvxgame._compile.batch import AgentBatch
from cvxgame._compile.graph import Scope
from cvxgame._compile.lowering import Lowered
from cvxgame._compile.translate import Translator, key
from cvxgame._model import atoms
from cvxgame._model.groups import Group
from cvxgame._model.symbols import Constraint, Expression
from cvxgame._problems.evaluation import Evaluation, Point
from cvxgame._problems.member import Member
from cvxgame._problems.parameters import Freezer

SAME = 1e-9  # relative, of two values; and the noise with which cancellation is exposed
_FAR_OUTSIDE = 1e-3  # of a constraint's sides: more than a conic solver's error
FAULT = "This is a fault in cvxgame, so nothing was solved. Please report it"


class Probe:
    """Compares the compiler's values with CVXPY's for one agent. `agent` is a batch of one."""

    def __init__(
        self, group: Group, lowered: Lowered, agent: AgentBatch, random: np.random.Generator
    ) -> None:
        self.group, self.lowered, self.program = group, lowered, agent.program
        self.data, self.scale, self.random = agent.scope, agent.scales.item(), random
        self.batch, self.view, wiring = agent.batch, group._view, agent.program.wiring
        self._units = wiring.factors * self.data.leaves["aggregate_unit"][0]
        self.weight = self.data.leaves["weight"].item()
        self.freeze = Freezer()
        rows = {parameter: self.data.leaves[key(parameter)] for parameter in group._data}
        self._member = Member(group, self.program.name, agent.batch.indices[0], rows)

    def own(self, part: Expression | Constraint) -> Expression:
        """The agent's copy of an expression, with numbers for all its parameters."""
        return self.freeze(self._member(part))

    def draw(self, multiple: float, is_mixed: bool) -> tuple[Array, Array]:
        """Variables and an aggregate at that multiple of their typical size."""
        program, y = self.program, np.zeros(self.program.y.size)

        def numbers(count: int) -> Array:
            signs = (-1.0) ** np.arange(count) if is_mixed else 1.0
            return np.asarray(multiple * self.scale * signs * self.random.uniform(0.3, 1.7, count))

        for variable, slot in zip(self.lowered.variables, program.slots, strict=True):
            value = numbers(variable.size).reshape(variable.shape)
            if variable.ndim == 2 and variable.size > 1 and variable.is_symmetric():
                value = value @ value.T / (multiple * self.scale) if multiple > 0 else value
            y[slot.entries] = value.ravel()
        return y, program.wiring.together * numbers(program.s.size)

    def at(self, y: Array, s: Array) -> tuple[Scope, Evaluation]:
        """The compiled view of a point, with each bound at its atom's value, and CVXPY's."""
        own = self.program.own  # as the modeler's numbers hold them, beside a large origin
        y = np.r_[self.batch.as_scaled(self.batch.as_declared(y[None, :own]))[0], y[own:]]
        tight = self.data.at(y=y[None], s=s[None])(self.program.tightened)
        return self.data.at(y=tight, s=s[None]), Evaluation(self.point(y, s))

    def point(self, y: Array, s: Array) -> Point:
        pairs = zip(self.lowered.variables, self.program.slots, strict=True)
        values = self.batch.as_declared(y[None, : self.program.own])[0]
        point = {variable: values[slot.entries].reshape(slot.shape) for variable, slot in pairs}
        return point | self.view.split(self.as_declared(s))

    def as_declared(self, s: Array) -> Array:
        """The entries of the group's view."""
        return np.asarray((s * self._units)[self.program.wiring.slots])

    def counted_effect(self, at: Evaluation) -> Array:
        """The effect on s that the agent counts under Nash, by CVXPY."""
        found, slots, view = np.zeros(len(self._units)), self.program.wiring.slots, self.view
        for symbol, term in view.terms.items():
            share = self._member.conduct(symbol) * view.shares[symbol]
            found[slots[view.entries[symbol]]] = share * at(self.own(term)).ravel()
        return np.asarray(found / self._units)

    def compare(
        self,
        what: str,
        part: Expression | Constraint,
        compiled: Array,
        at: Evaluation,
        summary: Callable[[Array], Array] = np.ravel,
    ) -> None:
        mine = self.own(part)

        def read(other: Evaluation) -> Array:
            is_constraint = isinstance(mine, cp.Constraint)
            return np.ravel(summary(other.excess(mine) if is_constraint else other(mine)))

        if differ(np.ravel(summary(compiled)), read(at), lambda: at.noise(read, SAME)):
            self.refuse(what, part, at)

    def refuse(
        self, what: str, part: Expression | Constraint, at: Evaluation | None = None
    ) -> NoReturn:
        say = self.group._describe
        culprit = None if at is None else self._innermost(part, at)
        where = "" if culprit is None or culprit is part else f", in `{say(culprit)}`"
        raise ModelError(
            f"{self._member.label}: cvxgame's compiler and CVXPY disagree on {what} "
            f"`{say(part)}`{where}. {FAULT}; meanwhile write that term with other atoms, or use "
            "`response_problem`."
        )

    def _innermost(self, part: Expression | Constraint, at: Evaluation) -> Expression | None:
        """The smallest expression in the part that is translated wrongly, if one is."""
        leaves = {key(variable): at(variable).reshape(1, -1) for variable in part.variables()}
        scope, translate = self.data.at(**leaves), Translator(guards=False)
        inner = [n for n in atoms.nodes(part) if n.args and isinstance(n, cp.Expression)]
        for node in reversed(inner):
            if differ(scope(translate(node))[0], at(self.own(node)).ravel(), lambda: 0.0):
                return node
        return None


def differ(compiled: Array, wanted: Array, noise: Callable[[], Array | float]) -> bool:
    """Whether the values differ where CVXPY's is finite.

    `noise` is expensive, so it is called last.
    """
    if compiled.shape != wanted.shape:
        return True
    gap = np.where(np.isfinite(wanted), np.abs(compiled - wanted) - SAME * np.abs(wanted), 0.0)
    return not (gap <= 0).all() and not (gap <= np.ravel(noise())).all()


def is_far_outside(rule: Constraint, at: Evaluation, reach: float = 0.0) -> bool:
    sides = max(largest(at(arg)) for arg in rule.args)
    return bool((at.violation(rule) > _FAR_OUTSIDE * max(sides, reach)).any())
