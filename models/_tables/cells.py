"""Split a text file, a workbook or a DataFrame into rows of text cells."""

import csv
import datetime
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from cvxgame import ModelError

from .._text import MAX_BYTES, listed

SAMPLE = 200
"""Rows from which the separator, the header and the kind of each column are found."""

_NUMBER = re.compile(r"[-+]?[.,]?\d(?:[\d.,' ]*\d)?\.?(?:e[-+]?\d+)? ?(?:[km]?wh?)?", re.I)
_MOMENT = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
    r"[a-z]*[., -]+){0,2}(?=.*\d\D+\d)\d[^;\t|]{2,44}",
    re.I,
)
_SINGLE, _SPACES = "\x01", " "  # no decoded text holds the first


class Rows(NamedTuple):
    cells: list[list[str]]
    lines: list[int]
    separator: str | None = None


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number, a date or a time, and so not like a name."""
    cell = unicodedata.normalize("NFKC", cell).strip()
    return bool(_NUMBER.fullmatch(cell) or _MOMENT.fullmatch(cell))


def split_text(text: str, name: str, decimal: str | None = None) -> Rows:
    # Code fences and Excel's `sep=` line are blanked, so that lines keep their numbers.
    declared = re.match(r'"?sep=(.)"?\s*?\n', text, re.I)
    text = re.sub(r'(?mi)^(?:```\w*|"?sep=."?) *$', "", text)
    separator = declared[1] if declared else _separator(text, decimal)
    if separator == _SPACES:
        split = [line.split() for line in text.split("\n")]
        return Rows(split, list(range(1, len(split) + 1)), separator)

    # pandas tokenizes no differently, but loses the line numbers and each row's own width.
    reader = csv.reader(io.StringIO(f"{text}\nend"), delimiter=separator, skipinitialspace=True)
    cells, lines, line = [], [], 1
    unclosed = "{}, line {}: a quotation mark is never closed."
    try:
        for row in reader:
            if reader.line_num > line and _swallowed_rows(row, separator):
                raise ModelError(unclosed.format(name, line))
            cells.append(row)
            lines.append(line)
            line = reader.line_num + 1
    except csv.Error:
        raise ModelError(unclosed.format(name, line)) from None
    if cells.pop() != ["end"]:
        raise ModelError(unclosed.format(name, lines[-1]))
    return Rows(cells, lines[:-1], separator)


def _swallowed_rows(row: list[str], separator: str) -> bool:
    later_lines = (part for cell in row for part in cell.split("\n")[1:])
    return any(sum(map(is_value, part.split(separator))) >= 3 for part in later_lines)


def _separator(text: str, decimal: str | None) -> str:
    """The separator that yields the most numbers and dates."""
    lines = [line[:20_000] for line in text.split("\n", SAMPLE)[:SAMPLE] if line.strip()]

    def split(separator: str) -> list[list[str]]:
        if separator == _SPACES:
            return [line.split() for line in lines]
        return [next(csv.reader([x], delimiter=separator, skipinitialspace=True)) for x in lines]

    def score(separator: str) -> tuple[int, int]:
        rows = split(separator)
        values = sum(is_value(cell) for row in rows for cell in row)
        return values, 0 if separator == _SPACES else sum(len(row) > 1 for row in rows)

    candidates = [_SINGLE, "\t", ";", "|", ","]
    # A space inside a date and time is no separator.
    if not any(re.search(r"\d:\d\d|\d[-/.]\d\d?[-/.]\d", line) for line in lines[-20:]):
        candidates.append(_SPACES)
    best = max(candidates, key=score)
    if best == "," and _is_one_column_with_decimal_commas(lines, decimal):
        return _SINGLE
    return best


def _is_one_column_with_decimal_commas(lines: list[str], decimal: str | None) -> bool:
    numbers = [bool(re.fullmatch(r"\s*-?\d+(,\d+)?\s*", line)) for line in lines]
    first = numbers.index(True) if any(numbers) else 0
    return all(numbers[first:]) and ("," not in lines[first - 1] if first else decimal == ",")


def is_workbook(raw: bytes) -> bool:
    return raw.startswith(b"PK\x03\x04") and b"xl/workbook" in raw


def split_workbook(raw: bytes, name: str, sheet: str | None, option: str) -> tuple[Rows, str]:
    """The rows of one sheet, and its name."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked <= MAX_BYTES:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about styles and extensions, which are not read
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


def split_frame(frame: pd.DataFrame) -> tuple[list[str], Rows]:
    """The names of the columns, and the rows, numbered from 0 as `iloc` does."""
    if any(frame.index.names) or isinstance(frame.index, pd.DatetimeIndex):
        frame = frame.reset_index(allow_duplicates=True)
    names = [" ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in frame.columns]
    return names, Rows(_as_text(frame.to_numpy(dtype=object)), list(range(len(frame))))


def _as_text(rows: Iterable[Iterable[object]]) -> list[list[str]]:
    return [[_spelled(cell) for cell in row] for row in rows]


def _spelled(cell: object) -> str:
    """A typed cell in a spelling that cannot be misread."""
    if isinstance(cell, str):
        return cell
    if cell is None or cell is pd.NaT or cell is pd.NA:
        return ""
    if isinstance(cell, float | np.floating):
        text = "" if np.isnan(cell) else str(cell).removesuffix(".0")
        # Three decimals could pass for a group of thousands.
        return text + "0" if re.search(r"\.\d{3}$", text) else text
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return str(cell)
