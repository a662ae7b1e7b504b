"""Steps of real time, and the days of a table that they are to cover."""

from __future__ import annotations

import datetime
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray

from cvxgame import ModelError

from .._arrays import Flags, Floats, as_floats, one_each
from .._text import listed

if TYPE_CHECKING:
    from .._tables.clock import Clock
    from .._tables.table import Table
    from ._stays import DatedStays

Day: TypeAlias = str | datetime.date

HOURS = 24
MAX_STEPS = 600_000  # a year of minutes
MAX_DAYS = 7_500  # twenty years
_MINUTE, _DAY = 60, 86_400
_NEIGHBOURS = 13  # rows that show a series' resolution, which a few gaps among them cannot sway


class Stamps(NamedTuple):
    """A reading of a series: each interval starts `later` real seconds after the written time."""

    written: Floats
    offset: Floats
    later: Floats


@dataclass(frozen=True, eq=False)
class Calendar:
    """A horizon of equal time steps that begins at a local midnight.

    `read_charges` makes one if it is given dates or a step. `len(calendar)` is the number of steps.
    Steps keep their real length when the clock changes.

    Attributes
    ----------
    step_minutes
        The length of a step, in minutes.

    Examples
    --------
    >>> import pandas as pd
    >>> from cvxgame.models import ev
    >>> row = {"start": "2023-05-01 18:00", "end": "2023-05-02 06:00", "kWh": 20}
    >>> calendar = ev.read_charges(pd.DataFrame([row]), step=30).fleet.calendar
    >>> len(calendar), str(calendar.times[1])
    (60, '2023-05-01T00:30')
    """

    step_minutes: int
    _start: float  # in seconds from 1970 that pass evenly
    _steps: int
    _clock: Clock

    def __len__(self) -> int:
        return self._steps

    @property
    def times(self) -> NDArray[np.datetime64]:
        """The local time at which each step begins."""
        return self._edges[:-1]

    @property
    def _hours(self) -> float:
        return self.step_minutes / 60

    @cached_property
    def _edges(self) -> NDArray[np.datetime64]:
        even = self._start + _MINUTE * self.step_minutes * np.arange(len(self) + 1.0)
        return _as_times(self._clock.local(even))

    def _spread(self, values: Floats) -> Floats:
        """Return a value for each step, given one for each step or for each hour of the day."""
        return values if len(values) == len(self) else self._by_hour(values)

    def _by_hour(self, values: Floats) -> Floats:
        return self._from_profile(np.arange(HOURS), values)

    def _from_profile(self, hour: NDArray[Any], values: Floats) -> Floats:
        """Each value holds from its hour of the day, on the local clock, until the next."""
        starts, means = _averaged(np.round(3600 * hour), values)
        latest = np.searchsorted(starts, self._clock.local(self._minutes()) % _DAY, "right") - 1
        found = means[latest].reshape(len(self), -1)
        return np.asarray(found[:, 0] + (found - found[:, :1]).mean(axis=1))  # exact where level

    def _from_series(self, readings: list[Stamps], values: Floats, source: str) -> Floats:
        """Each value holds from its time on, for as long as the rows around it lie apart.

        The readings differ only where the clock changes. The most regular one is taken.
        """
        times = min(map(self._instants, readings), key=_irregularity)
        is_known = np.isfinite(times + values)
        starts, means = _averaged(times[is_known], values[is_known])
        apart = np.diff(starts) if len(starts) > 1 else np.array([60.0 * _MINUTE])
        padded = np.pad(apart, _NEIGHBOURS, "reflect" if len(apart) > 1 else "edge")
        usual = np.median(sliding_window_view(padded, _NEIGHBOURS), axis=1)
        place = np.arange(len(starts))
        lasts = np.maximum(usual[place], usual[place + _NEIGHBOURS])
        minutes = self._minutes()
        latest = np.searchsorted(starts, minutes, "right") - 1
        is_missing = (latest < 0) | (minutes - starts[latest] > lasts[latest])
        if is_missing.any():
            first = int(is_missing.argmax())
            length = int(np.r_[is_missing[first:], False].argmin())
            gap = _as_times(self._clock.local(minutes[first] + _MINUTE * np.array([0.0, length])))
            may_be_summer = length == 60 and not self._clock.has_offsets
            hint = ", or give --timezone if the clock changes there" * may_be_summer
            raise ModelError(
                f"{source} has no base load from {gap[0]} to {gap[1]}, and the charges need one "
                f"from {self._edges[0]} until the last ends, at {self._edges[-1]}; fill the gap, "
                f"or choose other days{hint}."
            )
        return np.asarray(means[latest].reshape(len(self), -1).mean(axis=1))

    def _instants(self, stamps: Stamps) -> Floats:
        """Convert a series' written times to seconds that pass evenly.

        Of two rows with one time, the later is the one nearer to the series' newest end.
        """
        steps = np.diff(stamps.written)
        order = slice(None, None, -1 if (steps < 0).sum() > (steps > 0).sum() else 1)
        is_repeat = np.ones(len(stamps.written), dtype=bool)
        is_repeat[order][np.unique(stamps.written[order], return_index=True)[1]] = False
        return self._clock.even(stamps.written, stamps.offset, is_repeat) + stamps.later

    def _minutes(self) -> Floats:
        """The middle of each minute of the horizon, in seconds from 1970."""
        return self._start + _MINUTE * (np.arange(len(self) * self.step_minutes) + 0.5)


class Period:
    """The days on which charges may start, and the step."""

    def __init__(self, first: Day | None, last: Day | None, step: int | None) -> None:
        self._first, self._last = _day(first, "--from"), _day(last, "--to")
        given: Any = 60 if step is None else step
        if (
            not isinstance(given, int | float | np.integer)
            or not given >= 1
            or given % 1
            or 60 * HOURS % given
        ):
            raise ModelError(
                f"A step of {given!r} minutes does not divide a day into whole steps; give whole "
                "minutes such as 5, 15, 30 or 60."
            )
        self._step = int(given)
        if self._first is not None and self._last is not None and self._first > self._last:
            raise ModelError(f"--from {first} is after --to {last}; swap them.")

    def choose(self, table: Table, stays: DatedStays, usable: Flags) -> tuple[Flags, Calendar]:
        """The rows that start on these days, and their calendar."""
        days = stays.clock.local(stays.start) // _DAY
        first = days[usable].min() if self._first is None else self._first
        last = days[usable].max() if self._last is None else self._last
        chosen = usable & (days >= first) & (days <= last)
        if not chosen.any():
            asked = [
                f"{word} {_date(day)}"
                for word, day in (("from", self._first), ("to", self._last))
                if day is not None
            ]
            raise ModelError(
                f"{table.source} has no charge that starts on the days {' '.join(asked)}; its "
                f"charges start from {_date(days[usable].min())} to {_date(days[usable].max())}."
            )
        start = float(stays.clock.even(np.array([first * float(_DAY)]))[0])
        latest = int(np.where(chosen, stays.end, -np.inf).argmax())
        steps = int(np.ceil((stays.end[latest] - start) / (_MINUTE * self._step)))
        if steps > MAX_STEPS or stays.end[latest] - start > MAX_DAYS * _DAY:
            raise ModelError(
                f"{table.at(latest)}: from {_date(first)} until this stay ends there are {steps:,} "
                f"steps, and the limits are {MAX_STEPS:,} steps and {MAX_DAYS:,} days; choose a "
                "longer --step, or fewer days."
            )
        calendar = Calendar(self._step, start, steps, stays.clock)
        if others := int((usable & ~chosen).sum()):
            table.notes.append(f"Charges that start on other days: {others:,}.")
        table.notes.append(
            f"Calendar: {steps:,} steps of {self._step} minutes, from {calendar._edges[0]} to "
            f"{calendar._edges[-1]}. {_about_changes(calendar)}"
        )
        return chosen, calendar


def by_step(kw: ArrayLike, calendar: Calendar | None, what: str) -> Floats:
    """A limit for each step, from one number, from 24, or from one for each."""
    if calendar is None:
        return one_each(kw, HOURS, what)
    size = HOURS if as_floats(kw, what).size == HOURS else len(calendar)
    return calendar._spread(one_each(kw, size, what))


def _about_changes(calendar: Calendar) -> str:
    if not calendar._clock.has_offsets:
        return "Every day has 24 hours: for changes of clock time, give --timezone."
    jumps = np.diff(calendar._edges).astype(int) - calendar.step_minutes
    days = calendar._edges[1:].astype("datetime64[D]")
    changes = [
        f"{'forward' if jumps[k] > 0 else 'back'} {abs(jumps[k])} minutes on {days[k]}"
        for k in np.flatnonzero(jumps)
    ]
    if not changes:
        return "The clock does not change."
    return f"The clock goes {listed(changes)}; steps and stays keep their real lengths."


def _day(given: Day | None, option: str) -> int | None:
    """The date as a number of days from 1970."""
    if given is None:
        return None
    try:
        day = given if isinstance(given, datetime.date) else datetime.date.fromisoformat(given)
    except (TypeError, ValueError):
        raise ModelError(f"{option} takes a date such as 2019-03-04, not {given!r}.") from None
    return day.toordinal() - datetime.date(1970, 1, 1).toordinal()


def _date(day: float) -> str:
    return str(np.datetime64(int(day), "D"))


def _as_times(seconds: Floats) -> NDArray[np.datetime64]:
    return (seconds // _MINUTE).astype(np.int64).astype("datetime64[m]")


def _irregularity(times: Floats) -> int:
    return int(np.count_nonzero(np.diff(np.sort(times[np.isfinite(times)]), 2)))


def _averaged(times: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The distinct times in order, and the mean value at each."""
    distinct, which = np.unique(times, return_inverse=True)
    return distinct, np.bincount(which, values) / np.bincount(which)
