"""Homes with batteries and a factory buy power at a price that rises with their total demand.

The homes' data are generated. The batteries move demand out of the evening, and a limit on the
line adds a toll there.
"""

import cvxpy as cp
import numpy as np

import cvxgame as cg

HOURS, HOMES = 24, 20
random = np.random.default_rng(0)
evening = 1 + 2 * np.exp(-(((np.arange(HOURS) - 19) / 2.5) ** 2))  # kW

total = cg.Total(HOURS)
price = 0.1 + 0.002 * total

demand, capacity = cp.Parameter(HOURS), cp.Parameter()
charge = cp.Variable(HOURS, bounds=[-3, 3], name="charge")
stored = cp.Variable(HOURS + 1, nonneg=True, name="stored")
homes = cg.Population(
    demand + charge,
    cost=price @ (demand + charge) + 0.03 * cp.sum_squares(charge),
    constraints=[cp.diff(stored) == charge, stored <= capacity, stored[0] == stored[-1]],
    data={
        demand: np.outer(random.uniform(0.5, 1.5, HOMES), evening),
        capacity: random.uniform(2, 8, HOMES),
    },
    name="homes",
)

power = cp.Variable(HOURS, bounds=[5, 20], name="power")
factory = cg.Agent(
    power,
    cost=price @ power,
    constraints=[cp.sum(power) == 300, cp.abs(cp.diff(power)) <= 3],
    name="factory",
)

game = cg.Game([homes, factory], coupling={"line": total <= 48})
