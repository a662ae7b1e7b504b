r"""
Control: a receding horizon
===========================

Batteries plan 12 hours ahead, carry out the first hour, and plan again. With the forecast demand
:math:`d` and the mean charging power :math:`\sigma`, a battery of capacity :math:`E` solves

.. math::

   \min_{x}\quad & (d + \sigma)^\top x + 0.2\, \|x\|^2 \\
   \text{s.t.}\quad & e_{t+1} = e_t + x_t, \quad e_{12} \ge E / 2, \\
   & 0 \le e_t \le E, \quad |x_t| \le 1 .

The game is declared once. ``update`` gives it each battery's new charge :math:`e_0`, and ``start``
the last plan.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxgame as cg

HOURS, COUNT = 12, 200
demand = 1 + 0.6 * np.cos((np.arange(48) - 19) * np.pi / 12)  # kW per home, by hour
capacities = np.linspace(2, 8, COUNT)

mean, ahead = cg.Average(HOURS), cp.Parameter(HOURS, value=demand[:HOURS])
x, stored, capacity = cp.Variable(HOURS), cp.Parameter(), cp.Parameter()
level = stored + cp.cumsum(x)
batteries = cg.Population(
    x,
    cost=(ahead + mean) @ x + 0.2 * cp.sum_squares(x),
    constraints=[cp.abs(x) <= 1, level >= 0, level <= capacity, level[-1] >= capacity / 2],
    data={stored: capacities / 2, capacity: capacities},
    name="batteries",
)
game = cg.Game([batteries])


def simulate(hours):
    """The load per home in each hour."""
    charge, eq, load = capacities / 2, None, []
    for hour in range(hours):
        ahead.value = demand[hour : hour + HOURS]
        batteries.update({stored: charge})
        eq = game.solve("nash", start=eq)
        charge = charge + eq[batteries][:, 0]
        load.append(demand[hour] + eq[mean][0])
    return np.array(load)


if __name__ == "__main__":
    load = simulate(24)
    print(f"The peak falls from {demand.max():.2f} to {load.max():.2f} kW per home.")

    plt.stairs(demand[:24], fill=True, color="0.85", label="demand")
    plt.stairs(load, baseline=None, linewidth=2, label="with the batteries")
    plt.gca().set(xlabel="hour", ylabel="kW per home")
    plt.legend()
    plt.show()
