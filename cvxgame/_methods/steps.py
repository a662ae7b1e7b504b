"""Step sizes for the first-order methods."""

from dataclasses import replace

import numpy as np

from cvxgame._agents.oracle import AgentOracle
from cvxgame._agents.residual import Iterate
from cvxgame._agents.solver import BatchSolver
from cvxgame._agents.sums import Norms
from cvxgame._base.arrays import ROUNDING, Array, largest
from cvxgame._base.errors import MethodError
from cvxgame._methods.options import Options, Stop
from cvxgame._solvers.problems import RUNAWAY

DIVERGED = "diverged: the step is too large for this game, or the game is not monotone"
_WINDOW = 50  # rounds between looks at the progress: longer than a swing of the error
_SWELLING = 1.001  # a rise of the error from one window to the next that rounding does not explain
_CIRCLING = 0.1  # of the aggregate's way in a window: the range within which it goes round


class Steps:
    """The step sizes of a run.

    Automatic steps are relative: each batch divides them by its own typical curvature.
    """

    def __init__(
        self, oracle: AgentOracle, options: Options, primal: float, product: float
    ) -> None:
        """The steps make `primal` the product with L, and `product` their own with |A|^2."""
        if not oracle.instance.model.coupling.is_affine:
            raise MethodError(
                f"method={options.method!r} needs affine coupling constraints, and this game has "
                'nonlinear ones. Use method="newton" or "auto".'
            )
        assert not isinstance(options.step, str)  # "theory" has become a number by now
        self._oracle, self._given = oracle, options.step
        self.given_dual = options.dual_step or options.step
        self._share, self._product = primal, product
        self.is_automatic = options.step is None
        self._rounds, self._worst = 0, [0.0]
        self._path: list[Array] = []
        self._renew()

    def noted(self, iterate: Iterate) -> Iterate:
        weights = {"step": self.primal, "dual_step": largest(np.asarray(self.dual))}
        return replace(iterate, weights=weights)

    def accept(self, iterate: Iterate) -> None:
        """Accept a round's point. Norms may have changed, and a growing error halves the step."""
        self._rounds += 1
        self._worst[-1] = max(self._worst[-1], iterate.assessment.model_change)
        self._path.append(iterate.aggregate)
        is_due = self._rounds % _WINDOW == 0
        if is_due:
            self._worst, path, self._path = [*self._worst[-2:], 0.0], np.array(self._path), []
            # A swing that has grown until bounds hold it stays level, and gets nowhere.
            is_circling = largest(np.ptp(path, axis=0)) < _CIRCLING * largest(
                np.abs(np.diff(path, axis=0)).sum(axis=0)
            )
            rise = 1 / _SWELLING if is_circling else _SWELLING
            if len(self._worst) == 3 and self._worst[1] > rise * self._worst[0]:
                self._share, self._product = self._share / 2, self._product / 2**2
                self._worst = [0.0]
        is_curved = not self._oracle.instance.model.is_quadratic
        if self.is_automatic and (is_due or (is_curved and self._rounds < _WINDOW)):
            self._renew()
        else:
            self._oracle.accept()

    def shrink(self) -> None:
        """Halve the step size, after a step that left the domain of a cost."""
        self._share /= 2
        self.primal /= 2
        if not self.is_automatic or self._share < ROUNDING:
            raise Stop("diverged: a step left the domain of a cost; try a smaller `step`")

    def _renew(self) -> None:
        dual_curvature = self._oracle.recenter().dual_curvature
        self.norms: Norms = self._oracle.executor.total(BatchSolver.norms)
        # One over the squared norm of A, row by row.
        unit = np.where(dual_curvature > 0, dual_curvature, np.inf) ** -0.5
        overlap = unit * (abs(self.norms.overlap) @ unit)
        self.row_steps: Array = unit**2 / max(overlap.max(initial=0.0), 1.0)
        self.primal = self._given or self._share / (self.norms.lipschitz or 1.0)
        self.dual: Array | float = self.given_dual or self._product / self.primal * self.row_steps


def watch(iterate: Iterate, moved: Array, options: Options) -> None:
    """End a run that diverges, or that meets the paper's stopping rule where that was asked."""
    if iterate.assessment.growth > RUNAWAY:
        raise Stop(DIVERGED)
    if options.stop == "change" and max(iterate.assessment.change, largest(moved)) <= options.tol:
        raise Stop("the change between rounds fell below `tol`")
