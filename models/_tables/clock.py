"""Choose the clock on which hours of the day are counted."""

import datetime
import re
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from cvxgame import ModelError

from .._arrays import Flags, Floats

_DAY = 86_400.0  # more than any offset, and less than the time between two changes


def on_one_clock(seconds: Floats, offset: Floats, timezone: str | None) -> tuple[Floats, str]:
    """Times as written, moved to the clock of the result, and a sentence that names that clock.

    `offset` is NaN for times without one, which are never moved. A file's own clock is kept
    where it has one, since charging follows the local day, summer time included.
    """
    zone = None if timezone is None else _zone(timezone)
    known = np.isfinite(offset) & np.isfinite(seconds)
    offsets, counts = np.unique(offset[known], return_counts=True)
    if not known.any():
        taken = f", taken to be {timezone} already" if zone else ""
        return seconds, f"Clock: as written (the times have no offset){taken}."
    moved = seconds.copy()
    if zone is not None:
        utc = pd.to_datetime((seconds - offset)[known], unit="s", utc=True)
        ahead = utc.tz_convert(zone).tz_localize(None) - utc.tz_localize(None)
        moved[known] += ahead.total_seconds().to_numpy() - offset[known]
        clock = f"{timezone}, converted from the file's offsets"
    elif np.ptp(offsets) <= 3600:
        clock = f"as written, {' and '.join(map(_name, offsets))} (--timezone sets another)"
    else:
        usual = offsets[counts.argmax()]
        moved[known] += usual - offset[known]
        clock = f"{_name(usual)}, the commonest of the file's offsets (--timezone sets another)"
    bare = int((np.isfinite(seconds) & ~known).sum())
    rest = f"; {bare:,} without an offset taken as written" if bare else ""
    return moved, f"Clock: {clock}{rest}."


class Clock:
    """Between local time and time that passes evenly, both in seconds from 1970.

    It follows the time zone if one is given, and else the offsets that times were `written` with.
    """

    def __init__(self, written: Floats, offset: Floats, timezone: str | None) -> None:
        self._zone = None if timezone is None else _zone(timezone)
        known = np.isfinite(offset) & np.isfinite(written)
        self.has_offsets = timezone is not None or bool(known.any())
        self._since, self._offsets = np.zeros(1), np.zeros(1)
        if known.any():
            order = np.argsort((written - offset)[known])
            self._since, self._offsets = (written - offset)[known][order], offset[known][order]
        if np.ptp(self._offsets) > 3600:  # not summer time, but several zones
            offsets, counts = np.unique(self._offsets, return_counts=True)
            self._since, self._offsets = np.zeros(1), offsets[[counts.argmax()]]

    def local(self, even: Floats) -> Floats:
        if self._zone is None:
            latest = (np.searchsorted(self._since, even, side="right") - 1).clip(0)
            return np.asarray(even + self._offsets[latest])
        utc = pd.to_datetime(np.nan_to_num(even), unit="s", utc=True)
        ahead = utc.tz_convert(self._zone).tz_localize(None) - utc.tz_localize(None)
        return np.asarray(even + ahead.total_seconds().to_numpy())

    def even(
        self, written: Floats, offset: Floats | float = np.nan, is_repeat: Flags | bool = False
    ) -> Floats:
        """A time that occurs twice is the first, unless it `is_repeat`. A skipped one moves on."""
        before, after = (
            written - (self.local(near) - near) for near in (written - _DAY, written + _DAY)
        )
        fits_before, fits_after = (self.local(even) == written for even in (before, after))
        found = np.where(fits_after & (~fits_before | is_repeat), after, before)
        return np.where(np.isfinite(offset) & self.has_offsets, written - offset, found)


def _name(offset: float) -> str:
    hours, minutes = divmod(round(abs(offset) / 60), 60)
    return f"UTC{'-' if offset < 0 else '+'}{hours:02}:{minutes:02}" if offset else "UTC"


def _zone(name: str) -> datetime.tzinfo:
    if name.upper() == "UTC":
        return datetime.UTC
    fixed = re.fullmatch(r"(?:UTC)?([-+])(0?\d|1[0-4])(?::?([0-5]\d))?", name, re.I)
    if fixed:
        ahead = datetime.timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0))
        return datetime.timezone(ahead if fixed[1] == "+" else -ahead)
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ModelError(
            f"There is no time zone {name!r}; give a name such as America/Denver, "
            "or an offset such as UTC-07:00."
        ) from None
