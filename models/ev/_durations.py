"""Read the length of each stay, in a table that has no column of ends."""

import re

import numpy as np
import pandas as pd

from cvxgame import ModelError

from .._arrays import Floats
from .._tables.numbers import is_numeric, read_numbers
from .._tables.table import Table
from .._tables.units import SECONDS
from .._text import words

_DURATION = re.compile(
    r"duration|dauer|duree|duracion|varighet|elapsed|ladezeit|\bdwell|\bstay|hh mm"
    r"|(?:charg(?:e|ing)|total|park(?:ed|ing)|connected|session) ?(?:time|hours|hrs|min)"
)
_OF_WHOLE_STAY = re.compile(r"total|park|connect|plug|dwell|stay|session")


def duration_columns(table: Table) -> list[int]:
    return [c for c in table.columns if _DURATION.search(" ".join(words(table.names[c])))]


def duration_column(table: Table, among: list[int]) -> int:
    """The time plugged in, if the table has that beside the time charging."""
    among = [c for c in among if "idle" not in words(table.names[c])] or among
    found = [c for c in among if _OF_WHOLE_STAY.search(table.names[c].lower())] or among
    if len(found) > 1:
        raise ModelError(
            f"{table.source}: the length of a stay could be {table.quoted(found, 'or')}; "
            "choose with --end."
        )
    return found[0]


def read_durations(table: Table, column: int, decimal: str | None) -> Floats:
    """Seconds, from `26:30:00`, `2:30`, `1h 30min` or `PT90M`, or from numbers under a unit."""
    name = table.names[column]
    if is_numeric(table, column):
        if (unit := SECONDS.beside(table, column)) is None:
            raise ModelError(
                f"{table.source}: {name!r} has no unit; call it '{name} (min)', or (h) or (s)."
            )
        return read_numbers(table, column, decimal=decimal, units=SECONDS.of_cells(unit))
    spelling = r"0:\1" if re.search(r"(?<!hh )mm ss", " ".join(words(name))) else r"\1:00"
    cells = table.values(column).str.replace(r"^(\d+:\d\d)$", spelling, regex=True)
    cells = cells.mask(cells.str.startswith("p"), cells.str.upper())
    cells = cells.where(cells.str.contains(r"\d.*[:a-zA-Z]"), "")  # pandas takes `5` for 5 ns
    return np.asarray(pd.to_timedelta(cells, errors="coerce").dt.total_seconds(), dtype=float)
