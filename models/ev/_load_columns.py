"""Recognize and read the time and the load in a table of base loads."""

import re

import numpy as np
import pandas as pd

from cvxgame import ModelError

from .._arrays import Floats
from .._clock import on_one_clock
from .._moments import DAY, kind_of, possible_orders, read_moments
from .._numbers import is_numeric, read_numbers, units_in_cells
from .._table import Table
from .._text import words
from ._fleet import HOURS

_KW = {"w": 1e-3, "kw": 1.0, "mw": 1e3, "gw": 1e6}
_TIME = re.compile(r"\b(?:hours?|hr|h|he|t|stunde|heure|hora|uur|timme|period)\b|time|zeit|dat")
_LOAD = re.compile(r"load|demand|power|consum|\bbase|last\b|leistung|forbruk|\b[kmg]?wh?\b")
_HOUR = r"^(\d\d?)(?:[.,:]00?)?(?: ?h)?(?: ?(?:-|\u2013|to) ?\d\d?(?:[.:]00)?)?$"


def load_columns(table: Table, time: str | None, load: str | None) -> tuple[int | None, int]:
    """The column of times, if there is one, and the column of loads."""
    names = [" ".join(words(name)) for name in table.names]
    column = None if load is None else table.column(load, "--base-column")
    if time is not None:
        when = [table.column(time, "--base-time")]
    else:
        free = [c for c in table.columns if c != column]
        when = [c for c in free if _holds_times(table, c, names[c])]
        when = when or [c for c in free if len(names) > 1 and _holds_hours(table, c, names[c])]
        when = [c for c in when if re.search(r"start|begin|\bfrom", names[c])] or when
        when = [c for c in when if _TIME.search(names[c])] or when
        if len(when) > 1:
            raise ModelError(
                f"{table.source}: the time could be {table.quoted(when, 'or')}; "
                "choose with --base-time."
            )
    if column is None:
        numeric = [c for c in table.columns if c not in when and is_numeric(table, c)]
        found = [c for c in numeric if _LOAD.search(names[c]) or units_in_cells(table, c)]
        found = found or [c for c in numeric if not _TIME.search(names[c])]
        if len(found) != 1:
            among = table.quoted(found or list(table.columns), "or")
            cause = "the load could be" if found else "there is no load in"
            raise ModelError(f"{table.source}: {cause} {among}; choose with --base-column.")
        column = found[0]
    return (when[0] if when else None), column


def _holds_times(table: Table, column: int, name: str) -> bool:
    kind = kind_of(table, column, numbers=bool(_TIME.search(name)))
    return kind in ("moment", "time")


def _holds_hours(table: Table, column: int, name: str) -> bool:
    hours = _whole_hours(table, column)
    if _TIME.search(name):
        return bool(np.isfinite(hours).mean() >= 0.5)
    return not _LOAD.search(name) and len(np.unique(hours[np.isfinite(hours)])) == HOURS


def _whole_hours(table: Table, column: int) -> Floats:
    """Cells such as `7`, `07h` or `07:00-08:00`."""
    hours = pd.to_numeric(table.values(column).str.extract(_HOUR)[0]).to_numpy(float)
    return np.where(hours <= HOURS, hours, np.nan)


def read_hours(
    table: Table, column: int | None, date_order: str | None, timezone: str | None
) -> Floats:
    """The hour of the day in which each row falls; NaN where that is unreadable."""
    if column is None:
        if len(table) not in (HOURS, 2 * HOURS, 4 * HOURS):
            raise ModelError(
                f"{table.source} has {len(table):,} rows and no column of times; give a row for "
                "each hour, half hour or quarter of an hour of one day, or use --base-time."
            )
        table.notes.append("Time: no column, so the rows are one day from midnight on.")
        return np.floor(np.arange(len(table)) * HOURS / len(table))

    name, hours = table.quoted([column]), _whole_hours(table, column)
    cells = table.values(column)
    spans = cells.str.contains(r"\d ?(?:-|\u2013|to) ?\d").any()
    plain = np.isfinite(hours).sum() >= max(1, cells.str.contains(r"\d").sum() - 1)
    if plain and (spans or not cells.str.contains(":").any()):
        from_one = np.nanmin(hours) == 1 and np.nanmax(hours) == HOURS
        table.notes.append(f"Time: {name}, where hour {int(from_one)} is 00:00 to 01:00.")
        return (hours - int(from_one)) % HOURS

    table.notes.append(f"Time: {name}, the start of each row's interval.")
    moments = read_moments(table, (column,))
    seconds = moments.time
    if timezone is not None and np.isfinite(moments.offset).any():
        # Only the change to another zone, with its summer time, depends on the date.
        dates = [c for c in table.columns if kind_of(table, c, numbers=False) == "date"]
        if (moments.date == "").all() and len(dates) == 1:
            moments = read_moments(table, (dates[0], column))
        orders = possible_orders(table, [moments], date_order)
        if len(orders) > 1:
            raise ModelError(
                f"{table.at(0)}: {moments.date.iloc[0]!r} could be day first or month first; "
                "say which with --date-order."
            )
        seconds = moments.seconds(orders[0])
    elif (moments.date != "").any():
        seconds = np.where(moments.date.str.contains(r"\d"), seconds, np.nan)
    seconds, note = on_one_clock(seconds, moments.offset, timezone)
    table.notes.append(note)
    return np.floor(seconds % DAY / 3600)


def read_loads(table: Table, column: int, decimal: str | None) -> Floats:
    """The column in kW. Energy in each row counts as power where rows are an hour apart."""
    units = {**_KW, **{f"{unit}h": factor for unit, factor in _KW.items()}}
    named = [word for word in words(table.names[column]) if word in units]
    stated = next(iter(named or sorted(units_in_cells(table, column))), None)
    unit = stated or "kw"
    if unit.endswith("h") and _rows_per_hour(table) > 1:
        raise ModelError(
            f"{table.source}: {table.quoted([column])} is energy, in rows less than an hour "
            "apart; give power in kW, or one row an hour."
        )
    spelled = {"w": "W", "k": "kW", "m": "MW", "g": "GW"}[unit[0]] + "h" * unit.endswith("h")
    how = f"in {spelled}" if stated else "taken to be in kW"
    table.notes.append(f"Load: {table.quoted([column])}, {how}.")
    return read_numbers(
        table,
        column,
        decimal=decimal,
        units={**units, "": units[unit]},
    )


def _rows_per_hour(table: Table) -> int:
    timed = [c for c in table.columns if kind_of(table, c, numbers=False) in ("moment", "time")]
    if not timed:
        return len(table) // HOURS if len(table.names) == 1 else 1
    time = read_moments(table, (timed[0],)).time
    return len(np.unique(time[np.isfinite(time)] % 3600 // 300))
