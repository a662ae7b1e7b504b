"""The sum over agents of outputs @ inv(K) @ inputs.T, by forward solves alone.

With K = (I + L / D) D (I + U / D), it is the sum of V' W / D, for W = inv(I + L / D) @ inputs.T and
V likewise from U and the outputs. A row of either side reaches few pivots, so V and W are sparse.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from cvxgame._base.arrays import Array, Pattern
from cvxgame._solvers.interior.symbolic import Symbolic


@dataclass(frozen=True, eq=False)
class Reach:
    """The entries of V or W, sorted by their pivots."""

    starts: Array  # of each pivot's entries
    signals: Array  # the row of the side that each belongs to
    given: Array  # the entry that each of the side's own starts as
    updates: Array  # a target, the entry that it loses a multiple of, their entry in L, its pivot


def reach(symbolic: Symbolic, side: Pattern) -> Reach:
    return _reach(symbolic, np.stack([side.rows, side.cols]).astype(np.int64).tobytes())


@lru_cache(maxsize=32)
def _reach(symbolic: Symbolic, pattern: bytes) -> Reach:
    signals, nodes = np.frombuffer(pattern, dtype=np.int64).reshape(2, -1)
    size, places = len(symbolic.place), symbolic.place[nodes].astype(np.int64)
    width, rows = signals.max(initial=0) + 1, symbolic.rows.astype(np.int64)
    reached: list[set[int]] = [set() for _ in range(size)]
    for place, signal in zip(places.tolist(), signals.tolist(), strict=True):
        reached[place].add(signal)
    owners = np.repeat(np.arange(size), np.diff(symbolic.starts))
    for owner, row in zip(owners.tolist(), rows.tolist(), strict=True):
        reached[row] |= reached[owner]
    counts = np.array([len(own) for own in reached])
    starts = np.r_[0, np.cumsum(counts)]
    found = np.array([signal for own in reached for signal in sorted(own)], dtype=np.int64)
    keys = np.repeat(np.arange(size), counts) * width + found
    entries = np.repeat(np.arange(len(rows)), counts[owners])
    firsts = np.cumsum(counts[owners]) - counts[owners]
    sources = starts[owners[entries]] + np.arange(len(entries)) - firsts[entries]
    targets = np.searchsorted(keys, rows[entries] * width + found[sources])
    updates = np.c_[targets, sources, entries, owners[entries]]
    given = np.searchsorted(keys, places * width + signals)
    return Reach(*(part.astype(np.uint32) for part in (starts, found, given, updates)))
