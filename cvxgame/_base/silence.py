"""Ignore warnings in one thread, and in no other.

`warnings.catch_warnings` swaps the filters of the whole process. Two threads that use it at once
hide each other's warnings, and may restore the wrong filters for good.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

_categories: ContextVar[tuple[type[Warning], ...]] = ContextVar("silenced", default=())


class _ByContext(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return issubclass(category, _categories.get())


class _Silenced(Warning, metaclass=_ByContext):
    """A filter category that matches the warnings that the current thread has silenced."""


_FILTER = ("ignore", None, _Silenced, None, 0)


@contextmanager
def silenced(*categories: type[Warning]) -> Iterator[None]:
    """Ignore these categories of warnings, or by default all."""
    filters: Any = warnings.filters
    token = _categories.set((*_categories.get(), *(categories or (Warning,))))
    filters.insert(0, _FILTER)
    try:
        yield
    finally:
        _categories.reset(token)
        with suppress(ValueError):  # the host may have reset its filters meanwhile
            filters.remove(_FILTER)
