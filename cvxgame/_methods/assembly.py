"""Assemble the fields of a result from the agents' final point."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxgame._agents.residual import Iterate
from cvxgame._agents.results import Prices, joined
from cvxgame._base.arrays import Array, rows_of
from cvxgame._base.sparse_rows import SparseRows
from cvxgame._compile.graph import Scope
from cvxgame._compile.merging import Merging
from cvxgame._compile.model import Instance, Model
from cvxgame._compile.program import Slot
from cvxgame._methods.multipliers import OwnMultipliers
from cvxgame._methods.run import Run
from cvxgame._model.describe import has_name
from cvxgame._model.groups import Group, Population
from cvxgame._model.identity import tag
from cvxgame._model.symbols import Constraint, Expression
from cvxgame._result.multipliers import Deferred, OwnMultiplier
from cvxgame._result.records import (
    AggregateResult,
    ConstraintResult,
    GroupResult,
    Place,
)


@dataclass(frozen=True, eq=False)
class Gathered:
    fields: dict[str, Any]  # of an `Equilibrium`: those that describe the point
    values: list[Any]  # the modeler's variables of each batch, scaled
    undefined_cost: str | None  # the words for a cost whose domain the point has left


def gather(run: Run, iterate: Iterate) -> Gathered:
    instance, model = run.instance, run.instance.model
    scope, aggregates = Scope(instance.batches[-1].shared), []
    stacked = iterate.aggregate * instance.aggregate_unit
    prices: dict[Expression, Array] = {}  # of a unit of each
    for symbol in model.stack.aggregates:
        rows, alone = model.coupling.aggregate_rows(symbol, scope)
        prices[symbol], limits = rows.T @ iterate.duals, _limits(instance, rows, alone)
        value = stacked[model.stack.entries[symbol]].reshape(symbol.shape)
        name = model.declared.describe(symbol)
        aggregates.append(
            AggregateResult(tag(symbol), name, value, limits.reshape(2, *value.shape))
        )
    members = [*model.groups, *filter(None, [model.coupling.agent])]
    direct = [_direct_tolls(group, prices) for group in members]
    charged = Prices(instance.coupling_matrix.T @ iterate.duals, direct)
    parts = run.results(iterate, charged)
    parts.sort(key=lambda part: (part.group, part.span.start))
    groups, held = [], []
    for batch in instance.batches:
        values, *others = joined([p for p in parts if p.group == batch.group])
        held.append(values)
        if batch.group < len(model.groups):
            groups.append(_group(model, batch.group, values, *others))
    scaled = [batch.as_scaled(rows) for batch, rows in zip(instance.batches, held, strict=True)]
    own = OwnMultipliers(instance, scaled, iterate.aggregate, charged.shared, parts)
    declared = enumerate(_as_declared(model.merging, groups))
    results = [_with_multipliers(model, k, group, own) for k, group in declared]
    typed = sum(not group._is_auxiliary for group in model.declared.groups)
    fields = {
        "aggregate": aggregates[0].value if len(aggregates) == 1 else None,
        "_groups": tuple(results[:typed]),
        "_auxiliary": tuple(results[typed:]),
        "_constraints": _constraints(instance, iterate, own),
        "_duals": iterate.duals.copy(),
        "_aggregates": tuple(aggregates),
    }
    undefined = next(filter(None, (part.undefined_cost for part in parts)), None)
    return Gathered(fields, scaled, undefined)


def no_point(model: Model) -> dict[str, Any]:
    """A result's fields with NaN for every number, for a run that ended before it had a start."""

    def unknown(*shape: int) -> Array:
        return np.broadcast_to(np.nan, shape)

    groups, coupling = [], model.coupling
    for k, (group, program) in enumerate(zip(model.groups, model.programs, strict=False)):
        y, x = (unknown(group.size, size) for size in (program.own, group.strategy.size))
        groups.append(_group(model, k, y, x, x[:1], unknown(group.size), None))
    aggregates = tuple(
        AggregateResult(tag(s), model.declared.describe(s), unknown(*s.shape), None)
        for s in model.stack.aggregates
    )
    constraints = zip(coupling.constraints, coupling.names, coupling.texts, strict=True)
    return {
        "aggregate": aggregates[0].value if len(aggregates) == 1 else None,
        "_groups": _as_declared(model.merging, groups),
        "_constraints": tuple(
            ConstraintResult(tag(c), name, text.split("`")[-2], unknown(*c.shape), None, None)
            for c, name, text in constraints
        ),
        "_duals": unknown(coupling.size),
        "_aggregates": aggregates,
    }


def shaped_aggregate(instance: Instance, iterate: Iterate) -> Array | None:
    """The aggregate for a round's record: in its own shape, or flat if there are several."""
    if not (symbols := instance.model.stack.aggregates):
        return None
    values = (iterate.aggregate * instance.aggregate_unit)[: sum(s.size for s in symbols)]
    return np.asarray(values).reshape(symbols[0].shape if len(symbols) == 1 else -1)


def _direct_tolls(group: Group, prices: Mapping[Expression, Array]) -> Array:
    view, found = group._view, np.zeros(group.strategy.size)
    for symbol, term in view.terms.items():
        if term is group.strategy and symbol in prices:
            found += view.shares[symbol] * prices[symbol]
    return found


def _group(
    model: Model,
    position: int,
    values: Array | SparseRows,
    strategies: Array | SparseRows,
    tolls: Array | SparseRows,
    costs: Array,
    payments: Array | None,
) -> GroupResult:
    program, states = model.programs[position], model.declaration.shared_states
    # A shared state has one value, which its first owner reports.
    others = {tag(v) for v, owners in states.items() if owners[0] is not model.groups[position]}
    return GroupResult(
        program.name,
        tag(model.groups[position]),
        program.is_population,
        program.strategy_shape,
        tuple(_place(slot, slot.tag in others) for slot in program.slots),
        values,
        strategies,
        tolls,
        costs,
        () if program.is_merged else program.labels,
        payments=payments,
    )


def _place(slot: Slot, is_hidden: bool) -> Place:
    identity, name = (None, None) if is_hidden else (slot.tag, slot.name)
    return Place(identity, name, slot.shape, slot.entries.start)


def _as_declared(merging: Merging | None, groups: Sequence[GroupResult]) -> tuple[GroupResult, ...]:
    if merging is None:
        return tuple(groups)
    declared, found = merging.declared, {}
    for position, (k, mine) in merging.places.items():
        group, merged = declared.groups[position], groups[k]
        if len(merging.members[k]) == 1:
            found[position] = merged
            continue
        places = tuple(
            replace(place, id=tag(v), name=v.name() if has_name(v) else None)
            for place, v in zip(merged.places, group._variables, strict=False)
        )
        arrays: list[Any] = [merged.values, merged.strategies, merged.tolls, merged.costs]
        y, x, tolls, costs = (rows_of(rows, mine) for rows in arrays)
        if group.size == 1:
            y, x, tolls = map(np.asarray, (y, x, tolls))
        kind = (declared.names[position], tag(group), isinstance(group, Population))
        paid = None if merged.payments is None else merged.payments[mine]
        found[position] = GroupResult(
            *kind, merged.shape, places, y, x, tolls, costs, group._labels, payments=paid
        )
    return tuple(found[position] for position in sorted(found))


def _with_multipliers(
    model: Model, position: int, found: GroupResult, own: OwnMultipliers
) -> GroupResult:
    """`position` is that of the declared group."""
    group = model.declared.groups[position]

    def restored() -> tuple[OwnMultiplier, ...]:
        batch, agents = model.place_of(position)
        pairs = zip(group._declared.constraints, own.of(batch), strict=False)
        return tuple(
            OwnMultiplier(model.declared.describe(c), tuple(rows[agents] for rows in parts))
            for c, parts in pairs
        )

    multipliers = Deferred(
        restored, lambda: own.is_quick(model.place_of(position)[0]), own.solutions
    )
    ids = tuple(map(tag, group._declared.constraints))
    return replace(found, constraint_ids=ids, multipliers=multipliers)


def _constraints(
    instance: Instance, iterate: Iterate, own: OwnMultipliers
) -> tuple[ConstraintResult, ...]:
    coupling, levels = instance.model.coupling, iterate.total[instance.aggregate_size :]
    found: dict[Constraint, tuple[Array, Array | None, Array | None]] = {}
    for link in coupling.links:
        multiplier, level, limit = (
            rows[link.rows].reshape(link.excess.shape).copy()
            for rows in (iterate.duals + 0.0, levels, instance.bound)
        )
        # A constraint that is listed twice is paid for twice.
        earlier = found[link.constraint][0] if link.constraint in found else 0.0
        found[link.constraint] = (np.asarray(multiplier + earlier), level, limit)
    if coupling.curved:
        # These are the coupling agent's own. A second-order cone's is that of its first argument.
        for constraint, parts in zip(coupling.curved, own.of(len(instance.players)), strict=True):
            is_triple = len(parts) == len(constraint.args) > 2
            multiplier = np.concatenate(parts) if is_triple else parts[0][0, ...]
            found[constraint] = (multiplier, None, None)
    return tuple(
        ConstraintResult(tag(c), name, text.split("`")[-2], *found[c])
        for c, name, text in zip(coupling.constraints, coupling.names, coupling.texts, strict=True)
    )


def _limits(instance: Instance, rows: Any, alone: Array) -> Array:
    """The least and the most that rows on a single entry allow the aggregate."""
    limits = np.repeat([[-np.inf], [np.inf]], rows.shape[1], axis=1)
    rows = rows.copy()
    rows.eliminate_zeros()
    single = np.flatnonzero(alone & (np.diff(rows.indptr) == 1))
    slopes, entries = rows.data[rows.indptr[single]], rows.indices[rows.indptr[single]]
    values, equal = instance.bound[single] / slopes, instance.is_equality[single]
    np.maximum.at(limits[0], entries, np.where((slopes < 0) | equal, values, -np.inf))
    np.minimum.at(limits[1], entries, np.where((slopes > 0) | equal, values, np.inf))
    return limits
