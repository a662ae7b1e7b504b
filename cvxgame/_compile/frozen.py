"""Turn one group's problem into a game of its own, with parameters for the shared variables."""

from collections.abc import Mapping
from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp

from cvxgame._compile.model import Model
from cvxgame._compile.structure import uses_aggregate
from cvxgame._model.declaration import Declaration
from cvxgame._model.groups import Group
from cvxgame._model.stack import View
from cvxgame._model.substitution import Substitution
from cvxgame._model.symbols import Expression
from cvxgame._problems.convex import summands, total

_known: WeakKeyDictionary[Group, dict[bool, tuple[Model, dict[Expression, Any]]]]
_known = WeakKeyDictionary()


def frozen(group: Group, name: str, observed: Mapping[Expression, Any], has_prices: bool) -> Model:
    """Compile the group with its shared variables fixed at the `observed` values.

    Without `has_prices`, the cost keeps only the terms that depend on no shared variable.
    """
    known = _known.setdefault(group, {})
    if has_prices not in known:
        say, alone = group._describe, group._replaced()
        parameters = {symbol: cp.Parameter(symbol.shape, say(symbol)) for symbol in observed}
        terms = [term for term in summands(group.cost) if has_prices or not uses_aggregate(term)]
        alone.cost, *constraints = map(Substitution(parameters), [total(terms), *group.constraints])
        alone.constraints, alone.name, alone._original = tuple(constraints), name, None
        alone._adds, alone._conduct, alone._view = {}, {}, View()
        known[has_prices] = Model(Declaration([alone])), parameters
    model, parameters = known[has_prices]
    for symbol, value in observed.items():
        parameters[symbol].value = value
    return model
