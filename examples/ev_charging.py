r"""
Energy: the paper's charging game
=================================

Each of :math:`M` cars chooses its charging power :math:`x^i_t` for 24 hours. The price rises with
the base demand :math:`d_t` and the cars' mean power :math:`\sigma_t`. Car :math:`i` needs the
energy :math:`\theta^i`, and solves

.. math::

   \min_{x^i}\quad & \sum_t 0.15 \sqrt{(d_t + \sigma_t) / 12}\; x^i_t \\
   \text{s.t.}\quad & 0 \le x^i_t \le 3, \quad \sum_t x^i_t \ge \theta^i .

The grid adds a constraint that all cars share, :math:`\sigma_t \le 1.2`. The needs are generated.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from cvxgame.models.ev import BASE_LOAD

import cvxgame as cg

sigma = cg.Average(24)  # the mean power of all cars
x, need = cp.Variable(24), cp.Parameter()  # one car's power, and its need
cost = 0.15 * cp.sqrt((BASE_LOAD + sigma) / 12) @ x
rules = [x >= 0, x <= 3, cp.sum(x) >= need]
needs = {need: np.linspace(4, 12, 100)}  # one row for each car
cap = sigma <= 1.2
game = cg.Game([cg.Population(x, cost, rules, needs, name="cars")], [cap])
first = game.solve("wardrop")

# %%
# Add a constraint of your own
# ----------------------------
# Any convex CVXPY constraint will do. Here a car's power may change by at most 0.2 kW from one hour
# to the next, :math:`|x^i_{t+1} - x^i_t| \le 0.2`.

ramp = cp.abs(cp.diff(x)) <= 0.2
gentle = cg.Game([cg.Population(x, cost, [*rules, ramp], needs, name="cars")], [cap])
eq = gentle.solve("wardrop")

# %%
# Check it against the centralized optimum
# ----------------------------------------
# This Wardrop equilibrium minimizes a potential, the integral of the price. ``potential_problem``
# gives that minimization as one CVXPY problem. ``verify`` checks every car's optimality. It is
# the only check for Nash, which has no potential under this price.

central = gentle.potential_problem("wardrop")
central.problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
difference = np.abs(central.aggregate.value - eq.aggregate).max()

if __name__ == "__main__":
    print(f"The certificate accepts the equilibrium: {gentle.verify(eq).ok}")
    print(f"The mean powers differ by at most {difference:.0e} kW.")

    plt.stairs(BASE_LOAD, fill=True, color="0.85", label="base demand")
    plt.stairs(BASE_LOAD + first.aggregate, linewidth=2, label="with the cars")
    plt.stairs(BASE_LOAD + eq.aggregate, linewidth=2, label="with a ramp limit")
    plt.plot(np.arange(24) + 0.5, BASE_LOAD + central.aggregate.value, "k.", label="centralized")
    plt.gca().set(xlabel="hour", ylabel="demand (kW per car)", xlim=(0, 24), ylim=(5.5, 9))
    plt.legend()
    plt.show()
