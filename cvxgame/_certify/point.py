"""Read the point to be checked from a result, or from a mapping of groups to strategies."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import zip_longest
from typing import Any

import numpy as np

from cvxgame._base.arrays import Array, finite
from cvxgame._base.errors import ModelError
from cvxgame._compile.batch import BatchData
from cvxgame._compile.model import Instance, Model
from cvxgame._compile.program import Program
from cvxgame._model.data import listed
from cvxgame._model.declaration import Declaration
from cvxgame._model.groups import Group
from cvxgame._model.identity import tags
from cvxgame._model.strategies import by_position, strategy_rows
from cvxgame._reduce.reduced import Solution
from cvxgame._result.equilibrium import Equilibrium
from cvxgame._result.records import GroupResult

_BATCH = 100_000  # variables, whose dozen arrays fit the cache


@dataclass(frozen=True, eq=False)
class Point:
    """The point to be checked, with one flat row for each agent of each group.

    Only the strategies are taken as given. The other fields are hints.
    """

    strategies: list[Any]  # arrays, or `SparseRows`
    values: list[Any]  # a hint at all the modeler's variables
    duals: Array | None  # a hint at the coupling rows' multipliers
    # Hints at the own multipliers, for the programs that a solve worked on.
    solutions: Mapping[Program, Sequence[Solution]] = field(default_factory=dict)
    as_solved: Sequence[Any] = ()  # all that a solve held of each group

    def multipliers(self, lagrangian: Model) -> list[Array]:
        """A hint at those of each program's dependent rows, with the right signs; or zero."""
        found = []
        for program, rows in zip_longest(lagrangian.programs, self.as_solved):
            dependent = program.dependent
            z = np.zeros((1, dependent.size))
            if rows is not None and rows.shape == (program.count, program.own + dependent.size):
                z = finite(np.asarray(rows)[:, program.own :])
            found.append(np.where(dependent.is_equality, z, z.clip(0.0)))
        return found

    def scaled(self, instance: Instance) -> "Point":
        pairs = zip(instance.players, self.values, strict=True)
        return replace(self, values=[None if v is None else b.as_scaled(v) for b, v in pairs])

    def parts(self, batch: BatchData) -> list[BatchData]:
        """The group in the solve's own chunks, if that was of this form of it."""
        mine = [batch.part(each.span) for each in self.solutions.get(batch.program, ())]
        return mine or list(batch.split_by_variables(_BATCH))

    def solution(self, part: BatchData) -> Solution | None:
        return self._by_place.get((part.program, part.span.start))

    @cached_property
    def _by_place(self) -> dict[tuple[Program, int], Solution]:
        return {(p, each.span.start): each for p, kept in self.solutions.items() for each in kept}


def read_point(model: Model, point: Any, solved: Equilibrium | None = None) -> Point:
    """A result that was `solved` for the purpose supplies the hints, and the auxiliary agents."""
    game = model.declared
    if isinstance(point, Equilibrium):
        given, solved = _results(game, point), solved or point
        claimed = {position: found.strategies for position, found in given.items()}
    elif isinstance(point, Mapping):
        claimed = by_position(game, point.items())
    else:
        raise ModelError(
            "`verify` takes a result, or a mapping such as "
            f"{{{game.names[0]!r}: strategies}}, not a {type(point).__name__}."
        )
    hints = {} if solved is None else _results(game, solved)
    for position, group in enumerate(game.groups):
        if group._is_auxiliary:
            known = hints.get(position)
            claimed[position] = known.strategies if known else np.zeros(group.strategy.size)
    if missing := [name for position, name in enumerate(game.names) if position not in claimed]:
        raise ModelError(
            f"There are no strategies for {listed(np.array(missing))}. Give those of every group."
        )
    positions = range(len(game.groups))
    strategies = model.stacked([strategy_rows(game, k, claimed[k]) for k in positions])
    if solved is None:
        return Point(strategies, [None] * len(strategies), None)
    values = model.stacked([hints[k].values if k in hints else None for k in positions])
    duals = np.asarray(solved._duals, dtype=float)
    usable = duals.shape == (model.coupling.size,) and np.isfinite(duals).all()
    own = [_own(model, *pair) for pair in zip(values, model.programs, strict=False)]
    return Point(strategies, own, duals if usable else None, solved._solutions, values)


def _results(game: Declaration, result: Equilibrium) -> dict[int, GroupResult]:
    # A result from a file, or from a game that was declared again, is known by its names.
    known: dict[str | None, Group] = {mine: g for g in game.groups for mine in tags(g)}
    auxiliary = [found for found in result._auxiliary if found.name in game.names]
    return by_position(
        game, ((known.get(g.token, g.name), g) for g in [*result._groups, *auxiliary])
    )


def _own(model: Model, rows: Any, program: Program) -> Any:
    """A result of the primal-dual form has the multipliers of dependent rows after these."""
    if rows is None or len(rows) != program.count:
        return None
    if model.is_generalized and rows.shape[1] > program.own:
        return np.asarray(rows)[:, : program.own]
    return rows if rows.shape[1] == program.own else None
