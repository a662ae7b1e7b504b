"""Some batches of agents as one subsystem of the game's Newton system.

Each agent works in units of its own size and of its *cost scale*, which is what its cost changes by
when a variable moves by that size. The ports are the shared variables v and then their prices nu.
All that leaves this class is a sum over its agents.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np

from cvxgame._base.arrays import ROUNDING, WORST, Array, Sparse, finite, largest
from cvxgame._base.caching import cached_property
from cvxgame._base.entries import Entries
from cvxgame._base.settings import RESIDUAL, SETTINGS
from cvxgame._compile.batch import AgentBatch
from cvxgame._compile.graph import Scope
from cvxgame._diagnose.empty_sets import EmptySets, confirmed_empty
from cvxgame._interior.active_set import ActiveSetVariables
from cvxgame._interior.residual import Optimality, optimality, share_left
from cvxgame._interior.subsystem import Subsystem
from cvxgame._reduce.reduced import ReducedBatch, Solution
from cvxgame._reduce.selection import KeptPoint
from cvxgame._reduce.sparse_set import SparseSet, largest_by, with_values
from cvxgame._solvers.circulation import flow_network, has_cycle, without_free_cycles

R = TypeVar("R")


@dataclass(frozen=True, eq=False)
class Reach:
    """For each shared variable, sums over the variables x that add to it.

    A variable's *price scale* is its agent's cost scale over its coefficient.
    """

    magnitudes: Array  # of the coefficients
    with_costs: Array  # of the coefficients' magnitudes, over the agents that have a cost
    log_prices: Array  # of those magnitudes, each times the logarithm of its price scale
    is_observed: Array  # whether a cost depends on it
    total_cost_scale: float
    agents: int


@dataclass(frozen=True, eq=False)
class Units:
    """The units of each shared variable and of its price."""

    values: Array
    prices: Array
    is_used: Array  # by a cost or by a coupling row
    typical_cost_scale: float


@dataclass(frozen=True, eq=False)
class Evaluated:
    """The agents' report after an evaluation, in the units of the shared variables and prices."""

    externality: Array  # the gradient of the total cost, for the social optimum
    has_stale_derivatives: bool = field(metadata=WORST)
    growth: float = field(metadata=WORST)  # the largest variable, in its agent's unit


@dataclass(frozen=True, eq=False)
class PriceFit:
    """The normal equations of D = pays @ P, with their matrix taken as diagonal."""

    products: Sparse
    squares: Array


class Draw(NamedTuple):
    """The parameters of a random starting point."""

    seed: int
    spread: float
    is_common: bool  # to a group's agents, whose own draws would cancel in the aggregate


class Players(Subsystem):
    def __init__(
        self, batches: Sequence[ReducedBatch], concept: str, groups: int, is_eliminated: bool
    ) -> None:
        """`groups` is their number in the whole game."""
        self.batches, self._is_social = batches, concept == "social"
        self._starts = np.cumsum([0, *(batch.size for batch in batches)]).tolist()
        region = SparseSet.joined([batch.region for batch in batches])
        super().__init__(ActiveSetVariables(region), is_eliminated)
        counts = [batch.region.count for batch in batches]
        self.set_groups(np.repeat([batch.batch.group for batch in batches], counts), groups)
        self.is_curved = any(batch.is_curved for batch in batches)
        self._is_quadratic = all(batch.has_constant_derivatives for batch in batches)
        self._affine: tuple[Array, Sparse, Sparse] | None = None  # F at zero, H and D
        self._points: list[KeptPoint] = []
        self._places: tuple[Entries, Entries, Entries] | None = None  # of H, D and E
        self._depends_on_prices_only = False
        self._offset = np.sum([batch.offset for batch in batches], axis=0)
        self._adds = self._side_by_side([batch.adds for batch in batches])

    # The set-up, in this order

    def place(
        self, values: Sequence[Array | None] | None, multiple: float, s: Array | None = None
    ) -> Array:
        """Start near the groups' `values`, or else a multiple of each agent's size."""
        point, self._affine = np.full(self.variables.n, multiple), None
        for batch, mine in zip(self.batches, self._split(point), strict=True):
            if values and (rows := batch.batch.rows_in(values)) is not None:
                given = batch.reduced_point(AgentBatch(batch.batch).lifted(np.asarray(rows), s))
                np.copyto(mine, given, where=np.isfinite(given))
        self.given_point = point
        self.variables.start(point)
        return self.total()

    def is_undefined(self, s: Array) -> bool:
        """Evaluate the gradients at the aggregate s, and tell whether one is not finite."""
        self._evaluate(s)
        return not np.isfinite(self._marginal.sum() + self._externality.sum())

    def reach(self) -> Reach:
        """Read each agent's cost scale at the start."""
        region, (own, shared, _) = self.variables.region, self._derivatives()
        congestion = shared._replace(values=np.abs(shared.values)).times(
            np.abs(self._s), len(region.lower)
        )
        gradient_scales = np.maximum(np.abs(self._marginal), np.abs(own.diagonal(len(congestion))))
        self._cost_scales = largest_by(
            region.owners, np.maximum(gradient_scales, congestion), region.count
        )
        rows, cols, values = Entries.of(self._adds)
        magnitudes, costs = np.abs(values), self._cost_scales[region.owners][cols]
        with_costs = magnitudes * (costs > 0)
        terms = (magnitudes, with_costs, with_costs * finite(np.log(costs / magnitudes)))
        total, total_with_costs, log_prices = (
            np.bincount(rows, each, len(self._offset)).astype(float) for each in terms
        )
        observed = [shared.cols, *(batch.borne_at for batch in self.batches)]
        return Reach(
            total,
            total_with_costs,
            log_prices,
            np.bincount(np.concatenate(observed), minlength=len(self._offset)) > 0,
            float(self._cost_scales.sum()),
            int(np.count_nonzero(self._cost_scales)),
        )

    def set_units(self, units: Units) -> None:
        """Set the units, and raise each agent's cost scale to what it pays at the prices' units.

        The barrier of an agent with a smaller scale would vanish while the prices still move. Its
        active set would then change all along the path, and each change would cut a step short.
        """
        region, adds = self.variables.region, Entries.of(self._adds)
        paid = largest_by(
            adds.cols,
            np.abs(adds.values) * (units.prices * units.is_used)[adds.rows],
            len(region.lower),
        )
        paid = largest_by(region.owners, paid, region.count)
        scales = np.maximum(self._cost_scales, paid)
        scales = np.where(scales > 0, scales, units.typical_cost_scale)
        # The prices may come to nothing, so only an agent without a cost is judged by them.
        own = self._cost_scales / scales
        self._least_gradient_scales = np.where(own > 0, RESIDUAL.least_gradient_scale * own, 1.0)
        self.weights, self._scales = scales[self.variables.owners], scales[region.owners]
        self._units, ones = units, np.ones(len(self._scales))
        pays, is_port = adds, units.is_used[adds.rows]
        if any(batch.pays is not batch.adds for batch in self.batches):
            pays = Entries.of(self._side_by_side([batch.pays for batch in self.batches]))
        pays = pays.T.scaled(1 / self._scales, units.prices)
        self._pays_by_rows = with_values(self._adds.T, pays.values)
        # A shared variable that nothing uses has no price, and need not widen the agents' blocks.
        self._outputs = adds.where(is_port).scaled(1 / units.values, ones)
        self._pays = pays.where(is_port)
        self._anchor: tuple[Array, Array, Array] | None = None  # x, s and F where H and D are from

    def give_multipliers(self, solutions: Mapping[tuple[int, int], Solution]) -> int:
        """Load an earlier solve's multipliers. Returns 1 if any chunk is missing, and else 0."""
        found = [solutions.get((b.batch.group, b.batch.span.start)) for b in self.batches]
        pairs = zip(found, self.batches, strict=True)
        known = [each.z for each, batch in pairs if each and each.fits(batch.presolve)]
        if len(known) == len(found):
            self.given_multipliers = np.concatenate(known) / self._multiplier_units()
        return int(len(known) < len(found))

    def begin_again(self, draw: Draw | None, room: float) -> int:
        """Restart at the given point, or at a random one: within a box, and else log-normal."""
        self.unpack()
        x, lower, upper = self.given_point, self.variables.region.lower, self.variables.region.upper
        if draw is not None:
            normal = np.random.default_rng(draw.seed).normal
            levels = draw.spread * np.concatenate(
                [
                    normal(size=b.batch.program.y.size)[b.presolve.cols]
                    if draw.is_common
                    else normal(size=b.size)
                    for b in self.batches
                ]
            )
            boxed = lower + (upper - lower) * (1 + np.tanh(levels)) / 2
            x = np.where(lower >= 0, lower + np.exp(levels), levels)
            x = np.where(np.isfinite(boxed), boxed, x)
        self.variables.start(x, room)
        return 0

    # Each iteration

    def total(self) -> Array:
        """What these agents add to the shared variables."""
        return np.asarray(self._adds @ self.variables.x + self._offset)

    def given_total(self) -> Array:
        return np.asarray(self._adds @ self.given_point + self._offset)

    def evaluate(self, s: Array, is_on_path: bool) -> Evaluated | None:
        """Evaluate the costs at the aggregate s. None outside the domain of one."""
        if self.is_undefined(s):
            return None
        is_stale = not self._has_good_model(s, SETTINGS.model_error * is_on_path)
        externality = np.zeros(len(self._offset))
        externality[: len(s)] = self._externality
        return Evaluated(externality / self._units.prices, is_stale, largest(self.variables.x))

    def differentiate(self, s: Array) -> int:
        """Compute H, D and E where the costs were evaluated. Returns 1 if they are new."""
        if self._is_quadratic and self._anchor is not None:
            return 0
        (own, shared, second), units, n = self._derivatives(), self._units, self.variables.n
        if all(batch.is_affine for batch in self.batches):
            at_zero = [b.gradient(b.point(np.zeros(b.size), 0 * s)) for b in self.batches]
            self._affine = np.concatenate(at_zero), own.by_rows((n, n)), shared.by_rows((n, len(s)))
        self.set_hessian(own._replace(values=own.values / self._scales.take(own.rows)))
        self._in_shared = shared.scaled(1 / self._scales, units.values)
        self._second = second.scaled(1 / units.prices, units.values)
        self._anchor = self.variables.x.copy(), s, self._marginal
        if self._affine is not None:
            self._points, self._places = [], None  # the points hold each batch's evaluated graph
        vars(self).pop("_share_left", None)
        return 1

    def charge(self, prices: Array) -> Array:
        """Add the prices of the shared variables to the gradient. Returns `total`."""
        self._tolls = self._pays_by_rows @ prices
        self.gradient = self._marginal / self._scales + self._tolls
        return self.total()

    def price_fit(self) -> PriceFit:
        outputs, width = self._outputs, len(self._offset)
        squares = np.bincount(outputs.rows, outputs.values * self._pays.values, width)
        slopes = self._in_shared.by_rows(self._pays_by_rows.shape)
        return PriceFit(outputs.by_rows(self._adds.shape) @ slopes, squares)

    def misfit(self, price_slope: Sparse, share: float) -> int:
        """1 unless D = pays @ P, as a random vector shows. A D that varies may miss by a share."""
        probe = np.random.default_rng(0).uniform(1, 2, price_slope.shape[0])
        exact = self._in_shared.times(probe, self.variables.n)
        error = exact - self._pays_by_rows @ (price_slope @ probe)
        allowed = ROUNDING * largest(exact) + (0.0 if self._is_quadratic else share * np.abs(exact))
        return int((np.abs(error) > allowed).any())

    def connect(self, depends_on_prices_only: bool, is_held: bool) -> Sparse:
        """Set U and V. Returns the total cost's second derivative in the shared variables.

        If the aggregate `is_held`, the agents' gradients do not move with the shared variables.
        """
        width = len(self._offset)
        second = self._second.by_rows((width, width))
        if depends_on_prices_only and self._depends_on_prices_only:  # then U and V are constant
            return second
        self._depends_on_prices_only = depends_on_prices_only
        inputs, outputs = [self._pays.moved(0, width)], [self._outputs.moved(width, 0)]
        if not depends_on_prices_only:
            inputs.append(self._in_shared._replace(values=self._in_shared.values * (not is_held)))
        if self._is_social:
            costs = self._units.values * self._units.prices
            signs = np.where(self._is_multiplier, -1.0, 1.0)
            outputs.append(self._in_shared.T.scaled(1 / costs, self._scales * signs))
        self.set_border(Entries.joined(inputs), Entries.joined(outputs), 2 * width)
        return second

    # Judging a point

    def optimality(self, shared: Array) -> Optimality:
        """The agents' part of the residual. `shared` is v in its units."""
        self.variables.measure(self.gradient)
        gradient_scales = np.maximum(np.abs(self.gradient - self._tolls), np.abs(self._tolls))
        slopes = (self.curvatures, self._share_left, self._in_shared)
        kinds = (self._is_strategy, self._is_multiplier)
        found = optimality(
            self.variables, gradient_scales, *slopes, shared, *kinds, self._least_gradient_scales
        )
        return Optimality(found, abs(self._adds) @ np.abs(self.variables.x))

    def least_payment(self, prices: Array) -> float:
        """A lower bound on what these agents can pay for the shared variables at these prices.

        It holds for points near zero, so there is none if an agent seems to have no such point.
        """
        self.unpack()
        if (self.variables.farkas_bounds(0.0) > 0).any():
            return -np.inf
        bounds = self.variables.farkas_bounds(self._pays_by_rows @ prices)
        scales = largest_by(self.variables.region.owners, self._scales, len(bounds))
        return float(bounds @ scales + (prices * self._units.prices) @ self._offset)

    def empty_sets(self, has_multipliers: bool) -> list[tuple[int, EmptySets]]:
        """The errors, each with its group, of the agents that have no feasible point.

        The suspects come from the presolve, or from multipliers that have grown without limit.
        The latter are left to the next method if there are cones, as a solver's word that a badly
        scaled cone is empty cannot be trusted.
        """
        suspects = [batch.presolve.empty for batch in self.batches]
        if has_multipliers:
            self.unpack()
            ends = np.cumsum([batch.region.count for batch in self.batches])
            is_empty = np.split(self.variables.farkas_bounds(0.0) > 0, ends[:-1])
            are_linear = (b.batch.program.form.cones.is_polyhedral for b in self.batches)
            suspects = [np.flatnonzero(a & b) for a, b in zip(is_empty, are_linear, strict=True)]
        pairs = zip((batch.batch for batch in self.batches), suspects, strict=True)
        errors = [(b.group, confirmed_empty(AgentBatch(b), who)) for b, who in pairs if who.size]
        return [(group, error) for group, error in errors if error is not None]

    def remove_circulation(self) -> int:
        """Take out flow that circles at no cost. Returns the number of batches that had some."""
        self._before_circulation, x, changed = self.variables.x, self.variables.x.copy(), 0
        each = zip(self.batches, self._split(x), self._split(self.gradient), strict=True)
        examples = {batch.batch.group: batch.batch for batch in self.batches}
        networks = {k: flow_network(AgentBatch(b.first_few()).sets) for k, b in examples.items()}
        for batch, mine, gradient in each:
            if (network := networks[batch.batch.group]) is None:
                continue
            has_cost = np.abs(gradient) > ROUNDING * largest(gradient)
            if has_cycle(network, batch.presolve.free_columns(has_cost)):
                y, kept = batch.presolve.invert(mine), batch.presolve
                costs = np.zeros(y.shape)
                costs[kept.agents, kept.cols] = gradient
                found = without_free_cycles(AgentBatch(batch.batch).sets, y, costs)
                mine[:], changed = batch.reduced_point(found), changed + (found is not y)
        if changed:
            self.variables.move_to(x)
        return changed

    def restore_circulation(self) -> None:
        self.variables.move_to(self._before_circulation)

    def results(self, report: Callable[[ReducedBatch, Array, Array], R]) -> list[R]:
        """What `report` makes of each batch, its x, and the multipliers of its reduced rows."""
        self.unpack()
        variables = self.variables
        z = variables.row_multipliers * self._multiplier_units()
        ends = np.cumsum([len(batch.region.rhs) for batch in self.batches])
        return list(map(report, self.batches, self._split(variables.x), np.split(z, ends[:-1])))

    def _multiplier_units(self) -> Array:
        region, units = (
            self.variables.region,
            np.concatenate([b.presolve.units for b in self.batches]),
        )
        scales, units = (largest_by(region.owners, a, region.count) for a in (self._scales, units))
        return np.asarray((scales / np.where(units > 0, units, 1.0))[region.row_owners])

    @cached_property
    def _is_multiplier(self) -> Array:
        return np.concatenate([batch.is_multiplier for batch in self.batches])

    @cached_property
    def _is_strategy(self) -> Array:
        return np.concatenate([batch.is_strategy for batch in self.batches])

    def _side_by_side(self, parts: Sequence[Entries]) -> Sparse:
        moved = [part.moved(0, first) for part, first in zip(parts, self._starts, strict=False)]
        return Entries.joined(moved).T.by_rows((self.variables.n, len(self._offset))).T

    def _split(self, x: Array) -> list[Array]:
        return np.split(x, self._starts[1:-1])

    def _evaluate(self, s: Array) -> None:
        if self._affine is not None:
            at_zero, own, shared = self._affine
            self._marginal = at_zero + own @ self.variables.x + shared @ s
            return
        parts = zip(self.batches, self._split(self.variables.x), strict=True)
        of_groups: dict[int, Scope] = {}
        self._s, self._points = s, [batch.point(x, s, of_groups) for batch, x in parts]
        pairs = list(zip(self.batches, self._points, strict=True))
        self._marginal = np.concatenate([batch.gradient(point) for batch, point in pairs])
        self._externality = np.sum([batch.externality(point) for batch, point in pairs], axis=0)

    def _has_good_model(self, s: Array, tolerance: float) -> bool:
        """Whether H and D still predict the change of F since they were computed.

        The test is on the largest entry. So it does not serve a curved cost, whose smallest
        entries need their own curvature, nor the externality.
        """
        if self._anchor is None or self._is_quadratic:
            return self._anchor is not None
        dx, ds = self.variables.x - self._anchor[0], s - self._anchor[1]
        if self.is_curved or self._is_social:
            return not (dx.any() or ds.any())
        change, n = (self._marginal - self._anchor[2]) / self._scales, len(dx)
        in_units = ds / self._units.values[: len(ds)]
        error = change - self.hessian.times(dx, n) - self._in_shared.times(in_units, n)
        return largest(error) <= tolerance * largest(change)

    @cached_property
    def _share_left(self) -> Array:
        return share_left(self.hessian, self._in_shared, self._pays_by_rows, self.curvatures)

    def _derivatives(self) -> tuple[Entries, Entries, Entries]:
        """H, D and E. An entry that is not finite is left out of the model."""
        pairs = zip(self.batches, self._points, strict=True)
        found = [batch.derivatives(point) for batch, point in pairs]
        if self._places is None:
            starts = list(zip(found, self._starts, strict=False))
            self._places = (
                Entries.joined([each.own.moved(first, first) for each, first in starts]),
                Entries.joined([each.shared.moved(first, 0) for each, first in starts]),
                Entries.joined([each.externality for each in found]),
            )
        own, shared, second = (
            places._replace(values=finite(np.concatenate([part.values for part in parts])))
            for places, parts in zip(self._places, zip(*found, strict=True), strict=True)
        )
        return own, shared, second
