r"""
Networks: effort among friends
==============================

Each member of a club works harder if its friends do (Ballester, Calvó-Armengol and Zenou). With the
adjacency matrix :math:`G` of Zachary's karate club, member :math:`i` solves

.. math::

   \min_{x_i \ge 0}\; \tfrac12 x_i^2 - x_i - a\, x_i \sum_j G_{ij}\, x_j .

The Nash efforts are :math:`(I - a G)^{-1} \mathbf{1}`.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import networkx as nx

import cvxgame as cg

club, a = nx.karate_club_graph(), 0.05
effort = {member: cp.Variable(nonneg=True) for member in club}

agents = []
for member, x in effort.items():
    friends = sum(effort[friend] for friend in club[member])
    agents.append(cg.Agent(x, x**2 / 2 - x - a * x * friends, name=str(member)))
game = cg.Game(agents)

if __name__ == "__main__":
    eq = game.solve("nash")
    efforts = [float(eq[x]) for x in effort.values()]
    print(f"The efforts run from {min(efforts):.2f} to {max(efforts):.2f}.")

    places = nx.spring_layout(club, seed=1)
    nx.draw_networkx_edges(club, places, edge_color="0.7")
    plt.colorbar(nx.draw_networkx_nodes(club, places, node_color=efforts), label="effort")
    plt.axis("off")
    plt.show()
