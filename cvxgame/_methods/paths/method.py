"""For agents that route flow through a network: quadratic models over paths found as needed.

Each round searches every agent's network for paths that beat those in use, and then solves one
central quadratic model in the few cycles that old and new paths form. The search also yields node
potentials, which measure how far the agents are from optimal on the whole network.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxgame._agents.oracle import AgentOracle
from cvxgame._agents.residual import Iterate, Move
from cvxgame._agents.solver import BatchSolver
from cvxgame._agents.sums import Reply, SlopeSums
from cvxgame._base.arrays import ROUNDING, TINY, Array, Matrices, Sparse, inner, row_largest, spread
from cvxgame._base.sets import Cones, Sets
from cvxgame._methods.backtrack import backtrack
from cvxgame._methods.farkas import refuse_infeasible
from cvxgame._methods.monitor import PROGRESS
from cvxgame._methods.options import Options, Stop
from cvxgame._methods.paths.working import WorkingArcs
from cvxgame._methods.stacked import Solution, Subspace, solve_stacked, symmetric_price
from cvxgame._methods.start import MOST_APPROACHES, approach
from cvxgame._solvers.exact import solve_exactly
from cvxgame._solvers.network import Network
from cvxgame._solvers.problems import Problems, Status

_PATIENCE = 25  # rounds without progress
# The tolls' weight starts where a few rounds meet the coupling, and rises until rounding. From the
# middle one on, a violation that stays suggests that it cannot be met.
_FIRST_GAMMA, _SUSPICIOUS_GAMMA, _MOST_GAMMA = 1e2, 1e5, 1e9
_GAMMA_FACTOR, _FAST_ENOUGH = 10.0, 0.05  # gamma rises unless a round cuts the violation to this
_ENTERING_GAMMA = 1e-3  # while a link is past its pole, the coupling can wait
_ASYMMETRIC = 0.9  # the share of the slopes that a model may miss, and still make progress
_NEAR = 0.1  # a residual from which the active set is worth polishing
_DENSE = 600  # links or cycles, in which the model's factor is dense: beyond it few paths may join
_PATHS_EACH, _MOST_JOINING = 8, 3_000  # from there, the factor costs more than further rounds do
_MANY_TURNS, _SWEEPS = 8, 3  # batches, each too small to swing the prices; and turns for each
_LEAST_COST = 1e-3  # relative, of an arc in a first flow, so that none circles


def paths(oracle: AgentOracle, iterate: Iterate, options: Options) -> Iterator[Iterate]:
    oracle.recenter()
    routers = [_Router(solver, options.tol) for solver in oracle.batch_solvers()]
    flows = [router.start(options.is_warm) for router in routers]
    if not options.is_warm and len(routers) >= _MANY_TURNS and oracle.instance.concept != "social":
        _take_turns(oracle, routers, flows)
    loaded = oracle.adopt([(y, None) for y in flows])
    reached = oracle.assess(loaded, iterate.duals) or _enter_domain(
        oracle, routers, iterate, loaded
    )
    gamma, best, waited = _FIRST_GAMMA, np.full(2, np.inf), 0
    while reached is not None and waited < _PATIENCE:
        slopes = oracle.recenter()  # first, as the residual's units must be this point's
        last, iterate = iterate, _searched(oracle, routers, reached)
        yield iterate
        oracle.accept()
        price, missed = symmetric_price(oracle, slopes)
        if missed > _ASYMMETRIC and last.serial == 1:
            raise Stop("the price slopes are not symmetric")
        if iterate.infeasibility > max(
            options.tol / _GAMMA_FACTOR, _FAST_ENOUGH * last.infeasibility
        ):
            if gamma > _SUSPICIOUS_GAMMA and iterate.infeasibility > last.infeasibility / 2:
                refuse_infeasible(oracle, iterate, iterate.duals - last.duals)
            gamma = min(_GAMMA_FACTOR * gamma, _MOST_GAMMA)
        reply, duals = _step(oracle, routers, iterate, slopes, price, gamma)
        shift = reply.total[: oracle.aggregate_size] - iterate.signal
        reached = backtrack(oracle, iterate, reply, shift, duals, options.tol)
        reached = reached and replace(reached, weights={"gamma": gamma})
        # Far from the answer the residual says little, but what a step gains still shrinks.
        gain = abs(reached.assessment.slope_before) if reached else np.inf
        progress = np.array([iterate.residual, gain])
        is_better = progress < PROGRESS * best
        best, waited = np.where(is_better, progress, best), 0 if is_better.any() else waited + 1
    raise Stop("the search for paths stalled")


def _take_turns(oracle: AgentOracle, routers: list[_Router], flows: list[Array]) -> None:
    """A better start without a cycle: each batch in turn moves to its present shortest paths.

    A move is kept if the trapezoid rule says that it lowers the potential.
    """
    s = oracle.adopt([(y, None) for y in flows]).total[: oracle.aggregate_size]
    for _ in range(_SWEEPS):
        oracle.count_pass()
        for k, router in enumerate(routers):
            agents = router.solver.agents
            marginal = agents.program.marginal(oracle.instance.concept == "nash").value
            before = spread(agents.at(flows[k], s)(marginal), agents.count)
            y, is_valid = router.arcs.load(before)
            step = np.where(is_valid[:, None], y - flows[k], 0.0)
            moved = s + agents.in_sums.total_times(agents.contribution[0], step)[: len(s)]
            if inner(before + agents.at(flows[k] + step, moved.clip(0))(marginal), step) < 0:
                flows[k], s = flows[k] + step, moved.clip(0)


def _enter_domain(
    oracle: AgentOracle, routers: list[_Router], iterate: Iterate, reply: Reply
) -> Iterate | None:
    """Shortest paths can overload a link past its pole. Rising prices there bring the flow back."""
    for _ in range(MOST_APPROACHES):
        if (near := approach(oracle, reply, iterate.duals, iterate.signal)) is None:
            return None
        iterate = near
        oracle.count_pass()
        for router in routers:
            router.search(iterate.duals, np.inf)
        slopes = oracle.recenter()
        price = symmetric_price(oracle, slopes)[0]
        reply = _step(oracle, routers, iterate, slopes, price, _ENTERING_GAMMA)[0]
        if inside := oracle.assess(reply, iterate.duals):
            return inside
    return None


def _searched(oracle: AgentOracle, routers: list[_Router], iterate: Iterate) -> Iterate:
    """The same point, with its residual measured on the whole network."""
    oracle.count_pass()
    agents = oracle.instance.model.size
    joining = np.clip(_PATHS_EACH * agents, _DENSE, _MOST_JOINING)
    each = np.inf if oracle.aggregate_size <= _DENSE else max(joining / agents, 2)
    reply = oracle.adopt([router.search(iterate.duals, each) for router in routers])
    found = oracle.assess(reply, iterate.duals)
    assert found is not None
    return replace(found, step_length=iterate.step_length, weights=iterate.weights)


def _step(
    oracle: AgentOracle,
    routers: list[_Router],
    iterate: Iterate,
    slopes: SlopeSums,
    price: Sparse,
    gamma: float,
) -> tuple[Reply, Array]:
    softness = np.where(slopes.dual_curvature > 0, slopes.dual_curvature, 1.0) / gamma
    taken: list[Array] = []
    while len(taken) < len(routers):  # a step past an upper limit is made again with that limit
        spaces, is_near = [router.subspace() for router in routers], iterate.residual < _NEAR
        found = solve_stacked(oracle, iterate, spaces, price, exactly=is_near, softness=softness)
        oracle.dual_updates += bool(oracle.limited.any())
        flows = (router.take(found, k) for k, router in enumerate(routers))
        taken = [y for y in flows if y is not None]
    total = oracle.adopt([(y, None) for y in taken]).total
    rise = price @ (total[: oracle.aggregate_size] - iterate.signal)
    moves = [(y, router.move(y, rise)) for router, y in zip(routers, taken, strict=True)]
    return oracle.adopt(moves), oracle.without_slack_tolls(found.duals, total, iterate)


class _Router:
    """A batch of agents, with its working arcs."""

    def __init__(self, solver: BatchSolver, tol: float) -> None:
        if (network := Network.of(solver.agents.sets)) is None:
            raise Stop("a set is not a flow")
        self.solver = solver
        self.arcs = WorkingArcs(network, solver.agents.sets, solver.agents.count, tol)

    def start(self, is_warm: bool) -> Array:
        solver, agents = self.solver, self.solver.agents
        y, costs = solver.prox_center.y, spread(solver.prox_center.marginal, agents.count)
        if is_warm and (self.arcs.leakage(y) <= ROUNDING * y.shape[1] * row_largest(y)).all():
            return y
        flows, is_valid = self.arcs.load(costs)
        others = np.flatnonzero(~is_valid)
        if others.size:  # several sources and sinks, or limits in the way
            slope = np.maximum(costs[others] / row_largest(costs[others]).clip(TINY), _LEAST_COST)
            curvature = Matrices.from_diagonal(np.full((1, y.shape[1]), _LEAST_COST / solver.size))
            sets = agents.sets.of_agents(others)
            answers = solve_exactly(Problems(curvature, slope, 0 * slope, sets, solver.size))
            if (answers.status != Status.SOLVED).any():
                raise Stop("an agent has no flow")
            flows[others] = answers.y
        return flows

    def search(self, duals: Array, each: float) -> tuple[Array, Move]:
        here, toll = self.solver.candidate, self.solver.agents.tolls(duals)
        most = int(min(each * len(here.y), here.y.size))
        error = self.arcs.search(here.y, here.marginal + toll, most)
        leakage = self.arcs.leakage(here.y)
        return here.y, Move(
            lambda: np.zeros(here.y.shape), lambda _: here.marginal - error, 0.0, toll, 0.0, leakage
        )

    def subspace(self) -> Subspace:
        (cycles, rows, room), size = self.arcs.cycles(self.solver.prox_center.y), self.solver.size
        sets = Sets.of_rows(Matrices.of(rows), room[None] / size, Cones(nonneg=len(room)))
        return Subspace(self.solver, cycles * size, sets, 1)

    def take(self, solution: Solution, position: int) -> Array | None:
        flows = self.solver.prox_center.y + solution.steps[position]
        return self.arcs.take(flows, solution.row_duals[position] / self.solver.size)

    def move(self, y: Array, rise: Array) -> Move:
        """The step to y, given the rise in prices that the model foresees."""
        solver, step = self.solver, y - self.solver.prox_center.y
        implied = solver.prox_center.marginal + solver.curvature(0.0).symmetric.times(step)
        if solver.agents.program.adds:
            heard = solver.agents.in_aggregate.pick(rise)
            implied = implied + solver.agents.effect_matrix.T.times(heard)
        return Move(lambda: step, lambda _: implied, 0.0, np.zeros((1, 1)))
