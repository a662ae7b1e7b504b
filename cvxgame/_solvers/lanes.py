"""What all loops that Numba compiles have in common. Importing this loads Numba.

The innermost loop runs over agents. Its length is a run-time value, and its indices are unsigned
or read first, as the compiler then fills its vector lanes.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np

LANES = 64  # agents in a block: enough to hide a loop's set-up, and a block fits the cache
signed: Callable[[Any], int] = cast("Any", np.int64)  # Numba's `int` leaves a number unsigned
_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function) -> _Function:
    """It frees the interpreter for other batches, and rounds as NumPy does."""
    return cast("_Function", _jitted(function))


def reordered(function: _Function) -> _Function:
    """The same, but free to fuse products and to add in any order."""
    return cast("_Function", _jitted(function, fastmath={"contract", "reassoc"}))


def _jitted(function: Callable[..., Any], **options: Any) -> Any:
    found = numba.njit(function, nogil=True, error_model="numpy", **options)
    with suppress(RuntimeError):  # no folder is writable, so each process compiles for itself
        found.enable_caching()
    return found
