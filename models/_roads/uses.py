"""Which vehicles may use a link, by GMNS's `allowed_uses`."""

import re
from collections.abc import Sequence

import numpy as np

from .._arrays import Flags

_EVERY = {"all", "any", "auto", "vehicle", "motor"}
_KINDS = {
    "car": {"car", "sov", "hov", "hov2", "hov3", "drive", "taxi", "p", "c"},
    "truck": {"truck", "freight", "lorry", "lorries", "hgv", "heavy", "t"},
    "bus": {"bus", "buses", "transit"},
}
_OTHERS = {"walk", "ped", "pedestrian", "foot", "bike", "bicycle", "cycle", "rail", "railway",
           "tram", "aeroway", "ferry", "parking", "none", "shoulder", "w", "b"}  # fmt: skip


def allows(cells: Sequence[str], vehicle: str) -> Flags:
    """Whether each link's allowed uses, in `cells`, admit the class named `vehicle`.

    A class consists of cars unless its name says trucks or buses. A link with no uses, or with one
    that is not known, is open to all.
    """
    kind = next((k for k in ("truck", "bus") if _KINDS[k] & _uses(vehicle)), "car")
    closing = _OTHERS.union(*(_KINDS[other] for other in _KINDS if other != kind))
    is_open = {cell: not (_uses(cell) and _uses(cell) <= closing) for cell in set(cells)}
    return np.array([is_open[cell] for cell in cells], dtype=bool)


def unknown_uses(cells: Sequence[str]) -> list[str]:
    known = _EVERY.union(_OTHERS, *_KINDS.values())
    return sorted(set[str]().union(*map(_uses, set(cells))) - known)


def _uses(text: str) -> set[str]:
    found = re.findall(r"[^\W_]+", text.casefold())
    return {
        word if word in _KINDS["bus"] | {"lorries"} else word.removesuffix("s") for word in found
    }
