"""What a solve returns."""

from __future__ import annotations

import numbers
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import LAST_DIGITS, Array, finite, largest, spread
from cvxgame._base.errors import SHOWN, NotInResult
from cvxgame._base.sparse_rows import SparseRows
from cvxgame._model.data import listed
from cvxgame._model.groups import Group
from cvxgame._model.identity import has_tag, this_process
from cvxgame._model.symbols import Aggregate, Expression
from cvxgame._result import storage
from cvxgame._result.history import Frozen, History
from cvxgame._result.multipliers import Deferred, OwnMultiplier, own_multipliers

if TYPE_CHECKING:
    import pandas as pd

_made: WeakKeyDictionary[SparseRows, Array] = WeakKeyDictionary()


@dataclass(frozen=True)
class Place:
    """Where one of the modeler's variables lies in a group's `values`."""

    id: str | None  # the variable's tag
    name: str | None
    shape: tuple[int, ...]
    first: int


@dataclass(frozen=True, eq=False)
class GroupResult(Frozen):
    """Arrays have one flat row for each agent; `tolls` has one row if all pay the same."""

    name: str
    token: str | None
    is_population: bool
    shape: tuple[int, ...]
    places: tuple[Place, ...]
    values: Array | SparseRows
    strategies: Array | SparseRows
    tolls: Array | SparseRows
    costs: Array
    labels: tuple[str | int, ...] = ()
    constraint_ids: tuple[str, ...] = ()  # the tags of the group's own constraints
    multipliers: Deferred | tuple[OwnMultiplier, ...] | None = None  # of those, if they are known

    def shaped(self, rows: Array | SparseRows, shape: tuple[int, ...]) -> Array:
        rows = spread(_dense(rows), len(self.values))
        return rows.reshape((len(rows), *shape) if self.is_population else shape)


@dataclass(frozen=True, eq=False)
class AggregateResult(Frozen):
    id: str | None  # the symbol's tag
    name: str
    value: Array
    limits: Array | None  # rows: the least and the most that the coupling allows each entry


@dataclass(frozen=True, eq=False)
class ConstraintResult(Frozen):
    """`level` and `limit` are the parts of `lhs - rhs` with and without variables, if affine."""

    id: str | None  # the constraint's tag
    name: str | None
    text: str
    multiplier: Array
    level: Array | None
    limit: Array | None


@dataclass(frozen=True, eq=False, repr=False)
class Equilibrium(Frozen):
    """The strategies, tolls and record of one solve. Trust it only if `converged` is true.

    Index it by a group, a variable or an aggregate, or by the name of one. A population's values
    have a leading axis of agents.
    """

    concept: str
    method: str
    converged: bool
    status: str
    residual: float
    aggregate: Array | None
    seconds: float
    history: History
    _groups: tuple[GroupResult, ...]
    _constraints: tuple[ConstraintResult, ...]
    _duals: Array  # of the coupling rows
    _aggregates: tuple[AggregateResult, ...] = ()
    _settings: Mapping[str, Any] = field(default_factory=dict)  # see `Declaration.settings`
    _auxiliary: tuple[GroupResult, ...] = ()  # the agents that the game has added

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(group.name for group in self._groups)

    @property
    def aggregates(self) -> dict[str, Array]:
        """Each Average and Total, by name. `aggregate` is None unless there is just one."""
        return {found.name: found.value for found in self._aggregates}

    @property
    def iterations(self) -> int:
        return len(self.history)

    @property
    def primal_updates(self) -> int:
        """How often every agent solved a problem."""
        return self.history[-1].primal_updates if self.history else 0

    @property
    def dual_updates(self) -> int:
        """How often the multipliers moved."""
        return self.history[-1].dual_updates if self.history else 0

    @property
    def multipliers(self) -> tuple[Array, ...]:
        """One for each coupling constraint, in their order."""
        return tuple(constraint.multiplier for constraint in self._constraints)

    @property
    def total_cost(self) -> float:
        return float(sum(group.costs.sum() for group in self._groups))

    def __getitem__(self, key: Any) -> Array:
        if isinstance(key, Aggregate):
            return self._aggregate(key).value
        if isinstance(key, Group) or (isinstance(key, str) and key in self.names):
            group = self._group(key)
            return group.shaped(group.strategies, group.shape)
        places = [(group, place) for group in self._groups for place in group.places]
        found = [at for at in places if isinstance(key, cp.Variable) and has_tag(key, at[1].id)]
        name = key.name() if isinstance(key, cp.Variable) and self._knows_names_only else key
        found = found or [at for at in places if isinstance(name, str) and name == at[1].name]
        if not found and isinstance(key, str) and key in self.aggregates:
            return self.aggregates[key]
        if len(found) != 1:
            raise NotInResult(
                f"{key!r} is not one group or variable of this result, whose groups are "
                f"{listed(np.array(self.names))}. Index it by a group, a variable, an aggregate or "
                "the name of one; once loaded, it knows names only."
            )
        group, place = found[0]
        size = int(np.prod(place.shape))
        return group.shaped(_dense(group.values)[:, place.first : place.first + size], place.shape)

    def __contains__(self, key: Any) -> bool:
        try:
            self[key]
        except NotInResult:
            return False
        return True

    def multiplier(self, constraint: Any, group: Group | str | None = None) -> Any:
        """The multiplier of a coupling constraint, or of an agent's own constraint.

        It is the price per unit of `lhs - rhs`, or of `rhs - lhs` for `>=`.

        Parameters
        ----------
        constraint
            The constraint itself, its name or text, or its position. A position is in the
            coupling, unless `group` is given.
        group
            The group whose own constraint it is. It is needed for a constraint that several
            groups list, and for an own constraint in a loaded result.

        Returns
        -------
        numpy.ndarray
            For an own constraint, the `dual_value` that CVXPY would give in that agent's problem,
            with a leading axis of agents for a population. As in CVXPY, an own constraint that is
            a second-order, exponential or power cone gives a list with an array for each argument.
        """
        is_shared = any(
            has_tag(constraint, c.id) for c in self._constraints if _is_rule(constraint)
        )
        if group is None and (is_shared or not _is_rule(constraint)):
            return self._constraints[self._position(constraint)].multiplier
        owner, position = self._own_position(constraint, group)
        parts = own_multipliers(owner.name, owner.multipliers)[position].parts
        found = [rows if owner.is_population else rows[0, ...] for rows in parts]
        return found[0] if len(found) == 1 else found

    def _own_position(self, constraint: Any, group: Group | str | None) -> tuple[GroupResult, int]:
        owners = self._groups if group is None else (self._group(group),)
        found = [
            (owner, matches[0])
            for owner in owners
            if (matches := _matches(owner, constraint, group))
        ]
        if len(found) > 1:
            raise NotInResult(
                f"That constraint is listed by {listed(np.array([o.name for o, _ in found]))}. "
                "Say whose multiplier you mean, as in `eq.multiplier(constraint, group)`."
            )
        if not found:
            whose = "" if group is None else f"the own constraints of {owners[0].name}"
            whose = (
                whose
                or f"this result's {len(self._constraints)} coupling constraints, nor a group's own"
            )
            raise NotInResult(
                f"That is not one of {whose}. Pass the very object that the game was given, or its "
                "name or position. Once loaded, a result needs the `group` of an own constraint."
            )
        return found[0]

    def _position(self, constraint: Any) -> int:
        for position, known in enumerate(self._constraints):
            if isinstance(constraint, cp.Constraint):
                matches = has_tag(constraint, known.id)
            elif isinstance(constraint, numbers.Integral):
                matches = int(constraint) == position
            else:
                matches = isinstance(constraint, str) and constraint in (known.name, known.text)
            if matches:
                return position
        raise NotInResult(
            f"That is not one of this result's {len(self._constraints)} coupling constraints. Pass "
            "the very object that the Game was given, or its name or position."
        )

    def toll(self, group: Group | str) -> Array:
        """What all coupling constraints add to the price of a unit of the group's strategy."""
        found = self._group(group)
        return found.shaped(found.tolls, found.shape)

    def costs(self, group: Group | str) -> Array:
        """Each agent's cost, without tolls."""
        found = self._group(group)
        return found.shaped(found.costs, ())

    def to_sparse(self, group: Group | str) -> sp.csr_array:
        """A group's strategies, with a flat row for each agent, and without making them dense."""
        rows = self._group(group).strategies
        return sp.csr_array(rows.matrix if isinstance(rows, SparseRows) else rows, copy=True)

    def to_frame(self, group: Group | str | None = None) -> pd.DataFrame:
        """One row for each agent, with its strategy and cost; by default of all groups."""
        import pandas as pd

        if group is None:
            return pd.concat({name: self.to_frame(name) for name in self.names}, names=["group"])
        found = self._group(group)
        entries = [",".join(map(str, entry)) for entry in np.ndindex(found.shape)]
        columns = [f"x[{entry}]" if entry else "x" for entry in entries]
        rows = np.c_[np.asarray(found.strategies), found.costs]
        frame = pd.DataFrame(rows, list(found.labels) or None, [*columns, "cost"])
        return frame.rename_axis("agent")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned NumPy archive, without pickle, that `cvxgame.load` reads."""
        kept = {item.name: getattr(self, item.name) for item in fields(self)}
        aggregates, _ = kept.pop("_aggregates"), kept.pop("_settings")
        auxiliary = kept.pop("_auxiliary")
        kept["_aggregate_limits"] = aggregates[0].limits if len(aggregates) == 1 else None
        storage.write(path, kept, aggregates, auxiliary)

    def __repr__(self) -> str:
        what = {"nash": "Nash equilibrium", "wardrop": "Wardrop equilibrium"}
        agents = sum(len(group.values) for group in self._groups)
        lines = [
            f"{what.get(self.concept, 'Social optimum')} of {agents:,} agent{'s' * (agents > 1)}: "
            + ("converged" if self.converged else f"NOT converged ({self.status})"),
            f"  method      {self.method}, {self.iterations:,} rounds, {self.seconds:.3g} s",
            f"  residual    {self.residual:.1e}",
            f"  total cost  {self.total_cost:.6g}",
        ]
        if self.aggregate is not None:
            lines.append(f"  aggregate   {brief(self.aggregate)}")
        else:
            lines += [f"  {a.name:<11} {brief(a.value)}" for a in self._aggregates[:SHOWN]]
        for constraint in self._constraints[:SHOWN]:
            label = constraint.name or constraint.text
            lines.append(f"  multiplier of {label}: {brief(constraint.multiplier)}")
        return "\n".join(lines)

    def __getstate__(self) -> dict[str, Any]:
        return {"_origin": this_process(), **vars(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(
            {"_origin": None, **_with_aggregates(state), "history": History(state["history"])}
        )

    @property
    def _knows_names_only(self) -> bool:
        """From a file or another process, it may meet a game that was declared anew."""
        is_foreign = vars(self).get("_origin", this_process()) != this_process()
        return bool(is_foreign or self._groups[0].token is None)

    @property
    def _auxiliary_names(self) -> list[str]:
        return [group.name for group in self._auxiliary]

    @property
    def _solutions(self) -> Mapping[Any, Any]:
        """What the solve kept of each program in the reduced form. A loaded result has nothing."""
        held = self._groups[0].multipliers
        return held.solutions if isinstance(held, Deferred) else {}

    def _aggregate(self, key: Expression | str) -> AggregateResult:
        known = self._aggregates
        if isinstance(key, Aggregate):
            found = known if len(known) == 1 else [a for a in known if has_tag(key, a.id)]
            if found:
                return found[0]
        # Those without a name of their own are numbered by the game, which a symbol cannot know.
        is_named = isinstance(key, Aggregate) and key._is_named and self._knows_names_only
        name = key.name() if is_named else key  # type: ignore[union-attr]
        if found := [a for a in known if isinstance(name, str) and a.name == name]:
            return found[0]
        raise NotInResult(
            f"{key!r} is not an aggregate of this result, which has "
            f"{', '.join(self.aggregates) or 'none'}. Once loaded, it knows names only."
        )

    def _group(self, key: Group | str) -> GroupResult:
        name = key.name if isinstance(key, Group) and self._knows_names_only else key
        tagged = [g for g in self._groups if isinstance(key, Group) and has_tag(key, g.token)]
        if found := tagged or [group for group in self._groups if group.name == name]:
            return found[0]
        raise NotInResult(
            f"{key!r} is not in this result, whose groups are {', '.join(self.names)}."
        )


def load(path: str | os.PathLike[str]) -> Equilibrium:
    """Read a result that `Equilibrium.save` wrote. Index it by groups' and variables' names."""
    kinds = (Place, GroupResult, AggregateResult, ConstraintResult, OwnMultiplier)
    found = storage.read(path, {kind.__name__: kind for kind in kinds})
    try:
        return Equilibrium(**_with_aggregates(found))
    except (AttributeError, LookupError, TypeError) as error:
        raise storage.damaged(path) from error


def _is_rule(key: Any) -> bool:
    return isinstance(key, cp.Constraint)


def _matches(owner: GroupResult, constraint: Any, group: Group | str | None) -> list[int]:
    """The positions among a group's own constraints that the key stands for."""
    if _is_rule(constraint):
        if owner.token is None and isinstance(group, Group):  # a loaded result has no tags
            return [k for k, own in enumerate(group.constraints) if own is constraint]
        return [k for k, known in enumerate(owner.constraint_ids) if has_tag(constraint, known)]
    known = enumerate(own_multipliers(owner.name, owner.multipliers))
    if isinstance(constraint, numbers.Integral):
        return [k for k, _ in known if k == int(constraint)]
    return [k for k, own in known if isinstance(constraint, str) and constraint == own.text]


def _with_aggregates(saved: dict[str, Any]) -> dict[str, Any]:
    """Format 1 need have no record of its one aggregate, and keeps the limits apart."""
    found = {"_settings": {}, "_auxiliary": (), **saved}
    limits = found.pop("_aggregate_limits", None)
    if not found.get("_aggregates") and found["aggregate"] is not None:
        found["_aggregates"] = (AggregateResult(None, "aggregate", found["aggregate"], limits),)
    return found


def _dense(rows: Array | SparseRows) -> Array:
    """Made once, as a loop over the agents may ask for it again and again."""
    if isinstance(rows, SparseRows) and rows not in _made:
        _made[rows] = np.asarray(rows)
    return _made[rows] if isinstance(rows, SparseRows) else rows


def brief(values: Array) -> str:
    values = np.where(np.abs(values) < LAST_DIGITS * largest(finite(values)), 0.0, values)
    flat = [f"{value + 0.0:.4g}" for value in np.ravel(values)[:SHOWN]]
    if values.size > SHOWN:
        return f"{values.size:,} entries from {values.min() + 0.0:.4g} to {values.max():.4g}"
    return flat[0] if values.ndim == 0 else f"[{', '.join(flat)}]"
