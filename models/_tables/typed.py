"""Split a workbook, JSON or a DataFrame, whose cells have types, into rows of text cells."""

import datetime
import io
import json
import re
import zipfile
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cvxgame import ModelError
from cvxgame._base.silence import silenced

from .._text import MAX_BYTES, listed
from .cells import SAMPLE, Rows, is_value

_DAY_ZERO = datetime.datetime(1899, 12, 31)  # of a spreadsheet, where 24:00 is day one
_HALF_SECOND = datetime.timedelta(seconds=0.5)


def is_workbook(raw: bytes) -> bool:
    return raw.startswith(b"PK\x03\x04") and b"xl/workbook" in raw


def split_workbook(raw: bytes, name: str, sheet: str | None, option: str) -> tuple[Rows, str]:
    """The rows of one sheet, and its name."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked <= MAX_BYTES:
            with silenced():  # about styles and extensions, which are not read
                frames = pd.read_excel(
                    io.BytesIO(raw), sheet_name=None, header=None, dtype=object, na_filter=False
                )
    except Exception as error:  # openpyxl lets zip, XML and key errors through
        raise ModelError(f"{name} is a damaged workbook ({error}).") from None
    if unpacked > MAX_BYTES:
        raise ModelError(f"{name} unpacks to more than the limit of {MAX_BYTES // 10**6} MB.")

    sheets = {str(title): _as_text(frame.to_numpy()) for title, frame in frames.items()}
    if sheet is None:
        found = [
            title
            for title, rows in sheets.items()
            if any(is_value(cell) for row in rows[:SAMPLE] for cell in row)
        ]
        if not found:
            raise ModelError(f"{name} has no sheet with numbers or dates.")
        if len(found) > 1:
            titles = listed([repr(title) for title in found])
            raise ModelError(f"{name} has data on sheets {titles}; choose one with {option}.")
    else:
        found = [title for title in sheets if title.casefold() == sheet.casefold()]
        if not found:
            titles = listed([repr(title) for title in sheets])
            raise ModelError(f"{name} has no sheet {sheet!r}, only {titles}.")
    cells = sheets[found[0]]
    return Rows(cells, list(range(1, len(cells) + 1))), found[0]


def is_json(text: str) -> bool:
    return bool(re.match(r'\s*(?:\{\s*"|\[\s*\{)', text))


def split_json(text: str, name: str, notes: list[str]) -> tuple[list[str], Rows]:
    """A list of records, alone or in an object as ACN-Data's `_items`, or a record on each line."""
    try:
        by_line = re.match(r"\s*\{.*\} *\n\s*\{", text)
        lines = filter(str.strip, text.split("\n"))
        found = list(map(json.loads, lines)) if by_line else _parsed(text, notes)
    except (ValueError, RecursionError) as error:
        raise ModelError(f"{name} is not valid JSON, and may be cut short ({error}).") from None
    lists = _lists_of_records(found)
    if len(lists) != 1:
        raise ModelError(f"{name} has {len(lists)} lists of records; give a file with one.")
    frame = pd.json_normalize(lists[0], max_level=2)
    names, rows = split_frame(frame.map(lambda cell: None if isinstance(cell, list) else cell))
    return names, Rows(rows.cells, [line + 1 for line in rows.lines])


def _parsed(text: str, notes: list[str]) -> object:
    """A download may end after a whole record, and leave open its list and what holds that."""
    try:
        return json.loads(text)
    except ValueError:
        whole = text.rstrip().removesuffix(",").rstrip()
        for closing in ("]", "]}", "]}}") if whole.endswith("}") else ():
            with suppress(ValueError):
                found = json.loads(whole + closing)
                notes.append("The JSON ends after a record, unclosed. Later ones may be missing.")
                return found
        raise


def _lists_of_records(found: object) -> list[list[Any]]:
    """The lists of records that are nested least deeply in parsed JSON."""
    level = [found]
    while level:
        lists = [x for x in level if isinstance(x, list) and x]
        if records := [x for x in lists if all(isinstance(r, dict) for r in x)]:
            return records
        level = [value for x in level if isinstance(x, dict) for value in x.values()]
    return []


def split_frame(frame: pd.DataFrame) -> tuple[list[str], Rows]:
    """The names of the columns, and the rows, numbered from 0 as `iloc` does."""
    if any(frame.index.names) or isinstance(frame.index, pd.DatetimeIndex):
        frame = frame.reset_index(allow_duplicates=True)
    names = [" ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in frame.columns]
    levels = [frame.index.get_level_values(k) for k in range(frame.index.nlevels)]
    # These come last, so that the columns keep their numbers.
    times = [level for level in levels if _is_time(level, is_alone=len(names) == 1)]
    cells = np.column_stack([frame.to_numpy(object), *(level.to_numpy(object) for level in times)])
    return names + ["time (the index)"] * len(times), Rows(_as_text(cells), list(range(len(frame))))


def _is_time(index: "pd.Index[Any]", is_alone: bool) -> bool:
    """Plain numbers count only as the hours of a single series."""
    if index.empty or isinstance(index, pd.RangeIndex):
        return False
    if index.dtype.kind in "iuf":
        return is_alone and (index.min(), index.max() // 1) in ((0, 23), (1, 24))
    some = [_spelled(label) for label in index[:SAMPLE]]
    dated = sum(bool(re.search(r"\d:\d\d|\d[-/.]\d\d?[-/.]\d", label)) for label in some)
    return 2 * dated > len(some) or isinstance(index, pd.PeriodIndex | pd.IntervalIndex)


def _as_text(cells: NDArray[Any]) -> list[list[str]]:
    clocks = [any(isinstance(cell, datetime.time) for cell in c[:SAMPLE]) for c in cells.T]
    return [list(map(_spelled, row, clocks)) for row in cells]


def _spelled(cell: object, among_clock_times: bool = False) -> str:
    """A typed cell in a spelling that cannot be misread.

    Times are rounded to the second, as those that a spreadsheet fills down drift by milliseconds.
    """
    if isinstance(cell, str):
        return cell
    if cell is None or cell is pd.NaT or cell is pd.NA:
        return ""
    if isinstance(cell, float | np.floating):
        text = "" if np.isnan(cell) else str(cell).removesuffix(".0")
        # Three decimals could pass for a group of thousands.
        return text + "0" if re.search(r"\.\d{3}$", text) else text
    if isinstance(cell, pd.Interval):
        return _spelled(cell.left)
    if isinstance(cell, datetime.time) and cell.tzinfo is None:
        cell = datetime.datetime.combine(_DAY_ZERO, cell) - _DAY_ZERO
    if isinstance(cell, datetime.datetime):
        if among_clock_times and cell.year == 1900:
            return _spelled(cell.replace(tzinfo=None) - _DAY_ZERO)
        if cell.microsecond and cell.year < datetime.MAXYEAR:
            return re.sub(r"\.\d+", "", str(cell + _HALF_SECOND))
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return str(cell)
