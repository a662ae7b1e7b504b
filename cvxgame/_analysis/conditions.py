"""The paper's conditions and bounds that go beyond one operator's constants."""

import math

import numpy as np

from cvxgame._analysis.facts import Facts, product
from cvxgame._analysis.slopes import PriceSlopes, slopes_of
from cvxgame._compile.intervals import Interval, has_kinks

_LEMMA_DIVISOR = 8  # the paper's bound on a separable price's second derivative has it
_MOST_DENSE = 1_000  # entries of the aggregate, whose eigenvalues take a second


def epsilon_bound(facts: Facts) -> float | None:
    """Proposition 2: 2 R L_2 / M. With a total, one agent moves the aggregate M times as far."""
    return _finite(product(2 * facts.share / facts.least_weight, facts.radius, facts.externality))


def distance_bound(facts: Facts, alpha: float) -> float | None:
    """Theorem 1, parts 1 and 2: L_2 / (alpha sqrt(M)), for either operator's alpha."""
    if alpha <= 0:
        return None
    gap = product(facts.share * math.sqrt(facts.size), facts.externality, facts.strategy_norm**2)
    return _finite(gap / alpha)


def price_modulus(facts: Facts) -> float:
    """The price's constant of strong monotonicity if the agents' own terms are convex, else 0."""
    slope = facts.price_range
    return max(slope.least, 0.0) if slope is not None and facts.curvature.least >= 0 else 0.0


def price_rises_strictly(facts: Facts) -> bool:
    """With convex own terms. An analytic price that never falls is either constant or rising."""
    if price_modulus(facts):
        return True
    price, slopes = facts.price, facts.slopes
    if price is None or slopes is None or has_kinks(price.value, {"s"}):
        return False
    rises = (slopes.first.low > 0).any(axis=0) | (facts.domain.low == facts.domain.high)
    return bool(facts.curvature.least >= 0 and slopes.first.low.min() >= 0 and rises.all())


def aggregate_distance_bound(facts: Facts) -> float | None:
    """Theorem 1, part 3: sqrt(2 R L_2 / (alpha M)). A convex v_i only adds a helpful term."""
    alpha = price_modulus(facts)
    if not alpha:
        return None
    squared = product(2 * facts.size / alpha, facts.radius, facts.externality)
    return _finite(facts.share * math.sqrt(squared))


def why_responses_converge(facts: Facts) -> str | None:
    """The reason why Algorithm 1's inner loop converges (Assumption 4), if one is found."""
    convexity = facts.curvature.least
    if not convexity > 0:
        return None
    if not facts.share:
        return "no cost depends on the aggregate"
    price, slope = facts.price, facts.price_range
    if price and slope and price.is_affine and price.is_symmetric and slope.least >= 0:
        return "Lemma 4: strongly convex costs, and a price C sigma with C = C' semidefinite"
    if _response_slope(facts) <= convexity:
        return "the optimal responses are nonexpansive in the aggregate"
    if _passes_schur_test(facts):
        return "Lemma 4: Q - C' inv(Q) C is positive definite"
    return None


def price_condition(facts: Facts) -> tuple[bool | None, float] | None:
    """Corollary 1: whether it holds, and its margin. None for a game of another form.

    The margin is the least of p' - x0 p''/8 where p'' >= 0, and of p' + x0 p'' where p'' < 0.
    """
    slopes = _separable_slopes(facts)
    if slopes is None or facts.curvature.least < 0:
        return None
    most = float(facts.strategies.high.max())
    first, second = slopes.first, slopes.second
    margin = float(
        (first.low - most * np.maximum(second.high / _LEMMA_DIVISOR, -second.low).clip(0)).min()
    )
    with np.errstate(invalid="ignore"):
        best = first.high - most * np.maximum(second.low / _LEMMA_DIVISOR, -second.high).clip(0)
    return (True if margin > 0 else False if (best <= 0).any() else None), margin


def population_bound(facts: Facts) -> float | None:
    """Corollary 2: F_N is strongly monotone for more agents than this, at the same prices.

    As in the paper it covers the price at every level of the aggregate, where that gives a bound.
    """
    slopes, convexity = _separable_slopes(facts), facts.curvature.least
    if slopes is None or facts.price is None or not convexity > 0:
        return None
    zero = np.zeros_like(facts.domain.low)
    for found in (slopes_of(facts.price, Interval(zero, zero + np.inf)), slopes):
        if found is not None and found.is_smooth and found.first.low.min() >= 0:
            second_order = (
                np.maximum(found.second.high / _LEMMA_DIVISOR, -found.second.low)
                .clip(0)
                .max(axis=0)
            )
            worst = Interval(second_order, second_order).times(facts.strategies).high.max()
            if np.isfinite(worst):
                return float(worst * facts.strategy_norm**2 / convexity)
    return None


def _separable_slopes(facts: Facts) -> PriceSlopes | None:
    """Both corollaries are about a smooth separable price of an average of bounded usage."""
    if not (facts.price and facts.price.is_whole and facts.is_average):
        return None
    low, high = facts.strategies
    if facts.slopes is None or not facts.slopes.is_smooth:
        return None
    return facts.slopes if (low >= 0).all() and np.isfinite(high).all() else None


def _response_slope(facts: Facts) -> float:
    """Divided by the costs' convexity, this bounds the aggregate response's Jacobian."""
    oracle = facts.share * facts.size * facts.strategy_norm
    if facts.price_range is not None:
        return product(oracle, facts.strategy_norm, facts.price_range.norm)
    goods = np.arange(facts.instance.aggregate_size)
    pulls = [
        m.range_of(m.program.marginal(False, True).in_aggregate, facts.domain, m.entries, goods)
        for m in facts.members
    ]
    return product(oracle, max(pull.norm for pull in pulls))


def _passes_schur_test(facts: Facts) -> bool:
    """For agents that share Q and C, and whose variables are their strategies."""
    if not facts.is_quadratic or facts.instance.aggregate_size > _MOST_DENSE:
        return False
    found = []
    for member in facts.members:
        marginal = member.program.marginal(False)
        matrices = (marginal.in_own, marginal.in_aggregate, member.program.strategy_matrix)
        if member.program.y.size != facts.instance.aggregate_size:
            return False
        if any(member.varies(matrix.values) for matrix in matrices):
            return False
        scope = next(member.batches_for(marginal.in_own.values)).scope
        found.append(np.array([matrix.at(scope).dense()[0] for matrix in matrices]))
    own, in_aggregate, strategy = found[0]
    if not all(np.array_equal(other, found[0]) for other in found):
        return False
    in_aggregate = in_aggregate @ strategy * facts.share * facts.size
    return bool(
        np.linalg.eigvalsh(own - in_aggregate.T @ np.linalg.solve(own, in_aggregate))[0] > 0
    )


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
