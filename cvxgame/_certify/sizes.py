"""The scales against which errors are judged, so that the verdict does not depend on units.

All of them follow from the game and the strategies. A hint never widens a tolerance.
"""

from collections.abc import Sequence

import numpy as np

from cvxgame._base.arrays import (
    LAST_DIGITS,
    Array,
    Matrices,
    finite,
    join,
    row_dot,
    row_largest,
    spread,
)
from cvxgame._base.settings import RESIDUAL
from cvxgame._certify.columns import Columns
from cvxgame._compile import graph
from cvxgame._compile.batch import OF_STOCK, AgentBatch
from cvxgame._compile.graph import Scope
from cvxgame._compile.program import Program

IDLE = 1e-2  # what no agent uses has this share of the size that their lengths would give it
_LONG, _SHORT = 0.3, 0.01  # secants, of a length: a cost may be undefined at the first's end
_LEVEL = 1e-2  # the weight of the marginal cost itself, which is all that a linear cost has
# That term is at most this multiple of the marginal cost's change, so that an error of a thousandth
# shows; but keeps this share, at which the default `tol` asks for a marginal cost's 13th digit.
_MOST_LEVEL, _LEAST_LEVEL = 1e2, 1e-6
_MAX_SCALE_RATIO = 1e3  # by which a cost scale may be raised: an error of 1% still shows
_OF_OWN_SCALE = 10.0  # a variable's length is at most this multiple of its own scale
_SMALLEST = 0.1  # an idle agent is judged as one of this share of the typical size
_ONE = np.ones((1, 1))


def least_lengths(sizes: Sequence[Array], scales: Sequence[float]) -> list[float]:
    """The least length for each group, from its agents' sizes and its declared scale."""
    real = [s[s > RESIDUAL.negligible * scale] for s, scale in zip(sizes, scales, strict=True)]
    if not any(found.size for found in real):
        return [_SMALLEST * scale for scale in scales]
    game = float(np.median(np.concatenate(real)))
    groups = [float(np.median(found)) if found.size else 0.0 for found in real]
    return [_SMALLEST * min(game, max(pair)) for pair in zip(groups, scales, strict=True)]


def reach_of(matrix: Matrices, lengths: Array) -> Array:
    """The most that each row changes if every variable moves by its length."""
    return (
        matrix.row_norms() * lengths if lengths.shape[1] == 1 else matrix.magnitudes.times(lengths)
    )


def agent_lengths(agents: AgentBatch, y: Array, length: Array, private: float = 1.0) -> Array:
    """For each entry of y, its agent's `length`. A private variable has at least that share of it.

    The result is one column if it is the same for all entries.
    """
    program = agents.program
    if program.is_its_strategy:
        return np.maximum(length, row_largest(y))
    lengths = np.maximum(np.abs(y), agents.scales)
    strategic = np.zeros(program.y.size, dtype=bool)
    strategic[program.strategy_matrix.pattern.cols] = True
    for slot in program.slots:
        least = np.maximum(row_largest(y[:, slot.entries]), private * length)
        lengths[:, slot.entries] = np.where(strategic[slot.entries], length, least)
    leaves, own = agents.scope.leaves, lengths[:, : program.own]
    np.maximum(own, OF_STOCK * np.abs(leaves["origin"] / leaves["unit"]), out=own)
    return np.asarray(lengths)


class MarginalCost:
    """The agents' cost gradients as declared, and their change when y or the aggregate moves.

    An error in the strategies shows as such a change, so errors are measured against it. The
    changes are secants, which stay finite where derivatives do not.
    """

    def __init__(
        self, agents: AgentBatch, y: Array, s: Array, s_size: Array, strategic: bool
    ) -> None:
        self._agents, self._y, self._s = agents, y, s
        self._marginal = agents.program.marginal(strategic, as_written=True)
        self.scope = agents.at(y, s)
        self.here = self.scope(self._marginal.value)
        random = np.random.default_rng(0)
        self._own_move = random.uniform(0.5, 1.5, (1, y.shape[1]))
        self._shared_move = random.uniform(0.5, 1.5, len(s)) * s_size

    def own_lengths(self, lengths: Array) -> Array:
        """The agents' `lengths`, shortened for each variable whose own scale is far smaller.

        That scale is the variable's value or its extent: the least of the width of its bounds, the
        value at which it alone would fill its rows, and the move that would undo its marginal cost.
        Zero has no scale, so none is taken to be below one of the modeler's units, unless all the
        entries of a variable have narrower bounds.
        """
        agents, sets, program = self._agents, self._agents.sets, self._agents.program
        own, leaves = slice(program.own), agents.scope.leaves
        widths, is_any_short = sets.upper - sets.lower, False
        floors = []
        for slot in program.slots:
            length = lengths[:, slot.entries] if lengths.shape[1] > 1 else lengths
            widest = widths[:, slot.entries].max(axis=1, keepdims=True)
            widest = np.maximum(widest, RESIDUAL.negligible * length[:, :1])
            floors.append(np.fmin(1 / leaves["unit"][:, slot.entries][:, :1], widest))
            is_any_short |= bool((_OF_OWN_SCALE * floors[-1] < length).any())
        if not is_any_short:
            return lengths

        sizes = [slot.entries.stop - slot.entries.start for slot in program.slots]
        least = np.repeat(join(floors), sizes, axis=1)
        limits = np.abs(sets.rhs) * (np.arange(sets.rhs.shape[1]) < sets.cones.linear)
        rows = sets.matrix.T.magnitudes
        counts = Matrices(rows.pattern, np.sign(rows.values)).times((limits > 0) * 1.0)
        filling = counts / rows.times(1 / np.where(limits > 0, limits, np.inf))
        curvature = np.abs(self._marginal.in_own.at(self.scope).diagonal())
        undoing = (np.abs(self.here) + self._change("s", self._shared_move, Columns())) / curvature
        extent = np.fmin(np.fmin(widths, filling), undoing)
        scale = np.maximum(np.maximum(np.abs(self._y), extent)[:, own], least)
        scale = np.maximum(
            _OF_OWN_SCALE * scale, OF_STOCK * np.abs(leaves["origin"] / leaves["unit"])
        )
        if not (is_short := scale < lengths[:, own]).any():
            return lengths
        found = lengths * np.ones(self._y.shape)
        np.copyto(found[:, own], scale, where=is_short)
        return found

    def cost_scales(self, lengths: Array, columns: Columns) -> tuple[Array, Array]:
        """The cost scale and the gradient scale of each of the user's variables.

        A cost scale is the change in cost when the variable moves by its length.

        The second array is the part that is not the variable's own curvature.
        """
        in_own = self._change("y", self._own_move, columns, lengths)
        in_aggregate, lengths = self._change("s", self._shared_move, columns), columns.pick(lengths)
        level, change = _LEVEL * finite(np.abs(columns.pick(self.here))), in_own + in_aggregate
        if change.any():  # a charge on every choice must not hide the differences between them
            most = _MOST_LEVEL * row_largest(change)
            if (row_largest(level) > most).any():
                most = np.maximum(most, _LEAST_LEVEL * level)
                level = np.where(change > 0, np.minimum(level, most), level)
        gradient_scales = spread((level + in_aggregate) * lengths, self._agents.count)
        own = self._agents.program.own
        return (gradient_scales + in_own * lengths)[:, :own], gradient_scales[:, :own]

    def _change(self, leaf: str, move: Array, columns: Columns, lengths: Array = _ONE) -> Array:
        """The change in the gradient, in `columns`, when y or s moves by `move` lengths."""
        agents, s, node, program = self._agents, self._s, self._marginal.value, self._agents.program
        if leaf not in node.inputs:
            return np.zeros(1)
        slopes = self._marginal.in_own if leaf == "y" else self._marginal.in_aggregate
        is_affine = leaf not in slopes.values.inputs and program.y.size == program.own
        if is_affine and not graph.has_switch(node, leaf):  # then the Jacobian gives every secant
            move = move if leaf == "y" else agents.in_aggregate.pick(move)
            move, factor = (move, lengths) if lengths.shape[1] == 1 else (move * lengths, 1.0)
            return np.asarray(
                finite(np.abs(columns.pick(slopes.at(self.scope).times(move)))) * factor
            )

        y, marginal = columns.pick(self._y), columns.evaluator(agents, node, self._y)
        here = self.here if columns.index is None else marginal(y, s)
        move = columns.pick(move) * columns.pick(lengths) if leaf == "y" else move

        def secant(step: float) -> Array:
            ends = (y + step * move, s) if leaf == "y" else (y, s + step * move)
            return np.asarray(np.abs((marginal(*ends) - here) / step))

        change = np.fmin(secant(_LONG), secant(_SHORT))
        if not np.isfinite(change).all():  # at the end of the domain, look back
            change = np.where(np.isfinite(change), change, secant(-_SHORT))
        return finite(change)


def kept_curvature(program: Program, scope: Scope, lengths: Array) -> Array:
    """The cost's curvature in the epigraph variables that enter it as plain squares.

    Without it, a linearized Huber cost would have a flat ray.
    """
    hessian = program.marginal(False).in_own
    rows, cols = hessian.pattern.rows, hessian.pattern.cols
    plain = np.full(program.y.size, "y" not in hessian.values.inputs)
    plain[rows[rows != cols]] = False
    curvature = finite(hessian.at(scope).diagonal()).clip(0.0) * plain * lengths**2
    return np.asarray(curvature[:, program.own :])


def judged_cost_scales(
    cost_scales: Array, gradient_scales: Array, y: Array, lengths: Array, shares: Array
) -> tuple[Array, Array]:
    """Each agent's typical cost scale, and each variable's cost scale raised toward it.

    An expensive option left unused adds nothing. Nor may one strongly curved variable excuse the
    others' errors: curvature counts up to a multiple of the `gradient_scales` that act, and of each
    other curvature. A variable with a short length is raised only to its entry of `shares` times
    that.
    """
    use, most = (np.abs(y) / lengths)[:, : cost_scales.shape[1]], row_largest(cost_scales)
    mean = (row_dot(cost_scales, use) / np.maximum(use.sum(axis=1), 1.0))[:, None]
    mean = np.maximum(mean, RESIDUAL.negligible * most)
    typical = np.minimum(
        mean, np.maximum(_MAX_SCALE_RATIO * row_largest(gradient_scales), LAST_DIGITS * most)
    )
    if (cost_scales >= mean / _MAX_SCALE_RATIO).all():
        return typical, np.maximum(cost_scales, shares * mean)
    least = np.where(
        cost_scales > 2 * gradient_scales, np.minimum(mean, _MAX_SCALE_RATIO * cost_scales), typical
    )
    return typical, np.maximum(cost_scales, shares * np.where(cost_scales > 0, least, mean))
