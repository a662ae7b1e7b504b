"""Two kinds of demand on two roads. Solve it for "wardrop".

Shoppers are elastic: they make 20 - time trips, by the quickest road. Commuters always make 10,
and misjudge the times, so that they split by the logit rule: in the ratio exp(-time / 2).
"""

import cvxpy as cp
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
