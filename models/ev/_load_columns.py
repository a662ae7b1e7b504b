"""Recognize the columns of a table of base loads, and read the load."""

import re

import numpy as np

from cvxgame import ModelError

from .._arrays import Floats
from .._tables.moments import kind_of, looks_like_time
from .._tables.numbers import is_numeric, read_numbers, units_in_cells
from .._tables.table import Table
from .._tables.units import Units, is_other_quantity
from .._text import words
from ._calendar import HOURS
from ._load_times import STARTS, counted_hours, is_counted

_KW = {"kW": 1.0, "W": 1e-3, "MW": 1e3, "GW": 1e6}
_UNITS = Units(
    _KW | {f"{unit}h": factor for unit, factor in _KW.items()},
    "--base-unit",
    "va kva mva kvar mvar tw twh kj mj gj amp",
)
_WORDS_OF_TIME = {"time", "timestamp", "datetime", "date", "hour", "minute", "day", "month"}
_TIME = re.compile(r"\b(?:hours?|hr|h|he|t|stunde|heure|hora|uur|timme|period)\b|time|zeit|dat")
# ND and TSD are Great Britain's national and transmission system demands.
_NAMES_LOAD = (
    r"load|demand|power|consum|consomm|verbrauch|\bbase|last\b|leistung|forbruk"
    r"|^(?:nd|tsd)$"
)
_LOAD = re.compile(rf"{_NAMES_LOAD}|\b[kmg]?wh?\b")
# The words of a name that means the whole load, and not a region's, a forecast or a supply.
_PLAIN = re.compile(
    r"total|actual|system|base|net|grid|mean|average|active|electric\w*|energy|usage|value|in|p"
    r"|load|demand|power|consum\w*|consommation|verbrauch|last|leistung|forbruk|nd|tsd|[kmg]?wh?"
)


def load_columns(
    table: Table, time: str | int | None, load: str | int | None
) -> tuple[int | None, int]:
    """The column of times, if there is one, and the column of loads."""
    names = [" ".join(words(name)) for name in table.names]
    column = None if load is None else table.column(load, "--base-column")
    if time is not None:
        when = [table.column(time, "--base-time")]
    else:
        free = [c for c in table.columns if c != column]
        when = [c for c in free if _holds_times(table, c, names[c])]
        when = when or [c for c in free if len(names) > 1 and _holds_hours(table, c, names[c])]
        when = [c for c in when if STARTS.search(names[c])] or when
        when = [c for c in when if _TIME.search(names[c])] or when
        if len(when) > 1:
            raise ModelError(
                f"{table.source}: the time could be {table.quoted(when, 'or')}; "
                "choose with --base-time."
            )
    if column is None:
        column = _load_column(table, names, when)
    unread = [
        c
        for c in table.columns
        if c not in (column, *when)
        and (looks_like_time(table, c) or _WORDS_OF_TIME & {*names[c].split()})
        and table.values(c).nunique() > 1
        and not _LOAD.search(names[c])
    ]
    if unread and not when:
        raise ModelError(
            f"{table.source}: {table.quoted(unread[:1])} looks like time, but "
            f"{table.text(unread[0]).iloc[0]!r} gives no time of day; write times such as 01:00 "
            "or 2024-02-14 01:00 in it, or remove it."
        )
    dates = [c for c in unread if kind_of(table, c, numbers=False) == "date"]
    table.note_unused([c for c in unread if [c] != dates], "Other columns of times,")
    return (when[0] if when else None), column


def _load_column(table: Table, names: list[str], when: list[int]) -> int:
    numeric = [c for c in table.columns if c not in when and is_numeric(table, c)]
    possible = [c for c in numeric if not is_other_quantity(table.names[c])]
    named = [c for c in possible if _LOAD.search(names[c]) or units_in_cells(table, c)]
    possible = [c for c in possible if c in named or not _TIME.search(names[c])]
    if len(found := named or possible) != 1:
        among = table.quoted(found or list(table.columns), "or")
        cause = "the load could be" if found else "there is no load in"
        split = table.separator == "," and len(names) == 2 and not table.has_header
        remedy = ", or give --decimal , if the commas are decimal marks" * split
        raise ModelError(f"{table.source}: {cause} {among}; choose with --base-column{remedy}.")
    name, others = names[found[0]], [c for c in possible if c not in found]
    is_plain = all(map(_PLAIN.fullmatch, name.split())) if named else not table.has_header
    if not is_plain and (others or not re.search(_NAMES_LOAD, name)):
        rest = f", and not {table.quoted(others, 'or')}" * bool(others)
        table.warn(f"Took {table.quoted(found)} for the load{rest}; --base-column chooses.")
    return found[0]


def without_spacers(table: Table, when: int | None, column: int) -> Table:
    """Some publishers list every quarter hour, and fill only every second or fourth."""
    is_filled = (table.values(column) != "").to_numpy()
    strides = np.diff(np.flatnonzero(is_filled))
    if when is None or not strides.size or np.median(strides) == 1 or is_counted(table, when):
        return table
    table.notes.append(f"Rows without a load between those with one: {(~is_filled).sum():,}.")
    return table.only(is_filled)


def _holds_times(table: Table, column: int, name: str) -> bool:
    kind = kind_of(table, column, numbers=bool(_TIME.search(name)))
    return kind in ("moment", "time")


def _holds_hours(table: Table, column: int, name: str) -> bool:
    hours = counted_hours(table, column)
    if kind_of(table, column, numbers=False) == "date":
        return False
    if _TIME.search(name):
        return bool(np.isfinite(hours).mean() >= 0.5)
    found = set(hours[np.isfinite(hours)])
    return not _LOAD.search(name) and found in ({*range(HOURS)}, {*range(1, HOURS + 1)})


def read_loads(
    table: Table, column: int, hour: Floats, decimal: str | None, given: str | None
) -> Floats:
    """The column in kW. An energy is spread over the interval from one row to the next."""
    stated = _UNITS.find(table, column, given)
    unit = stated or _UNITS.usual
    how, per_hour = unit, 1.0
    if unit.endswith("h"):
        minutes = _interval(table, column, hour)
        how, per_hour = f"{unit} for each {minutes:g} minutes", 60 / minutes
    _UNITS.account(table, "Load", column, stated, how)
    return per_hour * read_numbers(table, column, decimal=decimal, units=_UNITS.of_cells(unit))


def _interval(table: Table, column: int, hour: Floats) -> float:
    """The minutes from one row to the next, which must be the same nearly everywhere."""
    minutes = np.round(60 * hour[np.isfinite(hour)])
    steps = np.abs((np.diff(minutes) + 720) % 1440 - 720)  # round midnight, and either way
    distinct = np.unique(minutes)
    step = float(np.diff(distinct).min()) if len(distinct) > 1 else 60.0
    shared = len(minutes) > len(distinct) and (steps == step).mean() < 0.9
    if shared or step * len(distinct) < 0.9 * 1440:
        raise ModelError(
            f"{table.source}: {table.quoted([column])} is energy, but the rows are not at even "
            "intervals over the day; give power in kW, or put the rows in order of time."
        )
    return step
