"""Proved constants of the Nash and Wardrop operators, by the best argument that applies."""

from dataclasses import dataclass

import numpy as np

from cvxgame._analysis.facts import Facts, product
from cvxgame._analysis.members import Range, snapped
from cvxgame._analysis.slopes import PriceSlopes
from cvxgame._analysis.spectrum import MOST_ENTRIES, Jacobian, Kinds
from cvxgame._compile import graph
from cvxgame._compile.batch import AgentBatch
from cvxgame._compile.intervals import Interval, has_kinks

_MOST_SCANNED = 20 * MOST_ENTRIES  # looked through in parts, within seconds
SPECTRUM = "the spectrum of the constant Jacobian"


@dataclass(frozen=True)
class Constants:
    """An operator's monotonicity modulus `alpha`, its Lipschitz constant, and its integrability.

    None means not established. `alpha` is negative only where it is exact.
    """

    alpha: float | None = None
    lipschitz: float | None = None
    integrable: bool | None = None
    is_exact: bool = False
    source: str = ""

    @property
    def is_monotone(self) -> bool:
        return self.alpha is not None and self.alpha >= 0

    @property
    def modulus(self) -> float:
        """The constant of strong monotonicity, or 0 if there is none."""
        return max(self.alpha or 0.0, 0.0)


def constants(facts: Facts, strategic: bool) -> Constants:
    """The constants of the Nash operator F_N if `strategic`, and else of the Wardrop one F_W."""
    if not facts.is_continuous:
        return Constants()
    exact = exact_constants(facts, strategic) if facts.is_quadratic else None
    if exact is not None:
        return exact
    bounds, source = _by_price(facts, strategic), "Lemma 3, with bounds on the price's slope"
    if bounds is None:
        bounds, source = _by_norms(facts, strategic), "bounds on the Jacobian's blocks"
    alpha = snapped(bounds.least, bounds.norm) if bounds.least < 0 else bounds.least
    lipschitz = bounds.norm if np.isfinite(bounds.norm) else None
    integrable = _is_integrable(facts, strategic)
    return Constants(alpha if alpha >= 0 else None, lipschitz, integrable, False, source)


def exact_constants(facts: Facts, strategic: bool) -> Constants | None:
    groups = []
    for member in facts.members:
        program, marginal = member.program, member.program.marginal(strategic)
        matrices = (marginal.in_own, marginal.in_aggregate, program.strategy_matrix)
        values = graph.concatenate([matrix.values for matrix in matrices])
        varies = member.varies(values)
        if varies and member.count * values.size > _MOST_SCANNED:
            return None
        agents = AgentBatch(member.batch if varies else member.batch.part(slice(1)))
        groups.append(Kinds.of(member, agents.scope, strategic))
    jacobian = Jacobian.of(groups)
    if jacobian is None:
        return None
    norm = jacobian.norm()
    return Constants(jacobian.modulus(norm), norm, jacobian.is_symmetric(), True, SPECTRUM)


def _by_price(facts: Facts, strategic: bool) -> Range | None:
    """F is the gradient of the agents' own terms, plus a term in the strategies alone."""
    price, slope = facts.price, facts.price_range
    if price is None or slope is None or (strategic and not price.is_whole):
        return None
    oracle = facts.share * facts.size
    least, norm = oracle * min(slope.least, 0.0), oracle * slope.norm
    if facts.size == 1:
        least = slope.least
    if strategic and price.is_affine:
        least, norm = least + facts.share * slope.least, norm + facts.share * slope.norm
    elif strategic:
        if facts.slopes is None or not facts.slopes.is_smooth:
            return None
        least, norm = _nash_price_term(facts, facts.slopes)
    gain = facts.strategy_norm**2
    least = product(least, price.least_gain if least > 0 else gain)
    return Range(facts.curvature.least + least, facts.curvature.norm + product(norm, gain))


def _nash_price_term(facts: Facts, slopes: PriceSlopes) -> tuple[float, float]:
    """For each entry the Jacobian is c (p' I + a 1'), where a_i = p' + c p'' x_i.

    The least eigenvalue of the symmetric part of a 1' is M (mean(a) - rms(a)) / 2. For a in
    [l, h], rms^2 <= mean (l + h) - l h, which bounds it. For [0, 1] this is the paper's -M/8.
    """
    share, size = facts.share, facts.size
    low, high = facts.strategies
    with np.errstate(all="ignore"):
        # No agent has more than the aggregate leaves once the others have their least.
        most = np.fmin(high, slopes.cells.high / share - (size - 1) * low)
        second_order = slopes.second.times(Interval(low * share, most * share))
        norm = (slopes.first.magnitude + size * slopes.first.plus(second_order).magnitude).max()
        # A larger p' only adds a semidefinite term.
        slope = Interval(*(slopes.first.low + end for end in second_order))
        span, total = slope.high - slope.low, slope.high + slope.low
        inner = (span > 0) & (total > -2 * slope.low)  # else the worst has every a_i at l
        spread = np.where(inner, (span / 2) ** 2 / total, np.maximum(-2 * slope.low, 0.0))
        worst = slope.low if size == 1 else -size * np.nan_to_num(spread, nan=np.inf) / 2
        least = (slopes.first.low + worst).min()
    return share * float(least), share * float(norm)


def _by_norms(facts: Facts, strategic: bool) -> Range:
    """Weyl's inequality for diag(D_i) + U V'."""
    blocks, in_aggregate, of_aggregate = [], 0.0, 0.0
    for member in facts.members:
        program, own = member.program, member.entries
        marginal, goods = program.marginal(strategic, True), np.arange(program.s.size)
        if not facts.share:
            return facts.curvature
        if has_kinks(program.cost, {"y", "s"} if strategic else {"y"}):
            return Range(-np.inf, np.inf)
        blocks.append(member.range_of(marginal.in_own, facts.domain, own, own))
        pull = member.range_of(marginal.in_aggregate, facts.domain, own, goods).norm
        in_aggregate += member.count * pull**2
        of_aggregate += member.count * (facts.share * member.strategy_norm) ** 2
    across = product(in_aggregate, of_aggregate) ** 0.5
    return Range(min(b.least for b in blocks) - across, max(b.norm for b in blocks) + across)


def _is_integrable(facts: Facts, strategic: bool) -> bool | None:
    price = facts.price
    if not facts.share or (strategic and facts.size == 1):
        return True
    if price is None or (strategic and not price.is_whole):
        return None
    if not strategic or price.is_affine:
        return price.is_symmetric
    if facts.slopes and facts.slopes.is_smooth and not facts.slopes.second.magnitude.any():
        return True
    return False if _is_curved_between_agents(facts) else None


def _is_curved_between_agents(facts: Facts) -> bool:
    """F_N's Jacobian has p'' (x_i - x_j) as its skew part, wherever two agents can differ."""
    if facts.slopes is None:
        return False
    is_curved = (facts.slopes.second.low > 0) | (facts.slopes.second.high < 0)
    # The cells cover a box around the aggregates. Only if all are curved is a true aggregate among
    # them.
    free = facts.strategies.high > facts.strategies.low
    return bool((is_curved.all(axis=0) & free).any())
