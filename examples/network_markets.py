"""Firms sell in three towns, and ship over links of limited capacity from where they produce.

Sales and shipments are two aggregates. Two firms play Cournot, and one takes prices. The link from
the north to the centre is full, and its multiplier is the price of using it.
"""

import cvxpy as cp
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
