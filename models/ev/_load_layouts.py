"""Bring the layouts of base loads to one: a row for each interval, with its time in one cell."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._tables.moments import interval_starts
from .._tables.table import Table
from .._text import words
from ._calendar import HOURS
from ._load_times import ROWS_OF_A_DAY

_PARTS = {
    "year": {"year", "yr", "jahr", "annee"},
    "month": {"month", "mo", "monat", "mois"},
    "day": {"day", "dy", "tag", "jour"},
    "hour": {"hour", "hr", "stunde", "heure"},
    "minute": {"minute", "minutes", "min"},
}


def tidied(table: Table) -> Table:
    """The columns keep their numbers, unless the table is a single row."""
    table = _upright(table)
    for column in table.columns:
        if (starts := interval_starts(table, column)) is not None:  # as ENTSO-E's `start - end`
            table.cells[column] = starts
            table.intervals.add(column)
    if dates := _parts(table, year=9999, month=12, day=31):
        _join(table, dates, [*dates][2], "{:.0f}-{:02.0f}-{:02.0f}")
    if clocks := _parts(table, hour=HOURS, minute=60):
        (column, hour), (other, minute) = clocks.items()
        if minute.nunique() > 1:
            hour = hour - (hour.min() == 1 and hour.max() == HOURS)
            _join(
                table, {column: hour + minute // 60, other: minute % 60}, column, "{:.0f}:{:02.0f}"
            )
    return table


def _upright(table: Table) -> Table:
    """A day that is written across one row, as a column."""
    if len(table) > 1 or len(table.names) not in ROWS_OF_A_DAY:
        return table
    size = len(table.names)
    return replace(
        table,
        names=["the row"],
        cells=pd.DataFrame(table.cells.to_numpy().T, dtype=object),
        lines=table.lines.repeat(size),
        overfull=table.overfull.repeat(size),
    )


def _parts(table: Table, **largest: int) -> "dict[int, pd.Series[float]]":
    """The numbers in each of these parts of a time, if each has one column of whole numbers."""
    found = {}
    for part, most in largest.items():
        named = [c for c in table.columns if " ".join(words(table.names[c])) in _PARTS[part]]
        if len(named) != 1:
            return {}
        found[named[0]] = numbers = pd.to_numeric(table.values(named[0]), errors="coerce")
        if numbers.isna().all() or not numbers.dropna().isin(range(most + 1)).all():
            return {}
    return found


def _join(table: Table, parts: "dict[int, pd.Series[float]]", into: int, spelling: str) -> None:
    table.notes.append(f"Read {table.quoted([*parts])} together.")
    rows = np.column_stack([*parts.values()])
    joined = [spelling.format(*row) if np.isfinite(row).all() else "" for row in rows]
    for column in parts:
        table.cells[column] = pd.Series(
            joined if column == into else [""] * len(rows), dtype=object
        )
