"""Rewrite nonsmooth terms in the aggregates alone, such as a charge on `cp.max(total)`.

The code calls them *kinks*. See docs/generalized.md.

Each such atom is the largest, or the least, of the linear functions pi'a of its argument, over a
set of subgradients pi. One auxiliary agent chooses for all:

    Nash      it chooses the subgradient pi, and the agents have pi'a in the atom's place
    social    it chooses a bound t on the atom, and the agents have t in its place

Both are exact if no cost and no constraint gets better as a convex atom rises.
"""

from collections.abc import Callable, Hashable
from functools import reduce
from operator import add, is_
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxgame._base.arrays import ROUNDING, Array
from cvxgame._compile import graph
from cvxgame._compile.batch import AgentBatch
from cvxgame._compile.derivatives import jacobian
from cvxgame._compile.intervals import Enclosure, Interval, implied_box
from cvxgame._compile.model import Instance
from cvxgame._compile.structure import flattens_kink, uses_aggregate
from cvxgame._compile.translate import Translator, excess, key
from cvxgame._model import atom_types, atoms
from cvxgame._model.declaration import Declaration
from cvxgame._model.groups import Agent, Group
from cvxgame._model.symbols import Constraint, Expression, Rival, own_variables
from cvxgame._problems.evaluation import Evaluation
from cvxgame._problems.expansion import Layout, flat

KINK_AGENT = "the kinks in the aggregates"
_AT_ONCE = 200_000  # variables, so that lazy or sparse data take little memory
_EXTREMES = (atom_types.max, atom_types.min, atom_types.sum_largest)
_KINKS = (
    *_EXTREMES,
    atom_types.maximum,
    atom_types.minimum,
    atom_types.abs,
    atom_types.norm1,
    atom_types.norm_inf,
)

# Gives what stands for an atom, from the atom as typed and the same on its rewritten arguments.
_Replace = Callable[[Expression, Expression], Expression]


class _Subgradients(NamedTuple):
    variables: list[Expression]  # within [`least`, 1]
    least: float
    constraints: list[Constraint]


def has_kinks_in_aggregates(declaration: Declaration, concept: str) -> bool:
    found: list[Expression] = []
    for group in declaration.groups:
        _rewritten(group, concept, lambda atom, same: found.append(atom) or same)  # type: ignore[func-returns-value]
    return bool(found)


def with_kink_agent(declaration: Declaration, concept: str, is_shared: bool = True) -> Declaration:
    """Rewrite the game with the auxiliary agent in place of its kinks.

    An atom that holds an agent's data is that agent's own, and so is any unless it `is_shared`.
    """
    stand_ins: dict[Hashable, list[tuple[Array, Expression]]] = {}
    rivals: dict[Expression, Expression] = {}
    costs, constraints, probes = [cp.Constant(0.0)], [], _Probes()

    def observed(variables: list[Expression], atom: Expression) -> list[Expression]:
        rivals.update((v, Rival(v, declaration.describe(atom))) for v in variables)
        return [rivals[variable] for variable in variables]

    def chosen(typed: Expression, atom: Expression) -> Expression:
        if concept == "social":
            bound = cp.Variable(atom.shape)
            # With its own variable in the argument, the atom is an epigraph of that agent's.
            own = _as_own(atom, bound)
            constraints.append(own <= bound if atom.is_atom_convex() else own >= bound)
            found = observed([bound], typed)[0]
        else:
            pi = _subgradients(atom)
            costs.append(-_sense(atom) * cp.sum(_linear(atom, pi.variables)))
            constraints.extend([*pi.constraints, *(v >= pi.least for v in pi.variables)])
            found = _linear(atom, observed(pi.variables, typed))
        declaration.describe.call(found, declaration.describe(typed))
        return found

    def replace(group: Group, typed: Expression, atom: Expression) -> Expression:
        if not (is_shared and group._data.keys().isdisjoint(typed.parameters())):
            own = _as_own(atom, group._variables[0])
            declaration.describe.call(own, declaration.describe(typed))
            return own
        # Agents that are made in a loop have each typed the atom anew.
        known, value = stand_ins.setdefault(_kind(typed), []), probes.arguments(typed)
        same = (e for v, e in known if np.allclose(v, value, ROUNDING, 0.0, equal_nan=True))
        if (found := next(same, None)) is None:
            known.append((value, found := chosen(typed, atom)))
        return found

    problems = {
        group: _rewritten(group, concept, lambda *pair, g=group: replace(g, *pair))
        for group in declaration.groups
    }
    # Even with nothing to choose, the agent tells of a result that it is of this form.
    strategy = cp.hstack(list(map(flat, rivals))) if rivals else cp.Variable(bounds=[0, 0])
    agent = Agent(strategy, reduce(add, costs), constraints, KINK_AGENT)
    return declaration.extended(problems, agent, {rival: v for v, rival in rivals.items()})


class Weights(NamedTuple):
    """Two properties of the derivatives of the costs and constraints in the nonsmooth atoms."""

    have_right_signs: bool
    are_fixed: bool  # by the data, as that of a charge is; a price's weight is a quantity


def weights_of_kinks(instance: Instance) -> Weights:
    """Determine the `Weights` by interval arithmetic.

    The intervals are each agent's box, and all aggregates that the boxes allow.
    """
    have_right_signs = are_fixed = True
    stacked = _range_of_aggregate(instance)
    for group, batch in zip(instance.model.groups, instance.players, strict=True):
        weights, boxes = _weights(group, instance.concept)
        are_fixed &= weights.inputs.isdisjoint(map(key, [*group._variables, *group._heard]))
        for part in batch.split_by_variables(_AT_ONCE) if weights.size else ():
            agents, places = AgentBatch(part), group._view.places
            own = slice(part.program.own)
            box = [part.as_declared(end[:, own]) for end in implied_box(agents.sets, len(part))]
            observed = [end[places if len(places) == 1 else places[part.span]] for end in stacked]
            for entries, ends in (
                (Layout(group._variables).entries, box),
                (group._view.entries, observed),
            ):
                boxes |= {key(v): Interval(*(e[:, at] for e in ends)) for v, at in entries.items()}
            have_right_signs &= bool((Enclosure(agents.scope, boxes)(weights).low >= 0).all())
    return Weights(have_right_signs, are_fixed)


def _weights(group: Group, concept: str) -> tuple[graph.Node, dict[str, Interval]]:
    """The derivatives that must not be negative, and the ranges of the leaves that they add."""
    boxes: dict[str, Interval] = {}
    rises, held = [], []

    def box(variable: Expression, low: float, high: float) -> Expression:
        boxes[key(variable)] = Interval(*(np.full((1, variable.size), e) for e in (low, high)))
        held.append(variable)  # so that its key stays its own
        return variable

    def replace(_: Expression, atom: Expression) -> Expression:
        pi = _subgradients(atom)
        rises.append(box(cp.Variable(atom.shape), 0.0, np.inf))
        return (
            _linear(atom, [box(v, pi.least, 1.0) for v in pi.variables]) + _sense(atom) * rises[-1]
        )

    (cost, *constraints), translate = _rewritten(group, concept, replace), Translator(guards=False)
    rows = [translate(cost)] if rises else []
    for constraint in filter(uses_aggregate, constraints if rises else ()):
        if type(constraint) is atoms.INEQUALITY:
            rows.append(excess(constraint, translate))
        else:  # where no weight but zero is right
            rows += [translate(arg) * sign for arg in constraint.args for sign in (1.0, -1.0)]
    leaves = [graph.leaf(key(rise), rise.size) for rise in rises]
    found = [jacobian(graph.concatenate(rows), leaf).values for leaf in leaves]
    return graph.concatenate(found), boxes


def _range_of_aggregate(instance: Instance) -> Interval:
    """An interval that contains every feasible aggregate, in the user's units."""
    total = np.zeros((2, instance.aggregate_size))
    for part in (p for batch in instance.players for p in batch.split_by_variables(_AT_ONCE)):
        agents = AgentBatch(part)
        ends = Enclosure(agents.scope, {"y": implied_box(agents.sets, len(part))})
        total += [agents.in_aggregate.total(end) for end in ends(part.program.effect)]
    return Interval(*total * instance.aggregate_unit)


def _rewritten(group: Group, concept: str, replace: _Replace) -> list[Any]:
    """The cost and the constraints, with each such atom that the agent can move replaced."""
    moved = {"social": group._heard, "nash": group._view.terms}.get(concept, ())
    movable, done = set(moved).intersection(group._heard), dict[Any, Any]()

    def visit(part: Any, is_flattened: bool = False) -> Any:
        if not part.args or movable.isdisjoint(part.variables()):
            return part
        if (part, is_flattened) not in done:
            flattens = isinstance(part, cp.Expression) and flattens_kink(part)
            args = [visit(arg, flattens and not k) for k, arg in enumerate(part.args)]
            found = part if all(map(is_, args, part.args)) else atoms.with_args(part, args)
            is_kink = type(part) in _KINKS or (type(part) in atoms.PNORMS and part.p == 2)
            if is_kink and not (is_flattened or own_variables(part)):
                found = replace(part, found)
            done[part, is_flattened] = found
        return done[part, is_flattened]

    parts = [group.cost, *group.constraints]
    return list(map(visit, parts)) if movable else parts


def _sense(atom: Expression) -> float:
    return 1.0 if atom.is_atom_convex() else -1.0


def _subgradients(atom: Expression) -> _Subgradients:
    """Variables for an atom's subgradient, with the constraints on them.

    For an elementwise maximum or minimum, they are the weights on all arguments but the last.
    """
    kind, axis = type(atom), getattr(atom, "axis", None)
    if kind in (atom_types.maximum, atom_types.minimum):
        weights = [cp.Variable(atom.shape) for _ in atom.args[1:]]
        return _Subgradients(weights, 0.0, [reduce(add, weights) <= 1])
    pi = cp.Variable(atom.args[0].shape)
    if kind in _EXTREMES:
        count = min(getattr(atom, "k", 1), pi.size // atom.size)
        return _Subgradients([pi], 0.0, [cp.sum(pi, axis) == count, *[pi <= 1] * (count > 1)])
    if kind in (atom_types.abs, atom_types.norm1):
        return _Subgradients([pi], -1.0, [pi <= 1])
    return _Subgradients(
        [pi], -1.0, [cp.norm(_runs(pi, axis), 1 + (kind in atoms.PNORMS), axis) <= 1]
    )


def _runs(pi: Expression, axis: int | None) -> Expression:
    return flat(pi) if axis is None else pi


def _linear(atom: Expression, pi: list[Expression]) -> Expression:
    """pi'a, which is the atom's value if pi is a subgradient at a."""
    if type(atom) in (atom_types.maximum, atom_types.minimum):
        *others, last = atom.args
        return sum((cp.multiply(w, arg - last) for w, arg in zip(pi, others, strict=True)), last)
    terms = cp.multiply(pi[0], atom.args[0])
    return terms if type(atom) is atom_types.abs else cp.sum(terms, atom.axis, atom.keepdims)


def _as_own(atom: Expression, variable: Expression) -> Expression:
    first, *rest = atom.args
    return atoms.with_args(atom, [first + 0 * cp.sum(variable), *rest])


def _kind(atom: Expression) -> tuple[object, ...]:
    settings = tuple(getattr(atom, name, None) for name in ("axis", "k"))
    return type(atom), atom.shape, settings, tuple(arg.shape for arg in atom.args)


class _Probes:
    """Random values for the leaves, which test whether two atoms of one type are equal."""

    def __init__(self) -> None:
        self._random, self._values = np.random.default_rng(0), dict[Expression, Array]()

    def arguments(self, atom: Expression) -> Array:
        leaves = [*atom.variables(), *atom.parameters()]
        for leaf in leaves:
            self._values.setdefault(leaf, self._random.uniform(1, 2, leaf.shape))
        # Inner kinks hide some of their arguments at any one point, so their arguments count too.
        at = Evaluation({leaf: self._values[leaf] for leaf in leaves})
        kinks = [node for node in atoms.nodes(atom) if node is atom or type(node) in _KINKS]
        with np.errstate(all="ignore"):
            return np.concatenate([at(arg).ravel() for kink in kinks for arg in kink.args])
