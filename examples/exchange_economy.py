r"""
Markets: an exchange economy
============================

A consumer with the tastes :math:`\alpha` owns the goods :math:`w`. Its budget is their value at the
market's prices :math:`p`, so its constraint depends on another agent's choice:

.. math::

   \max_{x \ge 0}\; \sum_k \alpha_k \log x_k \quad \text{s.t.} \quad p^\top x \le p^\top w .

An auctioneer chooses prices that add up to 1, to maximize the value of the excess demand,
:math:`p^\top \sum_i (x^i - w^i)`. In equilibrium every market clears, at the prices 1/2, 1/3
and 1/6.
"""

import cvxpy as cp
import matplotlib.pyplot as plt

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

if __name__ == "__main__":
    eq = game.solve("nash")
    print("Prices:", eq[prices].round(3))

    goods, below = ["good 1", "good 2", "good 3"], 0
    for k, bought in enumerate(eq[consumers], start=1):
        plt.bar(goods, bought, bottom=below, label=f"consumer {k}")
        below = below + bought
    plt.gca().set(ylabel="consumption", ylim=(0, 7))
    plt.legend(ncols=3, loc="upper center")
    plt.show()
