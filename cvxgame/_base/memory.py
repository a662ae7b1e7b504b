"""Refuse a game that cannot fit in memory, before it fills what there is."""

from collections.abc import Iterator
from contextlib import contextmanager

from cvxgame._base.errors import GameError
from cvxgame._base.machine import memory_limit

_REMEDIES = (
    "Let one agent stand for many like it, shorten the horizon, give idle steps a limit of zero so "
    "that they are left out, or solve on a Dask cluster with `client=`."
)
_GB = 1e9
_ALWAYS_FITS = 1e8  # bytes: less than Python and CVXPY take themselves


class TooLarge(GameError, MemoryError):
    """Raised when a game needs more memory than the process may use."""


def check_memory(needed: float, what: str) -> None:
    if needed > _ALWAYS_FITS and needed > (limit := memory_limit()):
        raise TooLarge(
            f"This game cannot fit in memory: {what} need at least {needed / _GB:,.1f} GB, and "
            f"this process may have {limit / _GB:,.1f} GB. {_REMEDIES}"
        )


@contextmanager
def memory_errors() -> Iterator[None]:
    """For a game that passed the estimate, which is a low one."""
    try:
        yield
    except MemoryError as error:
        if isinstance(error, TooLarge):
            raise
        raise TooLarge(f"This game ran out of memory ({error}). {_REMEDIES}") from None
