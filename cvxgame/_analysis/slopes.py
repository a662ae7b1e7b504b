"""Bounds on p' and p'' of a separable price, on small cells that cover each entry's range."""

from dataclasses import dataclass

import numpy as np

from cvxgame._analysis.prices import Price
from cvxgame._base.arrays import Array, spread
from cvxgame._compile import graph
from cvxgame._compile.derivatives import Matrix, jacobian
from cvxgame._compile.graph import Node, Scope
from cvxgame._compile.intervals import Enclosure, Interval

_MOST_CELLS = 200_000  # over all entries
_PIECES = 8
_REFINEMENTS = 12
_MOST_KINKS = 24
_JUMP = 1e-7  # across a kink, relative to the largest value; less is rounding
_CELLS = (16, 256)  # for each entry: fewer give loose bounds, and more no tighter ones
_FINEST, _GROWTH = 1e-4, 30  # on an open range cells grow from this width, over so many powers of e


@dataclass(frozen=True)
class PriceSlopes:
    """Intervals that contain the first and second derivatives of a separable price.

    Arrays have a row for each cell, and a column for each entry of the aggregate.
    """

    cells: Interval
    first: Interval
    second: Interval
    is_smooth: bool  # p' is continuous and p'' is known


def slopes_of(price: Price, domain: Interval) -> PriceSlopes | None:
    """None if the price may jump or be undefined in the domain.

    Cells that hold a kink are split until they are as narrow as rounding. Their two ends then
    stand for them, and show whether p and p' are continuous there.
    """
    first = _diagonal(price.slope)
    nodes = (price.value, first, _diagonal(jacobian(first, price.aggregate)))
    cells = _split(domain, int(np.clip(_MOST_CELLS // price.aggregate.size, *_CELLS)))
    live = np.ones(cells.low.shape, dtype=bool)
    found, kept = [], []
    for refinement in range(_REFINEMENTS + 1):
        value, slope, second_order = _enclose(nodes, cells, mark_kinks=True)
        kinked = live & np.isnan(value.magnitude + slope.magnitude + second_order.magnitude)
        found.append([cells, value, _sharpened(first, cells, slope, second_order), second_order])
        kept.append(live & ~kinked)
        most = int(kinked.sum(axis=0).max())
        if not most:
            covered, _, slope, second_order = _gathered(found, kept)
            return PriceSlopes(covered, slope, second_order, True)
        if most > _MOST_KINKS:
            return None
        order = np.argsort(~kinked, axis=0)[:most]
        cells = Interval(*(np.take_along_axis(end, order, axis=0) for end in cells))
        live = np.take_along_axis(kinked, order, axis=0)
        if refinement < _REFINEMENTS:
            cells, live = _split(cells, _PIECES), np.tile(live, (_PIECES, 1))
    noise = [_JUMP * _typical(bound) for bound in _gathered(found, kept)[1:]]
    ends = [_at_ends(node, cells) for node in nodes]
    with np.errstate(invalid="ignore"):
        steady = [(ends[k].high - ends[k].low <= noise[k])[live].all() for k in (0, 1)]
    finite = [np.isfinite(bound.magnitude)[live].all() for bound in _enclose(nodes, cells, False)]
    if not (steady[0] and finite[1]):
        return None
    # A slope that is all but zero at both ends may be zero between them.
    low = np.where(ends[1].low <= noise[1], np.minimum(ends[1].low, 0.0), ends[1].low)
    found.append([cells, ends[0], Interval(low, ends[1].high), ends[2]])
    covered, _, slope, second_order = _gathered(found, [*kept, live])
    return PriceSlopes(covered, slope, second_order, bool(steady[1] and finite[2]))


def _gathered(found: list[list[Interval]], kept: list[Array]) -> list[Interval]:
    """The cells of all refinements. Rows that an entry does not use repeat one that it does."""
    used = np.vstack(kept)
    rows = np.where(used, np.arange(len(used))[:, None], used.argmax(axis=0))
    return [
        Interval(*(np.take_along_axis(np.vstack(ends), rows, 0) for ends in zip(*p, strict=True)))
        for p in zip(*found, strict=True)
    ]


def _diagonal(matrix: Matrix) -> Node:
    return graph.scatter(matrix.values, matrix.pattern.rows, matrix.pattern.shape[0])


def _enclose(nodes: tuple[Node, ...], cells: Interval, mark_kinks: bool) -> list[Interval]:
    enclosure = Enclosure(Scope({}), {"s": cells}, mark_kinks)
    return [Interval(*(spread(end, len(cells.low)) for end in enclosure(n))) for n in nodes]


def _split(cells: Interval, pieces: int) -> Interval:
    """Equal pieces of finite cells, and pieces that grow towards an infinite end."""
    part = np.linspace(0, 1, pieces + 1)[:, None, None]
    low, high = cells
    with np.errstate(all="ignore"):
        growing = np.expm1(_GROWTH * part) * _FINEST
        edges = np.select(
            [np.isfinite(low) & np.isfinite(high), np.isfinite(low), np.isfinite(high)],
            [low + (high - low) * part, low + growing, high - growing[::-1]],
            np.sinh(_GROWTH * (2 * part - 1)) * _FINEST,
        )
    edges[0], edges[-1] = low, high
    return Interval(*(ends.reshape(-1, low.shape[1]) for ends in (edges[:-1], edges[1:])))


def _sharpened(node: Node, cells: Interval, bound: Interval, slope: Interval) -> Interval:
    """By the mean value theorem from both ends, which is exact where the node is monotone."""
    left, right = (Scope({"s": end})(node) for end in cells)
    left, right = (np.where(np.isfinite(end), end, np.nan) for end in (left, right))
    with np.errstate(invalid="ignore"):
        change = slope.times(Interval(np.zeros(1), cells.high - cells.low))
        low = np.fmax(bound.low, np.fmax(left + change.low, right - change.high))
        high = np.fmin(bound.high, np.fmin(left + change.high, right - change.low))
    return Interval(np.minimum(low, high), np.maximum(low, high))


def _at_ends(node: Node, cells: Interval) -> Interval:
    left, right = (spread(Scope({"s": end})(node), len(end)) for end in cells)
    return Interval(np.minimum(left, right), np.maximum(left, right))


def _typical(bound: Interval) -> Array:
    """For each entry, a size that the value reaches somewhere."""
    sizes = np.minimum(np.abs(bound.low), np.abs(bound.high))
    return np.asarray(np.where(np.isfinite(sizes), sizes, 0.0).max(axis=0))
