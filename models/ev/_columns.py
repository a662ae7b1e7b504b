"""Recognize the columns of a table of charges, from their names and their contents."""

import re
from typing import Any, NamedTuple
from zoneinfo import available_timezones

from cvxgame import ModelError

from .._tables.moments import Kind, kind_of, zone_columns
from .._tables.numbers import is_numeric, units_in_cells
from .._tables.table import Table
from .._tables.units import Units, is_other_quantity
from .._text import words
from ._durations import duration_column, duration_columns

When = tuple[int, ...]
"""One column, or a column of dates and a column of times."""

KWH = Units({"kWh": 1.0, "Wh": 1e-3, "MWh": 1e3}, "--energy-unit", "j kj mj gj joule joules ah gwh")

# Matched against a name's words, joined by spaces.
_START = re.compile(
    r"start|begin|\barriv|plug(?:ged)? ?in|(?<!dis)connect(?!or)|\bcreated|\bcheck ?in|\bdebut"
    r"|\bini[cz]io|\bankunft|\banfang|\b(?:from|in|von|fra|fran|van)\b|开始|開始|시작|начал"
)
_END = re.compile(
    r"\bend(?!ere)|end\b|stop|finish|\bdepart(?!ment)|plug(?:ged)? ?out|unplug|disconnect|\bleav"
    r"|\bcheck ?out|\bslut|\beind|ende\b|\babfahrt|\b(?:to|until|out|bis|til|till|fin|fine|fim)\b"
    r"|结束|終了|종료|конец|оконч"
)
_LENGTH = re.compile(r"duration|dauer|duree|varighet|elapsed|\btotal|\blength|\bidle")
_ENERGY = re.compile(
    r"\b[km]?wh\b|energ|consum|deliver|verbrauch|forbruk|lademenge|watt ?hour|电量|電力量|энерг"
)
_NOT_DELIVERED = re.compile(r"tariff|\bper\b|\brate|request|capacity|battery|\bsoc\b|saving")
_READING = re.compile(r"\bmeter\b|reading|register|za?e?hlerstand")
_AT_ONE_END = re.compile(r"\b(?:start|begin\w*|initial|before|anfang|stop|ende?|final|after)\b")
_OTHER_NUMBER = re.compile(
    r"id\b|\b(?:no|nr|number|index|unnamed|session|kw|w|h)\b|power|hour|min|time|year|zip|post|code"
    r"|port|station|charger|user|distance|amount|total|\blat|\blon"
    r"|odo|\bkm\b|mile|temp|percent|duration"
)


def _name(table: Table, column: int) -> str:
    return " ".join(words(table.names[column]))


class TimeColumns(NamedTuple):
    start: When
    end: When
    are_told_apart: bool = True  # whether anything says which is the start
    has_duration: bool = False  # in place of an end


def time_columns(table: Table, start: str | int | None, end: str | int | None) -> TimeColumns:
    roles = [_role(_name(table, column)) for column in table.columns]
    # A plain number is a date only under a name that says so, or ids would pass for dates.
    kinds = [
        kind_of(table, c, numbers=bool(roles[c] or re.search("dat|time", _name(table, c))))
        for c in table.columns
    ]
    if "time" not in kinds and "moment" in kinds:  # then a role's only date may be at midnight
        for c in table.columns:
            is_alone = roles[c] and kinds[c] == "date" and roles.count(roles[c]) == 1
            if is_alone and _spells_midnight(table, c):
                kinds[c] = "moment"
    usable = [
        c
        for c in table.columns
        if kinds[c] != "other" and not (kinds[c] == "time" and _LENGTH.search(_name(table, c)))
    ]
    unnamed = [c for c in usable if not roles[c]]
    durations = [c for c in duration_columns(table) if kinds[c] != "moment"]
    if named_end := [c for c in durations if end is not None and c in table.find(end)]:
        return _with_duration(table, start, named_end, roles, kinds)
    found = {}
    for role, given in [("start", start), ("end", end)]:
        named = [c for c in usable if roles[c] == role]
        if given is not None:
            found[role] = _given(table, given, role, [c for c in unnamed if kinds[c] == "date"])
        elif options := _options(named, unnamed, kinds):
            found[role] = _only(table, options, role)
    if len(found) < 2:
        taken = {c for when in found.values() for c in when}
        rest = _options([c for c in unnamed if c not in taken], [], kinds, paired=True)
        lacking = [role for role in ("start", "end") if role not in found]
        if len(rest) < len(lacking) and "end" in lacking and durations:
            return _with_duration(table, start, durations, roles, kinds)
        if len(rest) != len(lacking):
            _only(table, rest if len(rest) > len(lacking) else [], lacking[0])
        found.update(zip(lacking, rest, strict=True))
        if table.has_header:
            taken_for = (f"{describe(table, found[role])} for the {role}" for role in lacking)
            table.warn(f"Took {' and '.join(taken_for)}; --start and --end choose.")
        return TimeColumns(found["start"], found["end"], len(lacking) < 2)
    if found["start"] == found["end"]:
        raise ModelError(f"{table.source}: --start and --end name the same column.")
    return TimeColumns(found["start"], found["end"])


def _with_duration(
    table: Table, start: str | int | None, durations: list[int], roles: list[str], kinds: list[Kind]
) -> TimeColumns:
    rest = [c for c in table.columns if c not in duration_columns(table) or kinds[c] == "moment"]
    named, unnamed = ([c for c in rest if roles[c] == role] for role in ("start", ""))
    if start is not None:
        when = _given(table, start, "start", [c for c in unnamed if kinds[c] == "date"])
    else:
        options = _options(named, unnamed, kinds) or _options(unnamed, [], kinds, paired=True)
        when = _only(table, options, "start")
    return TimeColumns(when, (duration_column(table, durations),), has_duration=True)


def _spells_midnight(table: Table, dates: int) -> bool:
    return bool(table.sample(dates).str.contains("0:00").all())


def _role(name: str) -> str:
    if _READING.search(name) and not re.search("dat|time|zeit", name):
        return ""  # a meter's reading at the start could pass for a spreadsheet's date
    start, end = bool(_START.search(name)), bool(_END.search(name))
    if start and end:  # "connection end", "start to finish"
        start, end = bool(re.search("start|begin", name)), bool(re.search("end|stop|finish", name))
    return "" if start == end else "start" if start else "end"


def _options(
    columns: list[int], spare: list[int], kinds: list[Kind], paired: bool = False
) -> list[When]:
    """The ways to make a date and time of `columns`, with a `spare` one for a missing half."""

    def of(kind: Kind, among: list[int]) -> list[int]:
        return [c for c in among if kinds[c] == kind]

    moments, dates, times = of("moment", columns), of("date", columns), of("time", columns)
    if moments:
        return [(c,) for c in moments]
    if paired:
        return list(zip(dates, times, strict=True)) if len(dates) == len(times) else []
    if times:
        days = dates or of("date", spare)
        if "date" not in kinds and "moment" not in kinds:
            return [(time,) for time in times]
        return [(date, time) for date in days for time in times]
    return [(date, date + 1) for date in dates if date + 1 in of("time", spare)]


def _only(table: Table, options: list[When], role: str) -> When:
    if not options:
        raise ModelError(
            f"{table.source} has no column with the date and time of each charge's {role}, among "
            f"{table.quoted(list(table.columns))}; name one with --{role}."
        )
    if len(options) > 1:
        spelled = " or ".join(describe(table, when) for when in options[:6])
        raise ModelError(
            f"{table.source}: the {role} of a charge could be {spelled}; choose with --{role}."
        )
    return options[0]


def _given(table: Table, wanted: str | int, role: str, dates: list[int]) -> When:
    parts: list[Any] = [wanted]
    if isinstance(wanted, str) and not table.find(wanted):
        parts = re.split(r"[+,]", wanted, maxsplit=1)
    when = tuple(table.column(part, f"--{role}") for part in parts)
    kinds = [kind_of(table, column, numbers=True) for column in when]
    if kinds == ["date"] and _spells_midnight(table, when[0]):
        return when
    if kinds == ["time"] and len(dates) == 1:
        return (dates[0], *when)
    if kinds == ["time", "date"]:
        return when[::-1]
    if kinds not in (["moment"], ["time"], ["date", "time"], ["moment", "time"]):
        raise ModelError(
            f"{table.source}: {describe(table, when)} does not hold a time of day; "
            f"for two columns write --{role} DATE+TIME."
        )
    return when


def describe(table: Table, when: When) -> str:
    return " + ".join(table.quoted([column]) for column in when)


def energy_column(table: Table, given: str | int | None, times: When) -> int:
    if given is not None:
        return table.column(given, "--energy")
    numeric = [c for c in table.columns if c not in times and is_numeric(table, c)]
    possible = [c for c in numeric if not is_other_quantity(table.names[c])]
    possible = [c for c in possible if not _NOT_DELIVERED.search(_name(table, c))]
    named = [
        c
        for c in possible
        if _ENERGY.search(_name(table, c)) or KWH.named(" ".join(units_in_cells(table, c)))
    ]
    readings = [c for c in named if _READING.search(_name(table, c))]
    at_one_end = [c for c in named if _AT_ONE_END.search(_name(table, c))]
    amounts = [c for c in named if c not in readings + at_one_end]
    found = amounts or [c for c in named if c not in readings or c not in at_one_end]
    if not found and not any(_ENERGY.search(_name(table, c)) for c in table.columns):
        found = [c for c in possible if not _OTHER_NUMBER.search(_name(table, c))]
    if len(found) > 1:
        raise ModelError(
            f"{table.source}: the energy of a charge could be {table.quoted(found, 'or')}; "
            "choose with --energy."
        )
    if not found:
        raise ModelError(
            f"{table.source} has no column of numbers for each charge's energy, among "
            f"{table.quoted(list(table.columns))}; name one with --energy."
        )
    if not amounts:
        others = table.quoted([c for c in possible if c not in found], "or") if possible[1:] else ""
        rest = f", and not {others}" * bool(others)
        table.warn(f"Took {table.quoted(found)} for each charge's energy{rest}; --energy chooses.")
    return found[0]


def stated_zone(table: Table) -> str | None:
    """The one IANA zone in a column of zones, which ACN-Data gives beside its times in GMT."""
    for column in zone_columns(table):
        zones = set(table.text(column)) - {""}
        if len(zones) == 1 and "/" in min(zones) and zones <= available_timezones():
            table.notes.append(f"Time zone: from {table.quoted([column])}.")
            return min(zones)
    return None


def id_column(table: Table, taken: When) -> int | None:
    """The first column that is named like an id and has a different value in each row."""
    for column in table.columns:
        named = re.search(r"id\b|^(?:session|transaction|name|vehicle|car)$", _name(table, column))
        if named and column not in taken and table.cells[column].is_unique:
            return column
    return None
