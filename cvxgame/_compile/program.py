"""One group's cost, constraints and share of the coupling, compiled once for all its agents.

An agent's variables lie in one vector y: the modeler's own, then the epigraph variables, then those
that CVXPY adds. The stacked aggregate is s. A program holds no CVXPY objects, so it can go to a
worker. In the primal-dual form, the multipliers of the dependent rows count as own variables.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from cvxgame._base.arrays import Array
from cvxgame._base.errors import ModelError
from cvxgame._compile import graph, structure
from cvxgame._compile.cones import ConeForm, ConicProblem
from cvxgame._compile.dependent import DependentRows
from cvxgame._compile.derivatives import Matrix, gradient, jacobian
from cvxgame._compile.epigraph import SCALE, Epigraph, Use
from cvxgame._compile.graph import Node
from cvxgame._compile.lowering import Lowered
from cvxgame._compile.translate import Translator, excess, key
from cvxgame._compile.wiring import Wiring
from cvxgame._model import atoms
from cvxgame._model.describe import has_name
from cvxgame._model.groups import Group, Population
from cvxgame._model.identity import tag
from cvxgame._model.symbols import Expression

WEIGHT = graph.leaf("weight", 1)


@dataclass(frozen=True)
class Form:
    """Which of a game's equivalent programs to compile."""

    differentiates: bool = False  # such terms of a cost as log(x) stay smooth, and are no cones
    rescales: bool = False  # y and s have the origins and units of `scaling`
    is_social: bool = False  # windows on the stack are as wide as the social optimum needs
    # The cost becomes the Lagrangian J + z'g of the dependent rows, with z as variables or as data.
    multipliers: Literal["variables", "data"] | None = None


@dataclass(frozen=True)
class Slot:
    """Where one of the modeler's variables lies in y."""

    tag: str
    name: str | None
    shape: tuple[int, ...]
    entries: slice


@dataclass(frozen=True)
class Sign:
    """Coefficients of atoms, none of which may be negative if `text` is to be convex."""

    values: Node
    text: str
    atoms: tuple[str, ...]


@dataclass(frozen=True)
class Marginal:
    """The graphs of an agent's pseudo-gradient, and of its Jacobians in y and in s."""

    value: Node
    in_own: Matrix
    in_aggregate: Matrix


@dataclass(eq=False)
class Program:
    name: str
    count: int
    is_population: bool
    slots: tuple[Slot, ...]
    y: Node
    s: Node
    known: int  # entries of y that follow from the modeler's: all but those that CVXPY added
    strategy_shape: tuple[int, ...]
    strategy: Node
    terms: Node  # what the agent adds to each entry of s, before its share
    wiring: Wiring  # without its window, which is data
    conduct: Node  # for each entry of s
    cost: Node  # as written
    smooth: Node  # with bounds in place of atoms, and weighted
    bounded: Node  # the part of `smooth` that stands for those atoms
    coupling: Node  # what the agent adds to each coupling row
    sums: Node  # and to each of the coupling's sums
    tightened: Node  # y with each bound at its atom's value
    form: ConeForm
    signs: tuple[Sign, ...]
    excesses: tuple[tuple[str, Node, bool], ...]  # text, value, and whether it must be zero
    constraint_keys: tuple[tuple[str, tuple[int, ...] | None], ...]  # see `ConeForm.dual_values`
    cost_text: str
    has_kinked_price: bool
    is_steep: bool  # whether the cost's gradient in the own variables can be infinite
    senses: Array  # for each later entry of y: 1 above an atom, -1 below one, and else 0
    bases: tuple[tuple[str, str, Node], ...]  # of powers with a bound: both texts, and the base
    dependent: DependentRows
    duals: slice  # of y: the multipliers of the dependent rows, if they are variables
    labels: tuple[str | int, ...] = ()
    is_merged: bool = False
    _marginals: dict[tuple[bool, bool], Marginal] = field(default_factory=dict)
    _hessians: dict[tuple[str, bool], tuple[Matrix, ...]] = field(default_factory=dict)

    @property
    def own(self) -> int:
        """How many entries of y are the modeler's own variables."""
        return int(self.slots[-1].entries.stop)

    @property
    def has_private_freedom(self) -> bool:
        """Whether the modeler's variables can move while the strategy stays."""
        return self.own > self.strategy.size

    @property
    def is_its_strategy(self) -> bool:
        """Whether y is one variable, of the size of the strategy."""
        return len(self.slots) == 1 and self.y.size == self.strategy.size == self.own

    @cached_property
    def has_product_of_roots(self) -> bool:
        """Whether a steep cost is differentiated, and mixes the agent's variables."""
        return self.is_steep and not self.marginal(False).in_own.pattern.is_diagonal

    def agent(self, index: int) -> str:
        label = self.labels[index] if self.labels else index
        if self.is_merged:
            return str(label)
        return f"{self.name}[{label}]" if self.is_population else self.name

    @property
    def adds(self) -> bool:
        return not self.terms.is_zero

    @cached_property
    def effect(self) -> Node:
        """What the agent adds to s."""
        return self.terms * graph.constant(self.wiring.shares) if self.adds else self.terms

    @cached_property
    def effect_matrix(self) -> Matrix:
        """B."""
        return jacobian(self.effect, self.y)

    @cached_property
    def counted_matrix(self) -> Matrix:
        """The effect that the agent counts, by its conduct."""
        matrix = self.effect_matrix
        return matrix if self.conduct.is_constant else matrix.rows_scaled(self.conduct)

    @cached_property
    def orientation(self) -> Array:
        """For each entry of y: 1 if the agent minimizes over it, and -1 for a multiplier."""
        found = np.ones(self.y.size)
        found[self.duals] = -1.0
        return found

    @cached_property
    def dependent_slopes(self) -> tuple[Matrix, Matrix]:
        """The Jacobians of the dependent rows in y and in s."""
        return jacobian(self.dependent.excess, self.y), jacobian(self.dependent.excess, self.s)

    @cached_property
    def strategic_slopes(self) -> Matrix:
        """Their Jacobian in y, with the agent's own effect on s as it counts that."""
        in_own, in_aggregate = self.dependent_slopes
        return in_own + in_aggregate @ self.counted_matrix if self.adds else in_own

    @cached_property
    def terms_matrix(self) -> Matrix:
        return self.strategy_matrix if self.terms is self.strategy else jacobian(self.terms, self.y)

    @cached_property
    def strategy_matrix(self) -> Matrix:
        return jacobian(self.strategy, self.y)

    @cached_property
    def is_in_strategy(self) -> Array:
        """For each entry of y, whether the strategy depends on it."""
        return np.bincount(self.strategy_matrix.pattern.cols, minlength=self.y.size) > 0

    @cached_property
    def excess(self) -> Node:
        """The violations of all constraints, in one vector."""
        return graph.concatenate([node for _, node, _ in self.excesses])

    @cached_property
    def excess_matrix(self) -> Matrix:
        return jacobian(self.excess, self.y)

    @cached_property
    def excess_matrices(self) -> tuple[Matrix, ...]:
        """The Jacobian of each constraint alone."""
        return tuple(jacobian(node, self.y) for _, node, _ in self.excesses)

    @cached_property
    def contribution(self) -> Node:
        """What the agent adds to the aggregate, then to each coupling row."""
        return graph.concatenate([self.effect, self.coupling])

    @cached_property
    def contribution_matrix(self) -> Matrix:
        return self.effect_matrix.above(self.coupling_matrix)

    @cached_property
    def coupling_matrix(self) -> Matrix:
        return jacobian(self.coupling, self.y)

    @cached_property
    def shared(self) -> Node:
        """What the agent adds to the shared variables: to s, and then to the coupling's sums."""
        return graph.concatenate([self.effect, self.sums])

    @cached_property
    def shared_matrix(self) -> Matrix:
        return jacobian(self.shared, self.y)

    @cached_property
    def shared_offset(self) -> Node:
        return graph.substitute(self.shared, {"y": graph.zeros(self.y.size)})

    @cached_property
    def charge(self) -> Node:
        """What the agent pays for its shared variables, at the leaf `prices`."""
        charge = graph.total(self.shared * graph.leaf("prices", self.shared.size))
        if (self.shared_matrix.pattern.cols >= self.own).any():  # such a variable follows its atom
            charge = graph.substitute(charge, {"y": self.tightened})
        return charge

    @cached_property
    def marginal_charge(self) -> Node:
        return gradient(self.charge, self.y)

    @cached_property
    def contribution_offset(self) -> Node:
        return graph.substitute(self.contribution, {"y": graph.zeros(self.y.size)})

    @cached_property
    def externality(self) -> tuple[Node, Matrix]:
        """The cost's first and second derivatives in the aggregate."""
        first = gradient(self.smooth, self.s)
        return first, jacobian(first, self.s)

    def signs_in(self, y: Node) -> tuple[Sign, ...]:
        """The `signs` as graphs in the y of another form, which shares the user's variables."""
        own = graph.scatter(graph.pick(y, np.arange(self.own)), np.arange(self.own), self.y.size)
        tight = {"y": graph.substitute(self.tightened, {"y": own})}
        return tuple(replace(s, values=graph.substitute(s.values, tight)) for s in self.signs)

    def marginal(self, strategic: bool, as_written: bool = False) -> Marginal:
        """The agent's part of F_N if it counts its own effect on the aggregate, else of F_W."""
        which = (strategic, as_written and self.y.size > self.own)
        if which not in self._marginals:
            cost = self.cost * WEIGHT if which[1] else self.smooth
            value = gradient(cost, self.y) * graph.constant(self.orientation)
            if strategic and self.adds:
                value += self.counted_matrix.T.times(gradient(cost, self.s))
            self._marginals[which] = Marginal(
                value, jacobian(value, self.y), jacobian(value, self.s)
            )
        return self._marginals[which]

    def hessian_terms(self, concept: str, as_written: bool = False) -> tuple[Matrix, ...]:
        """Terms that add up to an agent's Hessian; for "social", those in yy, ys and ss."""
        which = (concept, as_written and self.y.size > self.own)
        if which not in self._hessians:
            marginal = self.marginal(concept == "nash", which[1])
            terms = [marginal.in_own]
            if concept == "social":
                in_s = jacobian(gradient(self.cost, self.s), self.s) if which[1] else None
                terms += [marginal.in_aggregate, in_s or self.externality[1]]
            elif concept == "nash" and marginal.in_aggregate.values.size and self.adds:
                terms.append(marginal.in_aggregate @ self.counted_matrix)
            self._hessians[which] = tuple(terms)
        return self._hessians[which]

    @cached_property
    def proximal_mask(self) -> Array:
        """The entries of y that a cost, a price or a toll acts on. The rest merely follow."""
        marginal = self.marginal(False)
        proximal_mask = np.zeros(self.y.size, dtype=bool)
        priced = jacobian(self.cost, self.y), self.strategy_matrix, self.contribution_matrix
        for matrix in (*priced, marginal.in_own, marginal.in_aggregate.T):
            proximal_mask[matrix.pattern.cols] = True
        return proximal_mask

    @cached_property
    def is_quadratic(self) -> bool:
        """Whether the smooth cost is quadratic in y and s together, so that models are exact."""
        marginal = self.marginal(True)
        slopes = (marginal.in_own, marginal.in_aggregate, self.externality[1])
        return all(slope.values.inputs.isdisjoint({"y", "s"}) for slope in slopes)


def compile_group(
    group: Group,
    lowered: Lowered,
    name: str,
    wiring: Wiring,
    terms: Sequence[Expression],
    coupling: Callable[[Epigraph, Translator], tuple[Node, Node]],
    form: Form,
) -> Program:
    """`terms` are what the coupling sums over this group, and `coupling` gives its rows."""
    say = group._describe
    view, s = group._view, graph.leaf("s", wiring.size)
    own = [graph.leaf(key(variable), variable.size) for variable in lowered.variables]
    s_unit = graph.leaf("aggregate_unit", s.size) if form.rescales else graph.constant(1)
    given = dict(zip(lowered.variables, _rescaled(own) if form.rescales else own, strict=True))
    if view.symbols:
        declared = s * graph.constant(wiring.factors) * s_unit
        given |= {v: graph.pick(declared, wiring.slots[at]) for v, at in view.entries.items()}
    translate = Translator(given)
    if structure.degree(group.strategy) > 1:
        raise ModelError(
            f"{name}: the strategy `{say(group.strategy)}` is not affine. Make it a variable, and "
            "put the nonlinear part in the cost or the constraints."
        )
    constraints = list(zip(lowered.constraints, lowered.texts, strict=True))
    epigraph = Epigraph(name, say, translate, own, s, form.differentiates, bool(form.multipliers))
    smooth = epigraph.cost(lowered.cost, say(group.cost))
    bounded = epigraph.smoothed(structure.bounded_part(lowered.cost))
    weight = 1.0 if group._weights is None else WEIGHT
    for constraint, text in constraints:
        epigraph.constraint(constraint, text)
    rows, sums = coupling(epigraph, translate)
    dependent, primal = DependentRows(tuple(epigraph.dependent)), sum(leaf.size for leaf in own)
    slots = [(tag(v), v.name() if has_name(v) else None, v.shape) for v in lowered.variables]
    if dependent.size and form.multipliers == "variables":
        own = [*own, epigraph.multipliers()]
        slots.append(("", None, (dependent.size,)))
        z = own[-1] * graph.leaf("multiplier_unit", dependent.size)
        smooth += graph.total(z * dependent.excess)
    elif dependent.size and form.multipliers == "data":
        smooth += graph.total(graph.leaf("multipliers", dependent.size) * dependent.excess)
    problem = ConicProblem(epigraph.constraints, epigraph.stand_ins)
    as_written = translate.unguarded()

    leaves = [*own, *(bound.leaf for bound in epigraph.bounds)]
    starts = np.cumsum([0] + [leaf.size for leaf in leaves]).tolist()
    y = graph.leaf("y", starts[-1] + problem.extra)
    placed = {
        leaf.detail: graph.pick(y, start + np.arange(leaf.size))
        for leaf, start in zip(leaves, starts, strict=False)
    }
    tight = {leaf.detail: placed[leaf.detail] for leaf in own} | (masks := epigraph.unweighted())
    placed |= masks
    for bound in epigraph.bounds:
        tight[bound.leaf.detail] = graph.substitute(bound.tight, tight)
    extra = graph.pick(y, np.arange(starts[-1], y.size))

    # An atom of an unsettled variable has no one value for its bound to lie beyond.
    senses = [
        np.full(b.leaf.size, b.sense * epigraph.non_monotone.isdisjoint(b.tight.inputs))
        for b in epigraph.bounds
    ]
    written = [lowered.cost, *lowered.constraints, *terms]
    powers = dict.fromkeys(
        filter(structure.implies_bound, (n for p in written for n in atoms.nodes(p)))
    )

    def place(node: Node) -> Node:
        node = graph.substitute(node, placed)
        return graph.offsets_summed(node, "y") if form.rescales else node

    strategy, added = place(translate(group.strategy)), graph.zeros(s.size)
    if view.terms:
        each = [
            strategy if t is group.strategy else place(translate(t)) for t in view.terms.values()
        ]
        added = graph.concatenate(each)
        added = graph.scatter(added, wiring.slots[: added.size], s.size) / s_unit

    return Program(
        name=name,
        count=group.size,
        is_population=isinstance(group, Population),
        slots=tuple(Slot(*slot, slice(*starts[k : k + 2])) for k, slot in enumerate(slots)),
        y=y,
        s=s,
        known=starts[-1],
        strategy_shape=group.strategy.shape,
        strategy=strategy,
        terms=added,
        wiring=replace(wiring, window=None),
        conduct=_conduct(group, wiring),
        cost=place(as_written(lowered.cost)),
        smooth=place(smooth) * weight,
        bounded=place(bounded) * weight,
        coupling=place(rows),
        sums=place(sums),
        tightened=graph.concatenate([*(tight[leaf.detail] for leaf in leaves), extra]),
        # CVXPY's own variables are near one, and are stored at the size of the strategies.
        form=problem.form(y, placed, extra / SCALE if extra.size else extra),
        signs=tuple(
            _signs(
                epigraph,
                [Use(place(u.node), u.direction, u.text) for u in epigraph.uses],
                y,
                starts[len(own)],
            )
        ),
        excesses=tuple(
            (text, place(excess(c, as_written)), type(c) in atoms.EQUALITIES)
            for c, text in constraints
        ),
        constraint_keys=tuple(
            (key(c), c.shape if type(c) in atoms.COMPARISONS else None) for c in lowered.declared
        ),
        cost_text=say(group.cost),
        has_kinked_price=structure.has_kinked_price(group.cost),
        is_steep=structure.is_steep(lowered.cost),
        senses=np.concatenate([*senses, np.zeros(problem.extra)]),
        bases=tuple((say(p), say(p.args[0]), place(as_written(p.args[0]))) for p in powers),
        dependent=dependent.mapped(place),
        duals=slice(primal, starts[len(own)]),
        labels=group._labels,
        is_merged=group._is_merged,
    )


def conduct_leaf(group: Group, symbol: Expression) -> str:
    """The name of the group's conduct on that sum in a graph."""
    share = group._conduct[symbol]
    return f"conduct of {key(symbol)}" if isinstance(share, np.ndarray) else key(share)


def _conduct(group: Group, wiring: Wiring) -> Node:
    found = graph.constant(np.ones(wiring.size))
    for symbol in group._conduct:
        places = wiring.slots[group._view.entries[symbol]]
        less = graph.pick(graph.leaf(conduct_leaf(group, symbol), 1) - 1.0, 0 * places)
        found += graph.scatter(less, places, wiring.size)
    return found


def _rescaled(own: Sequence[Node]) -> list[Node]:
    """The modeler's variables, given those in y."""
    ends = np.cumsum([leaf.size for leaf in own])
    origin, unit = (graph.leaf(name, int(ends[-1])) for name in ("origin", "unit"))
    places = (np.arange(end - leaf.size, end) for leaf, end in zip(own, ends, strict=True))
    pairs = zip(own, places, strict=True)
    return [graph.pick(origin, at) + graph.pick(unit, at) * leaf for leaf, at in pairs]


def _signs(epigraph: Epigraph, uses: Sequence[Use], y: Node, first: int) -> list[Sign]:
    bounds = epigraph.bounds
    owner = np.full(y.size, -1)
    sizes = [bound.leaf.size for bound in bounds]
    owner[first : first + sum(sizes)] = np.repeat(np.arange(len(bounds)), sizes)
    sense = np.array([bound.sense for bound in bounds] + [0])
    signs = []
    for use in uses if bounds else ():
        slopes = jacobian(use.node, y)
        atoms = owner[slopes.pattern.cols]
        entries = np.flatnonzero(sense[atoms])
        values = graph.pick(slopes.values, entries)
        if use.direction:
            values *= graph.constant(use.direction * sense[atoms[entries]])
        else:
            values = -graph.apply("abs", values)
        if entries.size:
            signs.append(Sign(values, use.text, tuple(bounds[k].text for k in atoms[entries])))
    return signs
