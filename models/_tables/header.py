"""Tell a table's header from the titles above it and the data below."""

import re
from collections import Counter

from cvxgame import ModelError

from .cells import is_value

MISSING = frozenset(["", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "-", "--"])
_UNIT = re.compile(
    r"[\[(]?(?:[kmg]?wh?|h|hours?|min|s|k?m|mi|miles|ft|feet|km/h|[km]ph|utc|%|-"
    r"|[dmyhs]{2,4}(?:[-/.: ][dmyhs]{2,4})+)[\])]?",
    re.I,
)
_HEADING = re.compile(r"start|end|stop|arriv|depart|plug|energ|wh|kw|date|time|hour|load", re.I)


def find_header(rows: list[list[str]], source: str) -> tuple[list[str] | None, int, int]:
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
        named = sum(c < len(rows[i]) and rows[i][c].strip().lower() not in MISSING for c in usual)
        return not patterns[i] and named > len(usual) / 2 and not _is_units(rows[i])

    found = [i for i in range(first) if names_columns(i)]
    # A first row of data may be all words, and a title may look like data.
    nearby = found or [i for i in range(min(first + 4, len(rows) - 1)) if names_columns(i)]
    found = [i for i in nearby if _is_familiar(rows[i])] or found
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


def _is_familiar(row: list[str]) -> bool:
    return sum(bool(_HEADING.search(cell)) for cell in row) >= 2
