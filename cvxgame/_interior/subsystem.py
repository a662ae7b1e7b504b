"""Some rows of the whole game's Newton system, with the variables that they belong to."""

from dataclasses import dataclass, field

import numpy as np

from cvxgame._base.arrays import WORST, Array, Sparse
from cvxgame._base.entries import Entries
from cvxgame._base.settings import SETTINGS
from cvxgame._interior.variables import Direction, Variables
from cvxgame._reduce.sparse_set import SparseSet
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


def variables_for(region: SparseSet, is_eliminated: bool) -> Variables:
    """Eliminated agents need Numba anyway, so their other loops are compiled too."""
    if not is_eliminated:
        return Variables(region)
    from cvxgame._interior.variables_compiled import CompiledVariables

    return CompiledVariables(region)


class Subsystem:
    """A subclass keeps `gradient`, `hessian`, `inputs` and `outputs` up to date with the point.

    `inputs` and `outputs` are U and V of the KKT system, over `width` ports. If `is_eliminated`,
    the subsystem factors its own rows. Otherwise they join the coordinator's matrix.
    """

    gradient: Array
    given_point: Array  # x of an earlier result, for a warm start
    weights: Array  # of the rows of K: the factors that make the whole matrix symmetric

    def __init__(self, variables: Variables, is_eliminated: bool) -> None:
        self.variables, self.is_curved = variables, False
        self._is_eliminated = is_eliminated
        self._blocks: Blocks | None = None
        self.set_border(Entries.none(), Entries.none(), 0)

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

    def linearize(self, is_on_path: bool) -> Progress:
        """Measure the residuals, and compute this subsystem's K."""
        variables = self.variables
        residuals, self.diagonal = variables.measure(self.gradient), variables.scale()
        if not is_on_path:
            variables.ignore_rounding()
        elif self.is_curved:  # Levenberg and Marquardt's damping
            radius = SETTINGS.trust_radius * (1 + np.abs(variables.x))
            self.diagonal[: variables.n] += np.abs(variables.stationarity) / radius
        if variables.has_cones or not self._is_matrix_current:
            self._update_matrix()
        if self._blocks is not None and not self._is_border_current:
            self._blocks.set_border(self.inputs, self.outputs, self._ports)
            self._is_border_current = True
        weight = (1 / SETTINGS.curved_gap if self.is_curved else 1.0) / self._typical_curvature
        weight = min(weight, SETTINGS.cone_gap_weight) if variables.has_cones else weight
        return Progress(
            residuals.gap, variables.degree, residuals.residual, not self._is_symmetric, weight
        )

    def restart(self) -> None:
        self.variables.save()
        self.variables.restart()

    def advance(self, length: float) -> None:
        self.variables.advance(length)

    def leave_path(self) -> None:
        """Remember the point, and guess its active set."""
        self.variables.save()
        self.variables.guess_active_set()

    def go_to_given_point(self) -> None:
        """Remember the point, and go to the one of a warm start."""
        self.variables.save()
        self.variables.start_on_boundary(self.given_point)

    def go_near_active_set(self) -> None:
        self.variables.go_near_active_set(self._typical_curvature)

    def end_on_active_set(self) -> None:
        """Take the whole step."""
        self.variables.advance(1.0)
        self.variables.end_on_active_set(self._typical_curvature)

    def restore(self) -> None:
        self.variables.restore()

    def _update_matrix(self) -> None:
        variables, self._is_matrix_current = self.variables, True
        if not self._is_eliminated:
            self.matrix = variables.matrix(self.hessian)
            return
        if self._blocks is None:
            self._blocks = Blocks(variables.owners, variables.signs, variables.matrix(self.hessian))
        self._blocks.set_matrix(variables.matrix_values(self.hessian), self._is_symmetric)

    # The calls to an eliminated subsystem

    def schur_pattern(self) -> Sparse:
        return self._eliminated.schur_pattern()

    def set_schur_pattern(self, pattern: Sparse) -> None:
        self._pattern = pattern

    def factor(self, shifts: Shifts) -> Array:
        return self._eliminated.factor(self.diagonal, shifts, self._pattern)

    def begin_solve(self, target: float | None) -> None:
        self._eliminated.begin(self.variables.rhs(target))

    def condense(self) -> Array:
        return self._eliminated.condense()

    def substitute(self, change: Array, measures: bool) -> Substituted:
        return self._eliminated.substitute(change, measures)

    def end_solve(self, shift: float) -> Direction:
        return self.variables.expand(self._eliminated.solution, shift)

    @property
    def _eliminated(self) -> Blocks:
        assert self._blocks is not None
        return self._blocks
