"""The base class of a subsystem: some rows of the Newton system, with their variables."""

from dataclasses import dataclass, field

import numpy as np

from cvxgame._base.arrays import TINY, WORST, Array, Sparse, largest
from cvxgame._base.entries import Entries
from cvxgame._base.settings import SETTINGS
from cvxgame._interior.active_set import ActiveSetVariables
from cvxgame._interior.packed import PackedVariables, pack_labels
from cvxgame._solvers.kkt import Blocks, Shifts, Substituted


@dataclass(frozen=True, eq=False)
class Progress:
    """How far the present point is from the end of the central path."""

    gap: float  # the sum of the products of slacks and multipliers
    degree: int  # the number of those products
    residual: float = field(metadata=WORST)  # the largest error in the other conditions
    is_asymmetric: bool = field(metadata=WORST)  # whether a Hessian is
    # The gap is multiplied by this to compare it with the curvature of the costs.
    gap_weight: float = field(metadata=WORST)


@dataclass(frozen=True, eq=False)
class Direction:
    """The longest feasible step lengths along a direction, computed for each agent separately."""

    lengths: Array  # for each group, the sum of its agents' lengths
    agents: Array  # and their number
    shortest: float = field(metadata={"combine": np.minimum})

    @property
    def length(self) -> float:
        """The least of the groups' mean lengths."""
        return float((self.lengths / np.maximum(self.agents, 1))[self.agents > 0].min())


@dataclass(frozen=True, eq=False)
class Correction:
    """The size of a Newton step on an active set."""

    length: float = field(metadata=WORST)  # its largest entry in x


class Subsystem:
    """A block of the Newton system, which meets the other blocks through shared rows, the *ports*.

    A subclass keeps `gradient`, `hessian`, `inputs` and `outputs` up to date with the point.

    `inputs` and `outputs` are U and V of the KKT system, over `width` ports. If `is_eliminated`,
    the subsystem factors its own rows. Otherwise they join the coordinator's matrix.
    """

    gradient: Array
    given_point: Array  # x of an earlier result, for a warm start
    given_multipliers: Array | None = None  # of its rows, if they are known
    weights: Array  # of the rows of K: the factors that make the whole matrix symmetric

    def __init__(self, variables: ActiveSetVariables, is_eliminated: bool) -> None:
        self.variables, self.is_curved = variables, False
        self._is_eliminated = is_eliminated
        self._blocks: Blocks | None = None
        self._packed: PackedVariables | None = None  # if compiled loops follow the path
        self._is_on_path, self._may_pack = False, is_eliminated
        self.set_groups(np.zeros(variables.region.count, dtype=int), 1)
        self.set_border(Entries.none(), Entries.none(), 0)

    def set_groups(self, groups: Array, count: int) -> None:
        """Each agent's group, among so many in the whole game."""
        self._groups, self._group_sizes = groups, np.bincount(groups, minlength=count)

    def set_hessian(self, hessian: Entries) -> None:
        self.hessian, self._is_matrix_current = hessian, False
        self._is_symmetric = hessian.is_symmetric(self.variables.n, self.weights)
        self.curvatures = hessian.diagonal(self.variables.n)
        sample = self.curvatures[:: 1 + len(self.curvatures) // SETTINGS.sample]
        typical = np.median(sample[sample > 0]) if (sample > 0).any() else 1.0
        self._typical_curvature = float(np.clip(typical, SETTINGS.least_curvature, 1.0))

    def set_border(self, inputs: Entries, outputs: Entries, width: int) -> None:
        self.inputs, self.outputs, self._ports = inputs, outputs, width
        self._is_border_current = False

    def linearize(self, is_on_path: bool, damping: float) -> Progress:
        """Measure the residuals, and compute this subsystem's K."""
        variables, self._is_on_path = self.variables, is_on_path
        damping = max(damping, (is_on_path and self.is_curved) / SETTINGS.trust_radius)
        if is_on_path and self._may_pack and not variables.has_cones:
            self._update_matrices()
            self._packed = self._packed or PackedVariables(variables, self._eliminated)
            self._gaps, residual = self._packed.measure(self.gradient, damping)
        else:
            residual = variables.measure(self.gradient)
            self._gaps = variables.gaps() if is_on_path else np.zeros(0)
            self.diagonal = variables.scale(damping)
            if not is_on_path:
                variables.ignore_rounding()
            self._update_matrices()
            if self._is_eliminated:
                self._eliminated.set_diagonal(self.diagonal)
        weight = (1 / SETTINGS.curved_gap if self.is_curved else 1.0) / self._typical_curvature
        weight = min(weight, SETTINGS.cone_gap_weight) if variables.has_cones else weight
        gap = float(self._gaps.sum())
        return Progress(gap, variables.degree, residual, not self._is_symmetric, weight)

    def report(self, share: float | None) -> Direction | Correction:
        """Report on the step.

        On the central path, each agent may take `share` of its longest feasible step, up to the
        full step. On an active set, `share` is None.

        There is no share for a step on an active set.
        """
        if share is None:
            return Correction(largest(self.variables.dx))
        inverse_steps, self._second_order = (self._packed or self.variables).step_limits()
        self._lengths = share / np.maximum(inverse_steps, share)
        self._taken = np.zeros(len(inverse_steps))
        totals = np.bincount(self._groups, self._lengths, len(self._group_sizes))
        return Direction(totals, self._group_sizes, float(self._lengths.min()))

    def gap_after(self, length: float) -> float:
        """The gap after the predictor's step, if no agent goes farther than `length`."""
        lengths = np.minimum(self._lengths, length)
        return float((1 - lengths) @ self._gaps + lengths**2 @ self._second_order)

    def advance(self, length: float) -> float:
        """Take the step by at most this length, in place of any earlier try.

        Returns what is left of the present gap, to which the step adds its share of the target.
        """
        lengths = np.minimum(self._lengths, length)
        lengths *= 1 - SETTINGS.lagging_room * (1 - lengths / max(length, TINY))
        if self._packed is not None:
            self._packed.advance(lengths)
        else:
            self.variables.advance(lengths - self._taken)
        self._taken = lengths
        return float((1 - lengths) @ self._gaps)

    def unpack(self) -> None:
        """Bring all of `variables` up to date. Along the path, only its x need be."""
        if self._packed is not None:
            self._packed.unpack()

    def stop_packing(self) -> None:
        """Stop using packs, so that `variables` is always current, as the merit function needs."""
        self.unpack()
        self._packed, self._may_pack = None, False

    def merit(self) -> Array:
        """Two sums: of the squares of all errors and products s z, and of those products' logs."""
        self.variables.measure(self.gradient)
        return self.variables.merit()

    def forget_step(self) -> None:
        """The next step then aims at its target without a second-order correction."""
        self.variables.forget_step()

    def restart(self) -> None:
        """Remember the point, and start again from the end of the whole step."""
        self.variables.save()
        (self._packed or self.variables).advance(np.ones(self.variables.region.count))
        self.unpack()
        self.variables.restart()

    def recenter(self) -> None:
        """Begin a new path near the present x."""
        self.unpack()
        self.variables.start(self.variables.x)

    def leave_path(self) -> None:
        """Remember the point, and guess its active set."""
        if self._packed is not None:
            self._packed.unpack()
        else:
            self.variables.guess_active_set()
        self.variables.save()

    def go_to_given_point(self) -> None:
        """Remember the point, and go to the one of a warm start."""
        self.variables.save()
        self.variables.start_on_boundary(self.given_point)
        if self.given_multipliers is not None:
            self.variables.take_multipliers(self.given_multipliers)

    def balance_with_bounds(self) -> None:
        self.variables.balance_with_bounds(self.gradient)

    def approach_earlier_solution(self) -> None:
        self.variables.approach_earlier_solution()

    def go_near_active_set(self) -> None:
        self.variables.go_near_active_set(self._typical_curvature)

    def end_on_active_set(self) -> None:
        """Take the whole step."""
        self.variables.advance(1.0)
        self.variables.end_on_active_set(self._typical_curvature)

    def restore(self) -> None:
        self.variables.restore()

    def _update_matrices(self) -> None:
        variables, hessian = self.variables, self.hessian
        is_current = self._is_matrix_current and not variables.has_cones
        self._is_matrix_current = True
        if not self._is_eliminated:
            self.matrix: Entries = self.matrix if is_current else variables.matrix(hessian)
            return
        if self._blocks is None:
            labels = pack_labels(variables)
            self._blocks = Blocks(
                variables.owners, variables.signs, hessian, variables.below(), labels
            )
        if not is_current:
            values = np.concatenate([hessian.values, *variables.values_below()])
            self._blocks.set_matrix(values, self._is_symmetric)
        if not self._is_border_current:
            self._blocks.set_border(self.inputs, self.outputs, self._ports)
            self._is_border_current = True

    # The calls to an eliminated subsystem

    def schur_pattern(self) -> Sparse:
        return self._eliminated.schur_pattern()

    def set_schur_pattern(self, pattern: Sparse) -> None:
        self._pattern = pattern

    def factor(self, shifts: Shifts) -> Array:
        return self._eliminated.factor(shifts, self._pattern)

    def begin_solve(self, target: float | None) -> None:
        packed = self._packed if self._is_on_path else None
        self._eliminated.begin(packed.solver(target) if packed else self.variables.rhs(target))

    def condense(self) -> Array:
        return self._eliminated.condense()

    def substitute(self, change: Array, measures: bool) -> Substituted:
        return self._eliminated.substitute(change, measures)

    def end_solve(self, shift: float, share: float | None) -> Direction | Correction:
        if not (self._is_on_path and self._packed):
            self.variables.expand(self._eliminated.solution, shift)
        return self.report(share)

    @property
    def _eliminated(self) -> Blocks:
        assert self._blocks is not None
        return self._blocks
