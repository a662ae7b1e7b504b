"""Whether the constraints that depend on others are convex for the agent who has them.

Under Nash the agent's move shifts the aggregate, and that counts. A proof needs the Hessian of each
row. A refutation needs only a segment in whose middle a row lies above its chord.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from cvxgame._base.arrays import Array, Pattern, finite, spread
from cvxgame._base.errors import ModelError
from cvxgame._compile import graph
from cvxgame._compile.batch import AgentBatch, BatchData
from cvxgame._compile.derivatives import Matrix, jacobian
from cvxgame._compile.graph import Scope
from cvxgame._compile.program import Program
from cvxgame._compile.scaling.dependent import typical_point
from cvxgame._convexity.sampling import nearby

_ABOVE_CHORD = 1e-9  # of the terms in a row: more than rounding can explain
_SAMPLED = 50  # agents, before a solve. The certificate looks at all.
# Of the typical aggregate. A row's curvature may follow a sign or a size that is not yet known.
_MULTIPLES = (1.0, -1.0, 1e-2, 1e2)


@lru_cache(maxsize=64)
def row_hessians(program: Program, is_strategic: bool) -> tuple[Matrix, ...]:
    """Terms of a block-diagonal matrix, which is semidefinite just when all rows are convex.

    It has a row and a column for each entry of the rows' Jacobian. The block of an equality comes
    twice, with both signs.
    """
    slopes = program.strategic_slopes if is_strategic else program.dependent_slopes[0]
    terms = [jacobian(slopes.values, program.y)]
    if is_strategic and program.adds:
        terms.append(jacobian(slopes.values, program.s) @ program.counted_matrix)
    rows, size = slopes.pattern.rows.astype(np.int64), slopes.values.size
    keys = rows * program.y.size + slopes.pattern.cols
    order, found = np.argsort(keys), []
    for term in terms:
        entries = term.pattern.rows
        wanted = rows[entries] * program.y.size + term.pattern.cols
        partners = order[np.searchsorted(keys[order], wanted).clip(max=size - 1)]
        kept = np.flatnonzero(keys[partners] == wanted)
        twice = kept[program.dependent.is_equality[rows[entries[kept]]]]
        places = (np.r_[side[kept], size + side[twice]] for side in (entries, partners))
        values = graph.concatenate([graph.pick(term.values, kept), -graph.pick(term.values, twice)])
        found.append(Matrix(Pattern(next(places), next(places), (2 * size, 2 * size)), values))
    return tuple(found)


def refuse_nonconvex_rows(batch: BatchData, concept: str) -> None:
    """Raise ModelError for a constraint that is not convex at any aggregate that is tried."""
    agents = AgentBatch(batch.sample(_SAMPLED))
    y, s = typical_point(agents), agents.scope.leaves["observed"]
    tried = [_curvature_tests(agents, concept, y, multiple * s) for multiple in _MULTIPLES]
    for outcomes in zip(*tried, strict=True):
        is_bent, is_defined = np.array([outcome[1:3] for outcome in outcomes]).swapaxes(0, 1)
        always = (is_bent.any(axis=0) & (is_bent | ~is_defined).all(axis=0)).any(axis=1)
        if always.any():
            who = batch.program.name if always.all() else agents.label(int(always.argmax()))
            raise ModelError(f"{who}: {_fault(outcomes[0][0], concept)}")


def bent_active_row(agents: AgentBatch, concept: str, y: Array, tol: float) -> str | None:
    """The words for a constraint that holds one of these agents back at y, and is not convex."""
    for text, is_bent, _, room in _curvature_tests(
        agents, concept, y, agents.scope.leaves["observed"]
    ):
        if (found := (is_bent & (room <= tol)).any(axis=1)).any():
            return f"The constraint of {agents.label(int(found.argmax()))} " + _fault(text, concept)
    return None


def _fault(text: str, concept: str) -> str:
    counted = ", with its own effect on the aggregates counted" * (concept == "nash")
    return (
        f"`{text}` is not convex in the agent's own variables{counted}. An equality must be affine "
        "in them. If a quotient is the cause, multiply both sides by its positive denominator."
    )


def _curvature_tests(
    agents: AgentBatch, concept: str, y: Array, s: Array
) -> Iterator[tuple[str, Array, Array, Array]]:
    """For each constraint that holds s, its text and three arrays over the agents and its entries.

    They tell whether it lies above a chord, whether any chord is defined, and its relative slack.
    """
    program, points = agents.program, nearby(y, agents.sets, agents.scales)
    counted = program.counted_matrix.at(agents.scope) if concept == "nash" else None

    def at(point: Array) -> Scope:
        return agents.at(point, s if counted is None else s + counted.times(point - y))

    count = len(points) // 2
    pairs = [(0, k) for k in range(1, len(points))] + [(k + 1, k + 1 + count) for k in range(count)]
    ends, middles = list(map(at, points)), [at((points[a] + points[b]) / 2) for a, b in pairs]
    for (text, node, is_equality), slopes in zip(
        program.excesses, program.excess_matrices, strict=True
    ):
        if "s" not in node.inputs:
            continue
        values = [spread(scope(node), agents.count) for scope in ends]
        terms = slopes.at(ends[0]).magnitudes.times(np.abs(y) + agents.scales)
        terms = finite(terms + jacobian(node, program.s).at(ends[0]).magnitudes.times(np.abs(s)))
        is_bent = is_defined = np.zeros(values[0].shape, dtype=bool)
        for (a, b), middle in zip(pairs, middles, strict=True):
            above = middle(node) - (values[a] + values[b]) / 2
            noise = _ABOVE_CHORD * (np.abs(values[a]) + np.abs(values[b]) + terms)
            is_defined = is_defined | np.isfinite(above)
            is_bent = is_bent | ((np.abs(above) if is_equality else above) > noise)
        yield text, is_bent, is_defined, np.where(values[0] < 0, -values[0] / terms, 0.0)
