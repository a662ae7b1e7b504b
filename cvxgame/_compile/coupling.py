"""Coupling constraints as affine rows, A y <= b or A y == b.

A constraint that is nonlinear in sums over agents goes to an extra one, the coupling agent. It has
no cost, chooses a copy of each sum within those constraints, and is tied to the true sums by rows.
So every method meets affine coupling only.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxgame._base.arrays import Array, Sparse
from cvxgame._base.entries import Entries
from cvxgame._base.errors import ModelError
from cvxgame._compile import graph, structure
from cvxgame._compile.derivatives import jacobian
from cvxgame._compile.epigraph import Epigraph, Use
from cvxgame._compile.graph import Node, Scope
from cvxgame._compile.lowering import refuse_lowering
from cvxgame._compile.shared_states import SharedStates
from cvxgame._compile.translate import Translator, key
from cvxgame._model import atoms
from cvxgame._model.declaration import Declaration
from cvxgame._model.groups import Agent, Group
from cvxgame._model.substitution import Substitution
from cvxgame._model.symbols import Aggregate, Constraint, Expression, GroupSum
from cvxgame._problems.recheck import Toll

COUPLING_AGENT = "the coupling"
_SHOWN_ENTRIES = 12  # half a day of hours


@dataclass(frozen=True, eq=False)
class Link:
    """An affine coupling constraint, and the rows that it takes."""

    constraint: Constraint
    excess: Expression
    text: str
    rows: slice
    is_equality: bool


class Coupling:
    """A game's coupling constraints, compiled to affine rows.

    With `rows_apart`, agents add to each row directly, so that each row has its own price.

    `written` has the constraints with formulas in place of shared states.
    """

    def __init__(self, declaration: Declaration, states: SharedStates, rows_apart: bool) -> None:
        self.rows_apart = rows_apart
        self.constraints, self.names = declaration.coupling, declaration.coupling_names
        self.texts, self._say = declaration.coupling_texts, declaration.describe
        self._owners, self._stack = dict(declaration.owners), declaration.stack
        self.links: list[Link] = []
        self.curved: list[Constraint] = []
        self.size = 0
        pairs = zip(self.constraints, self.texts, strict=True)
        self.written = {
            constraint: states.eliminated(constraint, text) for constraint, text in pairs
        }
        curved_texts = []
        for constraint, text in zip(self.constraints, self.texts, strict=True):
            terms = [v.term for v in constraint.variables() if isinstance(v, GroupSum)]
            for part in [constraint, *terms]:
                refuse_lowering(part, f"The coupling constraint {text}")
            if type(constraint) is cp.PowConeND:
                raise ModelError(
                    f"The coupling constraint {text} is not supported. Write a PowConeND as "
                    "`cp.geo_mean(x, weights, approx=False) >= cp.abs(z)`."
                )
            comparison = type(constraint) in atoms.COMPARISONS
            if comparison and structure.degree(self.written[constraint].expr, shared_too=True) <= 1:
                self._link(constraint, text)
            else:
                self.curved.append(constraint)
                curved_texts.append(text)
        self.first_copy_row = self.size
        self.copies: dict[Expression, Expression] = {}
        self.agent = self._make_agent(", ".join(curved_texts)) if self.curved else None
        self.is_equality: Array = np.zeros(self.size, dtype=bool)
        for link in self.links:
            self.is_equality[link.rows] = link.is_equality
        self._excesses = [Translator()(link.excess) for link in self.links]
        at_rest = {key(v): graph.zeros(v.size) for k in self.links for v in k.excess.variables()}
        self.bound = -graph.substitute(graph.concatenate(self._excesses), at_rest)
        self._jacobians = {
            (link, variable): jacobian(excess, graph.leaf(key(variable), variable.size))
            for link, excess in zip(self.links, self._excesses, strict=True)
            for variable in link.excess.variables()
        }
        self._lay_out_sums()

    @property
    def is_affine(self) -> bool:
        sums = [v for c in self.constraints for v in c.variables() if isinstance(v, GroupSum)]
        return not self.curved and all(structure.degree(total.term) <= 1 for total in sums)

    def text_of(self, rows: Array) -> str:
        """The constraints, and their entries, that some rows belong to."""
        found: dict[str, None] = {}
        for link in self.links:
            entries = rows[(rows >= link.rows.start) & (rows < link.rows.stop)] - link.rows.start
            if entries.size:
                some = link.rows.start < self.first_copy_row and entries.size < link.excess.size
                places = np.unravel_index(entries[:_SHOWN_ENTRIES], link.excess.shape or (1,))
                indices = np.transpose(places).tolist() if len(places) > 1 else places[0]
                shown = ", ".join(map(str, indices)) + ", ..." * (entries.size > _SHOWN_ENTRIES)
                found[f"{link.text} (entries {shown})" if some else link.text] = None
        return " and ".join(found)

    def tolls(self, duals: Array, room: Array) -> list[Toll]:
        """The rows' multipliers beside the expressions that they price."""
        return [Toll(k.excess, duals[k.rows], k.text, room[k.rows]) for k in self.links]

    def aggregate_rows(self, aggregate: Expression, scope: Scope) -> tuple[Sparse, Array]:
        """Each row's coefficients on the aggregate, and which rows hold nothing else."""
        leaf = graph.leaf(key(aggregate), aggregate.size)
        alone = np.zeros(self.size, dtype=bool)
        for link in self.links:
            alone[link.rows] = len(link.excess.variables()) == 1
        return jacobian(graph.concatenate(self._excesses), leaf).at(scope).first, alone

    def terms(self, group: Group, epigraph: Epigraph, translate: Translator) -> tuple[Node, Node]:
        """What one agent of the group adds to each row, and to each of the coupling's sums."""
        rows, view = [], group._view
        sums = {name: graph.zeros(at.stop - at.start) for name, at in self.sums.items()}
        for link in self.links:
            parts, is_curved = [graph.zeros(link.excess.size)], False
            for variable in link.excess.variables():
                if isinstance(variable, Aggregate) and variable in view.terms:
                    term = translate(view.terms[variable]) * view.shares[variable]
                elif isinstance(variable, GroupSum) and variable.group is group._declared:
                    term = epigraph.term(variable.term, link.text)
                    is_curved |= structure.degree(variable.term) > 1
                elif self._owners.get(variable) is group:
                    term = translate(variable)
                else:
                    continue
                # By the Jacobian, since a difference would lose digits to a large constant.
                parts.append(self._jacobians[link, variable].times(term))
                if not self._stays_a_sum(link, variable):
                    sums[link] += parts[-1]
                elif variable in sums:
                    sums[variable] = term
            rows.append(graph.add(parts))
            if is_curved:
                epigraph.uses.append(Use(rows[-1], 0 if link.is_equality else 1, link.text))
        return graph.concatenate(rows), graph.concatenate(list(sums.values()))

    def matrix(self, scope: Scope, aggregate_unit: Array) -> Sparse:
        """C: the rows' coefficients on the shared variables, which are s and then the `sums`."""
        stack, parts = self._stack, [Entries.none()]
        for (link, variable), slopes in self._jacobians.items():
            if self._stays_a_sum(link, variable):
                is_own = variable in self.sums
                first = self.sums[variable].start if is_own else stack.entries[variable].start
                entries = Entries.tiled(slopes.at(scope), 1)
                parts.append(entries.moved(link.rows.start, first + is_own * stack.size))
        for link in self.links:
            if link in self.sums:
                rows, cols = np.r_[link.rows], stack.size + np.r_[self.sums[link]]
                parts.append(Entries(rows, cols, np.ones(len(rows))))
        units = np.r_[aggregate_unit, np.ones(self.sums_size)]
        entries = Entries.joined(parts).scaled(np.ones(self.size), units)
        return entries.where(entries.values != 0).by_rows((self.size, len(units)))

    def _stays_a_sum(self, link: Link, variable: Expression) -> bool:
        """Whether the rows act on this sum as a shared variable, which keeps them sparse.

        Otherwise the agents add to the rows directly. That suits an Agent's own variable, a term
        that is not affine, and rows that merely add up entries of the sum.
        """
        if self.rows_apart or not isinstance(variable, Aggregate | GroupSum):
            return False
        if isinstance(variable, GroupSum) and structure.degree(variable.term) > 1:
            return False
        cols = self._jacobians[link, variable].pattern.cols
        return link.excess.size >= variable.size or len(np.unique(cols)) < len(cols)

    def _lay_out_sums(self) -> None:
        """`sums` has the entries of each GroupSum, and of each link that agents add to."""
        self.sums: dict[Expression | Link, slice] = {}
        self.sums_size = 0
        for link, variable in self._jacobians:
            name = variable if self._stays_a_sum(link, variable) else link
            if name not in self.sums and not isinstance(name, Aggregate):
                size = link.excess.size if name is link else variable.size
                self.sums[name] = slice(self.sums_size, self.sums_size + size)
                self.sums_size += size

    def _link(self, constraint: Constraint, text: str) -> None:
        excess = atoms.excess_expression(self.written.get(constraint, constraint))
        rows = slice(self.size, self.size + excess.size)
        self.links.append(
            Link(constraint, excess, text, rows, type(constraint) in atoms.EQUALITIES)
        )
        self.size = rows.stop

    def _make_agent(self, text: str) -> Agent:
        curved = [self.written[constraint] for constraint in self.curved]
        sums = dict.fromkeys(v for constraint in curved for v in constraint.variables())
        swaps = {v: cp.Variable(v.shape, name=self._say(v)) for v in sums}
        for total in sums:
            copy = self.copies[total] = swaps[total]
            self._link(cp.Zero(total - copy), text)
        strategy = cp.hstack([cp.vec(copy, order="C") for copy in swaps.values()])
        constraints = list(map(Substitution(swaps), curved))
        for constraint in constraints:
            refuse_lowering(constraint, f"The coupling constraint {text}")
        coupling_agent = Agent(strategy, 0.0, constraints, name=COUPLING_AGENT)
        self._owners.update(dict.fromkeys(swaps.values(), coupling_agent))
        return coupling_agent
