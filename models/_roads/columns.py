"""Match the columns of a network file to what they hold."""

import re
from collections.abc import Mapping, Sequence

from .._text import words

_UNIT = re.compile(
    r"(?: in)? (?:k?m|mi|ft|feet|yd|s|sec|min|h|[km]ph|km ?h|mps|m s"
    r"|(?:(?:kilo)?met(?:er|re)|mile|yard|second|minute|hour)s?)$"
)


def named_columns(names: Sequence[str], spellings: Mapping[str, str]) -> dict[str, int]:
    """The position of each quantity that a name stands for. A unit is no part of a name.

    `spellings` lists a quantity's names, best first, in lower case and without spaces or
    underscores. Of several columns the best is taken, unless the table begins as the format does.
    """
    keys = [_UNIT.sub("", " ".join(words(re.split(r"[(\[]", name)[0]))) for name in names]
    keys = [key.replace(" ", "") for key in keys]
    named, known = {}, [spelled.split() for spelled in spellings.values()]
    is_usual = all(key in fitting for key, fitting in zip(keys[:3], known, strict=False))
    for place, (quantity, spelled) in enumerate(spellings.items()):
        found = [key for key in spelled.split() if key in keys]
        if is_usual and place < len(keys) and keys[place] in found:
            found = [keys[place]]
        if found and keys.count(found[0]) == 1:
            named[quantity] = keys.index(found[0])
    return named


def place_columns(named: Mapping[str, int], order: Sequence[str]) -> dict[str, int] | None:
    """Columns by name if all are named, else in the format's order. None if the two disagree."""
    if all(quantity in named for quantity in order):
        return dict(named)
    usual = {quantity: column for column, quantity in enumerate(order)}
    agree = all(usual.get(quantity, column) == column for quantity, column in named.items())
    shifted = any(
        column < len(order) for quantity, column in named.items() if quantity not in usual
    )
    return {**named, **usual} if agree and not shifted else None


FROM = (
    "from fromnode fromnodeid fromid init initnode tail source start startnode startnodeid u a "
    "anode node1"
)
TO = "to tonode tonodeid toid term termnode head target end endnode endnodeid v bnode node2"
NODE_COLUMNS = {
    "node": "nodeid osmid node id name",
    "x": "x xcoord xcoordinate lon lng long longitude easting",
    "y": "y ycoord ycoordinate lat latitude northing",
}
