"""The multipliers of a group's own constraints, which a result restores when first asked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from cvxgame._base.arrays import Array
from cvxgame._base.errors import NotInResult


@dataclass(frozen=True, eq=False)
class OwnMultiplier:
    """`parts` are the constraint's dual variables, each with a leading axis of agents."""

    text: str
    parts: tuple[Array, ...]

    def __post_init__(self) -> None:
        for part in self.parts:
            part.flags.writeable = False

    def __reduce__(self) -> tuple[Any, ...]:
        return OwnMultiplier, (self.text, self.parts)


class Deferred:
    """The multipliers of a group's own constraints, computed when they are first asked for.

    That needs the game, so a file or a pickle gets the computed multipliers instead. `solutions`
    has what the solve kept of each program, for derivatives and the certificate.
    """

    def __init__(
        self,
        restore: Callable[[], tuple[OwnMultiplier, ...]],
        is_quick: Callable[[], bool],
        solutions: Mapping[Any, Any],
    ) -> None:
        self._restore, self._is_quick, self.solutions = restore, is_quick, solutions

    @cached_property
    def value(self) -> tuple[OwnMultiplier, ...]:
        return self._restore()

    def if_quick(self) -> tuple[OwnMultiplier, ...] | None:
        """None if the multipliers would take long to restore, and nobody has asked for them."""
        return self.value if self._is_quick() else None

    def __reduce__(self) -> tuple[Any, ...]:
        found = self.if_quick()
        return (type(None), ()) if found is None else (tuple, (found,))

    def __deepcopy__(self, memo: object) -> "Deferred":
        return self


def own_multipliers(
    group: str, held: Deferred | tuple[OwnMultiplier, ...] | None
) -> tuple[OwnMultiplier, ...]:
    if held is None:
        raise NotInResult(
            f"This result has no multipliers of the own constraints of {group}. It was saved by an "
            "earlier release, or ended before it had a point, or the group is too large for them "
            "to be saved unasked. Solve the game again, with `start=` this result, and ask for one "
            "of them before you save."
        )
    return held.value if isinstance(held, Deferred) else held
