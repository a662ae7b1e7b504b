"""Read the time of day of each row in a table of base loads."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from cvxgame import ModelError

from .._arrays import Floats
from .._tables.clock import on_one_clock
from .._tables.moments import DAY, Moments, kind_of, possible_orders, read_moments
from .._tables.table import Table
from .._text import words
from ._calendar import HOURS, Stamps
from ._swapped_dates import check_swap

ROWS_OF_A_DAY = (HOURS, 2 * HOURS, 4 * HOURS)
STARTS = re.compile(r"start|begin|\b(?:from|von|anfang|debut|fra)\b")

_ENDS = re.compile(r"\b(?:end(?:e|ing|time|zeit)?|to|until|bis|fin|til)\b")
_DRIFT = 0.05  # of the interval between rows: times so near its multiples were meant to be on them
_CLOCK_CHANGES = 2  # o'clock, in most places. Only a daily profile needs it, on two days a year.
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
    if is_counted(table, column):
        return _from_counts(table, column)[0] % HOURS
    return _from_times(table, column, date_order, timezone)


def read_dates(
    table: Table, column: int | None, date_order: str | None, swap_dates: bool
) -> list[Stamps]:
    """The ways to read when each row's interval starts. None unless the table spans days."""
    if column is None:
        return []
    quiet, days = replace(table, notes=[]), _date_columns(table)
    if kind_of(table, column, numbers=True) == "moment":
        moments, back = _clock_times(quiet, (column,))
        later = np.full(len(table), -back)
    elif len(days) != 1:
        return []
    elif is_counted(table, column):
        later = np.round(3600 * _from_counts(quiet, column)[1])
        moments = replace(read_moments(quiet, (days[0],)), time=np.zeros(len(table)))
    else:
        moments, back = _clock_times(quiet, (days[0], column))
        later = np.full(len(table), -back)
    orders = possible_orders(table, [moments], date_order)
    moments = replace(moments, is_swapped=swap_dates)
    written = moments.seconds(orders[0])
    if not np.nanmax(written + later) - np.nanmin(written + later) >= DAY:
        return []
    _refuse_open_order(table, moments, orders)
    check_swap(table, orders[0], "--base-swap-dates", moments)
    # Publishers count from midnight, and back from an end, on the clock or in time that passes.
    on_clock = Stamps(written + later, moments.offset, np.zeros(len(table)))
    return [on_clock, Stamps(written, moments.offset, later)]


def warn_of_repeats(table: Table, when: int | None, load: int) -> None:
    """One long table may hold several zones or meters, whose mean is rarely what is wanted."""
    if when is None:
        return
    days = _date_columns(table)
    is_dated = days or kind_of(table, when, numbers=True) == "moment"
    if not is_dated or 2 * table.cells.duplicated([when, *days]).sum() < len(table):
        return
    others = [c for c in table.columns if c not in (when, load, *days)]
    apart = [c for c in others if not table.cells.duplicated([when, *days, c]).any()]
    told = f", told apart by {table.quoted(apart[:1])}" if apart else ""
    table.warn(
        f"Averaged several rows that have the same time{told}. For one of them or their sum, make "
        "a table with one row for each time."
    )


def is_counted(table: Table, column: int) -> bool:
    hours = counted_hours(table, column)
    # Spreadsheets keep a time of day as a fraction of the day.
    return bool(np.isfinite(hours).mean() >= 0.5 and np.nanmax(hours) > 1)


def _from_counts(table: Table, column: int) -> tuple[Floats, Floats]:
    """Each row's hour on the clock, and its hours after midnight as counted."""
    name, counts, days = table.quoted([column]), counted_hours(table, column), _date_columns(table)
    dates = table.values(days[0]) if len(days) == 1 else np.zeros(len(table))
    last = pd.Series(counts).groupby(dates).transform("max").to_numpy()
    least, usual = np.nanmin(counts), np.nanmedian(last)
    if len(days) == 1 and least == 1 and (rows := _rows_of_a_day(usual, last)):
        minutes = 60 * HOURS // rows
        table.notes.append(f"Time: {name}, where number 1 is the first {minutes} minutes of a day.")
        hours, extra = (counts - 1) * minutes / 60, (last - rows) * minutes / 60
        has_changed = (abs(extra) == 1) & (hours >= _CLOCK_CHANGES + extra.clip(0))
        has_changed &= (extra > 0) | (dates != table.values(days[0]).iloc[-1])  # or is cut short
        return hours - extra * has_changed, hours
    most = np.nanmax(counts)
    is_named = {"hour", "hours", "h", "hr"} & {*words(table.names[column])}
    is_dense = len(np.unique(counts[np.isfinite(counts)])) > (most - least) / 2  # 0100 is no count
    if most > HOURS and not (is_named and is_dense):
        raise ModelError(
            f"{table.source}: {name} counts up to {most:g}, and its unit is not clear; write "
            "times such as 01:00 in it, or name it 'hour' if it counts hours."
        )
    first = int(least == 1 and most % HOURS == 0)
    table.notes.append(f"Time: {name}, where hour {first} is 00:00 to 01:00.")
    return counts - first, (counts - first) % HOURS


def _rows_of_a_day(usual: float, last: Floats) -> int | None:
    """The number of periods in a day, if the counts restart daily, or else None.

    A day may have one hour more than usual.
    """
    fitting = [n for n in ROWS_OF_A_DAY if abs(usual - n) <= n / HOURS >= np.nanmax(last) - n]
    return fitting[0] if fitting and np.nanmax(last) >= fitting[0] else None


def _clock_times(table: Table, columns: tuple[int, ...]) -> tuple[Moments, float]:
    """The times without their drift, and the seconds from an interval's start to its time."""
    moments, name = read_moments(table, columns), " ".join(words(table.names[columns[-1]]))
    written = np.round(moments.time)
    seconds = _without_drift(written)
    known = seconds[np.isfinite(seconds)] % DAY
    step = float(np.diff(np.unique(known)).min(initial=3600))
    ends = bool((written == DAY).any() and not (written == 0).any())
    if known.size and not STARTS.search(name):
        # One day of hours from 01:00 to 00:00 may just as well begin there.
        is_telling = step < 3600 or len(columns) > 1 or (moments.date != "").any()
        is_local = not np.isfinite(moments.offset).any()
        ends |= bool(
            _ENDS.search(name) or (known[0] == step and known[-1] == 0 and is_telling and is_local)
        )
    return replace(moments, time=seconds), step * (ends and columns[-1] not in table.intervals)


def _without_drift(seconds: Floats) -> Floats:
    """Times that a spreadsheet has filled down, or cut to few decimals, back on their grid."""
    known = seconds[np.isfinite(seconds)]
    step = 60 * np.round(np.median(np.abs(np.diff(known))) / 60) if len(known) > 1 else 0
    if not step or 3600 % step:
        return seconds
    off = np.abs(known - step * np.round(known / step))
    is_drift = off.max() < _DRIFT * step and np.ptp(off) > 0
    return np.asarray(step * np.round(seconds / step)) if is_drift else seconds


def _from_times(table: Table, column: int, date_order: str | None, timezone: str | None) -> Floats:
    moments, back = _clock_times(table, (column,))
    seconds = moments.time
    if timezone is not None and np.isfinite(moments.offset).any():
        seconds = _with_dates(table, column, date_order)
    elif (moments.date != "").any():
        seconds = np.where(moments.date.str.contains(r"\d"), seconds, np.nan)
    which = "end" if back else "start"
    table.notes.append(f"Time: {table.quoted([column])}, the {which} of each row's interval.")
    seconds, note = on_one_clock(seconds, moments.offset, timezone)
    table.notes.append(note)
    return (seconds - back) % DAY / 3600


def _with_dates(table: Table, column: int, date_order: str | None) -> Floats:
    """Only the change to another zone, with its summer time, depends on the date."""
    dates = _date_columns(table)
    if kind_of(table, column, numbers=True) != "time":
        moments, _ = _clock_times(table, (column,))
    elif len(dates) == 1:
        moments, _ = _clock_times(table, (dates[0], column))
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
