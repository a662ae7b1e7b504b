"""What a solve returns."""

from __future__ import annotations

import numbers
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, Protocol

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array
from cvxgame._base.errors import SHOWN, NotInResult
from cvxgame._base.sparse_rows import SparseRows
from cvxgame._model.data import listed
from cvxgame._model.describe import has_name
from cvxgame._model.groups import Group
from cvxgame._model.identity import has_tag, tags, this_process
from cvxgame._model.symbols import Aggregate, Expression, Multiplier, Shared
from cvxgame._result import display, storage, tables
from cvxgame._result.axes import Axis, axes_of, placed
from cvxgame._result.consistency import is_consistent
from cvxgame._result.display import brief
from cvxgame._result.history import Frozen, History
from cvxgame._result.multipliers import Deferred, OwnMultiplier, own_multipliers
from cvxgame._result.records import AggregateResult, ConstraintResult, GroupResult, Place, dense

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class _Source(Protocol):
    """The game that gave a result, which evaluates expressions for it."""

    game: Any

    def data(self, group: Group) -> Any: ...

    def read(self, eq: Equilibrium, expression: Expression) -> tuple[Array, int | None]: ...


@dataclass(frozen=True, eq=False, repr=False)
class Equilibrium(Frozen):
    """The result of a solve, which is an equilibrium only if `converged` is true.

    Index a result to read its values. `eq[group]` gives a group's strategies, `eq[variable]` any
    variable's values, and `eq[symbol]` an `Average` or a `Total`. The name of any of these also
    works, and `eq[expression]` evaluates any CVXPY expression. `key in eq` tests whether a key is
    known.

    A population's arrays have a leading axis of agents. A result is immutable, and can be pickled.

    Attributes
    ----------
    concept
        `"nash"`, `"wardrop"` or `"social"`.
    method
        The method that gave the result.
    converged
        Whether the residual reached the tolerance, and the point passed verification.
    status
        Why the run ended, as text for a reader. In code, test `converged`.
    residual
        An estimate of the relative error. `Round` describes its parts.
    aggregate
        The value of the game's `Average` or `Total`, or None unless it has just one.
    seconds
        The time that the solve took.
    history
        A tuple with a `Round` for each iteration. `history.to_frame()` gives a DataFrame.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import cvxgame as cg
    >>> x, total = cp.Variable(nonneg=True, name="output"), cg.Total()
    >>> firms = cg.Population(x, (total - 12) * x, size=2)
    >>> eq = cg.Game([firms]).solve("nash")
    >>> eq[firms].round(2).tolist(), float(eq[12 - total].round(2)), "output" in eq
    ([4.0, 4.0], 4.0, True)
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
    _axes: tuple[Axis, ...] = ()
    _source: _Source | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the groups, in the game's order. Unnamed groups are told apart here."""
        return tuple(group.name for group in self._groups)

    @property
    def aggregates(self) -> dict[str, Array]:
        """A dict with the value of each `Average` and `Total`, by name."""
        return {found.name: found.value for found in self._aggregates}

    @property
    def iterations(self) -> int:
        """The number of rounds that the solve took."""
        return len(self.history)

    @property
    def primal_updates(self) -> int:
        """The number of passes over the agents, in each of which every agent solved a problem."""
        return self.history[-1].primal_updates if self.history else 0

    @property
    def dual_updates(self) -> int:
        """The number of times that the coupling multipliers were updated."""
        return self.history[-1].dual_updates if self.history else 0

    @property
    def multipliers(self) -> tuple[Array, ...]:
        """The multiplier of each coupling constraint, in the order of the coupling."""
        return tuple(constraint.multiplier for constraint in self._constraints)

    @property
    def total_cost(self) -> float:
        """The sum of all agents' costs, without tolls and without the game's externality."""
        return float(sum(group.costs.sum() for group in self._groups))

    def __getitem__(self, key: Any) -> Array:
        return self._read(key)[0]

    def _read(self, key: Any) -> tuple[Array, GroupResult | None]:
        """The value, and the population whose agents lie along its first axis."""
        if isinstance(key, Group) or (isinstance(key, str) and key in self.names):
            group = self._group(key)
            return group.shaped(group.strategies, group.shape), group.if_population
        is_expression = isinstance(key, cp.Expression)
        if isinstance(key, Aggregate):
            return self._aggregate(key).value, None
        if isinstance(key, Multiplier) and self._source is None:
            return self.multiplier(key.constraint), None
        if is_expression and (isinstance(key, Shared) or not isinstance(key, cp.Variable)):
            return self._evaluated(key)
        places = [(group, place) for group in self._groups for place in group.places]
        found = [at for at in places if is_expression and has_tag(key, at[1].id)]
        name = key.name() if is_expression and self._knows_names_only else key
        found = found or [at for at in places if isinstance(name, str) and name == at[1].name]
        if not found and isinstance(key, str) and key in self.aggregates:
            return self.aggregates[key], None
        if not found and isinstance(key, str) and any(key == c.name for c in self._constraints):
            return self.multiplier(key), None
        if len(found) != 1:
            raise NotInResult(
                f"{key!r} is not one group or variable of this result, whose groups are "
                f"{listed(np.array(self.names))}. Index it by a group, a variable, an aggregate or "
                "the name of one, or by a coupling constraint's name for its multiplier. Once "
                "loaded, it knows names only."
            )
        group, place = found[0]
        return group.shaped(dense(group.values)[:, place.entries], place.shape), group.if_population

    def _evaluated(self, expression: Expression) -> tuple[Array, GroupResult | None]:
        if self._source is None:
            raise NotInResult(
                "This result was loaded or unpickled, so it does not have the game that gives an "
                "expression its meaning. Use `game.value(eq, expression)`."
            )
        value, position = self._source.read(self, expression)
        return value, None if position is None else self._groups[position]

    def __contains__(self, key: Any) -> bool:
        try:
            self[key]
        except NotInResult:
            return False
        return True

    def multiplier(self, constraint: Any, group: Group | str | None = None) -> Any:
        """Return the Lagrange multiplier of a coupling constraint, or of an agent's own.

        It is the price per unit of `lhs - rhs`, or of `rhs - lhs` for `>=`.

        Parameters
        ----------
        constraint
            The constraint itself, its name or text, or its position. A position is in the coupling,
            unless `group` is given.
        group
            The group whose own constraint it is, or its name. It is needed for a constraint that
            several groups list, and for an own constraint in a loaded result.

        Returns
        -------
        numpy.ndarray
            The multiplier. For an own constraint it is the `dual_value` that CVXPY would give in
            that agent's problem, with a leading axis of agents for a population. As in CVXPY, an
            own constraint that is a second-order, exponential or power cone gives a list with an
            array for each argument.

        Raises
        ------
        ModelError
            If the result has no such constraint. The error is also a `KeyError`.

        Examples
        --------
        >>> from cvxgame.models import markets
        >>> eq = markets.river_basin().solve("nash")
        >>> float(eq.multiplier("station 1").round(3))
        0.574
        """
        if self._is_coupling(constraint, group):
            return self._constraints[self._position(constraint)].multiplier
        owner, position = self._own_position(constraint, group)
        parts = own_multipliers(owner.name, owner.multipliers)[position].parts
        found = [rows if owner.is_population else rows[0, ...] for rows in parts]
        return found[0] if len(found) == 1 else found

    def _is_coupling(self, constraint: Any, group: Group | str | None) -> bool:
        is_listed = _is_rule(constraint) and any(
            has_tag(constraint, c.id) for c in self._constraints
        )
        return group is None and (is_listed or not _is_rule(constraint))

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
        r"""Return the extra price per unit of strategy that the coupling constraints impose.

        For the coupling :math:`\sum_i A_i x_i \le b` with the multiplier :math:`\lambda`, the toll
        of agent :math:`i` is :math:`A_i^\top \lambda`.

        Parameters
        ----------
        group
            A group of the game, or its name.

        Returns
        -------
        numpy.ndarray
            The tolls, shaped like `eq[group]`.

        Examples
        --------
        >>> from cvxgame.models import markets
        >>> eq = markets.river_basin().solve("nash")
        >>> eq.toll("firms").round(2).tolist()
        [1.87, 0.72, 2.37]
        """
        found = self._group(group)
        return found.shaped(found.tolls, found.shape)

    def costs(self, group: Group | str) -> Array:
        """Return each agent's cost, without tolls.

        Parameters
        ----------
        group
            A group of the game, or its name.

        Returns
        -------
        numpy.ndarray
            One number for an `Agent`, or one for each agent of a population.

        Examples
        --------
        >>> from cvxgame.models import markets
        >>> eq = markets.river_basin().solve("nash")
        >>> eq.costs("firms").round(1).tolist()
        [-48.4, -26.9, -6.6]
        """
        found = self._group(group)
        return found.shaped(found.costs, ())

    def payments(self, group: Group | str) -> Array:
        """Return what each agent pays, at the multipliers, for its own terms in the coupling.

        An agent whose terms relieve a constraint is paid, and its entry is negative. An agent with
        the `weight` :math:`r` pays :math:`1/r` of each multiplier.

        Parameters
        ----------
        group
            A group of the game, or its name.

        Returns
        -------
        numpy.ndarray
            One number for an `Agent`, or one for each agent of a population.

        Examples
        --------
        >>> from cvxgame.models import markets
        >>> eq = markets.river_basin().solve("nash")
        >>> eq.payments("firms").round(1).tolist()
        [39.5, 11.5, 6.5]
        """
        if (found := self._group(group)).payments is None:
            raise NotInResult(
                "This result has no payments, as an earlier release saved it or it ended before it "
                "had a point. Solve the game again, with `start=` this result."
            )
        return found.shaped(found.payments, ())

    def to_sparse(self, group: Group | str) -> sp.csr_array:
        """Return a group's strategies as a SciPy sparse array, without making them dense first.

        Parameters
        ----------
        group
            A group of the game, or its name.

        Returns
        -------
        scipy.sparse.csr_array
            A row for each agent, with its flattened strategy.

        Examples
        --------
        >>> from cvxgame.models import markets
        >>> eq = markets.river_basin().solve("nash")
        >>> eq.to_sparse("firms").shape
        (3, 1)
        """
        rows = self._group(group).strategies
        return sp.csr_array(rows.matrix if isinstance(rows, SparseRows) else rows, copy=True)

    def to_frame(self, group: Any = None, columns: Any = None, *, dims: Any = None) -> pd.DataFrame:
        """Return a table with a row for each agent, and a column for each entry.

        Parameters
        ----------
        group
            Any key by which the result can be indexed. A group gives its strategies and a column
            `"cost"`. A value that does not differ by agent gives one row, or a row for each entry
            of its first axis if it is a matrix that `coords` label. By default the table has all
            groups.
        columns
            A label for each entry, such as a time stamp. By default the game's `coords` give them.
        dims
            The names of the value's axes in the game's `coords`, as in `["bus", "time"]`. They are
            needed for an expression whose axes cannot be told apart by their lengths.

        Returns
        -------
        pandas.DataFrame
            The table.

        Examples
        --------
        >>> from cvxgame.models import markets
        >>> eq = markets.river_basin().solve("nash")
        >>> print(eq.to_frame("firms").round(1))  # doctest: +NORMALIZE_WHITESPACE
                  x  cost
        agent
        0      21.1 -48.4
        1      16.0 -26.9
        2       2.7  -6.6
        """
        import pandas as pd

        if group is None:
            frames = {name: self.to_frame(name, columns, dims=dims) for name in self.names}
            return pd.concat(frames, names=["group"])
        if isinstance(group, Group) or (isinstance(group, str) and group in self.names):
            found = self._group(group)
            name = found.strategy_name
            axes = self._axes if dims is None else placed(self._axes, name, found.shape, dims)
            return tables.group_frame(found, columns, axes_of(found.shape, axes, name))
        name = group.name() if isinstance(group, cp.Variable) and has_name(group) else "value"
        name = part = group if isinstance(group, str) else name
        value, population = self._read(group)
        if isinstance(group, Multiplier):
            part = self._constraints[self._position(group.constraint)].name or name
        shape = value.shape[population is not None :]
        axes = self._axes if dims is None else placed(self._axes, part, shape, dims)
        return tables.value_frame(value, population, name, columns, axes_of(shape, axes, part))

    def to_xarray(self, **coords: Any) -> xr.Dataset:
        """Return a Dataset of the named variables, the aggregates and the coupling multipliers.

        A population's axis has its name and its labels. A sparse variable is made dense only where
        it is read.

        Parameters
        ----------
        **coords
            Each keyword names and labels the axes of its length, as `time=stamps` does. They take
            the place of the game's own `coords`.

        Returns
        -------
        xarray.Dataset
            The values, with `concept` and `status` as attributes.

        Raises
        ------
        ModelError
            If labels fit no axis, or it is not clear which axis they are for.
        GameError
            If xarray is not installed. The error is also an `ImportError`.

        Examples
        --------
        >>> from cvxgame.models import markets
        >>> eq = markets.river_basin().solve("nash")
        >>> eq.to_xarray()["output"].dims
        ('firms',)
        """
        from cvxgame._result.dataset import to_dataset

        found = to_dataset(self._groups, self._aggregates, self._constraints, self._axes, coords)
        return found.assign_attrs(concept=self.concept, status=self.status)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a file that `cvxgame.load` reads.

        The file is a versioned NumPy `.npz` archive with no pickle in it. It holds the result and
        not the game, and appears only when it is complete.

        Parameters
        ----------
        path
            The file to write or replace. No suffix is added.

        Examples
        --------
        >>> import cvxgame as cg
        >>> from cvxgame.models import markets
        >>> markets.river_basin().solve("nash").save("result.npz")
        >>> cg.load("result.npz").converged
        True
        """
        kept = {item.name: getattr(self, item.name) for item in fields(self)}
        aggregates, _ = kept.pop("_aggregates"), kept.pop("_settings")
        auxiliary, _ = kept.pop("_auxiliary"), kept.pop("_source")
        kept["_aggregate_limits"] = aggregates[0].limits if len(aggregates) == 1 else None
        storage.write(path, kept, aggregates, auxiliary)

    def __repr__(self) -> str:
        lines = [self._headline, *(f"  {name:<11} {text}" for name, text in self._figures)]
        if self.aggregate is not None:
            lines.append(f"  aggregate   {brief(self.aggregate)}")
        else:
            lines += [f"  {a.name:<11} {brief(a.value)}" for a in self._aggregates[:SHOWN]]
        for constraint in self._constraints[:SHOWN]:
            label = constraint.name or constraint.text
            lines.append(f"  multiplier of {label}: {brief(constraint.multiplier)}")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        tables = display.result_tables(self._groups, self._aggregates, self._constraints)
        return display.panel(
            self._headline, display.table(self._figures), *tables, ok=self.converged
        )

    @property
    def _headline(self) -> str:
        what = {"nash": "Nash equilibrium", "wardrop": "Wardrop equilibrium"}
        agents = sum(len(group.values) for group in self._groups)
        verdict = "converged" if self.converged else f"NOT converged ({self.status})"
        kind = what.get(self.concept, "Social optimum")
        return f"{kind} of {agents:,} agent{'s' * (agents > 1)}: {verdict}"

    @property
    def _figures(self) -> list[tuple[str, str]]:
        return [
            ("method", f"{self.method}, {self.iterations:,} rounds, {self.seconds:.3g} s"),
            ("residual", f"{self.residual:.1e}"),
            ("total cost", f"{self.total_cost:.6g}"),
        ]

    def _setting(self, owner: Any) -> Any:
        """A parameter's value in the solve, or how often a group had been updated; else None."""
        return next((self._settings[mine] for mine in tags(owner) if mine in self._settings), None)

    def __getstate__(self) -> dict[str, Any]:
        return {"_origin": this_process(), **vars(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(
            {"_origin": None, **_with_aggregates(state), "history": History(state["history"])}
        )

    @property
    def _knows_names_only(self) -> bool:
        """Whether keys are matched by name, as for a result from a file or another process."""
        is_foreign = vars(self).get("_origin", this_process()) != this_process()
        return bool(is_foreign or self._groups[0].token is None)

    @property
    def _auxiliary_names(self) -> list[str]:
        return [group.name for group in self._auxiliary]

    @property
    def _solutions(self) -> Mapping[Any, Any]:
        """The solutions of the reduced programs that the solve kept. A loaded result has none."""
        held = self._groups[0].multipliers
        return held.solutions if isinstance(held, Deferred) else {}

    def _aggregate(self, key: Expression | str) -> AggregateResult:
        known = self._aggregates
        if isinstance(key, Aggregate):
            found = [a for a in known if has_tag(key, a.id)]
            # The symbol of a game that was declared anew stands for the one aggregate, if they fit.
            if not found and len(known) == 1 and known[0].value.size == key.size:
                found = [a for a in known if self._knows_names_only or a.name == key.name()]
            if found:
                return found[0]
        # Those without a name of their own are numbered by the game, which a symbol cannot know.
        is_named = isinstance(key, Aggregate) and key._is_named and self._knows_names_only
        name = key.name() if is_named else key  # type: ignore[union-attr]
        if found := [a for a in known if isinstance(name, str) and a.name == name]:
            return found[0]
        raise NotInResult(
            f"{key!r} is not an aggregate of this result, which has "
            f"{', '.join(self.aggregates) or 'none'}. Once loaded, it knows names only. For a new "
            "aggregate, give a group `adds=`, or index the result by `group.sum(...)`."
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
    """Read a result that `Equilibrium.save` wrote.

    Parameters
    ----------
    path
        The file to read.

    Returns
    -------
    Equilibrium
        The result without its game. Index it by the names of groups, variables and constraints, and
        evaluate an expression with `Game.value`.

    Raises
    ------
    ModelError
        If the file is damaged, has a later format version, or would expand by over 250 MB.

    Examples
    --------
    >>> import cvxgame as cg
    >>> from cvxgame.models import markets
    >>> markets.river_basin().solve("nash").save("result.npz")
    >>> cg.load("result.npz")["firms"].round(1).tolist()
    [21.1, 16.0, 2.7]
    """
    kinds = (Place, GroupResult, AggregateResult, ConstraintResult, OwnMultiplier, Axis)
    found = storage.read(path, {kind.__name__: kind for kind in kinds})
    try:
        if is_consistent(found := _with_aggregates(found)):
            return Equilibrium(**found)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise storage.damaged(path) from error
    raise storage.damaged(path)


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
    """Fill in the fields that a file of format 1 lacks, such as the record of its aggregate."""
    found = {"_settings": {}, "_auxiliary": (), **saved}
    limits = found.pop("_aggregate_limits", None)
    if not found.get("_aggregates") and found["aggregate"] is not None:
        found["_aggregates"] = (AggregateResult(None, "aggregate", found["aggregate"], limits),)
    return found
