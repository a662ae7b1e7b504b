"""Executors, which hold batches of agents in this process's threads or on a Dask cluster."""

from collections.abc import Callable, Sequence
from typing import Any

from cvxgame._base.machine import cores
from cvxgame._compile.batch import BatchData
from cvxgame._executors.base import B, Executor
from cvxgame._executors.threads import ThreadExecutor


def open_executor(
    parts: Sequence[BatchData], make: Callable[[BatchData], B], client: Any
) -> Executor[B]:
    if client is None:
        return ThreadExecutor(parts, make)
    from cvxgame._executors.cluster import ClusterExecutor

    return ClusterExecutor(parts, make, client)


def thread_count(client: Any) -> int:
    if client is None:
        return cores()
    from cvxgame._executors.cluster import worker_threads

    return sum(worker_threads(client).values())
