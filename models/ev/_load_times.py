"""Read the time of day of each row in a table of base loads."""

from dataclasses import replace

import numpy as np
import pandas as pd

from cvxgame import ModelError

from .._arrays import Floats
from .._tables.clock import on_one_clock
from .._tables.moments import DAY, Moments, kind_of, possible_orders, read_moments
from .._tables.table import Table
from .._text import words
from ._calendar import HOURS
from ._swapped_dates import check_swap

ROWS_OF_A_DAY = (HOURS, 2 * HOURS, 4 * HOURS)

_COUNT = r"^(\d{1,4}(?:[.,]\d+)?) ?h?(?: ?(?:-|\u2013|to) ?\d\d?)?$"


def counted_hours(table: Table, column: int) -> Floats:
    """Cells such as `7`, `7.5`, `07h` or `7-8`; NaN for others."""
    cells = table.values(column)
    counts = pd.to_numeric(cells.str.extract(_COUNT)[0].str.replace(",", "."))
    return np.asarray(counts.to_numpy(float))


def read_hours(
    table: Table, column: int | None, date_order: str | None, timezone: str | None
) -> Floats:
    """The hours after midnight at which each row's interval starts; NaN where unreadable."""
    if column is None:
        if len(table) not in ROWS_OF_A_DAY:
            raise ModelError(
                f"{table.source} has {len(table):,} rows of data (from {table.row_word} "
                f"{table.lines[0]}) and no column of times; give a row for "
                "each hour, half hour or quarter of an hour of one day, or use --base-time."
            )
        table.notes.append("Time: no column, so the rows are one day from midnight on.")
        return np.arange(len(table)) * HOURS / len(table)
    hours = counted_hours(table, column)
    # Spreadsheets keep a time of day as a fraction of the day.
    if np.isfinite(hours).mean() >= 0.5 and np.nanmax(hours) > 1:
        return _from_counts(table, column, hours)
    return _from_times(table, column, date_order, timezone)


def read_dates(
    table: Table, column: int | None, date_order: str | None, swap_dates: bool
) -> tuple[Floats, Floats] | None:
    """When each row's interval starts as written, and its offset. None unless it spans days."""
    if column is None:
        return None
    quiet, days = replace(table, notes=[]), _date_columns(table)
    into_day = np.round(3600 * read_hours(quiet, column, date_order, None))
    if kind_of(table, column, numbers=True) == "moment":
        moments = read_moments(quiet, (column,))
    elif len(days) == 1 and kind_of(table, column, numbers=False) == "time":
        moments = read_moments(quiet, (days[0], column))
    elif len(days) == 1:
        moments = replace(read_moments(quiet, (days[0],)), time=into_day)
    else:
        return None
    orders = possible_orders(table, [moments], date_order)
    moments = replace(moments, is_swapped=swap_dates)
    written = np.round(moments.seconds(orders[0]))
    written -= np.nanmedian((written - into_day) % DAY)  # a label may be the interval's end
    if not np.nanmax(written) - np.nanmin(written) >= DAY:
        return None
    _refuse_open_order(table, moments, orders)
    check_swap(table, orders[0], "--base-swap-dates", moments)
    return written, moments.offset


def _from_counts(table: Table, column: int, hours: Floats) -> Floats:
    name, least, most = table.quoted([column]), np.nanmin(hours), np.nanmax(hours)
    is_named = {"hour", "hours", "h", "hr"} & {*words(table.names[column])}
    is_dense = len(np.unique(hours[np.isfinite(hours)])) > (most - least) / 2  # 0100 is no count
    if most > HOURS and not (is_named and is_dense):
        raise ModelError(
            f"{table.source}: {name} counts up to {most:g}, and its unit is not clear; write "
            "times such as 01:00 in it, or name it 'hour' if it counts hours."
        )
    first = int(least == 1 and most % HOURS == 0)
    table.notes.append(f"Time: {name}, where hour {first} is 00:00 to 01:00.")
    return (hours - first) % HOURS


def _from_times(table: Table, column: int, date_order: str | None, timezone: str | None) -> Floats:
    moments = read_moments(table, (column,))
    seconds = moments.time
    # A day that runs to 24:00 and has no 00:00 is labelled by the ends of its intervals.
    ends = bool({"end", "ending"} & {*words(table.names[column])})
    ends |= bool((seconds == DAY).any() and not (seconds == 0).any())
    ends &= column not in table.intervals
    if timezone is not None and np.isfinite(moments.offset).any():
        seconds = _with_dates(table, column, date_order)
    elif (moments.date != "").any():
        seconds = np.where(moments.date.str.contains(r"\d"), seconds, np.nan)
    which = "end" if ends else "start"
    table.notes.append(f"Time: {table.quoted([column])}, the {which} of each row's interval.")
    seconds, note = on_one_clock(np.round(seconds), moments.offset, timezone)
    table.notes.append(note)
    if ends:
        distinct = np.unique(seconds[np.isfinite(seconds)] % DAY)
        seconds = seconds - np.diff(distinct).min(initial=3600)
    return seconds % DAY / 3600


def _with_dates(table: Table, column: int, date_order: str | None) -> Floats:
    """Only the change to another zone, with its summer time, depends on the date."""
    dates = _date_columns(table)
    if kind_of(table, column, numbers=True) != "time":
        moments = read_moments(table, (column,))
    elif len(dates) == 1:
        moments = read_moments(table, (dates[0], column))
    else:
        raise ModelError(f"{table.source} needs one column of dates for --timezone.")
    orders = possible_orders(table, [moments], date_order)
    _refuse_open_order(table, moments, orders)
    return moments.seconds(orders[0])


def _date_columns(table: Table) -> list[int]:
    return [c for c in table.columns if kind_of(table, c, numbers=False) == "date"]


def _refuse_open_order(table: Table, moments: Moments, orders: list[str]) -> None:
    if len(orders) > 1:
        raise ModelError(
            f"{table.at(0)}: {moments.date.iloc[0]!r} could be day first or month first; "
            "say which with --date-order."
        )
