"""Read a table of real charges as a fleet, one vehicle a row."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from cvxgame import ModelError

from .._arrays import Floats, Ints, one_each
from ._calendar import HOURS, Day, Period
from ._fleet import Fleet, fold, lay_out

if TYPE_CHECKING:
    from .._tables.table import Source, Table

MAX_KWH = 10_000
_LARGEST_LIKELY_KWH = 1_000


@dataclass(frozen=True, eq=False)
class Charges:
    """A fleet, and how it was read. `str(charges)` is that account in words."""

    fleet: Fleet
    lines: Ints
    """The line of the file (the row of the sheet or DataFrame) that each vehicle came from."""
    ids: NDArray[Any] | None
    """Each vehicle's id, where the table has a column of them."""
    left_out: dict[str, int]
    """The number of rows left out for each reason."""
    notes: tuple[str, ...]

    def __str__(self) -> str:
        return "\n".join(self.notes)


def read_charges(
    source: "Source",
    *,
    start: str | int | None = None,
    end: str | int | None = None,
    energy: str | int | None = None,
    feeder: str | int | None = None,
    charger_limit: float = 7.4,
    energy_unit: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    from_date: Day | None = None,
    to_date: Day | None = None,
    step: int | None = None,
    swap_dates: bool = False,
) -> Charges:
    """Read delimited text, JSON, an xlsx workbook or a DataFrame with one charge in each row.

    Each row with both times, an end after its start and positive energy becomes a vehicle on
    a cyclic day. Partly covered hours count pro rata, a stay of over a day has the whole day,
    and `charger_limit` (kW) is raised where a row shows more.

    With `from_date`, `to_date` (both included) or `step` (minutes; 60 by default), the charges
    that start on those days lie on the real calendar instead, until the last of them ends.

    `start`, `end` and `energy` name columns, or number them from 1, in place of the ones
    recognized; `"Date+Time"` joins two. The other arguments settle what a file leaves open, and
    a `ModelError` or a warning asks for one when it is needed.
    """
    # These import pandas, which a generated fleet does not need.
    from .._tables.table import read_table
    from ._columns import energy_column, id_column
    from ._left_out import usable_rows
    from ._stays import read_stays

    (limit,) = one_each(charger_limit, 1, "The charger's limit", positive=True)
    is_dated = any(given is not None for given in (from_date, to_date, step))
    period = Period(from_date, to_date, step) if is_dated else None
    table = read_table(source, encoding=encoding, sheet=sheet)
    stays = read_stays(table, start, end, date_order, timezone, is_dated, swap_dates, decimal)
    column = energy_column(table, energy, stays.columns)
    need = _read_energy(table, column, energy_unit, decimal)
    faults = {
        **stays.faults,
        "no energy": (table.values(column) == "").to_numpy(),
        "unreadable energy": np.isnan(need),
        "energy not positive": ~(need > 0),
        f"energy over {MAX_KWH:,} kWh": need > MAX_KWH,
    }
    usable, left_out = usable_rows(table, faults)

    calendar, length = None, stays.length
    if period and stays.dated:
        usable, calendar = period.choose(table, stays.dated, usable)
        times = stays.dated.start[usable], stays.dated.end[usable]
        rate, raised = lay_out(*times, need[usable], limit, calendar)
    else:
        rate, raised = fold(stays.arrival[usable], length[usable], need[usable], limit)
        if long := int((length[usable] > HOURS).sum()):
            table.notes.append(f"Stays of over a day, which have the whole day: {long:,}.")
        length = np.minimum(length, HOURS)
    need = need[usable]
    if raised:
        shown = need / length[usable]
        table.notes.append(
            f"Limits raised above {limit:g} kW to what the row shows: {raised:,}, the highest to "
            f"{shown.max():,.1f} kW on {table.row_word} {table.lines[usable][shown.argmax()]}."
        )

    def labels(column: int | None) -> NDArray[Any] | None:
        return None if column is None else table.text(column).to_numpy(object)[usable]

    feeders = labels(None if feeder is None else table.column(feeder, "--feeder"))
    fleet = Fleet(rate, need, feeders, calendar)
    ids = labels(id_column(table, (*stays.columns, column)))
    if ids is not None and len(set(names := list(map(str, ids)))) == len(names):
        object.__setattr__(fleet, "_ids", names)
    total = f"{table.source}: {len(need):,} of {len(table):,} rows used, {need.sum():,.2f} kWh."
    return Charges(
        fleet=fleet,
        lines=table.lines[usable],
        ids=ids,
        left_out=left_out,
        notes=(total, *dict.fromkeys(table.notes)),
    )


def _read_energy(table: "Table", column: int, given: str | None, decimal: str | None) -> Floats:
    """The column in kWh."""
    from .._tables.numbers import read_numbers
    from ._columns import KWH

    stated = KWH.find(table, column, given)
    unit = stated or KWH.usual
    size: Any = "large" if unit == "Wh" else "small"
    need = read_numbers(table, column, decimal=decimal, units=KWH.of_cells(unit), size=size)
    name, positive = table.quoted([column]), need[need > 0]
    if stated is None and positive.size and np.median(positive) > _LARGEST_LIKELY_KWH:
        raise ModelError(
            f"{table.source}: {name} has no unit, and its median of {np.median(positive):,.0f} "
            "is too much for kWh; give the unit with --energy-unit."
        )
    KWH.account(table, "Energy", column, stated, unit)
    return need
