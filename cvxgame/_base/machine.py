"""The cores and the memory that this process may use."""

import math
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import cache
from numbers import Integral
from pathlib import Path
from typing import Any

from cvxgame._base.errors import ModelError

_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_KIB = 1024
_MOST_THREADS = 1024  # more than any machine has cores
_threads: ContextVar[int | None] = ContextVar("threads", default=None)


def cores() -> int:
    """The number of threads to use: the user's, or else what the affinity and the quota allow."""
    return _threads.get() or math.ceil(min(_visible_cores(), _cpu_quota()))


@contextmanager
def using_threads(count: int | None) -> Iterator[None]:
    """Keep the work inside to so many threads, or to the quota. That includes BLAS's threads."""
    if count is not None and not (isinstance(count, Integral) and 1 <= count <= _MOST_THREADS):
        raise ModelError(
            f"`threads` must be a whole number from 1 to {_MOST_THREADS:,}, not {count!r}. Leave "
            "it out to use every core."
        )
    token = _threads.set(int(count) if count else _threads.get())
    try:
        with serial_blas() if cores() < _visible_cores() else nullcontext():
            yield
    finally:
        _threads.reset(token)


class _SerialBlas:
    """Limits BLAS to one thread.

    The limit holds for the whole process, so only the last solve to finish restores it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limiter: Any = None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._limiter = _thread_pools().limit(limits=1, user_api="blas")
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limiter.restore_original_limits()


serial_blas = _SerialBlas()


def memory_limit() -> float:
    """Bytes: the least of the machine's with its swap, its cgroups', and this process's."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):  # each system lacks some of these
        limits[0] = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        limits[0] += _KIB * int(Path("/proc/meminfo").read_text().split("SwapTotal:")[1].split()[0])
    for folder in _cgroup_folders("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(ValueError, OSError):
                limits.append(int((folder / name).read_text()))
    with suppress(ImportError):
        import resource

        own = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
        limits += [limit for limit in own if limit > 0]
    return min(limits)


def _visible_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _cpu_quota() -> float:
    """In cores. A cgroup without a quota has "max" or -1 in its place."""
    quotas = [math.inf]
    for folder in _cgroup_folders("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(ValueError, OSError):
                quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
                quotas += [quota / period] * (quota > 0)
    return min(quotas)


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup and of its ancestors, in cgroup versions 2 and 1."""
    paths = {"": "/", controller: "/"}
    with suppress(OSError, ValueError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, names, path = line.split(":", 2)
            paths |= {name: path for name in names.split(",") if name in paths}
    for name, path in paths.items():
        own = Path(path.lstrip("/"))
        yield from (_GROUPS / name / folder for folder in (own, *own.parents))


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
