"""Which groups choose each variable.

A variable belongs to the group whose strategy has it. Any other belongs to the group that pins it
down the most: by an equality, or else by another constraint, or else by using it. If the equalities
of several Agents pin it down, it is a *shared state*, and each of them has a copy.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from cvxgame._base.errors import ModelError
from cvxgame._model import atoms
from cvxgame._model.data import listed
from cvxgame._model.describe import Describer
from cvxgame._model.groups import Group, Population
from cvxgame._model.symbols import Expression, own_variables

Owners = dict[Expression, list[Group]]


def find_owners(names: Mapping[Group, str], say: Describer) -> Owners:
    """Only a shared state has more than one owner."""
    owners: Owners = {}
    for group in names:
        for variable in own_variables(group.strategy):
            if (first := owners.setdefault(variable, [group])[0]) is not group:
                raise ModelError(
                    f"The variable `{say(variable)}` belongs to both {names[first]} and "
                    f"{names[group]}. Give each group variables of its own."
                )
    users: Owners = {}
    for group in names:
        for variable in group._variables:
            if variable not in owners:
                users.setdefault(variable, []).append(group)
    contested = {variable: groups for variable, groups in users.items() if len(groups) > 1}
    equalities = {g: _equalities(g, owners) for groups in contested.values() for g in groups}
    for variable, groups in contested.items():
        claimants = _defining(variable, groups, equalities)
        is_state = bool(claimants) and not any(isinstance(g, Population) for g in claimants)
        claimants = claimants or [g for g in groups if _constrains(g, variable)] or groups
        if len(claimants) > 1 and not is_state:
            raise unclear_owner(say(variable), [names[group] for group in claimants])
        users[variable] = claimants
    return owners | users


def unclear_owner(variable: str, names: Sequence[str], more: str = "") -> ModelError:
    whose = f"both {names[0]} and {names[1]}" if len(names) == 2 else listed(np.array(names))
    return ModelError(
        f"The variable `{variable}` belongs to {whose}, so its owner is unclear. If one Agent "
        f"chooses it, put it in that Agent's strategy, as in `cp.hstack([x, {variable}])`; that "
        "Agent must be in the game. If each chooses its own, give each group variables of its "
        f"own.{more}"
    )


def _equalities(group: Group, strategies: Owners) -> list[set[Expression]]:
    """For each of the group's equalities, its variables that are in nobody's strategy."""
    each = (c for c in group.constraints if type(c) in atoms.EQUALITIES)
    return [{v for v in own_variables(c) if v not in strategies} for c in each]


def _defining(
    variable: Expression, groups: list[Group], equalities: Mapping[Group, list[set[Expression]]]
) -> list[Group]:
    """An equality such as `mine == x + yours` defines `mine`, and only uses `yours`."""

    def is_exclusive(other: Expression, group: Group) -> bool:
        return not any(other in e for g in groups if g is not group for e in equalities[g])

    holding = {g: [e for e in equalities[g] if variable in e] for g in groups}
    defining = [
        group
        for group, each in holding.items()
        if any(not any(is_exclusive(v, group) for v in e - {variable}) for e in each)
    ]
    return defining or [group for group, each in holding.items() if each]


def _constrains(group: Group, variable: Expression) -> bool:
    parts = [*group.constraints, *(group._adds or {}).values()]
    return any(variable in set(part.variables()) for part in parts)
