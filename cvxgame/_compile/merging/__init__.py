"""Agents that were declared one by one, in one form, as a population.

The constants that differ become its data, and each agent hears its rivals through a window.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.wraps import psd_wrap, symmetric_wrap

from cvxgame._base.arrays import Array
from cvxgame._compile.merging.forms import Kind, find_kinds
from cvxgame._compile.merging.rivals import Gathered, common_form, heard_places
from cvxgame._compile.merging.sums import Summed, find_sums
from cvxgame._model import atoms
from cvxgame._model.declaration import Declaration
from cvxgame._model.groups import Group, Population
from cvxgame._model.identity import share_tags
from cvxgame._model.stack import Window
from cvxgame._model.substitution import Substitution
from cvxgame._model.symbols import Expression, Rival
from cvxgame._problems.expansion import Layout

_MOST_DATA = 20_000_000  # numbers, in matrices that differ by agent
_STAND_IN = re.compile(r"⟨(\d+)⟩")


class _Unlike(Exception):
    """These agents cannot be merged."""


class Merging:
    """`declaration` is the same game as `declared`. `members` are the groups in each of its own."""

    def __init__(self, declared: Declaration, kinds: Sequence[Kind]) -> None:
        self.declared = declared
        self._originals: list[dict[str, Expression]] = []  # for each stand-in, by agent
        coupling, merged = list(declared.coupling), {}
        for kind in kinds:
            sums = find_sums([declared.groups[k] for k in kind.positions], coupling)
            if sums is not None:
                population, totals = self._population(kind, sums)
                merged[population], swap = kind.positions, Substitution(totals)
                coupling = [share_tags(constraint, swap(constraint)) for constraint in coupling]
        if not merged:
            raise _Unlike
        alone = sorted(set(range(len(declared.groups))).difference(*merged.values()))
        self.members = [*([k] for k in alone), *merged.values()]
        groups = [*(declared.groups[k] for k in alone), *merged]
        names = [*(declared.names[k] for k in alone), *(group.name for group in merged)]
        self.declaration = declared.regrouped(groups, names, coupling)

    @staticmethod
    def of(declared: Declaration) -> Merging | None:
        try:
            return Merging(declared, kinds) if (kinds := find_kinds(declared)) else None
        except (_Unlike, ValueError):  # an atom of CVXPY's may take numbers only
            return None

    def stacked(self, rows: Sequence[Any]) -> list[Any]:
        """From each declared group's rows, each merged one's; or None if some lack them."""
        found = [[rows[k] for k in members] for members in self.members]
        return [
            own[0] if len(own) == 1 else np.vstack(own) if _are_alike(own) else None
            for own in found
        ]

    def in_own_words(self, text: str) -> str:
        """With the words and numbers of the first agent that the text names."""

        def original(match: re.Match[str]) -> str:
            parts = self._originals[int(match[1])]
            places = {name: re.search(rf"{re.escape(name)}(?!\w)", text) for name in parts}
            part = parts[
                min(parts, key=lambda n: found.start() if (found := places[n]) else np.inf)
            ]
            words = self.declared.describe(part)
            return f"({words})" if type(part) is atoms.ADD else words

        return _STAND_IN.sub(original, text)

    def _population(self, kind: Kind, sums: Sequence[Summed]) -> tuple[Group, dict[Any, Any]]:
        """Also what stands for each of those sums in the coupling."""
        agents, stack = [self.declared.groups[k] for k in kind.positions], self.declared.stack
        labels = tuple(self.declared.names[k] for k in kind.positions)
        first, say = agents[0], self.declared.describe
        data: dict[Expression, Array] = {}

        def name(parts: Sequence[Expression]) -> str:
            self._originals.append(dict(zip(labels, parts, strict=True)))
            return f"⟨{len(self._originals) - 1}⟩"

        done: dict[Hashable, Any] = {
            tuple(map(id, each)): cp.Variable(
                each[0].shape, name(each), **{**each[0].attributes, "bounds": None}
            )
            for each in zip(*(agent._variables for agent in agents), strict=True)
        }
        own = Layout(list(done.values()))
        window = _window([heard_places(parts[1]) for parts in kind.parts])

        def common(parts: tuple[Any, ...]) -> Any:
            if (known := tuple(map(id, parts))) not in done:
                done[known] = general(parts)
            return done[known]

        def general(parts: tuple[Any, ...]) -> Any:
            if all(part is parts[0] for part in parts):
                return parts[0]
            if isinstance(parts[0], Gathered):
                called = name([part.expression for part in parts])
                found = common_form(parts, own.vector, window, lambda r: _rows(r, called, data))
            elif isinstance(parts[0], cp.Constant):
                found = _stand_in(parts, called := name(parts), data)
            else:
                args = [common(each) for each in zip(*(part.args for part in parts), strict=True)]
                return atoms.with_args(parts[0], args)
            if found is not parts[0]:
                say.call(found, called)
            return found

        strategy, cost, *rest = (common(parts) for parts in zip(*kind.parts, strict=True))
        added, summed = len(first._view.terms), []
        for total in sums:
            if total.entries is None:
                summed.append(common(tuple(total.terms)))
                continue
            stand_in = partial(_rows, name=name([total.whole] * len(agents)), data=data)
            found = total.entries.times(own.vector, (len(agents), total.whole.size), stand_in)
            term = found[0] if found else np.zeros(total.whole.size) * own.vector[0]
            summed.append(cp.reshape(term, total.whole.shape, order="C"))
        population = Population(
            strategy, cost, rest[added:], data, name=f"{labels[0]} and its like",
            weight=_numbers([agent._weights for agent in agents]),
            conduct=_numbers([agent._conduct for agent in agents]), labels=labels,
        )  # fmt: skip
        population._adds = terms = {}
        for each, term in zip(
            zip(*(a._view.terms for a in agents), strict=True), rest, strict=False
        ):
            places = np.array([range(stack.size)[stack.entries[symbol]] for symbol in each])
            terms[Window(places, term.shape) if isinstance(each[0], Rival) else each[0]] = term
        population._variables, population._view = own.variables, stack.view(cost, terms)
        population._is_merged, population._describe = True, say
        pairs = zip(sums, summed, strict=True)
        return population, {s.whole: sum(s.rest, population.sum(term)) for s, term in pairs}


def _window(places: Sequence[list[int]]) -> Window:
    """Shorter rows repeat an entry, which then has no weight."""
    width = max(1, *map(len, places))
    return Window(np.array([(row + (row[:1] or [0]) * width)[:width] for row in places]), (width,))


def _numbers(each: Sequence[Array | None]) -> Array | None:
    found = np.array([1.0 if given is None else given.item() for given in each])
    return found if (found != 1).any() else None


def _rows(rows: Array, name: str, data: dict[Expression, Array]) -> Expression:
    """A constant if all agents have the same row, and else a parameter with that data."""
    if (rows == rows[0]).all():
        return cp.Constant(rows[0])
    signs = {"nonneg": True} if rows.min() >= 0 else {"nonpos": bool(rows.max() <= 0)}
    data[parameter := cp.Parameter(rows.shape[1:], name, **signs)] = rows
    return parameter


def _stand_in(constants: Sequence[Expression], name: str, data: dict[Expression, Array]) -> Any:
    """A parameter for the entries that any agent uses, so that a sparse matrix stays sparse."""
    shape, first = constants[0].shape, atoms.dense(constants[0].value)
    if all(np.array_equal(atoms.dense(c.value), first) for c in constants[1:]):
        return constants[0]
    if len(constants) * first.size > _MOST_DATA:
        raise _Unlike
    rows = np.array([atoms.dense(constant.value) for constant in constants])
    if len(shape) != 2:
        return _rows(rows, name, data)
    used = np.flatnonzero(rows.any(axis=0))
    parameter = _rows(rows.reshape(len(rows), -1)[:, used], name, data)
    spreading = sp.csr_array(
        (np.ones(len(used)), (used, np.arange(len(used)))), (first.size, len(used))
    )
    matrix = cp.reshape(spreading @ parameter, shape, order="C")
    if shape[0] != shape[1] or not np.array_equal(rows, rows.transpose(0, 2, 1)):
        return matrix
    return (psd_wrap if all(c.is_psd() for c in constants) else symmetric_wrap)(matrix)


def _are_alike(rows: Sequence[Any]) -> bool:
    return rows[0] is not None and len({np.shape(own) for own in rows}) == 1
