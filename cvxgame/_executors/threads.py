"""Batches of agents in this process."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from cvxgame._base.machine import cores, serial_blas
from cvxgame._base.stopping import Watch, awaited, watched
from cvxgame._executors.base import B, Executor, Request, quietly

_KEPT_BY_MALLOC = 30_000_000  # bytes: just under the most for which it does
_WORTH_A_THREAD = 4_000  # variables in a batch: on fewer, NumPy holds the interpreter's lock


class ThreadExecutor(Executor[B]):
    """Runs batches in this process's threads.

    Unless the number of `threads` is given, the parts must be `BatchData`.
    """

    def __init__(
        self, parts: Sequence[Any], make: Callable[[Any], B], threads: int | None = None
    ) -> None:
        self.parts = parts
        threads = threads or min(cores(), sum(part.variables >= _WORTH_A_THREAD for part in parts))
        self._pool = (
            ThreadPoolExecutor(threads, "cvxgame") if min(threads, len(parts)) > 1 else None
        )
        if self._pool is not None:
            # Once glibc has freed a block, it keeps smaller ones and does not fetch fresh pages.
            np.empty(_KEPT_BY_MALLOC, np.uint8)
        self.batches: list[B] = self._run([partial(make, part) for part in parts])

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
        self._pool, self.batches = None, []

    def _answers(self, request: Request) -> list[Any]:
        return self._run(request.calls(self.batches))

    def _run(self, calls: list[Callable[[], Any]]) -> list[Any]:
        if self._pool is None:
            return [quietly(call) for call in calls]
        watch, futures = Watch(), []
        # BLAS threads on top of ours would fight for the same cores.
        with serial_blas():
            try:
                for call in calls:
                    futures.append(self._pool.submit(watched(watch, partial(quietly, call))))
                return [awaited(future) for future in futures]
            finally:  # after an error or Ctrl-C, no batch may still be at work
                watch.halt()
                for running in [future for future in futures if not future.cancel()]:
                    running.exception()
