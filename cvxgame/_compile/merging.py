"""Agents that were declared one by one, in one form, as a population.

Two agents have one form if their expressions differ only in their variables and their constants.
The constants that differ become the population's data.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.wraps import psd_wrap, symmetric_wrap

from cvxgame._base.arrays import Array
from cvxgame._model import atoms
from cvxgame._model.declaration import Declaration
from cvxgame._model.groups import Agent, Group, Population
from cvxgame._model.identity import share_tags
from cvxgame._model.symbols import Constraint, Expression, Shared
from cvxgame._problems.substitution import Substitution

_FEWEST = 6  # agents of one form: fewer compile in the time that it takes to compare them
_MOST_DATA = 20_000_000  # numbers, in matrices that differ by agent
_HOLDERS = (cp.perspective, atoms.SUPPORT_FUNCTION, atoms.INDICATOR)  # of parts beside their args
_STAND_IN = re.compile(r"⟨(\d+)⟩")


class _Unlike(Exception):
    """These agents cannot be merged."""


@dataclass
class _Kind:
    """Agents of one form, each with its parts: its own, and then its terms in the coupling."""

    positions: list[int]
    parts: list[list[Any]]
    sums: list[tuple[Expression, list[Expression]]] = field(default_factory=list)


class Merging:
    """`declaration` is the same game as `declared`. `members` are the groups in each of its own."""

    def __init__(self, declared: Declaration, kinds: Sequence[_Kind]) -> None:
        self.declared = declared
        self._constants: list[dict[str, Expression]] = []  # for each stand-in, by agent
        taken = {position for kind in kinds for position in kind.positions}
        self.members = [[k] for k in range(len(declared.groups)) if k not in taken]
        groups = [declared.groups[k] for (k,) in self.members]
        terms: dict[Expression, list[Expression]] = {}
        for kind in kinds:
            population, summed = self._population(kind)
            groups.append(population)
            self.members.append(kind.positions)
            for (total, own), term in zip(kind.sums, summed, strict=True):
                gone = set(own)
                rest = [t for t in terms.get(total, _summands(total)) if t not in gone]
                terms[total] = [*rest, population.sum(term)]
        swap = Substitution({total: sum(parts[1:], parts[0]) for total, parts in terms.items()})
        coupling = [share_tags(constraint, swap(constraint)) for constraint in declared.coupling]
        self.declaration = Declaration(groups, coupling, declared.coupling_names)
        self.declaration.coupling_texts = declared.coupling_texts
        for position, (k, *others) in enumerate(self.members):
            if not others:
                self.declaration.names[position] = declared.names[k]

    @staticmethod
    def of(declared: Declaration) -> Merging | None:
        forms: dict[Hashable, list[int]] = defaultdict(list)
        if sum(isinstance(group, Agent) for group in declared.groups) < _FEWEST:
            return None
        for position, group in enumerate(declared.groups):
            if isinstance(group, Agent):
                forms[_form(group, _own_parts(group))].append(position)
        kinds = [
            _Kind(positions, [_own_parts(declared.groups[k]) for k in positions])
            for positions in forms.values()
            if len(positions) >= _FEWEST
        ]
        kinds = [kind for kind in kinds if _joins_coupling(kind, declared)]
        try:
            return Merging(declared, kinds) if kinds else None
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
        """With the numbers of the first agent that the text names."""

        def number(match: re.Match[str]) -> str:
            constants = self._constants[int(match[1])]
            places = {name: re.search(rf"{re.escape(name)}(?!\w)", text) for name in constants}
            name = min(constants, key=lambda n: found.start() if (found := places[n]) else np.inf)
            return self.declared.describe(constants[name])

        return _STAND_IN.sub(number, text)

    def _population(self, kind: _Kind) -> tuple[Population, list[Expression]]:
        agents = [self.declared.groups[k] for k in kind.positions]
        labels = tuple(self.declared.names[k] for k in kind.positions)
        first = agents[0]
        data: dict[Expression, Array] = {}
        done: dict[Hashable, Any] = {
            tuple(id(agent._variables[k]) for agent in agents): cp.Variable(
                v.shape, first._describe(v), **{**v.attributes, "bounds": None}
            )
            for k, v in enumerate(first._variables)
        }

        def common(parts: tuple[Any, ...]) -> Any:
            if (known := tuple(map(id, parts))) not in done:
                done[known] = general(parts)
            return done[known]

        def general(parts: tuple[Any, ...]) -> Any:
            if all(part is parts[0] for part in parts):
                return parts[0]
            if isinstance(parts[0], cp.Constant):
                name = f"⟨{len(self._constants)}⟩"
                self._constants.append(dict(zip(labels, parts, strict=True)))
                return _stand_in(parts, name, data)
            args = [common(each) for each in zip(*(part.args for part in parts), strict=True)]
            return atoms.with_args(parts[0], args)

        strategy, cost, *rest = (common(parts) for parts in zip(*kind.parts, strict=True))
        constraints, terms = rest[: len(rest) - len(kind.sums)], rest[len(rest) - len(kind.sums) :]
        weights = np.array([1.0 if a._weights is None else a._weights.item() for a in agents])
        weight = weights if (weights != 1).any() else None
        name = f"{labels[0]} and its like"
        population = Population(strategy, cost, constraints, data, len(agents), name, weight=weight)
        population._labels = labels
        return population, terms


def _own_parts(agent: Group) -> list[Any]:
    bounds = [rule for v in agent._variables if v.attributes["bounds"] for rule in v.domain]
    return [agent.strategy, agent.cost, *agent.constraints, *bounds]


def _form(agent: Group, parts: Sequence[Any]) -> Hashable:
    places = {variable: k for k, variable in enumerate(agent._variables)}

    def of(part: Any) -> Any:
        if isinstance(part, cp.Constant):
            return part.shape
        if isinstance(part, cp.Variable) and part in places:
            return places[part], part.shape, _fixed({**part.attributes, "bounds": None})
        if not part.args or type(part) in _HOLDERS or not type(part).__module__.startswith("cvxpy"):
            return id(part)
        settings = part.get_data() or []
        settings = settings[:-1] if isinstance(part, cp.Constraint) else settings  # less its id
        return type(part), _fixed(settings), *map(of, part.args)

    return tuple(map(of, parts))


def _fixed(setting: Any) -> Hashable:
    if isinstance(setting, cp.Expression):
        return (
            _fixed(atoms.dense(setting.value)) if isinstance(setting, cp.Constant) else id(setting)
        )
    if isinstance(setting, np.ndarray):
        return setting.shape, setting.dtype.kind, setting.tobytes()
    if isinstance(setting, list | tuple | dict):
        return tuple(map(_fixed, setting.items() if isinstance(setting, dict) else setting))
    return repr(setting)


def _joins_coupling(kind: _Kind, declared: Declaration) -> bool:
    """Whether the coupling holds these agents only in sums that have a like term of each."""
    agents = [declared.groups[k] for k in kind.positions]
    owners = {v: k for k, agent in enumerate(agents) for v in agent._variables}
    groups = set(agents)

    def owner(term: Expression) -> int | None:
        found = {owners.get(variable) for variable in term.variables()}
        return found.pop() if len(found) == 1 else None

    def is_summed(part: Expression | Constraint) -> bool:
        if not part.args:
            is_their_sum = isinstance(part, Shared) and getattr(part, "group", None) in groups
            return part not in owners and not is_their_sum
        if any(part is total for total, _ in kind.sums):
            return True
        terms = _summands(part)
        own = sorted(((k, t) for t in terms if (k := owner(t)) is not None), key=lambda p: p[0])
        if [k for k, _ in own] != list(range(len(agents))):
            return all(map(is_summed, part.args))
        kind.sums.append((part, [term for _, term in own]))
        for k, term in own:
            kind.parts[k].append(term)
        is_alike = len({_form(agents[k], [term]) for k, term in own}) == 1
        others = [term for term in terms if owner(term) is None]
        # Inside another sum's term, a population's sum would not be found again.
        return is_alike and not any(v in owners for term in others for v in term.variables())

    return all(map(is_summed, declared.coupling))


def _summands(part: Expression | Constraint) -> list[Expression]:
    """Of a sum as Python writes it, or as `cp.sum` of a stack."""
    if type(part) is atoms.ADD:
        return list(part.args)
    if type(part) is cp.Sum and type(stack := part.args[0]) in atoms.STACKS and not part.keepdims:
        rows = [row.args[0] if type(row) is cp.reshape else row for row in stack.args]
        is_whole = part.size == 1 or (part.axis == 0 and type(stack) is atoms.STACKS[2])
        if is_whole and all(row.shape == part.shape for row in rows):
            return rows
    return []


def _stand_in(constants: Sequence[Expression], name: str, data: dict[Expression, Array]) -> Any:
    """A parameter for the entries that any agent uses, so that a sparse matrix stays sparse."""
    shape, first = constants[0].shape, atoms.dense(constants[0].value)
    if all(np.array_equal(atoms.dense(c.value), first) for c in constants[1:]):
        return constants[0]
    if len(constants) * first.size > _MOST_DATA:
        raise _Unlike
    rows = np.array([atoms.dense(constant.value) for constant in constants])
    signs = {"nonneg": True} if rows.min() >= 0 else {"nonpos": bool(rows.max() <= 0)}
    if len(shape) != 2:
        data[parameter := cp.Parameter(shape, name, **signs)] = rows
        return parameter
    used = np.flatnonzero(rows.any(axis=0))
    data[parameter := cp.Parameter(len(used), name, **signs)] = rows.reshape(len(rows), -1)[:, used]
    spreading = sp.csr_array(
        (np.ones(len(used)), (used, np.arange(len(used)))), (first.size, len(used))
    )
    matrix = cp.reshape(spreading @ parameter, shape, order="C")
    if shape[0] != shape[1] or not np.array_equal(rows, rows.transpose(0, 2, 1)):
        return matrix
    return (psd_wrap if all(c.is_psd() for c in constants) else symmetric_wrap)(matrix)


def _are_alike(rows: Sequence[Any]) -> bool:
    return rows[0] is not None and len({np.shape(own) for own in rows}) == 1
