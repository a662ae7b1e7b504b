"""Read roads from tables of nodes and edges, as the Oldenburg network is published."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxgame import ModelError

from .._arrays import Floats
from .._roads.columns import FROM, NODE_COLUMNS, TO, named_columns, place_columns
from .._text import FilePath, listed
from ._graph import MAIN_KPH, SIDE_KPH

if TYPE_CHECKING:
    import pandas as pd

_EDGE = "id edge edgeid road roadid link linkid"
_EDGE_COLUMNS = {
    "edge": _EDGE,
    "from": FROM,
    "to": TO,
    "length": "length lengthm distance l2distance metres meters",
}
_CLASS_COLUMNS = {"edge": _EDGE, "class": "class roadclass type category"}


def read_roads(
    nodes: FilePath | pd.DataFrame,
    edges: FilePath | pd.DataFrame,
    classes: FilePath | pd.DataFrame | None = None,
    *,
    crop: Sequence[float] | None = None,
    main_classes: Collection[object] = (0, 1, 2),
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Any:
    """A NetworkX `MultiGraph` of two-way roads, keyed by their ids.

    The tables' rows are `id x y`, `id from to length` and `edge-id class`. Lengths count as
    metres. Roads in `main_classes` allow 50 km/h, and all others 30. `crop = (x0, x1, y0, y1)`
    keeps the nodes in that rectangle and the roads between them. What was assumed or left out
    is listed in `graph.graph["notes"]`.
    """
    import networkx as nx

    points = _Columns(nodes, NODE_COLUMNS, encoding, decimal, sheet)
    lines = _Columns(edges, _EDGE_COLUMNS, encoding, decimal, sheet)
    node_ids, edge_ids = points.unique_ids("node"), lines.unique_ids("edge")
    x, y, lengths = points.numbers("x"), points.numbers("y"), lines.numbers("length")
    if (lengths < 0).any():
        row = int(lengths.argmin())
        raise ModelError(f"{lines.table.at(row)}: the length {lengths[row]:g} is negative.")
    tails, heads = (lines.references(end, node_ids, "node", points) for end in ("from", "to"))
    notes = points.notes() + lines.notes()

    main = np.zeros(len(edge_ids), dtype=bool)
    if classes is not None:
        kinds = _Columns(classes, _CLASS_COLUMNS, encoding, decimal, sheet)
        kinds.unique_ids("edge")
        classed = kinds.references("edge", edge_ids, "edge", lines)
        wanted = {_plain_id(str(kind)).casefold() for kind in main_classes}
        main[classed] = [kind.casefold() in wanted for kind in kinds.ids("class")]
        notes += kinds.notes()
        if len(classed) < len(edge_ids):
            notes.append(
                f"Roads without a class, taken as side roads: {len(main) - len(classed):,}."
            )
        if not main.any():
            notes.append(f"No road is in a main class ({listed(sorted(wanted), 'or')}).")

    joined = np.isin(np.arange(len(x)), tails + heads)
    if not joined.all():
        lone = [repr(name) for name, row in node_ids.items() if not joined[row]]
        notes.append(f"Nodes left out as they are on no road: {listed(lone)}.")
    inside = joined & _inside(x, y, crop)
    kept = inside[tails] & inside[heads]
    loops = kept & np.equal(tails, heads)
    if loops.any():
        notes.append(f"Roads left out as they end where they start: {loops.sum():,}.")
    if not (kept & ~loops).any():
        raise ModelError(
            f"No road joins two nodes{'' if crop is None else ' inside the crop'}. The nodes span "
            f"x from {x.min():g} to {x.max():g} and y from {y.min():g} to {y.max():g}."
        )
    labels = _labels({name: row for name, row in node_ids.items() if joined[row]})
    keys = _labels(edge_ids)
    graph: Any = nx.MultiGraph(notes=notes)
    for node in np.flatnonzero(inside).tolist():
        graph.add_node(labels[node], x=float(x[node]), y=float(y[node]))
    for road in np.flatnonzero(kept & ~loops).tolist():
        graph.add_edge(
            labels[tails[road]],
            labels[heads[road]],
            keys[road],
            length=float(lengths[road]),
            speed_kph=MAIN_KPH if main[road] else SIDE_KPH,
        )
    return graph


class _Columns:
    """A table whose columns are found by their names, or else by the format's order."""

    def __init__(
        self,
        source: FilePath | pd.DataFrame,
        spellings: Mapping[str, str],
        encoding: str | None,
        decimal: str | None,
        sheet: str | None,
    ) -> None:
        from .._tables.table import read_table

        self.table = table = read_table(source, encoding=encoding, sheet=sheet)
        self.decimal = decimal
        table.refuse_overfull()
        names = list(table.names)
        if names[0] in ("#", "%", "~", "//") and not table.text(len(names) - 1).any():
            names = names[1:]  # a header written as a comment
        named, order = named_columns(names, spellings), list(spellings)
        if named.keys() == {"from", "to", "length"}:
            order.remove("edge")
        filled = (c + 1 for c in table.columns if table.text(c).any())
        width = max([*filled, *(c + 1 for c in named.values())], default=0)
        found = place_columns(named, order)
        # With columns to spare and no names, nothing shows which ones are meant.
        if found is None or width < len(order) or (width > len(order) and not named):
            has = f"the columns {listed(names)}" if table.has_header else f"{width} columns"
            raise ModelError(
                f"{table.source} has {has}, but needs {len(order)}: {listed(order)}. Put them in "
                "that order, or under those names."
            )
        self.columns = found

    def notes(self) -> list[str]:
        return [f"{self.table.source}: {note}" for note in self.table.notes]

    def ids(self, quantity: str) -> list[str]:
        if quantity not in self.columns:  # roads without ids are numbered from 0
            return [str(row) for row in range(len(self.table))]
        ids = [_plain_id(cell) for cell in self.table.text(self.columns[quantity])]
        if "" in ids:
            raise ModelError(f"{self.table.at(ids.index(''))}: `{quantity}` is missing.")
        return ids

    def unique_ids(self, quantity: str) -> dict[str, int]:
        rows: dict[str, int] = {}
        for row, name in enumerate(self.ids(quantity)):
            if rows.setdefault(name, row) != row:
                raise ModelError(
                    f"{self.table.at(row)}: the {quantity} {name!r} is already on "
                    f"{self.table.row_word} {self.table.lines[rows[name]]}."
                )
        return rows

    def references(
        self, quantity: str, known: Mapping[str, int], kind: str, other: _Columns
    ) -> list[int]:
        ids = self.ids(quantity)
        for row, name in enumerate(ids):
            if name not in known:
                raise ModelError(
                    f"{self.table.at(row)}: the {kind} {name!r} is not in {other.table.source}."
                )
        return [known[name] for name in ids]

    def numbers(self, quantity: str) -> Floats:
        from .._tables.numbers import read_numbers

        column = self.columns[quantity]
        numbers = read_numbers(self.table, column, decimal=self.decimal)
        if np.isnan(numbers).any():
            row = int(np.isnan(numbers).argmax())
            cell = self.table.text(column).iloc[row]
            fault = f"is {cell!r}, not a number" if cell else "is missing"
            raise ModelError(f"{self.table.at(row)}: `{quantity}` {fault}.")
        return numbers


def _plain_id(cell: str) -> str:
    """`7.0` is 7, as programs that keep a whole table in floats write it."""
    whole = re.fullmatch(r"(-?\d+)[.,]0{1,2}|(-?\d+)\.0{4,}", cell)
    return (whole[1] or whole[2]) if whole else cell


def _labels(ids: Mapping[str, int]) -> dict[int, Hashable]:
    """Each row's label: integers where that loses nothing, and otherwise text."""
    whole = all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", name) for name in ids)
    return {row: int(name) if whole else name for name, row in ids.items()}


def _inside(x: Floats, y: Floats, crop: Sequence[float] | None) -> Any:
    if crop is None:
        return np.ones(len(x), dtype=bool)
    if len(crop) != 4 or not (crop[0] < crop[1] and crop[2] < crop[3]):
        raise ModelError(
            f"The crop is X0 X1 Y0 Y1 with X0 < X1 and Y0 < Y1, not {' '.join(map(str, crop))}."
        )
    return (crop[0] <= x) & (x <= crop[1]) & (crop[2] <= y) & (y <= crop[3])
