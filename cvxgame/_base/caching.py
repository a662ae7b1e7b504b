"""A `cached_property` for objects that threads work on side by side."""

import functools
from contextlib import nullcontext
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from functools import cached_property
else:

    class cached_property(functools.cached_property):
        """Before Python 3.12, the standard one lets only one object at a time compute its value."""

        def __init__(self, function):
            super().__init__(function)
            self.lock = nullcontext()


__all__ = ["cached_property"]
