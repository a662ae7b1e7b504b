"""Interval arithmetic: bounds on a graph's value that hold over a whole box.

NaN says that nothing is known. Rounding is not directed, so a bound may be off by its last digits.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cvxgame._base.arrays import TINY, Array, finite, join, spread
from cvxgame._base.sets import Sets
from cvxgame._compile.graph import FUNCTIONS, LinearMap, Node, Ranking, Scope, dependents

_RISING = {
    "asinh", "atan", "atanh", "clip", "exp", "expit", "floored", "inside", "log", "log1p",
    "logistic", "normcdf", "sinh", "tanh",
}  # fmt: skip
_TIGHTENINGS = 2  # the first finds the bounds that are written as rows, and the second uses them


class Interval(NamedTuple):
    low: Array
    high: Array

    @property
    def magnitude(self) -> Array:
        return np.asarray(np.maximum(np.abs(self.low), np.abs(self.high)))

    def plus(self, other: Interval) -> Interval:
        return Interval(self.low + other.low, self.high + other.high)

    def times(self, other: Interval) -> Interval:
        with np.errstate(all="ignore"):
            ends = [np.where((a == 0) | (b == 0), 0.0, a * b) for a in self for b in other]
        ends = list(np.broadcast_arrays(*ends))
        return Interval(np.minimum.reduce(ends), np.maximum.reduce(ends))


class Enclosure:
    """Evaluates graphs with some leaves in boxes, and the rest as in `scope`.

    At a kink inside the box a derivative spans both sides. With `mark_kinks` it is NaN instead.

    If it `keeps_sides`, the box is cut to the domain: an affine base of a fractional power is not
    negative, and an affine denominator keeps the sign that it has in `scope`.
    """

    def __init__(
        self,
        scope: Scope,
        boxes: Mapping[str, Interval],
        mark_kinks: bool = False,
        keeps_sides: bool = False,
    ) -> None:
        self._scope, self._boxes, self._mark_kinks = scope, boxes, mark_kinks
        self._keeps_sides = keeps_sides
        self._known: dict[Node, Interval] = {}

    def __call__(self, node: Node) -> Interval:
        if node.inputs.isdisjoint(self._boxes):
            return Interval(self._scope(node), self._scope(node))
        if node not in self._known:
            with np.errstate(all="ignore"):
                args = [self(arg) for arg in node.args]
                if self._keeps_sides and node.op in ("power", "function"):
                    args[0] = self._in_domain(node, args)
                self._known[node] = self._compute(node, args)
        return self._known[node]

    def _in_domain(self, node: Node, args: list[Interval]) -> Interval:
        """The argument's interval, cut to the function's domain.

        Only an affine argument is cut, as what is left of the box must be convex.
        """
        low, high = args[0]
        if not ((low < 0).any() and _is_affine(node.args[0])):
            return args[0]
        if node.op == "function":
            return Interval(low.clip(0.0), high) if node.detail in ("log", "inside") else args[0]
        exponent, home = args[1].low, self._scope(node.args[0])
        if len(home) > len(low):  # one box for many agents, whose signs must agree
            home = np.sign(home).mean(axis=0, keepdims=True).astype(int)
        is_above, is_below = home > 0, home < 0
        low = np.where((exponent % 1 != 0) | ((exponent < 0) & is_above), low.clip(0.0), low)
        return Interval(low, np.where((exponent < 0) & is_below, np.minimum(high, -TINY), high))

    def _compute(self, node: Node, args: list[Interval]) -> Interval:
        match node.op:
            case "leaf":
                return self._boxes[node.detail]
            case "linear":
                return _linear(node.detail, args[0])
            case "add":
                return Interval(*(sum(ends[1:], ends[0]) for ends in zip(*args, strict=True)))
            case "multiply":
                return args[0].times(args[1])
            case "times":
                factors = Interval(*(end[:, node.detail.cols] for end in args[1]))
                return _linear(LinearMap(node.detail.row_adder), args[0].times(factors))
            case "power":
                return _power(*args)
            case "concatenate":
                return Interval(*(join(list(ends)) for ends in zip(*args, strict=True)))
            case "greatest":
                return Interval(*map(node.detail.weighted_sums, args[0]))
            case "winners":
                return self._winners(args[0], node.detail)
            case "function":
                return self._function(node.detail, args[0])
        unknown = np.full((1, node.size), np.nan)
        return Interval(unknown, unknown)

    def _function(self, name: str, x: Interval) -> Interval:
        function = FUNCTIONS[name]
        if name in _RISING:
            return _joined(function(x.low), function(x.high))
        if name in ("abs", "cosh", "huber", "unclipped"):  # even, and monotone on either side
            return _joined(function(np.clip(0.0, x.low, x.high)), function(x.magnitude))
        if name == "sign":
            low, high = np.sign(x.low), np.sign(x.high)
            return _joined(np.where(self._mark_kinks & (low != high), np.nan, low), high)
        if name in ("sin", "cos"):
            middle, reach = function((x.low + x.high) / 2), (x.high - x.low) / 2
            return Interval(np.fmax(middle - reach, -1.0), np.fmin(middle + reach, 1.0))
        return _joined(x.low * np.nan, x.high)

    def _winners(self, x: Interval, ranking: Ranking) -> Interval:
        low, high = map(ranking.runs, np.broadcast_arrays(*x))
        if not ranking.is_maximum:
            is_fixed = np.repeat((low == high).all(axis=2), ranking.run, axis=1)
            ends = (np.nan if self._mark_kinks else 0.0, ranking.weights[0])
            return _joined(*(np.where(is_fixed, ranking.weights_of(x.low), end) for end in ends))
        possible = ~(high < low.max(axis=2, keepdims=True))
        # Among constants that tie, the first wins throughout.
        settled = (~possible | (low == high)).all(axis=2, keepdims=True)
        possible &= ~settled | (possible.cumsum(axis=2) == 1)
        contested = possible & (possible.sum(axis=2, keepdims=True) > 1)
        least = np.where(contested, np.nan if self._mark_kinks else 0.0, possible)
        return _joined(least.reshape(len(low), -1), possible.reshape(len(low), -1) * 1.0)


def implied_box(sets: Sets, count: int) -> Interval:
    """The bounds, tightened by what each linear row leaves when its other terms are least."""
    lower, upper = (np.array(spread(bound, count)) for bound in (sets.lower, sets.upper))
    for sign, height in [(1.0, sets.cones.linear), (-1.0, sets.cones.zero)] * _TIGHTENINGS:
        matrix = sets.matrix.of_rows(np.arange(height)) * sign
        slopes, rows, cols = matrix.values, matrix.pattern.rows, matrix.pattern.cols
        terms = np.where(
            slopes == 0, 0.0, slopes * np.where(slopes > 0, lower[:, cols], upper[:, cols])
        )
        # Infinite terms are counted apart, so that each can be left out of its row.
        others, far = (
            (matrix.pattern.row_adder @ part.T).T[:, rows] - part
            for part in (finite(terms), 1.0 * np.isinf(terms))
        )
        limits = np.where(far > 0, np.nan, sign * sets.rhs[:, rows] - others) / slopes
        np.fmin.at(upper.T, cols, np.where(slopes > 0, limits, np.inf).T)
        np.fmax.at(lower.T, cols, np.where(slopes < 0, limits, -np.inf).T)
    return Interval(np.minimum(lower, upper), np.maximum(lower, upper))


def has_kinks(root: Node, leaves: set[str]) -> bool:
    """Whether the gradient in these leaves may jump."""
    return any(
        node.op in ("greatest", "winners", "opaque")
        or (node.op == "function" and node.detail in ("abs", "sign"))
        for node in dependents(root, leaves)
    )


def has_jumps(root: Node, leaves: set[str]) -> bool:
    """Whether the value itself may jump."""
    return any(node.op == "function" and node.detail == "sign" for node in dependents(root, leaves))


def lacks_slopes(root: Node, leaves: set[str]) -> bool:
    """Whether an atom is known by its values only. Its second differences are slow and rough."""
    return any(node.op == "opaque" for node in dependents(root, leaves))


def _is_affine(node: Node) -> bool:
    """Whether a node is affine in y and s."""
    moving = [arg for arg in node.args if not arg.inputs.isdisjoint({"y", "s"})]
    is_product = node.op in ("multiply", "times") and len(moving) == 1
    is_linear = is_product or node.op in ("linear", "add", "concatenate")
    return not moving or (is_linear and all(map(_is_affine, moving)))


def _joined(first: Array, second: Array) -> Interval:
    return Interval(np.minimum(first, second), np.maximum(first, second))


def _linear(mapping: LinearMap, x: Interval) -> Interval:
    low, high = np.broadcast_arrays(*x)
    if mapping.picks:
        return _joined(mapping(low), mapping(high))
    rising, falling = mapping.by_sign
    low, high = low.T, high.T
    return Interval((rising @ low + falling @ high).T, (rising @ high + falling @ low).T)


def _power(base: Interval, exponents: Interval) -> Interval:
    exponent = exponents.low
    low, high = _joined((base.low + 0.0) ** exponent, (base.high + 0.0) ** exponent)
    crosses = (base.low < 0) & (base.high >= 0)
    low = np.where(crosses & (exponent > 0) & (exponent % 2 == 0), 0.0, low)
    undefined = (crosses & (exponent < 0)) | ((base.low < 0) & (exponent % 1 != 0))
    return _joined(np.where(undefined | (exponent != exponents.high), np.nan, low), high)
