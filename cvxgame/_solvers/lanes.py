"""What all loops that Numba compiles have in common. Importing this loads Numba.

The innermost loop runs over agents. Its length is a run-time value, and its indices are unsigned
or read first, as the compiler then fills its vector lanes.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

LANES = 64  # agents in a block: enough to hide a loop's set-up, and a block fits the cache
signed: Callable[[Any], int] = cast("Any", np.int64)  # Numba's `int` leaves a number unsigned
_Function = TypeVar("_Function", bound=Callable[..., Any])

log = logging.getLogger("cvxgame")


class _Notice(event.Listener):  # type: ignore[misc]
    """Tells once why a run pauses. Loading from Numba's cache is no event."""

    def __init__(self) -> None:
        self._is_given = False

    def on_start(self, begun: Any) -> None:
        if not self._is_given and begun.data["dispatcher"].__module__.startswith("cvxgame."):
            self._is_given = True
            log.info("Numba is compiling, which takes some seconds. Later runs use its cache.")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())


def compiled(function: _Function) -> _Function:
    """It frees the interpreter for other batches, and rounds as NumPy does."""
    return cast("_Function", _jitted(function))


def reordered(function: _Function) -> _Function:
    """The same, but free to fuse products and to add in any order."""
    return cast("_Function", _jitted(function, fastmath={"contract", "reassoc"}))


def subroutine(function: _Function) -> _Function:
    """For a loop that only compiled code calls. An entry from Python takes as long to compile."""
    return cast("_Function", _jitted(function, no_cpython_wrapper=True))


def _jitted(function: Callable[..., Any], **options: Any) -> Any:
    found = numba.njit(function, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)
    with suppress(RuntimeError):  # no folder is writable, so each process compiles for itself
        found.enable_caching()
    return found
