"""The *stack*, or stacked aggregate: the vector of all variables that agents share.

Its parts are the Averages and Totals, the sums over groups that agents use, and the variables that
rivals use. Each is a sum of affine terms over some agents, times a share.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cvxgame._base.arrays import Array
from cvxgame._model.symbols import Aggregate, Average, Expression, Rival, Shared


class Window(Shared):
    """A symbol that gives each agent the entries of the stack in its row of `places`."""

    def __init__(self, places: Array, shape: tuple[int, ...]) -> None:
        super().__init__(shape, name="rivals")
        self.places = places


@dataclass(frozen=True, eq=False)
class View:
    """The symbols that a group uses or adds to. Their entries lie end to end."""

    symbols: tuple[Expression, ...] = ()
    terms: Mapping[Expression, Expression] = field(default_factory=dict)  # what an agent adds
    shares: Mapping[Expression, float] = field(default_factory=dict)  # by which a term counts
    # Of those entries in the stack: a row for each agent, or one that all share.
    places: Array = field(default_factory=lambda: np.zeros((1, 0), dtype=int))

    @cached_property
    def entries(self) -> dict[Expression, slice]:
        return _end_to_end(self.symbols)

    def places_of(self, agent: int) -> Array:
        return np.asarray(self.places[agent if len(self.places) > 1 else 0])

    def split(self, values: Array) -> dict[Expression, Array]:
        """Each symbol's value, from those of all its entries."""
        return {symbol: values[at].reshape(symbol.shape) for symbol, at in self.entries.items()}

    def observed(self, stacked: Array, agent: int) -> dict[Expression, Array]:
        return self.split(stacked[self.places_of(agent)])


class Stack:
    """The layout of the vector of shared variables.

    `counts` has the number of agents that add to each part.
    """

    def __init__(self, counts: Mapping[Expression, int]) -> None:
        self.counts, self.entries = counts, _end_to_end(counts)
        self.size = sum(symbol.size for symbol in counts)
        self.aggregates = [symbol for symbol in counts if isinstance(symbol, Aggregate)]
        self.has_rivals = any(isinstance(symbol, Rival) for symbol in counts)

    def share(self, symbol: Expression) -> float:
        return 1 / self.counts[symbol] if isinstance(symbol, Average) else 1.0

    def view(self, observed: Iterable[Expression], terms: Mapping[Expression, Expression]) -> View:
        symbols = tuple(dict.fromkeys([*terms, *observed]))
        places = [
            s.places if isinstance(s, Window) else np.r_[self.entries[s]][None] for s in symbols
        ]
        rows = max(map(len, places), default=1)
        parts = [np.broadcast_to(part, (rows, part.shape[1])) for part in places]
        whole = np.hstack([np.zeros((rows, 0), dtype=int), *parts])
        return View(symbols, terms, {symbol: self.share(symbol) for symbol in terms}, whole)


def _end_to_end(symbols: Iterable[Expression]) -> dict[Expression, slice]:
    found, first = {}, 0
    for symbol in symbols:
        found[symbol] = slice(first, first := first + symbol.size)
    return found
