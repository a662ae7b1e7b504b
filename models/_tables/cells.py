"""Split delimited text into rows of cells."""

import csv
import io
import re
import unicodedata
from typing import NamedTuple

from cvxgame import ModelError

SAMPLE = 200
"""Rows from which the separator, the header and the kind of each column are found."""

_NUMBER = re.compile(
    r"[-+]?[.,]?\d(?:[\d.,' ]*\d)?\.?(?:e[-+]?\d+)? ?(?:[kmg]?wh?|k?m|mi|ft)?", re.I
)
_MOMENT = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
    r"[a-z]*[., -]+){0,2}(?=.*\d\D+\d)\d[^;\t|]{2,44}",
    re.I,
)
_GEOMETRY = re.compile(r"\([-+\d\s.,e()]{9,}\)")  # as in LINESTRING (9.1 50.1, 9.2 50.2)
_WORD = re.compile(r'(?:"[^"]*"|\S)+')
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
        split = [_words(line) for line in text.split("\n")]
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


def _words(line: str) -> list[str]:
    return [word.strip('"') for word in _WORD.findall(line)] if '"' in line else line.split()


def _swallowed_rows(row: list[str], separator: str) -> bool:
    later_lines = (part for cell in row for part in cell.split("\n")[1:])
    return any(sum(map(is_value, part.split(separator))) >= 3 for part in later_lines)


def _separator(text: str, decimal: str | None) -> str:
    """The separator that yields the most numbers and dates."""
    some = filter(str.strip, text.split("\n", SAMPLE)[:SAMPLE])
    lines = [_GEOMETRY.sub("", line)[:20_000] for line in some]

    def split(separator: str) -> list[list[str]]:
        if separator == _SPACES:
            return [_words(line) for line in lines]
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
