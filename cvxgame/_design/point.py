"""A result as a point of its game: checked, at its own parameters, and in the compiled units."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgame._base.arrays import Array, spread
from cvxgame._base.errors import ModelError
from cvxgame._compile.batch import AgentBatch
from cvxgame._compile.model import Instance, Model
from cvxgame._compile.variants import of_result
from cvxgame._methods.multipliers import row_multipliers
from cvxgame._model import internals
from cvxgame._model.declaration import Declaration
from cvxgame._model.groups import Group
from cvxgame._model.identity import has_tag
from cvxgame._model.symbols import Expression
from cvxgame._result.equilibrium import Equilibrium
from cvxgame._solvers.states import with_states


def foreign(fault: str) -> ModelError:
    return ModelError(f"This result is not of this game: {fault}. Pass one from its `solve`.")


def check_result(game: Declaration, eq: Any, needs_present_data: bool = True) -> None:
    if not isinstance(eq, Equilibrium):
        raise ModelError(f"Give a result of `game.solve`, not {type(eq).__name__}.")
    if not eq.converged:
        raise ModelError(
            f"This result has not converged ({eq.status}), so it is no equilibrium. Solve again, "
            "with more time or rounds."
        )
    groups = list(zip(game.groups, eq._groups, strict=False))
    constraints = list(zip(game.coupling, eq._constraints, strict=False))
    if list(eq.names) != game.names or not all(
        (eq._knows_names_only or has_tag(group, found.token))
        and len(found.values) == group.size
        and found.values.shape[1] >= sum(variable.size for variable in group._variables)
        for group, found in groups
    ):
        raise foreign("its groups differ")
    if len(eq.multipliers) != len(game.coupling) or not (
        eq._knows_names_only or all(has_tag(c, found.id) for c, found in constraints)
    ):
        raise foreign("its coupling differs")
    if not needs_present_data and eq._source is not None and eq._source.game is game:
        return
    for group, name in zip(game.groups, game.names, strict=True):
        if eq._setting(group) not in (None, group._declared._updates):
            raise foreign(f"the data or the problem of {name} have been updated since")


def check_parameter(game: Declaration, parameter: Any) -> None:
    """Raise ModelError unless the parameter is the game's, with one value for all agents."""
    if not isinstance(parameter, cp.Parameter):
        raise ModelError(f"Give a `cp.Parameter` of this game, not {type(parameter).__name__}.")
    if parameter in set(game.parameters):
        return
    name = game.describe(parameter)
    if any(parameter in group._data for group in game.groups):
        raise ModelError(
            f"`{name}` is data, with a row for each agent. `game.gradient` has those gradients; "
            "here, give a parameter that has one value for the whole game."
        )
    raise ModelError(
        f"This game does not use the parameter `{name}`. Put it in a cost or a constraint."
    )


@contextmanager
def at_values(values: Mapping[Expression, Any]) -> Iterator[None]:
    """The parameters get these values, and afterwards their own again, whatever happens."""
    earlier = {parameter: internals.stored_value(parameter) for parameter in values}
    try:
        for parameter, value in values.items():
            parameter.save_value(value)
        yield
    finally:
        for parameter, value in earlier.items():
            parameter.save_value(value)


def values_of(game: Declaration, eq: Equilibrium) -> dict[Expression, Array]:
    """The parameters' values when the solve began. A loaded result does not know them."""
    found = {parameter: eq._setting(parameter) for parameter in game.parameters}
    return {parameter: value for parameter, value in found.items() if value is not None}


def instance_of(model: Model, eq: Equilibrium) -> Instance:
    """The form of the game whose variables the result holds."""
    found = of_result(model, eq.concept, eq._auxiliary_names)
    if found.declared.names != [*eq.names, *eq._auxiliary_names]:
        raise foreign("its externality or its nonsmooth terms differ")
    instance = found.instance(eq.concept)
    return instance.primal_dual if found.is_generalized else instance


def placed(instance: Instance, eq: Equilibrium) -> tuple[list[AgentBatch], list[Array], Array]:
    """Each batch with the modeler's variables, and the stacked aggregate that they make."""
    model, batches = instance.model, [AgentBatch(batch) for batch in instance.batches]
    rows = model.stacked([group.values for group in (*eq._groups, *eq._auxiliary)])
    if eq._duals.shape != instance.bound.shape or any(own is None for own in rows):
        raise foreign("its variables or its coupling differ")
    each = zip(batches, model.groups, rows, strict=False)
    values = [_in_form(agents, group, np.asarray(own)) for agents, group, own in each]
    total = np.zeros(instance.aggregate_size + len(instance.bound))
    for agents, own in zip(batches, values, strict=False):
        (matrix, offset), places = agents.contribution, agents.in_sums
        total += places.total_times(matrix, agents.lifted(own)) + places.total(offset)
    s, sums = np.split(total, [instance.aggregate_size])
    if len(batches) > len(values):  # the coupling agent, whose variables are copies of sums
        values.append(batches[-1].batch.as_scaled(sums[None, model.coupling.first_copy_row :]))
    return batches, values, s


def _in_form(agents: AgentBatch, group: Group, rows: Array) -> Array:
    """Scaled. A result of another form of the game may lack the states that the compiler adds."""
    batch, own = agents.batch, agents.program.own
    if rows.shape[1] == own:
        return np.asarray(batch.as_scaled(rows))
    typed = sum(variable.size for variable in group._variables)
    known = batch.as_scaled(np.pad(rows[:, :typed], [(0, 0), (0, own - typed)]))[:, :typed]
    if (found := with_states(agents.sets, np.arange(typed), known, own)) is None:
        raise foreign("its variables differ")
    return found


def row_multipliers_at(eq: Equilibrium, agents: AgentBatch, gradient: Array, y: Array) -> Array:
    """The multipliers of the agents' own rows, from those that the solve kept if it kept any."""
    kept, gradient = eq._solutions.get(agents.program, ()), spread(gradient, agents.count)
    found = [
        row_multipliers(AgentBatch(agents.batch.part(span)), eq.concept, y[span], gradient[span], z)
        for span, z in ((each.span, each.z) for each in kept)
    ]
    return np.vstack(found or [row_multipliers(agents, eq.concept, y, gradient, None)])
