"""For agents that route flow through a network: quadratic models over paths found as needed.

Each round searches every agent's network for paths that beat those in use, and then solves one
central quadratic model in the few cycles that old and new paths form. The search also yields node
potentials, which measure how far the agents are from optimal on the whole network.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxgame._arrays import Array, Matrices, Sparse, row_largest, spread
from cvxgame._flows.network import Network
from cvxgame._flows.working import WorkingArcs
from cvxgame._methods.damping import settle
from cvxgame._methods.farkas import refuse_infeasible
from cvxgame._methods.options import Options, Stop
from cvxgame._methods.stacked import Piece, Solution, solve_stacked, symmetric_price
from cvxgame._methods.start import MOST_APPROACHES, approach
from cvxgame._responses.block import Block
from cvxgame._responses.crowd import Crowd, State
from cvxgame._responses.optimality import Move
from cvxgame._responses.sums import Reply
from cvxgame._sets import Cones
from cvxgame._solvers.exact import solve_exactly
from cvxgame._solvers.problems import Problems, Status

_PATIENCE = 25  # rounds without progress
# The model's factor is dense in the links or in the cycles, so in a large network few paths join
# in one round.
_DENSE = 600


def paths(crowd: Crowd, state: State, options: Options) -> Iterator[State]:
    crowd.measure()
    routers = [_Router(block, options.tol) for block in crowd.blocks()]
    loaded = crowd.adopt([(router.start(options.is_warm), None) for router in routers])
    reached = crowd.assess(loaded, state.duals) or _enter_domain(crowd, routers, state, loaded)
    rho, gamma, best, waited = 0.0, 1e2, np.full(2, np.inf), 0
    while reached is not None and waited < _PATIENCE:
        last, state = state, _searched(crowd, routers, reached)
        yield state
        slopes = crowd.measure()
        price, missed = symmetric_price(crowd, slopes)
        if missed > 0.9 and last.serial == 1:
            raise Stop("the price slopes are not symmetric")
        if state.infeasibility > max(0.1 * options.tol, 0.05 * last.infeasibility):
            if gamma > 1e5 and state.infeasibility > 0.5 * last.infeasibility:
                refuse_infeasible(crowd, state, state.duals - last.duals)
            gamma = min(10 * gamma, 1e9)
        softness = np.where(slopes.give > 0, slopes.give, 1.0) / gamma
        reply, solution = _step(crowd, routers, state, price, rho, softness)
        shift = reply.total[: crowd.width] - state.signal
        settled = settle(crowd, state, reply, shift, solution.duals, options.tol)
        reached = settled and settled[0]
        # Far from the answer the residual says little, but what a step gains still shrinks.
        progress = np.array([state.residual, abs(reached.seen.slope_before) if reached else np.inf])
        is_better = progress < 0.7 * best
        best, waited = np.where(is_better, progress, best), 0 if is_better.any() else waited + 1
        rho = max(4 * rho, 1e-4) if waited > 8 else rho / 4
    raise Stop("the search for paths stalled")


def _enter_domain(crowd: Crowd, routers: list[_Router], state: State, reply: Reply) -> State | None:
    """Shortest paths can overload a link past its pole. Rising prices there bring the flow back."""
    for _ in range(MOST_APPROACHES):
        near = approach(crowd, reply, state.duals, state.signal, reply.total[: crowd.width])
        if near is None:
            return None
        state = near
        crowd.count_pass()
        for router in routers:
            router.search(state.duals, np.inf)
        slopes = crowd.measure()
        softness = 1e3 * np.where(slopes.give > 0, slopes.give, 1.0)
        reply = _step(crowd, routers, state, symmetric_price(crowd, slopes)[0], 0.0, softness)[0]
        if inside := crowd.assess(reply, state.duals):
            return inside
    return None


def _searched(crowd: Crowd, routers: list[_Router], state: State) -> State:
    """The same point, with its residual measured on the whole network."""
    crowd.count_pass()
    size = crowd.instance.model.size
    each = np.inf if crowd.width <= _DENSE else max(_DENSE / size, 2.0)
    found = crowd.assess(
        crowd.adopt([router.search(state.duals, each) for router in routers]), state.duals
    )
    assert found is not None
    leakage = max(router.arcs.leakage(router.block.trial) for router in routers)
    return replace(found, seen=replace(found.seen, optimality=max(found.seen.optimality, leakage)))


def _step(
    crowd: Crowd, routers: list[_Router], state: State, price: Sparse, rho: float, softness: Array
) -> tuple[Reply, Solution]:
    is_near = state.residual < 0.1
    while True:
        pieces = [router.piece() for router in routers]
        solution = solve_stacked(crowd, state, pieces, price, rho, softness, is_near)
        crowd.dual_updates += bool(crowd.limited.any())
        flows = [
            router.arcs.take(router.block.anchor.y + step, duals / router.block.size)
            for router, step, duals in zip(routers, solution.steps, solution.row_duals, strict=True)
        ]
        taken = [y for y in flows if y is not None]
        if len(taken) == len(routers):
            break
    total = crowd.adopt([(y, None) for y in taken]).total
    rise = price @ (total[: crowd.width] - state.signal)
    moves = [(y, router.move(y, rise, rho)) for router, y in zip(routers, taken, strict=True)]
    has_room = crowd.excess(total) < -1e-6 * crowd.row_sizes(state.seen)
    is_noise = solution.duals * softness < 1e-9 * crowd.row_sizes(state.seen)
    idle = has_room & is_noise & ~crowd.instance.is_equality
    return crowd.adopt(moves), replace(solution, duals=np.where(idle, 0.0, solution.duals))


class _Router:
    """A block of agents, with its working arcs."""

    def __init__(self, block: Block, tol: float) -> None:
        network = Network.of(block.agents.sets)
        if network is None:
            raise Stop("a set is not a flow")
        self.block = block
        self.arcs = WorkingArcs(network, block.agents.sets, block.agents.count, tol)

    def start(self, is_warm: bool) -> Array:
        block, agents = self.block, self.block.agents
        y, costs = block.anchor.y, spread(block.anchor.marginal, agents.count)
        if is_warm and self.arcs.leakage(y) <= 1e-11:
            return y
        flows, is_valid = self.arcs.load(costs)
        others = np.flatnonzero(~is_valid)
        if others.size:  # several sources and sinks, or limits in the way
            slope = np.maximum(costs[others] / row_largest(costs[others]).clip(1e-300), 1e-3)
            curvature = Matrices.from_diagonal(np.full((1, y.shape[1]), 1e-3 / block.size))
            sets = agents.sets.of_agents(others)
            answers = solve_exactly(Problems(curvature, slope, 0 * slope, sets, block.size))
            if (answers.status != Status.SOLVED).any():
                raise Stop("an agent has no flow")
            flows[others] = answers.y
        return flows

    def search(self, duals: Array, each: float) -> tuple[Array, Move]:
        local = self.block.candidate
        toll = self.block.agents.coupling_matrix.T.times(duals[None])
        most = int(min(each * len(local.y), local.y.size))
        error = self.arcs.search(local.y, local.marginal + toll, most)
        return local.y, Move(np.zeros(local.y.shape), lambda: local.marginal - error, 0.0, toll)

    def piece(self) -> Piece:
        cycles, rows, room = self.arcs.cycles(self.block.anchor.y)
        size, sections = self.block.size, np.ones(len(room), dtype=int)
        return Piece(
            self.block, cycles * size, rows, room / size, Cones(nonneg=len(room)), sections
        )

    def move(self, y: Array, rise: Array, rho: float) -> Move:
        """The step to y, given the rise in prices that the model foresees."""
        block, step = self.block, y - self.block.anchor.y
        implied = block.anchor.marginal + block.curvature(rho).symmetric.times(step)
        if block.agents.program.share:
            implied = implied + block.agents.strategy_matrix.T.times(rise[None])
        return Move(step, lambda: implied, rho * block.stiffness, np.zeros((1, 1)))
