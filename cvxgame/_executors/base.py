"""The executor interface.

Batches of agents stay where they were built, and calls to them return small replies.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

import numpy as np

from cvxgame._base.stopping import checkpoint
from cvxgame._compile.batch import BatchData

A = TypeVar("A")
B = TypeVar("B")
R = TypeVar("R")
P = ParamSpec("P")


class BatchesLost(Exception):
    """Raised when a worker has died. All batches have been reset, so the caller must restart."""


@dataclass(frozen=True)
class Request:
    """A method call to be sent to the batches.

    The method is given by name, so that a subclass can override it.
    """

    method: str
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    own: Sequence[Any] | None = None  # a first argument for each batch

    def calls(self, batches: Sequence[Any]) -> list[Callable[[], Any]]:
        firsts = [()] * len(batches) if self.own is None else [(first,) for first in self.own]
        return [
            partial(getattr(batch, self.method), *first, *self.args, **self.kwargs)
            for batch, first in zip(batches, firsts, strict=True)
        ]


class Executor(ABC, Generic[B]):
    """Holds one B for each of `parts`. Call it as `executor.call(B.method, *arguments)`."""

    parts: Sequence[BatchData]

    def call(
        self, method: Callable[Concatenate[B, P], R], *args: P.args, **kwargs: P.kwargs
    ) -> list[R]:
        """Broadcast: each batch's answer to the same call, in the order of `parts`."""
        return self._answers(Request(method.__name__, args, kwargs))

    def each(
        self,
        method: Callable[Concatenate[B, A, P], R],
        own: Sequence[A],
        *args: P.args,
        **kwargs: P.kwargs,
    ) -> list[R]:
        """Call `method` on every batch, with that batch's entry of `own` as the first argument."""
        return self._answers(Request(method.__name__, args, kwargs, own))

    def total(self, method: Callable[Concatenate[B, P], R], *args: P.args, **kwargs: P.kwargs) -> R:
        """Broadcast, and combine the answers where they arise."""
        sums: list[R] = self._partial_sums(Request(method.__name__, args, kwargs))
        return combined(sums)

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def _answers(self, request: Request) -> list[Any]: ...

    def _partial_sums(self, request: Request) -> list[Any]:
        return self._answers(request)


def combined(parts: Sequence[R]) -> R:
    """The sum of arrays or records of one kind, or None if one of them is."""
    for part in parts:
        if part is None:
            return part
    first = parts[0]
    if len(parts) == 1 or not is_dataclass(first) or isinstance(first, type):
        return reduce(add, parts)
    totals: dict[str, Any] = {
        f.name: reduce(f.metadata.get("combine", add), [getattr(part, f.name) for part in parts])
        for f in fields(first)
    }
    return replace(first, **totals)


def quietly(call: Callable[[], R]) -> R:
    """Batches test for values that are not finite themselves, so NumPy need not warn."""
    checkpoint()
    with np.errstate(all="ignore"):
        return call()
