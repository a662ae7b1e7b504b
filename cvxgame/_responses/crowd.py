"""All agents, as the coordinator sees them: it broadcasts a signal and gets sums back."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxgame._arrays import Array, Sparse, largest
from cvxgame._compile.agents import Agents, Roster
from cvxgame._compile.model import Instance
from cvxgame._errors import InfeasibleError
from cvxgame._responses.block import Block, Setup
from cvxgame._responses.box import Box
from cvxgame._responses.fleet import Fleet, LocalFleet, cores, open_fleet
from cvxgame._responses.infeasible import EmptySets
from cvxgame._responses.literal import LiteralSetup
from cvxgame._responses.local import Externality
from cvxgame._responses.optimality import TRAVEL, Move
from cvxgame._responses.sums import Assessment, Reply, Slopes, combined

_KERNEL_BLOCK = 300_000  # variables: larger blocks leave the cache, smaller ones wait for the GIL
_SOLVER_BLOCK = 20_000


class OutOfTime(Exception):
    """The time limit passed in the middle of a round."""


@dataclass(frozen=True, eq=False)
class State:
    """A point that the agents hold, with the multipliers that they answered."""

    serial: int
    signal: Array  # the aggregate that they were told
    total: Array
    duals: Array
    seen: Assessment
    inconsistency: float  # between the signal and the true aggregate
    infeasibility: float  # violated coupling, or a toll on a row with room
    remark: str = ""  # for the status, should the run end here

    @property
    def aggregate(self) -> Array:
        return self.total[: len(self.signal)]

    @property
    def residual(self) -> float:
        parts = (self.seen.optimality, self.seen.mispricing, self.inconsistency, self.infeasibility)
        return float(np.nan_to_num(np.max(parts), nan=np.inf, posinf=np.inf))


class Crowd:
    def __init__(
        self, instance: Instance, solver: str | None, client: Any = None, backend: str = "compiled"
    ) -> None:
        self.instance, self.width = instance, instance.width
        self.solver, self.is_local = solver, client is None
        self.passes = self.dual_updates = 0
        self.deadline = np.inf
        self.limited = np.isfinite(instance.bound)
        self._serial = 0
        self._cost_unit: float | None = None
        if backend == "cvxpy":  # which is not made for threads
            setup = LiteralSetup(
                instance.concept, "CLARABEL", instance.model.size, instance.model, solver
            )
            self.fleet: Fleet = LocalFleet(instance.rosters, setup, threads=1)
            return
        workers = cores()
        if client is not None:
            from cvxgame._cluster import thread_count

            workers = thread_count(client)
        parts = [part for r in instance.rosters for part in _blocks(r, solver, workers)]
        self.fleet = open_fleet(parts, Setup(instance.concept, solver, instance.model.size), client)

    def place(
        self, values: Sequence[Array | None] | None, multiple: float, roughly: bool, near_zero: bool
    ) -> Reply:
        """Put every agent at a start, as `Block.begin` describes."""
        self.near_zero = near_zero
        starts = [(multiple, _rows(values, part), roughly, near_zero) for part in self.fleet.parts]
        replies = self.fleet.each("begin", starts)
        self._refuse_empty(replies)
        reply: Reply = combined(replies)
        return reply

    def assess(
        self, reply: Reply, duals: Array, signal: Array | None = None, outside: bool = False
    ) -> State | None:
        """Examine the trial point, by default at its true aggregate.

        None if the signal is outside a cost's domain, or the true aggregate is and may not be.
        """
        aggregate = reply.total[: self.width]
        signal = aggregate if signal is None else signal
        externality = self._externality(signal, aggregate)
        if externality is not None and not np.isfinite(externality.price).all():
            return None
        self._serial += 1
        error = 0 * signal if outside else aggregate - signal
        seen = self.fleet.total("assess", self._serial, signal, error, externality)
        if seen is None:
            return None
        inconsistency = largest(aggregate - signal) / self.aggregate_size(seen)
        excess = self.excess(reply.total) / self.row_sizes(seen)
        tight = self.instance.is_equality | (duals > 0)
        infeasibility = largest(np.where(tight, excess, np.maximum(excess, 0.0)))
        return State(self._serial, signal, reply.total, duals, seen, inconsistency, infeasibility)

    def forget(self) -> None:
        """After the blocks have been made anew."""
        self._cost_unit = None

    def accept(self) -> None:
        self.fleet.call("accept")

    def measure(self) -> Slopes:
        """Accept the trial point, and sum up the slopes there."""
        slopes: Slopes = self.fleet.total("measure", self._cost_unit)
        is_first, self._cost_unit = self._cost_unit is None, slopes.cost_unit
        return self.measure() if is_first else slopes

    def respond(self, shift: Array, duals: Array, rho: float, travel: float = TRAVEL) -> Reply:
        """`travel` is the weight that the step's length will have in the residual."""
        return self._pass("respond", shift, duals, rho, travel)

    def derivative(self) -> Array:
        """Of the last response's total, in the shift and the multipliers."""
        return np.asarray(self.fleet.total("derivative"))

    def descend(self, duals: Array, step: float, relative: bool) -> Reply:
        return self._pass("descend", duals, step, relative)

    def optimize(self, signal: Array, duals: Array) -> Reply:
        return self._pass("optimize", signal, duals)

    def retreat(self, share: float) -> Reply:
        reply: Reply = self.fleet.total("retreat", share)
        return reply

    def blocks(self) -> list[Block]:
        """The agents themselves, which only the central methods may see."""
        return self.fleet.call("itself")

    def adopt(self, points: Sequence[tuple[Array, Move | None]]) -> Reply:
        """Hand each block its part of a central solution."""
        reply: Reply = combined(self.fleet.each("adopt", points))
        return reply

    def update_duals(self, duals: Array, move: Array) -> Array:
        self.dual_updates += bool(self.limited.any())
        return self.admissible(duals + move)

    def count_pass(self) -> None:
        if time.perf_counter() > self.deadline:
            raise OutOfTime
        self.passes += 1

    def excess(self, total: Array) -> Array:
        """A y - b, and 0 in rows without a limit."""
        return np.where(self.limited, total[self.width :] - self.instance.bound, 0.0)

    def admissible(self, duals: Array) -> Array:
        """The nearest valid multipliers."""
        return np.where(self.instance.is_equality, duals, np.maximum(duals, 0.0)) * self.limited

    def aggregate_size(self, seen: Assessment) -> float:
        sizes, reach = seen.row_sizes[: self.width], seen.row_reach[: self.width]
        return max(largest(sizes), 1e-3 * largest(reach)) or 1.0

    def row_sizes(self, seen: Assessment) -> Array:
        """A row is measured by its terms and its limit. Only a limit of zero needs a floor."""
        limits = np.where(self.limited, np.abs(self.instance.bound), 0.0)
        reach = seen.row_reach[self.width :]
        floor = np.where(limits > 1e-12 * reach, 1e-9, 1e-4) * reach
        sizes = np.maximum(np.maximum(seen.row_sizes[self.width :], limits), floor)
        return np.where(sizes > 0, sizes, 1.0)

    def row_units(self, seen: Assessment) -> Array:
        return np.append(np.full(self.width, self.aggregate_size(seen)), self.row_sizes(seen))

    def price_slope(self, summed: Sparse) -> Sparse:
        """The P that best explains the agents' slopes in the aggregate as D = S'P."""
        return self._inverse_gram @ summed

    def _pass(self, method: str, *args: Any) -> Reply:
        self.count_pass()
        reply: Reply = self.fleet.total(method, *args)
        return reply

    @cached_property
    def _inverse_gram(self) -> Sparse:
        gram = sp.csr_array(sum(self.fleet.call("gram")))
        diagonal = gram.diagonal()
        if np.count_nonzero(gram.data) > np.count_nonzero(diagonal) and self.width <= 3000:
            return sp.csr_array(np.linalg.pinv(gram.toarray(), hermitian=True, rtol=1e-12))
        return sp.diags_array(1 / np.where(diagonal > 0, diagonal, np.inf), format="csr")

    def _externality(self, signal: Array, aggregate: Array) -> Externality | None:
        if self.instance.concept != "social" or not self.width:
            return None
        parts = self.fleet.call("externality", signal)
        first, second, slopes = (sum(terms) for terms in zip(*parts, strict=True))
        share = self.instance.model.share
        slope = self.price_slope(slopes).T
        # As it would be if the strategies added up to the signal, like every other price.
        return Externality(share * first + slope @ (signal - aggregate), slope + share * second)

    def _refuse_empty(self, replies: list[Any]) -> None:
        pairs = zip(self.fleet.parts, replies, strict=True)
        errors = [(part.group, reply) for part, reply in pairs if isinstance(reply, EmptySets)]
        if not errors:
            return
        group, first = errors[0]
        if group >= len(self.instance.players):
            raise InfeasibleError(f"The coupling cannot be met: {first.conflict.split(': ', 1)[1]}")
        agents = np.concatenate([error.agents for k, error in errors if k == group])
        raise InfeasibleError(str(EmptySets(first.conflict, agents, first.among)))


def has_kernel(roster: Roster) -> bool:
    """Whether a sample of the agents fits the kernel. Each block still decides for itself."""
    program = roster.program
    if not program.marginal(True).in_own.pattern.is_diagonal:
        return False
    with np.errstate(all="ignore"):
        return Box.of(Agents(roster.part(slice(0, 4))).sets) is not None


def _blocks(roster: Roster, solver: str | None, workers: int) -> list[Roster]:
    width = roster.program.y.size
    variables = len(roster) * width
    if variables < 8_000:
        return [roster]
    most = _KERNEL_BLOCK if solver is None and has_kernel(roster) else _SOLVER_BLOCK
    if variables < most // 3:
        return [roster]
    count = workers * -(-variables // (most * workers))
    return list(roster.split(-(-len(roster) // count)))


def _rows(values: Sequence[Array | None] | None, part: Roster) -> Array | None:
    rows = None if values is None else values[part.group]
    return None if rows is None else rows[part.indices.start : part.indices.stop]
