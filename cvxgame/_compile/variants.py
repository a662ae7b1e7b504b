"""Equivalent forms of a declared game under a solution concept, some with auxiliary agents."""

from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import NamedTuple, cast
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np

from cvxgame._compile.kinks import (
    KINK_AGENT,
    has_kinks_in_aggregates,
    weights_of_kinks,
    with_kink_agent,
)
from cvxgame._compile.model import Instance, Model, merged_model
from cvxgame._model.declaration import Declaration
from cvxgame._model.groups import Agent

EXTERNALITY_AGENT = "the externality"

_known: WeakKeyDictionary[Model, dict[Hashable, Model | bool]] = WeakKeyDictionary()


def with_externality(declared: Declaration, concept: str) -> Declaration:
    """In the social optimum the externality is the cost of one more agent, who has no choice."""
    if concept != "social" or declared.externality is None:
        return declared
    idle = cp.Variable(bounds=[0, 0])
    return declared.extended({}, Agent(idle, declared.externality, name=EXTERNALITY_AGENT), {})


def under(model: Model, concept: str) -> Model:
    """The game with all the costs that the concept counts."""
    if concept != "social" or model.declared.externality is None:
        return model
    return _made(model, EXTERNALITY_AGENT, partial(with_externality, model.declared, concept))


class Rewritten(NamedTuple):
    """A game with its kinks in the aggregates rewritten, which is compiled only if it is wanted.

    A charge on a kink draws the answer onto it. A kink in a price seldom does.
    """

    instance: Callable[[], Instance]
    is_charge: bool


def with_kinks(model: Model, plain: Instance, is_shared: bool = True) -> Rewritten | None:
    """The game with its kinks in the aggregates rewritten.

    Returns None unless agents move such kinks in the `plain` game, and the rewriting is exact.
    """
    concept, known = plain.concept, _known.setdefault(model, {})
    if concept not in known:
        known[concept] = has_kinks_in_aggregates(plain.model.declaration, concept)
    if not known[concept]:
        return None
    with np.errstate(all="ignore"):
        weights = weights_of_kinks(plain)
    if not weights.have_right_signs:
        return None
    return Rewritten(
        lambda: _rewritten(model, concept, is_shared).instance(concept), weights.are_fixed
    )


def of_result(model: Model, concept: str, auxiliary: Iterable[str]) -> Model:
    """The game that gave a result with these auxiliary agents."""
    if KINK_AGENT in auxiliary and with_kinks(model, under(model, concept).instance(concept)):
        return _rewritten(model, concept, True)
    return under(model, concept)


def _rewritten(model: Model, concept: str, is_shared: bool) -> Model:
    declared = under(model, concept).declared
    return _made(
        model, (concept, is_shared), partial(with_kink_agent, declared, concept, is_shared)
    )


def with_rows_apart(model: Model) -> Model:
    """The game in a form that lets each agent pay its own share of each row's multiplier."""
    return _made(model, "rows apart", lambda: model.declared, rows_apart=True)


def _made(
    model: Model, name: Hashable, declare: Callable[[], Declaration], rows_apart: bool = False
) -> Model:
    known, rows_apart = _known.setdefault(model, {}), rows_apart or model.coupling.rows_apart
    if name not in known:
        declared = declare()
        merged = model.merging and merged_model(declared, rows_apart)
        known[name] = merged or Model(declared, rows_apart=rows_apart)
    return cast(Model, known[name])
