"""Step sizes for the first-order methods."""

from __future__ import annotations

import numpy as np

from cvxgame._arrays import Array, largest
from cvxgame._errors import MethodError
from cvxgame._methods.options import Options, Stop
from cvxgame._responses.crowd import Crowd, State
from cvxgame._responses.sums import Bounds

DIVERGED = "diverged: the step is too large for this game, or the game is not monotone"


class Steps:
    """Automatic steps are relative: each block divides them by its own typical curvature."""

    _WINDOW = 50  # rounds between looks at the progress

    def __init__(self, crowd: Crowd, options: Options, primal: float, product: float) -> None:
        """The steps make `primal` the product with L, and `product` their own with |A|^2."""
        if not crowd.instance.model.coupling.is_affine:
            raise MethodError(
                f"method={options.method!r} needs affine coupling constraints, and this game has "
                'nonlinear ones. Use method="newton" or "auto".'
            )
        assert not isinstance(options.step, str)  # "theory" has become a number by now
        self._crowd, self._given = crowd, options.step
        self.given_dual = options.dual_step or options.step
        self._share, self._product = primal, product
        self.is_automatic = options.step is None
        self._rounds, self._worst = 0, [0.0]
        self._renew()

    def accept(self, state: State) -> None:
        """Accept a round's point. Slopes may have changed, and a swelling error halves the step."""
        self._rounds += 1
        self._worst[-1] = max(self._worst[-1], state.seen.forecast)
        is_due = self._rounds % self._WINDOW == 0
        if is_due:
            self._worst = [*self._worst[-2:], 0.0]
            if len(self._worst) == 3 and self._worst[1] > 1.001 * self._worst[0]:
                self._share, self._product = self._share / 2, self._product / 4
                self._worst = [0.0]
        is_curved = not self._crowd.instance.model.is_quadratic
        if self.is_automatic and (is_due or (is_curved and self._rounds < self._WINDOW)):
            self._renew()
        else:
            self._crowd.accept()

    def shrink(self) -> None:
        """After a step that left the domain of a cost."""
        self._share /= 2
        self.primal /= 2
        if not self.is_automatic or self._share < 1e-12:
            raise Stop("diverged: a step left the domain of a cost; try a smaller `step`")

    def _renew(self) -> None:
        give = self._crowd.measure().give
        self.bounds: Bounds = self._crowd.fleet.total("bounds")
        # One over the squared norm of A, row by row.
        unit = np.where(give > 0, give, np.inf) ** -0.5
        overlap = unit * (abs(self.bounds.overlap) @ unit)
        self.row_steps: Array = unit**2 / max(overlap.max(initial=0.0), 1.0)
        self.primal = self._given or self._share / (self.bounds.lipschitz or 1.0)
        self.dual: Array | float = self.given_dual or self._product / self.primal * self.row_steps


def watch(state: State, moved: Array, options: Options) -> None:
    """End a run that diverges, or that meets the paper's stopping rule where that was asked."""
    if state.seen.growth > 1e12:
        raise Stop(DIVERGED)
    if options.stop == "change" and max(state.seen.change, largest(moved)) <= options.tol:
        raise Stop("the change between rounds fell below `tol`")
