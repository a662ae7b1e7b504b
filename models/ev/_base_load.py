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
    """A base load, and how it was read. `str(base_load)` is that account in words."""

    kw: Floats
    """The mean load in each hour of the day, or in each step of a calendar."""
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
    """Read 24 loads from midnight on, or loads with their hours or times, averaged by hour.

    With a fleet's `calendar` it gives a load for each step. A table with several dates must
    then cover all steps, and any other is taken for every day.

    `time` and `load` name columns, in place of the ones recognized, and `unit` is the load's,
    such as "MW" or "kWh". The other arguments are those of `read_charges`.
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
