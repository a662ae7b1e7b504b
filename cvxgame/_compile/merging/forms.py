"""Find the groups of one *form*: their expressions differ only in leaves and selections.

A *selection* picks entries of an affine expression, and may add them up, as `cp.sum(x[3:9])` does.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from numbers import Number
from types import EllipsisType
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgame._compile.merging.rivals import RivalExpression, gathered, observed_places
from cvxgame._model import atom_types, atoms, internals
from cvxgame._model.conduct import conduct_parameters
from cvxgame._model.data import is_lazy
from cvxgame._model.declaration import Declaration
from cvxgame._model.groups import Agent, Group
from cvxgame._model.identity import TAGS
from cvxgame._model.symbols import Expression, Rival

_FEWEST = 6  # groups in a game: fewer compile in the time that it takes to compare them
_LARGEST = 50_000  # variables in a population: solving more takes far longer than compiling them
# If the coupling has each member's own sum, every agent gets a coefficient for each member. So many
# of those take as long as compiling a group.
_AS_LONG_AS_COMPILING = 200_000
# Windows on rivals are filled up to the longest. Up to this length they count as alike, and beyond
# it within this factor.
_SHORT_WINDOW, _LIKE_WINDOWS = 16, 4
_COMMON = {bool, int, str, slice, type(None)}


@dataclass
class Kind:
    """Groups of one form, each with its strategy, cost, added and summed terms, and constraints."""

    positions: list[int] = field(default_factory=list)
    parts: list[list[Any]] = field(default_factory=list)

    def split(self, most: int) -> list[Kind]:
        runs = (slice(first, first + most) for first in range(0, len(self.positions), most))
        return [Kind(self.positions[run], self.parts[run]) for run in runs]


def find_kinds(declared: Declaration) -> list[Kind]:
    kinds: dict[Hashable, Kind] = defaultdict(Kind)
    if len(declared.groups) < _FEWEST:
        return []
    for position, group in enumerate(declared.groups):
        has_state = not declared.shared_states.keys().isdisjoint(group._variables)
        if has_state or group._is_auxiliary or not (isinstance(group, Agent) or _is_plain(group)):
            continue
        terms, (cost, *constraints) = group._view.terms, gathered(group, declared.stack)
        summed = [total.term for total in declared.sums(group)]
        parts = [group.strategy, cost, *terms.values(), *summed, *constraints]
        window = max(len(observed_places(parts)) / _SHORT_WINDOW, 1)
        adds = tuple((isinstance(s, Rival) or id(s), t is group.strategy) for s, t in terms.items())
        roles = (
            isinstance(group, Agent),
            adds,
            tuple((id(s), id(c)) for s, c in group._conduct.items() if isinstance(c, cp.Parameter)),
            len(summed),
            np.ceil(np.emath.logn(_LIKE_WINDOWS, window)),
        )
        kind = kinds[form_of(group, parts), roles]
        kind.positions.append(position)
        kind.parts.append(parts)
    return [run for kind in kinds.values() for run in kind.split(_most_members(declared, kind))]


def form_of(group: Group, parts: Sequence[Any]) -> Hashable:
    """Selections of one shape from like expressions have one form."""
    places = {variable: k for k, variable in enumerate(group._variables)}

    def of(part: Any, is_exact: bool) -> Any:
        kind = type(part)
        if isinstance(part, cp.Constant):
            return part.shape
        if isinstance(part, RivalExpression):
            return part.shape, bool(part.own.nnz)
        if isinstance(part, cp.Variable) and part in places:
            return places[part], part.shape, _attributes(part, leave_out="bounds")
        if kind is cp.Parameter:
            return kind, part.shape, _attributes(part)
        if not part.args or kind in atoms.HOLDERS or not kind.__module__.startswith("cvxpy"):
            return id(part)
        if not is_exact and (steps := selection(part)) and _is_finite(steps[-1].args[0]):
            return "selection", part.shape, of(steps[-1].args[0], is_exact)
        # The edge of a domain must stay a bound, which a row of data would not be.
        is_exact = is_exact or atoms.is_steep_at_edge(part)
        return settings_of(part), *(of(arg, is_exact) for arg in part.args)

    return tuple(of(part, False) for part in parts)


def selection(part: Any) -> list[Expression]:
    """The atoms of the selection that begins here, down to its last index; or none."""
    steps = []
    while type(part) in (*atoms.INDEXING, atom_types.Sum, atom_types.reshape):
        steps.append(part)
        part = part.args[0]
    while steps and type(steps[-1]) not in atoms.INDEXING:
        steps.pop()
    return steps


def settings_of(part: Any) -> Hashable:
    """CVXPY's `get_data` leaves some out, such as the entries that a `geo_mean` keeps."""
    held = internals.held_settings(part)
    names = sorted(held.keys() - {TAGS})
    return type(part), *((name, _fixed(held[name])) for name in names)


def _is_finite(whole: Expression) -> bool:
    """Whether it is at every point, so that zero times any of its entries is zero."""
    values = (constant.value for constant in whole.constants())
    stored = (value.data if sp.issparse(value) else value for value in values)
    return bool(whole.is_affine()) and all(np.isfinite(value).all() for value in stored)


def _is_plain(population: Group) -> bool:
    """Whether the group is small, has no rivals, and has all data at hand in atoms' arguments."""
    data, nodes = population._data, (n for part in population._parts for n in atoms.nodes(part))
    in_settings = (p for node in nodes for held in atoms.settings(node) for p in held.parameters())
    return (
        _variables(population) <= _LARGEST
        and not any(isinstance(symbol, Rival) for symbol in population._view.symbols)
        and not any(map(is_lazy, data.values()))
        and data.keys().isdisjoint([*in_settings, *conduct_parameters(population._conduct)])
    )


def _most_members(declared: Declaration, kind: Kind) -> int:
    """The number at which compiling and the coefficients of their own sums take least time."""
    groups = [declared.groups[k] for k in kind.positions]
    if not declared.sums(groups[0]):
        return len(groups)
    return max(int((_AS_LONG_AS_COMPILING / max(map(_variables, groups))) ** 0.5), 1)


def _variables(group: Group) -> int:
    return group.size * sum(variable.size for variable in group._variables)


def _attributes(leaf: Any, leave_out: str = "") -> Hashable:
    given = (pair for pair in leaf.attributes.items() if pair[1] is not False)
    return tuple((name, _fixed(on)) for name, on in given if name != leave_out)


def _fixed(setting: Any) -> Hashable:
    if type(setting) in _COMMON:  # `isinstance` is slow on CVXPY's classes
        return repr(setting)
    if type(setting) is tuple:
        return tuple(map(_fixed, setting))
    if isinstance(setting, cp.Expression):
        return (
            _fixed(atoms.dense(setting.value)) if isinstance(setting, cp.Constant) else id(setting)
        )
    if isinstance(setting, np.ndarray):
        return setting.shape, setting.dtype.kind, setting.tobytes()
    if isinstance(setting, list | tuple | dict):
        return tuple(map(_fixed, setting.items() if isinstance(setting, dict) else setting))
    is_plain = isinstance(setting, Number | np.generic | str | EllipsisType)
    return repr(setting) if is_plain else id(setting)
