"""Presolve each group of a game, and choose the linear algebra that will solve its rows."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby
from typing import Any, TypeVar

import numpy as np

from cvxgame._base.memory import check_memory
from cvxgame._compile.batch import AgentBatch, BatchData
from cvxgame._compile.model import Instance
from cvxgame._executors import open_executor, thread_count
from cvxgame._executors.base import Executor, combined
from cvxgame._executors.threads import ThreadExecutor
from cvxgame._interior.players import Players
from cvxgame._reduce.reduced import CHUNK, ReducedBatch, linear_costs
from cvxgame._solvers.kkt.blocks import are_blocks_faster, is_narrow

R = TypeVar("R")

_PART = 400_000  # rows of K in a subsystem: on fewer, threads wait for the interpreter's lock
_WORTH_SPLITTING = 0.25  # of a subsystem: less is done before a second thread would have begun
_SAMPLED = 8  # agents, from whom the share of variables that are not fixed is estimated
_FLOATS = (
    25  # held for each free variable: fewer than ever measured, so no game that fits is refused
)

log = logging.getLogger("cvxgame")


def free_share(batch: BatchData) -> float:
    """An estimate of the share of the variables that are neither fixed nor without any effect."""
    agents = AgentBatch(batch.sample(_SAMPLED))
    is_free = agents.sets.lower < agents.sets.upper
    is_idle = (linear_costs(agents, agents.program.marginal(False)) == 0) & (
        agents.sets.matrix.T.row_norms() == 0
    )
    return float(np.mean(is_free & ~is_idle))


class Team:
    """All agents of a game, as subsystems.

    Those that are `kept` are in the coordinator's matrix, and the `remote` ones are eliminated.

    If `keeps_all`, nobody is eliminated. On a cluster, all but the coupling agent are.
    """

    def __init__(self, instance: Instance, client: Any, keeps_all: bool) -> None:
        self.remote: Executor[Any] | None = None
        shares = [free_share(batch) for batch in instance.players]
        _check_fit(instance, shares, client is not None)
        concept, groups, threads = instance.concept, len(instance.batches), thread_count(client)
        if client is None:
            kept = _presolved(instance.batches, concept)
            eliminated: list[ReducedBatch] = []
            if not keeps_all and are_blocks_faster(sum(batch.region.size for batch in kept)):
                kept, eliminated = _by_back_end(kept)
            if eliminated:
                make = partial(Players, concept=concept, groups=groups, is_eliminated=True)
                self.remote = ThreadExecutor(_in_parts(eliminated, threads), make, threads)
        else:
            kept = _presolved(instance.batches[len(shares) :], concept)
            pairs = zip(instance.players, shares, strict=True)
            parts = [p for batch, share in pairs for p in _for_workers(batch, share, threads)]
            self.remote = open_executor(parts, partial(_on_worker, concept, groups), client)
        self.kept = [Players(kept, concept, groups, is_eliminated=False)] if kept else []
        for batch in instance.batches:
            is_kept = any(each.batch.group == batch.group for each in kept)
            means = "one sparse factorization" if is_kept else "their own blocks"
            log.info("%s (size %d) is solved by %s", batch.program.name, len(batch), means)

    def total(self, method: Callable[..., R], *args: Any) -> R:
        found: list[R] = [getattr(players, method.__name__)(*args) for players in self.kept]
        return combined(found + ([] if self.remote is None else [self.remote.total(method, *args)]))

    def gather(self, method: Callable[..., list[R]], *args: Any) -> list[R]:
        """The lists that all subsystems return, joined."""
        found = [getattr(players, method.__name__)(*args) for players in self.kept]
        found += [] if self.remote is None else self.remote.call(method, *args)
        return [item for items in found for item in items]

    def close(self) -> None:
        if self.remote is not None:
            self.remote.close()
        self.kept = []


def _presolved(batches: Sequence[BatchData], concept: str) -> list[ReducedBatch]:
    chunks = [chunk for batch in batches for chunk in batch.split_by_variables(CHUNK)]
    executor = ThreadExecutor(chunks, partial(ReducedBatch, concept=concept))
    found = executor.batches
    executor.close()
    return found


def _on_worker(concept: str, groups: int, part: BatchData) -> Players:
    batches = [ReducedBatch(chunk, concept) for chunk in part.split_by_variables(CHUNK)]
    return Players(batches, concept, groups, is_eliminated=True)


def _for_workers(batch: BatchData, share: float, threads: int) -> list[BatchData]:
    count = _number_of_parts(batch.variables * share, threads)
    return list(batch.split(-(-len(batch) // count)))


def _number_of_parts(size: float, threads: int) -> int:
    """A like number for each thread."""
    return 1 if size < _WORTH_SPLITTING * _PART else threads * int(-(-size // (_PART * threads)))


def _in_parts(batches: Sequence[ReducedBatch], threads: int) -> list[list[ReducedBatch]]:
    """Runs of batches of about equal size."""
    sizes = np.array([batch.region.size for batch in batches])
    count = _number_of_parts(sizes.sum(), threads)
    numbers = ((np.cumsum(sizes) - sizes / 2) * count // sizes.sum()).tolist()
    parts: dict[float, list[ReducedBatch]] = {}
    for number, batch in zip(numbers, batches, strict=True):
        parts.setdefault(number, []).append(batch)
    return list(parts.values())


def _by_back_end(batches: Sequence[ReducedBatch]) -> tuple[list[ReducedBatch], list[ReducedBatch]]:
    """The batches to keep, and those to eliminate. A group's batches go together."""
    found: tuple[list[ReducedBatch], list[ReducedBatch]] = [], []
    for _, members in groupby(batches, key=lambda each: each.batch.group):
        group = list(members)
        widest, size = max(b.most_ports() for b in group), sum(b.region.size for b in group)
        for batch in group:
            found[bool(is_narrow(widest, size) and batch.size)].append(batch)
    return found


def _check_fit(instance: Instance, shares: Sequence[float], is_on_cluster: bool) -> None:
    pairs = list(zip(instance.players, shares, strict=True))
    agents, variables = sum(len(b) for b, _ in pairs), sum(b.variables for b, _ in pairs)
    floats = sum(b.variables * share for b, share in pairs) * (1 if is_on_cluster else _FLOATS)
    check_memory(
        np.dtype(float).itemsize * floats, f"its {agents:,} agents and {variables:,} variables"
    )
