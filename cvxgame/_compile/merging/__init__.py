"""Groups that were declared one by one, in one form, are compiled and solved as one population."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgame._compile.merging.data import TooMuchData
from cvxgame._compile.merging.forms import Kind, find_kinds
from cvxgame._compile.merging.population import Merger
from cvxgame._compile.merging.sums import find_sums
from cvxgame._model import atoms
from cvxgame._model.declaration import Declaration
from cvxgame._model.groups import Group
from cvxgame._model.identity import share_tags
from cvxgame._model.substitution import Substitution
from cvxgame._model.symbols import Expression

_STAND_IN = re.compile(r"⟨(\d+)⟩")
# An error may list an agent's data, of which a constant would read as "3 = 3".
_VALUE, _VALUES = re.compile(r"⟨(\d+)⟩ = [^,)]+"), re.compile(r" \(⟨\d+⟩ = [^)]*\)")


class Merging:
    """The map between the user's groups and the merged populations.

    `declared` is the user's game, and `declaration` is the same game after merging. `members` lists
    the user's groups in each merged one.

    `places` has, for each declared group, the group that holds it and its agents there.
    """

    def __init__(self, declared: Declaration) -> None:
        self.declared, self._coupling = declared, list(declared.coupling)
        self._originals: list[dict[str, Expression]] = []  # for each stand-in, by member
        self._merged: dict[Group, list[int]] = {}
        self._selected_from: list[tuple[Group, Expression]] = []
        for kind in find_kinds(declared):
            self._merge(kind)
        alone = sorted(set(range(len(declared.groups))).difference(*self._merged.values()))
        self.members = [*([k] for k in alone), *self._merged.values()]
        groups = [*(declared.groups[k] for k in alone), *self._merged]
        names = [*(declared.names[k] for k in alone), *(group.name for group in self._merged)]
        self.declaration = declared.regrouped(groups, names, self._coupling)
        self.places: dict[int, tuple[int, slice]] = {}
        for k, members in enumerate(self.members):
            first = 0
            for position in members:
                last = first + declared.groups[position].size
                self.places[position], first = (k, slice(first, last)), last

    @staticmethod
    def of(declared: Declaration) -> Merging | None:
        found = Merging(declared)
        return found if found._merged else None

    def stacked(self, rows: Sequence[Any]) -> list[Any]:
        """Stack the declared groups' rows for each merged group, or None if some are missing."""
        found = [[rows[k] for k in members] for members in self.members]
        return [
            own[0] if len(own) == 1 else np.vstack(own) if _are_alike(own) else None
            for own in found
        ]

    def in_own_words(self, text: str) -> str:
        """Rewrite a message in the names and numbers of the first declared group that it names."""

        def original(match: re.Match[str]) -> Expression:
            parts = self._originals[int(match[1])]
            return parts[min(parts, key=lambda name: (_first_mention(name, text), -len(name)))]

        def words(match: re.Match[str]) -> str:
            found = self.declared.describe(part := original(match))
            return f"({found})" if type(part) is atoms.ADD else found

        def without_constants(match: re.Match[str]) -> str:
            values = _VALUE.finditer(match[0])
            kept = [value[0] for value in values if isinstance(original(value), cp.Parameter)]
            return f" ({', '.join(kept)})" if kept else ""

        return _STAND_IN.sub(words, _VALUES.sub(without_constants, text))

    def holds(self) -> bool:
        """A selection multiplies what it leaves out by zero, so all of that has to be finite."""
        return all(
            rows is None or np.isfinite(atoms.dense(rows)).all()
            for rows in (group._data.get(p, p.value) for group, p in self._selected_from)
        )

    def _merge(self, kind: Kind) -> None:
        if len(kind.positions) < 2:
            return
        declared = self.declared
        sums = find_sums([declared.groups[k] for k in kind.positions], self._coupling)
        try:
            merger = Merger(declared, kind, sums, partial(self._name, kind.positions))
        except TooMuchData:
            for half in kind.split(-(-len(kind.positions) // 2)):
                self._merge(half)
            return
        except ValueError:  # an atom of CVXPY's may take numbers only
            return
        self._merged[merger.population] = kind.positions
        self._selected_from += merger.selected_from.values()
        for swap in map(Substitution, (merger.totals, merger.own_totals)):
            self._coupling = [share_tags(each, swap(each)) for each in self._coupling]

    def _name(self, positions: Sequence[int], parts: Sequence[Expression]) -> str:
        names = (self.declared.names[k] for k in positions)
        self._originals.append(dict(zip(names, parts, strict=True)))
        return f"⟨{len(self._originals) - 1}⟩"


def _first_mention(name: str, text: str) -> float:
    found = re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text) if name in text else None
    return found.start() if found else np.inf


def _are_alike(rows: Sequence[Any]) -> bool:
    return all(own is not None for own in rows) and len({own.shape[1] for own in rows}) == 1
