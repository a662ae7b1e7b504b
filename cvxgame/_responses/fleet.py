"""Blocks of agents that stay where they were built, and answer calls with small results."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, Protocol

import numpy as np

from cvxgame._compile.agents import Roster
from cvxgame._responses.sums import combined

Maker = Callable[[Roster], Any]


class BlocksLost(Exception):
    """A worker died. Every block is as if newly made, so the caller must begin again."""


class Fleet(Protocol):
    parts: Sequence[Roster]

    def call(self, method: str, *args: Any) -> list[Any]:
        """Broadcast: each block's answer to the same call, in the order of `parts`."""

    def each(self, method: str, args: Sequence[tuple[Any, ...]]) -> list[Any]:
        """The same, with arguments of its own for each block."""

    def total(self, method: str, *args: Any) -> Any:
        """Broadcast, and add up the answers where they arise. None if any answer is."""

    def close(self) -> None: ...


def open_fleet(parts: Sequence[Roster], make: Maker, client: Any = None) -> Fleet:
    """One block for each part, on this machine or on a Dask client's workers."""
    if client is None:
        return LocalFleet(parts, make)
    from cvxgame._cluster import ClusterFleet

    return ClusterFleet(parts, make, client)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def answer(function: Callable[..., Any], *args: Any) -> Any:
    """Blocks test for values that are not finite themselves, so NumPy need not warn."""
    with np.errstate(all="ignore"):
        return function(*args)


class LocalFleet:
    _WORTH_THREADS = 4_000  # variables in a block

    def __init__(self, parts: Sequence[Roster], make: Maker, threads: int | None = None) -> None:
        self.parts = parts
        large = sum(len(part) * part.program.y.size >= self._WORTH_THREADS for part in parts)
        threads = threads or min(cores(), large)
        self._pool = ThreadPoolExecutor(threads, "cvxgame") if threads > 1 else None
        self._blocks = self._run([(make, part) for part in parts])

    def call(self, method: str, *args: Any) -> list[Any]:
        return self.each(method, [args] * len(self._blocks))

    def each(self, method: str, args: Sequence[tuple[Any, ...]]) -> list[Any]:
        return self._run(
            [(getattr(b, method), *a) for b, a in zip(self._blocks, args, strict=True)]
        )

    def total(self, method: str, *args: Any) -> Any:
        return combined(self.call(method, *args))

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
        self._pool, self._blocks = None, []

    def _run(self, calls: list[tuple[Any, ...]]) -> list[Any]:
        if self._pool is None:
            return [answer(*call) for call in calls]
        # BLAS threads on top of ours would fight for the same cores.
        with _blas().limit(limits=1, user_api="blas"):
            futures = [self._pool.submit(answer, *call) for call in calls]
            try:
                return [future.result() for future in futures]
            finally:  # after an error or Ctrl-C, no block may still be at work
                for running in [future for future in futures if not future.cancel()]:
                    running.exception()


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
