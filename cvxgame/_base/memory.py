"""Refuse a game that cannot fit in memory, before it fills what there is."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cvxgame._base.errors import GameError

_REMEDIES = (
    "Let one agent stand for many like it, shorten the horizon, give idle steps a limit of zero so "
    "that they are left out, or solve on a Dask cluster with `client=`."
)
_CONTAINER_LIMITS = ("memory.max", "memory/memory.limit_in_bytes")
_GB, _KIB = 1e9, 1024
_ALWAYS_FITS = 1e8  # bytes: less than Python and CVXPY take themselves


class TooLarge(GameError, MemoryError):
    pass


def check_memory(needed: float, what: str) -> None:
    if needed > _ALWAYS_FITS and needed > (limit := memory_limit()):
        raise TooLarge(
            f"This game cannot fit in memory: {what} need at least {needed / _GB:,.1f} GB, and "
            f"this process may have {limit / _GB:,.1f} GB. {_REMEDIES}"
        )


def memory_limit() -> float:
    """Bytes: the least of the machine's with its swap, its container's, and this process's."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):  # each system lacks some of these
        limits[0] = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        limits[0] += _KIB * int(Path("/proc/meminfo").read_text().split("SwapTotal:")[1].split()[0])
    for name in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    with suppress(ImportError):
        import resource

        own = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
        limits += [limit for limit in own if limit > 0]
    return min(limits)


@contextmanager
def memory_errors() -> Iterator[None]:
    """For a game that passed the estimate, which is a low one."""
    try:
        yield
    except MemoryError as error:
        if isinstance(error, TooLarge):
            raise
        raise TooLarge(f"This game ran out of memory ({error}). {_REMEDIES}") from None
