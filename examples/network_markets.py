r"""
Markets: firms on a network
===========================

Firms sell in three towns, at prices :math:`p` that fall with each town's total sales. A firm makes
:math:`g` in its home town :math:`h`, ships :math:`f` over the links, and sells :math:`s`:

.. math::

   \max_{g,\, f,\, s \ge 0}\quad & p^\top s - c\, g - g^2 / 4 - \mathbf{1}^\top f \\
   \text{s.t.}\quad & s = g\, e_h + B f ,

where :math:`B` is the incidence matrix. Each link carries at most 25 in all. Two firms play
Cournot, and the third takes prices as given. The link from the north to the centre is full, and its
multiplier is the price of using it.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

import cvxgame as cg

roads = nx.path_graph(["north", "centre", "south"]).to_directed()
arrivals = nx.incidence_matrix(roads, oriented=True).toarray()  # a row for each town
towns, links = arrivals.shape

sold, shipped = cg.Total(towns, name="sold"), cg.Total(links, name="shipped")
price = np.array([40, 90, 60]) - sold

made = cp.Variable(nonneg=True, name="made")
sales, flows = cp.Variable(towns, nonneg=True), cp.Variable(links, nonneg=True, name="flows")
home, unit_cost = cp.Parameter(towns), cp.Parameter()
firms = cg.Population(
    sales,
    cost=unit_cost * made + made**2 / 4 + cp.sum(flows) - price @ sales,
    constraints=[sales == home * made + arrivals @ flows],
    data={home: [[1, 0, 0], [0, 0, 1], [1, 0, 0]], unit_cost: [5, 20, 12]},
    name="firms",
    labels=["hydro", "gas", "fringe"],
    adds={sold: sales, shipped: flows},
    conduct=[1, 1, 0],
)
game = cg.Game([firms], coupling={"capacity": shipped <= 25})

if __name__ == "__main__":
    eq = game.solve("nash")
    print("Prices:", eq[price].round(1), "Link tolls:", eq.multiplier("capacity").round(1))

    table = eq.to_frame(sales, columns=list(roads)).T
    table.plot.bar(stacked=True, rot=0, ylabel="sales")
    plt.show()
