"""Warn where a power's domain, which the modeler did not write, decides the answer.

In CVXPY's cones u**3 and u**1.5 hold u >= 0. Where no cone does, an odd power is a polynomial.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgame._base.arrays import Array, largest, spread
from cvxgame._base.errors import CALLER
from cvxgame._compile.batch import AgentBatch, BatchData
from cvxgame._compile.model import Instance
from cvxgame._compile.structure import implies_bound
from cvxgame._model.substitution import Substitution
from cvxgame._model.symbols import Constraint, Expression
from cvxgame._problems.deviation import solve_deviations
from cvxgame._problems.member import members
from cvxgame._problems.recheck import Claim, Claims, Recheck

_AT_ZERO = 1e-5  # of the base's change over the variables' typical size
_MOST_TRIED = 3  # agents, for each power


def warn_of_implied_bounds(
    instance: Instance, values: Sequence[Array], s: Array, duals: Array, tol: float
) -> None:
    """`values` has the modeler's variables of each batch."""
    for batch, own in zip(instance.batches, values, strict=True):
        for text, base_text, node in batch.program.bases:
            agents = AgentBatch(batch.reading([node]))
            y = agents.padded(np.asarray(own))
            base = spread(agents.at(y, s)(node), len(batch))
            shift = batch.scale * np.linspace(1, 2, y.shape[1])
            near = _AT_ZERO * (largest(agents.at(y + shift, s)(node) - base) or largest(base))
            if (below := np.flatnonzero((base < -near).any(axis=1))).size:
                message = (
                    f"{agents.label(below[0])}: `{text}` has a negative base at the answer. It is "
                    "taken as a polynomial here, while a CVXPY problem would hold the base at zero "
                    "or above. To say that you mean the polynomial, write it as `u * u**2`."
                )
            elif who := _held_back(instance, batch, values, np.abs(base) <= near, s, duals, tol):
                message = (
                    f"{who}: `{text}` implies `{base_text} >= 0`, as in CVXPY, and that bound "
                    "binds. Add it as a constraint if you mean it, or write the base with `cp.abs` "
                    "or `cp.pos`."
                )
            else:
                continue
            warnings.warn(instance.model.in_own_words(message), stacklevel=CALLER + 1)
            return


def _held_back(
    instance: Instance,
    batch: BatchData,
    values: Sequence[Array],
    at_zero: Array,
    s: Array,
    duals: Array,
    tol: float,
) -> str | None:
    """An agent that would gain if the powers were flat below zero."""
    touching = np.flatnonzero(at_zero.any(axis=1))
    if not touching.size or batch.program.y.size == batch.program.own:
        return None
    y = values[batch.group]
    values = [each.as_declared(own) for each, own in zip(instance.batches, values, strict=True)]
    model, own, s = instance.model, values[batch.group], s * instance.aggregate_unit
    group = [*model.groups, model.coupling.agent][batch.group]
    assert group is not None
    tolls = model.coupling.tolls(duals, np.full(len(duals), np.inf))
    recheck = Recheck(model.declaration, Claims(instance.concept, tol, values, s, tolls))
    tried = np.unique(touching[np.linspace(0, len(touching) - 1, _MOST_TRIED).astype(int)])
    for member in members(group, batch.program.name, tried.tolist()):
        lengths = batch.shared["unit"][0] * max(largest(y[member.index]), batch.scale)
        claim = Claim(group, member.label, member.index, own[member.index], lengths, 0.0)
        deviation = recheck.deviation(claim, member, _Unbounded())
        if solve_deviations([deviation])[0] and recheck.gain(claim, deviation):
            return member.label
    return None


class _Unbounded(Substitution):
    def _rebuilt(self, part: Expression | Constraint) -> Any:
        found = super()._rebuilt(part)
        return found.copy([cp.pos(found.args[0])]) if implies_bound(found) else found
