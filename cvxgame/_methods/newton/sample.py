"""Warm-start Newton's method on a very large game with the prices of a sample of its agents.

Most rounds of a cold run only reduce the proximal weight while the prices converge. A sample whose
sums are scaled up goes through those rounds at a fraction of the cost. Agents with strongly convex
costs then respond to its prices with almost no proximal weight, and a few Newton steps remain.
"""

import logging
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import fields, is_dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from cvxgame._agents.oracle import AgentOracle
from cvxgame._agents.residual import Iterate
from cvxgame._agents.responder import Unsolved
from cvxgame._agents.solver import BatchSolver, Setup
from cvxgame._base.arrays import Array
from cvxgame._base.errors import GameError
from cvxgame._compile.batch import BatchData
from cvxgame._compile.model import Instance
from cvxgame._executors.base import Request
from cvxgame._executors.threads import ThreadExecutor
from cvxgame._methods.newton.method import newton
from cvxgame._methods.options import Options, Stop
from cvxgame._methods.run import OracleRun
from cvxgame._methods.start import find_start

# One agent in so many is sampled. Linearized at the sample's aggregate, a price is off by about
# one over the sample's size. That must not dwarf a Nash agent's curvature, which is 1 / M.
_ONE_IN = 20
_FEWEST = 40_000  # agents: in a smaller group, the sample's rounds cost what they save
_MOST_ROUNDS = 20  # twice what the sample of a game that suits Newton's method takes
_CONVERGED = 1e-4  # a residual at which the sample's prices are as good as they can be for all
_OF_CURVATURE = 1e-3  # the proximal weight, so that the responses hardly depend on their center

log = logging.getLogger("cvxgame")


class NewtonRun(OracleRun):
    def __init__(self, instance: Instance, options: Options, client: Any) -> None:
        super().__init__(newton, instance, options, client)
        is_local = client is None and all(batch.is_at_hand for batch in instance.batches)
        is_large = max(map(len, instance.batches)) >= _FEWEST
        self._samples = is_local and is_large and options.solver is None and not options.is_warm
        self._rho: float | None = None

    def start(self, values: Sequence[Any] | None, duals: Array) -> Iterate:
        self._rho, is_cold = None, all(rows is None for rows in values or ())
        if self._samples and is_cold and (found := _solve_sample(self.instance, duals)):
            prices, rho = found
            self.forget()
            reply = self.place(None, 1.0, True, self.side)
            if start := self.assess(reply, prices.duals, prices.signal, outside=True):
                log.info("newton starts from the prices of a sample of the agents")
                self._rho = rho
                return start
        return super().start(values, duals)

    def iterates(self, start: Iterate, options: Options) -> Iterator[Iterate]:
        """Newton's iterates from the sample's prices, or from a cold start if those fail."""
        if self._rho is not None:
            rounds = newton(self, start, options, self._rho)
            if (first := next(rounds)).step_length:
                yield first
                yield from rounds
            start = super().start(None, np.zeros(len(start.duals)))
        yield from newton(self, start, options)


def _solve_sample(instance: Instance, duals: Array) -> tuple[Iterate, float] | None:
    """Solve the sampled game, and return its last iterate and a proximal weight for the full game.

    Returns None if the sample is of no use.

    An error is left to the whole game, which may not have it.
    """
    batches = [
        batch.sample(len(batch) // _ONE_IN) if len(batch) >= _FEWEST else batch
        for batch in instance.batches
    ]
    if any(b.program.marginal(instance.concept == "nash").in_own.values.size == 0 for b in batches):
        return None
    oracle = AgentOracle(replace(instance, batches=tuple(batches)), None)
    parts, setup = (
        oracle.executor.parts,
        Setup(BatchSolver, instance.concept, None, instance.model.size),
    )
    oracle.executor.close()
    weights = [len(instance.batches[part.group]) / len(batches[part.group]) for part in parts]
    oracle.executor = _ScaledUp(parts, setup, weights)
    with closing(oracle.executor), suppress(GameError, Stop, Unsolved):
        rounds = newton(oracle, find_start(oracle, None, duals), Options())
        for iterate in islice(rounds, _MOST_ROUNDS):
            if iterate.residual <= _CONVERGED:
                softness = oracle.executor.total(BatchSolver.norms).softness
                return (iterate, _OF_CURVATURE / softness) if 0 < softness < np.inf else None
    return None


class _ScaledUp(ThreadExecutor[BatchSolver]):
    """Scales up each sampled batch's sums, so that the sample stands for the whole game."""

    def __init__(self, parts: Sequence[BatchData], setup: Setup, weights: Sequence[float]) -> None:
        super().__init__(parts, setup)
        self._weights = weights

    def _answers(self, request: Request) -> list[Any]:
        return list(map(_times, super()._answers(request), self._weights))


def _times(answer: Any, weight: float) -> Any:
    """Sums are multiplied. A record's largest values, and all that is no number, stay."""
    if is_dataclass(answer) and not isinstance(answer, type):
        sums = [each.name for each in fields(answer) if "combine" not in each.metadata]
        return replace(answer, **{name: getattr(answer, name) * weight for name in sums})
    if isinstance(answer, tuple):
        return tuple(_times(part, weight) for part in answer)
    return answer * weight if isinstance(answer, float) or hasattr(answer, "shape") else answer
