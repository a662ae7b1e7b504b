"""Read columns of dates and times, however they are spelled."""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cvxgame import ModelError

from .._arrays import Floats
from .._text import words
from .table import Table

Kind = Literal["moment", "date", "time", "other"]

DAY = 86_400.0
ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

# Hours ahead of UTC: the names of RFC 2822, and those of Europe that mean one thing only.
_ZONES = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3},
    **{"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
}
_TIME = (
    r"^(?P<before>|.*?[\s,t_\u65e5])(?P<hour>\d\d?)"
    r"(?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m\b))"
    r" ?(?:(?P<half>[ap])\.? ?m\b\.?)?"
    rf" ?(?P<zone>(?:{'|'.join(_ZONES)})\b)?"
    r" ?(?:(?P<sign>[-+])(?P<zone_hour>\d\d?)(?::?(?P<zone_minute>\d\d))?)?"
    r"(?P<after>|[\s,\[(].*|(?<= )[a-z].*)$"
)
_INTERVAL = (
    r"^(?P<start>.*?\d[:h]\d\d.*?|.*?(?<![\d.])\d\d?\.\d\d)"
    r"(?: - | ?\u2013 ?| to | bis |/(?=\d{4}-)|-(?=\d\d?[:.h]\d\d(?::\d\d)?$|\d\S+ \d))"
    r"(?P<end>.*\d[:.h]\d\d.*)$"
)
_ZONE = re.compile(r"zone\b|\btz\b|utc offset")
_UTC = re.compile(r"(?:utc|gmt)(?: ?([-+])(\d\d?)(?::?(\d\d))?)?")
_REGION = re.compile(r"\b[CEW]ET\b|\d\) *\w")  # beside which UTC+1 is only the winter's offset
_RESPELLINGS = {
    r"^(\d{4}-\d\d-\d\d)t(\d\d)$": r"\1 \2:00",
    r"^(\d{4})(\d\d)(\d\d)[t ]?([0-2]\d)([0-5]\d)([0-5]\d)": r"\1-\2-\3 \4:\5:\6",
    r"^(\d{4})(\d\d)(\d\d)[t ](\d\d):?(\d\d)": r"\1-\2-\3 \4:\5",
    r"(?<=\d )(?:klo?\.? )?(\d\d?)\.(\d\d)(\.\d\d)?$": r"\1:\2\3",
    r"(:\d\d)(?<!:\d\d:\d\d)\.(\d\d)$": r"\1:\2",
}
# By their beginnings, in English and the main languages of western Europe.
_MONTHS = [
    re.compile(rf"\b(?:{month})")
    for month in [
        "jan|ene|gen|jän",
        "feb|f[eé]v",
        "m[aä]r|mrz|mrt|maa",
        "apr|avr|abr",
        "ma[iyjg]|mei",
        "jun|juin|giu",
        "jul|juil|lug",
        "aug|ao[uû]|ago",
        "sep|set",
        "o[ck]t|ott|out",
        "nov",
        "d[eé][czs]|dic",
    ]
]
_YEARS = range(1900, 2200)  # others stand for "unknown", as 9999 does
_SPREADSHEET_EPOCH = 25_569  # the serial number of 1970-01-01


@dataclass(frozen=True)
class Moments:
    """A column split into parts. Its dates wait as text until their order is settled."""

    date: "pd.Series[str]"
    time: Floats
    """Seconds after midnight; NaN without a time."""
    offset: Floats
    """Seconds ahead of UTC; NaN without an offset."""
    missing: NDArray[np.bool_]
    is_swapped: bool = False
    """Whether day and month have changed places in every date that allows it."""

    def seconds(self, order: str) -> Floats:
        """Seconds from 1970 on the clock as written; NaN where the cell is unreadable."""
        days = _days(self.date, order)
        return (_swapped(days) if self.is_swapped else days) * DAY + self.time


def kind_of(table: Table, column: int, *, numbers: bool) -> Kind:
    """What a column holds. With `numbers`, serial numbers and Unix times count."""
    sample = table.sample(column)
    if sample.empty or sample.str.contains(r"\d").mean() < 0.5:
        return "other"
    if not numbers and sample.str.fullmatch(r"[-+]?\d{0,13}(?:[.,]\d*)?").all():
        return "other"
    parts = _split(sample, numbers)
    dated = np.isfinite([_days(parts.date, order) for order in ORDERS]).any(axis=0)
    if dated.mean() >= 0.5:
        return "moment" if (parts.time[dated] > 0).any() else "date"
    timed = np.isfinite(parts.time) & (parts.date == "").to_numpy()
    return "time" if timed.mean() >= 0.5 else "other"


def read_moments(table: Table, columns: tuple[int, ...]) -> Moments:
    """One column, or a column of dates and a column of times."""
    first = _split(table.values(columns[0]), numbers=True)
    if len(columns) == 1:
        # Spreadsheets drop the time at midnight, and only then.
        bare = np.isnan(first.time) & first.date.str.fullmatch(r"[^:]*\d[^:]*").to_numpy(bool)
        if bare.any():
            table.notes.append(
                f"Dates without a time in {table.quoted([columns[0]])}, taken as 00:00: "
                f"{bare.sum():,}, first on {table.row_word} {table.lines[bare][0]}."
            )
        time, offset, missing = np.where(bare, 0.0, first.time), first.offset, first.missing
    else:
        cells = table.values(columns[1])
        if not cells.str.fullmatch(r"0(?:[.,]\d+)?|").all():  # unless fractions of a day
            cells = cells.str.replace(r"^(\d\d?)\.([0-5]\d)$", r"\1:\2", regex=True)
        second = _split(cells, numbers=True)
        time, offset, missing = second.time, second.offset, first.missing | second.missing
    if (np.isfinite(time) & np.isnan(offset)).any():
        offset = np.where(np.isnan(offset), _stated_offset(table, columns[-1]), offset)
    return Moments(first.date, time, offset, missing)


def zone_columns(table: Table) -> list[int]:
    return [c for c in table.columns if _ZONE.search(" ".join(words(table.names[c])))]


def _stated_offset(table: Table, column: int) -> Floats | float:
    """A column's UTC offset, from the nearest column of zones, its own name, or a title."""
    # A zone alone may be a grid's, such as WEST.
    zones = [c for c in zone_columns(table) if re.search("(?i)time|zeit|tz|utc", table.names[c])]
    for other in table.beside(column, zones)[:1]:
        offsets = _split("00:00 " + table.values(other), numbers=False).offset
        if np.isfinite(offsets).any():
            table.notes.append(f"Offsets of {table.quoted([column])}: {table.quoted([other])}.")
            return offsets
    titles = [t for t in table.titles if re.search(r"(?i)time|zeit|zone", t)]
    # A time in a title, such as that of the export, says nothing about the rows.
    for text in [table.names[column], *(t for t in titles if not re.search(r"\d{4}", t))]:
        found = _UTC.search(text.lower())
        if found and {"utc", "gmt"} & {*words(re.sub(r"[-+]", " ", text))}:
            if found[1] and _REGION.search(text):
                break
            table.notes.append(f"Offset of {table.quoted([column])}: from {text!r}.")
            return float(f"{found[1] or ''}{3600 * int(found[2] or 0) + 60 * int(found[3] or 0)}")
    return np.nan


def looks_like_time(table: Table, column: int) -> bool:
    """Whether a column seems to hold dates or times, even if `kind_of` cannot read them."""
    clocks = table.sample(column).str.contains(r"\d:\d\d|\d[-/.]\d\d?[-/.]\d\d")
    return bool(2 * clocks.sum() > len(clocks)) or kind_of(table, column, numbers=False) != "other"


def interval_starts(table: Table, column: int) -> "pd.Series[str] | None":
    """The first half of each cell, if the column holds intervals as `start - end`."""
    sample = table.sample(column)
    ends = sample.str.extract(_INTERVAL)["end"]
    # `07:00-05:00` could be one time with an offset, but offsets hardly vary.
    is_offset = not sample.str.contains(r" - |\u2013|to|bis|/\d{4}-").any() and ends.nunique() < 12
    if 2 * ends.count() <= len(ends) or is_offset:
        return None
    cells = table.values(column)
    starts = cells.str.extract(_INTERVAL)["start"].fillna(cells)
    return starts.str.replace(r"^(\d\d?)\.(\d\d)$", r"\1:\2", regex=True)


def possible_orders(table: Table, columns: list[Moments], given: str | None) -> list[str]:
    """The orders of day, month and year that read every date that any order reads."""
    if given is not None:
        if given not in ORDERS:
            raise ModelError(f"The date order is 'dmy', 'mdy' or 'ymd', not {given!r}.")
        return [given]
    dates = pd.concat([column.date for column in columns], ignore_index=True)
    open_ = dates[dates.str.fullmatch(r"\D*\d\d?[-/. ]+\d\d?[-/. ]+\d{2,4}\D*")].drop_duplicates()
    if open_.empty:
        return ["ymd"]
    reads = {order: np.isfinite(_days(open_, order)) for order in ORDERS}
    readable = reads["dmy"] | reads["mdy"] | reads["ymd"]
    orders = [order for order in ORDERS if (reads[order] == readable).all()]
    if not orders:
        rows = [
            int(open_.index.to_numpy()[(readable & ~reads[o]).argmax()]) for o in ("mdy", "dmy")
        ]
        raise ModelError(
            f"{table.at(rows[0] % len(table))}: {dates[rows[0]]!r} and {dates[rows[1]]!r} "
            f"({table.row_word} {table.lines[rows[1] % len(table)]}) do not have the day and the "
            "month in the same order; give the right one with --date-order dmy or mdy."
        )
    # No country puts the month first with points, or a short year first without hyphens.
    if "dmy" in orders and open_.str.contains(".", regex=False).all():
        return ["dmy"]
    if len(orders) > 1 and not open_.str.contains("-").all():
        return [order for order in orders if order != "ymd"]
    return orders


def _split(cells: "pd.Series[str]", numbers: bool) -> Moments:
    missing = (cells == "").to_numpy()
    if not cells.str.contains(":", regex=False)[~missing].all():
        for pattern, spelling in _RESPELLINGS.items():
            cells = cells.str.replace(pattern, spelling, regex=True)
    parts = cells.str.extract(_TIME)

    def number(name: str) -> Floats:
        codes, distinct = pd.factorize(parts[name].fillna("0"))
        return np.array([float(text.replace(",", ".")) for text in distinct])[codes]

    timed, half = parts["hour"].notna().to_numpy(), parts["half"].notna().to_numpy()
    hour, minute, second = number("hour"), number("minute"), number("second")
    valid = timed & (minute < 60) & (second < 61) & ~(half & (hour > 12))
    hour = np.where(half, hour % 12 + 12 * (parts["half"] == "p").to_numpy(bool), hour)
    time = 3600 * hour + 60 * minute + second
    valid &= time <= DAY
    offset = 3600 * number("zone_hour") + 60 * number("zone_minute")
    valid &= offset <= 14 * 3600
    offset = np.where(parts["sign"] == "-", -offset, offset)
    named = 3600 * parts["zone"].map(_ZONES).to_numpy(float)
    offset = np.where(parts["sign"].isna(), named, offset)
    time[~valid] = np.nan

    rest = parts["before"].fillna("").str.replace(r"(?<=\d)t$", "", regex=True)
    rest = (rest + " " + parts["after"].fillna("")).str.strip(" ,_")
    date = rest.where(valid, cells)
    if numbers and not timed.all():
        date = _from_numbers(cells, date, time, offset)
    return Moments(date, time, offset, missing)


def _from_numbers(
    cells: "pd.Series[str]", date: "pd.Series[str]", time: Floats, offset: Floats
) -> "pd.Series[str]":
    """Fill in spreadsheet serial numbers and Unix times from 1973 to 2096."""
    value = pd.to_numeric(cells.str.replace(",", "."), errors="coerce").to_numpy(float)
    seconds = np.full(len(value), np.nan)
    serial = (value > 26_700) & (value < 71_800)
    seconds[serial] = np.round((value[serial] - _SPREADSHEET_EPOCH) * DAY)
    for per_second in (1, 1e3):
        unix = (value > 1e8 * per_second) & (value < 4e9 * per_second)
        seconds[unix], offset[unix] = value[unix] / per_second, 0.0
    found = np.isfinite(seconds)
    time[found] = seconds[found] % DAY
    date = date.copy()
    date[found] = (seconds[found] // DAY).astype("int64").astype("datetime64[D]").astype(str)
    fraction = (value >= 0) & (value < 1)
    time[fraction] = np.round(value[fraction] * DAY)
    return date.mask(fraction, "")


def _days(dates: "pd.Series[str]", order: str) -> Floats:
    """Days from 1970. Dates repeat, so each is read once."""
    codes, distinct = pd.factorize(dates)
    spelled = pd.Series([_as_iso(text, order) for text in distinct], dtype=object)
    days = pd.to_datetime(spelled, format="%Y-%m-%d", errors="coerce") - pd.Timestamp(0)
    return np.asarray(days.dt.days.to_numpy(float)[codes])


def _swapped(days: Floats) -> Floats:
    dates = pd.DatetimeIndex(np.nan_to_num(days).astype("int64").astype("datetime64[D]"))
    months = (12 * (dates.year - 1970) + dates.day - 1).to_numpy().astype("datetime64[M]")
    other = months.astype("datetime64[D]").astype(float) + dates.month.to_numpy() - 1
    return np.where(np.isfinite(days) & (dates.day <= 12), other, days)


def _as_iso(text: str, order: str) -> str:
    fields = re.findall(r"\d+", text)
    if ":" in text:  # a time that could not be read
        return ""
    if len(fields) == 1 and len(text) == 8 == len(fields[0]):
        year, month, day = text[:4], text[4:6], text[6:]
    elif len(fields) == 2:
        # The last name, since a weekday such as "mardi" may come before it.
        letters = re.sub(r"[\d_]", " ", text)
        named = [(m.start(), i) for i, x in enumerate(_MONTHS, 1) for m in x.finditer(letters)]
        if not named:
            return ""
        month = str(max(named)[1])
        year, day = fields if len(fields[0]) == 4 else reversed(fields)
    elif len(fields) == 3:
        by_letter = dict(zip("ymd" if len(fields[0]) == 4 else order, fields, strict=True))
        year, month, day = by_letter["y"], by_letter["m"], by_letter["d"]
    else:
        return ""
    if len(year) not in (2, 4) or len(day) > 2 or len(month) > 2:
        return ""
    # The century makes no difference to hours of the day or to lengths of stay.
    full = int(year) + 2000 * (int(year) < 100)
    return f"{full}-{int(month):02}-{int(day):02}" if full in _YEARS else ""
