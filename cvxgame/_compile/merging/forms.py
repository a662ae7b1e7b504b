"""Which agents have one form: their expressions differ only in variables and constants."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from numbers import Number
from types import EllipsisType
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgame._compile.merging.rivals import Gathered, gathered, heard_places
from cvxgame._model import atoms
from cvxgame._model.declaration import Declaration
from cvxgame._model.groups import Agent, Group, with_bounds
from cvxgame._model.identity import TAGS
from cvxgame._model.symbols import Rival

_FEWEST = 6  # agents of one form: fewer compile in the time that it takes to compare them
# Windows on rivals are filled up to the longest. Up to this length they count as alike, and beyond
# it within this factor.
_SHORT_WINDOW, _LIKE_WINDOWS = 16, 4
_NO_SETTINGS = {"id", "constr_id", "args", "dual_variables", "_expr", "_label", TAGS}


@dataclass
class Kind:
    """Agents of one form, each with its strategy, its cost, what it adds, and its constraints."""

    positions: list[int] = field(default_factory=list)
    parts: list[list[Any]] = field(default_factory=list)


def find_kinds(declared: Declaration) -> list[Kind]:
    kinds: dict[Hashable, Kind] = defaultdict(Kind)
    if sum(isinstance(group, Agent) for group in declared.groups) < _FEWEST:
        return []
    for position, agent in enumerate(declared.groups):
        if isinstance(agent, Agent):
            terms, cost = agent._view.terms, gathered(agent, declared.stack)
            parts = [agent.strategy, cost, *terms.values(), *with_bounds(agent)]
            window = max(len(heard_places(cost)) / _SHORT_WINDOW, 1)
            adds = tuple(
                (isinstance(s, Rival) or id(s), t is agent.strategy) for s, t in terms.items()
            )
            kind = kinds[form_of(agent, parts), adds, np.ceil(np.emath.logn(_LIKE_WINDOWS, window))]
            kind.positions.append(position)
            kind.parts.append(parts)
    return [kind for kind in kinds.values() if len(kind.positions) >= _FEWEST]


def form_of(agent: Group, parts: Sequence[Any]) -> Hashable:
    places = {variable: k for k, variable in enumerate(agent._variables)}

    def of(part: Any) -> Any:
        if isinstance(part, cp.Constant):
            return part.shape
        if isinstance(part, Gathered):
            return part.shape, bool(part.own.nnz)
        if isinstance(part, cp.Variable) and part in places:
            return places[part], part.shape, _fixed({**part.attributes, "bounds": None})
        if (
            not part.args
            or type(part) in atoms.HOLDERS
            or not type(part).__module__.startswith("cvxpy")
        ):
            return id(part)
        # CVXPY's `get_data` leaves some out, such as the entries that a `geo_mean` keeps.
        settings = sorted(
            (name, held)
            for name, held in vars(part).items()
            if name not in _NO_SETTINGS and not name.endswith("__cache__")
        )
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
    is_plain = setting is None or isinstance(
        setting, Number | np.generic | str | slice | EllipsisType
    )
    return repr(setting) if is_plain else id(setting)
