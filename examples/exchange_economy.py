"""An exchange economy. Each consumer's budget is the value of what it owns at the market's prices.

An auctioneer chooses the prices to maximize the value of the excess demand, so in equilibrium every
market clears. With these Cobb-Douglas utilities the prices are 1/2, 1/3 and 1/6.
"""

import cvxpy as cp

import cvxgame as cg

prices, bundle = cp.Variable(3, nonneg=True, name="prices"), cp.Variable(3, nonneg=True)
tastes, owned = cp.Parameter(3, nonneg=True), cp.Parameter(3)

consumers = cg.Population(
    bundle,
    cost=cp.Maximize(tastes @ cp.log(bundle)),
    constraints=[prices @ bundle <= prices @ owned],
    data={
        tastes: [[0.4, 0.4, 0.2], [0.6, 0.2, 0.2], [0.6, 0.4, 0.0]],
        owned: [[6, 0, 0], [0, 6, 0], [0, 0, 6]],
    },
    name="consumers",
)
excess_demand = consumers.sum(bundle - owned)
auctioneer = cg.Agent(
    prices, cp.Maximize(prices @ excess_demand), [cp.sum(prices) == 1], name="auctioneer"
)
game = cg.Game([consumers, auctioneer])
