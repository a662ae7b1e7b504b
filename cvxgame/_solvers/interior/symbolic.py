"""The order of elimination and the places of the factors, which all agents of a batch share."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from cvxgame._base.arrays import Array

_MOST_UPDATES = 400_000  # in one agent's factorization: a denser one is better done by a solver
_SPARE_DEGREE = 1  # over the least, for a pivot: a chain then takes few levels, with little fill


class TooDense(Exception):
    """The pattern is one for which this factorization does not pay."""


@dataclass(frozen=True, eq=False)
class Symbolic:
    """K = (L + D) inv(D) (D + U), in one array of slots. Slot k is the k-th pivot.

    If K is symmetric, an entry of U has the slot of its mirror image in L.
    """

    place: Array  # of each node in the order
    levels: Array  # where each run of pivots starts that do not touch each other
    starts: Array  # of each pivot's entries in the next three
    rows: Array
    lower: Array
    upper: Array
    update_starts: Array  # of each pivot's rows in `updates`
    updates: Array  # the slots of a target, and of the two entries whose product it loses
    entries: Array  # the slot of each of K's given entries; -1 for a mirror image
    slots: int


class Layout(NamedTuple):
    """K is `shared` in its slots, plus the rows `sources` of each agent's numbers in `targets`."""

    shared: Array
    targets: Array
    sources: Array
    least: Array  # no pivot is left nearer to zero than this, whose sign it has


def analyse(rows: Array, cols: Array, size: int, is_symmetric: bool) -> Symbolic:
    return _analysed(np.stack([rows, cols]).astype(np.int64).tobytes(), size, is_symmetric)


@lru_cache(maxsize=32)
def _analysed(pattern: bytes, size: int, is_symmetric: bool) -> Symbolic:
    given = np.frombuffer(pattern, dtype=np.int64).reshape(2, -1)
    order, columns, levels = _minimum_degree(given, size)
    place = np.argsort(order)
    below = [sorted(place[list(column)].tolist()) for column in columns]
    slot, count = {(k, k): k for k in range(size)}, size
    pairs = [(row, k) for k, column in enumerate(below) for row in column]
    for row, k in pairs:
        slot[row, k], slot[k, row] = count, count + (not is_symmetric)
        count += 1 if is_symmetric else 2
    updates = [
        [
            (slot[r, c], slot[r, k], slot[k, c])
            for r, c in product(column, column)
            if c <= r or not is_symmetric
        ]
        for k, column in enumerate(below)
    ]
    entries = [-1 if is_symmetric and r < c else slot[r, c] for r, c in place[given].T.tolist()]

    def indices(values: object) -> Array:
        return np.array(values, dtype=np.uint32)  # unsigned, so that Numba need not wrap them

    return Symbolic(
        indices(place),
        np.array(levels),
        indices(np.cumsum([0, *map(len, below)])),
        indices([row for row, _ in pairs]),
        indices([slot[row, k] for row, k in pairs]),
        indices([slot[k, row] for row, k in pairs]),
        indices(np.cumsum([0, *map(len, updates)])),
        indices([update for own in updates for update in own]).reshape(-1, 3),
        np.array(entries, dtype=int),
        count,
    )


def _minimum_degree(given: Array, size: int) -> tuple[list[int], list[set[int]], list[int]]:
    """The pivots, the nodes that each still touches, and where each level starts."""
    near: dict[int, set[int]] = {node: set() for node in range(size)}
    for row, col in given.T[given[0] != given[1]].tolist():
        near[row].add(col)
        near[col].add(row)
    order, columns, levels, work = [], [], [0], 0
    while near:
        most = min(map(len, near.values())) + _SPARE_DEGREE
        touched: set[int] = set()
        for _, pivot in sorted((len(n), node) for node, n in near.items() if len(n) <= most):
            if pivot in touched:
                continue
            column = near.pop(pivot)
            order.append(pivot)
            columns.append(column)
            touched |= column
            if (work := work + len(column) ** 2) > _MOST_UPDATES:
                raise TooDense
            for other in column:
                near[other] |= column
                near[other] -= {other, pivot}
        levels.append(len(order))
    return order, columns, levels
