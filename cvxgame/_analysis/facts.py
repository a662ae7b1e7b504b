"""The properties of a game that the analysis uses, each computed when it is first needed."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxgame._analysis.members import GroupFacts, Range, matrix_range
from cvxgame._analysis.prices import Price, find_price
from cvxgame._analysis.slopes import PriceSlopes, slopes_of
from cvxgame._base.arrays import Matrices, Sparse
from cvxgame._compile.derivatives import gradient
from cvxgame._compile.graph import Scope, has_switch
from cvxgame._compile.intervals import Enclosure, Interval, has_jumps, lacks_slopes
from cvxgame._compile.model import Instance, Model
from cvxgame._compile.program import WEIGHT

_MOST_DENSE = 1_500


class Facts:
    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        self.members = [GroupFacts(batch) for batch in instance.players]
        self.size = instance.model.size
        stack = instance.model.stack
        self.share = stack.share(stack.aggregates[0]) if stack.aggregates else 0.0
        self.is_average = self.share == 1 / self.size

    @cached_property
    def is_continuous(self) -> bool:
        return not any(has_jumps(member.program.cost, {"y", "s"}) for member in self.members)

    @cached_property
    def can_be_sampled(self) -> bool:
        rough = any(lacks_slopes(member.program.cost, {"y"}) for member in self.members)
        return self.is_continuous and not rough

    @cached_property
    def is_quadratic(self) -> bool:
        marginals = [m.program.marginal(s) for m in self.members for s in (False, True)]
        slopes = [matrix for m in marginals for matrix in (m.in_own, m.in_aggregate)]
        fixed = all(matrix.values.inputs.isdisjoint({"y", "s"}) for matrix in slopes)
        fixed = fixed and not any(has_switch(m.value, leaf) for m in marginals for leaf in "ys")
        return fixed and self.is_continuous and not any(m.is_lifted for m in self.members)

    @cached_property
    def is_bounded(self) -> bool:
        return all(member.is_bounded for member in self.members)

    @cached_property
    def domain(self) -> Interval:
        """Holds the aggregate of any strategies from the agents' own sets."""
        if not self.share:
            return Interval(np.zeros((1, 0)), np.zeros((1, 0)))
        totals = np.sum([member.extent.total for member in self.members], axis=0)
        return Interval(*totals * self.share)

    @cached_property
    def strategies(self) -> Interval:
        """Holds every agent's strategy."""
        low, high = zip(*(member.extent.strategies for member in self.members), strict=True)
        return Interval(np.min(low, axis=0), np.max(high, axis=0))

    @cached_property
    def radius(self) -> float:
        """R of Assumption 2."""
        return max(member.extent.radius for member in self.members)

    @cached_property
    def strategy_norm(self) -> float:
        return max(member.strategy_norm for member in self.members)

    @cached_property
    def curvature(self) -> Range:
        """Bounds on every agent's Hessian in its own variables, at a fixed aggregate."""
        ranges = [member.curvature(self.domain) for member in self.members]
        return Range(min(r.least for r in ranges), max(r.norm for r in ranges))

    @cached_property
    def price(self) -> Price | None:
        return find_price(self.members) if self.share and self.is_continuous else None

    @cached_property
    def slopes(self) -> PriceSlopes | None:
        separable = self.price is not None and self.price.is_separable
        return slopes_of(self.price, self.domain) if self.price and separable else None

    @cached_property
    def price_range(self) -> Range | None:
        """The price's monotonicity constant and its Lipschitz constant L_p."""
        if self.price is None:
            return None
        if self.slopes is not None:
            first = self.slopes.first
            return Range(float(first.low.min()), float(first.magnitude.max()))
        if self.price.ridges is not None:
            return self.price.ridges.range_over(self.domain)
        slope = self.price.slope
        ends = Enclosure(Scope({}), {"s": self.domain})(slope.values)
        dense = self.instance.aggregate_size <= _MOST_DENSE
        return matrix_range(*(Matrices(slope.pattern, end) for end in ends), dense=dense)

    @cached_property
    def externality(self) -> float:
        """L_2 of Assumption 2: how fast a weighted cost can change with the aggregate."""
        if not self.share:
            return 0.0
        if not self.is_continuous:
            return np.inf
        if self.price is not None and self.price.is_whole and self.price_range is not None:
            return product(self.radius, self.price_range.norm)
        slopes = [(m, gradient(m.program.cost * WEIGHT, m.program.s)) for m in self.members]
        bounds = (bound for m, slope in slopes for bound in m.enclosures(slope, self.domain))
        steepest = np.max([np.linalg.norm(bound.magnitude, axis=1).max() for bound in bounds])
        return np.inf if np.isnan(steepest) else float(steepest)

    @cached_property
    def least_weight(self) -> float:
        weights = [{**r.shared, **r.data}["weight"] for r in self.instance.players]
        return float(min(weight.min() for weight in weights))

    @cached_property
    def coupling_norm(self) -> float | None:
        """The norm of A in the coupling A x <= b as written, or None if that is not affine."""
        if not self.instance.model.coupling.is_affine:
            return None
        rows = np.flatnonzero(np.isfinite(self.instance.bound))
        if not rows.size:
            return 0.0
        gram = sp.csr_array((len(rows), len(rows)))
        for member in self.members:
            values = member.program.contribution_matrix.values
            for agents in member.batches_for(values):
                matrix = agents.coupling_matrix.of_rows(rows)
                wide = matrix.tiled(agents.count, down=False, across=True)
                gram += wide @ wide.T * (1 if member.varies(values) else member.count)
        return float(np.sqrt(_largest_eigenvalue(gram)))


def beyond_the_paper(model: Model, concept: str) -> str | None:
    """Why its theorems do not reach this game, if they do not."""
    game = model.declared
    if model.is_generalized:
        return (
            "the paper's theorems are for fixed sets, and for costs that are smooth in the others"
        )
    if not game.is_aggregative:
        return "the paper's theorems are for one aggregate, to which every agent adds its strategy"
    if concept == "nash" and any(group._conduct for group in game.groups):
        return "the paper's theorems on Nash equilibria are for a conduct of 1"
    return None


def product(*factors: float) -> float:
    """Zero times infinity is zero."""
    return 0.0 if 0 in factors else float(np.prod(factors))


def _largest_eigenvalue(gram: Sparse) -> float:
    """Exact, but an upper bound for a very large set of rows that share variables."""
    _, labels = connected_components(abs(gram), directed=False)
    largest = gram.diagonal().max()
    for label in np.flatnonzero(np.bincount(labels) > 1):
        rows = np.flatnonzero(labels == label)
        block = gram[rows][:, rows]
        exact = len(rows) <= _MOST_DENSE
        tops = np.linalg.eigvalsh(block.toarray()) if exact else abs(block).sum(axis=1)
        largest = max(largest, tops.max())
    return float(largest)
