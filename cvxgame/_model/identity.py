"""How a result knows its groups, variables and constraints, also in a copy or another process.

CVXPY's ids cannot serve: each process counts them from one, and a deep copy gets new ones. So a
declared object carries a random tag, which travels with it through `pickle` and `copy.deepcopy`.
"""

import os
import uuid
from collections import Counter
from collections.abc import Iterable
from typing import Any

import cvxpy as cp

TAGS = "_cvxgame_tags"
_IMPORT = uuid.uuid4().hex


def tag(declared: Any) -> str:
    """The tag that a result made now gives this object."""
    if TAGS not in vars(declared):
        _add_tag(declared)
    return tags(declared)[-1]


def has_tag(declared: Any, known: object) -> bool:
    return known in tags(declared)


def tell_apart(declared: Iterable[Any]) -> None:
    """Tag the objects of one game, anew where one is a copy of another. Earlier tags stay valid."""
    distinct = list(dict.fromkeys(declared))
    counts = Counter(known for each in distinct for known in tags(each))
    for each in distinct:
        if counts[tag(each)] > 1:
            _add_tag(each)


def share_tags(original: Any, stand_in: Any) -> Any:
    """The stand-in, which results then take for the original."""
    tag(original)
    vars(stand_in)[TAGS] = tags(original)
    return stand_in


def this_process() -> str:
    return f"{_IMPORT}-{os.getpid()}"


def renumber(parts: Iterable[Any]) -> None:
    """Give expressions from another process ids of this one, as CVXPY's deep copy does.

    CVXPY itself takes two objects with one id for the same.
    """
    waiting, seen = list(parts), set()
    while waiting:
        part = waiting.pop()
        if part in seen:
            continue
        seen.add(part)
        waiting += [*part.args, *getattr(part, "dual_variables", ())]
        # Parameters hide in exponents and in the bounds of variables.
        waiting += [held for held in vars(part).values() if isinstance(held, cp.Expression)]
        waiting += part.parameters() if isinstance(part, cp.Variable) else []
        if hasattr(part, "id"):
            part.id = cp.Variable().id


def tags(declared: Any) -> tuple[str, ...]:
    return tuple(vars(declared).get(TAGS, ()))


def _add_tag(declared: Any) -> None:
    vars(declared)[TAGS] = (*tags(declared), uuid.uuid4().hex)
