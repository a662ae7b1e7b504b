"""Stop long computations at a deadline, or when their caller has given up.

Python raises Ctrl-C in the main thread only, and never inside native code. So the main thread
waits in short spells, and work elsewhere calls `checkpoint` or asks `is_due`.
"""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

R = TypeVar("R")
POLL = 0.2  # seconds: soon enough for Ctrl-C, and no load on anything
_SHORTEST, _LONGEST = 1e-9, 1e9  # seconds
_osqp = threading.Lock()


class OutOfTime(Exception):
    """The work's deadline has passed."""


@dataclass
class Watch:
    deadline: float = math.inf  # by `time.perf_counter`

    def halt(self) -> None:
        self.deadline = -math.inf


_watches: ContextVar[tuple[Watch, ...]] = ContextVar("watches", default=())


def watched(watch: Watch, call: Callable[[], R]) -> Callable[[], R]:
    """The call, for any thread, under this watch and those that hold here."""
    context = copy_context()
    context.run(_watches.set, (*_watches.get(), watch))
    return partial(context.run, call)


def within(seconds: float | None, call: Callable[[], R]) -> R:
    """Run `call`, and raise OutOfTime if it takes longer than `seconds`."""
    deadline = math.inf if seconds is None else time.perf_counter() + seconds
    return watched(Watch(deadline), call)()


def seconds_left() -> float:
    return min((w.deadline for w in _watches.get()), default=math.inf) - time.perf_counter()


def is_due() -> bool:
    return seconds_left() <= 0


def checkpoint() -> None:
    if is_due():
        raise OutOfTime


def awaited(future: Future[R]) -> R:
    while not wait([future], POLL).done:
        checkpoint()
    return future.result()


def aside(call: Callable[[], R]) -> R:
    """Run native code in a thread, which is left to end by itself if the wait is cut short.

    It is no daemon: Clarabel panics if it calls back into an interpreter that has exited.
    """
    future: Future[R] = Future()

    def run() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    watch = Watch()
    try:
        threading.Thread(target=watched(watch, run), name="cvxgame-aside").start()
        return awaited(future)
    finally:
        watch.halt()


def solver_seconds() -> float:
    """`seconds_left`, as a `time_limit` that Clarabel and OSQP accept."""
    return min(max(seconds_left(), _SHORTEST), _LONGEST)


@contextmanager
def osqp_turn() -> Iterator[Callable[[Any], None]]:
    """One OSQP solve at a time. The caller passes its result to the function that it gets.

    While it runs, OSQP catches Ctrl-C itself, and keeps Python's handler in one global. Two solves
    at once would lose that handler for good.
    """

    def heed(result: Any) -> None:
        if "interrupted" in result.info.status:
            raise KeyboardInterrupt

    with _osqp:
        checkpoint()
        yield heed
