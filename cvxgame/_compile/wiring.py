"""Connect each group's program to the vector of shared variables. See docs/beyond.md.

A program's leaf s is that whole vector, or each agent's selection from it. Its parts are scaled to
move alike: if every agent that adds to an entry adds one more, the entry rises by `together`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array, Sparse, spread
from cvxgame._model.groups import Group
from cvxgame._model.stack import Stack

_WIDE = 64  # entries of the stack, up to which a dense system is solved before a sparse one is made
_SPARSE = 0.25  # of the dense system's entries: windows that have more save nothing


@dataclass(frozen=True, eq=False)
class Wiring:
    """The scale factors between one group's terms, its leaf s and the user's symbols.

    For each entry, s = shares * (the sum of the terms), and the symbol = factors * s.
    """

    slots: Array  # where the entries of the group's view lie in s
    shares: Array
    factors: Array
    together: float
    stack_size: int
    window: Array | None = None  # for each agent, where the entries of s lie in the stack

    @property
    def size(self) -> int:
        return len(self.shares)


def whole_stack(stack: Stack) -> Wiring:
    slots = np.arange(stack.size)
    sizes = [symbol.size for symbol in stack.counts]
    counts = np.repeat(list(stack.counts.values()), sizes)
    shares = np.repeat([stack.share(symbol) for symbol in stack.counts], sizes)
    moves = np.where(shares < 1, 1.0, counts)
    if not moves.size or moves.min() == moves.max():
        return Wiring(slots, shares, np.ones(stack.size), float(moves.max(initial=0)), stack.size)
    return Wiring(slots, 1 / counts, moves, 1.0, stack.size)


def wirings(groups: Sequence[Group], stack: Stack, is_social: bool) -> list[Wiring]:
    """Each group's wiring.

    In the social optimum, an agent also needs every entry that the agents it affects read or add
    to.
    """
    whole, found = whole_stack(stack), []
    touched = _touched(groups, stack) if is_social else None
    for group in groups:
        places = group._view.places
        window = places if touched is None else _widened(group, touched)
        if not window.size:
            window = np.zeros((1, 1), dtype=int)
        is_wide = len(stack.counts) > 1 and stack.size > _WIDE
        is_sparse = is_wide and group.size * window.shape[1] ** 2 < _SPARSE * stack.size**2
        if len(places) == 1 and not is_sparse:
            found.append(replace(whole, slots=places[0]))
            continue
        sizes = (whole.shares[window[0]], whole.factors[window[0]], whole.together, stack.size)
        found.append(Wiring(np.arange(places.shape[1]), *sizes, spread(window, group.size)))
    return found


def _incidence(places: Array, size: int) -> Sparse:
    rows = np.repeat(np.arange(len(places)), places.shape[1])
    return sp.csr_array((np.ones(places.size), (rows, places.ravel())), (len(places), size))


def _touched(groups: Sequence[Group], stack: Stack) -> Sparse:
    """Which entries of the stack meet in some agent."""
    views = sp.vstack([_incidence(group._view.places, stack.size) for group in groups])
    return sp.csr_array(views.T @ views)


def _widened(group: Group, touched: Sparse) -> Array:
    """The view's places, then the further ones, then the first again to fill up."""
    view, size = group._view, touched.shape[0]
    added = view.places[:, : sum(symbol.size for symbol in view.terms)]
    reached = sp.csr_array(_incidence(added, size) @ touched > 0)
    further = sp.csr_array(reached > (_incidence(view.places, size) > 0))
    counts = np.diff(further.indptr)
    more = np.repeat(view.places[:, :1], counts.max(), axis=1)
    more[np.arange(more.shape[1]) < counts[:, None]] = further.indices
    return np.hstack([view.places, more])
