"""The reduced form of some agents: their presolved set, their sums and their pseudo-gradient.

With x the agents' remaining variables and v the shared variables,

    x is in `region`,      v = the sum over all batches of (adds @ x + offset).

The agents pay `pays.T` times the prices of v, and `pays` is `adds` unless they have toll shares.
The first entries of v are the stacked aggregate s, on which the costs depend.
"""

import logging
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from cvxgame._base.arrays import Array, at, entries_in_columns
from cvxgame._base.entries import Entries
from cvxgame._compile import graph
from cvxgame._compile.batch import AgentBatch, BatchData
from cvxgame._compile.derivatives import Matrix
from cvxgame._compile.domain import Side, denominators, home_sides
from cvxgame._compile.graph import Scope
from cvxgame._compile.program import Marginal
from cvxgame._reduce.presolve import Presolve
from cvxgame._reduce.selection import Formula, KeptPoint, Selector, known_values

CHUNK = 200_000  # declared variables that are presolved at once, so that memory stays small

log = logging.getLogger("cvxgame")


class Derivatives(NamedTuple):
    """The Jacobians of the pseudo-gradient, and for the social optimum of the externality."""

    own: Entries  # H, in x
    shared: Entries  # D, in s
    externality: Entries  # E, the total cost's second derivative in s


@dataclass(frozen=True, eq=False)
class _Jacobian:
    rows: Array
    cols: Array
    values: Formula
    factors: Array | float  # from the declared units

    def at(self, point: KeptPoint) -> Entries:
        return Entries(self.rows, self.cols, self.values(point) * self.factors)


@dataclass(frozen=True, eq=False)
class Solution:
    """What a solve keeps of a chunk of agents, in the reduced form."""

    span: slice  # of the agents in their group
    x: Array
    z: Array  # the multipliers of the rows

    def fits(self, passes: Presolve) -> bool:
        return (len(self.x), len(self.z)) == (len(passes.cols), len(passes.reduced.rhs))


def presolve(agents: AgentBatch, concept: str) -> Presolve:
    """The presolve of these agents' sets. It gives the same result whenever it is run."""
    marginal = agents.program.marginal(concept == "nash")
    units, costs = np.exp2(np.round(np.log2(agents.scales))), linear_costs(agents, marginal)
    return Presolve(agents.sets, agents.count, units, costs, agents.program.is_in_strategy)


class ReducedBatch:
    """A batch of agents after the presolve.

    x is in each agent's unit. Gradients are with respect to x, and all else is in the declared
    form.
    """

    def __init__(self, batch: BatchData, concept: str) -> None:
        agents, program = AgentBatch(batch), batch.program
        self.batch, self.presolve = batch, presolve(agents, concept)
        self.presolve.forget_multipliers()
        self.region, self.size = self.presolve.reduced, len(self.presolve.cols)
        self._units = self.presolve.units
        self.is_strategy = program.is_in_strategy[self.presolve.cols]
        self.is_multiplier = (program.orientation < 0)[self.presolve.cols]
        log.debug(
            "presolve leaves %s %d of %d variables and %d of %d rows",
            program.name, self.size, batch.variables,
            len(self.region.rhs), len(batch) * agents.sets.matrix.shape[0],
        )  # fmt: skip

        rest = self.presolve.invert_at_zero()
        selector = Selector(agents, self.presolve.agents, self.presolve.cols, rest)
        self._read_sums(agents, rest)
        self._read_costs(agents, selector, concept)

    def point(self, x: Array, s: Array, of_groups: dict[int, Scope] | None = None) -> KeptPoint:
        return KeptPoint(x * self._units, s, of_groups)

    def gradient(self, point: KeptPoint) -> Array:
        """The pseudo-gradient F. It is NaN where the point has passed a pole of a cost."""
        found = self._gradient(point) * self._units
        if self._home.size and (np.sign(self._denominators(point)) * self._home < 0).any():
            found += np.nan
        return np.asarray(found)

    def externality(self, point: KeptPoint) -> Array:
        """The gradient of these agents' total cost in s, if the social optimum is sought."""
        return np.bincount(self.borne_at, self._borne(point), len(point.s)).astype(float)

    def derivatives(self, point: KeptPoint) -> Derivatives:
        return Derivatives(*(jacobian.at(point) for jacobian in self._jacobians))

    def reduced_point(self, y: Array) -> Array:
        """x, from a row of the declared variables for each agent."""
        return np.asarray(at(y, self.presolve.agents, self.presolve.cols) / self._units)

    def most_ports(self) -> int:
        """The largest number of shared variables to which one agent adds."""
        owners = Entries(self.region.owners[self.adds.cols], *self.adds[::2])
        return int(np.diff(owners.by_rows((self.region.count, len(self.offset))).indptr).max())

    def _read_sums(self, agents: AgentBatch, rest: Array) -> None:
        entries = agents.terms.in_columns(self.presolve.agents, self.presolve.cols)
        self.adds = entries._replace(values=entries.values * self._units[entries.cols]).narrowed()
        self.pays = self.adds
        if (shares := agents.scope.leaves.get("toll_shares")) is not None:
            rows = self.adds.rows - agents.in_aggregate.size  # of the coupling
            shares = at(shares, self.presolve.agents[self.adds.cols], rows.clip(0))
            self.pays = self.adds._replace(
                values=self.adds.values * np.where(rows < 0, 1.0, shares)
            )
        self.offset = agents.in_shared.total(agents.at(rest)(agents.program.shared))
        agents.refuse_undefined_terms(self.offset)

    def _read_costs(self, agents: AgentBatch, selector: Selector, concept: str) -> None:
        program, kept = agents.program, self.presolve
        marginal, in_stack = program.marginal(concept == "nash"), agents.in_aggregate
        self._gradient = selector.formula(marginal.value, kept.agents, kept.cols)

        number = np.full((agents.count, program.y.size), -1, dtype=np.int32)
        number[kept.agents, kept.cols] = np.arange(self.size)
        cols, entries = entries_in_columns(marginal.in_own.pattern, kept.cols)
        rows = number[kept.agents[cols], marginal.in_own.pattern.rows[entries]]
        is_used = selector.may_be_nonzero(marginal.in_own.values, kept.agents[cols], entries)
        rows, cols, entries = (part[is_used & (rows >= 0)] for part in (rows, cols, entries))
        values = selector.formula(marginal.in_own.values, kept.agents[cols], entries)
        own = _Jacobian(rows, cols.astype(np.int32), values, self._units[rows] ** 2)

        rows, owners, cols, values = self._in_kept_columns(marginal.in_aggregate.T, selector)
        places = rows.astype(np.int32), in_stack.of(owners, cols).astype(np.int32)
        shared = _Jacobian(*places, values, self._units[rows])

        nowhere = np.zeros(0, dtype=np.intp)
        self.borne_at, self._borne = nowhere, selector.formula(program.s, nowhere, nowhere)
        second = _Jacobian(nowhere, nowhere, self._borne, 1.0)
        if concept == "social":
            first, hessian = program.externality
            owners, entries = np.nonzero(selector.depends_on_point(first))
            self.borne_at = in_stack.of(owners, entries)
            self._borne = selector.formula(first, owners, entries)
            second = _summed(hessian, agents, selector)
        self._jacobians = own, shared, second

        nodes = [marginal.in_own.values, marginal.in_aggregate.values]
        nodes += [program.externality[1].values] * (concept == "social")
        self.has_constant_derivatives = all(n.inputs.isdisjoint({"y", "s"}) for n in nodes)
        has_switch = any(graph.has_switch(marginal.value, leaf) for leaf in ("y", "s"))
        is_plain = not (has_switch or concept == "social" or graph.has_domain(marginal.value))
        self.is_affine = is_plain and self.has_constant_derivatives
        self.is_curved = "y" in marginal.in_own.values.inputs
        self._denominators = selector.whole(denominators(program))
        self._home = home_sides(agents, np.zeros(0), Side.ZERO)

    def _in_kept_columns(
        self, matrix: Matrix, selector: Selector
    ) -> tuple[Array, Array, Array, Formula]:
        """Each entry's variable in x, its agent, its row, and the formula of the values."""
        variables, entries = entries_in_columns(matrix.pattern, self.presolve.cols)
        owners = self.presolve.agents[variables]
        if not (is_used := selector.may_be_nonzero(matrix.values, owners, entries)).all():
            variables, owners, entries = variables[is_used], owners[is_used], entries[is_used]
        values = selector.formula(matrix.values, owners, entries)
        return variables, owners, matrix.pattern.rows[entries], values


def _summed(hessian: Matrix, agents: AgentBatch, selector: Selector) -> _Jacobian:
    """The sum over the agents of a matrix whose rows and columns are entries of s."""
    pattern, places = hessian.pattern, agents.in_aggregate
    owners, entries = np.nonzero(selector.depends_on_point(hessian.values))
    rows, cols = (places.of(owners, side[entries]) for side in (pattern.rows, pattern.cols))
    keys, slots = np.unique(rows.astype(np.int64) * places.size + cols, return_inverse=True)
    values = partial(_added, slots, selector.formula(hessian.values, owners, entries))
    return _Jacobian(*np.divmod(keys, max(places.size, 1)), values, 1.0)


def _added(slots: Array, terms: Formula, point: KeptPoint) -> Array:
    return np.bincount(slots, terms(point)).astype(float)


def linear_costs(agents: AgentBatch, marginal: Marginal) -> Array:
    """The gradient in each variable that adds to no sum and has a linear cost; else NaN."""
    program = agents.program
    gradient = known_values(marginal.value, agents, np.full((1, program.y.size), np.nan))
    if np.isnan(gradient).all():
        return gradient[:1]
    reach = agents.terms.mapped(np.abs).charged(np.ones(agents.in_shared.size))
    return np.where(reach == 0, gradient, np.nan)
