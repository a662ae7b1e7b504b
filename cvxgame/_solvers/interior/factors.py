"""Every agent's quasi-definite matrix K, factored without pivoting."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from cvxgame._base.arrays import Array, Matrices, Sparse, adder
from cvxgame._solvers.interior.reach import Reach, reach
from cvxgame._solvers.interior.symbolic import Layout, Symbolic


class Factors(Protocol):
    def factor(self, own: Array) -> None: ...

    def solve(self, rhs: Array, out: Array) -> Array:
        """The first rows of inv(K) @ rhs, in `out`, which may be the first rows of `rhs`."""

    def between(self, outputs: Matrices, inputs: Matrices) -> Array:
        """The sum over agents of outputs @ inv(K) @ inputs.T."""

    def scattered(
        self, outputs: Matrices, inputs: Matrices, rows: Array, cols: Array, size: int
    ) -> Array:
        """A vector to which each agent's entry (r, c) of that is added, at rows[r] + cols[c]."""


class _Level(NamedTuple):
    """Pivots that NumPy takes at once. Each sparse matrix adds up terms by their targets."""

    pivots: slice
    owners: Array  # the pivot of each entry
    rows: Array
    lower: Array
    upper: Array
    by_pivot: Sparse
    changed_rows: Array
    by_row: Sparse
    updates: Array
    update_owners: Array
    changed_slots: Array
    by_slot: Sparse


class LevelFactors:
    def __init__(self, symbolic: Symbolic, layout: Layout) -> None:
        self._place, self._levels = symbolic.place.astype(np.intp), _levels(symbolic)
        self._symbolic, self._order = symbolic, np.argsort(self._place)
        self._layout, self._adder = layout, adder(layout.targets, symbolic.slots)

    def factor(self, own: Array) -> None:
        f = self._adder @ own[self._layout.sources] + self._layout.shared[:, None]
        least = self._layout.least[:, None]
        for level in self._levels:
            floor = least[level.pivots]
            f[level.pivots] = 1 / (floor * np.maximum(f[level.pivots] / floor, 1.0))
            lost = f[level.updates[1]] * f[level.updates[2]] * f[level.update_owners]
            f[level.changed_slots] -= level.by_slot @ lost
        self._f, self._parts = f, [(f[k.pivots], f[k.lower], f[k.upper]) for k in self._levels]

    def solve(self, rhs: Array, out: Array) -> Array:
        x = rhs[self._order]
        for level, (inverse, lower, _) in zip(self._levels, self._parts, strict=True):
            x[level.pivots] *= inverse
            x[level.changed_rows] -= level.by_row @ (lower * x[level.owners])
        for level, (inverse, _, upper) in zip(self._levels[::-1], self._parts[::-1], strict=True):
            x[level.pivots] -= inverse * (level.by_pivot @ (upper * x[level.rows]))
        return np.asarray(x.take(self._place[: len(out)], axis=0, out=out))

    def between(self, outputs: Matrices, inputs: Matrices) -> Array:
        sums = np.zeros((outputs.shape[0], inputs.shape[0]))
        for places, left, right in self._terms(outputs, inputs):
            np.add.at(sums, places, left @ right.swapaxes(1, 2))
        return sums

    def scattered(
        self, outputs: Matrices, inputs: Matrices, rows: Array, cols: Array, size: int
    ) -> Array:
        each = np.zeros((len(rows), *cols.shape))
        for (mine, theirs), left, right in self._terms(outputs, inputs):
            for pivot in range(len(left)):
                each[mine[pivot], theirs[pivot]] += left[pivot, :, None] * right[pivot]
        return np.bincount((rows[:, None] + cols).ravel(), each.ravel(), size)

    def _terms(
        self, outputs: Matrices, inputs: Matrices
    ) -> Iterator[tuple[tuple[Array, Array], Array, Array]]:
        """For pivots of one shape: the places of their products, and V / D and W."""
        s, f = self._symbolic, self._f
        left, v = self._forward(outputs, s.upper)
        right, w = (left, v) if is_mirrored(s, outputs, inputs) else self._forward(inputs, s.lower)
        for pivots, mine, theirs, places in _products(left, right):
            yield places, v[mine] * f[pivots], w[theirs]

    def _forward(self, side: Matrices, slots: Array) -> tuple[Reach, Array]:
        found, f = reach(self._symbolic, side.pattern), self._f
        x = np.zeros((len(found.signals), f.shape[1]))
        x[found.given] = side.values.T
        multiples = f[slots] * np.repeat(f[: len(self._place)], np.diff(self._symbolic.starts), 0)
        for sources, entries, targets, by_target in _forward_levels(self._symbolic, found):
            x[targets] -= by_target @ (multiples[entries] * x[sources])
        return found, x


def is_mirrored(symbolic: Symbolic, outputs: Matrices, inputs: Matrices) -> bool:
    """Whether V is W."""
    pairs = [
        (outputs.pattern.rows, inputs.pattern.rows),
        (outputs.pattern.cols, inputs.pattern.cols),
    ]
    pairs += [(symbolic.lower, symbolic.upper), (outputs.values, inputs.values)]
    return all(np.array_equal(*pair) for pair in pairs)


@lru_cache(maxsize=32)
def _forward_levels(symbolic: Symbolic, found: Reach) -> list[tuple[Array, Array, Array, Sparse]]:
    ends = np.searchsorted(found.updates[:, 3], symbolic.levels[1:-1])
    parts = (part.T for part in np.split(found.updates.astype(np.intp), ends) if part.size)
    return [(sources, entries, *_gathered(targets)) for targets, sources, entries, _ in parts]


@lru_cache(maxsize=32)
def _products(left: Reach, right: Reach) -> list[tuple[Array, Array, Array, tuple[Array, Array]]]:
    """Pivots with like numbers of entries in V and in W, those entries, and their sums' places."""
    counts, found = np.c_[np.diff(left.starts), np.diff(right.starts)], []
    for shape in np.unique(counts[counts.all(axis=1)], axis=0):
        pivots = np.flatnonzero((counts == shape).all(axis=1))[:, None]
        mine, theirs = (
            r.starts[pivots] + np.arange(int(n)) for r, n in ((left, shape[0]), (right, shape[1]))
        )
        places = left.signals[mine][:, :, None], right.signals[theirs][:, None]
        found.append((pivots, mine, theirs, places))
    return found


@lru_cache(maxsize=32)
def _levels(symbolic: Symbolic) -> list[_Level]:
    found, s = [], symbolic
    for first, last in zip(s.levels, s.levels[1:], strict=False):
        pivots, mine = np.arange(first, last), slice(s.starts[first], s.starts[last])
        rows, lower, upper = (part[mine].astype(np.intp) for part in (s.rows, s.lower, s.upper))
        owners = np.repeat(pivots, np.diff(s.starts[first : last + 1]))
        updates = s.updates[s.update_starts[first] : s.update_starts[last]].T.astype(np.intp)
        makers = np.repeat(pivots, np.diff(s.update_starts[first : last + 1]))
        entries = (
            owners,
            rows,
            lower,
            upper,
            adder(owners - first, len(pivots)),
            *_gathered(rows),
        )
        found.append(_Level(slice(first, last), *entries, updates, makers, *_gathered(updates[0])))
    return found


def _gathered(targets: Array) -> tuple[Array, Sparse]:
    distinct, which = np.unique(targets, return_inverse=True)
    return distinct, adder(which, len(distinct))
