"""Risk-averse investors choose capacities before they know the demand.

Each minimizes a mix of its expected loss and the CVaR, which is its mean loss in the worst fifth of
the scenarios. The more weight an investor gives to the CVaR, the less it builds.
"""

import cvxpy as cp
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
