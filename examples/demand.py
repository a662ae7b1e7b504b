r"""
Traffic: elastic and logit demand
=================================

Two roads take the times :math:`t = (4 + v_1 / 2,\; 7 + v_2 / 4)` at the volumes :math:`v`.
Shoppers make :math:`D = x_1 + x_2` trips. Commuters always make :math:`y_1 + y_2 = 10`, and
misjudge the times. The two groups solve

.. math::

   & \min_{x \ge 0}\; t^\top x - (20 D - D^2 / 2), \\
   & \min_{y \ge 0}\; t^\top y + 2 \sum_k y_k \log y_k .

In the Wardrop equilibrium, shoppers make :math:`20 - \min_k t_k` trips by the quickest roads.
Commuters split by the logit rule, in proportion to :math:`e^{-t_k / 2}`.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxgame as cg

volume = cg.Total(2, name="volume")
time = np.array([4, 7]) + cp.multiply([0.5, 0.25], volume)

x = cp.Variable(2, nonneg=True)
trips = cp.sum(x)
worth = 20 * trips - trips**2 / 2  # the integral of the inverse demand
shoppers = cg.Agent(x, time @ x - worth, name="shoppers")

y = cp.Variable(2, nonneg=True)
commuters = cg.Agent(y, time @ y - 2 * cp.sum(cp.entr(y)), [cp.sum(y) == 10], name="commuters")

game = cg.Game([shoppers, commuters])

if __name__ == "__main__":
    eq = game.solve("wardrop")
    print("Times:", eq[time].round(2))

    plt.bar(["road 1", "road 2"], eq[commuters], label="commuters")
    plt.bar(["road 1", "road 2"], eq[shoppers], bottom=eq[commuters], label="shoppers")
    plt.ylabel("trips")
    plt.legend()
    plt.show()
