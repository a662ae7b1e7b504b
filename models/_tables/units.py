"""Find a column's unit, wherever in the header it stands."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from cvxgame import ModelError

from .._text import listed, words
from .moments import looks_like_time
from .numbers import is_numeric, units_in_cells
from .table import Table

_RESPELLINGS = {
    r"\b(k|m|g)(?:ilo|ega|iga) ?(?=watt)": r"\1",
    r"\b([kmg]?)watts?\b": r"\1w",
    r"\b([kmg]?)(?:watt ?hours?|w h(?:ours?)?)\b": r"\1wh",
    r"\b([kmg]?w)h per h\b": r"\1",
    r"\bkilomet(?:er|re)s?\b": "km",
    r"\bmet(?:ers|res?)\b|(?<=length )meter\b": "m",
    r"\bmiles?\b": "mi",
    r"\b(?:feet|foot)\b": "ft",
    r"\bkm (?:per )?h(?:r|our)?\b|\bk(?:mh|mph)\b": "kph",
    r"\bmi (?:per )?h(?:r|our)?\b": "mph",
    r"\bm (?:per )?s\b": "mps",
    r"\bsec(?:onds?|s)?\b": "s",
    r"\bmin(?:utes?|s)\b": "min",
    r"\b(?:hours?|hrs?)\b": "h",
    r"\bamp(?:ere)?s?\b|(?<=current )a\b": "amp",
    r"(?<=energy)wh\b": " wh",
    r"\bper \w+": "",  # what divides, as in a price, is no unit of the column
}
_MULTIPLE = re.compile(r"(?:\b1[,. ]?000|'000|thousands?(?: of)?|millions?(?: of)?) *(\w+)", re.I)
# Money, a temperature, a share and the like, which no reader wants: by a unit, or by a name.
_OTHER_UNIT = re.compile(
    r"[€$£¥¢°℃℉%]|\b(?:eur|euros?|usd|gbp|nok|sek|dkk|chf|aud|cad|pln|dollars?|cents?|hz|deg ?[cf]"
    r"|celsius|fahrenheit|percent|per [kmg]?wh)\b"
)
_OTHER_NAME = re.compile(
    r"\b(?:prices?|costs?|fees?|\w*prei?s|prix|precio|\w*kosten|lb?mp|rrp|temp|temperatur\w*|co2"
    r"|ghg|frequency|voltage)\b(?!.*(?<!of )\b(?:load|demand|consumption)\b)"
)
_UNIT_COLUMN = re.compile(r"\b(?:units?|uom|einheit|unite|enhet)\b")


@dataclass(frozen=True)
class Units:
    """The units of one quantity."""

    factors: Mapping[str, float]
    """By their proper spelling. The first is assumed where none is stated."""
    option: str | None = None
    foreign: str = ""
    """Words that show a unit which is not among them."""

    @property
    def usual(self) -> str:
        return next(iter(self.factors))

    @property
    def _rising(self) -> list[str]:
        return sorted(self.factors, key=self.factors.__getitem__)

    def of_cells(self, unit: str) -> dict[str, float]:
        """The factor for each unit that may follow a number, and for none."""
        return {name.lower(): f for name, f in self.factors.items()} | {"": self.factors[unit]}

    def named(self, text: str) -> list[str]:
        spelled = {name.lower(): name for name in self.factors}
        return [spelled[word] for word in unit_words(text) if word in spelled]

    def given(self, unit: str) -> str:
        if not (isinstance(unit, str) and len(unit_words(unit)) == 1 and self.named(unit)):
            known = listed([repr(name) for name in self._rising], "or")
            raise ModelError(f"The unit for {self.option} is {known}, not {unit!r}.")
        return self.named(unit)[0]

    def beside(self, table: Table, column: int) -> str | None:
        """The unit in the column's own name or cells, or else in a column of units."""
        name, cells = table.names[column], " ".join(sorted(units_in_cells(table, column)))
        # Physicists write a quantity over its unit.
        stated = self.named(name) or self.named(cells) or self.named(name.partition("/")[2])
        is_other = is_other_quantity(name)
        is_multiple = any(map(self.named, _MULTIPLE.findall(name)))
        if not stated and (spelled := self._in_column(table, column)):
            name, stated = spelled, self.named(spelled)
        if is_other or is_multiple or (not stated and self._is_foreign(name)):
            remedy = f", or give its unit with {self.option}" * bool(self.option)
            raise ModelError(
                f"{table.source}: {table.quoted([column])} is not in "
                f"{listed(self._rising, 'or')}; convert it{remedy}."
            )
        return next(iter(stated), None)

    def find(self, table: Table, column: int, given: str | None) -> str | None:
        """A unit alone in the corner or a title is the column's. Any other is asked about."""
        if stated := self.beside(table, column) if given is None else self.given(given):
            return stated
        others = [c for c in table.columns if c != column]
        labels = [c for c in others if len(table.sample(c)) and not is_numeric(table, c)]
        corners = [table.names[c] for c in labels if c == 0 or looks_like_time(table, c)]
        for texts in (corners, table.titles):
            alone = {unit: text for text in texts for unit in self._alone(text)}
            if len(alone) == 1:
                ((unit, text),) = alone.items()
                table.notes.append(f"Took the unit of {table.quoted([column])} from {text!r}.")
                return unit
        for text in [*table.titles, *(table.names[c] for c in others)]:
            # One letter may be anything, as in "Building W".
            units = [unit for unit in self.named(text) if unit[1:]] + self._alone(text)
            if {*units} - {self.usual}:
                raise ModelError(
                    f"{table.source}: {table.quoted([column])} has no unit, and the header has "
                    f"{text!r}; give the unit with {self.option}."
                )
        return None

    def account(self, table: Table, what: str, column: int, stated: str | None, how: str) -> None:
        """Note the column and its unit, with a warning if nothing states the unit."""
        start = f"{what}: {table.quoted([column])},"
        if stated:
            table.notes.append(f"{start} in {how}.")
        else:
            setter = self.option or "a unit in its name"
            table.warn(
                f"{start} taken to be in {how} ({setter} sets {listed(self._rising, 'or')})."
            )

    def _is_foreign(self, text: str) -> bool:
        return bool({*unit_words(text)} & {*self.foreign.split()}) or is_other_quantity(text)

    def _in_column(self, table: Table, column: int) -> str | None:
        """The unit that the nearest column of units states, or None."""
        named = [c for c in table.columns if _UNIT_COLUMN.search(" ".join(words(table.names[c])))]
        for other in table.beside(column, named):
            spelled = sorted(set(table.values(other)) - {""})
            if spelled and all(self._alone(text) or self._is_foreign(text) for text in spelled):
                if len({tuple(unit_words(text)) for text in spelled}) > 1:
                    raise ModelError(
                        f"{table.source}: {table.quoted([other])} has the units "
                        f"{listed(spelled)}; convert {table.quoted([column])} to one of them."
                    )
                table.notes.append(
                    f"Took the unit of {table.quoted([column])} from {table.quoted([other])}."
                )
                return str(spelled[0])
        table.note_unused([c for c in named if c != column])
        return None

    def _alone(self, text: str) -> list[str]:
        """Units as a whole cell, in brackets, or after "in" or a colon."""
        parts = [text, *re.findall(r"(?:[\[(:]|\bin\b) *([^\[\]():,;.]+)", text, re.I)]
        return [unit for part in parts if len(unit_words(part)) == 1 for unit in self.named(part)]


SECONDS = Units({"s": 1.0, "min": 60.0, "h": 3600.0}, foreign="ms days")


def is_other_quantity(name: str) -> bool:
    """The last noun counts, so "Temperature-corrected load" is a load."""
    plain = re.sub(r"(?i)\b(e|energy|load|consumption) ?/", r"\1 ", name)  # as in E/kWh
    text = " ".join([*re.findall(r"[^\w\s/]", plain), *words(plain.replace("/", " per "))])
    has_power = re.search(r"(?i)[(\[][kmg]?w[)\]]", name)
    return bool(_OTHER_UNIT.search(text) or _OTHER_NAME.search(text)) and not has_power


def unit_words(text: str) -> list[str]:
    """The words of a name, with each unit in its short form."""
    plain = " ".join(words(text.replace("/", " per ")))
    for pattern, spelling in _RESPELLINGS.items():
        plain = re.sub(pattern, spelling, plain)
    return plain.split()
