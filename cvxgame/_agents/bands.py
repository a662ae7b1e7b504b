"""J of agents in windows: each adds a small dense block, at its own places.

Rows that are multiples of each other, as a cap's and the aggregate's are, count as one *signal*.
Signals are numbered along the horizon, so the blocks add up within a band.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array, Sparse
from cvxgame._base.places import Places

_MOST_ENTRIES = 60_000_000  # of a band, which then takes half a gigabyte
_MARKS = 2**40  # random ones of this range tell places apart


class TooWide(Exception):
    """Agents join prices that lie too far apart."""


@dataclass(frozen=True, eq=False)
class Signals:
    numbers: Array  # for each distinct row and agent
    to_rows: Sparse  # the game's rows, as multiples of the signals

    @staticmethod
    def of(places: Places, multiples: Sparse) -> "Signals":
        """`multiples` gives each of an agent's rows from its distinct ones."""
        assert places.index is not None
        local = sp.coo_array(multiples)
        index, random = places.index.T[local.row], np.random.default_rng(0)
        kinds = np.unique(local.data.astype(np.float32), return_inverse=True)[1]
        marks = (
            random.integers(_MARKS, size=places.size)[index]
            ^ random.integers(_MARKS, size=len(kinds))[kinds, None]
        )
        keys = np.zeros((local.shape[1], places.count), dtype=np.int64)
        first = np.full(keys.shape, places.size)
        np.add.at(keys, local.col, marks)
        np.minimum.at(first, local.col, index)
        _, examples, numbers = np.unique(keys, return_index=True, return_inverse=True)
        order = np.argsort(first.ravel()[examples], kind="stable")
        numbers = np.argsort(order)[numbers].reshape(keys.shape)
        is_example = np.zeros(keys.shape, dtype=bool)
        is_example.flat[examples] = True
        row, agent = np.nonzero(is_example[local.col])
        at = index[row, agent], numbers[local.col[row], agent]
        return Signals(numbers, sp.csr_array((local.data[row], at), (places.size, len(order))))


def banded_sum(left: Signals, right: Signals, add: Callable[[Array, Array, int], Array]) -> Sparse:
    """`add(rows, cols, size)` adds each agent's entry (r, c) to a vector, at rows[r] + cols[c]."""
    height, width = left.to_rows.shape[1], right.to_rows.shape[1]
    first, last = np.full(height, width), np.zeros(height, dtype=int)
    spread = np.broadcast_to(right.numbers.min(axis=0, initial=width), left.numbers.shape)
    np.minimum.at(first, left.numbers, spread)
    np.maximum.at(
        last, left.numbers, np.broadcast_to(right.numbers.max(axis=0, initial=0), spread.shape)
    )
    widths = (last + 1 - first).clip(0)
    starts = np.r_[0, np.cumsum(widths)]
    if starts[-1] > _MOST_ENTRIES:
        raise TooWide
    shifts = starts[:-1] - first
    values = add(shifts[left.numbers], right.numbers, int(starts[-1]))
    band = sp.csr_array(
        (values, np.arange(starts[-1]) - shifts.repeat(widths), starts), (height, width)
    )
    band.eliminate_zeros()
    return left.to_rows @ band @ right.to_rows.T
