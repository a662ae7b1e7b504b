"""Find the table in a file: its header, its rows and the line that each row came from."""

import os
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import IO, Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cvxgame import ModelError

from .._text import MAX_BYTES, FilePath, decode, listed, read_bytes, words
from .cells import SAMPLE, Rows, split_text
from .header import MISSING, find_header
from .typed import is_json, is_workbook, split_frame, split_json, split_workbook

MAX_COLUMNS = 2_000
MAX_CELLS = 200_000_000

Source: TypeAlias = "FilePath | IO[str] | IO[bytes] | pd.DataFrame | pd.Series[Any]"


@dataclass
class Table:
    """Text cells under their names. Columns are addressed by position, as names may repeat."""

    source: str
    names: list[str]
    cells: pd.DataFrame
    lines: NDArray[np.int64]
    overfull: NDArray[np.bool_]
    """Rows with more fields than the header, whose cells may have slipped a column."""
    separator: str | None = None
    has_header: bool = True
    notes: list[str] = field(default_factory=list)
    cut_short: bool = False
    """Whether the file stops in the middle of its last row."""
    titles: list[str] = field(default_factory=list)
    """The cells above the header."""
    intervals: set[int] = field(default_factory=set)
    """Columns that held intervals, and now hold their starts."""

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def columns(self) -> range:
        return range(len(self.names))

    @property
    def row_word(self) -> str:
        return "row" if self.separator is None else "line"

    def at(self, row: int) -> str:
        """The place of a row, to start a message with."""
        return f"{self.source}, {self.row_word} {self.lines[row]}"

    def text(self, column: int) -> "pd.Series[str]":
        return self.cells[column].str.strip()

    def values(self, column: int) -> "pd.Series[str]":
        """The cells in plain lower-case characters, with every spelling of "missing" empty."""
        return _plain(self.cells[column])

    def sample(self, column: int) -> "pd.Series[str]":
        """Some of the column's values that are not missing, from all over the table."""
        cells = self.cells[column]
        filled = cells[cells != ""]
        some = _plain(filled.iloc[:: max(1, len(filled) // SAMPLE)])
        return some[some != ""]

    def quoted(self, columns: list[int], last: str = "and") -> str:
        """Names for a message. A name that repeats is told apart by its position."""
        names = [self.names[column] for column in columns]
        return listed(
            [
                repr(name) + (f" (column {column + 1})" if self.names.count(name) > 1 else "")
                for name, column in zip(names, columns, strict=True)
            ],
            last,
            most=20,
        )

    def find(self, wanted: str | int) -> list[int]:
        """The columns with this name, in any letter case, or at this position from 1."""
        if not isinstance(wanted, str):
            return [c for c in self.columns if c + 1 == wanted]
        exact = [c for c in self.columns if self.names[c] == wanted.strip()]
        key = "".join(words(wanted))
        loose = [c for c in self.columns if key and "".join(words(self.names[c])) == key]
        placed = [c for c in self.columns if str(c + 1) == wanted.strip()]
        return exact or loose or placed

    def column(self, wanted: str | int, option: str) -> int:
        """The one column that the user named with `option`."""
        found = self.find(wanted)
        if len(found) > 1:
            raise ModelError(
                f"{self.source} has {self.quoted(found)}; give {option} the column's number."
            )
        if not found:
            raise ModelError(
                f"{self.source} has no column {wanted!r} for {option}; "
                f"it has {self.quoted(list(self.columns))}."
            )
        return found[0]

    @staticmethod
    def beside(column: int, among: list[int]) -> list[int]:
        """Order the columns `among` by distance from `column`, with those after it first."""
        return sorted(set(among) - {column}, key=lambda c: (c < column, abs(c - column)))

    def warn(self, note: str) -> None:
        """Record and warn of a guess that the table's header does not confirm."""
        self.notes.append(note)
        warnings.warn(f"{self.source}: {note}", stacklevel=4)

    def only(self, rows: NDArray[np.bool_]) -> "Table":
        cells, cut_short = self.cells[rows].reset_index(drop=True), self.cut_short and rows[-1]
        kept: dict[str, Any] = {"lines": self.lines[rows], "overfull": self.overfull[rows]}
        return replace(self, cells=cells, cut_short=bool(cut_short), **kept)

    def note_unused(self, columns: list[int], kind: str = "Columns") -> None:
        if filled := [column for column in columns if len(self.sample(column))]:
            self.notes.append(f"{kind} not used: {self.quoted(filled)}.")

    def refuse_overfull(self) -> None:
        """Raise ModelError if a row has more fields than the header."""
        if self.overfull.any():
            raise ModelError(
                f"{self.at(int(self.overfull.argmax()))}: there are more fields than the header "
                "has; put quotation marks round values that hold the separator."
            )


def _plain(cells: "pd.Series[str]") -> "pd.Series[str]":
    plain = cells.str.normalize("NFKC").str.strip().str.lower().str.replace("\u2212", "-")
    return plain.mask(plain.isin(MISSING), "")


def read_table(
    source: Source,
    *,
    encoding: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    sheet_option: str = "--sheet",
    find: Callable[[list[list[str]], str], tuple[list[str] | None, int, int]] = find_header,
) -> Table:
    """Read delimited text, JSON, an xlsx workbook or a DataFrame. `find` finds the header."""
    if isinstance(source, pd.DataFrame | pd.Series):
        names, rows = split_frame(pd.DataFrame(source))
        return _table("The DataFrame", names, _without_blanks(rows), [])
    if isinstance(source, str | os.PathLike):
        name, raw = str(source), read_bytes(source)
    elif hasattr(source, "read"):
        name, content = str(getattr(source, "name", "The file")), source.read(MAX_BYTES + 1)
        if len(content) > MAX_BYTES:
            raise ModelError(f"{name} is over the limit of {MAX_BYTES // 10**6} MB.")
        raw, encoding = (
            (content.encode(), "utf-8") if isinstance(content, str) else (content, encoding)
        )
    else:
        raise ModelError(
            f"A table is a path, an open file or a DataFrame, not {type(source).__name__}."
        )
    if is_workbook(raw):
        rows, title = split_workbook(raw, name, sheet, sheet_option)
        notes, ended = [f"Sheet: {title!r}."], True
    elif sheet is not None:
        raise ModelError(f"{name} is not a workbook, so {sheet_option} does not apply.")
    else:
        text, notes = decode(raw, name, encoding)
        if is_json(text):
            return _table(name, *split_json(text, name, notes), notes)
        rows, ended = split_text(text, name, decimal), text.endswith("\n")
    rows = _without_blanks(rows)
    header, above, start = find(rows.cells[:SAMPLE], name)
    if above:
        notes.append(f"Skipped {above} row{'s' * (above > 1)} of text above the table.")
    body = Rows(rows.cells[start:], rows.lines[start:], rows.separator)
    table = _table(name, header, body, notes)
    table.titles = [cell for row in rows.cells[:above] for cell in row if cell.strip()]
    widths = [len(row) for row in body.cells]
    table.cut_short = not ended and widths[-1] < min([len(table.names), *widths[:-1]])
    table.cut_short &= len(widths) > 1
    return table


def _without_blanks(rows: Rows) -> Rows:
    """A rule of dashes across several cells is blank too."""
    kept = [
        i for i, row in enumerate(rows.cells) if "".join(row).strip().strip(" -" * bool(row[1:]))
    ]
    return Rows([rows.cells[i] for i in kept], [rows.lines[i] for i in kept], rows.separator)


def _table(source: str, header: list[str] | None, rows: Rows, notes: list[str]) -> Table:
    if not rows.cells:
        raise ModelError(f"{source} has no rows of data.")
    width = len(header) if header else Counter(map(len, rows.cells)).most_common(1)[0][0]
    if width > MAX_COLUMNS:
        raise ModelError(f"{source} has {width:,} columns; the limit is {MAX_COLUMNS:,}.")
    if width * len(rows.cells) > MAX_CELLS:
        raise ModelError(f"{source} has more cells than the limit of {MAX_CELLS:,}.")
    names = [" ".join(name.split()) for name in header or [""] * width]
    table = Table(
        source=source,
        names=[name or f"column {i + 1}" for i, name in enumerate(names)],
        cells=pd.DataFrame(
            [row[:width] + [""] * (width - len(row)) for row in rows.cells], dtype=object
        ),
        lines=np.array(rows.lines, dtype=np.int64),
        overfull=np.array([bool("".join(row[width:]).strip()) for row in rows.cells]),
        separator=rows.separator,
        has_header=header is not None,
        notes=notes,
    )
    if table.overfull.mean() > 0.5:
        table.refuse_overfull()
    return table
