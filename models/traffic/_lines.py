"""The layout that all TNTP files share: `<KEY> value` metadata, `~` comments and rows."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from cvxgame import ModelError

from .._roads.columns import named_columns, place_columns
from .._text import FilePath, decode, listed, read_bytes

MAX_COUNT = 5_000_000
"""The most links, nodes or zones that a header may announce."""

_METADATA = re.compile(r"<([^<>]*)>(.*)")
_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_STARTS_WITH_NUMBER = re.compile(r"[-+]?\.?\d\S*(?:[\s;]|$)")


class Line(NamedTuple):
    number: int
    text: str


class Row(NamedTuple):
    line: int
    cells: dict[str, str]


class TntpFile:
    """The metadata and the other lines of a file, and errors that cite a line."""

    def __init__(self, path: FilePath, encoding: str | None) -> None:
        self.name = str(path)
        text, notes = decode(read_bytes(path), self.name, encoding)
        self.notes = [f"{self.name}: {note}" for note in notes]
        self.metadata: dict[str, Line] = {}
        self.lines: list[Line] = []
        # Spreadsheets quote cells, and word processors swap in their own spaces and minus signs.
        text = unicodedata.normalize("NFKC", text).replace('"', "").replace("\u2212", "-")
        for number, raw in enumerate(text.split("\n"), 1):
            line = raw.strip()
            if tag := _METADATA.match(line):
                key = " ".join(tag[1].upper().replace("_", " ").split())
                value = tag[2].split("~")[0].strip(" \t;,:")
                if self.metadata.setdefault(key, Line(number, value)).text != value:
                    raise self.error(number, f"<{key}> is given twice, with different values")
            elif line.strip(" \t;,") and not line.startswith("```"):
                self.lines.append(Line(number, line))

    def error(self, line: int, fault: str) -> ModelError:
        return ModelError(f"{self.name}, line {line}: {fault}.")

    def number(self, line: int, cell: str, what: str, *, signed: bool = False) -> float:
        if not cell:
            raise self.error(line, f"{what} is empty")
        if not _NUMBER.fullmatch(cell) or not math.isfinite(value := float(cell)):
            hint = "; write a decimal point and no thousands separator" if "," in cell else ""
            raise self.error(line, f"{what} is {cell[:40]!r}, not a finite number{hint}")
        if value < 0 and not signed:
            raise self.error(line, f"{what} is {cell}, but must not be negative")
        return value

    def whole(self, line: int, cell: str, what: str) -> int:
        value = self.number(line, cell, what)
        if not value.is_integer() or value >= 2**53:
            raise self.error(line, f"{what} is {cell[:40]}, not a whole number of up to 15 digits")
        return int(value)

    def count(self, key: str) -> int | None:
        """A size that the header announces, if it does."""
        if key not in self.metadata:
            return None
        line, cell = self.metadata[key]
        if self.number(line, cell, f"<{key}>") > MAX_COUNT:
            raise self.error(line, f"<{key}> is {cell[:40]}, and the limit is {MAX_COUNT:,}")
        return self.whole(line, cell, f"<{key}>")

    def rows(
        self, spellings: Mapping[str, str], order: Sequence[str], needed: int, kind: str
    ) -> list[Row]:
        """Rows of equal length, of which the first `needed` quantities in `order` are required.

        The last line of text above the rows may name the columns.
        """
        starts = (i for i, line in enumerate(self.lines) if self._is_row(line.text))
        first = next(starts, None)
        if first is None:
            raise ModelError(
                f"{self.name} has no rows of numbers. Is it a TNTP {kind} file, with "
                f"{listed(list(order[:needed]))} in each row?"
            )
        split = [
            (number, cells)
            for number, text in self.lines[first:]
            if (cells := _cells(without_comment(text)))
        ]
        split = self._with_empty_cells(first, split)
        top, width = split[0][0], len(split[0][1])
        if width < needed:
            raise self.error(
                top,
                f"a row of a TNTP {kind} file has {listed(list(order[:needed]))}, set apart by "
                f"tabs, spaces or commas, but this one has {width} field{'s' * (width > 1)}",
            )
        for number, cells in split:
            if len(cells) != width:
                cut = number == split[-1][0] and len(cells) < width
                raise self.error(
                    number,
                    f"there are {len(cells)} fields, but {width} on line {top}"
                    + "; the file may be cut short" * cut,
                )
        columns = self._columns(first, width, spellings, order, needed)
        return [Row(n, {name: cells[at] for name, at in columns.items()}) for n, cells in split]

    def _with_empty_cells(
        self, first: int, split: list[tuple[int, list[str]]]
    ) -> list[tuple[int, list[str]]]:
        """Two tabs or commas in a row may only align. They hold a cell if the row needs it."""
        texts, width = dict(self.lines), max(len(cells) for _, cells in split)
        header = _delimited(self.lines[first - 1].text.lstrip("~#")) if first else []
        top = _delimited(without_comment(texts[split[0][0]]))
        if all(header) and len(header) == len(top) > width:
            width = len(header)

        def widened(number: int, cells: list[str]) -> list[str]:
            spaced = _delimited(without_comment(texts[number]))
            return spaced if len(spaced) == width and [*filter(None, spaced)] == cells else cells

        return [(n, cells if len(cells) == width else widened(n, cells)) for n, cells in split]

    def _is_row(self, text: str) -> bool:
        """Text above the rows is a title or a header; a row, even a damaged one, is numbers."""
        cells = _cells(without_comment(text).replace(",", " "))
        return sum(bool(_STARTS_WITH_NUMBER.match(cell)) for cell in cells) > len(cells) / 2

    def _columns(
        self,
        first: int,
        width: int,
        spellings: Mapping[str, str],
        order: Sequence[str],
        needed: int,
    ) -> dict[str, int]:
        usual = {quantity: column for column, quantity in enumerate(order[:width])}
        if not first:
            return usual
        number, text = self.lines[first - 1]
        for separator in (r"[\t;,]", r"[\s;,]"):
            names = [name for name in re.split(separator, text.lstrip("~#")) if name.strip()]
            if len(names) == width and (named := named_columns(names, spellings)):
                placed = place_columns(named, order[:needed])
                if placed is None:
                    raise self.error(
                        number,
                        f"the columns are neither in the usual order nor all named as usual "
                        f"({listed(list(order[:needed]))})",
                    )
                return placed
        return usual


def without_comment(text: str) -> str:
    return re.split(r"[~#]", text, maxsplit=1)[0]


def _delimited(text: str) -> list[str]:
    text = re.sub(r"\t?;\s*$", "", text.lstrip())
    return [cell.strip() for cell in text.split("\t" if "\t" in text else ",")]


def _cells(text: str) -> list[str]:
    text = text.replace(";", " ").replace(":", " ")
    # Commas part the cells only where nothing else does, as they may also be decimal marks.
    by_commas = [cell.split() for cell in text.split(",")]
    if len(by_commas) > 2 and all(len(cell) <= 1 for cell in by_commas):
        return [cell[0] for cell in by_commas if cell]
    return text.split()
