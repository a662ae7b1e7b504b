"""The demand that is not charging: the paper's, or one read from a table."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxgame import ModelError

from .._arrays import Flags, Floats
from .._text import listed
from ._calendar import HOURS, Calendar

if TYPE_CHECKING:
    from .._tables.table import Source, Table

# The paper's Figure 1 gives 20:00 to 12:00. The afternoon is filled in, above all of those
# hours' prices at equilibrium, so that it draws no charging from the night.
BASE_LOAD: Floats = np.concatenate(
    [
        [7.0, 6.5, 6.3, 6.1, 6.0, 6.2, 6.5, 6.7, 7.0, 7.5, 7.6, 7.8, 8.1],
        [8.3, 8.5, 8.7, 8.8, 8.8, 8.7, 8.5],
        [8.3, 8.2, 7.9, 7.4],
    ]
)
BASE_LOAD.flags.writeable = False


@dataclass(frozen=True, eq=False)
class BaseLoad:
    """The demand other than charging, as `read_base_load` found it in a table.

    Print it to see how the table was understood.

    Attributes
    ----------
    kw
        The mean load in kW in each hour of the day, or in each step of a calendar.
    notes
        The lines of that printed account.

    Examples
    --------
    >>> import pandas as pd
    >>> from cvxgame.models import ev
    >>> base = ev.read_base_load(pd.DataFrame({"hour": range(24), "kW": 5.0}))
    >>> base.kw.shape, base.notes[0]
    ((24,), 'The DataFrame: base load from 24 of 24 rows, 5 to 5 kW.')
    """

    kw: Floats
    notes: tuple[str, ...]

    def __str__(self) -> str:
        return "\n".join(self.notes)


def read_base_load(
    source: "Source",
    *,
    time: str | int | None = None,
    load: str | int | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    calendar: Calendar | None = None,
    unit: str | None = None,
    swap_dates: bool = False,
) -> BaseLoad:
    """Read the demand other than charging from a table, and average it by hour of the day.

    The table has loads with their hours or times, or only the 24, 48 or 96 loads of a day from
    midnight. Columns, units and formats are recognized from the table. The optional arguments
    override that, and an error or a warning asks for one when it is needed.

    Parameters
    ----------
    source
        The path of delimited text, JSON or an xlsx workbook, an open file, or a DataFrame.
    time
        The column of hours or times, by name or by number from 1.
    load
        The column of loads, by name or by number from 1.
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
    calendar
        A fleet's `Calendar`, to get a load for each of its steps. A table that spans more than a
        day must then cover all steps, and any other is repeated every day.
    unit
        The unit of the loads, such as `"MW"` or `"kWh"`. By default it is the one that the table
        states, or else kW.
    swap_dates
        Whether to swap day and month wherever both are at most 12, to repair a file that was
        published so.

    Returns
    -------
    BaseLoad
        The loads in kW, and notes on how they were read.

    Raises
    ------
    ModelError
        If the table cannot be understood, or an hour or a step has no load.

    Examples
    --------
    >>> import pandas as pd
    >>> from cvxgame.models import ev
    >>> table = pd.DataFrame({"hour": range(24), "load (W)": range(500, 2900, 100)})
    >>> ev.read_base_load(table).kw[:3].round(2).tolist()
    [0.5, 0.6, 0.7]
    """
    # These import pandas, which the paper's base load does not need.
    from .._tables.table import read_table
    from ._left_out import usable_rows
    from ._load_columns import load_columns, read_loads, without_spacers
    from ._load_layouts import tidied
    from ._load_times import read_dates, read_hours, warn_of_repeats

    table = read_table(
        source, encoding=encoding, sheet=sheet, decimal=decimal, sheet_option="--base-sheet"
    )
    table = tidied(table)
    when, column = load_columns(table, time, load)
    table = without_spacers(table, when, column)
    hour = read_hours(table, when, date_order, timezone)
    kw = read_loads(table, column, hour, decimal, unit)
    faults = {"no readable time": np.isnan(hour), "no readable load": np.isnan(kw)}
    usable, _ = usable_rows(table, faults)
    warn_of_repeats(table, when, column)
    if calendar and (readings := read_dates(table, when, date_order, swap_dates)):
        table.notes.append("The base load is a dated series.")
        by_step = calendar._from_series(readings, np.where(usable, kw, np.nan), table.source)
        return _read(by_step, table, usable)
    hours = hour[usable].astype(int)
    counts = np.bincount(hours, minlength=HOURS)
    if not counts.all():
        lacking = listed([f"{h:02}:00" for h in np.flatnonzero(counts == 0)])
        cause = "".join(f" ({table.row_word} {k} is unreadable)" for k in table.lines[~usable][:1])
        raise ModelError(f"{table.source} has no load for {lacking}{cause}.")
    if calendar:
        table.notes.append("The base load is a daily profile, which follows the local clock.")
        return _read(calendar._from_profile(hour[usable], kw[usable]), table, usable)
    return _read(np.bincount(hours, kw[usable], minlength=HOURS) / counts, table, usable)


def _read(kw: Any, table: "Table", usable: Flags) -> BaseLoad:
    total = (
        f"{table.source}: base load from {usable.sum():,} of {len(table):,} rows, "
        f"{kw.min():,.6g} to {kw.max():,.6g} kW."
    )
    return BaseLoad(kw, (total, *dict.fromkeys(table.notes)))
