"""Match the columns of a network file to what they hold."""

from collections.abc import Mapping, Sequence

from .._text import words


def named_columns(names: Sequence[str], spellings: Mapping[str, str]) -> dict[str, int]:
    """The position of each quantity that exactly one name stands for.

    `spellings` lists a quantity's names, in lower case and without spaces or underscores.
    A unit in brackets is ignored.
    """
    keys = ["".join(words(name.split("(")[0].split("[")[0])) for name in names]
    found = {
        quantity: [column for column, key in enumerate(keys) if key in known.split()]
        for quantity, known in spellings.items()
    }
    return {quantity: columns[0] for quantity, columns in found.items() if len(columns) == 1}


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


FROM = "from fromnode fromid init initnode tail source start startnode startnodeid u a anode node1"
TO = "to tonode toid term termnode head target end endnode endnodeid v bnode node2"
NODE_COLUMNS = {
    "node": "id node nodeid osmid name",
    "x": "x xcoord xcoordinate lon lng long longitude easting",
    "y": "y ycoord ycoordinate lat latitude northing",
}
