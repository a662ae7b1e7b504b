"""The interface between the coordinator and a method that is running on one game."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from cvxgame._agents.oracle import AgentOracle
from cvxgame._agents.residual import Iterate
from cvxgame._agents.results import BatchResult, Prices
from cvxgame._agents.solver import BatchSolver
from cvxgame._base.arrays import Array
from cvxgame._compile.model import Instance
from cvxgame._methods.monitor import refuse_unbounded
from cvxgame._methods.options import Options
from cvxgame._methods.start import find_start


class Run(Protocol):
    """The calls by which the coordinator drives a method.

    `start` and the iterator raise `Stop` if the method gives up.
    """

    instance: Instance  # in the form that the method works on
    passes: int  # how often every agent solved a problem
    dual_updates: int  # how often the multipliers moved

    def start(self, values: Sequence[Any] | None, duals: Array) -> Iterate:
        """Begin, or begin again, near each group's `values` where those are given."""

    def iterates(self, start: Iterate, options: Options) -> Iterator[Iterate]:
        """One iterate for each round."""

    def without_circulation(self, iterate: Iterate, tol: float) -> Iterate:
        """Remove costless circulating flow, if that keeps the prices and the coupling."""

    def after_stop(self, iterate: Iterate) -> Iterate:
        """The point that the agents hold, if a round was cut short after this one."""

    def results(self, iterate: Iterate, prices: Prices) -> list[BatchResult]:
        """What each batch of agents hands over, in any order."""

    def refuse_unbounded(self, iterate: Iterate) -> None:
        """Raise UnboundedError if an agent has gone far, and can go on for ever."""

    def close(self) -> None:
        """Release the agents' memory and threads."""


class OracleRun(AgentOracle):
    """A run of a method that is a generator, and that reaches the agents through the oracle.

    A method that `starts_roughly` finds a feasible point itself.
    """

    def __init__(
        self,
        method: Callable[[AgentOracle, Iterate, Options], Iterator[Iterate]],
        instance: Instance,
        options: Options,
        client: Any,
        starts_roughly: bool = False,
    ) -> None:
        super().__init__(instance, options.solver, client, options.backend)
        self._method, self._starts_roughly = method, starts_roughly

    def start(self, values: Sequence[Any] | None, duals: Array) -> Iterate:
        self.forget()
        own = [None if rows is None else np.asarray(rows) for rows in values or ()]
        return find_start(self, own, duals, self._starts_roughly)

    def iterates(self, start: Iterate, options: Options) -> Iterator[Iterate]:
        return self._method(self, start, options)

    def results(self, iterate: Iterate, prices: Prices) -> list[BatchResult]:
        return self.executor.call(BatchSolver.result, iterate.serial, iterate.aggregate, prices)

    def refuse_unbounded(self, iterate: Iterate) -> None:
        refuse_unbounded(self, iterate, iterate)

    def close(self) -> None:
        self.executor.close()
