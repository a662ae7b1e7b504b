r"""
Markets: risk-averse investors
==============================

Investors choose capacities :math:`q_i` before they know the demand. In scenario :math:`k` the price
is :math:`a_k - Q`, for the total capacity :math:`Q`, so an investor's loss is
:math:`L_k = (5 + Q - a_k)\, q_i`. An investor with the aversion :math:`w_i` solves

.. math::

   \min_{q_i \ge 0}\; (1 - w_i)\, \mathbb{E}\, L + w_i\, \mathrm{CVaR}_{0.8}\, L .

The CVaR is the mean loss in the worst fifth of the scenarios. The more weight an investor gives it,
the less that investor builds.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxgame as cg

highest_price = np.linspace(20, 38, 10)  # in each of ten equally likely scenarios

total, capacity = cg.Total(name="total"), cp.Variable(nonneg=True)
aversion = cp.Parameter(nonneg=True)
loss = (5 + total - highest_price) * capacity
investors = cg.Population(
    capacity,
    cost=(1 - aversion) * cp.mean(loss) + aversion * cp.cvar(loss, 0.8),
    data={aversion: [0, 0.25, 0.5]},
    name="investors",
)
game = cg.Game([investors])

if __name__ == "__main__":
    eq = game.solve("nash")
    print("Capacities:", eq[investors].round(2))

    plt.plot(highest_price, -eq[loss].T, marker="o", label=["w = 0", "w = 0.25", "w = 0.5"])
    plt.gca().set(xlabel="the scenario's highest price, a", ylabel="profit")
    plt.legend()
    plt.show()
