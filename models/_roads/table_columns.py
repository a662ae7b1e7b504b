"""The ids and numbers in a table of nodes, edges or classes."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from cvxgame import ModelError

from .._arrays import Floats
from .._tables.numbers import read_numbers
from .._tables.table import read_table
from .._text import FilePath, listed
from .columns import named_columns, place_columns

_OPTIONAL = ("speed", "time", "oneway", "directed")


class Columns:
    """A table whose columns are found by their names, or else by the format's order."""

    def __init__(
        self,
        source: FilePath | pd.DataFrame,
        spellings: Mapping[str, str],
        encoding: str | None,
        decimal: str | None,
        sheet: str | None,
    ) -> None:
        self.table = table = read_table(source, encoding=encoding, sheet=sheet)
        self.decimal = decimal
        self.is_wanted = np.ones(len(table), dtype=bool)  # the rows whose numbers must be sound
        table.refuse_overfull()
        names = list(table.names)
        if names[0] in ("#", "%", "~", "//") and not table.text(len(names) - 1).any():
            names = names[1:]  # a header written as a comment
        named, order = named_columns(names, spellings), [q for q in spellings if q not in _OPTIONAL]
        if {"from", "to"} <= named.keys() and {"length", "time"} & named.keys():
            order = [quantity for quantity in order if quantity in named]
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
        self.table.note_unused([c for c in self.table.columns if c not in self.columns.values()])
        return [f"{self.table.source}: {note}" for note in self.table.notes]

    def ids(self, quantity: str) -> list[str]:
        if quantity not in self.columns:  # roads without ids are numbered from 0
            return [str(row) for row in range(len(self.table))]
        ids = [plain_id(cell) for cell in self.table.text(self.columns[quantity])]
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
        self, quantity: str, known: Mapping[str, int], kind: str, other: Columns
    ) -> list[int]:
        ids = self.ids(quantity)
        for row, name in enumerate(ids):
            if name not in known:
                raise ModelError(
                    f"{self.table.at(row)}: the {kind} {name!r} is not in {other.table.source}."
                )
        return [known[name] for name in ids]

    def numbers(
        self, quantity: str, units: Mapping[str, float] | None = None, may_lack: bool = False
    ) -> Floats:
        """Read the column of a quantity as numbers. With `units`, none may be negative."""
        column = self.columns[quantity]
        numbers = read_numbers(self.table, column, decimal=self.decimal, units=units)
        numbers = np.where(self.is_wanted, numbers, np.nan)
        if units and (numbers < 0).any():
            row = int((numbers < 0).argmax())
            cell = self.table.text(column).iloc[row]
            raise ModelError(f"{self.table.at(row)}: the {quantity} {cell} is negative.")
        unread = np.isnan(numbers) & ~(may_lack & (self.table.values(column) == "").to_numpy())
        if (unread := unread & self.is_wanted).any():
            row = int(unread.argmax())
            cell = self.table.text(column).iloc[row]
            fault = f"is {cell!r}, not a number" if cell else "is missing"
            raise ModelError(f"{self.table.at(row)}: `{quantity}` {fault}.")
        return numbers


def plain_id(cell: str) -> str:
    """`7.0` is 7, as programs that keep a whole table in floats write it."""
    whole = re.fullmatch(r"(-?\d+)[.,]0{1,2}|(-?\d+)\.0{4,}", cell)
    return (whole[1] or whole[2]) if whole else cell
