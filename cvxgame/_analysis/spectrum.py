"""Exact constants of a Jacobian, from matrices of one agent's size.

The Jacobian of an aggregative game is diag(D_i) + U V': a block for each agent, and a term whose
rank is the size of the aggregate. Agents with equal blocks form a kind. Differences within a kind
feel D alone, and the kind's mean acts as one agent whose U and V are sqrt(count) times larger.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxgame._analysis.members import GroupFacts, part, snapped
from cvxgame._base.arrays import LAST_DIGITS, ROUNDING, Array, Matrices, join, spread
from cvxgame._compile.graph import Scope

MOST_ENTRIES = 500_000  # of U, for agents that all differ
_MOST_SIDE = 1_200
_SMALL = 200
_FEW = 4  # columns, or times the rank, which cost no more than one


@dataclass(frozen=True)
class Kinds:
    """A group's D, U and V, with a row of values for each kind of agent."""

    own: Matrices
    in_aggregate: Matrices
    of_aggregate: Matrices
    counts: Array

    @staticmethod
    def of(member: GroupFacts, scope: Scope, strategic: bool) -> Kinds:
        """At the scope's point. Its agents stand for equal parts of the group."""
        program, entries = member.program, member.entries
        marginal, goods = program.marginal(strategic, True), np.arange(program.s.size)
        matrices = [
            part(marginal.in_own.at(scope), entries, entries),
            part(marginal.in_aggregate.at(scope), entries, goods),
            part(program.effect_matrix.at(scope).T, entries, goods),
        ]
        values = join([matrix.values for matrix in matrices])
        padded = np.ascontiguousarray(np.c_[values, np.zeros(len(values))])
        rows = padded.view(f"V{padded[0].nbytes}").ravel()  # far quicker to sort than rows
        _, first, counts = np.unique(rows, return_index=True, return_counts=True)
        own, in_aggregate, of_aggregate = (matrix.of_agents(first) for matrix in matrices)
        return Kinds(own, in_aggregate, of_aggregate, counts * member.count / len(values))

    @property
    def matrices(self) -> tuple[Matrices, Matrices, Matrices]:
        return self.own, self.in_aggregate, self.of_aggregate

    @property
    def is_separable(self) -> bool:
        width, goods = self.in_aggregate.shape
        return goods in (0, width) and all(m.pattern.is_diagonal for m in self.matrices)


class Jacobian:
    """The Jacobian of a pseudo-gradient, in blocks for each kind of agent.

    Arrays have the axes (independent part, kind, row, column).
    """

    def __init__(self, groups: Sequence[Kinds], separable: bool) -> None:
        self._own, self._in_aggregate, self._of_aggregate, self._differences = [], [], [], []
        for kinds in groups:
            own, in_aggregate, of_aggregate = (
                _unfolded(m, kinds, separable) for m in kinds.matrices
            )
            weight = np.sqrt(kinds.counts)[:, None, None]
            self._own.append(own)
            self._in_aggregate.append(in_aggregate * weight)
            self._of_aggregate.append(of_aggregate * weight)
            if (kinds.counts > 1).any():
                self._differences.append(own[:, kinds.counts > 1])

    @staticmethod
    def of(groups: Sequence[Kinds]) -> Jacobian | None:
        """None if the entries are undefined, or too many for a quick answer."""
        groups = [kinds for kinds in groups if kinds.own.shape[0]]
        if not groups or not all(np.isfinite(m.values).all() for k in groups for m in k.matrices):
            return None
        widths = [kinds.own.shape[0] for kinds in groups]
        separable = len(set(widths)) == 1 and all(kinds.is_separable for kinds in groups)
        side = 1 if separable else max(*widths, groups[0].in_aggregate.shape[1])
        rows = sum(len(kinds.counts) * kinds.own.shape[0] for kinds in groups)
        if (rows * max(side, _FEW) > MOST_ENTRIES and rows > _MOST_SIDE) or side > _MOST_SIDE:
            return None
        return Jacobian(groups, separable)

    def norm(self) -> float:
        """The Lipschitz constant: the root of the largest eigenvalue of J'J."""
        in_aggregate, of_aggregate = _stacked(self._in_aggregate), _stacked(self._of_aggregate)
        through = _stacked([d.mT @ u for d, u in zip(self._own, self._in_aggregate, strict=True)])
        # J'J = D'D + XV' + VX' with X = D'U + V U'U / 2.
        half = through + of_aggregate @ (in_aggregate.mT @ in_aggregate) / 2
        squares = [-least_eigenvalue([-d.mT @ d for d in self._own], -half, of_aggregate)]
        squares += [np.linalg.eigvalsh(d.mT @ d).max() for d in self._differences]
        return float(np.sqrt(max(0.0, *squares)))

    def modulus(self, norm: float) -> float:
        """The monotonicity constant: the least eigenvalue of (J + J') / 2."""
        blocks = [(d + d.mT) / 2 for d in self._own]
        least = [
            least_eigenvalue(blocks, _stacked(self._in_aggregate) / 2, _stacked(self._of_aggregate))
        ]
        least += [np.linalg.eigvalsh(d + d.mT).min() / 2 for d in self._differences]
        return snapped(float(min(least)), norm)

    def is_symmetric(self, tolerance: float = ROUNDING) -> bool:
        """Whether J and J' agree on random vectors, which they do only if they are equal."""
        if any((np.abs(d - d.mT) > tolerance * _size(d)).any() for d in self._differences):
            return False
        random = np.random.default_rng(0)
        probes = [random.normal(size=(*d.shape[:-1], 3)) for d in self._own]
        probe, in_aggregate, of_aggregate = (
            _stacked(probes),
            _stacked(self._in_aggregate),
            _stacked(self._of_aggregate),
        )
        skew = _stacked([(d - d.mT) @ z for d, z in zip(self._own, probes, strict=True)])
        skew = (
            skew
            + in_aggregate @ (of_aggregate.mT @ probe)
            - of_aggregate @ (in_aggregate.mT @ probe)
        )
        scale = (
            max(map(_size, self._own))
            + _size(in_aggregate) * _size(of_aggregate) * probe.shape[1] ** 0.5
        )
        return bool(_size(skew) <= tolerance * scale)


def least_eigenvalue(blocks: Sequence[Array], left: Array, right: Array) -> float:
    """The least eigenvalue of diag(blocks) + left right' + right left', over all parts."""
    ends = np.cumsum([block.shape[1] * block.shape[2] for block in blocks])[:-1]
    rank = left.shape[2]
    diagonals, rotated = [], []
    for block, rows in zip(blocks, np.split(np.dstack([left, right]), ends, axis=1), strict=True):
        values, vectors = np.linalg.eigh(block)
        diagonals.append(values[..., None])
        rotated.append(vectors.mT @ rows.reshape(*values.shape, 2 * rank))
    diagonal, sides = _stacked(diagonals)[..., 0], _stacked(rotated)
    if not (left.any() and right.any()):
        return float(diagonal.min())
    if diagonal.shape[1] <= max(_FEW * rank, _SMALL / len(diagonal) ** (1 / 3)):
        return float(np.linalg.eigvalsh(_assembled(diagonal, sides)).min())
    order = np.argsort(diagonal, axis=1)
    diagonal = np.take_along_axis(diagonal, order, axis=1)
    sides = np.take_along_axis(sides, order[..., None], axis=1)
    reach = 2 * float((_lengths(left) * _lengths(right)).max())
    # The term of low rank has at most `rank` positive eigenvalues, so interlacing gives `high`.
    low, high = float(diagonal.min()) - reach, float(diagonal[:, rank].min())
    resolution = LAST_DIGITS * max(abs(low), abs(high), reach)
    while high - low > resolution:
        middle = (low + high) / 2
        low, high = (middle, high) if _is_definite(diagonal - middle, sides) else (low, middle)
    return low


def _is_definite(diagonal: Array, sides: Array) -> bool:
    """Shrinks the rows with a positive diagonal by a congruence, which keeps the inertia."""
    rank = sides.shape[2] // 2
    shrunk: Any = np.linalg.qr(sides[:, rank:] / np.sqrt(diagonal[:, rank:, None]), mode="r")
    kept = np.hstack([diagonal[:, :rank], np.ones(shrunk.shape[:2])])
    try:
        np.linalg.cholesky(_assembled(kept, np.hstack([sides[:, :rank], shrunk])))
    except np.linalg.LinAlgError:
        return False
    return True


def _assembled(diagonal: Array, sides: Array) -> Array:
    left, right = np.split(sides, 2, axis=2)
    product = left @ right.mT
    return np.asarray(product + product.mT + diagonal[..., None] * np.eye(diagonal.shape[1]))


def _unfolded(matrices: Matrices, kinds: Kinds, separable: bool) -> Array:
    count = len(kinds.counts)
    if not separable:
        return spread(matrices.dense(), count)[None]
    if not matrices.shape[1]:
        return np.zeros((matrices.shape[0], count, 1, 1))
    return spread(matrices.diagonal(), count).T[..., None, None]


def _stacked(arrays: Sequence[Array]) -> Array:
    return np.hstack([a.reshape(len(a), a.shape[1] * a.shape[2], a.shape[3]) for a in arrays])


def _lengths(stack: Array) -> Array:
    return np.asarray(np.linalg.norm(stack, axis=(1, 2)))


def _size(array: Array) -> float:
    return float(np.abs(array).max(initial=0.0))
