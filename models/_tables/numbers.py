"""Read a column of numbers, whatever its decimal mark, its thousands and its unit."""

from collections.abc import Mapping
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cvxgame import ModelError

from .table import Table

Size = Literal["small", "large"] | None

_CELL = r"^([-+]?[\d.,][\d.,' \u2019]*?(?:e[-+]?\d+)?) ?([kmg]?wh?|k?m|mi|ft|[km]ph)?$"
# `1,234` is a thousand and more in one country and just over one in the next.
_EITHER = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
_WITH_POINT = r"[-+]?(?:\d*|[1-9]\d{0,2}(?:[, '\u2019]\d{3})+)(?:\.\d*)?(?:e[-+]?\d+)?"
_WITH_COMMA = r"[-+]?(?:\d*|[1-9]\d{0,2}(?:[. '\u2019]\d{3})+)(?:,\d*)?(?:e[-+]?\d+)?"


def is_numeric(table: Table, column: int) -> bool:
    sample = table.sample(column)
    readable = _split(sample)[0].str.fullmatch(f"(?=.)(?:{_WITH_POINT}|{_WITH_COMMA})")
    return len(sample) > 0 and bool(readable.mean() >= 0.5)


def units_in_cells(table: Table, column: int) -> set[str]:
    return set(_split(table.sample(column))[1]) - {""}


def read_numbers(
    table: Table,
    column: int,
    *,
    decimal: str | None = None,
    units: Mapping[str, float] | None = None,
    size: Size = None,
) -> NDArray[np.float64]:
    """The column's numbers, with NaN where a cell is empty or is not a finite number.

    `units` gives the factor for each unit that may follow a number, and under "" for none.
    `size` says that the quantity is too "small" for `1,234` to mean 1234, or too "large" not to.
    """
    if decimal not in (None, ".", ","):
        raise ModelError(f"The decimal mark is '.' or ',', not {decimal!r}.")
    digits, unit = _split(table.values(column))
    point, comma = _readable(digits)
    if decimal is None:
        either = digits.str.fullmatch(_EITHER).to_numpy(bool)
        mark = _mark(table, column, digits, either, size) if either.any() else "."
        use_comma = comma & (~point | (mark == ","))
        point = point & ~use_comma
    else:
        use_comma, point = comma & (decimal == ","), point & (decimal == ".")
    plain = digits.where(point, "").str.replace(r"[, '\u2019]", "", regex=True)
    plain[use_comma] = (
        digits[use_comma].str.replace(r"[. '\u2019]", "", regex=True).str.replace(",", ".")
    )
    numbers = pd.to_numeric(plain, errors="coerce").to_numpy(float)
    numbers = numbers * unit.map(dict(units or {"": 1.0})).to_numpy(float)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _split(cells: "pd.Series[str]") -> tuple["pd.Series[str]", "pd.Series[str]"]:
    parts = cells.str.extract(_CELL).fillna("")
    return parts[0], parts[1]


def _readable(digits: "pd.Series[str]") -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    return (
        digits.str.fullmatch(_WITH_POINT).to_numpy(bool),
        digits.str.fullmatch(_WITH_COMMA).to_numpy(bool),
    )


def _marks_shown(digits: "pd.Series[str]") -> set[str]:
    point, comma = _readable(digits)
    return {mark for mark, only in [(".", point & ~comma), (",", comma & ~point)] if only.any()}


def _mark(
    table: Table, column: int, digits: "pd.Series[str]", either: NDArray[np.bool_], size: Size
) -> str:
    """The decimal mark for cells that allow both: from the column, the table, or the separator."""
    shown = _marks_shown(digits)
    if not shown:
        for other in table.columns:
            if is_numeric(table, other):
                shown |= _marks_shown(_split(table.sample(other))[0])
        used = {mark for mark in ".," if digits[either].str.contains(mark, regex=False).any()}
        if len(used) == 1:
            (mark,) = used
            if not shown and size == "large":
                table.notes.append(
                    f"Took {mark!r} in {table.quoted([column])} to set off thousands "
                    "(--decimal sets the decimal mark)."
                )
                return "," if mark == "." else "."
            if not shown and (mark == ",") == (table.separator == ";"):
                return mark
            if size == "small" and shown != used:
                table.notes.append(
                    f"Took {mark!r} in {table.quoted([column])} as the decimal mark "
                    "(--decimal sets it)."
                )
                return mark
    if len(shown) == 1:
        return shown.pop()
    row = int(either.argmax())
    raise ModelError(
        f"{table.at(row)}: the mark in {digits.iloc[row]!r} could set off decimals or thousands; "
        "give the decimal mark with --decimal."
    )
