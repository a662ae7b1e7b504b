"""Find the table in a file: its header, its rows and the line that each row came from."""

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cvxgame import ModelError

from ._cells import SAMPLE, Rows, is_value, is_workbook, split_frame, split_text, split_workbook
from ._text import FilePath, decode, listed, read_bytes, words

MAX_COLUMNS = 2_000

_MISSING = frozenset(["", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "-", "--"])
_UNIT = re.compile(
    r"[\[(]?(?:[km]?wh?|h|hours?|min|s|m|km|utc|%|-|[dmyhs]{2,4}(?:[-/.: ][dmyhs]{2,4})+)[\])]?",
    re.I,
)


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

    def find(self, wanted: str) -> list[int]:
        """The columns with this name, in any letter case, or at this position from 1."""
        exact = [c for c in self.columns if self.names[c] == wanted.strip()]
        key = "".join(words(wanted))
        loose = [c for c in self.columns if key and "".join(words(self.names[c])) == key]
        placed = [c for c in self.columns if str(c + 1) == wanted.strip()]
        return exact or loose or placed

    def column(self, wanted: str, option: str) -> int:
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

    def refuse_overfull(self) -> None:
        """For tables from which no row may be left out."""
        if self.overfull.any():
            raise ModelError(
                f"{self.at(int(self.overfull.argmax()))}: there are more fields than the header "
                "has; put quotation marks round values that hold the separator."
            )


def _plain(cells: "pd.Series[str]") -> "pd.Series[str]":
    plain = cells.str.normalize("NFKC").str.strip().str.lower().str.replace("\u2212", "-")
    return plain.mask(plain.isin(_MISSING), "")


def read_table(
    source: FilePath | pd.DataFrame, *, encoding: str | None = None, sheet: str | None = None
) -> Table:
    """Read delimited text, an xlsx workbook or a DataFrame."""
    if isinstance(source, pd.DataFrame):
        names, rows = split_frame(source)
        return _table("The DataFrame", names, _without_blanks(rows), [])
    name, raw = str(source), read_bytes(source)
    if is_workbook(raw):
        rows, title = split_workbook(raw, name, sheet)
        notes = [f"Sheet: {title!r}."]
    else:
        text, notes = decode(raw, name, encoding)
        rows = split_text(text, name)
    rows = _without_blanks(rows)
    header, above, start = _header(rows.cells[:SAMPLE], name)
    if above:
        notes.append(f"Skipped {above} row{'s' * (above > 1)} of text above the table.")
    return _table(name, header, Rows(rows.cells[start:], rows.lines[start:], rows.separator), notes)


def _without_blanks(rows: Rows) -> Rows:
    kept = [i for i, row in enumerate(rows.cells) if "".join(row).strip()]
    return Rows([rows.cells[i] for i in kept], [rows.lines[i] for i in kept], rows.separator)


def _table(source: str, header: list[str] | None, rows: Rows, notes: list[str]) -> Table:
    if not rows.cells:
        raise ModelError(f"{source} has no rows of data.")
    if header is None:
        width = Counter(map(len, rows.cells)).most_common(1)[0][0]
    else:
        width = len(header)
    if width > MAX_COLUMNS:
        raise ModelError(f"{source} has {width:,} columns; the limit is {MAX_COLUMNS:,}.")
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


def _header(rows: list[list[str]], source: str) -> tuple[list[str] | None, int, int]:
    """The header, the number of title rows above it, and the first row of data.

    Rows of data hold numbers or dates in the same columns. The header is the nearest row
    above the first of them that has names in those columns.
    """
    patterns = [frozenset(i for i, cell in enumerate(row) if is_value(cell)) for row in rows]
    counts = Counter(filter(None, patterns))
    if not counts:
        raise ModelError(f"{source} has no rows of data: no cell holds a number or a date.")
    usual = max(counts, key=lambda pattern: counts[pattern] * len(pattern) ** 2)
    first = next(i for i, pattern in enumerate(patterns) if pattern >= usual)

    def names_columns(i: int) -> bool:
        named = sum(c < len(rows[i]) and bool(rows[i][c].strip()) for c in usual)
        return not patterns[i] and named > len(usual) / 2 and not _is_units(rows[i])

    found = [i for i in range(first) if names_columns(i)]
    if not found:
        # Only what cannot be a damaged row of data is passed over as a title.
        start = next(i for i, row in enumerate(rows) if patterns[i] or i == first)
        if start and _is_units(rows[start - 1]):
            return rows[start - 1], start - 1, start
        return None, start, start
    top = found[-1]
    header, start = list(rows[top]), top + 1
    if _is_units(rows[start]):
        for column, unit in enumerate(rows[start][: len(header)]):
            header[column] += f" ({unit.strip('[]() ')})" if unit.strip(" -") else ""
        start += 1
    filled = [name.strip().casefold() for name in header if name.strip()]
    if top and len(set(filled)) < len(filled):
        # Repeated names (Date, Time, Date, Time) are told apart by the groups above them.
        top, group = top - 1, ""
        for column, name in enumerate(header):
            above = rows[top][column].strip() if column < len(rows[top]) else ""
            group = above or group
            if above or filled.count(name.strip().casefold()) > 1:
                header[column] = f"{group} {name}"
    return header, top, start


def _is_units(row: list[str]) -> bool:
    filled = [cell.strip() for cell in row if cell.strip()]
    named = [cell for cell in filled if not _UNIT.fullmatch(cell)]
    return all(cell[0] in "[(" for cell in named) and any(cell != "-" for cell in filled)
