"""Batteries plan 12 hours ahead, carry out the first hour, and plan again. Run it with Python.

The game is compiled once. `update` gives it each battery's new charge, and `start` the last plan.
"""

import cvxpy as cp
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
    print(f"The peak falls from {demand.max():.2f} to {simulate(24).max():.2f} kW per home.")
