"""The whole game's optimality conditions, linearized at an equilibrium: (1) in docs/design.md.

Vectors run over all agents' variables, or over all rows: the agents' own, and then the coupling's.
"""

from collections.abc import Callable, Hashable
from copy import copy
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import TINY, Array, Matrices, Sparse, finite, row_largest, spread
from cvxgame._compile import graph
from cvxgame._compile.batch import AgentBatch
from cvxgame._compile.derivatives import jacobian
from cvxgame._compile.graph import Node, Scope
from cvxgame._compile.model import Instance
from cvxgame._compile.translate import key
from cvxgame._design.active import FOREIGN, ZERO, Active, per_unit, selection
from cvxgame._design.conditions import Conditions
from cvxgame._design.point import foreign, placed, row_multipliers_at
from cvxgame._model.atoms import dense
from cvxgame._model.groups import Group
from cvxgame._model.symbols import Expression
from cvxgame._result.equilibrium import Equilibrium

_IDLE = 1e-2  # of the first guess at its size: the least that an agent is measured by
# the share of a marginal cost that counts in the gradient scale, as in the certificate
_LEVEL = 1e-2
_CLEAR = 3.0  # times what counts as zero: a slack or multiplier that a small error leaves positive
_HUGE_CURVATURE = 1e12  # of a typical curvature: what stands for an infinite one


class Push(NamedTuple):
    """A perturbation of the optimality conditions, or an outcome's adjoint weights on one."""

    stationarity: Any
    slack: Any
    effect: Any
    externality: Any

    def column(self, entry: int, sign: float = 1.0) -> "Push":
        """One signed column of sparse Jacobians, as a dense `Push`."""
        return Push(*(sign * matrix[:, [entry]].toarray()[:, 0] for matrix in self))


class Linearized:
    def __init__(self, instance: Instance, eq: Equilibrium) -> None:
        self.instance, self._concept, self.duals = instance, instance.concept, eq._duals
        self.batches, values, self.s = placed(instance, eq)
        self.is_social = self._concept == "social" and bool(self.s.size)
        # Row by row in memory, as all vectors here are.
        points = [
            np.ascontiguousarray(agents.lifted(own, self.s))
            for agents, own in zip(self.batches, values, strict=True)
        ]
        self._externality = 0 * self.s
        for agents, y in zip(self.batches, points, strict=True) if self.is_social else ():
            slopes = agents.at(y, self.s)(agents.program.externality[0])
            self._externality += agents.in_aggregate.total(finite(slopes))
        used = {p for link in instance.model.coupling.links for p in link.excess.parameters()}
        self._shared = Scope({key(p): dense(p.value).reshape(1, -1) for p in used})
        self._cost_scale = 0.0
        sizes, self._active = [], []
        for agents, y in zip(self.batches, points, strict=True):
            gradient, own = self._gradient_scales(agents, y)
            find = partial(row_multipliers_at, eq, agents, gradient)
            self._active.append(Active(agents, y, gradient, own, find))
            sizes.append(own)
        self.lengths, self.gradient_scales, self._least = (
            np.concatenate([own[k].ravel() for own in sizes]) for k in range(3)
        )
        self.orientation = np.concatenate(
            [np.tile(a.program.orientation, a.count) for a in self.batches]
        )
        self.starts = np.cumsum([0, *(active.y.size for active in self._active)])
        self._row_starts = np.cumsum([0, *(active.z.size for active in self._active)])
        self.first_coupling_row = int(self._row_starts[-1])
        self._assemble()
        self._find_rows()

    def with_multipliers_moved(self, way: Array) -> "Linearized | None":
        """Move the multipliers along a null direction until one is zero, by agent or jointly.

        Rows that depend on each other share a gradient in many ways, and a push picks an extreme
        one.
        """
        z, is_signed = self._multipliers, self._is_signed
        way[self.pins] = -(self.matrix.T @ way)[self.pinned] / self.pin_slopes
        sizes = np.abs(way) / per_unit(self.matrix, self.gradient_scales)
        way = way * (sizes > FOREIGN * sizes.max())
        owners = (
            self.row_owners + 1 if not way[self.first_coupling_row :].any() else 0 * self.row_owners
        )
        lengths, falling = np.full(owners.max() + 1, np.inf), is_signed & (way < 0)
        np.minimum.at(lengths, owners[falling], z[falling] / -way[falling])
        if np.isinf(lengths[owners[way != 0]]).any():
            return None
        found, z = copy(self), z + finite(lengths)[owners] * way
        *own, found.duals = np.split(z, self._row_starts[1:])
        found._active = [
            a.with_multipliers(rows) for a, rows in zip(self._active, own, strict=True)
        ]
        found._assemble()
        found._find_rows()
        return found

    def of_variable(self, y: Array, variable: Expression, owner: Group) -> tuple[Array, Array]:
        """A view of the variable's rows in a vector over all variables, and its unit."""
        model = self.instance.model
        k, who = model.place_of(model.declared.position(owner))
        batch = self.batches[k].batch
        slot = batch.program.slots[[v is variable for v in owner._variables].index(True)]
        rows = y[self.starts[k] : self.starts[k + 1]].reshape(len(batch), -1)
        return rows[who, slot.entries], batch.shared["unit"][:, slot.entries]

    def dual_values(self, group: int, position: int, y: Array, z: Array) -> list[Array]:
        """What changes in all variables and multipliers do to those of a group's own constraint."""
        k, who = self.instance.model.place_of(group)
        agents, program = self.batches[k], self.batches[k].program
        z = z[self._row_starts[k] : self._row_starts[k + 1]].reshape(agents.count, -1)
        z = z / agents.scope.leaves["weight"]
        name, shape = constraint = program.constraint_keys[position]
        found = program.form.dual_values(z, constraint)
        if program.dependent.size and shape is not None:
            y = y[self.starts[k] : self.starts[k + 1]].reshape(agents.count, -1)[:, : program.own]
            duals = agents.batch.as_declared(y)[:, program.duals]  # which have no origin
            found[0] += program.dependent.dual_value(duals, name, shape)
        return [rows[who] for rows in found]

    def margins(self) -> tuple[Array, Array]:
        """The slacks of the linear inequalities and then their multipliers, and a floor for each.

        One that counts as zero is given as zero. The floor is safely above that.
        """
        slack = np.concatenate([*(active.slack.ravel() for active in self._active), self._slack])
        sizes = np.r_[abs(self.matrix) @ self.lengths, per_unit(self.matrix, self._least)]
        found = np.r_[slack, self._multipliers]
        is_clear = np.tile(self._is_signed, 2) & (found > ZERO * sizes) & np.isfinite(found)
        return np.where(is_clear, found, 0.0), _CLEAR * ZERO * sizes

    @property
    def _multipliers(self) -> Array:
        return np.concatenate([*(active.z.ravel() for active in self._active), self.duals])

    @property
    def _is_signed(self) -> Array:
        kinds = [spread(a.program.form.cones.kinds[None], a.count).ravel() for a in self.batches]
        return np.asarray(np.concatenate([*kinds, ~self.instance.is_equality]) == 1)

    def slopes(self, parameter: Expression) -> Push:
        """In a game-wide parameter: sparse matrices, with a column for each of its entries."""
        leaf, size = _leaf(parameter), self.s.size
        parts: list[list[Sparse]] = [[], []]
        sums = [self._of_bound(leaf), *[sp.csr_array((size, leaf.size))] * 2]
        for k, agents in enumerate(self.batches):
            slopes = self._game_wide(k, parameter, partial(self._slopes, k))
            *own, coupling, effect, externality = slopes
            for found, matrices in zip(parts, own, strict=True):
                found.append(matrices.tiled(agents.count, down=True, across=False))
            sums[0] = sums[0] - coupling.total(agents.count)
            copies = (
                sp.vstack([sp.eye_array(leaf.size)] * agents.count) if agents.has_windows else None
            )
            for which, matrices in ((1, effect), (2, externality)):
                places = agents.in_aggregate
                total = (
                    matrices.total(agents.count)
                    if copies is None
                    else places.side_by_side(matrices) @ copies
                )
                sums[which] = sums[which] + total
        return Push(
            *map(sp.csc_array, (sp.vstack(parts[0]), sp.vstack([*parts[1], sums[0]]), *sums[1:]))
        )

    def pulled(self, weights: Push, parameter: Expression, gross: bool = False) -> list[Array]:
        """The weighted Jacobians, or if `gross` their magnitudes.

        They come in rows: for each group that has the parameter as data, and last for the game.
        """
        model, bound = self.instance.model, self._of_bound(_leaf(parameter))
        shared = (abs(bound) if gross else bound).T @ weights.slack[self.first_coupling_row :]
        found = {
            position: np.zeros((group.size, parameter.size))
            for position, group in enumerate(model.declared.groups)
            if parameter in group._data
        }
        for k in range(len(self.batches)):
            for leaf, who, owner in model.uses_of(k, parameter):
                if (known := (k, leaf, id(weights), gross)) not in self._pulls:
                    self._pulls[known] = weights, self._pulled(k, _leaf(leaf), weights, gross)
                rows = self._pulls[known][1][who]
                if owner is None:
                    shared = shared + rows.sum(axis=0)
                else:
                    found[owner] += rows
        return [*found.values(), shared[None]]

    def _game_wide(
        self, k: int, parameter: Expression, slopes: Callable[[Node], list[Matrices]]
    ) -> list[Matrices]:
        """A batch's Jacobians in a parameter, from its `slopes` in each leaf that stands for it."""
        reads: dict[Expression, Array] = {}
        for leaf, who, owner in self.instance.model.uses_of(k, parameter):
            if owner is None:
                reads.setdefault(leaf, np.zeros((self.batches[k].count, 1), bool))[who] = True
        each = [
            [
                m if is_read.all() else Matrices(m.pattern, np.where(is_read, m.values, 0.0))
                for m in slopes(_leaf(leaf))
            ]
            for leaf, is_read in reads.items()
        ] or [slopes(graph.leaf("none", parameter.size))]
        return [reduce(add, terms) for terms in zip(*each, strict=True)]

    def _pulled(self, k: int, leaf: Node, weights: Push, gross: bool) -> Array:
        """For each agent of a batch."""
        agents = self.batches[k]
        if not any(leaf.detail in node.inputs for node in self._conditions(k).nodes):
            return spread(np.zeros((1, leaf.size)), agents.count)
        each = (
            weights.stationarity[self.starts[k] : self.starts[k + 1]],
            weights.slack[self._row_starts[k] : self._row_starts[k + 1]],
        )
        rows = [
            *(part.reshape(agents.count, -1) for part in each),
            weights.slack[None, self.first_coupling_row :] * (1 if gross else -1),
            *map(agents.in_aggregate.pick, weights[2:]),
        ]
        slopes = (m.magnitudes if gross else m for m in self._slopes(k, leaf))
        pairs = zip(slopes, rows, strict=True)
        return spread(reduce(add, (matrices.T.times(w) for matrices, w in pairs)), agents.count)

    def _conditions(self, k: int) -> Conditions:
        return Conditions.of(self.batches[k].program, self._concept)

    def _slopes(self, k: int, leaf: Node) -> list[Matrices]:
        """The Jacobians of a batch's conditions in a leaf."""
        agents, scope = self.batches[k], self.scopes[k]
        pushes, *others = (m.at(scope) for m in self._conditions(k).slopes(leaf))
        found = [Matrices(m.pattern, finite(m.values)) for m in (pushes, *others)]
        if not np.isfinite(pushes.values).all():  # a weight of zero on a term at its edge
            is_off = scope(leaf)[:, pushes.pattern.cols] == 0
            is_steep = is_off & ~np.isfinite(pushes.values)
            found[0] = Matrices(pushes.pattern, np.where(is_steep, np.nan, found[0].values))
        if agents.program.y.size > agents.program.own:
            found[0] = self._switching_on(k, leaf, *found[:2])
        return found

    def _switching_on(self, k: int, leaf: Node, slopes: Matrices, in_rows: Matrices) -> Matrices:
        """An epigraph variable with no weight is free, and passes no push on to the variables.

        An entry that is such a weight pushes them through the atom itself; or is NaN at its edge.
        """
        agents, scope = self.batches[k], self.scopes[k]
        rows, cols = slopes.pattern.rows, slopes.pattern.cols
        program, gradient_scales = (
            agents.program,
            self.gradient_scales[self.starts[k] : self.starts[k + 1]],
        )
        weights = scope(program.marginal(self._concept == "nash").value)
        floats = np.abs(weights) <= ZERO * gradient_scales.reshape(agents.count, -1)
        pushes = floats[:, rows] * (rows >= program.own) * (slopes.values != 0)
        if not pushes.any():
            return slopes
        is_weight = Matrices(slopes.pattern, pushes * 1.0).T.row_norms() > 0
        is_weight &= in_rows.T.row_norms() == 0  # or the rows would count its effect again
        written = self._conditions(k).written_slopes(leaf).at(scope)
        values = np.where(np.isfinite(written.values), written.values, np.nan)
        return slopes * ~is_weight[:, cols] + Matrices(
            written.pattern, np.where(is_weight[:, written.pattern.cols], values, 0.0)
        )

    def _of_bound(self, leaf: Node) -> Sparse:
        return jacobian(self.instance.model.coupling.bound, leaf).at(self._shared).first

    def _gradient_scales(
        self, agents: AgentBatch, y: Array
    ) -> tuple[Array, tuple[Array, Array, Array]]:
        """The marginal cost with tolls, and the `sizes` of `Active`."""
        marginal, scope = agents.program.marginal(self._concept == "nash"), agents.at(y, self.s)
        own, toll = agents.slopes(marginal.value, scope), agents.tolls(self.duals)
        if self.is_social:
            toll = toll + agents.effect_matrix.T.times(agents.in_aggregate.pick(self._externality))
        if np.isnan(own).any():
            raise foreign(f"the cost of {agents.program.name} has no gradient there")
        size = np.maximum(agents.sizes(y), _IDLE * agents.scales)
        lengths = np.maximum(np.abs(finite(y)), size)
        curved = np.abs(finite(marginal.in_own.at(scope).diagonal())) * lengths
        slopes = marginal.in_aggregate.at(scope)
        slopes = Matrices(slopes.pattern, np.abs(finite(slopes.values)))
        congestion = row_largest(slopes.times(np.abs(scope.leaves["s"])))
        level = np.maximum(row_largest(finite(own)), row_largest(toll))
        flat = np.where(congestion > 0, congestion, level)
        gradient_scale = np.maximum(np.maximum(congestion, _LEVEL * level), np.median(curved[:1]))
        gradient_scale = np.where(gradient_scale > 0, gradient_scale, row_largest(curved))
        if not (gradient_scale.all() and (curved.any() or congestion.any() or own.any())):
            # An agent without a cost takes its unit from those before it.
            flat = gradient_scale = np.maximum(
                gradient_scale, (self._cost_scale or 1.0) / agents.count / size
            )
        self._cost_scale += float(spread(gradient_scale * size, agents.count).sum())
        gradient_scales = gradient_scale * size / lengths
        least = np.where(
            curved > 0, np.minimum(curved, gradient_scales), np.maximum(flat, TINY) * size / lengths
        )
        return own + toll, (
            lengths,
            gradient_scales,
            np.where(least > ZERO**2 * gradient_scales, least, gradient_scales),
        )

    def _scope(self, agents: AgentBatch, active: Active) -> Scope:
        observed = agents.in_aggregate.pick
        leaves = {
            "z": active.z,
            "duals": self.duals[None],
            "externality": observed(self._externality),
        }
        return agents.scope.at(y=active.y, s=observed(self.s), **leaves)

    def _assemble(self) -> None:
        """H, D, B, C and E."""
        # Many parameters may share a leaf. The weights are kept so that their `id` stays theirs.
        self._pulls: dict[Hashable, tuple[Push, Array]] = {}
        self.scopes = [self._scope(*pair) for pair in zip(self.batches, self._active, strict=True)]
        own, observed, added, coupled = [], [], [], []
        self.externality_hessian = sp.csr_array((self.s.size, self.s.size))
        for k, (agents, scope) in enumerate(zip(self.batches, self.scopes, strict=True)):
            marginal, places = agents.program.marginal(self._concept == "nash"), agents.in_aggregate
            hessian, slopes = marginal.in_own.at(scope), marginal.in_aggregate.at(scope)
            mine = slice(self.starts[k], self.starts[k + 1])
            huge = _HUGE_CURVATURE * (self.gradient_scales[mine] / self.lengths[mine]).max()
            values = np.nan_to_num(hessian.values, posinf=huge, neginf=0.0)
            own.append(
                Matrices(hessian.pattern, values).tiled(agents.count, down=True, across=True)
            )
            observed.append(places.side_by_side(Matrices(slopes.pattern, finite(slopes.values)).T))
            added.append(places.side_by_side(agents.effect_matrix))
            coupled.append(agents.in_coupling.side_by_side(agents.coupling_matrix))
            if self.is_social:
                second = agents.program.externality[1].at(scope)
                self.externality_hessian += places.square_total(
                    Matrices(second.pattern, finite(second.values))
                )
        self.observed, self.added, self._coupled = (
            _side_by_side(m) for m in (observed, added, coupled)
        )
        self.matrix = sp.vstack([_diagonal([a.matrix for a in self._active]), self._coupled], "csr")
        nothing = sp.csr_array((len(self.duals), len(self.duals)))
        self.cone_curvature = _diagonal(
            [*(active.cone_curvature for active in self._active), nothing]
        )
        self.hessian = _diagonal(own)
        if self.cone_curvature.nnz:
            self.hessian = self.hessian + self.matrix.T @ self.cone_curvature @ self.matrix

    def _find_rows(self) -> None:
        """Find the active rows, both those with a nonzero multiplier and those without."""
        instance, active, rows = self.instance, self._active, self._coupled
        y = np.concatenate([each.y.ravel() for each in active])
        offsets = (agents.contribution[1][:, agents.program.s.size :] for agents in self.batches)
        offset = sum(a.in_coupling.total(o) for a, o in zip(self.batches, offsets, strict=True))
        slack = self._slack = instance.bound - rows @ y - offset
        sizes = instance.row_sizes(abs(rows) @ np.abs(y), abs(rows) @ self.lengths, _IDLE)
        is_paid = instance.is_equality | (self.duals > ZERO * per_unit(rows, self._least))
        if (
            wrong := np.flatnonzero(np.where(is_paid, np.abs(slack), -slack) > FOREIGN * sizes)
        ).size:
            raise foreign(f"it does not fit the coupling {instance.model.coupling.text_of(wrong)}")
        strong, weak = (np.flatnonzero(m) for m in (is_paid, ~is_paid & (slack <= ZERO * sizes)))
        self.normals = _diagonal(
            [*(each.normals for each in active), selection(strong, len(slack))]
        )
        self.weak = _diagonal([*(each.weak for each in active), selection(weak, len(slack))])
        self.gives = np.concatenate([*(each.gives for each in active), np.zeros(len(strong))])
        self.pins = np.concatenate(
            [a.pins + k for a, k in zip(active, self._row_starts, strict=False)]
        )
        self.pinned = np.concatenate(
            [a.pinned + k for a, k in zip(active, self.starts, strict=False)]
        )
        self.pin_slopes = np.concatenate([each.pin_slopes for each in active])
        shapes = np.array([(*each.y.shape, each.z.shape[1]) for each in active])
        agents = np.arange(shapes[:, 0].sum())
        self.owners, own_rows = (agents.repeat(shapes[:, k].repeat(shapes[:, 0])) for k in (1, 2))
        self.row_owners = np.r_[own_rows, np.full(len(slack), -1)]


def _side_by_side(parts: list[Sparse]) -> Sparse:
    return parts[0] if len(parts) == 1 else sp.hstack(parts, format="csr")


def _diagonal(parts: list[Sparse]) -> Sparse:
    """SciPy's own goes through coordinates, and takes ten times as long."""
    cols, entries = (
        np.cumsum([0, *side]) for side in zip(*((m.shape[1], m.nnz) for m in parts), strict=True)
    )
    if not any(part.shape[0] for part in parts[1:]):
        first = parts[0]
        return sp.csr_array((first.data, first.indices, first.indptr), (first.shape[0], cols[-1]))
    data = np.concatenate([part.data for part in parts])
    indices = np.concatenate([part.indices + k for part, k in zip(parts, cols, strict=False)])
    ends = np.concatenate(
        [[0], *(part.indptr[1:] + k for part, k in zip(parts, entries, strict=False))]
    )
    return sp.csr_array((data, indices, ends), (len(ends) - 1, cols[-1]))


def _leaf(parameter: Expression) -> Node:
    return graph.leaf(key(parameter), parameter.size)
