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
    """The fleet that `read_charges` found in a table.

    Print it to see how the table was understood, and which rows were left out.

    Attributes
    ----------
    fleet
        The `Fleet`, with a vehicle for each row that was used.
    lines
        The line of the file, or the row of the sheet or DataFrame, that each vehicle came from.
    ids
        Each vehicle's id, or None if the table has no column of ids.
    left_out
        A dict with the number of rows left out for each reason.
    notes
        The lines of the printed account.

    Examples
    --------
    >>> import pandas as pd
    >>> from cvxgame.models import ev
    >>> table = pd.DataFrame({"start": "22:00", "end": "06:00", "kWh": [20, 0]})
    >>> charges = ev.read_charges(table)
    >>> len(charges.fleet), charges.left_out
    (1, {'energy not positive': 1})
    """

    fleet: Fleet
    lines: Ints
    ids: NDArray[Any] | None
    left_out: dict[str, int]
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
    """Read a table of charging sessions as a fleet, with one vehicle for each row.

    A row is used if it has both times, ends after it starts, and has a positive energy of at most
    10,000 kWh. By default all vehicles are placed on one repeating day. Partly covered hours count
    pro rata, and a stay of over a day has the whole day.

    With `from_date`, `to_date` or `step`, the charges that start on those days are placed on a real
    `Calendar` instead, which runs until the last of them ends.

    Columns, units and formats are recognized from the table. The optional arguments override that,
    and an error or a warning asks for one when it is needed.

    Parameters
    ----------
    source
        The path of delimited text, JSON or an xlsx workbook, an open file, or a DataFrame.
    start
        The column of start times, by name or by number from 1. `"Date+Time"` joins two columns.
    end
        The column of end times, given like `start`.
    energy
        The column of energies, by name or by number from 1.
    feeder
        The column of feeder labels. By default the fleet has no feeders.
    charger_limit
        The chargers' power in kW. It is raised for a row whose energy needs more.
    energy_unit
        `"Wh"`, `"kWh"` or `"MWh"`. By default it is the one that the table states, or else kWh.
    date_order
        `"dmy"`, `"mdy"` or `"ymd"`, for dates whose order is ambiguous.
    decimal
        The decimal mark, `"."` or `","`, for numbers such as 1,234.
    timezone
        The zone in which hours are counted, as an IANA name or an offset such as `"UTC-07:00"`. By
        default it is the table's own clock.
    encoding
        The encoding of a text file. By default it is UTF-8 or UTF-16, or else Windows-1252.
    sheet
        The sheet of a workbook in which several hold data.
    from_date
        The calendar's first day, as a date or text such as `"2019-03-04"`. By default it is the
        table's first.
    to_date
        The last day on which a charge may start. By default it is the table's last.
    step
        The calendar's step in minutes, which must divide a day. By default it is 60.
    swap_dates
        Whether to swap day and month wherever both are at most 12, to repair a file that was
        published so.

    Returns
    -------
    Charges
        The fleet, and notes on how it was read.

    Raises
    ------
    ModelError
        If the table cannot be understood, or no row can be used.

    Examples
    --------
    >>> import pandas as pd
    >>> from cvxgame.models import ev
    >>> table = pd.DataFrame({"start": ["22:30"], "end": ["06:00"], "kWh": [21.5]})
    >>> fleet = ev.read_charges(table).fleet
    >>> fleet.need.tolist(), fleet.rate[0, 21:].round(1).tolist()
    ([21.5], [0.0, 3.7, 7.4])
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
    """Read a column of energies, and convert them to kWh."""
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
