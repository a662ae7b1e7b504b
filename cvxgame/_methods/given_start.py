"""Convert the user's `start` to the variables and multipliers with which a run begins."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cvxgame._agents.start import first_guess
from cvxgame._base.arrays import Array, Matrices, spread
from cvxgame._base.errors import ModelError
from cvxgame._base.sparse_rows import SparseRows
from cvxgame._compile.batch import AgentBatch, BatchData
from cvxgame._compile.model import Instance
from cvxgame._model.identity import has_tag, tags
from cvxgame._model.strategies import by_position, strategy_rows
from cvxgame._result.equilibrium import Equilibrium

Values = list[Any]  # the modeler's variables of each batch, scaled; None where none are given


def start_from(instance: Instance, start: Any) -> tuple[Values, Array]:
    """The variables of the groups that the start tells of, and the coupling's multipliers."""
    model = instance.model
    values: Values = [None] * len(instance.batches)
    if isinstance(start, Mapping):
        given = by_position(model.declared, start.items())
        strategies = {k: strategy_rows(model.declared, k, rows) for k, rows in given.items()}
        return _from_strategies(instance, strategies, values), np.zeros(model.coupling.size)
    if not isinstance(start, Equilibrium | None):
        raise ModelError(
            "`start` must be an earlier result, or a dict from groups to their strategies, not "
            f"{type(start).__name__}."
        )
    if start is None or np.isnan(start.residual):
        return values, np.zeros(model.coupling.size)
    values[: len(model.groups)] = _of_same_agents(instance, start)
    values = _from_strategies(instance, _equal_shares(instance, start), values)
    is_paid = (has_tag(c, paid.id) for c in model.declared.coupling for paid in start._constraints)
    if all(rows is None for rows in values) and not any(is_paid):
        raise ModelError(
            f"`start` is the result of another game: none of its groups ({', '.join(start.names)}) "
            f"has the name, size and variables of one here ({', '.join(model.declared.names)}), "
            "and it has none of this game's aggregates."
        )
    return values, _multipliers(instance, start)


def _of_same_agents(instance: Instance, start: Equilibrium) -> Values:
    model, results = instance.model, [*start._groups, *start._auxiliary]
    declared, known = model.declared, {g.token: g for g in results}
    named, found = {g.name: g for g in results}, []
    for group, name in zip(declared.groups, declared.names, strict=True):
        earlier = next((known[mine] for mine in tags(group) if mine in known), named.get(name))
        found.append(earlier and earlier.values)
    values: Values = []
    for batch, group, rows in zip(
        instance.players, model.groups, model.stacked(found), strict=True
    ):
        own, typed = batch.program.own, sum(variable.size for variable in group._variables)
        # The variables that the compiler adds differ between its forms of one group.
        is_known = not known.keys().isdisjoint(tags(group))
        is_other_form = rows is not None and rows.shape[1] != own
        if is_other_form and (typed <= rows.shape[1] < own or is_known):
            rows = np.pad(np.asarray(rows)[:, :typed], [(0, 0), (0, own - typed)])
        if rows is None or rows.shape != (len(batch), own):
            values.append(None)
        else:
            rows = rows if isinstance(rows, SparseRows) else np.nan_to_num(rows)
            values.append(batch.as_scaled(rows))
    return values


def _equal_shares(instance: Instance, start: Equilibrium) -> dict[int, Array]:
    """Strategies that make the start's aggregates, for the groups that add theirs to one."""
    declared, found = instance.model.declared, {}
    for symbol in declared.stack.aggregates:
        named = [a for a in start._aggregates if a.name == declared.describe(symbol)]
        earlier = [a for a in start._aggregates if has_tag(symbol, a.id)] or named
        if earlier and earlier[0].value.shape == symbol.shape:
            each = earlier[0].value / (declared.stack.share(symbol) * declared.stack.counts[symbol])
            for position, group in enumerate(declared.groups):
                if group._view.terms.get(symbol) is group.strategy:
                    found[position] = each.reshape(1, -1)
    return found


def _from_strategies(instance: Instance, strategies: Mapping[int, Any], values: Values) -> Values:
    """The `values`, and where those are None, variables near the declared groups' strategies."""
    by_batch: dict[int, list[tuple[slice, Any]]] = {}
    for position, rows in strategies.items():
        k, agents = instance.model.place_of(position)
        if values[k] is None:
            by_batch.setdefault(k, []).append((agents, rows))
    return [
        _near(instance.batches[k], by_batch[k]) if k in by_batch else known
        for k, known in enumerate(values)
    ]


def _near(batch: BatchData, strategies: list[tuple[slice, Any]]) -> Array:
    """Variables that give these strategies, by the least change from the first guess."""
    agents = AgentBatch(batch)
    y = first_guess(agents, 1.0)
    guessed, missed = agents.strategies(y), np.zeros((len(batch), batch.program.strategy.size))
    for who, rows in strategies:
        missed[who] = np.asarray(rows) - guessed[who]
    matrix = agents.strategy_matrix
    squares = Matrices(matrix.pattern, matrix.values**2).row_norms()
    uses = np.bincount(matrix.pattern.cols, minlength=y.shape[1]).clip(1)
    y = y + matrix.T.times(missed / np.where(squares > 0, squares, np.inf)) / uses
    return spread(y[:, : batch.program.own], len(batch))


def _multipliers(instance: Instance, start: Equilibrium) -> Array:
    coupling = instance.model.coupling
    duals = start._duals.copy() if start._duals.size == coupling.size else np.zeros(coupling.size)
    for link in coupling.links:
        for paid in start._constraints:
            if has_tag(link.constraint, paid.id) and paid.multiplier.size == link.excess.size:
                duals[link.rows] = paid.multiplier.ravel()
    return np.asarray(np.nan_to_num(duals))
