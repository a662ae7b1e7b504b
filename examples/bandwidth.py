r"""
Communications: sharing bandwidth
=================================

Three flows share two links of capacity 1. Flow :math:`i` chooses its rate :math:`x_i` to maximize
:math:`\log x_i`. No cost depends on the others, so only the shared constraints couple the flows:

.. math::

   x_1 + x_2 \le 1, \qquad x_1 + x_3 \le 1 .

The equilibrium has the proportionally fair rates: 1/3 for the flow that crosses both links, and 2/3
for the others. Each link's price is 1.5.
"""

import cvxpy as cp
import matplotlib.pyplot as plt

import cvxgame as cg

rate, uses = cp.Variable(nonneg=True), cp.Parameter(2)

flows = cg.Population(rate, cost=-cp.log(rate), data={uses: [[1, 1], [1, 0], [0, 1]]}, name="flows")
game = cg.Game([flows], coupling={"links": flows.sum(rate * uses) <= 1})

if __name__ == "__main__":
    eq = game.solve("nash")
    print("Rates:", eq[flows].round(3), "Link prices:", eq.multiplier("links").round(3))

    links = ["first link", "second link"]
    plt.bar(links, eq[flows][0], label="flow 1, on both links")
    for k in (1, 2):
        plt.bar(links[k - 1], eq[flows][k], bottom=eq[flows][0], label=f"flow {k + 1}")
    plt.gca().set(ylabel="rate", ylim=(0, 1.15))
    plt.legend(ncols=3, loc="upper center")
    plt.show()
