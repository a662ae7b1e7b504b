"""The sizes against which errors are judged, so that no unit matters.

All of them follow from the game and the strategies. A hint never widens a tolerance.
"""

from collections.abc import Sequence

import numpy as np

from cvxgame._base.arrays import LAST_DIGITS, Array, finite, row_dot, row_largest, spread
from cvxgame._base.settings import RESIDUAL
from cvxgame._compile.batch import OF_STOCK, AgentBatch
from cvxgame._compile.graph import Scope
from cvxgame._compile.program import Program

IDLE = 1e-2  # what no agent uses has this share of the size that their lengths would give it
_LONG, _SHORT = 0.3, 0.01  # secants, of a length: a cost may be undefined at the first's end
_LEVEL = 1e-2  # the weight of the marginal cost itself, which is all that a linear cost has
# That term is at most this multiple of the marginal cost's change, so that an error of a thousandth
# shows; but keeps this share, at which the default `tol` asks for a marginal cost's 13th digit.
_MOST_LEVEL, _LEAST_LEVEL = 1e2, 1e-6
_STIFF = 1e3  # by which a stake may be raised: an error of a hundredth still shows
_SMALLEST = 0.1  # an idle agent is judged as one of this share of the typical size


def least_lengths(sizes: Sequence[Array], scales: Sequence[float]) -> list[float]:
    """For each group, from its agents' sizes and the scale that its declaration suggests."""
    real = [s[s > RESIDUAL.negligible * scale] for s, scale in zip(sizes, scales, strict=True)]
    if not any(found.size for found in real):
        return [_SMALLEST * scale for scale in scales]
    game = float(np.median(np.concatenate(real)))
    groups = [float(np.median(found)) if found.size else 0.0 for found in real]
    return [_SMALLEST * min(game, max(pair)) for pair in zip(groups, scales, strict=True)]


def variable_lengths(agents: AgentBatch, y: Array, length: Array, private: float = 1.0) -> Array:
    """A length for each entry of y. Private variables have at least `private` times `length`."""
    program = agents.program
    if len(program.slots) == 1 and program.y.size == program.strategy.size == program.own:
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


def stakes(
    agents: AgentBatch,
    y: Array,
    lengths: Array,
    s: Array,
    s_size: Array,
    strategic: bool,
) -> tuple[Array, Array]:
    """For each of the modeler's variables, the cost that rides on moving it by its length.

    An error in the strategies shows as a change in the marginal cost, so that is the yardstick:
    its change when the agent or the aggregate moves. Secants stay finite where slopes do not.
    The second array is the part that is not the variable's own curvature.
    """
    program = agents.program
    node = program.marginal(strategic, as_written=True).value
    here = agents.at(y, s)(node)
    random = np.random.default_rng(0)
    own_move = random.uniform(0.5, 1.5, (1, y.shape[1]))
    shared_move = random.uniform(0.5, 1.5, len(s)) * s_size
    parts = {"y": np.zeros(1), "s": np.zeros(1)}

    def secant(leaf: str, step: float) -> Array:
        ends = (y + (step * own_move) * lengths, s) if leaf == "y" else (y, s + step * shared_move)
        return np.asarray(np.abs((agents.at(*ends)(node) - here) / step))

    is_affine = program.is_quadratic and program.y.size == program.own
    for leaf in parts.keys() & node.inputs:
        change = secant(leaf, _LONG)
        if not is_affine:
            change = np.fmin(change, secant(leaf, _SHORT))
            if not np.isfinite(change).all():  # at the end of the domain, look back
                change = np.where(np.isfinite(change), change, secant(leaf, -_SHORT))
        parts[leaf] = finite(change)
    level, change = _LEVEL * finite(np.abs(here)), parts["y"] + parts["s"]
    if change.any():  # a charge that every choice bears must not hide the differences between them
        most = np.maximum(_MOST_LEVEL * row_largest(change), _LEAST_LEVEL * level)
        level = np.where(change > 0, np.minimum(level, most), level)
    forces = spread((level + parts["s"]) * lengths, agents.count)
    return (forces + parts["y"] * lengths)[:, : program.own], forces[:, : program.own]


def kept_curvature(program: Program, scope: Scope, lengths: Array) -> Array:
    """Of the plain squares among the bounds on atoms. Linearized, a Huber cost has a flat ray."""
    hessian = program.marginal(False).in_own
    rows, cols = hessian.pattern.rows, hessian.pattern.cols
    plain = np.full(program.y.size, "y" not in hessian.values.inputs)
    plain[rows[rows != cols]] = False
    curvature = finite(hessian.at(scope).diagonal()).clip(0.0) * plain * lengths**2
    return np.asarray(curvature[:, program.own :])


def judged_stakes(stakes: Array, forces: Array, y: Array, lengths: Array) -> tuple[Array, Array]:
    """Each agent's stake in the variables that it uses, and each variable's, raised toward that.

    A dear option left unused adds nothing. Nor may one stiff variable excuse the others' errors:
    curvature counts up to a multiple of the `forces` that act, and of each other curvature.
    """
    use, most = (np.abs(y) / lengths)[:, : stakes.shape[1]], row_largest(stakes)
    mean = (row_dot(stakes, use) / np.maximum(use.sum(axis=1), 1.0))[:, None]
    mean = np.maximum(mean, RESIDUAL.negligible * most)
    typical = np.minimum(mean, np.maximum(_STIFF * row_largest(forces), LAST_DIGITS * most))
    if (stakes >= mean / _STIFF).all():
        return typical, np.maximum(stakes, mean)
    least = np.where(stakes > 2 * forces, np.minimum(mean, _STIFF * stakes), typical)
    return typical, np.maximum(stakes, np.where(stakes > 0, least, mean))
