"""Read an origin-destination table: with a row for each pair, or as a matrix."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cvxgame import ModelError

from .._arrays import Floats, Ints
from .._roads.columns import named_columns
from .._roads.table_columns import plain_id
from .._tables.cells import is_value
from .._tables.header import find_header
from .._tables.numbers import is_numeric, read_numbers
from .._tables.table import Source, Table, read_table
from ._links import Network

_ENDS = {
    "origin": "ozoneid origin originzone originid originzoneid orig o ozone otaz fromzone "
    "fromzoneid fromtaz from source start onodeid fromnodeid",
    "destination": "dzoneid destination destinationzone destinationid destinationzoneid dest d "
    "dzone dtaz tozone tozoneid totaz to target end dnodeid tonodeid",
}
_AMOUNT = {"trips": "volume trips demand flow vehicles count value total"}
_TOTALS = ("total", "totals", "sum", "all", "grand total")  # the margins of a matrix


def read_demand(
    source: Source,
    network: Network | None,
    column: str | int | None,
    encoding: str | None,
    decimal: str | None,
    sheet: str | None,
) -> dict[tuple[int, int], float]:
    if isinstance(source, pd.DataFrame) and _has_zones_as_index(source):
        source = source.rename_axis("origin")
    table = read_table(source, encoding=encoding, sheet=sheet, decimal=decimal, find=_header)
    table.refuse_overfull()
    if table.cut_short:
        raise ModelError(f"{table.at(len(table) - 1)}: the last row is cut short; complete it.")
    if table.has_header and _heads_matrix(table.names, list(table.text(0))):
        if column is not None:
            raise ModelError(f"{table.source} is a matrix, so it has no column of trips to choose.")
        cells = _stacked(table)
    else:
        columns = _long_columns(table, column)
        cells = replace(table, cells=table.cells[columns].set_axis(range(3), axis=1))
        cells.names = [table.names[c] for c in columns]
    amounts = _amounts(cells, decimal)
    origins, destinations = (_nodes(cells, end, network, amounts > 0) for end in (0, 1))
    trips: dict[tuple[int, int], float] = {}
    rows = np.flatnonzero(amounts)
    for row, *pair in zip(rows, origins[rows].tolist(), destinations[rows].tolist(), strict=True):
        if (ends := (pair[0], pair[1])) in trips:
            start, end = (cells.text(k).iloc[row] for k in (0, 1))
            raise ModelError(
                f"{cells.at(int(row))}: the demand from {start} to {end} is given twice. If the "
                "rows are for several periods or classes, keep those of one, or add them up."
            )
        trips[ends] = float(amounts[row])
    return trips


def _has_zones_as_index(frame: pd.DataFrame) -> bool:
    names = list(map(str, frame.columns))
    return frame.index.nlevels == 1 and _heads_matrix(["", *names], list(map(str, frame.index)))


def _header(rows: list[list[str]], source: str) -> tuple[list[str] | None, int, int]:
    """The zones above a matrix look like data, so they are looked for first."""
    for k, row in enumerate(rows[:-1]):
        cells, below = _trimmed(row), rows[k + 1 :]
        first_column = [each[0] for each in below]
        if cells == first_column and (len(cells) > 2 or row == cells):
            cells = ["", *cells]  # as R writes it, with no corner
        if _heads_matrix(cells, first_column):
            return cells, k, k + 1
        if sum(map(is_value, row)) > 1:
            break
    return find_header(rows, source)


def _trimmed(row: list[str]) -> list[str]:
    return row[: max((k + 1 for k, cell in enumerate(row) if cell.strip()), default=1)]


def _heads_matrix(names: list[str], first_column: list[str]) -> bool:
    """Whether the names after the corner are zones, as the first column's cells are."""
    zones = [plain_id(name.strip()) for name in names[1:] if name.strip()]
    below = [plain_id(cell.strip()) for cell in first_column]
    if len(zones) < 2 or len(named_columns(names, _ENDS)) == 2 or len(set(below)) < len(below):
        return False
    if is_value(names[0]):  # a row of data, unless it lists the very zones that follow
        return zones == below and len(zones) > 2
    return all(map(is_value, zones[:-1])) or 2 * len(set(zones) & set(below)) > len(zones)


def _stacked(table: Table) -> Table:
    """A row for each cell of a matrix that is not blank."""
    columns = [c for c in table.columns[1:] if table.names[c].casefold() not in _TOTALS]
    rows = np.flatnonzero(~table.values(0).isin(_TOTALS))
    values = table.cells[columns].to_numpy(object)[rows]
    down, across = np.nonzero(~np.isin(values, ["", "0"]))
    origins, zones = table.text(0).to_numpy(object)[rows], np.array(table.names, object)[columns]
    cells = pd.DataFrame(
        {0: origins[down], 1: zones[across], 2: values[down, across]}, dtype=object
    )
    cells = cells[~cells[2].str.strip().isin(["", "-"])]
    names, lines = ["origin", "destination", "trips"], table.lines[rows][down][cells.index]
    return replace(table, names=names, cells=cells.reset_index(drop=True), lines=lines)


def _long_columns(table: Table, chosen: str | int | None) -> list[int]:
    """The positions of the columns that hold the origin, the destination and the trips."""
    filled = [c for c in table.columns if len(table.sample(c))]
    ends = named_columns(table.names, _ENDS)
    if len(ends) < 2:
        in_order = dict(zip(_ENDS, filled, strict=False))
        is_usual = ends.items() <= in_order.items() and not named_columns(table.names[:2], _AMOUNT)
        if len(filled) != 3 or not is_usual:
            has = (
                f"the columns {table.quoted(filled)}"
                if table.has_header
                else f"{len(filled)} columns"
            )
            raise ModelError(
                f"{table.source} has {has}. A table of demand has the columns origin, destination "
                "and trips; or it is a matrix with the zones above it and down its left side."
            )
        ends = in_order
    first = [ends["origin"], ends["destination"]]
    if chosen is not None:
        return [*first, table.column(chosen, "`column`")]
    numeric = [c for c in filled if c not in first and is_numeric(table, c)]
    named = [c for c in numeric if named_columns([table.names[c]], _AMOUNT)]
    if len(found := named or numeric) != 1 or (not named and len(filled) > 3 + _has_index(table)):
        others = [c for c in filled if c not in first]
        raise ModelError(
            f"{table.source}: it is not clear which column has the trips. Name one of "
            f"{table.quoted(others, 'or')} as `column`."
            if others
            else f"{table.source} has no column of trips."
        )
    return [*first, found[0]]


def _has_index(table: Table) -> bool:
    return table.names[0] == "column 1" and table.has_header


def _amounts(cells: Table, decimal: str | None) -> Floats:
    amounts = read_numbers(cells, 2, decimal=decimal)
    if (is_wrong := ~(amounts >= 0)).any():
        cell = cells.text(2).iloc[row := int(is_wrong.argmax())]
        fault = f"{cell!r}, but must be a number from 0 up" if cell else "missing; write 0 for none"
        raise ModelError(f"{cells.at(row)}: the trips are {fault}.")
    return amounts


def _nodes(cells: Table, column: int, network: Network | None, is_used: Any) -> Ints:
    """The node of each row's zone. A zone without trips need have none."""
    codes, labels = pd.factorize(cells.text(column))
    zones, nodes = None if network is None else network._zone_nodes(), np.zeros(len(labels), int)
    for code in np.unique(codes[is_used]):
        zone = plain_id(labels[code])
        number = str(int(zone)) if zone.isascii() and zone.isdigit() and len(zone) < 16 else None
        if zones is None and number is not None:
            nodes[code] = int(number)
        elif zones is not None and (zone in zones or number in zones):
            nodes[code] = zones[zone if zone in zones else str(number)]
        else:
            row = int(((codes == code) & is_used).argmax())
            fault = "is no number of a node" if zones is None else "is not in the network"
            raise ModelError(
                f"{cells.at(row)}: the zone {zone!r} has trips, but {fault}. Correct it, or remove "
                "its trips."
            )
    return np.asarray(nodes[codes])
