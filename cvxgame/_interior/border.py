"""The shared variables and the coupling rows, as a subsystem of the game's Newton system.

    v = the sum of the agents' terms      with the prices nu
    C v <= b                              with the multipliers lambda

Each shared variable, each price and each coupling row has a unit, so that all are near one.
"""

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array, Sparse
from cvxgame._base.entries import Entries
from cvxgame._interior.active_set import ActiveSetVariables
from cvxgame._interior.players import Reach, Units
from cvxgame._interior.subsystem import Subsystem
from cvxgame._reduce.sparse_set import EQUALITY, INEQUALITY, SparseSet


class Border(Subsystem):
    """The subsystem of the shared variables v, their prices and the coupling's multipliers.

    `total` is v at the start. `rows` are the coupling rows that have a limit and depend on some
    agent.
    """

    def __init__(
        self, coupling: Sparse, bound: Array, is_equality: Array, reach: Reach, total: Array
    ) -> None:
        self._height, width = coupling.shape
        self.row_reach = abs(coupling) @ reach.magnitudes
        self.rows = np.flatnonzero(np.isfinite(bound) & (self.row_reach > 0))
        coupling, row_units = coupling[self.rows], self.row_reach[self.rows]
        self.units, self._toll_units = _units(coupling, reach, total)
        self._width, values, costs = width, self.units.values, self.units.values * self.units.prices

        every, ones = np.arange(width), np.ones(width)
        links = Entries(every, every, -ones)
        coefficients = Entries.of(coupling).scaled(1 / row_units, values).moved(width, 0)
        matrix, row_costs = Entries.joined([links, coefficients]), row_units * self._toll_units
        self._limits = bound[self.rows] / row_units
        kinds = np.where(np.r_[ones, is_equality[self.rows]], EQUALITY, INEQUALITY)
        region = SparseSet(
            -np.inf * ones,
            np.inf * ones,
            matrix.by_rows((len(kinds), width)),
            np.r_[-total / values, self._limits],
            kinds,
            np.zeros(width, dtype=int),
            np.zeros(len(kinds), dtype=int),
            count=1,
        )
        pays = matrix.T.scaled(1 / costs, np.r_[costs, row_costs])
        super().__init__(ActiveSetVariables(region, pays), is_eliminated=False)
        self._pays = pays.where(pays.cols >= width).moved(0, -width)
        self.weights = np.r_[costs, np.r_[costs, row_costs][self.variables.order]]
        first_link = int((kinds == INEQUALITY).sum())
        self._links = slice(first_link, first_link + width)
        self.ports = np.r_[every, width + first_link + every]
        self.variables.start(total / values)
        self.set_hessian(Entries.none())

    @property
    def shared(self) -> Array:
        """v, in its units."""
        return self.variables.x

    @property
    def prices(self) -> Array:
        """nu, in its units."""
        return self.variables.z[self._links]

    @property
    def multipliers(self) -> Array:
        """lambda, of all coupling rows and as declared."""
        found = np.zeros(self._height)
        found[self.rows] = self.variables.row_multipliers[self._width :] * self._toll_units
        return found

    @property
    def tolls(self) -> Array:
        """C' lambda, in the units of the prices."""
        return self._pays.times(self.variables.row_multipliers[self._width :], self._width)

    def give_multipliers(self, duals: Array) -> None:
        """Set all coupling rows' multipliers, as declared, for a warm start. The prices follow."""
        self.given_multipliers = np.r_[np.zeros(self._width), duals[self.rows] / self._toll_units]

    def begin_again(self, total: Array, room: float) -> None:
        self.set_total(total)
        self.variables.start(total / self.units.values, room)

    def set_total(self, total: Array) -> None:
        self.variables.set_rhs(np.r_[-total / self.units.values, self._limits])

    def set_hessian(self, hessian: Entries) -> None:
        """Multipliers of the coupling are weighed against slacks as they are."""
        super().set_hessian(hessian)
        self._typical_curvature = 1.0


def _units(coupling: Sparse, reach: Reach, total: Array) -> tuple[Units, Array]:
    """The units of the shared variables and their prices, and those of the rows' multipliers.

    A shared variable's unit is its change if all its terms move by their size. A price's unit is
    the geometric mean of those terms' price scales. A row's multiplier has the unit that comes
    nearest to these prices, in the sense of least squares. A row can pass a high price on to its
    other variables, whose units are raised to that. Where several rows act on one variable, they
    share its price, as their barriers would otherwise outweigh the agents' costs.
    """
    is_moved, typical = reach.magnitudes > 0, reach.total_cost_scale / max(reach.agents, 1) or 1.0
    values = np.where(is_moved, reach.magnitudes, np.where(total != 0, np.abs(total), 1.0))
    prices = np.exp(_ratio(reach.log_prices, reach.with_costs)) * (reach.with_costs > 0)
    terms = abs(coupling) @ sp.diags_array(reach.magnitudes)
    tolls = _ratio(terms @ (values * prices), terms**2 @ (prices > 0))
    tolls = np.where(tolls > 0, tolls, typical / (terms @ np.ones(len(values))))
    by_rows = _ratio(abs(coupling).T @ tolls, (coupling != 0).T @ np.ones(len(tolls)))
    prices = np.maximum(prices, by_rows)
    prices = np.where(prices > 0, prices, typical / values)
    crowding = _ratio(terms @ (abs(coupling).T @ tolls / prices), terms @ np.ones(len(values)))
    tolls = tolls / np.maximum(crowding, 1.0)
    return Units(values, prices, reach.is_observed | (by_rows > 0), typical), tolls


def _ratio(top: Array, bottom: Array) -> Array:
    return np.asarray(top / np.where(bottom > 0, bottom, np.inf))
