"""Turn the start and end columns of a table of charges into hours of the day and lengths."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxgame import ModelError

from .._arrays import Flags, Floats
from .._tables.clock import Clock, on_one_clock
from .._tables.moments import DAY, ORDERS, Moments, looks_like_time, possible_orders, read_moments
from .._tables.table import Table
from ._columns import When, describe, stated_zone, time_columns
from ._durations import read_durations
from ._swapped_dates import check_swap

_ANY_DAY = "2000-01-01"


class Stays(NamedTuple):
    arrival: Floats
    """The hour of the day."""
    length: Floats
    """In hours."""
    faults: dict[str, Flags]
    columns: When
    dated: "DatedStays | None" = None


class DatedStays(NamedTuple):
    """The starts and ends of stays, in seconds from 1970 that ignore changes of the clock."""

    start: Floats
    end: Floats
    clock: Clock


def read_stays(
    table: Table,
    start: str | int | None,
    end: str | int | None,
    date_order: str | None,
    timezone: str | None,
    on_calendar: bool,
    swap_dates: bool,
    decimal: str | None,
) -> Stays:
    """Read the stays, and add each choice that was made to the table's notes."""
    starts, ends, told_apart, has_duration = time_columns(table, start, end)
    first = replace(read_moments(table, starts), is_swapped=swap_dates)
    if has_duration:
        time = first.time + read_durations(table, ends[0], decimal)
        last = replace(first, time=time, missing=(table.values(ends[0]) == "").to_numpy())
    else:
        last = replace(read_moments(table, ends), is_swapped=swap_dates)
    if timezone is None and np.isfinite(first.offset).any() and (first.date != "").any():
        timezone = stated_zone(table)
    undated = [(moments.date == "").all() for moments in (first, last)]
    if undated[0] != undated[1]:
        raise ModelError(
            f"{table.source}: only one of {describe(table, starts)} and {describe(table, ends)} "
            "has dates; give --start and --end as DATE+TIME."
        )
    if undated[0]:
        if on_calendar:
            raise ModelError(
                f"{table.source} has no dates, which a calendar needs; leave out --from, --to "
                "and --step."
            )
        if timezone is not None and np.isfinite(first.offset).any():
            raise ModelError(f"{table.source} has no dates, which --timezone needs.")
        first, last = (replace(m, date=m.date + _ANY_DAY) for m in (first, last))
    orders = possible_orders(table, [first, last], date_order)
    if not told_apart:
        lengths = _lengths(first, last, orders[0])
        if (lengths < 0).sum() > (lengths > 0).sum():
            starts, ends, first, last = ends, starts, last, first
    role = "Duration" if has_duration else "End"
    table.notes.append(f"Start: {describe(table, starts)}. {role}: {describe(table, ends)}.")
    unused = [c for c in table.columns if c not in starts + ends and looks_like_time(table, c)]
    table.note_unused(unused, "Other columns of times,")
    check_swap(table, orders[0], "--swap-dates", first, last)
    if on_calendar and len(orders) > 1:
        raise ModelError(
            f"{table.at(0)}: {first.date.iloc[0]!r} could be {ORDERS[orders[0]]} or "
            f"{ORDERS[orders[1]]}; say which with --date-order {orders[0]} or {orders[1]}."
        )
    length = _settled_lengths(table, first, last, orders)
    lacks_date = (undated[0] or starts[0] == ends[0]) and not has_duration
    if lacks_date and (overnight := length < 0).any():
        length[overnight] += DAY
        table.notes.append(
            "Ends without a date of their own that are earlier than their starts, taken to be "
            f"on the next day: {overnight.sum():,}."
        )
    began = first.seconds(orders[0])
    clock, note = on_one_clock(began, first.offset, timezone)
    table.notes.append(note)
    dated = None
    if on_calendar:
        dated = _dated(
            began, began + length + np.nan_to_num(last.offset - first.offset), first, last, timezone
        )
        dated = dated._replace(end=dated.start + length) if has_duration else dated
        length = dated.end - dated.start
    faults = {
        "no start time": first.missing,
        "unreadable start time": np.isnan(began),
        "no end time": last.missing,
        "unreadable end time": np.isnan(length),
        "does not end after it starts": ~(length > 0),
    }
    return Stays(clock % DAY / 3600, length / 3600, faults, starts + ends, dated)


def _dated(
    began: Floats, ended: Floats, first: Moments, last: Moments, timezone: str | None
) -> DatedStays:
    clock = Clock(np.r_[began, ended], np.r_[first.offset, last.offset], timezone)
    # An end that reads earlier than its start may lie in the hour that the clock repeats.
    return DatedStays(
        clock.even(began, first.offset), clock.even(ended, last.offset, ended <= began), clock
    )


def _lengths(first: Moments, last: Moments, order: str) -> Floats:
    """Seconds that really passed, also when the offset changed during the stay."""
    change = np.nan_to_num(last.offset - first.offset)
    return np.round(last.seconds(order) - first.seconds(order) - change, 6)


def _settled_lengths(table: Table, first: Moments, last: Moments, orders: list[str]) -> Floats:
    """The lengths, unless they depend on an order of day and month that the file leaves open."""
    length = _lengths(first, last, orders[0])
    for other in orders[1:]:
        differs = ~np.isclose(length, _lengths(first, last, other), equal_nan=True)
        if differs.any():
            row = int(differs.argmax())
            raise ModelError(
                f"{table.at(row)}: the dates {first.date.iloc[row]!r} and {last.date.iloc[row]!r} "
                f"could be {ORDERS[orders[0]]} or {ORDERS[other]}; say which with "
                f"--date-order {orders[0]} or --date-order {other}."
            )
    if len(orders) > 1:
        either = " or ".join(ORDERS[order] for order in orders)
        table.notes.append(f"Dates: {either} (--date-order); the stays are the same either way.")
    elif orders != ["ymd"]:
        table.notes.append(f"Dates: {ORDERS[orders[0]]}.")
    return length
