"""The whole game's Newton system: the players' subsystems, and the border that joins them."""

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array, Sparse
from cvxgame._base.entries import Entries
from cvxgame._base.settings import SETTINGS
from cvxgame._compile.model import Instance
from cvxgame._interior.border import Border
from cvxgame._interior.players import Players
from cvxgame._interior.system import System
from cvxgame._interior.team import Team


class GameSystem(System):
    """The Newton system of a game.

    `total` is the sum of the agents' terms in the shared variables at the current point.

    Where the aggregate acts on all agents as a price does, D = pays @ P. The unknown
    d(nu) + P d(v) then replaces d(nu), which makes the matrix symmetric if P is: see (6).
    """

    def __init__(self, team: Team, border: Border, instance: Instance) -> None:
        super().__init__([border, *team.kept], team.remote, border.ports)
        self._team, self._border, self._aggregate_size = team, border, instance.aggregate_size
        self._has_symmetric_border = not instance.model.coupling.rows_apart
        is_social = instance.concept == "social"
        self._price_slope: Sparse | None = None
        self._may_have_prices, self._misfit = not is_social, SETTINGS.price_misfit
        self._held: Array | None = None

    @property
    def aggregate(self) -> Array:
        return np.asarray((self._border.shared * self._border.units.values)[: self._aggregate_size])

    def hold(self, aggregate: Array | None) -> None:
        """The agents respond to that aggregate, whatever they add up to. None ends this."""
        self._held = aggregate
        self._forget_prices()
        self._connect()

    def evaluate(self, is_on_path: bool) -> bool:
        """Off the path, v and nu are first set to what the agents and the multipliers make them."""
        team, border = self._team, self._border
        if not is_on_path:
            border.shared[:] = team.total(Players.total) / border.units.values
        s = self.aggregate if self._held is None else self._held
        if (found := team.total(Players.evaluate, s, is_on_path)) is None:
            return False
        border.gradient, self.growth = found.externality, found.growth
        if not is_on_path:
            border.prices[:] = found.externality + border.tolls
        self.total = team.total(Players.charge, border.prices)
        border.set_total(self.total)
        # All agents differentiate at one aggregate, or their Jacobians would fit no common price.
        if found.has_stale_derivatives and team.total(Players.differentiate, s):
            self._connect()
        return True

    def _use_exact_model(self) -> None:
        if self._misfit and self._may_have_prices:
            self._misfit = 0.0
            self._connect()

    def _connect(self) -> None:
        team = self._team
        if self._may_have_prices:
            fit = team.total(Players.price_fit)
            is_observed = np.bincount(fit.products.indices, minlength=len(fit.squares)) > 0
            inverse = is_observed / np.where(fit.squares > 0, fit.squares, np.inf)
            self._price_slope = sp.csr_array(sp.diags_array(inverse) @ fit.products)
            self._price_slope.sort_indices()
            if team.total(Players.misfit, self._price_slope, self._misfit):
                self._forget_prices()
        second = team.total(Players.connect, self._may_have_prices, self._held is not None)
        self._border.set_hessian(
            Entries.of(second if self._price_slope is None else self._price_slope)
        )

    def _forget_prices(self) -> None:
        self._may_have_prices, self._price_slope, self._has_symmetric_border = False, None, False
        if self._remote is not None:
            self._remote.forget_pattern()

    def _step_from(self, solution: Array) -> Array:
        if self._price_slope is not None:
            of_shared, of_prices = np.split(self._ports, 2)
            solution[of_prices] -= self._price_slope @ solution[of_shared]
        return solution
